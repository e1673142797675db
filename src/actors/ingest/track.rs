//! The recent poses of the body or of one sensor, and interpolation between them.

use std::collections::VecDeque;

use crate::frame::{Clock, Order};
use crate::{Config, Pose, Stamp};

/// A pose this near to a frame's stamp, in seconds, is the frame's own. Stamps in text files are rounded.
const SAME_TIME: f64 = 1e-4;
/// Poses are kept for this many seconds before the last frame, for a sensor that lags behind another.
const HISTORY: f64 = 2.0;
/// The most poses that may run ahead of the frames: 20 minutes at 200 Hz.
const MAX_POSES: usize = 240_000;
/// In metres a second. Two poses that imply more have a jump between them, and nothing to interpolate.
const MAX_SPEED: f64 = 100.0;
/// The most seconds for which motion is carried on beyond the poses. Braking at 1 m/s² makes that 6 cm wrong.
const MAX_OVERHANG: f64 = 0.25;

#[derive(Default)]
pub(super) struct Track {
    clock: Clock,
    /// The latest is ground truth.
    pub exact: bool,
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

    /// Whether the poses have come as far as this.
    pub fn reaches(&self, stamp: Stamp) -> bool {
        self.poses.back().is_some_and(|&(newest, _)| stamp.since(newest) <= SAME_TIME)
    }

    /// The pose at a time between two poses.
    fn at(&self, stamp: Stamp, config: &Config) -> Option<Pose> {
        let next = self.poses.partition_point(|&(known, _)| stamp.since(known) > SAME_TIME);
        let &(end, pose) = self.poses.get(next)?;
        if end.since(stamp) <= SAME_TIME {
            return Some(pose);
        }
        let (start, before) = self.poses[next.checked_sub(1)?];
        let gap = end.since(start);
        let bridged = !jumps(&before, &pose, gap, config) && gap <= config.poses.max_gap.as_secs_f64() + SAME_TIME;
        bridged.then(|| before.interpolate(&pose, stamp.since(start) / gap))
    }

    /// The pose at a time between two poses, or up to `overhang` seconds before the first or after the last.
    pub fn near(&self, stamp: Stamp, overhang: f64, config: &Config) -> Option<Pose> {
        let (&oldest, &newest) = (self.poses.front()?, self.poses.back()?);
        let (end, pose) = if stamp < oldest.0 { oldest } else { newest };
        let beyond = stamp.since(end);
        if (oldest.0..=newest.0).contains(&stamp) || beyond.abs() <= SAME_TIME {
            return self.at(stamp, config);
        }
        if beyond.abs() > overhang.min(MAX_OVERHANG) + SAME_TIME {
            return None;
        }
        // The speed is taken over as long a time as it is carried on for, so that noise in the poses does not grow.
        let inner = end.after(-beyond).clamp(oldest.0, newest.0);
        let base = end.since(inner);
        if base.abs() <= SAME_TIME {
            return Some(pose);
        }
        let from = self.at(inner, config).filter(|from| !jumps(from, &pose, base.abs(), config))?;
        Some(from.interpolate(&pose, 1.0 + beyond / base))
    }

    pub fn forget_long_before(&mut self, stamp: Stamp) {
        let old = self.poses.partition_point(|&(known, _)| stamp.since(known) > HISTORY);
        self.poses.drain(..old.saturating_sub(1));
    }
}

fn jumps(from: &Pose, to: &Pose, seconds: f64, config: &Config) -> bool {
    from.separation(to).0 > config.submap.jump + MAX_SPEED * seconds
}

#[cfg(test)]
mod tests {
    use nalgebra::Vector3;

    use super::*;

    fn x_at(poses: &[(f64, f64)], time: f64) -> Option<f64> {
        x_near(poses, time, 0.0)
    }

    fn x_near(poses: &[(f64, f64)], time: f64, overhang: f64) -> Option<f64> {
        let mut track = Track::default();
        for &(time, x) in poses {
            track.add(Stamp::from_seconds(time), Pose::at(Vector3::x() * x));
        }
        track
            .near(Stamp::from_seconds(time), overhang, &Config::default())
            .map(|pose| (pose.translation()[0] * 1e6).round() / 1e6)
    }

    #[test]
    fn poses_are_interpolated_but_not_across_gaps_or_jumps_or_beyond_the_ends() {
        let poses = [(1.0, 0.0), (1.1, 1.0), (3.0, 2.0), (3.1, 500.0)];
        let found = [0.9, 1.0, 1.025, 2.0, 3.00005, 3.05, 3.2].map(|time| x_at(&poses, time));
        assert_eq!(found, [None, Some(0.0), Some(0.25), None, Some(2.0), None, None]);
    }

    #[test]
    fn motion_is_carried_on_a_little_beyond_either_end_but_not_into_a_gap() {
        let poses = [(1.0, 0.0), (1.1, 1.0), (3.0, 2.0), (3.1, 4.0)];
        let found = [0.7, 0.8, 0.95, 1.15, 3.15, 3.4].map(|time| x_near(&poses, time, 1.0));
        assert_eq!(found, [None, None, Some(-0.5), None, Some(5.0), None]);
        assert_eq!([1.05, 1.2].map(|time| x_near(&poses[..1], time, 0.1)), [Some(0.0), None]);
    }

    #[test]
    fn a_late_pose_is_sorted_in_and_a_new_clock_replaces_the_old() {
        assert_eq!(x_at(&[(1.0, 0.0), (1.2, 0.0), (1.1, 0.5), (1.3, 0.0)], 1.1), Some(0.5));
        let restarted = [(1.0, 9.0), (1.2, 9.0), (1.4, 9.0), (1.05, 0.0), (1.15, 1.0), (1.25, 2.0)];
        assert_eq!([1.0, 1.2, 1.3].map(|time| x_at(&restarted, time)), [None, Some(1.5), None]);
    }
}
