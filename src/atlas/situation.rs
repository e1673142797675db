//! What can change about a submap apart from its pages: where it lies, and what ties it to the others.

use std::sync::Arc;

use nalgebra::Matrix6;

use super::{Place, SubmapId};
use crate::geometry::Warp;
use crate::graph::Standing;
use crate::volume::Witness;
use crate::{Pose, Stamp};

/// A keyframe. Its features and depth are in the page of the same number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Mark {
    pub stamp: Stamp,
    /// The number of its waypoint; `None` for one that came with a merged submap.
    pub waypoint: Option<u32>,
    /// `submap_from_eye`, as it was fused.
    pub pose: Pose,
    /// The move that bundle adjustment found for it.
    pub adjustment: Pose,
    /// The median distance of what it saw, in metres.
    pub depth: f64,
    /// How far odometry may have drifted since the run began, in metres.
    pub doubt: f64,
    pub is_laser: bool,
}

impl Mark {
    pub fn adjusted(&self) -> Pose {
        self.adjustment * self.pose
    }

    /// The middle of what it saw.
    pub fn anchor(&self) -> [f64; 3] {
        self.pose.transform([0.0, 0.0, if self.is_laser { 0.0 } else { self.depth }])
    }
}

/// The numbers are part of the map format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum LinkKind {
    Odometry = 1,
    Registration = 2,
    Loop = 3,
    /// A closure that a user gave.
    Outside = 4,
    Position = 5,
}

impl LinkKind {
    pub const ALL: [Self; 5] = [Self::Odometry, Self::Registration, Self::Loop, Self::Outside, Self::Position];

    pub fn name(self) -> &'static str {
        ["odometry", "registration", "loop", "outside", "position"][self as usize - 1]
    }

    pub fn is_closure(self) -> bool {
        matches!(self, Self::Loop | Self::Outside)
    }
}

/// A factor of the graph: a frame that a submap and another both see. Poses are in their frames as adjusted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Link {
    pub kind: LinkKind,
    /// `None` for a position, whose other end is the map's frame.
    pub other: Option<SubmapId>,
    pub other_from_pivot: Pose,
    pub own_from_pivot: Pose,
    pub information: Matrix6<f64>,
    pub standing: Standing,
}

/// Where a submap lies.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Placement {
    /// Into the map's frame. It has no corrections, or one for each mark with a waypoint.
    pub warp: Warp,
    /// Poses of submaps can be compared only if this is the same.
    pub frame: u64,
    /// Submaps with the same number are known to agree. Nothing ties the two sides of a pose jump at first.
    pub part: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Situation {
    pub place: Place,
    /// At a station, the name of the robot that made it.
    pub robot: Arc<str>,
    pub placement: Placement,
    /// A graph has placed it. Until then it moves with the submap before.
    pub solved: bool,
    /// The backend has taken it in.
    pub linked: bool,
    /// A station may have it, and alone may merge it.
    pub handed_over: bool,
    /// The submap that has taken its voxels, and `host_from_own`. It keeps its trajectory and its links.
    pub host: Option<(SubmapId, Pose)>,
    /// The serial number of the newest submap whose frames it holds.
    pub newest: u64,
    /// The stamp of the last keyframe of those that were merged into it.
    pub merged_up_to: Option<Stamp>,
    pub marks: Vec<Mark>,
    pub links: Vec<Link>,
    /// Its closures that merging has made needless.
    pub spent_closures: u32,
}

impl Situation {
    pub fn new(place: Place, before: Option<&Self>) -> Self {
        let (placement, newest) = (place.following(before), place.serial);
        let (robot, solved, linked, handed_over, host, marks, links, spent_closures) = Default::default();
        let merged_up_to = None;
        Self {
            place,
            robot,
            placement,
            solved,
            linked,
            handed_over,
            host,
            newest,
            merged_up_to,
            marks,
            links,
            spent_closures,
        }
    }

    /// How recent it is, at a station. There the serial numbers only say what arrived last.
    pub fn recency(&self) -> Option<Stamp> {
        self.marks.iter().map(|mark| mark.stamp).max().max(self.merged_up_to).filter(|_| self.place.id.robot > 0)
    }

    pub fn witness(&self) -> Witness {
        Witness { part: self.placement.part, newest: self.newest, stamp: self.recency() }
    }

    /// `map_from_submap`.
    pub fn pose(&self) -> Pose {
        self.placement.warp.pose
    }

    pub fn own_marks(&self) -> &[Mark] {
        &self.marks[..self.marks.partition_point(|mark| mark.waypoint.is_some())]
    }

    /// Once it has been merged or merged into, its corrections must stay as they were.
    pub fn is_rigid(&self) -> bool {
        self.host.is_some() || self.newest > self.place.serial
    }

    /// The median distance of what it saw.
    pub fn depth(&self) -> f64 {
        let mut depths = Vec::from_iter(self.marks.iter().map(|mark| mark.depth));
        depths.sort_by(f64::total_cmp);
        depths.get(depths.len() / 2).map_or(1.0, |depth| depth.max(self.place.settings.voxel))
    }

    /// The mean of its own keyframes' places, in its frame.
    pub fn centre(&self) -> [f64; 3] {
        let marks = self.own_marks();
        std::array::from_fn(|a| marks.iter().map(|mark| mark.pose.translation()[a] / marks.len() as f64).sum())
    }

    /// A waypoint's pose after the moves of the keyframes before and after it.
    fn moved(&self, waypoint: u64, pose: Pose, motion: impl Fn(usize) -> Option<Pose>) -> Pose {
        let (marks, number) = (self.own_marks(), |mark: &Mark| f64::from(mark.waypoint.unwrap_or(0)));
        let next = marks.partition_point(|mark| number(mark) <= waypoint as f64).max(1);
        match (motion(next - 1), motion(next).filter(|_| next < marks.len())) {
            (Some(before), Some(after)) => {
                let share =
                    (waypoint as f64 - number(&marks[next - 1])) / (number(&marks[next]) - number(&marks[next - 1]));
                (before * pose).interpolate(&(after * pose), share)
            }
            (before, _) => before.map_or(pose, |before| before * pose),
        }
    }

    /// `map_from_sensor` of a waypoint.
    pub fn in_map(&self, waypoint: u64, pose: Pose) -> Pose {
        let corrections = &self.placement.warp.corrections;
        self.pose() * self.moved(waypoint, pose, |mark| Some(corrections.get(mark)?.corrected_from_fused))
    }

    /// A waypoint's pose in the frame of the links.
    pub fn adjusted(&self, waypoint: u64, pose: Pose) -> Pose {
        self.moved(waypoint, pose, |mark| Some(self.marks.get(mark)?.adjustment))
    }

    /// Takes the frame in which the frames of a run are fused to the frame of its links, for what comes after it.
    pub fn own_from_odom(&self, run: u64) -> Pose {
        let last = self.own_marks().last().map_or(Pose::identity(), |mark| mark.adjustment);
        // A later run has lost what tracking made of the given poses.
        let refined_from_given =
            if run == self.place.id.run { Pose::identity() } else { self.place.refined_from_given };
        last * self.place.odom_from_submap.inverse() * refined_from_given
    }
}

impl Place {
    /// Where odometry puts it, from the submap before it in its frame.
    pub(crate) fn following(&self, before: Option<&Situation>) -> Placement {
        let map_from_odom = before.map_or(Pose::identity(), |before| before.pose() * before.own_from_odom(self.id.run));
        Placement {
            warp: Warp::rigid(map_from_odom * self.odom_from_submap),
            frame: before.map_or(self.frame, |before| before.placement.frame),
            part: before.filter(|_| !self.after_jump).map_or(self.serial, |before| before.placement.part),
        }
    }
}
