//! A sweep as odometry takes it: thinned, and ready to be deskewed by any motion.

use nalgebra::{Isometry3, Vector3};
use rustc_hash::FxHashSet;

use crate::Stamp;
use crate::frame::Points;

/// In metres. Far points fix the rotation, so this is not the range that is fused.
pub(super) const RANGE: f64 = 100.0;
/// The most points of a sweep that go into the cells, and about how many are aligned.
const MAX_POINTS: usize = 30_000;
const ALIGNED: usize = 3000;
/// A sweep's motion is taken as linear within each of this many spans.
pub(super) const SPANS: usize = 16;

/// The points of one sweep that are of use, in the laser's frame at the time of each.
pub(crate) struct Scan {
    pub(super) points: Vec<Vector3<f32>>,
    /// From `middle`.
    seconds: Vec<f32>,
    pub(super) middle: Stamp,
    /// Half the time that it took.
    pub(super) half: f64,
    /// The median distance of its points.
    pub(super) reach: f64,
    /// The indices of those that are aligned.
    pub(super) spread: Vec<usize>,
}

impl Scan {
    pub fn new(stamp: Stamp, all: &Points, usable: impl Fn([f32; 3]) -> bool) -> Self {
        let (first, last) = all.sweep().unwrap_or_default();
        let (middle, share) = ((first + last) / 2.0, (MAX_POINTS as f64 / all.len() as f64).min(1.0));
        // By the golden ratio, since every so-manyth point may always be of the same few beams.
        let taken = |index: &usize| (*index as u32).wrapping_mul(0x9e37_79b9) <= (share * f64::from(u32::MAX)) as u32;
        let timed = |index: usize| {
            let point = Vector3::new(all.x[index], all.y[index], all.z[index]);
            let seconds = all.seconds.as_ref().map_or(0.0, |seconds| seconds[index] - middle);
            (point.norm_squared() < (RANGE * RANGE) as f32 && usable(point.into())).then_some((point, seconds))
        };
        let (points, seconds): (Vec<_>, _) = (0..all.len()).filter(taken).filter_map(timed).unzip();
        let (middle, half, reach) = (stamp.after(middle.into()), f64::from(last - first) / 2.0, reach(&points));
        Self { spread: spread(&points, reach), points, seconds, middle, half, reach }
    }

    /// When it began and ended.
    pub fn span(&self) -> (Stamp, Stamp) {
        (self.middle.after(-self.half), self.middle.after(self.half))
    }

    pub fn middle(&self) -> Stamp {
        self.middle
    }

    /// The times that part its spans.
    pub(super) fn times(&self) -> impl Iterator<Item = Stamp> {
        (0..=SPANS).map(|span| self.middle.after(self.half * (2.0 * span as f64 / SPANS as f64 - 1.0)))
    }

    /// Some of its points, each moved by the pose of its time. `poses` are those of [`Self::times`].
    pub(super) fn deskewed(&self, indices: impl Iterator<Item = usize>, poses: &[Isometry3<f64>]) -> Vec<Vector3<f64>> {
        let matrices: Vec<_> = poses.iter().map(|pose| pose.to_matrix().fixed_rows::<3>(0).into_owned()).collect();
        let per_second = SPANS as f64 / (2.0 * self.half).max(1e-9);
        let moved = |index: usize| {
            let place = (f64::from(self.seconds[index]) + self.half) * per_second;
            let (span, point) = ((place as usize).min(SPANS - 1), self.points[index].cast().push(1.0));
            (matrices[span] * point).lerp(&(matrices[span + 1] * point), (place - span as f64).min(1.0))
        };
        indices.map(moved).collect()
    }
}

fn reach(points: &[Vector3<f32>]) -> f64 {
    let mut ranges: Vec<f32> = points.iter().step_by(7).map(|point| point.norm()).chain([1.0]).collect();
    let middle = ranges.len() / 2;
    f64::from(*ranges.select_nth_unstable_by(middle, f32::total_cmp).1).max(0.5)
}

/// Points that are spread evenly through space, where a sweep's own crowd round the laser.
fn spread(points: &[Vector3<f32>], reach: f64) -> Vec<usize> {
    let (mut seen, mut last, per_metre) =
        (FxHashSet::with_capacity_and_hasher(points.len(), Default::default()), 0, (20.0 / reach) as f32);
    let is_first = |index: &usize| {
        let key = points[*index].iter().fold(0, |key, at| key << 16 | (at * per_metre + 8192.0) as i32 as u64);
        points.len() < ALIGNED || std::mem::replace(&mut last, key) != key && seen.insert(key)
    };
    let spread: Vec<_> = (0..points.len()).filter(is_first).collect();
    let count = spread.len().min(ALIGNED);
    (0..count).map(|number| spread[number * spread.len() / count]).collect()
}
