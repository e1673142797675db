//! The part of the filter's state that moves, and how an IMU moves it.

use nalgebra::{Isometry3, Matrix3, SMatrix, SVector, UnitQuaternion, Vector3};

use crate::Stamp;
use crate::frame::ImuNoise;

/// In m/s².
pub(crate) const GRAVITY: f64 = 9.81;

/// Where each part's error lies. Errors of rotation multiply from the left.
pub(super) const TURN: usize = 0;
pub(super) const POSITION: usize = 3;
pub(super) const STEP_TURN: usize = 6;
pub(super) const STEP: usize = 9;
pub(super) const VELOCITY: usize = 12;
pub(super) const GYROSCOPE: usize = 15;
pub(super) const ACCELEROMETER: usize = 18;
pub(super) const DELAY: usize = 21;
pub(super) const SQUINT: usize = 22;
pub(super) const SIZE: usize = 23;

pub(super) type Square = SMatrix<f64, SIZE, SIZE>;

/// The mean readings of a short time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Step {
    pub end: Stamp,
    pub seconds: f64,
    pub turn: Vector3<f64>,
    pub force: Vector3<f64>,
    pub noise: ImuNoise,
}

/// The anchor is where the IMU was at the last image.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Motion {
    pub world_from_anchor: Isometry3<f64>,
    pub anchor_from_now: Isometry3<f64>,
    /// In the anchor's axes.
    pub velocity: Vector3<f64>,
    pub gyroscope_bias: Vector3<f64>,
    pub accelerometer_bias: Vector3<f64>,
    /// The seconds that are added to an image's stamp to get the IMU's time.
    pub delay: f64,
    /// What a stereo rig adds to each inverse depth, as it does once its cameras have turned a little against each other.
    pub squint: f64,
    /// In m/s², down the world's z. Without an IMU it is 0, like every reading: the velocity is then constant, and so
    /// is the rate of turn, which is the gyroscope's bias negated.
    pub gravity: f64,
}

fn put<const R: usize>(matrix: &mut SMatrix<f64, R, SIZE>, row: usize, column: usize, block: Matrix3<f64>) {
    matrix.fixed_view_mut::<3, 3>(row, column).copy_from(&block);
}

pub(super) fn matrix(rotation: &UnitQuaternion<f64>) -> Matrix3<f64> {
    rotation.to_rotation_matrix().into_inner()
}

/// Moves a pose by an error of rotation and one of position.
pub(super) fn nudged(pose: &Isometry3<f64>, turn: Vector3<f64>, shift: Vector3<f64>) -> Isometry3<f64> {
    let mut rotation = UnitQuaternion::from_scaled_axis(turn) * pose.rotation;
    rotation.renormalize_fast();
    Isometry3::from_parts((pose.translation.vector + shift).into(), rotation)
}

impl Motion {
    pub fn world_from_now(&self) -> Isometry3<f64> {
        self.world_from_anchor * self.anchor_from_now
    }

    pub(super) fn correct(&mut self, error: &SVector<f64, SIZE>) {
        let part = |at: usize| error.fixed_rows::<3>(at).into_owned();
        self.world_from_anchor = nudged(&self.world_from_anchor, part(TURN), part(POSITION));
        self.anchor_from_now = nudged(&self.anchor_from_now, part(STEP_TURN), part(STEP));
        self.velocity += part(VELOCITY);
        self.gyroscope_bias += part(GYROSCOPE);
        self.accelerometer_bias += part(ACCELEROMETER);
        self.delay += error[DELAY];
        self.squint += error[SQUINT];
    }

    /// Integrates a step by the midpoint rule. Returns the Jacobian.
    pub(super) fn advance(&mut self, step: &Step) -> Square {
        let (dt, before) = (step.seconds, self.anchor_from_now.rotation);
        let half = UnitQuaternion::from_scaled_axis((step.turn - self.gyroscope_bias) * (dt / 2.0));
        let (middle, anchor_from_world) =
            (matrix(&(before * half)), matrix(&self.world_from_anchor.rotation.inverse()));
        let (force, gravity) = (middle * (step.force - self.accelerometer_bias), Vector3::z() * -self.gravity);
        let acceleration = force + anchor_from_world * gravity;
        self.anchor_from_now.translation.vector += (self.velocity + acceleration * (dt / 2.0)) * dt;
        self.anchor_from_now.rotation = before * half * half;
        self.velocity += acceleration * dt;

        let mut jacobian = Square::identity();
        put(&mut jacobian, STEP_TURN, GYROSCOPE, middle * -dt);
        put(&mut jacobian, STEP, VELOCITY, Matrix3::identity() * dt);
        for (column, slope) in [
            (TURN, anchor_from_world * gravity.cross_matrix()),
            (STEP_TURN, -force.cross_matrix()),
            (GYROSCOPE, force.cross_matrix() * middle * (dt / 2.0)),
            (ACCELEROMETER, -middle),
        ] {
            put(&mut jacobian, VELOCITY, column, slope * dt);
            put(&mut jacobian, STEP, column, slope * (dt * dt / 2.0));
        }
        jacobian
    }

    /// Makes the present the anchor. Returns the Jacobian.
    pub(super) fn anchor(&mut self) -> Square {
        let (mut jacobian, now_from_anchor) = (Square::identity(), matrix(&self.anchor_from_now.rotation.inverse()));
        jacobian.fixed_rows_mut::<6>(TURN).copy_from(&self.pose_jacobian());
        jacobian.fixed_rows_mut::<6>(STEP_TURN).fill(0.0);
        put(&mut jacobian, VELOCITY, VELOCITY, now_from_anchor);
        put(&mut jacobian, VELOCITY, STEP_TURN, now_from_anchor * self.velocity.cross_matrix());
        self.world_from_anchor = self.world_from_now();
        self.world_from_anchor.rotation.renormalize();
        (self.anchor_from_now, self.velocity) = (Isometry3::identity(), now_from_anchor * self.velocity);
        jacobian
    }

    /// Of the rotation and the position of [`Self::world_from_now`].
    pub(super) fn pose_jacobian(&self) -> SMatrix<f64, 6, SIZE> {
        let (mut jacobian, world_from_anchor) = (SMatrix::identity(), matrix(&self.world_from_anchor.rotation));
        put(&mut jacobian, TURN, STEP_TURN, world_from_anchor);
        put(&mut jacobian, POSITION, STEP, world_from_anchor);
        put(
            &mut jacobian,
            POSITION,
            TURN,
            -(world_from_anchor * self.anchor_from_now.translation.vector).cross_matrix(),
        );
        jacobian
    }
}

/// A motion and its covariance, with no landmarks: all that an IMU changes.
#[derive(Clone, Debug)]
pub(crate) struct Reckoning {
    pub motion: Motion,
    /// On the IMU's clock.
    pub now: Stamp,
    pub(super) covariance: Square,
}

impl Reckoning {
    /// Returns the Jacobian.
    pub fn advance(&mut self, step: &Step) -> Square {
        let (jacobian, Step { seconds: dt, noise, .. }) = (self.motion.advance(step), *step);
        self.covariance = jacobian * self.covariance * jacobian.transpose();
        let push = noise.accelerometer.powi(2) * dt;
        for (row, column, variance) in [
            (STEP_TURN, STEP_TURN, noise.gyroscope.powi(2) * dt),
            (VELOCITY, VELOCITY, push),
            (STEP, STEP, push * dt * dt / 3.0),
            (STEP, VELOCITY, push * dt / 2.0),
            (VELOCITY, STEP, push * dt / 2.0),
            (GYROSCOPE, GYROSCOPE, noise.gyroscope_walk.powi(2) * dt),
            (ACCELEROMETER, ACCELEROMETER, noise.accelerometer_walk.powi(2) * dt),
        ] {
            (0..3).for_each(|axis| self.covariance[(row + axis, column + axis)] += variance);
        }
        self.now = step.end;
        jacobian
    }

    /// The covariance of a point that is fixed to the IMU, in the world's axes: its position, then its rotation.
    pub fn pose_covariance(&self, in_imu: Vector3<f64>) -> SMatrix<f64, 6, 6> {
        let (of_imu, arm) = (self.motion.pose_jacobian(), self.motion.world_from_now().rotation * in_imu);
        let (turn, mut jacobian) = (of_imu.fixed_rows::<3>(TURN), of_imu);
        jacobian.fixed_rows_mut::<3>(0).copy_from(&(of_imu.fixed_rows::<3>(POSITION) - arm.cross_matrix() * turn));
        jacobian.fixed_rows_mut::<3>(3).copy_from(&turn);
        jacobian * self.covariance * jacobian.transpose()
    }

    /// The standard deviation of the velocity, in m/s.
    pub fn speed_error(&self) -> f64 {
        self.covariance.fixed_view::<3, 3>(VELOCITY, VELOCITY).trace().sqrt()
    }
}
