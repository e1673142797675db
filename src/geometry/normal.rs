//! The normal equations of a rigid alignment, and what they leave open.

use nalgebra::{Isometry3, Matrix3, Matrix6, Rotation3, UnitQuaternion, Vector6};

/// Of a small motion: a translation, then a rotation about the sensor.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Normal {
    pub matrix: Matrix6<f64>,
    /// The gradient of half the cost.
    pub gradient: Vector6<f64>,
}

/// The directions of motion that a scene constrains.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Constrained {
    /// Takes the other directions out of a motion.
    projection: Matrix6<f64>,
    pub count: usize,
}

impl Normal {
    pub fn add(&mut self, jacobian: &Vector6<f64>, residual: f64, weight: f64) {
        self.matrix += jacobian * (jacobian.transpose() * weight);
        self.gradient += jacobian * (residual * weight);
    }

    /// That the motion so far, `deviation`, is 0 within these standard deviations of translation and rotation.
    pub fn prior(deviation: &Vector6<f64>, [shift, turn]: [f64; 2]) -> Self {
        let weights = Vector6::from_fn(|row, _| if row < 3 { shift } else { turn }.powi(-2));
        Self { matrix: Matrix6::from_diagonal(&weights), gradient: deviation.component_mul(&weights) }
    }

    /// Noisy normals seem to constrain every direction a little. So one counts only if it has this share of all the
    /// weight, a rotation being measured by how far it moves a point `reach` metres away.
    pub fn constrained(&self, reach: f64, share: f64) -> Constrained {
        let scale = Vector6::from_fn(|row, _| if row < 3 { 1.0 } else { reach.recip() });
        let scaled = Matrix6::from_fn(|row, column| self.matrix[(row, column)] * scale[row] * scale[column]);
        let floor = share * self.matrix.fixed_view::<3, 3>(0, 0).trace();
        let mut found = Constrained { projection: Matrix6::zeros(), count: 0 };
        let Some(eigen) = scaled.try_symmetric_eigen(1e-12, 200) else { return found };
        for (axis, _) in eigen.eigenvectors.column_iter().zip(&eigen.eigenvalues).filter(|(_, value)| **value > floor) {
            found.projection += axis.component_mul(&scale) * axis.component_div(&scale).transpose();
            found.count += 1;
        }
        found
    }

    /// It then says nothing of the other directions.
    pub fn within(&self, Constrained { projection, .. }: &Constrained) -> Self {
        Self {
            matrix: projection.transpose() * self.matrix * projection,
            gradient: projection.transpose() * self.gradient,
        }
    }

    pub fn scaled(&self, factor: f64) -> Self {
        Self { matrix: self.matrix * factor, gradient: self.gradient * factor }
    }

    /// The motion of least cost; none if there is no one such.
    pub fn solve(&self) -> Vector6<f64> {
        let step = self.matrix.cholesky().map(|root| -root.solve(&self.gradient));
        step.filter(|step| step.iter().all(|part| part.is_finite())).unwrap_or_default()
    }
}

impl Constrained {
    /// The number of directions that one or the other constrains.
    pub fn either(a: &Self, b: &Self) -> usize {
        let both = a.projection.transpose() * a.projection + b.projection.transpose() * b.projection;
        both.symmetric_eigenvalues().iter().filter(|&&value| value > 0.05).count()
    }
}

impl std::ops::Add for Normal {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { matrix: self.matrix + other.matrix, gradient: self.gradient + other.gradient }
    }
}

/// The transform of a motion.
pub(crate) fn transform(motion: &Vector6<f64>) -> Isometry3<f64> {
    Isometry3::from_parts(motion.xyz().into(), UnitQuaternion::from_scaled_axis(motion.fixed_rows::<3>(3).into_owned()))
}

/// The rotation that best takes some vectors to others, from the sum of each goal times its vector's transpose.
pub(crate) fn best_rotation(product: &Matrix3<f64>) -> UnitQuaternion<f64> {
    let parts = product.try_svd(true, true, 1e-14, 100).and_then(|svd| svd.u.zip(svd.v_t));
    let Some((mut left, right)) = parts else { return UnitQuaternion::identity() };
    let handedness = (left * right).determinant().signum();
    left.column_mut(2).scale_mut(handedness);
    Rotation3::from_matrix_unchecked(left * right).into()
}

/// The inverse of [`transform`].
pub(crate) fn motion(transform: &Isometry3<f64>) -> Vector6<f64> {
    let (shift, turn) = (transform.translation.vector, transform.rotation.scaled_axis());
    Vector6::new(shift.x, shift.y, shift.z, turn.x, turn.y, turn.z)
}

/// The transform after `share` of a step that is made at a constant velocity in the moving frame: along a screw.
pub(crate) fn part_of(step: &Isometry3<f64>, share: f64) -> Isometry3<f64> {
    let turn = step.rotation.scaled_axis();
    // A chord points halfway between the directions at its ends.
    let chord = UnitQuaternion::from_scaled_axis(turn * ((share - 1.0) / 2.0)) * step.translation.vector * share;
    Isometry3::from_parts(chord.into(), UnitQuaternion::from_scaled_axis(turn * share))
}
