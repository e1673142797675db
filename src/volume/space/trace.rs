//! Marks the cells that rays cross, eight steps at a time.
//!
//! A ray runs from its end towards the sensor, where rays crowd together, and stops once a whole vector of its cells
//! was marked already (Millane et al., 2018, stop at two).

use fearless_simd::{Level, dispatch, f32x8, i32x8, prelude::*};

use super::cells::Plane;
use super::{PAGE, cell_of};
use crate::paging::PageKey;
use crate::volume::beams::Point;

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
        dispatch!(level, simd => for (start, end) in rays {
            self.follow(simd, end - corner, start - end);
        });
    }

    #[inline(always)]
    fn follow<S: Simd>(&mut self, simd: S, from: Point, along: Point) {
        let steps = along.x.abs().max(along.y.abs()).max(along.z.abs()).ceil().max(1.0);
        let (step, lanes) = (along / steps, f32x8::load_array(simd, [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]));
        for first in (0..=steps as i32).step_by(8) {
            let taken = (lanes + first as f32).min(steps);
            let x: i32x8<S> = taken.mul_add(step.x, from.x).to_int();
            let y: i32x8<S> = taken.mul_add(step.y, from.y).to_int();
            let z: i32x8<S> = taken.mul_add(step.z, from.z).to_int();
            let pages = (((z >> 5) * self.size[1] + (y >> 5)) * self.size[0] + (x >> 5)).to_array();
            let (rows, bits, mut fresh) = (((z & 31) << 5 | y & 31).to_array(), (x & 31).to_array(), 0);
            let mut mark = |plane: &mut Plane, lane: usize| {
                let (row, bit) = (&mut plane[rows[lane] as usize & 1023], 1 << bits[lane]);
                fresh |= bit & !*row;
                *row |= bit;
            };
            // A ray that leaves a page does not come back to it.
            if pages[0] == pages[7] {
                let plane = self.plane(pages[0] as usize);
                (0..8).for_each(|lane| mark(plane, lane));
            } else {
                (0..8).for_each(|lane| mark(self.plane(pages[lane] as usize), lane));
            }
            if fresh == 0 {
                return;
            }
        }
    }

    #[inline(always)]
    fn plane(&mut self, page: usize) -> &mut Plane {
        if self.directory[page] == 0 {
            self.open(page);
        }
        &mut self.planes[self.directory[page] as usize - 1]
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
