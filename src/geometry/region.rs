//! A box along the axes.

use crate::{Error, Result};

/// In metres. Its faces belong to it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Region {
    pub low: [f64; 3],
    pub high: [f64; 3],
}

impl Region {
    pub fn new(low: [f64; 3], high: [f64; 3]) -> Result<Self> {
        if (0..3).all(|axis| low[axis] <= high[axis]) {
            return Ok(Self { low, high });
        }
        Err(Error::input("min", "is not below max on every axis", "give two corners in metres, the lower first"))
    }

    pub fn holds(&self, point: [f64; 3]) -> bool {
        self.meets(&Self { low: point, high: point })
    }

    pub fn meets(&self, other: &Self) -> bool {
        (0..3).all(|axis| self.low[axis] <= other.high[axis] && other.low[axis] <= self.high[axis])
    }

    /// The square of the distance to a point; 0 inside.
    pub fn distance_squared(&self, point: [f64; 3]) -> f64 {
        (0..3).map(|axis| (point[axis] - point[axis].clamp(self.low[axis], self.high[axis])).powi(2)).sum()
    }
}
