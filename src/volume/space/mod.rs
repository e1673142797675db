//! What a planner needs of a submap: which cells beams have crossed, and where in the others they met a surface.
//!
//! Cells are coarser than voxels and of one size. A beam through a cell proves little against a surface in it, which it
//! may have grazed or just missed. So a site goes only when frames [see past](Beams::sees_past) it.

mod cells;
mod ghosts;
mod reader;
mod resample;
mod trace;

use fearless_simd::Level;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

pub(crate) use self::cells::{Cells, PAGE};
use self::cells::{Plane, Site};
pub(crate) use self::ghosts::{Stencil, stencils};
pub(crate) use self::reader::Reader;
pub(crate) use self::resample::pages_met;
use self::trace::Tracer;
use super::beams::{Beams, Point, SECTORS, Surfel};
use super::buckets::{Buckets, Sorter};
use crate::paging::{Layer, PageKey, Patience, Turn};

pub(crate) type Space = Layer<Cells>;

/// A beam is followed for at most so many cells.
const LONGEST: f32 = 1024.0;

/// Keeps the buffers of one sensor's frames.
#[derive(Default)]
pub(crate) struct Carver([Tracer; SECTORS]);

/// A frame that is ready to go into a [`Space`].
pub(crate) struct Carving<'a> {
    beams: &'a Beams,
    /// In metres.
    cell: f32,
    /// The cells that each sector's beams crossed.
    crossed: FxHashMap<PageKey, Vec<&'a Plane>>,
    hits: Buckets,
}

fn page_of(cell: [i32; 3]) -> PageKey {
    PageKey { level: 0, at: cell.map(|at| at >> 5) }
}

#[inline(always)]
pub(super) fn cell_of(at: Point) -> [i32; 3] {
    // Without SSE4, `floor` is a call.
    let floor = |at: f32| at as i32 - i32::from(at < at as i32 as f32);
    [floor(at.x), floor(at.y), floor(at.z)]
}

/// Where a beam that met a surface is last sure to be a cell clear of it.
#[inline(always)]
fn last_clear(surfel: &Surfel, origin: Point, cell: f32) -> Option<Point> {
    let back = (origin - surfel.at) / surfel.range;
    let facing = if surfel.fitted { back.dot(&surfel.normal).max(0.02) } else { 0.7 };
    let short = cell / facing + 2.0 * surfel.deviation;
    (short < surfel.range).then(|| surfel.at + back * short)
}

impl Carver {
    pub fn prepare<'a>(&'a mut self, beams: &'a Beams, cell: f64) -> Carving<'a> {
        let (cell, per_cell) = (cell as f32, cell.recip() as f32);
        let trace = |(sector, tracer): (usize, &mut Tracer)| {
            let origin = |origin: u8| beams.origins[usize::from(origin)];
            let stopped = beams.surfels.iter().filter(|surfel| usize::from(surfel.sector) == sector);
            let stopped = stopped.filter_map(|it| Some((origin(it.origin), last_clear(it, origin(it.origin), cell)?)));
            let open = beams.open.iter().filter(|beam| usize::from(beam.sector) == sector);
            let rays = open.map(|beam| (origin(beam.origin), beam.end)).chain(stopped).map(|(start, end)| {
                (start * per_cell, start * per_cell + ((end - start) * per_cell).cap_magnitude(LONGEST))
            });
            tracer.trace(Level::new(), &rays.collect::<Vec<_>>());
        };
        let sort = || {
            let mut sorter = Sorter::default();
            for (index, surfel) in beams.surfels.iter().enumerate() {
                sorter.add(page_of(cell_of(surfel.at * per_cell)), 1, index);
            }
            sorter.sort()
        };
        let (hits, ()) = rayon::join(sort, || self.0.par_iter_mut().with_max_len(1).enumerate().for_each(trace));
        let mut crossed: FxHashMap<_, Vec<_>> = hits.pages().iter().map(|&(key, _)| (key, Vec::new())).collect();
        self.0.iter().flat_map(Tracer::pages).for_each(|(key, plane)| crossed.entry(key).or_default().push(plane));
        Carving { beams, cell, crossed, hits }
    }
}

impl Carving<'_> {
    pub fn pages(&self) -> Vec<(PageKey, u64)> {
        self.crossed.keys().map(|&key| (key, 1)).collect()
    }

    /// The memory that `space` may take on top when a page is updated.
    pub fn growth(&self, space: &Space, key: PageKey) -> usize {
        let fresh = !space.get(key).is_some_and(|entry| entry.is_open());
        usize::from(fresh) * 2 * size_of::<Plane>() + self.hits.items(key).len() * size_of::<Site>()
    }

    /// Updates some of its pages, and returns the cells whose sites have gone.
    pub fn update(&self, space: &mut Space, pages: &[(PageKey, u64)], patience: Patience) -> Vec<[i32; 3]> {
        let turns = space.turns(space.extent().revision + 1, pages.iter().copied());
        let update = |turn: Turn<Cells>| {
            let key = turn.key;
            turn.edit(patience, |cells| self.update_page(key, cells))
        };
        turns.into_par_iter().with_max_len(16).flat_map_iter(update).collect()
    }

    fn update_page(&self, key: PageKey, cells: &mut Cells) -> Vec<[i32; 3]> {
        let (corner, mut gone) = (key.at.map(|at| at * PAGE), Vec::new());
        let offset = Point::from(corner.map(|at| at as f32));
        let (sensor, resolution) = (self.beams.position / self.cell - offset, self.beams.resolution);
        if let Some((&first, others)) = self.crossed[&key].split_first() {
            let mut crossed = *first;
            others.iter().for_each(|plane| crossed.iter_mut().zip(*plane).for_each(|(all, own)| *all |= own));
            // Within this distance, beams lie half a cell apart.
            cells.cross(&crossed, sensor, 0.5 / resolution);
            cells.sites.retain_mut(|site| {
                let is_doubted = site.is_in(&crossed)
                    && site.is_resolved((site.position() - sensor).norm() * resolution)
                    && self.beams.sees_past((site.position() + offset) * self.cell, self.cell);
                let stays = !is_doubted || site.doubt();
                gone.extend((!stays).then(|| std::array::from_fn(|a| corner[a] + site.cell()[a])));
                stays
            });
        }
        let per_cell = f64::from(self.cell).recip() as f32;
        cells.meet(self.hits.items(key).iter().map(|&index| {
            let surfel = &self.beams.surfels[index as usize];
            (
                Site::new(surfel.at * per_cell - offset, surfel.normal, surfel.range * per_cell * resolution),
                surfel.fitted,
            )
        }));
        gone.retain(|&cell| !cells.has_site(cells::index(cell)));
        gone
    }
}
