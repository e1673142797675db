//! Finds the surfaces of a submap that later ones have seen to be gone.
//!
//! They are left out as the map is read, and stay stored: if it was the poses that had drifted, nothing is lost.

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Atlas, Submap};
use crate::geometry::Region;
use crate::paging::{AnyShelf, PageKey, Patience};
use crate::volume::{ChunkKey, PAGE, Reader, Space, Stencil, Volume, stencils};
use crate::{Pose, Result};

pub(super) type Ghosts = FxHashMap<ChunkKey, Stencil>;

impl Submap {
    /// A box in the map's frame round all its cells.
    pub(super) fn space_bounds(&self) -> Option<Region> {
        let ((low, high), side) = (self.space.extent().bounds?, self.place.cell * f64::from(PAGE));
        let own = Region { low: low.map(|at| f64::from(at) * side), high: high.map(|at| f64::from(at + 1) * side) };
        Some(own.moved(&self.place.map_from_submap))
    }
}

impl Atlas {
    pub(super) fn ghosts(&self, submap: &Submap, volume: &Volume) -> Result<Ghosts> {
        let (place, Some(bounds)) = (&submap.place, submap.space_bounds()) else { return Ok(Ghosts::default()) };
        let is_witness = |other: &std::sync::Arc<Submap>| {
            let is_later = other.place.serial > place.serial && other.place.frame == place.frame;
            is_later && other.space_bounds().is_some_and(|other| other.meets(&bounds))
        };
        // Poses on the two sides of a jump need not agree.
        let later = self.submaps().into_iter().filter(|other| other.place.serial > place.serial);
        let (space, mut gone) = (submap.space.read()?, Vec::new());
        for witness in later.take_while(|other| !other.place.after_jump).filter(is_witness) {
            let (seen, other_from_own) =
                (witness.space.read()?, witness.place.map_from_submap.inverse() * place.map_from_submap);
            let vacated = |key: PageKey| vacated(&space, key, &seen, &other_from_own, [place.cell, witness.place.cell]);
            let found: Vec<_> = space.entries().par_iter().map(|entry| vacated(entry.key)).collect::<Result<_>>()?;
            gone.extend(found.into_iter().flatten());
            drop(seen);
            witness.space.put_away(if witness.is_finished() { u64::MAX } else { 0 });
        }
        stencils(&gone, (&space, place.cell), (volume, &place.settings), Patience::Wait).into_iter().collect()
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
