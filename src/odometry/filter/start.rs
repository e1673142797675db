//! Finds the motion at the first image from all the sightings of the next second or so, by bundle adjustment.
//!
//! A filter cannot: while neither the velocity nor any depth is known, it linearises their product at a guess, and
//! grows sure of the scale that it guessed.

use std::collections::BTreeMap;

use nalgebra::{Isometry3, Matrix3, SMatrix, SVector, Vector3};

use super::Sighting;
use super::landmark::{Carrier, Place};
use super::motion::{ACCELEROMETER, GYROSCOPE, Motion, SIZE, STEP_TURN, Square, Step, TURN, VELOCITY};

/// The unknowns, as parts of the motion's error: the tilt, the velocity and both biases.
const PARTS: [(usize, usize); 4] = [(TURN, 2), (VELOCITY, 3), (GYROSCOPE, 3), (ACCELEROMETER, 3)];
const UNKNOWNS: usize = 11;
/// The standard deviation of each part about its seed.
const DOUBTS: [f64; 4] = [1.0, 20.0, 0.1, 0.1];
/// Of an inverse depth, in 1/m, with its mean. It matters only where nothing tells the scale.
const NEARNESS: (f64, f64) = (0.3, 3.0);
/// The squared residual, in standard deviations, at which a sighting counts half.
const SCALE: f64 = 6.0;
const ITERATIONS: usize = 25;

type Unknowns = SVector<f64, UNKNOWNS>;
type Hessian = SMatrix<f64, UNKNOWNS, UNKNOWNS>;

/// The steps since the image before, and what this one shows.
pub(crate) struct View {
    pub steps: Vec<Step>,
    pub sightings: Vec<Sighting>,
}

#[derive(Clone)]
pub(crate) struct Start {
    pub motion: Motion,
    /// In the first camera's frame.
    pub landmarks: BTreeMap<u64, Place>,
    /// The standard deviations of the tilt and of the velocity.
    pub errors: [f64; 2],
    pub cost: f64,
}

/// One landmark's share of the normal equations.
#[derive(Clone, Default)]
struct Share {
    own: Matrix3<f64>,
    with_motion: SMatrix<f64, 3, UNKNOWNS>,
    gradient: Vector3<f64>,
}

struct Equations {
    matrix: Hessian,
    gradient: Unknowns,
    shares: BTreeMap<u64, Share>,
    cost: f64,
}

/// Takes the unknowns to the motion's error.
fn embedding() -> SMatrix<f64, SIZE, UNKNOWNS> {
    let mut matrix = SMatrix::zeros();
    let rows = PARTS.iter().flat_map(|&(first, count)| first..first + count);
    rows.enumerate().for_each(|(column, row)| matrix[(row, column)] = 1.0);
    matrix
}

/// `anchor_from_now` at each view, and its Jacobian by the unknowns.
fn poses(mut motion: Motion, views: &[View]) -> Vec<(Isometry3<f64>, SMatrix<f64, 6, UNKNOWNS>)> {
    let mut jacobian = embedding();
    let reach = |view: &View| {
        for step in &view.steps {
            let by_state: Square = motion.advance(step);
            jacobian = by_state * jacobian;
        }
        (motion.anchor_from_now, jacobian.fixed_rows::<6>(STEP_TURN).into_owned())
    };
    views.iter().map(reach).collect()
}

impl Start {
    /// By Levenberg and Marquardt, from a seed that is anchored at the first view.
    pub fn solve(seed: Motion, imu_from_camera: &Isometry3<f64>, views: &[View]) -> Self {
        let mut start = Self { motion: seed, landmarks: BTreeMap::new(), errors: [f64::INFINITY; 2], cost: 0.0 };
        for ((pose, _), view) in poses(seed, views).iter().zip(views) {
            let back = Carrier::new(imu_from_camera, &pose.inverse());
            for sighting in &view.sightings {
                let nearness = sighting.nearness.map_or(NEARNESS.0, |(nearness, _)| nearness);
                if let Some(first) = back.carry(&sighting.ray.push(nearness)).filter(|it| it.place.xy().norm() < 2.0) {
                    start.landmarks.entry(sighting.id).or_insert(first.place);
                }
            }
        }
        let (mut moved, mut damping) = (Unknowns::zeros(), 1e-4);
        let mut equations = start.equations(&moved, imu_from_camera, views);
        for _ in 0..ITERATIONS {
            let Some((next, step)) = start.stepped(&equations, damping) else { break };
            let after = next.equations(&(moved + step), imu_from_camera, views);
            let gain = equations.cost - after.cost;
            damping *= if gain > 0.0 { 0.1 } else { 30.0 };
            if gain > 0.0 {
                (start, moved, equations) = (next, moved + step, after);
            }
            if gain.abs() < 0.01 {
                break;
            }
        }
        Self { cost: equations.cost, ..start }
    }

    /// `moved` is the way from the seed.
    fn equations(&self, moved: &Unknowns, imu_from_camera: &Isometry3<f64>, views: &[View]) -> Equations {
        let weights = PARTS.iter().zip(DOUBTS).flat_map(|(&(_, count), doubt)| vec![doubt.powi(-2); count]);
        let weights = Unknowns::from_iterator(weights);
        let gradient = -weights.component_mul(moved);
        let mut all = Equations {
            matrix: Hessian::from_diagonal(&weights),
            gradient,
            shares: BTreeMap::new(),
            cost: -gradient.dot(moved),
        };
        for (&id, place) in &self.landmarks {
            let (share, weight) = (all.shares.entry(id).or_default(), NEARNESS.1.powi(-2));
            (share.own, share.gradient.z) = (Matrix3::identity() * weight, (NEARNESS.0 - place.z) * weight);
            all.cost += (NEARNESS.0 - place.z).powi(2) * weight;
        }
        for ((pose, by_unknowns), view) in poses(self.motion, views).iter().zip(views) {
            let carrier = Carrier::new(imu_from_camera, pose);
            for sighting in &view.sightings {
                let Some((place, share)) = self.landmarks.get(&sighting.id).zip(all.shares.get_mut(&sighting.id))
                else {
                    continue;
                };
                let Some(seen) = carrier.carry(place) else {
                    all.cost += 10.0 * SCALE;
                    continue;
                };
                let (nearness, nearness_error) = sighting.nearness.unwrap_or((0.0, f64::INFINITY));
                let whitening = Matrix3::from_diagonal(
                    &Vector3::new(sighting.error, sighting.error, nearness_error).map(f64::recip),
                );
                let residual = whitening * (sighting.ray.push(nearness) - seen.place);
                let softened = 1.0 + residual.norm_squared() / SCALE;
                let (by_place, by_motion) = (whitening * seen.by_place, whitening * seen.by_step * by_unknowns);
                let (place_weighted, motion_weighted) =
                    (by_place.transpose() / softened, by_motion.transpose() / softened);
                share.own += place_weighted * by_place;
                share.with_motion += place_weighted * by_motion;
                share.gradient += place_weighted * residual;
                all.matrix += motion_weighted * by_motion;
                all.gradient += motion_weighted * residual;
                all.cost += SCALE * softened.ln();
            }
        }
        all
    }

    /// The landmarks are eliminated first. Returns the step of the unknowns too.
    fn stepped(&self, equations: &Equations, damping: f64) -> Option<(Self, Unknowns)> {
        let inverse =
            |share: &Share| (share.own + Matrix3::from_diagonal(&share.own.diagonal()) * damping).try_inverse();
        let (mut matrix, mut gradient) = (equations.matrix, equations.gradient);
        for share in equations.shares.values() {
            let eliminating = share.with_motion.transpose() * inverse(share)?;
            matrix -= eliminating * share.with_motion;
            gradient -= eliminating * share.gradient;
        }
        let root = (matrix + Hessian::from_diagonal(&matrix.diagonal()) * damping).cholesky()?;
        let (step, variances, mut next) = (root.solve(&gradient), root.inverse().diagonal(), self.clone());
        next.motion.correct(&(embedding() * step));
        next.errors = [variances.rows(0, 2).sum().sqrt(), variances.rows(2, 3).sum().sqrt()];
        for (place, share) in next.landmarks.values_mut().zip(equations.shares.values()) {
            *place += inverse(share)? * (share.gradient - share.with_motion * step);
        }
        Some((next, step))
    }
}
