//! A bag's measurements, in the order in which they were recorded.

use std::collections::VecDeque;

use super::{Bag, MAX_TOLD, Surveyed};
use crate::formats::poses::PoseFile;
use crate::formats::ros::{Record, SWEEP_LEAD, Translator};
use crate::frame::{Modality, Reading};
use crate::{Measurement, Pose, Stamp, StampedPose};

type Stream<T> = Box<dyn Iterator<Item = T> + Send>;

impl Bag {
    pub(in crate::formats) fn readings(self) -> Stream<Reading> {
        let Self { surveyed, plan, poses, .. } = self;
        let (sensor, modality) = (plan.calibration.sensor.clone(), plan.calibration.modality());
        let mut records = surveyed.records(plan.topics()).fuse();
        let mut translator = Translator::new(plan, &surveyed.survey);
        let readings = std::iter::from_fn(move || {
            loop {
                if let Some(reading) = translator.next_reading() {
                    return Some(reading);
                }
                let Some(record) = records.next() else {
                    translator.finish();
                    return translator.next_reading();
                };
                translator.add(&record);
            }
        });
        let posed = move |(stamp, pose): (Stamp, Pose)| Ok(StampedPose::of_sensor(&sensor, stamp, pose).into());
        let stamp = |reading: &Reading| reading.as_ref().ok().and_then(Measurement::frame).map(|frame| frame.stamp);
        match poses {
            None => Box::new(readings),
            Some(PoseFile::Tum(poses)) => {
                let (mut poses, mut posed_until) = (VecDeque::from(poses), None);
                let lead = if modality == Modality::Lidar { SWEEP_LEAD } else { 0.0 };
                Box::new(readings.flat_map(move |reading| {
                    let (due, mut before) = (stamp(&reading).map(|stamp| stamp.after(lead)), Vec::new());
                    while let Some(pose) = poses.pop_front_if(|_| posed_until < due) {
                        posed_until = Some(pose.0);
                        before.push(posed(pose));
                    }
                    before.into_iter().chain([reading])
                }))
            }
            Some(PoseFile::Kitti(poses)) => {
                let mut poses = poses.into_iter();
                Box::new(readings.flat_map(move |reading| {
                    let is_frame = reading.is_err() || stamp(&reading).is_some();
                    match (stamp(&reading), is_frame.then(|| poses.next()).flatten()) {
                        (Some(stamp), Some(Ok(pose))) => vec![posed((stamp, pose)), reading],
                        (_, Some(Err(lost))) => vec![Err(lost)],
                        _ => vec![reading],
                    }
                }))
            }
        }
    }
}

impl Surveyed {
    fn records(&self, topics: Vec<String>) -> Stream<Record> {
        if !self.survey.is_by_topic {
            return self.lane(topics);
        }
        // Each topic has a reader of its own, so that none has to be held in memory for another.
        let count = |topic: &str| self.survey.topics.get(topic).map_or(0, |facts| facts.count as usize);
        let lane = |topic: String| self.lane(vec![topic.clone()]).take(count(&topic)).peekable();
        let mut lanes: Vec<_> = topics.into_iter().map(lane).collect();
        Box::new(std::iter::from_fn(move || {
            let heads = lanes.iter_mut().filter_map(|lane| Some((lane.peek()?.time, lane)));
            heads.min_by_key(|head| head.0)?.1.next()
        }))
    }

    /// Damage that the survey did not meet is logged.
    fn lane(&self, topics: Vec<String>) -> Stream<Record> {
        let mut told = self.damage.clone();
        Box::new(self.parts.records().filter_map(move |record| match record {
            Ok(record) => topics.contains(&record.topic.name).then_some(record),
            Err(error) => {
                if told.len() < MAX_TOLD && !told.contains(&error.to_string()) {
                    tracing::warn!("{}", told.push_mut(error.to_string()));
                }
                None
            }
        }))
    }
}
