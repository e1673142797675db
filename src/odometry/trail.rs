//! The recent poses of the body, by one source.

use std::collections::VecDeque;

use nalgebra::Isometry3;

use super::Grade;
use crate::{Pose, Stamp};

/// A pose this near to a time, in seconds, is that time's.
const SAME_TIME: f64 = 1e-4;
/// The seconds for which motion is carried on beyond the poses.
const OVERHANG: f64 = 0.11;
/// 20 s at 1 kHz.
const MAX_KNOTS: usize = 20_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Knot {
    pub stamp: Stamp,
    pub odom_from_body: Pose,
    pub grade: Grade,
    /// Counts the source's fresh starts. Nothing is known of the motion between two.
    pub run: u32,
}

/// In order of time.
#[derive(Default)]
pub(super) struct Trail(VecDeque<Knot>);

impl Trail {
    /// It replaces those of its time and later.
    pub fn push(&mut self, knot: Knot) {
        self.0.truncate(self.next(knot.stamp));
        self.0.push_back(knot);
        self.0.drain(..self.0.len().saturating_sub(MAX_KNOTS));
    }

    pub fn last(&self) -> Option<&Knot> {
        self.0.back()
    }

    pub fn reaches(&self, stamp: Stamp) -> bool {
        self.last().is_some_and(|last| stamp.since(last.stamp) <= SAME_TIME)
    }

    /// The pose between two of one run that are at most `max_gap` seconds apart, or a little beyond the trail's ends.
    pub fn at(&self, stamp: Stamp, max_gap: f64) -> Option<Knot> {
        let next = self.next(stamp);
        let same = self.0.get(next).filter(|knot| knot.stamp.since(stamp) <= SAME_TIME).copied();
        same.or_else(|| self.along(next.clamp(1, self.0.len().saturating_sub(1).max(1)), stamp, max_gap))
    }

    /// Likewise in one run, and a little beyond the ends of that.
    pub fn within(&self, run: u32, stamp: Stamp, max_gap: f64) -> Option<Knot> {
        let next = self.next(stamp);
        let beside = [next + 1, next.wrapping_sub(1)].into_iter().filter_map(|to| self.along(to, stamp, max_gap));
        self.at(stamp, max_gap).into_iter().chain(beside).find(|knot| knot.run == run && knot.grade != Grade::Lost)
    }

    fn next(&self, stamp: Stamp) -> usize {
        self.0.partition_point(|knot| stamp.since(knot.stamp) > SAME_TIME)
    }

    /// On the line from the knot before `to` to that one.
    fn along(&self, to: usize, stamp: Stamp, max_gap: f64) -> Option<Knot> {
        let (a, b) = (self.0.get(to.checked_sub(1)?)?, self.0.get(to)?);
        let (gap, beyond) = (b.stamp.since(a.stamp), stamp.since(b.stamp).max(a.stamp.since(stamp)));
        (a.run == b.run && gap <= max_gap + SAME_TIME && beyond <= OVERHANG).then(|| {
            let odom_from_body = a.odom_from_body.interpolate(&b.odom_from_body, stamp.since(a.stamp) / gap);
            Knot { stamp, odom_from_body, grade: a.grade.max(b.grade), run: a.run }
        })
    }
}

/// Another source's poses, which tell a sensor how it moved.
pub(super) struct Guide<'a> {
    pub trail: &'a Trail,
    pub max_gap: f64,
    pub body_from_sensor: Isometry3<f64>,
    pub has_position: bool,
}

impl Guide<'_> {
    /// The sensor's `from_from_to`. What the guide does not know is taken from `otherwise`.
    pub fn between(&self, from: Stamp, to: Stamp, otherwise: Isometry3<f64>) -> Isometry3<f64> {
        let ends = self.trail.at(from, self.max_gap).zip(self.trail.at(to, self.max_gap));
        let Some((from, to)) = ends.filter(|(from, to)| from.run == to.run) else { return otherwise };
        let step =
            (from.odom_from_body.0 * self.body_from_sensor).inv_mul(&(to.odom_from_body.0 * self.body_from_sensor));
        if self.has_position { step } else { Isometry3::from_parts(otherwise.translation, step.rotation) }
    }
}
