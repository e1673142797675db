//! What ties one visit of a place to another: keyframes and their landmarks, signatures to find a place by, and the
//! alignments that check a find.
//!
//! Nothing here knows of submaps or of their graph. Where chance is used it is seeded, so each result repeats.

mod bundle;
mod features;
mod keyframe;
mod matching;
mod recall;
mod registration;
mod rings;
mod signature;
#[cfg(test)]
mod tests;

use nalgebra::{Matrix6, Vector6};

pub(crate) use self::bundle::{Station, adjust};
pub(crate) use self::keyframe::Keyframe;
pub(crate) use self::matching::{locate, shared_landmarks};
pub(crate) use self::recall::Recall;
pub(crate) use self::registration::{agreement, overlap, register};
pub(crate) use self::signature::{Find, Search, Signature, Signatures, Vocabulary};
use crate::Pose;

/// How something lies to something that stays, and how well that is known.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fit {
    pub fixed_from_moving: Pose,
    /// A frame amid what the two share.
    pub fixed_from_pivot: Pose,
    /// Of a small motion of that frame. It has no part in the directions that the two leave free.
    pub information: Matrix6<f64>,
    /// The number of the other directions.
    pub constrained: usize,
    /// The share of the moving one that meets the other.
    pub overlap: f64,
}

/// What is left of some information under a further error with this covariance.
pub(crate) fn loosened(information: &Matrix6<f64>, covariance: &Matrix6<f64>) -> Matrix6<f64> {
    let spread = Matrix6::identity() + information * covariance;
    spread.lu().solve(information).map_or(Matrix6::zeros(), |left| (left + left.transpose()) / 2.0)
}

/// The deviations of a motion that moves things by about `shift`, near and at a distance of `lever`.
pub(crate) fn deviations(shift: f64, lever: f64) -> Vector6<f64> {
    Vector6::from_fn(|row, _| if row < 3 { shift } else { shift / lever })
}

/// The covariance with those [`deviations`].
pub(crate) fn spread_of(shift: f64, lever: f64) -> Matrix6<f64> {
    Matrix6::from_diagonal(&deviations(shift, lever).map(|deviation| deviation * deviation))
}
