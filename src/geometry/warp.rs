//! A rigid pose with small corrections, which are blended over space.

use nalgebra::Vector3;

use super::Region;
use crate::Pose;

/// Keeps the weight of a correction finite at its anchor, in square metres.
const SOFTENING: f64 = 0.01;

/// The move of what lies near a point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Correction {
    pub anchor: [f64; 3],
    pub corrected_from_fused: Pose,
}

/// Takes points from an inner frame to an outer one: first the corrections, then the pose.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Warp {
    pub pose: Pose,
    pub corrections: Vec<Correction>,
}

impl Warp {
    pub fn rigid(pose: Pose) -> Self {
        Self { pose, corrections: Vec::new() }
    }

    fn shift(&self, point: [f64; 3]) -> Vector3<f64> {
        let (point, mut sum, mut total) = (Vector3::from(point), Vector3::zeros(), f64::MIN_POSITIVE);
        for Correction { anchor, corrected_from_fused } in &self.corrections {
            let weight = ((point - Vector3::from(*anchor)).norm_squared() + SOFTENING).powi(-2);
            sum += (Vector3::from(corrected_from_fused.transform(point.into())) - point) * weight;
            total += weight;
        }
        sum / total
    }

    pub fn apply(&self, point: [f64; 3]) -> [f64; 3] {
        self.pose.transform((Vector3::from(point) + self.shift(point)).into())
    }

    /// The inverse of [`Self::apply`]. Its error is the correction times the cube of the correction's gradient.
    pub fn undo(&self, point: [f64; 3]) -> [f64; 3] {
        let corrected = Vector3::from(self.pose.inverse().transform(point));
        (0..3).fold(corrected.into(), |guess, _| (corrected - self.shift(guess)).into())
    }

    /// The farthest that any one correction moves a point of a box.
    pub fn slack(&self, inner: &Region) -> f64 {
        let moved = |correction: &Correction| {
            let distance =
                |at| (Vector3::from(correction.corrected_from_fused.transform(at)) - Vector3::from(at)).norm();
            inner.corners().map(distance).into_iter().fold(0.0, f64::max)
        };
        self.corrections.iter().map(moved).fold(0.0, f64::max)
    }

    /// A box in the outer frame that holds one of the inner.
    pub fn bounds(&self, inner: &Region) -> Region {
        inner.grown(self.slack(inner)).moved(&self.pose)
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::Isometry3;
    use rand::prelude::*;

    use super::*;

    #[test]
    fn undoing_returns_to_the_point_and_the_bounds_hold_all_that_is_moved() {
        let random = &mut SmallRng::seed_from_u64(1);
        let mut vector = |size: f64| Vector3::from_fn(|_, _| random.random_range(-size..size));
        let correction = |_| Correction {
            anchor: vector(2.0).into(),
            corrected_from_fused: Pose(Isometry3::new(vector(0.02), vector(0.005))),
        };
        let corrections = (0..8).map(correction).collect();
        let warp = Warp { corrections, pose: Pose(Isometry3::new(vector(9.0), vector(1.0))) };
        let bounds = warp.bounds(&Region { low: [-3.0; 3], high: [3.0; 3] });
        for point in (0..500).map(|_| vector(3.0)) {
            let moved = warp.apply(point.into());
            assert!((Vector3::from(warp.undo(moved)) - point).norm() < 1e-4 && bounds.holds(moved));
        }
    }
}
