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
        Self::round(self.corners().map(|corner| other_from_own.transform(corner)))
    }

    /// The least box that holds some points. With none, it meets no other.
    pub fn round(points: impl IntoIterator<Item = [f64; 3]>) -> Self {
        let empty = Self { low: [f64::INFINITY; 3], high: [f64::NEG_INFINITY; 3] };
        points.into_iter().fold(empty, |all, at| all.with(&Self { low: at, high: at }))
    }

    /// x changes fastest.
    pub fn corners(&self) -> [[f64; 3]; 8] {
        std::array::from_fn(|n| std::array::from_fn(|a| [self.low, self.high][n >> a & 1][a]))
    }

    pub fn grown(&self, margin: f64) -> Self {
        Self { low: self.low.map(|at| at - margin), high: self.high.map(|at| at + margin) }
    }

    /// The square of the distance to a point; 0 inside.
    pub fn distance_squared(&self, point: [f64; 3]) -> f64 {
        (0..3).map(|axis| (point[axis] - point[axis].clamp(self.low[axis], self.high[axis])).powi(2)).sum()
    }
}
