//! Builds camera poses, and paths whose acceleration is continuous.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};

use crate::Pose;

/// A camera's x, y and z in metres, then its heading and pitch in degrees, as in [`heading`].
pub(super) type Waypoint = [f64; 5];

/// `world_from_camera` of an upright camera. Its heading is anticlockwise from +x, and its pitch up from level.
pub(super) fn heading([x, y, z, heading, pitch]: Waypoint) -> Pose {
    let turn = |axis: Vector3<f64>, degrees: f64| UnitQuaternion::from_scaled_axis(axis * degrees.to_radians());
    // Unturned, optical axes look straight up, with the top of the image towards -y.
    let rotation = turn(Vector3::z(), heading - 90.0) * turn(Vector3::x(), pitch - 90.0);
    Pose(Isometry3::from_parts([x, y, z].into(), rotation))
}

/// `world_from_camera` of an upright camera at `eye` that looks at `target`.
pub(crate) fn look_at(eye: [f64; 3], target: [f64; 3]) -> Pose {
    let ahead = Vector3::from(target) - Vector3::from(eye);
    let [x, y, z] = eye;
    heading([x, y, z, ahead.y.atan2(ahead.x).to_degrees(), ahead.z.atan2(ahead.xy().norm()).to_degrees()])
}

/// `world_from_laser` of a level laser, with x forward and z up, that is where an upright camera is and heads its way.
pub(super) fn level(world_from_camera: &Pose) -> Pose {
    let right = world_from_camera.0.rotation * Vector3::x();
    Pose(Isometry3::new(world_from_camera.0.translation.vector, Vector3::z() * right.x.atan2(-right.y)))
}

/// The pose `progress` (0 to 1) of the way along a uniform cubic B-spline that rests at its first and last waypoints.
pub(super) fn along(waypoints: &[Waypoint], progress: f64) -> Pose {
    // Each end counts three times, which pins the curve to it.
    let knot = progress.clamp(0.0, 1.0) * (waypoints.len() + 1) as f64;
    let (first, t) = (knot as usize, knot.fract());
    let inner = |t: f64| 4.0 - 6.0 * t * t + 3.0 * t.powi(3);
    let weights = [(1.0 - t).powi(3), inner(t), inner(1.0 - t), t.powi(3)];
    let waypoint = |offset: usize| waypoints[(first + offset).saturating_sub(2).min(waypoints.len() - 1)];
    heading(std::array::from_fn(|axis| (0..4).map(|offset| weights[offset] * waypoint(offset)[axis] / 6.0).sum()))
}
