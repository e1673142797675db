//! Takes a space into another frame, a page at a time.

use std::collections::BTreeSet;

use nalgebra::{Matrix3, Vector3};

use super::cells::index;
use super::{Cells, PAGE, Point, Reader, Space, cell_of};
use crate::Result;
use crate::geometry::Region;
use crate::paging::{PageKey, Patience};
use crate::volume::resample::Mapping;

fn page_box(key: PageKey, cell: f64) -> Region {
    let [low, high] = [0, 1].map(|side| key.at.map(|at| f64::from((at + side) * PAGE) * cell));
    Region { low, high }
}

/// The first and the last cell that a page meets in another frame.
fn cells_met(key: PageKey, cell: f64, mapping: Mapping) -> [[i32; 3]; 2] {
    let Region { low, high } = Region::round(page_box(key, cell).grown(-0.01 * cell).corners().map(mapping));
    [low, high].map(|corner| corner.map(|at| (at / cell).floor() as i32))
}

/// The pages of the other frame that a space's own reach into, in order.
pub(crate) fn pages_met(space: &Space, cell: f64, target_from_source: Mapping) -> Vec<PageKey> {
    let met = space.entries().iter().map(|entry| cells_met(entry.key, cell, target_from_source));
    Vec::from_iter(met.flat_map(|[low, high]| Reader::keys(low, high)).collect::<BTreeSet<_>>())
}

impl Cells {
    /// A page of the other frame, whose cells have the same size. Each takes the crossings of the one that holds its
    /// centre, and the sites in the cells of `gone` are left behind.
    pub fn resampled(
        key: PageKey,
        cell: f64,
        (source, gone): (&Space, &BTreeSet<[i32; 3]>),
        source_from_target: Mapping,
    ) -> Result<Self> {
        let corners = page_box(key, cell).corners().map(|at| Vector3::from(source_from_target(at)) / cell);
        let anchor = corners[0].map(f64::round);
        let steps =
            Matrix3::from_columns(&[1, 2, 4].map(|n| (corners[n] - corners[0]) / f64::from(PAGE))).cast::<f32>();
        let (shift, anchor): (Point, [i32; 3]) = ((corners[0] - anchor).cast(), anchor.map(|at| at as i32).into());
        let (mut reader, mut cells) = (Reader::new(source, Patience::Wait), Self::default());
        for [y, z] in (0..PAGE * PAGE).map(|row| [row % PAGE, row / PAGE]) {
            let start = steps * Point::new(0.5, y as f32 + 0.5, z as f32 + 0.5) + shift;
            for x in 0..PAGE {
                let own = cell_of(start + steps.column(0) * x as f32);
                cells.set_crossings(index([x, y, z]), reader.crossings(std::array::from_fn(|a| anchor[a] + own[a])));
            }
        }
        let (back, [low, high]) = (steps.try_inverse().unwrap_or_default(), cells_met(key, cell, source_from_target));
        reader.sites(low, high, |page, site| {
            let at = back * (Point::from_fn(|a, _| (page[a] - anchor[a]) as f32) + site.position() - shift);
            if at.iter().all(|at| (0.0..PAGE as f32).contains(at))
                && !gone.contains(&std::array::from_fn(|a| page[a] + site.cell()[a]))
            {
                cells.sites.push(site.moved(at, back * site.normal()));
            }
        });
        cells.sites.sort_by_key(|site| index(site.cell()));
        cells.sites.dedup_by_key(|site| site.cell());
        reader.finish().map(|()| cells)
    }
}
