//! A landmark as a camera has it, and how that changes when the camera moves.

use nalgebra::{Isometry3, Matrix3, Matrix3x6, Vector2, Vector3};

use super::motion::matrix;

/// `x / z`, `y / z` and `1 / z` of a point in a camera's frame. A point at infinity is no special case.
pub(crate) type Place = Vector3<f64>;

/// A landmark's place after a step, and its Jacobians.
pub(crate) struct Moved {
    pub place: Place,
    pub by_place: Matrix3<f64>,
    /// By the step's rotation, then its translation.
    pub by_step: Matrix3x6<f64>,
}

/// Carries landmarks from a camera at the anchor to the same camera now.
pub(crate) struct Carrier {
    imu_from_camera: Matrix3<f64>,
    camera_from_anchor: Matrix3<f64>,
    /// From the IMU now to the camera at the anchor, in the anchor's axes.
    arm: Vector3<f64>,
    /// The translation between the cameras' frames.
    shift: Vector3<f64>,
}

impl Carrier {
    pub fn new(imu_from_camera: &Isometry3<f64>, anchor_from_now: &Isometry3<f64>) -> Self {
        let (rotation, offset) = (matrix(&imu_from_camera.rotation), imu_from_camera.translation.vector);
        let camera_from_anchor = rotation.transpose() * matrix(&anchor_from_now.rotation.inverse());
        let arm = offset - anchor_from_now.translation.vector;
        let shift = camera_from_anchor * arm - rotation.transpose() * offset;
        Self { imu_from_camera: rotation, camera_from_anchor, arm, shift }
    }

    /// From one camera to another.
    pub fn between(to_from_from: &Isometry3<f64>) -> Self {
        Self::new(&Isometry3::identity(), &to_from_from.inverse())
    }

    /// `None` for a landmark that ends up beside or behind the camera.
    pub fn carry(&self, place: &Place) -> Option<Moved> {
        let (ray, nearness) = (self.imu_from_camera * Vector3::new(place.x, place.y, 1.0), place.z);
        // The point times its inverse depth, in the camera's frame now.
        let scaled = self.camera_from_anchor * ray + self.shift * nearness;
        if scaled.z < 0.1 {
            return None;
        }
        let place = Vector3::new(scaled.x, scaled.y, nearness) / scaled.z;
        let by_scaled = Matrix3::new(1.0, 0.0, -place.x, 0.0, 1.0, -place.y, 0.0, 0.0, -place.z) / scaled.z;
        let by_anchor = by_scaled * self.camera_from_anchor;
        let (mut by_place, mut by_step) = (by_anchor * self.imu_from_camera, Matrix3x6::zeros());
        by_place.set_column(2, &(by_scaled * self.shift + Vector3::z() / scaled.z));
        by_step.fixed_columns_mut::<3>(0).copy_from(&(by_anchor * (ray + self.arm * nearness).cross_matrix()));
        by_step.fixed_columns_mut::<3>(3).copy_from(&(by_anchor * -nearness));
        Some(Moved { place, by_place, by_step })
    }
}

/// How fast a place changes, for a camera with this velocity and rate of turn in its own axes.
pub(super) fn flow(place: &Place, velocity: &Vector3<f64>, turn: &Vector3<f64>) -> Vector2<f64> {
    let scaled = -turn.cross(&Vector3::new(place.x, place.y, 1.0)) - velocity * place.z;
    scaled.xy() - place.xy() * scaled.z
}
