//! Odometry: the body's pose from an IMU with one camera or two, from two cameras alone, or from a laser.
//!
//! The [`Estimator`] takes measurements as they come and says where the body was at any recent time. Its frame starts
//! at the body, is level if an IMU is there from the start, and never jumps: an estimator that is lost, or panics,
//! starts a new run from its last pose. It knows nothing of the map. Its result depends on the measurements and their
//! order alone, and not on the number of threads.

mod estimator;
mod features;
mod filter;
mod gyroscope;
mod imu;
mod lidar;
mod rig;
mod sight;
#[cfg(test)]
mod tests;
mod trail;
mod visual;

use nalgebra::{Matrix6, Vector3};

pub(crate) use self::estimator::{Estimator, Input};
use crate::{Error, Pose, Stamp};

/// How well a pose is known. The worse is the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Grade {
    Good,
    /// Some direction of motion is guessed, or little confirms the pose.
    Degraded,
    Lost,
}

impl Grade {
    pub const ALL: [Self; 3] = [Self::Good, Self::Degraded, Self::Lost];

    pub fn name(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Degraded => "degraded",
            Self::Lost => "lost",
        }
    }
}

/// Where a pose comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    None,
    /// It gives the rotation alone.
    Gyroscope,
    /// Poses that were sent.
    Outside,
    Cameras,
    Laser,
}

impl Source {
    pub fn has_position(self) -> bool {
        !matches!(self, Self::None | Self::Gyroscope)
    }
}

/// The body's pose at one time, as odometry has it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prior {
    pub odom_from_body: Pose,
    pub source: Source,
    pub run: u32,
    pub grade: Grade,
}

impl Prior {
    pub fn none() -> Self {
        Self { odom_from_body: Pose::identity(), source: Source::None, run: 0, grade: Grade::Good }
    }

    /// Whether the motion between the two was measured.
    pub fn follows(&self, earlier: &Self) -> bool {
        (self.source, self.run) == (earlier.source, earlier.run)
    }
}

/// The newest pose of the body.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fix {
    pub stamp: Stamp,
    pub odom_from_body: Pose,
    pub grade: Grade,
    /// Where the filter gives them: the velocity, and the covariance of the position and then the rotation. Both are in
    /// the odometry frame's axes.
    pub filtered: Option<(Vector3<f64>, Matrix6<f64>)>,
}

impl Fix {
    /// In another frame.
    pub fn within(self, other_from_odom: &Pose) -> Self {
        let (rotation, mut both) = (other_from_odom.0.rotation.to_rotation_matrix(), Matrix6::zeros());
        [0, 3].into_iter().for_each(|at| both.fixed_view_mut::<3, 3>(at, at).copy_from(rotation.matrix()));
        let filtered = self.filtered.map(|(velocity, spread)| (rotation * velocity, both * spread * both.transpose()));
        Self { odom_from_body: *other_from_odom * self.odom_from_body, filtered, ..self }
    }
}

/// What to tell when a frame fits far better without its prior.
pub(crate) fn misled() -> Error {
    let mend = "if this goes on, check the IMU's units or the poses that are sent, body_from_sensor, and the clocks";
    Error::input("odometry", "disagrees with what the sensor sees, and was passed over for a frame", mend)
}
