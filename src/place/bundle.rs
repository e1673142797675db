//! Bundle adjustment of a run of keyframes and their landmarks, held together by odometry.
//!
//! A colour camera is seldom triggered with the depth, or calibrated as well. So the pose that explains a keyframe's
//! features is a variable of its own, tied to the keyframe's by what those errors may amount to.

use std::collections::BTreeMap;
use std::sync::Arc;

use nalgebra::{DMatrix, DVector, Matrix3, Matrix6, Matrix6x3, Vector3, Vector6};

use super::matching::{by_motion, shared_landmarks};
use super::{Keyframe, deviations};
use crate::Pose;
use crate::geometry::{Groups, transform};
use crate::graph::{Freedom, Measure, Node};

/// Each keyframe is matched with this many of those before it: the nearest.
const PARTNERS: usize = 3;
/// The error beyond which Huber's loss is linear, and the one beyond which a sighting is left out, in deviations.
const KNEE: f64 = 1.5;
const WILD: f64 = 4.0;
/// How far an eye may be from its keyframe, as a share of the depth.
const EYE: f64 = 0.004;
/// Errors of calibration do not average out, so all of a keyframe's sightings count as no more than this many.
const INDEPENDENT: f64 = 12.0;
const ITERATIONS: usize = 6;

/// A keyframe in its run.
pub(crate) struct Station {
    pub keyframe: Arc<Keyframe>,
    /// Of its eye, as odometry has it.
    pub pose: Pose,
    /// The standard deviation of odometry's step to it, in metres.
    pub doubt: f64,
}

struct Landmark {
    at: Vector3<f64>,
    /// Each is a station and a feature.
    sightings: Vec<[usize; 2]>,
}

fn landmarks(stations: &[Station]) -> Vec<Landmark> {
    let stride = stations.iter().map(|station| station.keyframe.features.len()).max().unwrap_or(0);
    let mut groups = Groups::new(stations.len() * stride);
    for (b, second) in stations.iter().enumerate() {
        let apart = |a: &usize| {
            Some(stations[*a].pose.separation(&second.pose))
                .map(|(shift, turn)| shift + turn * f64::from(second.keyframe.depth))
        };
        let mut partners = Vec::from_iter(0..b);
        partners.sort_by(|x, y| apart(x).partial_cmp(&apart(y)).unwrap_or(std::cmp::Ordering::Equal));
        for (a, first) in partners.into_iter().take(PARTNERS).map(|a| (a, &stations[a])) {
            for [own, other] in
                shared_landmarks(&first.keyframe, &second.keyframe, &(first.pose.inverse() * second.pose))
            {
                groups.join(a * stride + own, b * stride + other);
            }
        }
    }
    let mut tracks = BTreeMap::<usize, Vec<[usize; 2]>>::new();
    for member in 0..stations.len() * stride {
        if let Some(first) = Some(groups.first(member)).filter(|&first| first != member) {
            tracks
                .entry(first)
                .or_insert_with(|| vec![[first / stride, first % stride]])
                .push([member / stride, member % stride]);
        }
    }
    let landmark = |sightings: Vec<[usize; 2]>| {
        let point = |&[station, feature]: &[usize; 2]| {
            Some(stations[station].pose.transform(stations[station].keyframe.features[feature].point()?.into()))
        };
        let is_single = sightings.is_sorted_by(|a, b| a[0] < b[0]);
        Some(Landmark { at: sightings.iter().find_map(point).filter(|_| is_single)?.into(), sightings })
    };
    tracks.into_values().filter_map(landmark).collect()
}

/// The normal equations of all poses: first the keyframes', then the eyes'.
struct Equations(DMatrix<f64>, DVector<f64>);

impl Equations {
    fn add(&mut self, row: usize, column: usize, block: Matrix6<f64>) {
        let mut view = self.0.fixed_view_mut::<6, 6>(6 * row, 6 * column);
        view += block;
    }

    fn pull(&mut self, row: usize, gradient: Vector6<f64>) {
        let mut view = self.1.fixed_rows_mut::<6>(6 * row);
        view += gradient;
    }

    fn tie(&mut self, nodes: &[Node], ends: [(usize, Pose); 2], deviations: Vector6<f64>) {
        let (residual, jacobians) = Measure::Pivot(ends).linearize(nodes);
        for (row, jacobian) in jacobians.iter().flatten() {
            let weighted = jacobian.transpose() * Matrix6::from_diagonal(&deviations.map(|it| it.powi(-2)));
            self.pull(*row, weighted * residual);
            jacobians.iter().flatten().for_each(|(column, other)| self.add(*row, *column, weighted * other));
        }
    }
}

/// A landmark that was eliminated: its own step, and how each eye's step changes that.
type Eliminated = (Vector3<f64>, Vec<(usize, Matrix6x3<f64>)>);

/// The adjusted poses. The first `held` stay.
pub(crate) fn adjust(stations: &[Station], held: usize) -> Vec<Pose> {
    let (count, mut landmarks) = (stations.len(), landmarks(stations));
    let mut nodes =
        Vec::from_iter(stations.iter().chain(stations).map(|it| Node { pose: it.pose, freedom: Freedom::Free }));
    let seen = landmarks.iter().map(|landmark| landmark.sightings.len()).sum::<usize>();
    let share = (INDEPENDENT * count as f64 / seen as f64).min(1.0);
    for iteration in 0..if seen == 0 { 0 } else { ITERATIONS } {
        let mut equations = Equations(DMatrix::zeros(12 * count, 12 * count), DVector::zeros(12 * count));
        for (at, Station { keyframe, pose, doubt }) in stations.iter().enumerate() {
            let (depth, own) = (f64::from(keyframe.depth).max(0.1), (at, Pose::identity()));
            equations.tie(&nodes, [own, (count + at, Pose::identity())], deviations(EYE * depth, depth));
            match at.checked_sub(1).filter(|_| at >= held) {
                Some(before) => equations.tie(
                    &nodes,
                    [(before, stations[before].pose.inverse() * *pose), own],
                    deviations(*doubt, depth),
                ),
                None => equations.add(at, at, Matrix6::identity() * 1e14),
            }
        }
        let limit = if iteration < ITERATIONS / 2 { f64::INFINITY } else { WILD };
        let eliminate = |landmark: &Landmark| eliminate(landmark, stations, &nodes, (share, limit), &mut equations);
        let eliminated: Vec<_> = landmarks.iter().map(eliminate).collect();
        let Some(steps) =
            equations.0.cholesky().map(|root| -root.solve(&equations.1)).filter(|it| it.sum().is_finite())
        else {
            break;
        };
        let step = |node: usize| steps.fixed_rows::<6>(6 * node).into_owned();
        nodes.iter_mut().enumerate().for_each(|(at, node)| node.pose = node.pose * Pose(transform(&step(at))));
        for (landmark, (own, couplings)) in landmarks.iter_mut().zip(eliminated) {
            landmark.at -=
                own + couplings.iter().map(|(eye, coupling)| coupling.tr_mul(&step(*eye))).sum::<Vector3<f64>>();
        }
    }
    nodes[..count].iter().map(|node| node.pose).collect()
}

/// Adds a landmark's Schur complement.
fn eliminate(
    landmark: &Landmark,
    stations: &[Station],
    nodes: &[Node],
    (share, limit): (f64, f64),
    equations: &mut Equations,
) -> Eliminated {
    let (mut own, mut gradient, mut couplings) = (Matrix3::identity() * 1e-6, Vector3::zeros(), Vec::new());
    for &[station, feature] in &landmark.sightings {
        let (eye, keyframe) = (stations.len() + station, &stations[station].keyframe);
        let eye_from_world = nodes[eye].pose.inverse();
        let point = Vector3::from(eye_from_world.transform(landmark.at.into()));
        let (error, slope) = keyframe.error(&keyframe.features[feature], &point);
        if error.norm() < limit {
            let weight = share * (KNEE / error.norm()).min(1.0);
            let (by_eye, by_point) =
                (-slope * by_motion(&point), slope * eye_from_world.0.rotation.to_rotation_matrix());
            equations.add(eye, eye, by_eye.tr_mul(&by_eye) * weight);
            equations.pull(eye, by_eye.tr_mul(&error) * weight);
            (own, gradient) = (own + by_point.tr_mul(&by_point) * weight, gradient + by_point.tr_mul(&error) * weight);
            couplings.push((eye, by_eye.tr_mul(&by_point) * weight));
        }
    }
    let inverse = own.try_inverse().unwrap_or_default();
    let gains: Vec<_> = couplings.iter().map(|(eye, coupling)| (*eye, coupling * inverse)).collect();
    for (row, gain) in &gains {
        equations.pull(*row, -gain * gradient);
        couplings.iter().for_each(|(column, coupling)| equations.add(*row, *column, -gain * coupling.transpose()));
    }
    (inverse * gradient, gains)
}
