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
/// The most trials, and how many that drew three pairs that fit are enough.
const TRIALS: usize = 300;
const SOUND_TRIALS: f64 = 12.0;
/// With fewer pairs that fit, chance may be the cause.
const FEWEST: usize = 15;

/// Those that are each other's nearest.
pub(super) fn pairs(first: &Keyframe, second: &Keyframe) -> Vec<[usize; 2]> {
    // A distance above the other's index.
    let (mut forward, mut backward) = (vec![u32::MAX; first.features.len()], vec![u32::MAX; second.features.len()]);
    // One list for each word, so that the inner loop is vectorised.
    let words = [0, 1, 2, 3].map(|word| Vec::from_iter(second.features.iter().map(|it| it.descriptor[word])));
    dispatch!(Level::new(), _ => {
        let [p, q, r, s] = words.each_ref().map(|words| &words[..backward.len()]);
        for ((a, &Feature { descriptor: own, .. }), best) in (0..).zip(&first.features).zip(&mut forward) {
            let mut least = u32::MAX;
            for (b, others_best) in backward.iter_mut().enumerate() {
                let differ = |word: usize, other: u64| (own[word] ^ other).count_ones();
                let bits = differ(0, p[b]) + differ(1, q[b]) + differ(2, r[b]) + differ(3, s[b]);
                (least, *others_best) = (least.min(bits << 16 | b as u32), (*others_best).min(bits << 16 | a));
            }
            *best = least;
        }
    });
    let mutual = |(a, best): (usize, u32)| {
        let b = best as u16 as usize;
        (best >> 16 <= UNLIKE && backward[b] as u16 as usize == a).then_some([a, b])
    };
    forward.into_iter().enumerate().filter_map(mutual).collect()
}

impl Keyframe {
    /// A feature's ray and inverse depth, and the inverses of their standard deviations.
    fn reading(&self, feature: &Feature) -> [Vector3<f64>; 2] {
        let seen = feature.ray.push(feature.inverse_depth).cast::<f64>();
        let [across, along] = [self.noise[0].into(), f64::from(self.noise[1]) + 0.01 * seen.z].map(f64::recip);
        [seen, Vector3::new(across, across, if seen.z > 0.0 { along } else { 0.0 })]
    }

    /// The error of a feature's ray and inverse depth against a point in the eye's frame, in standard deviations, and
    /// its derivative by the point.
    pub(super) fn error(&self, feature: &Feature, point: &Vector3<f64>) -> (Vector3<f64>, Matrix3<f64>) {
        let (near, [seen, weights]) = (point.z.max(1e-3).recip(), self.reading(feature));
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
    let readings = Vec::from_iter(sightings.iter().map(|(seen, point)| (first.reading(seen), *point)));
    let fitting = |pose: &Isometry3<f64>, limit: f64| {
        let matrix = pose.to_matrix();
        let fits = |([seen, weights], at): &&([Vector3<f64>; 2], Vector3<f64>)| {
            let along = |a| matrix[(a, 0)] * at.x + matrix[(a, 1)] * at.y + matrix[(a, 2)] * at.z + matrix[(a, 3)];
            let near = along(2).max(1e-3).recip();
            let square = |a: usize, expected: f64| ((expected - seen[a]) * weights[a]).powi(2);
            square(0, along(0) * near) + square(1, along(1) * near) + square(2, near) < limit
        };
        readings.iter().filter(fits).count()
    };
    let random = &mut SmallRng::seed_from_u64(0);
    let mut trial = || {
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
    let mut best = None::<(usize, Isometry3<f64>)>;
    for number in 1..=TRIALS {
        let found = trial().map(|pose| (fitting(&pose, 4.0 * FITS), pose));
        best = found.filter(|(count, _)| best.is_none_or(|(most, _)| *count > most)).or(best);
        let share = best.map_or(0.0, |(most, _)| most as f64 / sightings.len() as f64);
        if number as f64 * share.powi(3) > SOUND_TRIALS {
            break;
        }
    }
    let (_, mut pose) = best?;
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
