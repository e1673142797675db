//! Dense tracking: aligns each frame of a depth camera with a ray cast of the map (Vempati et al., 2017).
//!
//! Odometry gives the first guess, or else the last motion does. What a frame does not constrain keeps that guess. The
//! result depends only on the frames, their priors and the snapshots that are given, and not on the number of threads.

mod align;
mod cast;
mod images;
mod model;
mod scale;
mod terms;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;

use fearless_simd::Level;
use nalgebra::{Isometry3, Matrix6, Vector3, Vector6};
use rayon::prelude::*;

use self::align::{Aligner, Alignment};
use self::cast::Colors;
pub(crate) use self::cast::Snapshot;
use self::images::{Imager, Images};
use self::model::Model;
use self::scale::Scale;
use crate::config::DepthSettings;
use crate::geometry::{Normal, motion, part_of};
use crate::odometry::{Grade, Prior, Source};
use crate::paging::Patience;
use crate::volume::View;
use crate::{Pose, Stamp};

/// With a smaller share of agreeing points, other seeds are tried; with the second, the alignment has failed.
const AGREEMENTS: [f64; 2] = [0.88, 0.6];
/// The least share of the image in which a frame must meet the model.
const OVERLAP: f64 = 0.08;
/// The squared Mahalanobis distance from the prior beyond which a result is rejected. One sound result in 10,000 is.
const GATE: f64 = 28.0;
/// The standard deviation of the model itself, as an angle and as a share of its depth.
const MODEL_ERROR: f64 = 0.003;
/// Other seeds are tried too where the guess may be off by this share of the scene's depth.
const VAGUE: f64 = 0.12;
/// The weight of colour beside depth and odometry. Depth drifts less, and odometry holds what it leaves free.
const GUIDED_COLOR: f64 = 0.3;
/// The failures in a row after which the model is given up.
const PATIENCE: u32 = 3;
/// In seconds. With no odometry, motion is carried on for at most this long.
const MAX_COAST: f64 = 0.3;
/// A fit that odometry does not guide may be to a like place after a pause of so many seconds, and so many usual intervals.
const PAUSE: [f64; 2] = [1.0, 4.0];

/// One frame of a depth camera, and what odometry says of it.
pub(crate) struct Shot<'a> {
    pub sensor: &'a Arc<str>,
    pub stamp: Stamp,
    pub view: &'a View,
    pub body_from_sensor: Pose,
    pub prior: Prior,
    /// Time is short: no ray is cast, and with odometry the geometric term is left out too.
    pub hurried: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tracked {
    pub odom_from_sensor: Pose,
    pub grade: Grade,
    /// Nothing ties it to the frames before.
    pub fresh_start: bool,
    /// Odometry led astray, and the frame was placed without it.
    pub misled: bool,
}

#[derive(Default)]
struct Eye {
    imager: Imager,
    /// The last frame with depth that was placed, until rays are cast from it.
    latest: Option<(Images, Isometry3<f64>)>,
    model: Option<Model>,
}

/// The last frame that was placed.
#[derive(Clone, Copy)]
struct Last {
    stamp: Stamp,
    odom_from_body: Isometry3<f64>,
    prior: Prior,
    /// The step that led to it, and the seconds that it took.
    step: (Isometry3<f64>, f64),
    scale: Scale,
}

impl Last {
    /// Odometry's step since, unless it has started afresh.
    fn step_to(&self, prior: &Prior) -> Option<Isometry3<f64>> {
        prior.follows(&self.prior).then(|| self.prior.odom_from_body.0.inv_mul(&prior.odom_from_body.0))
    }
}

pub(crate) struct Tracker {
    level: Level,
    settings: DepthSettings,
    eyes: HashMap<Arc<str>, Eye>,
    last: Option<Last>,
    failures: u32,
}

impl Tracker {
    pub fn new(settings: DepthSettings) -> Self {
        Self { level: Level::new(), settings, eyes: HashMap::new(), last: None, failures: 0 }
    }

    /// What takes odometry's poses to tracking's.
    pub fn correction(&self) -> Pose {
        self.last.map_or(Pose::identity(), |last| Pose(last.odom_from_body) * last.prior.odom_from_body.inverse())
    }

    /// Places a frame that is not aligned with the map, by odometry's motion since the last one that was.
    pub fn carry(&mut self, stamp: Stamp, prior: Prior, body_from_sensor: Pose) -> Tracked {
        let odom_from_sensor = match self.last {
            Some(_) if !self.eyes.is_empty() => self.guess(stamp, &prior, &body_from_sensor).odom_from_sensor,
            _ => (prior.odom_from_body * body_from_sensor).0,
        };
        let broken = prior.source.has_position() && self.last.is_some_and(|last| !prior.follows(&last.prior));
        let fresh_start = broken && self.eyes.is_empty();
        if broken || self.eyes.is_empty() {
            self.place(stamp, prior, odom_from_sensor * body_from_sensor.0.inverse(), Grade::Degraded);
        }
        Tracked { odom_from_sensor: Pose(odom_from_sensor), grade: prior.grade, fresh_start, misled: false }
    }

    /// `map` must hold the frames before this one, as they were placed.
    pub fn track(&mut self, shot: &Shot, map: &[Snapshot], patience: Patience) -> Tracked {
        // A panic from here on costs the model, and the pose goes on from the last.
        let mut eye = self.eyes.remove(shot.sensor).unwrap_or_default();
        let frame = eye.imager.images(self.level, shot.view, &self.settings);
        let guess = self.guess(shot.stamp, &shot.prior, &shot.body_from_sensor);
        if let Some((latest, pose)) = eye.latest.take_if(|_| !shot.hurried || eye.model.is_none()) {
            let colors = if guess.source.has_position() { Colors::Frame } else { Colors::Map };
            let seen = cast::cast(self.level, map, &pose, (&latest, colors), patience);
            eye.model = Some(Model::new(self.level, pose, seen));
        }
        let has_depth = frame.has_depth();

        let mut found = eye.model.as_ref().and_then(|model| self.align(shot, model, &frame, &guess));
        // In a hurry, odometry was held against colour alone, whose failure says nothing of it.
        let (mut misled, tested) = (false, has_depth && !(shot.hurried && guess.source.has_position()));
        let paused = self.last.is_some_and(|last| shot.stamp.since(last.stamp) > PAUSE[0].max(PAUSE[1] * last.step.1));
        let is_suspect = found.is_none() && tested && guess.source != Source::None;
        if let Some(model) = eye.model.as_ref().filter(|_| is_suspect && !(paused && guess.source.has_position())) {
            found = self.align(shot, model, &frame, &self.guess(shot.stamp, &Prior::none(), &shot.body_from_sensor));
            // Against odometry of its own, only a result that leaves no doubt counts.
            found
                .take_if(|(_, grade)| matches!(guess.source, Source::Cameras | Source::Laser) && *grade != Grade::Good);
            misled = found.is_some();
        }
        self.failures = if found.is_some() { 0 } else { self.failures.saturating_add(1) };
        let fresh_start = found.is_none() && has_depth && (self.failures > PATIENCE || eye.model.is_none());
        let (pose, grade) = found.unwrap_or(match (guess.source.has_position(), fresh_start) {
            (true, _) => (
                guess.odom_from_sensor,
                shot.prior.grade.max(if eye.model.is_some() { Grade::Degraded } else { Grade::Good }),
            ),
            (false, true) => (guess.odom_from_sensor, if self.last.is_some() { Grade::Degraded } else { Grade::Good }),
            (false, false) => (guess.odom_from_sensor, Grade::Lost),
        });
        let fresh_start = fresh_start || paused && has_depth && found.is_some();
        let fresh_start = fresh_start && !guess.source.has_position() && self.last.is_some() && self.eyes.is_empty();
        if grade != Grade::Lost {
            self.place(shot.stamp, shot.prior, pose * shot.body_from_sensor.0.inverse(), grade);
            if has_depth {
                (eye.latest, self.failures) = (Some((frame, pose)), 0);
            }
        }
        self.eyes.insert(Arc::clone(shot.sensor), eye);
        Tracked { odom_from_sensor: Pose(pose), grade, fresh_start, misled }
    }

    fn place(&mut self, stamp: Stamp, prior: Prior, mut odom_from_body: Isometry3<f64>, grade: Grade) {
        let (mut step, mut scale) = ((Isometry3::identity(), 1.0), Scale::default());
        odom_from_body.rotation.renormalize();
        if let Some(last) = self.last {
            let seconds = stamp.since(last.stamp);
            // Where nothing tells the speed, it must not be kept up for ever.
            let fading = if grade == Grade::Good { 1.0 } else { (2.0 * seconds.abs()).exp() };
            // Two cameras that fire together say nothing of the speed.
            step = if seconds > 1e-3 {
                (last.odom_from_body.inv_mul(&odom_from_body), seconds * fading)
            } else {
                last.step
            };
            if let Some(given) = last.step_to(&prior).filter(|_| prior.source == Source::Cameras) {
                scale = if seconds > 1e-3 {
                    last.scale.after(&step.0.translation.vector, &given.translation.vector, seconds)
                } else {
                    last.scale
                };
            }
        }
        self.last = Some(Last { stamp, odom_from_body, prior, step, scale });
    }

    fn guess(&self, stamp: Stamp, prior: &Prior, body_from_sensor: &Pose) -> Guess {
        let Some(last) = &self.last else {
            let odom_from_sensor = (prior.odom_from_body * *body_from_sensor).0;
            return Guess { odom_from_sensor, source: prior.source, doubt: [1.0; 2] };
        };
        let seconds = stamp.since(last.stamp).clamp(0.0, 10.0);
        let (source, given) =
            last.step_to(prior).map_or((Source::None, Isometry3::identity()), |it| (prior.source, it));
        let mut step = part_of(&last.step.0, seconds.min(MAX_COAST) / last.step.1);
        match source {
            Source::None => {}
            Source::Gyroscope => step.rotation = given.rotation,
            _ => step = Isometry3::from_parts((given.translation.vector * last.scale.factor()).into(), given.rotation),
        }
        let (distance, angle) = (step.translation.vector.norm(), step.rotation.angle());
        // What a hand or a small drone can change in this time.
        let free = [0.02 + 0.5 * distance + 5.0 * seconds * seconds, 0.03 + 0.5 * angle + 10.0 * seconds * seconds];
        let doubt = match source {
            Source::None => free,
            Source::Gyroscope => [free[0], 0.01 + 0.1 * angle + 0.05 * seconds],
            Source::Outside => [0.01 + 0.1 * distance + 0.05 * seconds, 0.01 + 0.1 * angle + 0.05 * seconds],
            Source::Cameras => [0.004 + 0.2 * distance + 0.1 * seconds, 0.002 + 0.02 * angle + 0.01 * seconds],
            Source::Laser => [0.002 + 0.02 * distance + 0.02 * seconds, 0.001 + 0.01 * angle + 0.005 * seconds],
        };
        Guess { odom_from_sensor: last.odom_from_body * step * body_from_sensor.0, source, doubt }
    }

    /// `odom_from_sensor`, unless the frame fits the model nowhere, or only too far from the guess.
    fn align(&self, shot: &Shot, model: &Model, frame: &Images, guess: &Guess) -> Option<(Isometry3<f64>, Grade)> {
        let (expected, guided) = (guess.odom_from_sensor.inv_mul(&model.odom_from_model), guess.source.has_position());
        let (level, noise, with_depth) = (self.level, self.settings.noise as f32, !(shot.hurried && guided));
        let color_weight = if guided && with_depth && frame.has_depth() { GUIDED_COLOR } else { 1.0 };
        let aligner = Aligner { level, model, frame, with_depth, color_weight, noise, prior: (expected, guess.doubt) };
        let (mut near, by_depth) = (aligner.approach(expected), with_depth && frame.has_depth());
        let vague = guess.doubt[0] > VAGUE * model.reach;
        if (vague || near.agreement < AGREEMENTS[0]) && by_depth && !guided {
            let (turn, shift) = (guess.doubt[1].min(0.2), guess.doubt[0].min(0.12 * model.reach));
            let axes = [Vector3::x(), -Vector3::x(), Vector3::y(), -Vector3::y()];
            let offsets = axes.into_iter().flat_map(|axis| [Isometry3::rotation(axis * turn), (axis * shift).into()]);
            let seeds: Vec<_> = offsets.map(|offset| offset * expected).chain([Isometry3::identity()]).collect();
            for other in seeds.into_par_iter().map(|seed| aligner.approach(seed)).collect::<Vec<_>>() {
                // In a direction that nothing constrains, chance must not beat the guess.
                near = if other.score() > 1.05 * near.score() { other } else { near };
            }
        }
        let found = aligner.refine(near.camera_from_model);

        let distance = surprise(&found, &expected, guess.doubt, model.reach);
        // Brightness alone agrees too easily, and so does a floor or a wall after the track was lost.
        let beyond_doubt = found.overlap > 2.0 * OVERLAP
            && found.agreement > AGREEMENTS[0]
            && found.likeness.is_none_or(|likeness| likeness > 0.6);
        let sound = found.overlap > OVERLAP
            && found.agreement > AGREEMENTS[1]
            && (beyond_doubt || by_depth && self.failures == 0);
        let good = by_depth && found.constrained == 6 && found.agreement > (AGREEMENTS[0] + AGREEMENTS[1]) / 2.0;
        (sound && distance < GATE).then(|| {
            (
                model.odom_from_model * found.camera_from_model.inverse(),
                if good { Grade::Good } else { Grade::Degraded },
            )
        })
    }
}

/// The squared Mahalanobis distance between what a frame says by itself and what was expected.
fn surprise(found: &Alignment, expected: &Isometry3<f64>, [shift, turn]: [f64; 2], reach: f64) -> f64 {
    let correction = motion(&(found.camera_from_model * expected.inverse()));
    let prior = Normal::prior(&correction, [shift, turn]);
    // Of a direction that is not constrained, the frame is taken to know a hundredth as much as the guess.
    let Some(spread) = (found.information + prior.matrix * 1e-2).try_inverse() else { return f64::INFINITY };
    let innovation = correction + spread * prior.gradient;
    let doubts =
        Vector6::from_fn(|row, _| if row < 3 { shift.hypot(MODEL_ERROR * reach) } else { turn.hypot(MODEL_ERROR) });
    let total = spread + Matrix6::from_diagonal(&doubts.component_mul(&doubts));
    total.cholesky().map_or(f64::INFINITY, |root| innovation.dot(&root.solve(&innovation)))
}

struct Guess {
    odom_from_sensor: Isometry3<f64>,
    source: Source,
    /// The standard deviations of its translation and its rotation.
    doubt: [f64; 2],
}
