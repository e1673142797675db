//! What is measured of one node or two, and its derivatives.

use nalgebra::{Isometry3, Matrix3, Matrix6, UnitQuaternion, Vector3, Vector6};

use super::Node;
use crate::Pose;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Measure {
    /// Two nodes see one frame. Each pose is `node_from_pivot`, and the residual is a motion of that frame.
    Pivot([(usize, Pose); 2]),
    /// A point of a node lies at a position. The residual is in the graph's axes, and has no rotation.
    Position { node: usize, point: Vector3<f64>, position: Vector3<f64> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// It has not been held against the others yet.
    New,
    Kept,
    Dropped,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Factor {
    pub measure: Measure,
    /// It may be singular, and then leaves some directions free.
    pub information: Matrix6<f64>,
    /// The squared Mahalanobis length that the rest may give up for it. With `None` it is never dropped.
    pub worth: Option<f64>,
    pub standing: Standing,
}

/// By a motion of each node.
pub(crate) type Jacobians = [Option<(usize, Matrix6<f64>)>; 2];

impl Factor {
    pub(super) fn squared(&self, nodes: &[Node]) -> f64 {
        let residual = self.measure.residual(nodes);
        residual.dot(&(self.information * residual))
    }
}

impl Measure {
    pub(super) fn residual(&self, nodes: &[Node]) -> Vector6<f64> {
        match *self {
            Self::Pivot([(a, first), (b, second)]) => {
                log(&(nodes[a].pose * first).0.inv_mul(&(nodes[b].pose * second).0))
            }
            Self::Position { node, point, position } => {
                stack(Vector3::from(nodes[node].pose.transform(point.into())) - position, Vector3::zeros())
            }
        }
    }

    pub fn linearize(&self, nodes: &[Node]) -> (Vector6<f64>, Jacobians) {
        let residual = self.residual(nodes);
        match *self {
            Self::Pivot([(a, _), (b, second)]) => {
                // The inverse of SE(3)'s right Jacobian, to the third order.
                let (shift, turn) = (residual.xyz().cross_matrix(), residual.fixed_rows::<3>(3).cross_matrix());
                let bracket = blocks(turn, shift, turn);
                let outer = Matrix6::identity() + bracket / 2.0 + bracket * bracket / 12.0;
                let pivot_from_a = (nodes[b].pose * second).inverse() * nodes[a].pose;
                (residual, [Some((a, -outer * adjoint(&pivot_from_a))), Some((b, outer * adjoint(&second.inverse())))])
            }
            Self::Position { node, point, .. } => {
                let turn = nodes[node].pose.0.rotation.to_rotation_matrix().into_inner();
                (residual, [Some((node, blocks(turn, -turn * point.cross_matrix(), Matrix3::zeros()))), None])
            }
        }
    }
}

fn stack(shift: Vector3<f64>, turn: Vector3<f64>) -> Vector6<f64> {
    Vector6::new(shift.x, shift.y, shift.z, turn.x, turn.y, turn.z)
}

fn blocks(first: Matrix3<f64>, corner: Matrix3<f64>, last: Matrix3<f64>) -> Matrix6<f64> {
    let mut matrix = Matrix6::zeros();
    for (at, block) in [((0, 0), first), ((0, 3), corner), ((3, 3), last)] {
        matrix.fixed_view_mut::<3, 3>(at.0, at.1).copy_from(&block);
    }
    matrix
}

/// Takes a small motion of frame `b` to the same one of frame `a`.
pub(crate) fn adjoint(a_from_b: &Pose) -> Matrix6<f64> {
    let turn = a_from_b.0.rotation.to_rotation_matrix().into_inner();
    blocks(turn, a_from_b.0.translation.vector.cross_matrix() * turn, turn)
}

fn log(pose: &Isometry3<f64>) -> Vector6<f64> {
    let (turn, shift) = (pose.rotation.scaled_axis(), pose.translation.vector);
    let (half, swept) = (turn.norm() / 2.0, turn.cross(&shift));
    let bend = if half < 1e-4 { 1.0 / 12.0 } else { (1.0 - half / half.tan()) / (4.0 * half * half) };
    stack(shift - swept / 2.0 + turn.cross(&swept) * bend, turn)
}

pub(super) fn exp(motion: &Vector6<f64>) -> Pose {
    let (shift, turn) = (motion.xyz(), motion.fixed_rows::<3>(3).into_owned());
    let (angle, swept) = (turn.norm(), turn.cross(&shift));
    let [first, second] = match angle < 1e-4 {
        true => [0.5, 1.0 / 6.0],
        false => [(1.0 - angle.cos()) / angle.powi(2), (angle - angle.sin()) / angle.powi(3)],
    };
    let shift = shift + swept * first + turn.cross(&swept) * second;
    Pose(Isometry3::from_parts(shift.into(), UnitQuaternion::from_scaled_axis(turn)))
}
