//! Turns records into measurements by a plan.

use std::collections::{HashSet, VecDeque};

use super::discover::{Aid, Source};
use super::messages::{Body, Link, Message};
use super::picture::Picture;
use super::route::Route;
use super::{Plan, Record, Survey};
use crate::frame::{Modality, Reading};
use crate::{DepthFrame, Error, ImuSample, Measurement, OdometryFrame, Pose, Result, Stamp, StampedPose, StereoFrame};

/// In seconds. Colour from farther off would be smeared across the surface.
const MAX_COLOR_OFFSET: f64 = 0.1;
/// In seconds of stamps: how long an image waits for its partner, and how far a stream may step back on one clock.
const PATIENCE: f64 = 0.5;
/// Of each of the two topics.
const MAX_HELD: usize = 16;
/// In seconds. Poses are given this far beyond a cloud's stamp, since its points are measured after that too.
pub(in crate::formats) const SWEEP_LEAD: f64 = 0.2;

/// An image, with its stamp and its place for an error.
type Held = (Stamp, Picture, String);

/// The frames of one sensor.
struct Channel {
    source: Source,
    sensor: String,
    /// `None` for a single camera.
    modality: Option<Modality>,
    is_fused: bool,
    firsts: VecDeque<Held>,
    seconds: VecDeque<Held>,
}

pub(crate) struct Translator {
    plan: Plan,
    route: Option<Route>,
    channels: Vec<Channel>,
    /// The newest, where accelerations have a topic of their own.
    acceleration: Option<[f64; 3]>,
    /// Frames in a row for which there was no colour near enough.
    grey: usize,
    ready: VecDeque<Reading>,
    /// The topics whose faults have been told.
    told: HashSet<String>,
}

impl Translator {
    /// The faults that `survey` has met count as told.
    pub fn new(mut plan: Plan, survey: &Survey) -> Self {
        let channel = |source: &Source, sensor: &str, modality, is_fused| {
            let (firsts, seconds) = Default::default();
            Channel { source: source.clone(), sensor: sensor.into(), modality, is_fused, firsts, seconds }
        };
        let mut ready = VecDeque::from([Ok(plan.calibration.clone().into())]);
        ready.extend(plan.imu.iter().map(|imu| Ok(imu.calibration.clone().into())));
        let mut channels = Vec::new();
        for (aid, source) in &plan.aids {
            let (sensor, modality, calibration) = match aid {
                Aid::Rig(rig) => (&rig.sensor, Some(rig.modality()), rig.clone().into()),
                Aid::Camera(camera) => (&camera.sensor, None, camera.clone().into()),
            };
            channels.push(channel(source, sensor, modality, false));
            ready.push_back(Ok(calibration));
        }
        channels.push(channel(&plan.fused, &plan.calibration.sensor, Some(plan.calibration.modality()), true));
        let told = survey.topics.values().filter(|it| it.faults.is_some()).map(|it| it.name().to_owned()).collect();
        Self { route: plan.route.take().and_then(Result::ok), plan, channels, acceleration: None, grey: 0, ready, told }
    }

    /// Takes a record of one of the plan's topics.
    pub fn add(&mut self, record: &Record) {
        let topic = record.topic.name.as_str();
        let Message { stamp, body, .. } = match record.decode() {
            None => return,
            Some(Ok(message)) => message,
            Some(Err(error)) if topic == self.plan.fused.topic => return self.ready.push_back(Err(error)),
            Some(Err(error)) => return self.tell(topic, &error),
        };
        match body {
            Body::Links(links) => links.iter().for_each(|link| self.follow(link, topic, None)),
            Body::Pose(link) => self.follow(&link, topic, Some(topic)),
            Body::Imu { angular_velocity, acceleration } => {
                let sample = self.sample(topic, stamp, angular_velocity, acceleration);
                match sample {
                    Some(Ok(sample)) => self.ready.push_back(Ok(sample.into())),
                    Some(Err(error)) => self.tell(topic, &error.within(record.place())),
                    None => {}
                }
            }
            Body::Cloud(mut cloud) => {
                if let Some(at) = self.channels.iter().position(|channel| channel.source.topic == topic) {
                    let channel = &self.channels[at];
                    (cloud.sensor, cloud.deskewed) = (channel.sensor.clone(), channel.source.deskewed);
                    self.give(at, Ok(cloud.into()));
                }
            }
            Body::Picture(picture) => {
                for at in 0..self.channels.len() {
                    self.hold(at, topic, (stamp, picture.clone(), format!("{topic} at {stamp} s")));
                }
            }
            Body::Camera(_) | Body::Fix(_) | Body::DepthUnits(_) => {}
        }
    }

    /// No more records come, so no image waits for its partner.
    pub fn finish(&mut self) {
        (0..self.channels.len()).for_each(|at| self.release(at, true));
    }

    /// The calibrations come first. An error stands for a frame that could not be read.
    pub fn next_reading(&mut self) -> Option<Reading> {
        self.ready.pop_front()
    }

    fn tell(&mut self, topic: &str, error: &Error) {
        if self.told.insert(topic.into()) {
            tracing::warn!("{error}; this is not said again");
        }
    }

    fn follow(&mut self, link: &Link, topic: &str, apart: Option<&str>) {
        if let Err(error) = &link.parent_from_child {
            return self.tell(topic, error);
        }
        let poses = self.route.as_mut().map(|route| route.add(link, apart)).unwrap_or_default();
        poses.into_iter().for_each(|pose| self.give_pose(pose));
    }

    fn give_pose(&mut self, (stamp, pose): (Stamp, Pose)) {
        self.ready.push_back(Ok(StampedPose::of_sensor(&self.plan.calibration.sensor, stamp, pose).into()));
    }

    fn sample(&mut self, topic: &str, stamp: Stamp, turn: [f64; 3], push: [f64; 3]) -> Option<Result<ImuSample>> {
        let imu = self.plan.imu.as_ref()?;
        if imu.accelerometer.as_ref().is_none_or(|own| own == topic) {
            self.acceleration = Some(push);
        }
        let acceleration = self.acceleration.filter(|_| imu.topic == topic)?;
        Some(ImuSample::new(&imu.calibration.sensor, stamp.after(imu.shift), turn, acceleration))
    }

    fn hold(&mut self, at: usize, topic: &str, image: Held) {
        let Channel { source, firsts, seconds, .. } = &self.channels[at];
        let is_first = source.topic == topic;
        if !is_first && source.second.as_deref() != Some(topic) {
            return;
        }
        let has_jumped = |held: &VecDeque<Held>| held.back().is_some_and(|newest| newest.0.since(image.0) > PATIENCE);
        if has_jumped(if is_first { firsts } else { seconds }) {
            self.release(at, true);
        }
        let channel = &mut self.channels[at];
        if is_first {
            channel.firsts.push_back(image);
        } else {
            channel.seconds.retain(|held| held.0.since(image.0) <= PATIENCE);
            channel.seconds.drain(..channel.seconds.len().saturating_sub(MAX_HELD - 1));
            channel.seconds.push_back(image);
        }
        self.release(at, false);
    }

    /// Passes on each image whose best partner has come, or that has waited long enough.
    fn release(&mut self, at: usize, all: bool) {
        loop {
            let channel = &mut self.channels[at];
            let (Some(oldest), Some(newest)) = (channel.firsts.front(), channel.firsts.back()) else { return };
            let is_overdue = all || newest.0.since(oldest.0) > PATIENCE || channel.firsts.len() > MAX_HELD;
            let is_passed = channel.seconds.iter().any(|held| (0.0..2.0).contains(&held.0.since(oldest.0)));
            if !(is_overdue || is_passed || channel.source.second.is_none()) {
                return;
            }
            let Some(first) = channel.firsts.pop_front() else { return };
            let offset = |held: &Held| held.0.since(first.0).abs();
            let nearest = channel.seconds.iter().min_by(|a, b| offset(a).total_cmp(&offset(b))).cloned();
            if let Some(nearest) = &nearest {
                channel.seconds.retain(|held| held.0 >= nearest.0);
            }
            let frame = self.frame(at, first, nearest);
            self.give(at, frame);
        }
    }

    fn frame(&mut self, at: usize, (stamp, picture, place): Held, second: Option<Held>) -> Reading {
        let named =
            |image: Result<crate::Image>, place: &str| image.map(|it| it.named(place)).map_err(|e| e.within(place));
        let Channel { sensor, modality, source, .. } = &self.channels[at];
        match (modality, second) {
            (None, _) => Ok(OdometryFrame::image(sensor, stamp, named(picture.color(), &place)?).into()),
            (Some(Modality::Stereo), Some((right_stamp, right, right_place))) => {
                let (left, right) = (named(picture.color(), &place)?, named(right.color(), &right_place)?);
                Ok(StereoFrame::new(sensor, stamp, left, right).with_right_stamp(right_stamp).into())
            }
            (Some(Modality::Stereo), None) => Err(Error::input(place, "has no right image", "record both cameras")),
            (_, color) => {
                let (frame, topic) =
                    (DepthFrame::new(sensor, stamp, named(picture.depth(), &place)?), source.second.clone());
                let color = color.filter(|held| held.0.since(stamp).abs() <= MAX_COLOR_OFFSET);
                self.grey = if color.is_none() { self.grey + 1 } else { 0 };
                if let Some(topic) = topic.as_ref().filter(|_| self.grey == MAX_HELD) {
                    let problem = format_args!("has no image within {MAX_COLOR_OFFSET} s of the depth at {stamp} s");
                    self.tell(topic, &Error::input(topic, problem, "stamp both by one clock to get colour"));
                }
                let color = color.map(|(_, picture, place)| named(picture.color(), &place)).transpose();
                let color = color.map_err(|error| self.tell(&topic.unwrap_or_default(), &error)).unwrap_or(None);
                Ok(DepthFrame { color, ..frame }.into())
            }
        }
    }

    fn give(&mut self, at: usize, reading: Reading) {
        if !self.channels[at].is_fused {
            let unfused = match reading {
                Ok(Measurement::Stereo(pair)) => OdometryFrame::stereo(pair).into(),
                Ok(Measurement::Cloud(cloud)) => OdometryFrame::cloud(cloud).into(),
                Ok(other) => other,
                Err(error) => return self.tell(&self.channels[at].source.topic.clone(), &error),
            };
            return self.ready.push_back(Ok(unfused));
        }
        if let Some(stamp) = reading.as_ref().ok().and_then(Measurement::frame).map(|frame| frame.stamp) {
            let lead = (self.channels[at].modality == Some(Modality::Lidar)).then(|| stamp.after(SWEEP_LEAD));
            for stamp in [stamp].into_iter().chain(lead) {
                self.route
                    .as_mut()
                    .and_then(|route| route.at_rest(stamp))
                    .into_iter()
                    .for_each(|it| self.give_pose(it));
            }
        }
        self.ready.push_back(reading);
    }
}
