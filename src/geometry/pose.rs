//! Rigid transforms, checked on the way in.

use std::ops::Mul;

use nalgebra::{Isometry3, Matrix3, Point3, Quaternion, Rotation3, UnitQuaternion, Vector3};

use crate::{Error, ErrorKind, Result};

/// The farthest coordinate, in metres. It lies above UTM and Earth-centred coordinates, and keeps the index of the
/// smallest brick inside an `i32`.
const MAX_COORDINATE: f64 = 1.5e7;

/// How far a rotation may be from a true one and still be repaired. Two printed decimals stay well inside it.
const REPAIRABLE: f64 = 0.1;

#[inline]
pub(crate) fn check_position(position: [f64; 3]) -> Result<()> {
    if position.iter().all(|value| value.abs() <= MAX_COORDINATE) {
        return Ok(());
    }
    let text =
        format!("{position:?} is not a position; give finite metres, each within {MAX_COORDINATE:e} of the origin");
    Err(Error::new(ErrorKind::Input, text))
}

/// A rigid transform in metres. Name it `a_from_b`: it takes a point in frame `b` to frame `a`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pose(pub(crate) Isometry3<f64>);

impl Pose {
    /// The transform that moves nothing.
    pub fn identity() -> Self {
        Self(Isometry3::identity())
    }

    /// From a translation and a quaternion in the order x, y, z, w. A quaternion near unit length is normalised.
    pub fn new(translation: [f64; 3], rotation_xyzw: [f64; 4]) -> Result<Self> {
        let quaternion = Quaternion::from(rotation_xyzw);
        let length = quaternion.norm();
        if length.is_nan() || (length - 1.0).abs() > REPAIRABLE {
            return Err(Error::input(
                "rotation",
                format_args!("the quaternion {rotation_xyzw:?} has length {length:.3}"),
                "give a unit quaternion in the order x, y, z, w (no rotation is 0, 0, 0, 1)",
            ));
        }
        Self::placed(translation, UnitQuaternion::new_normalize(quaternion))
    }

    /// From the top three rows of a 4x4 matrix. A slightly skewed rotation becomes the nearest true one.
    pub fn from_rows(rows: [[f64; 4]; 3]) -> Result<Self> {
        let mut matrix = Matrix3::from_fn(|row, column| rows[row][column]);
        let skew = (matrix.transpose() * matrix - Matrix3::identity()).norm();
        if skew.is_nan() || skew > REPAIRABLE || matrix.determinant() < 0.0 {
            return Err(Error::input(
                "rotation",
                format_args!("the matrix is no rotation (its determinant is {:.3})", matrix.determinant()),
                "give an orthonormal, right-handed 3x3 block with no scale",
            ));
        }
        // The Newton-Schulz iteration doubles the correct digits of the polar factor at each step.
        for _ in 0..5 {
            matrix = matrix * (Matrix3::identity() * 3.0 - matrix.transpose() * matrix) / 2.0;
        }
        Self::placed(rows.map(|row| row[3]), Rotation3::from_matrix_unchecked(matrix).into())
    }

    fn placed(translation: [f64; 3], rotation: UnitQuaternion<f64>) -> Result<Self> {
        check_position(translation).map_err(|error| error.within("translation"))?;
        Ok(Self(Isometry3::from_parts(translation.into(), rotation)))
    }

    /// A pure translation.
    pub(crate) fn at(position: Vector3<f64>) -> Self {
        Self(position.into())
    }

    /// Where the origin of frame `b` lies in frame `a`.
    pub fn translation(&self) -> [f64; 3] {
        self.0.translation.vector.into()
    }

    /// The unit quaternion, in the order x, y, z, w.
    pub fn rotation_xyzw(&self) -> [f64; 4] {
        self.0.rotation.coords.into()
    }

    /// `b_from_a`.
    pub fn inverse(&self) -> Self {
        Self(self.0.inverse())
    }

    /// Takes a point in frame `b` to frame `a`.
    pub fn transform(&self, point: [f64; 3]) -> [f64; 3] {
        (self.0 * Point3::from(point)).into()
    }

    /// The pose `fraction` of the way to `other`, along a straight line and the shorter arc.
    pub(crate) fn interpolate(&self, other: &Self, fraction: f64) -> Self {
        let turn = (self.0.rotation.inverse() * other.0.rotation).scaled_axis();
        let position = self.0.translation.vector.lerp(&other.0.translation.vector, fraction);
        let rotation = self.0.rotation * UnitQuaternion::from_scaled_axis(turn * fraction);
        Self(Isometry3::from_parts(position.into(), rotation))
    }

    /// The distance in metres and the angle in radians between two poses.
    pub(crate) fn separation(&self, other: &Self) -> (f64, f64) {
        let distance = (self.0.translation.vector - other.0.translation.vector).norm();
        (distance, self.0.rotation.angle_to(&other.0.rotation))
    }

    /// The way along which odometry drifts, in metres. A turn counts as it moves a point halfway to what is seen.
    pub(crate) fn way_to(&self, other: &Self, depth: f64) -> f64 {
        let (distance, angle) = self.separation(other);
        distance + angle * depth / 2.0
    }
}

impl Mul for Pose {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self(self.0 * other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quaternion_near_unit_length_is_repaired_and_others_are_refused_by_name() {
        let pose = Pose::new([0.0; 3], [0.0, 0.0, 0.72, 0.72]).unwrap();
        assert!((Vector3::from(pose.transform([1.0, 0.0, 0.0])) - Vector3::y()).norm() < 1e-12);
        for bad in [[0.0; 4], [f64::NAN, 0.0, 0.0, 1.0], [0.0, 0.0, 0.0, 3.0], [f64::INFINITY, 0.0, 0.0, 0.0]] {
            assert!(Pose::new([0.0; 3], bad).unwrap_err().to_string().starts_with("rotation: "));
        }
        for bad in [f64::NAN, 1e9] {
            let error = Pose::new([bad, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0]).unwrap_err();
            assert!(error.to_string().starts_with("translation: "));
        }
    }

    #[test]
    fn a_skewed_matrix_becomes_the_nearest_rotation_and_a_mirror_is_refused() {
        let pose = Pose::from_rows([[0.0, -1.01, 0.0, 1.0], [0.99, 0.0, 0.0, 2.0], [0.0, 0.0, 1.02, 3.0]]).unwrap();
        assert!((Vector3::from(pose.transform([1.0, 0.0, 0.0])) - Vector3::new(1.0, 3.0, 3.0)).norm() < 1e-12);
        let mirror = [[-1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0]];
        for bad in [mirror, [[0.0; 4]; 3], [[f64::NAN; 4]; 3]] {
            assert!(Pose::from_rows(bad).unwrap_err().to_string().starts_with("rotation: "));
        }
    }

    #[test]
    fn interpolation_takes_the_shorter_arc_whatever_the_sign_of_the_quaternion() {
        let (sin, cos) = 0.2_f64.sin_cos();
        let end = Pose::new([2.0, 0.0, 0.0], [0.0, 0.0, -sin, -cos]).unwrap();
        let (distance, angle) = Pose::identity().interpolate(&end, 0.25).separation(&Pose::identity());
        assert!((distance - 0.5).abs() < 1e-12 && (angle - 0.1).abs() < 1e-9, "{distance} {angle}");
    }
}
