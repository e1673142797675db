//! Marks the cells that rays cross, eight steps at a time.
//!
//! A ray runs from its end towards the sensor, where rays crowd together, and stops once a whole vector of its cells
//! was marked already (Millane et al., 2018, stop at two).

use fearless_simd::{Level, dispatch, f32x8, i32x8, prelude::*};

use super::cells::Plane;
use super::{PAGE, cell_of};
use crate::paging::PageKey;
use crate::volume::beams::Point;

/// The rays that are followed together.
const BATCH: usize = 64;

/// A ray, in cells from the corner of the box.
#[derive(Clone, Copy, Default)]
struct Walk {
    from: Point,
    step: Point,
    steps: f32,
}

#[derive(Default)]
pub(super) struct Tracer {
    /// The first page and the number of pages of the box round the rays.
    low: [i32; 3],
    size: [i32; 3],
    /// For each page of the box, one more than its place in `planes`, or 0.
    directory: Vec<u32>,
    /// The place in the directory of each plane.
    pages: Vec<usize>,
    planes: Vec<Plane>,
}

impl Tracer {
    /// Starts afresh with rays from a sensor to an end, in cells.
    pub fn trace(&mut self, level: Level, rays: &[(Point, Point)]) {
        self.pages.drain(..).for_each(|page| self.directory[page] = 0);
        self.planes.clear();
        let Some(&(first, _)) = rays.first() else { return };
        let (low, high) =
            rays.iter().fold((first, first), |(low, high), (a, b)| (low.inf(&a.inf(b)), high.sup(&a.sup(b))));
        self.low = cell_of(low).map(|at| (at - 1) >> 5);
        self.size = std::array::from_fn(|a| ((cell_of(high)[a] + 1) >> 5) + 1 - self.low[a]);
        self.directory.resize(self.size.iter().product::<i32>() as usize, 0);
        let corner = Point::from(self.low.map(|at| (at * PAGE) as f32));
        dispatch!(level, simd => for rays in rays.chunks(BATCH) {
            let (mut walks, mut count) = ([Walk::default(); BATCH], rays.len());
            for (walk, (start, end)) in walks.iter_mut().zip(rays) {
                let along = start - end;
                let steps = along.x.abs().max(along.y.abs()).max(along.z.abs()).ceil().max(1.0);
                *walk = Walk { from: end - corner, step: along / steps, steps };
            }
            // The rays of a batch advance in turn, since where one stops cannot be foreseen.
            let mut first = 0.0;
            while count > 0 {
                for at in 0..std::mem::take(&mut count) {
                    let walk = walks[at];
                    walks[count] = walk;
                    count += usize::from(self.mark(simd, &walk, first) & (first + 8.0 <= walk.steps));
                }
                first += 8.0;
            }
        });
    }

    /// Marks the cells of eight steps from the `first` on, and says whether any was fresh.
    #[inline(always)]
    fn mark<S: Simd>(&mut self, simd: S, &Walk { from, step, steps }: &Walk, first: f32) -> bool {
        let taken = (f32x8::load_array(simd, [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]) + first).min(steps);
        let x: i32x8<S> = taken.mul_add(step.x, from.x).to_int();
        let y: i32x8<S> = taken.mul_add(step.y, from.y).to_int();
        let z: i32x8<S> = taken.mul_add(step.z, from.z).to_int();
        let planes = self.planes_of(((z >> 5) * self.size[1] + (y >> 5)) * self.size[0] + (x >> 5));
        let cells =
            [(planes << 10 | (z & 31) << 5 | y & 31).to_array(), (i32x8::splat(simd, 1) << (x & 31)).to_array()];
        // From memory, each is a plain load and not an extraction from a vector.
        let ([rows, bits], all, mut fresh) = (std::hint::black_box(&cells), self.planes.as_flattened_mut(), 0);
        for (&row, &bit) in rows.iter().zip(bits) {
            let row = &mut all[row as u32 as usize];
            fresh |= bit as u32 & !*row;
            *row |= bit as u32;
        }
        fresh != 0
    }

    /// The places in `planes` of the pages of eight steps. Seldom are they more than the first step's and the last's.
    #[inline(always)]
    fn planes_of<S: Simd>(&mut self, pages: i32x8<S>) -> i32x8<S> {
        let (simd, in_first) = (pages.simd, pages.simd_eq(pages[0]));
        if (in_first | pages.simd_eq(pages[7])).all_true() {
            return in_first.select(i32x8::splat(simd, self.plane(pages[0])), i32x8::splat(simd, self.plane(pages[7])));
        }
        i32x8::load_array(simd, pages.to_array().map(|page| self.plane(page)))
    }

    #[inline(always)]
    fn plane(&mut self, page: i32) -> i32 {
        if self.directory[page as usize] == 0 {
            self.open(page as usize);
        }
        self.directory[page as usize] as i32 - 1
    }

    #[cold]
    fn open(&mut self, page: usize) {
        self.pages.push(page);
        self.planes.push([0; _]);
        self.directory[page] = self.planes.len() as u32;
    }

    pub fn pages(&self) -> impl Iterator<Item = (PageKey, &Plane)> {
        let (Self { low, size: [columns, rows, _], .. }, pages) = (self, self.pages.iter().map(|&page| page as i32));
        let at =
            move |page: i32| [low[0] + page % columns, low[1] + page / columns % rows, low[2] + page / columns / rows];
        pages.map(move |page| PageKey { level: 0, at: at(page) }).zip(&self.planes)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn only_cells_on_a_ray_are_marked_and_stopping_early_loses_under_3_percent() {
        let (random, sensor) = (&mut SmallRng::seed_from_u64(3), Point::new(-20.3, 31.7, 5.1));
        let mut end = || Point::new(60.0, random.random_range(-40.0..40.0), random.random_range(-30.0..30.0));
        let rays: Vec<_> = (0..8000).map(|_| (sensor, sensor + end())).collect();
        let plain: HashSet<_> = (rays.iter())
            .flat_map(|&(start, end)| (0..=60).map(move |step| cell_of(end + (start - end) * (step as f32 / 60.0))))
            .collect();
        let mut tracer = Tracer::default();
        tracer.trace(Level::new(), &[(sensor, -sensor)]);
        for level in [Level::new(), Level::baseline(), Level::fallback()] {
            tracer.trace(level, &rays);
            let cells = tracer.pages().flat_map(|(key, plane)| {
                let marked = (0..1 << 15).filter(move |at| plane[*at as usize / 32] >> (at % 32) & 1 == 1);
                marked.map(move |at: i32| std::array::from_fn(|a| key.at[a] * PAGE + (at >> (5 * a) & 31)))
            });
            let marked: HashSet<[i32; 3]> = cells.collect();
            // Rounding may put a step across a face.
            assert!(marked.difference(&plain).count() < 5 && marked.len() * 100 > plain.len() * 97, "{}", marked.len());
        }
    }
}
