//! A box along the axes.

use crate::{Error, Pose, Result};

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

    /// The least box that holds both.
    pub fn with(&self, other: &Self) -> Self {
        let low = std::array::from_fn(|a| self.low[a].min(other.low[a]));
        Self { low, high: std::array::from_fn(|a| self.high[a].max(other.high[a])) }
    }

    /// The least box that holds it in another frame.
    pub fn moved(&self, other_from_own: &Pose) -> Self {
        let corner = |n: usize| other_from_own.transform(std::array::from_fn(|a| [self.low, self.high][n >> a & 1][a]));
        let point = |at| Self { low: at, high: at };
        (1..8).fold(point(corner(0)), |all, n| all.with(&point(corner(n))))
    }

    /// The square of the distance to a point; 0 inside.
    pub fn distance_squared(&self, point: [f64; 3]) -> f64 {
        (0..3).map(|axis| (point[axis] - point[axis].clamp(self.low[axis], self.high[axis])).powi(2)).sum()
    }
}
