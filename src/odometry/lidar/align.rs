//! Finds the pose at which a sweep's points fit the cells.

use nalgebra::{Isometry3, Vector3, Vector6};

use super::cells::{Cells, SIZES, finest};
use crate::geometry::{Normal, motion, transform};

/// The points that a rough alignment takes.
const FEW_POINTS: usize = 600;
/// The least share of the weight that constrains a direction.
const FAINT: f64 = 1e-3;
/// Each axis starts with this many agreeing points, so that a few stray ones do not speak for it.
const FEW_FACING: f64 = 5.0;
/// The residuals of neighbouring points are not independent: all count as at most this many.
const INDEPENDENT: f64 = 300.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Alignment {
    pub odom_from_laser: Isometry3<f64>,
    /// The share of the points that lie on a plane.
    pub score: f64,
    /// The same of those that have a plane, for the axis that is worst.
    pub agreement: f64,
    /// The number of directions of motion that the planes constrain.
    pub constrained: usize,
}

pub(super) struct Aligner<'a> {
    pub cells: &'a mut Cells,
    /// In the laser's frame.
    pub points: &'a [Vector3<f64>],
    /// Their usual distance, in metres.
    pub reach: f64,
    /// What directions keep that are not constrained, and its standard deviations of translation and rotation.
    pub prior: (Isometry3<f64>, [f64; 2]),
}

/// Of the distance along `axis`, by a motion in the laser's frame.
fn jacobian(point: &Vector3<f64>, axis: Vector3<f64>) -> Vector6<f64> {
    let turn = point.cross(&axis);
    Vector6::new(axis.x, axis.y, axis.z, turn.x, turn.y, turn.z)
}

impl Aligner<'_> {
    /// Reaches about a cell's edge: each point is drawn to the mean of its cell, from the largest cells to small ones,
    /// as in the normal distributions transform (Biber and Strasser, 2003).
    pub fn approach(&mut self, mut pose: Isometry3<f64>) -> Isometry3<f64> {
        let stride = self.points.len().div_ceil(FEW_POINTS).max(1);
        let largest = SIZES.iter().rposition(|&size| size < self.reach / 2.0).unwrap_or(0).max(2);
        for level in (largest - 2..=largest).rev().flat_map(|level| [level; 4]) {
            let mut normal = Normal::default();
            for point in self.points.iter().step_by(stride) {
                let Some((shape, offset)) = self.cells.shape(&pose.transform_point(&(*point).into()).coords, level)
                else {
                    continue;
                };
                // A plane says nothing of where in it a point lies, and no cell is sharper than a part of its size.
                for axis in shape.whitening.row_iter().take(if shape.is_plane { 1 } else { 2 }) {
                    let axis = axis.transpose().cap_magnitude(10.0 / SIZES[level] as f32);
                    let residual = f64::from(axis.dot(&offset));
                    normal.add(
                        &jacobian(point, pose.inverse_transform_vector(&axis.cast())),
                        residual,
                        (1.0 + residual * residual / 9.0).recip(),
                    );
                }
            }
            pose *= transform(&self.step(&normal, &pose, 1.0).0);
        }
        pose
    }

    /// Point-to-plane ICP with one point in `stride`. `slack` is about how far off they are at first, in metres.
    pub fn refine(&mut self, mut pose: Isometry3<f64>, stride: usize, mut slack: f64) -> Alignment {
        let mut found = Alignment { odom_from_laser: pose, score: 0.0, agreement: 0.0, constrained: 0 };
        let (mut planes, mut stale) = (Vec::new(), f64::INFINITY);
        for _ in 0..10 {
            if stale > 0.03 {
                (planes, stale) = (self.planes(&pose, stride), 0.0);
            }
            let (mut normal, planar, mut fitting) = (Normal::default(), planes.len() as f64, 0.0);
            // By axis, since the ground agrees wherever a vehicle is.
            let (mut facing, mut agreeing) = (Vector3::repeat(FEW_FACING), Vector3::repeat(FEW_FACING));
            let laser_from_odom = pose.rotation.inverse().to_rotation_matrix();
            for (point, axis, height) in &planes {
                let along = laser_from_odom * axis;
                let residual = along.dot(point) + axis.dot(&pose.translation.vector) - height;
                let weight = (1.0 + residual * residual / (4.0 + slack * slack * axis.norm_squared())).powi(-2);
                normal.add(&jacobian(point, along), residual, weight);
                let (fits, shares) =
                    (f64::from(residual.abs() < 2.5), along.component_mul(&along) / along.norm_squared());
                (fitting, facing, agreeing) = (fitting + fits, facing + shares, agreeing + shares * fits);
            }
            let (step, constrained) = self.step(&normal, &pose, INDEPENDENT / INDEPENDENT.max(planar));
            pose *= transform(&step);
            let score = fitting / self.points.len().div_ceil(stride).max(1) as f64;
            let agreement = if score > 0.05 { agreeing.component_div(&facing).min() } else { 0.0 };
            found = Alignment { odom_from_laser: pose, score, agreement, constrained };
            let moved = step.xyz().norm() + self.reach * step.fixed_rows::<3>(3).norm();
            if moved < 0.002 && slack < 0.03 {
                break;
            }
            (slack, stale) = ((0.4 * slack).max(moved.min(slack)), stale + moved);
        }
        found.odom_from_laser.rotation.renormalize();
        found
    }

    /// Points with the plane of each: its normal over its thickness, and the product of that with a point in it.
    fn planes(&mut self, pose: &Isometry3<f64>, stride: usize) -> Vec<(Vector3<f64>, Vector3<f64>, f64)> {
        let with_plane = |point: &Vector3<f64>| {
            let placed = pose.transform_point(&(*point).into()).coords;
            (finest(point.norm_squared())..SIZES.len() - 1).find_map(|level| {
                let (shape, offset) = self.cells.shape(&placed, level).filter(|(shape, _)| shape.is_plane)?;
                let axis = shape.whitening.row(0).transpose().cast();
                Some((*point, axis, axis.dot(&(placed - offset.cast()))))
            })
        };
        self.points.iter().step_by(stride).filter_map(with_plane).collect()
    }

    fn step(&self, normal: &Normal, pose: &Isometry3<f64>, weight: f64) -> (Vector6<f64>, usize) {
        let constrained = normal.constrained(self.reach, FAINT);
        let prior = Normal::prior(&motion(&self.prior.0.inv_mul(pose)), self.prior.1);
        ((normal.within(&constrained).scaled(weight) + prior).solve(), constrained.count)
    }
}
