//! Finds the step that the sightings agree on, before the filter takes them in.
//!
//! That is where the update is linearised, as in an iterated filter at a small part of its cost. And it tells outliers
//! far better than the prediction does, whose error all sightings share.

use nalgebra::{Matrix3, Matrix6, Vector3, Vector6};

use super::landmark::{Carrier, Moved};
use super::motion::{STEP_TURN, nudged};
use super::{Filter, Sighting, first_row};

/// The squared Mahalanobis distance at which a sighting counts half, for each iteration.
const SCALES: [f64; 9] = [1e4, 2e3, 400.0, 100.0, 30.0, 10.0, 6.0, 6.0, 6.0];
/// Beyond this squared Mahalanobis distance a sighting is an outlier. One sound sighting in a thousand is.
const GATE: f64 = 14.0;

pub(super) struct Kept {
    /// Among the filter's landmarks.
    pub index: usize,
    pub sighting: Sighting,
    pub moved: Moved,
}

pub(super) struct Fit {
    /// From the predicted step to the one found: rotation, then translation.
    pub shift: Vector6<f64>,
    pub kept: Vec<Kept>,
}

impl Filter {
    /// Carries landmarks over the step that these sightings agree on.
    pub fn fitted_carrier(&self, sightings: &[Sighting]) -> Carrier {
        self.shifted_carrier(&self.fit(sightings).shift)
    }

    fn shifted_carrier(&self, shift: &Vector6<f64>) -> Carrier {
        let step = nudged(&self.motion.anchor_from_now, shift.xyz(), shift.fixed_rows::<3>(3).into());
        Carrier::new(&self.imu_from_camera, &step)
    }

    pub(super) fn fit(&self, sightings: &[Sighting]) -> Fit {
        let known = |sighting: &Sighting| {
            Some((self.landmarks.binary_search_by_key(&sighting.id, |(id, _)| *id).ok()?, *sighting))
        };
        let seen: Vec<_> = sightings.iter().filter_map(known).collect();
        let spread = self.covariance.fixed_view::<6, 6>(STEP_TURN, STEP_TURN) + Matrix6::identity() * 1e-12;
        let (prior, mut shift) = (spread.try_inverse().unwrap_or_else(Matrix6::identity), Vector6::zeros());
        for scale in SCALES {
            let (carrier, mut normal, mut gradient) = (self.shifted_carrier(&shift), prior, -(prior * shift));
            for (index, sighting) in &seen {
                let Some(moved) = carrier.carry(&self.landmarks[*index].1) else { continue };
                let (residual, weight) = self.compare(*index, &moved, sighting);
                let weighted = moved.by_step.transpose() * weight / (1.0 + residual.dot(&(weight * residual)) / scale);
                normal += weighted * moved.by_step;
                gradient += weighted * residual;
            }
            shift += normal.cholesky().map_or_else(Vector6::zeros, |root| root.solve(&gradient));
        }

        let carrier = self.shifted_carrier(&shift);
        let judge = |(index, sighting): (usize, Sighting)| {
            let moved = carrier.carry(&self.landmarks[index].1)?;
            let (residual, weight) = self.compare(index, &moved, &sighting);
            (residual.dot(&(weight * residual)) < GATE).then_some(Kept { index, sighting, moved })
        };
        Fit { shift, kept: seen.into_iter().filter_map(judge).collect() }
    }

    /// A sighting's residual, and the inverse of its covariance if the step were certain.
    fn compare(&self, index: usize, moved: &Moved, sighting: &Sighting) -> (Vector3<f64>, Matrix3<f64>) {
        let (nearness, nearness_error) =
            sighting.nearness.map_or((moved.place.z, 1e3), |(seen, error)| (seen - self.motion.squint, error));
        let own = self.covariance.fixed_view::<3, 3>(first_row(index), first_row(index));
        let across = sighting.error.powi(2) + sighting.slip.powi(2);
        let spread = moved.by_place * own * moved.by_place.transpose()
            + Matrix3::from_diagonal(&Vector3::new(across, across, nearness_error.powi(2)));
        (sighting.ray.push(nearness) - moved.place, spread.try_inverse().unwrap_or_else(Matrix3::zeros))
    }
}
