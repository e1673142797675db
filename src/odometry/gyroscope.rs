//! The body's rotation by an IMU alone, for a laser or a depth camera that has no camera beside it.

use nalgebra::{UnitQuaternion, Vector3};

use super::Grade;
use super::imu::ImuLog;
use super::trail::{Knot, Trail};
use super::visual::levelled;
use crate::{Pose, Stamp};

/// In seconds. Across a longer gap, the rotation is not known.
const MAX_GAP: f64 = 0.25;

#[derive(Default)]
pub(super) struct Gyroscope {
    pub trail: Trail,
    /// The sum of about the last second's accelerations, in the trail's axes.
    up: Vector3<f64>,
}

impl Gyroscope {
    /// Goes on to the IMU's newest sample, which has this stamp.
    pub fn follow(&mut self, imu: &ImuLog, body_from_imu: &Pose, stamp: Stamp) {
        let first = Knot { stamp, odom_from_body: Pose::identity(), grade: Grade::Good, run: 0 };
        let mut knot = self.trail.last().copied().unwrap_or(first);
        let joins = (0.0..=MAX_GAP).contains(&stamp.since(knot.stamp)) && imu.fault().is_none();
        let rotation = &mut knot.odom_from_body.0.rotation;
        for step in imu.steps(knot.stamp, stamp).take_while(|_| joins) {
            *rotation *= UnitQuaternion::from_scaled_axis(body_from_imu.0.rotation * step.turn * step.seconds);
            self.up = self.up * (1.0 - step.seconds) + *rotation * body_from_imu.0.rotation * step.force * step.seconds;
        }
        rotation.renormalize_fast();
        self.trail.push(Knot { stamp, run: knot.run.wrapping_add(u32::from(!joins)), ..knot });
    }

    /// Takes the trail's frame to a level one, as well as the accelerations tell gravity from motion.
    pub fn level(&self) -> Pose {
        Pose(levelled(self.up))
    }
}
