//! What planners ask of the map: distances at points, along paths and rays, and on grids.
//!
//! A query is checked and its work is counted before any is done.

mod field;
mod grid;
mod path;
#[cfg(test)]
mod tests;

pub(crate) use self::field::{Field, Probe};
pub use self::grid::Grid;
pub use self::path::{PathCheck, RayCast};
use crate::geometry::check_position;
use crate::{Error, Result, Sample};

impl Probe<'_> {
    fn check_work(&self, what: &str, samples: f64, mend: &str) -> Result<()> {
        if samples <= self.limit as f64 {
            return Ok(());
        }
        Err(Error::input(what, format_args!("would take {samples:.0} samples, and the limit is {}", self.limit), mend))
    }

    pub fn points(&mut self, points: &[[f64; 3]]) -> Result<Vec<Sample>> {
        self.check_work("points", points.len() as f64, "ask in several batches")?;
        check_points("points", points)?;
        // Tile by tile, so that none is made twice however few fit into memory.
        let rank = |key: [i32; 3]| key.iter().fold(0, |rank: u64, &at| rank << 11 | (at & 2047) as u64) << 31;
        let mut order: Vec<_> = (0..).zip(points).map(|(index, &point)| rank(self.locate(point).0) | index).collect();
        order.sort_unstable();
        let mut samples = vec![Sample::default(); points.len()];
        for index in order.into_iter().map(|ranked| ranked as usize & i32::MAX as usize) {
            samples[index] = self.sample(points[index])?;
        }
        Ok(samples)
    }
}

fn check_points(what: &str, points: &[[f64; 3]]) -> Result<()> {
    let check = |(index, &point)| check_position(point).map_err(|error| error.within(format_args!("{what}[{index}]")));
    points.iter().enumerate().try_for_each(check)
}
