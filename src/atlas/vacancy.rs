//! Finds the surfaces of a submap that later ones have seen to be gone.
//!
//! They are left out as the map is read, and stay stored until their submap is merged: if it was the poses that had
//! drifted, nothing is lost.

use std::sync::Arc;

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Situation, Submap};
use crate::geometry::Region;
use crate::paging::{AnyShelf, PageKey, Patience};
use crate::volume::{ChunkKey, PAGE, Reader, Space, Stencil, Volume, stencils};
use crate::{Pose, Result};

pub(super) type Ghosts = FxHashMap<ChunkKey, Stencil>;

impl Submap {
    /// A box in the map's frame round all its cells.
    pub(super) fn space_bounds(&self, situation: &Situation) -> Option<Region> {
        Some(self.space.extent().region(self.place.cell * f64::from(PAGE))?.moved(&situation.pose()))
    }

    /// What to leave out of its voxels for the cells that are [vacated](Self::vacated).
    pub(super) fn ghosts(&self, gone: &[[i32; 3]], volume: &Volume) -> Result<Ghosts> {
        stencils(gone, (&*self.space.read()?, self.place.cell), (volume, &self.place.settings), Patience::Wait)
            .into_iter()
            .collect()
    }

    /// The cells whose surface some of `witnesses` have seen to be gone. All situations must be of one moment.
    pub(super) fn vacated(&self, own: &Situation, witnesses: &[(Arc<Self>, Arc<Situation>)]) -> Result<Vec<[i32; 3]>> {
        let (Some(bounds), space, mut gone) = (self.space_bounds(own), self.space.read()?, Vec::new()) else {
            return Ok(Vec::new());
        };
        for (witness, other) in witnesses {
            if other.witness().overrules(&own.witness())
                && witness.space_bounds(other).is_some_and(|other| other.meets(&bounds))
            {
                let (seen, other_from_own) = (witness.space.read()?, other.pose().inverse() * own.pose());
                let vacated =
                    |key: PageKey| vacated(&space, key, &seen, &other_from_own, [own.place.cell, other.place.cell]);
                let found: Vec<_> =
                    space.entries().par_iter().map(|entry| vacated(entry.key)).collect::<Result<_>>()?;
                gone.extend(found.into_iter().flatten());
                drop(seen);
                witness.space.put_away(if witness.is_finished() { u64::MAX } else { 0 });
            }
        }
        Ok(gone)
    }
}

/// The cells of one page whose sites lie where the other space is vacant.
fn vacated(
    own: &Space,
    key: PageKey,
    other: &Space,
    other_from_own: &Pose,
    [own_cell, other_cell]: [f64; 2],
) -> Result<Vec<[i32; 3]>> {
    let (mut sites, mut witness, mut gone) =
        (Reader::new(own, Patience::Wait), Reader::new(other, Patience::Wait), Vec::new());
    let first = key.at.map(|at| at * PAGE);
    let corners = [0, PAGE].map(|side| first.map(|at| f64::from(at + side) * own_cell));
    let Region { low, high } = Region { low: corners[0], high: corners[1] }.moved(other_from_own);
    let cell = |at: [f64; 3]| at.map(|at| (at / other_cell).floor() as i32);
    if Reader::keys(cell(low), cell(high)).any(|key| other.get(key).is_some()) {
        sites.sites(first, first.map(|at| at + PAGE - 1), |_, site| {
            let at = std::array::from_fn(|a| (f64::from(first[a]) + f64::from(site.position()[a])) * own_cell);
            if witness.is_vacant(cell(other_from_own.transform(at))) {
                gone.push(std::array::from_fn(|a| first[a] + site.cell()[a]));
            }
        });
    }
    sites.finish().and(witness.finish()).map(|()| gone)
}
