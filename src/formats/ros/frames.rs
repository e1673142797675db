//! The tree of coordinate frames, as a survey finds it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Cadence, MAX_TOPICS};
use crate::{Pose, Stamp};

/// No robot's tree is deeper. It also ends a walk round a tree that has a loop.
const MAX_DEPTH: usize = 64;

/// How a frame hangs from its parent.
#[derive(Clone, Debug)]
pub(in crate::formats) struct Edge {
    pub topic: String,
    pub parent: String,
    pub child: String,
    /// The first `parent_from_child`, or the newest if it is static.
    pub pose: Pose,
    pub is_static: bool,
    /// Old robots repeat their fixed transforms on `/tf`, so only the values tell.
    pub moves: bool,
    pub stamps: Cadence,
}

impl Edge {
    pub(super) fn new(topic: &str, parent: &str, child: &str, pose: Pose, is_static: bool) -> Self {
        let (topic, parent, child) = (topic.into(), parent.into(), child.into());
        Self { topic, parent, child, pose, is_static, moves: false, stamps: Cadence::default() }
    }

    pub(super) fn add(&mut self, stamp: Stamp, pose: Pose) {
        self.stamps.add(stamp);
        if self.is_static {
            self.pose = pose;
        }
        self.moves |= differ(&self.pose, &pose);
    }
}

pub(super) fn differ(a: &Pose, b: &Pose) -> bool {
    let (distance, angle) = a.separation(b);
    distance > 1e-7 || angle > 1e-6
}

/// An edge, and whether it is walked from the child to the parent.
pub(super) type Step<'a> = (&'a Edge, bool);

#[derive(Debug, Default)]
pub(in crate::formats) struct Tree {
    /// By child.
    edges: BTreeMap<String, Edge>,
    /// The second parent of each frame that was given two.
    pub rivals: BTreeMap<String, String>,
}

impl Tree {
    pub(super) fn add(&mut self, topic: &super::Topic, stamp: Stamp, (parent, child): (&str, &str), pose: Pose) {
        if !self.edges.contains_key(child) && parent != child && self.edges.len() < MAX_TOPICS {
            self.edges.insert(child.into(), Edge::new(&topic.name, parent, child, pose, topic.is_static()));
        }
        match self.edges.get_mut(child) {
            Some(edge) if edge.parent == parent => {
                edge.is_static &= topic.is_static();
                edge.add(stamp, pose);
            }
            Some(_) => _ = self.rivals.insert(child.into(), parent.into()),
            None => {}
        }
    }

    pub fn edges(&self) -> impl Iterator<Item = &Edge> {
        self.edges.values()
    }

    pub(super) fn frames(&self) -> BTreeSet<&str> {
        self.edges().flat_map(|edge| [edge.parent.as_str(), &edge.child]).collect()
    }

    /// From a frame up to its root.
    pub(super) fn above(&self, frame: &str) -> impl Iterator<Item = &Edge> {
        std::iter::successors(self.edges.get(frame), |edge| self.edges.get(&edge.parent)).take(MAX_DEPTH)
    }

    pub(super) fn root<'a>(&'a self, frame: &'a str) -> &'a str {
        self.above(frame).last().map_or(frame, |edge| &edge.parent)
    }

    /// The steps whose product is `to_from_from`, if one tree holds both.
    pub(super) fn path(&self, to: &str, from: &str) -> Option<Vec<Step<'_>>> {
        let (mut up, mut down): (Vec<_>, Vec<_>) = (self.above(to).collect(), self.above(from).collect());
        while up.last().zip(down.last()).is_some_and(|(a, b)| a.child == b.child) {
            up.pop();
            down.pop();
        }
        let steps = up.into_iter().map(|edge| (edge, true)).chain(down.into_iter().rev().map(|edge| (edge, false)));
        (self.root(to) == self.root(from)).then(|| steps.collect())
    }

    /// `to_from_from` as it was at first.
    pub(super) fn at_first(&self, to: &str, from: &str) -> Option<Pose> {
        let pose = |&(edge, inverted): &Step| if inverted { edge.pose.inverse() } else { edge.pose };
        Some(self.path(to, from)?.iter().map(pose).fold(Pose::identity(), |product, step| product * step))
    }

    /// `to_from_from`, if nothing between them moves.
    pub(super) fn rigid(&self, to: &str, from: &str) -> Option<Pose> {
        self.path(to, from).filter(|path| path.iter().all(|(edge, _)| !edge.moves)).and(self.at_first(to, from))
    }
}
