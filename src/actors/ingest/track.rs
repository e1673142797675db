//! The recent poses of the body or of one sensor, and interpolation between them.

use std::collections::VecDeque;

use super::clock::{Clock, Order};
use crate::{Config, Pose, Stamp};

/// A pose this near to a frame's stamp, in seconds, is the frame's own. Stamps in text files are rounded.
const SAME_TIME: f64 = 1e-4;
/// Poses are kept for this many seconds before the last frame, for a sensor that lags behind another.
const HISTORY: f64 = 2.0;
/// The most poses that may run ahead of the frames: 20 minutes at 200 Hz.
const MAX_POSES: usize = 240_000;
/// In metres a second. Two poses that imply more have a jump between them, and nothing to interpolate.
const MAX_SPEED: f64 = 100.0;

#[derive(Default)]
pub(super) struct Track {
    clock: Clock,
    /// In order of time.
    poses: VecDeque<(Stamp, Pose)>,
    /// Poses whose stamps went back, until it is clear why.
    behind: Vec<(Stamp, Pose)>,
}

impl Track {
    pub fn add(&mut self, stamp: Stamp, pose: Pose) {
        match self.clock.order(stamp) {
            Order::Same => {}
            Order::StillBehind => self.behind.push((stamp, pose)),
            Order::FirstBehind => {
                self.accept_late();
                self.behind.push((stamp, pose));
            }
            order @ (Order::Ahead | Order::Jumped) => {
                if order == Order::Jumped {
                    self.poses.clear();
                }
                self.accept_late();
                self.poses.push_back((stamp, pose));
            }
        }
        self.poses.drain(..self.poses.len().saturating_sub(MAX_POSES));
    }

    /// A pose that is merely late is still true.
    fn accept_late(&mut self) {
        for (stamp, pose) in self.behind.drain(..) {
            if let Err(at) = self.poses.binary_search_by_key(&stamp, |&(stamp, _)| stamp) {
                self.poses.insert(at, (stamp, pose));
            }
        }
    }

    /// The pose at a frame's stamp, if it is known. Poses long before it are then forgotten.
    pub fn claim(&mut self, stamp: Stamp, config: &Config) -> Option<Pose> {
        let next = self.poses.partition_point(|&(known, _)| stamp.since(known) > SAME_TIME);
        let &(end, mut pose) = self.poses.get(next)?;
        if end.since(stamp) > SAME_TIME {
            let (start, before) = self.poses[next.checked_sub(1)?];
            let gap = end.since(start);
            let jumped = before.separation(&pose).0 > config.submap.jump + MAX_SPEED * gap;
            if jumped || gap > config.poses.max_gap.as_secs_f64() + SAME_TIME {
                return None;
            }
            pose = before.interpolate(&pose, stamp.since(start) / gap);
        }
        let old = self.poses.partition_point(|&(known, _)| stamp.since(known) > HISTORY);
        self.poses.drain(..old.saturating_sub(1));
        Some(pose)
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::Vector3;

    use super::*;

    fn x_at(poses: &[(f64, f64)], time: f64) -> Option<f64> {
        let mut track = Track::default();
        for &(time, x) in poses {
            track.add(Stamp::from_seconds(time), Pose::at(Vector3::x() * x));
        }
        track
            .claim(Stamp::from_seconds(time), &Config::default())
            .map(|pose| (pose.translation()[0] * 1e6).round() / 1e6)
    }

    #[test]
    fn poses_are_interpolated_but_not_across_gaps_or_jumps_or_beyond_the_ends() {
        let poses = [(1.0, 0.0), (1.1, 1.0), (3.0, 2.0), (3.1, 500.0)];
        let found = [0.9, 1.0, 1.025, 2.0, 3.00005, 3.05, 3.2].map(|time| x_at(&poses, time));
        assert_eq!(found, [None, Some(0.0), Some(0.25), None, Some(2.0), None, None]);
    }

    #[test]
    fn a_late_pose_is_sorted_in_and_a_new_clock_replaces_the_old() {
        assert_eq!(x_at(&[(1.0, 0.0), (1.2, 0.0), (1.1, 0.5), (1.3, 0.0)], 1.1), Some(0.5));
        let restarted = [(1.0, 9.0), (1.2, 9.0), (1.4, 9.0), (1.05, 0.0), (1.15, 1.0), (1.25, 2.0)];
        assert_eq!([1.0, 1.2, 1.3].map(|time| x_at(&restarted, time)), [None, Some(1.5), None]);
    }
}
