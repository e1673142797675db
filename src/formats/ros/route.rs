//! Follows the transforms from the fixed frame to a sensor, and gives the sensor's poses as they become known.

use std::collections::{BTreeSet, VecDeque};

use super::frames::{Edge, Step, differ};
use super::messages::Link;
use crate::{Pose, Stamp};

/// In seconds. A transform is not interpolated across a longer gap, and one that steps back farther has a new clock.
const MAX_GAP: f64 = 1.0;
/// Of each transform, while another keeps it waiting.
const MAX_SAMPLES: usize = 4096;

#[derive(Clone, Debug)]
struct Leg {
    edge: Edge,
    inverted: bool,
    /// It has a topic of its own, and is no part of the tree.
    apart: bool,
    /// In time order.
    samples: VecDeque<(Stamp, Pose)>,
}

impl Leg {
    fn at(&self, stamp: Stamp) -> Option<Pose> {
        let pose = if self.edge.moves {
            let next = self.samples.partition_point(|sample| sample.0 < stamp);
            let &(end, after) = self.samples.get(next)?;
            if end == stamp {
                after
            } else {
                let (start, before) = self.samples[next.checked_sub(1)?];
                let gap = Some(end.since(start)).filter(|&gap| gap <= MAX_GAP)?;
                before.interpolate(&after, stamp.since(start) / gap)
            }
        } else {
            self.edge.pose
        };
        Some(if self.inverted { pose.inverse() } else { pose })
    }
}

#[derive(Clone, Debug)]
pub(super) struct Route {
    legs: Vec<Leg>,
    /// From the sensor to the last frame.
    tail: Pose,
    given_until: Option<Stamp>,
}

impl Route {
    /// `fixed_from_sensor` is the product of a pose topic, if there is one, steps in the tree, and `tail`.
    pub fn new(topic: Option<&Edge>, steps: &[Step], tail: Pose) -> Self {
        let leg = |(edge, inverted): Step, apart| Leg { edge: edge.clone(), inverted, apart, samples: VecDeque::new() };
        let legs = topic.map(|edge| leg((edge, false), true)).into_iter();
        Self { legs: legs.chain(steps.iter().map(|&step| leg(step, false))).collect(), tail, given_until: None }
    }

    pub fn edges(&self) -> impl Iterator<Item = &Edge> {
        self.legs.iter().map(|leg| &leg.edge)
    }

    #[cfg(feature = "ros2")]
    pub fn fixed_frame(&self) -> Option<&str> {
        self.legs.first().map(|leg| if leg.inverted { &*leg.edge.child } else { &leg.edge.parent })
    }

    fn at(&self, stamp: Stamp) -> Option<(Stamp, Pose)> {
        Some((stamp, self.legs.iter().rev().try_fold(self.tail, |pose, leg| Some(leg.at(stamp)? * pose))?))
    }

    /// While nothing has moved, the pose is known for any time.
    pub fn at_rest(&mut self, stamp: Stamp) -> Option<(Stamp, Pose)> {
        let is_known = self.given_until.is_some_and(|until| (0.0..MAX_GAP).contains(&until.since(stamp)));
        if is_known || self.edges().any(|edge| edge.moves) {
            return None;
        }
        self.given_until = Some(stamp);
        self.at(stamp)
    }

    /// Takes a transform, from the tree or from the pose `topic`, and gives the poses that it completes.
    pub fn add(&mut self, link: &Link, topic: Option<&str>) -> Vec<(Stamp, Pose)> {
        let is_meant = |Leg { edge, apart, .. }: &&mut Leg| {
            edge.parent == link.parent && edge.child == link.child && topic == apart.then_some(&edge.topic)
        };
        let (Some(leg), &Ok(pose)) = (self.legs.iter_mut().find(is_meant), &link.parent_from_child) else {
            return Vec::new();
        };
        let stamp = link.stamp;
        if leg.edge.is_static {
            leg.edge.pose = pose;
            return Vec::new();
        }
        leg.edge.moves |= differ(&leg.edge.pose, &pose);
        let has_jumped = leg.samples.back().is_some_and(|newest| newest.0.since(stamp) > MAX_GAP);
        if has_jumped || !leg.edge.moves {
            leg.samples.clear();
        }
        match leg.samples.binary_search_by_key(&stamp, |sample| sample.0) {
            Ok(at) => leg.samples[at].1 = pose,
            Err(at) => leg.samples.insert(at, (stamp, pose)),
        }
        if !leg.edge.moves {
            return Vec::new();
        }
        self.given_until.take_if(|_| has_jumped);
        let poses = if self.edges().filter(|edge| edge.moves).count() == 1 {
            // In the order in which they came, since the mapper knows what to do with one that is late.
            self.given_until = Some(stamp);
            self.at(stamp).into_iter().collect()
        } else {
            self.complete()
        };
        for leg in &mut self.legs {
            let used = leg.samples.partition_point(|sample| Some(sample.0) <= self.given_until);
            leg.samples.drain(..used.saturating_sub(1).max(leg.samples.len().saturating_sub(MAX_SAMPLES)));
        }
        poses
    }

    /// At each stamp of each moving transform, as far as all of them have come.
    fn complete(&mut self) -> Vec<(Stamp, Pose)> {
        let moving = || self.legs.iter().filter(|leg| leg.edge.moves);
        let common = moving().map(|leg| leg.samples.back().map(|sample| sample.0)).min().flatten();
        if common <= self.given_until {
            return Vec::new();
        }
        let stamps = moving().flat_map(|leg| leg.samples.iter().map(|sample| sample.0));
        let due: BTreeSet<_> = stamps.filter(|&it| self.given_until < Some(it) && Some(it) <= common).collect();
        self.given_until = common;
        due.into_iter().filter_map(|stamp| self.at(stamp)).collect()
    }
}
