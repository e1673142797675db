//! Aligns one submap's surface points with another's distance field, with no correspondences (Reijgwart et al., 2020).

use nalgebra::{Isometry3, Matrix3, Matrix6, Vector3, Vector6};
use rand::distr::weighted::WeightedIndex;
use rand::prelude::*;

use super::{Fit, loosened, spread_of};
use crate::Pose;
use crate::geometry::{Constrained, Normal, transform};
use crate::volume::{OwnField, SurfacePoint};

/// The scale of the robust loss in each stage, in grains. A large one reaches far, and a small one sheds outliers.
const SCALES: [f64; 6] = [4.0, 2.0, 1.0, 0.5, 0.25, 0.25];
const ITERATIONS: usize = 6;
/// Fewer points say nothing, and no fewer are drawn.
const FEWEST: [usize; 2] = [60, 300];
/// The points that tell what a stage's geometry constrains.
const SURVEYED: usize = 3000;
/// The least share of all weight that constrains a direction.
const FAINT: f64 = 6e-3;
/// The errors of neighbouring points are not independent: all count as this many.
const INDEPENDENT: f64 = 100.0;
/// The least cosine between the normals of one surface.
const FACING: f64 = 0.6;

/// A point in the field's frame, with the field's distance and gradient there.
struct Contact {
    at: Vector3<f64>,
    distance: f64,
    normal: Vector3<f64>,
    /// The point's own.
    facing: Vector3<f64>,
}

#[inline]
fn contact(field: &OwnField, point: &SurfacePoint, pose: &Isometry3<f64>) -> Option<Contact> {
    let at = pose.rotation * point.at.cast() + pose.translation.vector;
    let (distance, normal) = field.sample(at.cast()).map(|(distance, normal)| (distance.into(), normal.cast()))?;
    let facing = pose.rotation * point.normal().cast();
    (facing.dot(&normal) > FACING).then_some(Contact { at, distance, normal, facing })
}

fn spread(points: &[SurfacePoint], most: usize) -> impl Iterator<Item = &SurfacePoint> + Clone {
    points.iter().step_by(points.len() / most + 1)
}

impl Contact {
    /// How a motion about `pivot` moves it along a normal.
    #[inline]
    fn jacobian(&self, along: &Vector3<f64>, pivot: &Vector3<f64>) -> Vector6<f64> {
        let turn = (self.at - pivot).cross(along);
        Vector6::new(along.x, along.y, along.z, turn.x, turn.y, turn.z)
    }

    #[inline]
    fn weight(&self, scale: f64) -> f64 {
        (1.0 + (self.distance / scale).powi(2)).powi(-2)
    }
}

/// The normal equations of a motion about `pivot`, the sum of their weights, and that of the squared distances.
fn equations(contacts: impl Iterator<Item = (Contact, f64)>, pivot: &Vector3<f64>, scale: f64) -> (Normal, f64, f64) {
    let (mut normal, mut total, mut squares) = (Normal::default(), 0.0, 0.0);
    for (contact, weight) in contacts {
        let weight = weight * contact.weight(scale);
        normal.add(&contact.jacobian(&contact.normal, pivot), contact.distance, weight);
        (total, squares) = (total + weight, squares + weight * contact.distance.powi(2));
    }
    (normal, total, squares)
}

/// Noise in a normal seems to constrain every direction. That of two submaps is independent, so it drops out of the
/// product of one's normal with the other's.
fn constrained(contacts: &[(Contact, f64)], (pivot, lever): (&Vector3<f64>, f64), scale: f64) -> Constrained {
    let product = |(it, weight): &(Contact, f64)| {
        it.jacobian(&it.normal, pivot) * (it.jacobian(&it.facing, pivot).transpose() * (weight * it.weight(scale)))
    };
    let matrix = contacts.iter().map(product).sum::<Matrix6<f64>>().symmetric_part();
    Normal { matrix, ..Normal::default() }.constrained(lever, FAINT)
}

/// The share of the points' weight that lies within `tolerance` of the field's surface.
pub(crate) fn overlap(field: &OwnField, points: &[SurfacePoint], field_from_points: &Pose, tolerance: f64) -> f64 {
    let meets = |point: &&SurfacePoint| {
        contact(field, point, &field_from_points.0).is_some_and(|it| it.distance.abs() < tolerance)
    };
    let (points, weight) = (spread(points, SURVEYED), |point: &SurfacePoint| f64::from(point.weight));
    points.clone().filter(meets).map(weight).sum::<f64>() / points.map(weight).sum::<f64>().max(1.0)
}

/// Each iteration draws this share of the points that are near the field, in proportion to their weight. What the
/// geometry leaves free stays as it was guessed.
pub(crate) fn register(field: &OwnField, points: &[SurfacePoint], guess: &Pose, share: f64) -> Option<Fit> {
    let (random, mut pose) = (&mut SmallRng::seed_from_u64(points.len() as u64), guess.0);
    let (mut near, mut pivot, mut lever) = (Vec::new(), Vector3::zeros(), 0.0);
    let survey = |near: &[SurfacePoint], pose: &Isometry3<f64>| {
        Vec::from_iter(spread(near, SURVEYED).filter_map(|it| Some((contact(field, it, pose)?, it.weight.into()))))
    };
    for (stage, scale) in SCALES.map(|grains| grains * field.grain()).into_iter().enumerate() {
        if stage % 2 == 0 {
            near = points
                .iter()
                .filter(|point| point.weight > 0 && contact(field, point, &pose).is_some())
                .copied()
                .collect();
            let places =
                || near.iter().map(|point: &SurfacePoint| pose.rotation * point.at.cast() + pose.translation.vector);
            pivot = places().sum::<Vector3<f64>>() / near.len() as f64;
            lever = (places().map(|at| (at - pivot).norm_squared()).sum::<f64>() / near.len() as f64).sqrt();
        }
        let lots = WeightedIndex::new(near.iter().map(|point| u32::from(point.weight)))
            .ok()
            .filter(|_| near.len() >= FEWEST[0])?;
        let (shape, draws) =
            (constrained(&survey(&near, &pose), (&pivot, lever), scale), (share * near.len() as f64) as usize);
        for iteration in 1..=ITERATIONS {
            let drawn = (0..draws.max(FEWEST[1]))
                .filter_map(|_| Some((contact(field, &near[lots.sample(random)], &pose)?, 1.0)));
            let (normal, total, _) = equations(drawn, &pivot, scale);
            let damping = Normal::prior(&Vector6::zeros(), [1.0, lever.recip()]).scaled(1e-3 * total);
            // The last stage takes the mean of its steps' goals, so that the draws average out.
            let gain = if stage + 1 == SCALES.len() { (iteration as f64).recip() } else { 1.0 };
            let step = (normal.within(&shape) + damping).solve() * gain;
            pose = Isometry3::from(pivot) * transform(&step) * Isometry3::from(-pivot) * pose;
            if gain == 1.0 && iteration > 1 && step.xyz().norm() + lever * step.fixed_rows::<3>(3).norm() < 0.05 * scale
            {
                break;
            }
        }
    }
    pose.rotation.renormalize();
    let (contacts, scale) = (survey(&near, &pose), field.grain() / 2.0);
    let shape = constrained(&contacts, (&pivot, lever), scale);
    let (normal, total, squares) = equations(contacts.into_iter(), &pivot, scale);
    let error = (squares / total).sqrt().max(0.02 * field.grain());
    let independent = INDEPENDENT.min(near.len() as f64 / 10.0);
    // Neither submap is truly rigid, and what is left of the distances tells by how much.
    let information =
        loosened(&(normal.within(&shape).matrix * independent / (total * error * error)), &spread_of(error, lever));
    let overlap = overlap(field, points, &Pose(pose), field.grain() / 2.0);
    (total > 0.0).then_some(Fit {
        fixed_from_moving: Pose(pose),
        fixed_from_pivot: Pose::at(pivot),
        information,
        constrained: shape.count,
        overlap,
    })
}

/// Of the points that the field's submap can judge, the share that lie on its surface and not in space that it saw to be
/// free. It is taken in the worst direction of their normals, since any two floors agree.
pub(crate) fn agreement(
    field: &OwnField,
    points: &[SurfacePoint],
    (field_from_points, tolerance): (&Pose, f64),
    mut is_free: impl FnMut([f64; 3]) -> bool,
) -> f64 {
    let (mut agreeing, mut judged) = (Matrix3::zeros(), Matrix3::zeros());
    for point in spread(points, SURVEYED) {
        let (at, normal) = (field_from_points.transform(point.at.cast().into()), point.normal().cast::<f64>());
        let distance = contact(field, point, &field_from_points.0).map(|contact| contact.distance.abs());
        let is_clear =
            || field.sample(Vector3::from(at).cast()).is_none_or(|(distance, _)| f64::from(distance) > tolerance);
        let behind = || field_from_points.transform((point.at.cast() - normal * tolerance).into());
        // What was seldom seen is often a flap at an edge.
        let moment = normal * normal.transpose() * f64::from(point.weight).powi(2);
        if distance.is_some_and(|distance| distance < tolerance) {
            (agreeing, judged) = (agreeing + moment, judged + moment);
        } else if distance.is_some_and(|distance| distance < 2.0 * tolerance)
            || is_clear() && is_free(at) && is_free(behind())
        {
            judged += moment;
        }
    }
    // A direction that few points face counts as agreed.
    let benefit = Matrix3::identity() * (0.02 * agreeing.trace());
    let Some(whitening) = (judged + benefit).cholesky().and_then(|root| root.l().try_inverse()) else { return 0.0 };
    (whitening * (agreeing + benefit) * whitening.transpose()).symmetric_eigenvalues().min()
}
