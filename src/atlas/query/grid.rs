//! The field on a regular grid: a dense block, or a slab seen from above.

use std::f32::consts::FRAC_1_SQRT_2;

use super::{Probe, check_points};
use crate::geometry::Region;
use crate::{Error, Occupancy, Result};

/// Samples of the distance field on a regular grid along the map's axes. x runs fastest, then y.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Grid {
    /// Where the first sample lies, in metres.
    pub origin: [f64; 3],
    /// From one sample to the next, in metres.
    pub spacing: f64,
    /// The samples along each axis.
    pub size: [usize; 3],
    /// As in [`Sample`](crate::Sample).
    pub distances: Vec<f32>,
    /// One for each distance.
    pub occupancy: Vec<Occupancy>,
}

impl Grid {
    /// Where the sample with this index lies.
    pub fn position(&self, index: usize) -> [f64; 3] {
        let [columns, rows, _] = self.size;
        let steps = [index % columns, index / columns % rows, index / columns / rows];
        std::array::from_fn(|a| self.origin[a] + steps[a] as f64 * self.spacing)
    }
}

impl Probe<'_> {
    /// One sample in the middle of each cube of a box. A spacing of 0 is that of the cells.
    pub fn block(&mut self, region: Region, spacing: f64) -> Result<Grid> {
        check_points("the box", &[region.low, region.high])?;
        if !(0.0..=1e6).contains(&spacing) {
            return Err(Error::input(
                "spacing",
                format_args!("{spacing} is no length"),
                "give metres, or 0 for a cell",
            ));
        }
        let spacing = if spacing > 0.0 { spacing } else { self.cell };
        let sides: [f64; 3] = std::array::from_fn(|a| region.high[a] - region.low[a]);
        let counts = sides.map(|side| (side / spacing - 1e-6).ceil().max(1.0));
        self.check_work("the box", counts.iter().product(), "give a smaller box or a wider spacing")?;
        let origin = std::array::from_fn(|a| region.low[a] + sides[a].min(spacing) / 2.0);
        let size = counts.map(|count| count as usize);
        let (distances, occupancy) =
            (vec![0.0; size.iter().product()], vec![Occupancy::Unknown; size.iter().product()]);
        let mut grid = Grid { origin, spacing, size, distances, occupancy };

        // Tile by tile: each axis is cut where it enters the next.
        let runs = [0, 1, 2].map(|a| {
            let tile = |step: usize| self.locate([origin[a] + step as f64 * spacing; 3]).0[0];
            let starts: Vec<_> = (0..size[a]).filter(|&step| step == 0 || tile(step) != tile(step - 1)).collect();
            Vec::from_iter(starts.iter().zip(starts[1..].iter().chain([&size[a]])).map(|(&start, &end)| start..end))
        });
        for (ys, zs) in runs[2].iter().flat_map(|zs| runs[1].iter().map(move |ys| (ys, zs))) {
            for (xs, z) in runs[0].iter().flat_map(|xs| zs.clone().map(move |z| (xs, z))) {
                for (x, y) in ys.clone().flat_map(|y| xs.clone().map(move |x| (x, y))) {
                    let sample = self.sample(std::array::from_fn(|a| origin[a] + [x, y, z][a] as f64 * spacing))?;
                    let index = (z * size[1] + y) * size[0] + x;
                    (grid.distances[index], grid.occupancy[index]) = (sample.distance, sample.occupancy);
                }
            }
        }
        Ok(grid)
    }

    /// The height at which to cut for what a sensor at this one saw. A level 2D scanner frees one layer of cells, and at a
    /// round height it lies on that layer's lower face.
    pub fn level_of(&self, sensor: f64) -> f64 {
        sensor + self.cell / 100.0
    }

    /// Each column of a block as one square: occupied if a surface may pass through it, and free only if all of it is.
    pub fn slice(&mut self, region: Region, spacing: f64) -> Result<Grid> {
        let mut grid = self.block(region, spacing)?;
        let (squares, touch) = (grid.size[0] * grid.size[1], grid.spacing as f32 * FRAC_1_SQRT_2);
        let touch = touch.min(self.max_distance as f32 * 0.99);
        for square in 0..squares {
            let distance = grid.distances[square..].iter().copied().step_by(squares).fold(f32::INFINITY, f32::min);
            let is_free = grid.occupancy[square..].iter().step_by(squares).all(|&it| it == Occupancy::Free);
            let open = if is_free { Occupancy::Free } else { Occupancy::Unknown };
            grid.distances[square] = distance;
            grid.occupancy[square] = if distance <= touch { Occupancy::Occupied } else { open };
        }
        grid.distances.truncate(squares);
        grid.occupancy.truncate(squares);
        (grid.size[2], grid.origin[2]) = (1, region.low[2].midpoint(region.high[2]));
        Ok(grid)
    }
}
