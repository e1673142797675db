//! Odometry from one camera or two with an IMU, or from two without.

use nalgebra::{Isometry3, UnitQuaternion, Vector3};
use rayon::prelude::*;

use super::Grade;
use super::features::{self, Cameras, Feature, Images};
use super::filter::{Carrier, Doubts, Filter, GRAVITY, Motion, Reckoning, Sighting, Start, Step, View};
use super::imu::ImuLog;
use crate::Stamp;
use crate::frame::ImuNoise;

/// With fewer landmarks that agree, odometry is degraded; with fewer than the second, it is blind.
const FEW: usize = 20;
const TOO_FEW: usize = 6;
/// The seconds for which an IMU alone carries the pose.
pub(super) const MAX_BLIND: f64 = 3.0;
/// In m/s. With a larger standard deviation of the velocity, odometry is degraded; with the second, lost.
const SPEED_ERRORS: [f64; 2] = [0.25, 2.0];
/// The seconds that a start takes at least, with one camera and with two; and at most.
const SHORTEST_START: [f64; 2] = [1.0, 0.4];
pub(super) const LONGEST_START: f64 = 2.0;
/// The most images of a start that are adjusted together.
const MAX_VIEWS: usize = 12;
/// The filter has diverged if it rejects this share of the features that are found, or needs these biases, in rad/s
/// and m/s².
const MAX_DISSENT: f64 = 0.5;
const MAX_BIASES: [f64; 2] = [0.3, 1.0];
/// The seconds for which the images must stand still before the camera is taken to.
const REST: f64 = 0.25;
/// The inverse depth of a landmark of which nothing is known, in 1/m, and the least standard deviation of that.
const USUAL_NEARNESS: f64 = 0.3;
const NEARNESS_DOUBT: f64 = 0.5;

/// How freely something moves that has no IMU, in the terms of one that reads nothing.
const UNAIDED: ImuNoise =
    ImuNoise { gyroscope: 0.05, gyroscope_walk: 1.0, accelerometer: 3.0, accelerometer_walk: 0.0 };

/// What was seen at one time.
struct Shot {
    stamp: Stamp,
    followed: Vec<Sighting>,
    fresh: Vec<Sighting>,
    still: bool,
}

/// `world_from_imu` at the images' times, and at the IMU's between them.
pub(super) type Path = Vec<(Stamp, Isometry3<f64>)>;

/// One unbroken run. Its world is level if it has an IMU, and starts at the IMU, or else at the left camera.
pub(super) struct Visual {
    cameras: Cameras,
    imu_from_camera: Isometry3<f64>,
    filter: Filter,
    features: Vec<Feature>,
    next_id: u64,
    /// All since the first, until the start is over.
    start: Option<Vec<Shot>>,
    /// The seconds after which it may be over, and the velocity that the filter found for its first step.
    patience: f64,
    first_velocity: Vector3<f64>,
    /// The last image, the last that gave enough landmarks, and the last that had moved.
    pub stamp: Stamp,
    seen: Stamp,
    moved: Stamp,
    agreeing: usize,
    /// A running mean of the share of the features that were found and agreed with the prediction.
    pub agreement: f64,
    /// Likewise of those that were found.
    consent: f64,
}

impl Visual {
    /// `None` if the images show too little to start from.
    pub fn begin(
        cameras: Cameras,
        imu: Option<(&ImuLog, Isometry3<f64>)>,
        stamp: Stamp,
        images: &Images,
    ) -> Option<Self> {
        let mut next_id = 0;
        let features = cameras.find_more(&[], images, &mut next_id);
        let fresh: Vec<_> = features.iter().map(|feature| feature.sighting).collect();
        let agreeing = fresh.iter().filter(|sighting| imu.is_some() || sighting.nearness.is_some()).count();
        if agreeing < 2 * TOO_FEW {
            return None;
        }
        let imu_from_camera = imu.map_or(Isometry3::identity(), |(_, imu_from_camera)| imu_from_camera);
        let (motion, doubts) = match imu {
            Some((imu, _)) => {
                let up = imu.steps(stamp.after(-0.05), stamp).map(|step| step.force * step.seconds).sum();
                let doubts = Doubts {
                    tilt: 0.3,
                    velocity: 5.0,
                    gyroscope_bias: 0.05,
                    accelerometer_bias: 0.1,
                    delay: 0.0,
                    squint: cameras.squint(),
                };
                (Motion { world_from_anchor: levelled(up), gravity: GRAVITY, ..Motion::default() }, doubts)
            }
            None => (
                Motion::default(),
                Doubts {
                    tilt: 0.0,
                    velocity: 20.0,
                    gyroscope_bias: 2.0,
                    accelerometer_bias: 0.0,
                    delay: 0.0,
                    squint: cameras.squint(),
                },
            ),
        };
        let mut visual = Self {
            cameras,
            imu_from_camera,
            filter: Filter::new(imu_from_camera, stamp, Vector3::zeros(), motion, doubts),
            features,
            next_id,
            start: None,
            patience: SHORTEST_START[usize::from(cameras.right.is_some())],
            first_velocity: Vector3::zeros(),
            stamp,
            seen: stamp,
            moved: stamp,
            agreeing,
            agreement: 1.0,
            consent: 1.0,
        };
        visual.add(&fresh, 0.0, |_| None);
        visual.start = imu.map(|_| vec![Shot { stamp, followed: Vec::new(), fresh, still: false }]);
        Some(visual)
    }

    pub fn serves(&self, cameras: &Cameras) -> bool {
        self.cameras == *cameras
    }

    pub fn is_inertial(&self) -> bool {
        self.filter.motion().gravity > 0.0
    }

    pub fn is_starting(&self) -> bool {
        self.start.is_some()
    }

    pub fn reckoning(&self) -> Reckoning {
        self.filter.reckoning()
    }

    pub fn has_diverged(&self) -> bool {
        let Motion { gyroscope_bias, accelerometer_bias, .. } = self.filter.motion();
        self.is_inertial()
            && !self.is_starting()
            && (1.0 - self.consent > MAX_DISSENT
                || gyroscope_bias.norm() > MAX_BIASES[0]
                || accelerometer_bias.norm() > MAX_BIASES[1])
    }

    pub fn grade(&self) -> Grade {
        let (blind, speed_error) = (self.stamp.since(self.seen), self.reckoning().speed_error());
        let sound = speed_error < SPEED_ERRORS[1] && !self.has_diverged() || self.is_starting() || !self.is_inertial();
        if blind > if self.is_inertial() { MAX_BLIND } else { 0.0 } || !sound || !speed_error.is_finite() {
            Grade::Lost
        } else if self.agreeing < FEW || self.is_inertial() && speed_error > SPEED_ERRORS[0] {
            Grade::Degraded
        } else {
            Grade::Good
        }
    }

    /// Takes the next images, and returns the path since the last. That of the start comes whole, when it is over.
    pub fn track(&mut self, imu: Option<&ImuLog>, stamp: Stamp, images: &Images) -> Path {
        let delay = self.filter.motion().delay;
        let mut path = self.predict(imu, stamp);
        let before = self.features.len();
        self.features = self.follow(images);
        let followed: Vec<_> = self.features.iter().map(|feature| feature.sighting).collect();
        if !features::stand_still(&mut self.features) {
            self.moved = stamp;
        }
        let still = self.cameras.right.is_none() && stamp.since(self.moved) >= REST;
        self.update(&followed, still, &mut path);

        let landmarks = self.filter.landmarks();
        self.features.retain(|feature| landmarks.binary_search_by_key(&feature.sighting.id, |(id, _)| *id).is_ok());
        (self.stamp, self.agreeing) = (stamp, landmarks.len());
        if self.agreeing >= TOO_FEW {
            self.seen = stamp;
        }
        if before >= FEW {
            self.agreement += 0.2 * (self.agreeing as f64 / before as f64 - self.agreement);
        }
        if followed.len() >= FEW {
            self.consent += 0.1 * (self.agreeing as f64 / followed.len() as f64 - self.consent);
        }
        let found = self.cameras.find_more(&self.features, images, &mut self.next_id);
        let fresh: Vec<_> = found.iter().map(|feature| feature.sighting).collect();
        self.features.extend(found);
        self.add(&fresh, delay, |_| None);

        let (Some(start), Some(imu)) = (&mut self.start, imu) else { return path };
        start.push(Shot { stamp, followed, fresh, still });
        if start.len() == 2 {
            self.first_velocity = self.filter.motion().velocity;
        }
        let seconds = stamp.since(start[0].stamp);
        if seconds < self.patience && !still {
            return Path::new();
        }
        let found = self.solve(imu);
        let has_scale = found.errors[1] < 0.03 + 0.02 * found.motion.velocity.norm();
        self.patience = LONGEST_START;
        if has_scale || still || seconds >= LONGEST_START { self.replay(imu, &found) } else { Path::new() }
    }

    /// Ends the start before its time, and returns its path.
    pub fn settle(&mut self, imu: &ImuLog) -> Path {
        self.replay(imu, &self.solve(imu))
    }

    /// So far the filter has served to follow the features, and has learnt the gyroscope's bias and the direction of
    /// travel. The rest is found afresh.
    fn solve(&self, imu: &ImuLog) -> Start {
        let shots = self.start.as_deref().unwrap_or_default();
        let (mut views, mut from) = (Vec::new(), shots.first().map_or(self.stamp, |first| first.stamp));
        for shot in shots.iter().step_by(shots.len().div_ceil(MAX_VIEWS).max(1)) {
            let steps = imu.steps(std::mem::replace(&mut from, shot.stamp), shot.stamp).collect();
            views.push(View { steps, sightings: [&shot.followed[..], &shot.fresh].concat() });
        }
        let (now, mut turned, mut up) = (self.filter.motion(), UnitQuaternion::identity(), Vector3::zeros());
        let gyroscope_bias = now.gyroscope_bias.cap_magnitude(0.1);
        for step in views.iter().flat_map(|view| &view.steps) {
            up += turned * step.force * step.seconds;
            turned *= UnitQuaternion::from_scaled_axis((step.turn - gyroscope_bias) * step.seconds);
        }
        let world_from_anchor = if views.len() > 1 { levelled(up) } else { now.world_from_anchor };
        let resting = Motion { world_from_anchor, gyroscope_bias, gravity: GRAVITY, ..Motion::default() };
        if shots.last().is_none_or(|last| last.still) {
            return Start { motion: resting, landmarks: Default::default(), errors: [0.01, 0.02], cost: 0.0 };
        }
        let shares: &[f64] = if self.cameras.right.is_some() { &[1.0] } else { &[0.0, 0.1, 0.5] };
        let solve = |share: &f64| {
            Start::solve(Motion { velocity: self.first_velocity * *share, ..resting }, &self.imu_from_camera, &views)
        };
        let found: Vec<_> = shares.par_iter().map(solve).collect();
        found.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost)).expect("there is a seed")
    }

    /// Ends the start: a new filter goes through its sightings, from a guess at which it is nearly linear.
    fn replay(&mut self, imu: &ImuLog, found: &Start) -> Path {
        let Some(shots) = self.start.take() else { return Path::new() };
        let (first, up) = (shots[0].stamp, found.motion.world_from_anchor.rotation.inverse() * Vector3::z());
        // So short a time cannot tell that bias from a tilt.
        let motion = Motion { world_from_anchor: levelled(up), accelerometer_bias: Vector3::zeros(), ..found.motion };
        // The same sightings count again, and neighbouring ones share their errors.
        let (tilt, velocity) = (
            (2.0 * found.errors[0]).clamp(0.02, 0.1),
            (2.0 * found.errors[1] + 0.03 * motion.velocity.norm()).clamp(0.02, 1.0),
        );
        let doubts = Doubts {
            tilt,
            velocity,
            gyroscope_bias: 0.005,
            accelerometer_bias: 0.1,
            delay: 0.01,
            squint: self.cameras.squint(),
        };
        let turn = imu.steps(first, self.stamp).next().map(|step| step.turn).unwrap_or_default();
        self.filter = Filter::new(self.imu_from_camera, first, turn, motion, doubts);
        let mut path = vec![(first, motion.world_from_anchor)];
        for shot in &shots {
            let (delay, mut leg) = (self.filter.motion().delay, self.predict(Some(imu), shot.stamp));
            self.update(&shot.followed, shot.still, &mut leg);
            let from_first = Carrier::new(
                &self.imu_from_camera,
                &motion.world_from_anchor.inv_mul(&self.filter.motion().world_from_anchor),
            );
            self.add(&shot.fresh, delay, |id| Some(from_first.carry(found.landmarks.get(&id)?)?.place.z));
            path.extend(leg);
        }
        // What was found with the IMU loosened says nothing for it.
        (self.consent, self.agreement) = (1.0, 0.5);
        path
    }

    fn predict(&mut self, imu: Option<&ImuLog>, stamp: Stamp) -> Path {
        let (from, delay) = (self.filter.now(), self.filter.motion().delay);
        let mut path = match imu {
            Some(imu) => {
                // Until the start is over the scale is a guess, and the IMU must not overrule the images.
                let slack = f64::from(self.start.is_some());
                let loosened = |mut step: Step| {
                    step.noise.accelerometer += slack * UNAIDED.accelerometer;
                    step.noise.gyroscope += slack * UNAIDED.gyroscope * 0.2;
                    step
                };
                self.filter.predict(imu.steps(from, stamp.after(delay)).map(loosened))
            }
            None => {
                let (seconds, none) = (stamp.since(from) / 4.0, Vector3::zeros());
                let end = |part: u8| if part == 4 { stamp } else { from.after(f64::from(part) * seconds) };
                let step = |part| Step { end: end(part), seconds, turn: none, force: none, noise: UNAIDED };
                self.filter.predict((1..=4).map(step))
            }
        };
        path.iter_mut().for_each(|(time, _)| *time = time.after(-delay));
        path
    }

    /// The update's correction is spread over the path, so that it has no jump.
    fn update(&mut self, sightings: &[Sighting], still: bool, path: &mut Path) {
        self.filter.update(sightings);
        if still {
            self.filter.rest();
        }
        let (Some(&(_, predicted)), count) = (path.last(), path.len() as f64) else { return };
        let found = self.filter.motion().world_from_anchor;
        let turn = (found.rotation * predicted.rotation.inverse()).scaled_axis();
        for ((_, pose), number) in path.iter_mut().zip(1..) {
            let share = f64::from(number) / count;
            pose.rotation = UnitQuaternion::from_scaled_axis(turn * share) * pose.rotation;
            pose.translation.vector += (found.translation.vector - predicted.translation.vector) * share;
        }
    }

    /// A landmark that only one camera sees is first taken to be about as far as the others, unless it was placed
    /// `earlier`.
    fn add(&mut self, fresh: &[Sighting], delay: f64, earlier: impl Fn(u64) -> Option<f64>) {
        let mut known: Vec<_> = self.filter.landmarks().iter().map(|(_, place)| place.z).collect();
        known.extend(fresh.iter().filter_map(|sighting| Some(sighting.nearness?.0)));
        known.sort_by(f64::total_cmp);
        let usual = known.get(known.len() / 2).map_or(USUAL_NEARNESS, |median| median.clamp(0.02, 3.0));
        self.filter.add(fresh, delay, |id| match earlier(id) {
            Some(found) => (found.max(0.0), 0.05 + found.abs()),
            None => (usual, (2.0 * usual).max(NEARNESS_DOUBT)),
        });
    }

    /// If many features are not where the prediction puts them, those that were found make a better one.
    fn follow(&self, images: &Images) -> Vec<Feature> {
        let landmarks = self.filter.landmarks();
        let all = |carrier: &Carrier| -> Vec<Feature> {
            let follow = |feature: &Feature| {
                let at = landmarks.binary_search_by_key(&feature.sighting.id, |(id, _)| *id).ok()?;
                self.cameras.follow(feature, &landmarks[at].1, carrier, images)
            };
            self.features.par_iter().with_min_len(16).filter_map(follow).collect()
        };
        let mut found = all(&self.filter.carrier());
        for _ in 0..2 {
            if 4 * found.len() >= 3 * self.features.len() || found.len() < 3 {
                break;
            }
            let sightings: Vec<_> = found.iter().map(|feature| feature.sighting).collect();
            found = all(&self.filter.fitted_carrier(&sightings));
        }
        found
    }
}

/// The least rotation that takes `up` to the z axis.
pub(super) fn levelled(up: Vector3<f64>) -> Isometry3<f64> {
    let upside_down = UnitQuaternion::from_scaled_axis(Vector3::x() * std::f64::consts::PI);
    let rotation = UnitQuaternion::rotation_between(&up, &Vector3::z()).unwrap_or(upside_down);
    Isometry3::from_parts(Vector3::zeros().into(), rotation)
}
