//! Pairs the features of two keyframes, and finds the motion between them.

use fearless_simd::{Level, dispatch};
use nalgebra::{Isometry3, Matrix3, Matrix3x6, Vector3};
use rand::prelude::*;

use super::Keyframe;
use super::keyframe::Feature;
use crate::Pose;
use crate::geometry::{Normal, best_rotation, transform};

/// The most bits in which the descriptors of a pair differ.
const UNLIKE: u32 = 60;
/// The squared error of a pair that fits, in standard deviations.
const FITS: f64 = 9.0;
/// The angle within which a pair must lie of where a rough pose puts it.
const ROUGHLY: f64 = 0.05;
const TRIALS: usize = 300;
/// With fewer pairs that fit, chance may be the cause.
const FEWEST: usize = 15;

/// Those that are each other's nearest.
pub(super) fn pairs(first: &Keyframe, second: &Keyframe) -> Vec<[usize; 2]> {
    // A distance above the other's index.
    let (mut forward, mut backward) = (vec![u32::MAX; first.features.len()], vec![u32::MAX; second.features.len()]);
    dispatch!(Level::new(), _ => {
        for ((a, own), best) in (0..).zip(&first.features).zip(&mut forward) {
            for ((b, other), others_best) in (0..).zip(&second.features).zip(&mut backward) {
                let [p, q] = [&own.descriptor, &other.descriptor];
                let bits = (p[0] ^ q[0]).count_ones() + (p[1] ^ q[1]).count_ones() + (p[2] ^ q[2]).count_ones() + (p[3] ^ q[3]).count_ones();
                (*best, *others_best) = ((*best).min(bits << 16 | b), (*others_best).min(bits << 16 | a));
            }
        }
    });
    let mutual = |(a, best): (usize, u32)| {
        let b = best as u16 as usize;
        (best >> 16 <= UNLIKE && backward[b] as u16 as usize == a).then_some([a, b])
    };
    forward.into_iter().enumerate().filter_map(mutual).collect()
}

impl Keyframe {
    /// The error of a feature's ray and inverse depth against a point in the eye's frame, in standard deviations, and
    /// its derivative by the point.
    pub(super) fn error(&self, feature: &Feature, point: &Vector3<f64>) -> (Vector3<f64>, Matrix3<f64>) {
        let (near, seen) = (point.z.max(1e-3).recip(), feature.ray.push(feature.inverse_depth).cast::<f64>());
        let [across, along] = [self.noise[0].into(), f64::from(self.noise[1]) + 0.01 * seen.z].map(f64::recip);
        let weights = Vector3::new(across, across, if seen.z > 0.0 { along } else { 0.0 });
        let expected = Vector3::new(point.x, point.y, 1.0) * near;
        let slope = Matrix3::new(1.0, 0.0, -expected.x, 0.0, 1.0, -expected.y, 0.0, 0.0, -near) * near;
        ((expected - seen).component_mul(&weights), Matrix3::from_diagonal(&weights) * slope)
    }
}

/// Of a point in a frame, by a small motion that is applied to the point.
pub(super) fn by_motion(point: &Vector3<f64>) -> Matrix3x6<f64> {
    let mut slope = Matrix3x6::identity();
    slope.fixed_columns_mut::<3>(3).copy_from(&-point.cross_matrix());
    slope
}

/// The pairs that a rough pose bears out.
pub(crate) fn shared_landmarks(first: &Keyframe, second: &Keyframe, first_from_second: &Pose) -> Vec<[usize; 2]> {
    let is_near = |seen: &Feature, point: Vector3<f64>, pose: &Pose| {
        let (point, ray) = (Vector3::from(pose.transform(point.into())), seen.ray.push(1.0).cast());
        let same_depth = seen.point().is_none_or(|own| (own.z - point.z).abs() < 0.15 * own.z);
        same_depth && point.normalize().dot(&ray.normalize()) > 1.0 - ROUGHLY * ROUGHLY / 2.0
    };
    let mut pairs = pairs(first, second);
    pairs.retain(|&[a, b]| match (&first.features[a], &second.features[b]) {
        (a, b) if let Some(point) = b.point() => is_near(a, point, first_from_second),
        (a, b) => a.point().is_some_and(|point| is_near(b, point, &first_from_second.inverse())),
    });
    pairs
}

/// `first_from_second` and the number of pairs that fit it, with no first guess.
pub(crate) fn locate(first: &Keyframe, second: &Keyframe) -> Option<(Pose, usize)> {
    let sighting = |[a, b]: [usize; 2]| Some((&first.features[a], second.features[b].point()?));
    let sightings: Vec<_> = pairs(first, second).into_iter().filter_map(sighting).collect();
    let solid: Vec<_> = sightings.iter().filter_map(|(seen, point)| Some([seen.point()?, *point])).collect();
    if solid.len() < FEWEST {
        return None;
    }
    let moved = |pose: &Isometry3<f64>, point: &Vector3<f64>| pose.rotation * point + pose.translation.vector;
    let fitting = |pose: &Isometry3<f64>, limit: f64| {
        sightings.iter().filter(|(seen, point)| first.error(seen, &moved(pose, point)).0.norm_squared() < limit).count()
    };
    let random = &mut SmallRng::seed_from_u64(0);
    let trial = |_| {
        let three = [(); 3].map(|()| solid[random.random_range(0..solid.len())]);
        let is_rigid = (0..3).all(|n| {
            let [a, b] = [0, 1].map(|side| (three[n][side] - three[(n + 1) % 3][side]).norm());
            (a - b).abs() < 0.15 * a
        });
        is_rigid.then(|| {
            let [goal, from] = [0, 1].map(|side| three.iter().map(|pair| pair[side]).sum::<Vector3<f64>>() / 3.0);
            let turn = best_rotation(&three.iter().map(|[a, b]| (a - goal) * (b - from).transpose()).sum());
            Isometry3::from_parts((goal - turn * from).into(), turn)
        })
    };
    let mut pose = (0..TRIALS).filter_map(trial).max_by_key(|pose| fitting(pose, 4.0 * FITS))?;
    for limit in [4.0, 4.0, 2.0, 1.0, 1.0].map(|times| times * FITS) {
        let mut normal = Normal::default();
        for (seen, point) in sightings.iter().map(|(seen, point)| (seen, moved(&pose, point))) {
            let (error, slope) = first.error(seen, &point);
            let (slope, weight) = (slope * by_motion(&point), (1.0 + error.norm_squared() / limit).powi(-2));
            normal = normal + Normal { matrix: slope.tr_mul(&slope), gradient: slope.tr_mul(&error) }.scaled(weight);
        }
        pose = transform(&normal.solve()) * pose;
    }
    Some((Pose(pose), fitting(&pose, FITS))).filter(|&(_, count)| count >= FEWEST)
}
