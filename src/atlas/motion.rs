//! Tells a jump of a sensor's pose from its motion.

use crate::config::SubmapSettings;
use crate::{Pose, Stamp};

/// The speed allowed before any was measured, in metres a second.
const FIRST_SPEED: f64 = 40.0;
/// In metres a second squared: what an agile drone reaches.
const MAX_ACCELERATION: f64 = 20.0;
/// The turn allowed for noise however short the step, in radians.
const TURN_SLACK: f64 = 0.3;

pub(super) struct Motion {
    last: Option<(Stamp, Pose)>,
    /// The one before, unless a jump lies between.
    before: Option<(Stamp, Pose)>,
    /// Over the last three steps. Their median is not thrown by one jump.
    speeds: [f64; 3],
}

impl Motion {
    pub fn new() -> Self {
        Self { last: None, before: None, speeds: [FIRST_SPEED; 3] }
    }

    /// Takes the next pose, and says whether the recent motion fails to explain it.
    pub fn jumps(&mut self, stamp: Stamp, pose: Pose, settings: &SubmapSettings) -> bool {
        let Some((last_stamp, last_pose)) = self.last.replace((stamp, pose)) else { return false };
        let seconds = stamp.since(last_stamp).max(1e-3);
        let (distance, angle) = pose.separation(&last_pose);
        let [a, b, c] = self.speeds;
        let speed = a.min(b).max(a.max(b).min(c));
        self.speeds = [b, c, distance / seconds];
        let jumped = distance > settings.jump + seconds * (speed + MAX_ACCELERATION * seconds / 2.0)
            || angle > TURN_SLACK + seconds * settings.max_turn_rate;
        self.before = (!jumped).then_some((last_stamp, last_pose));
        jumped
    }

    /// The pose after so many more seconds of the last step's motion.
    pub fn foresee(&self, seconds: f64) -> Option<Pose> {
        let ((start, before), (end, last)) = self.before.zip(self.last)?;
        Some(before.interpolate(&last, 1.0 + seconds / end.since(start).max(1e-3)))
    }
}
