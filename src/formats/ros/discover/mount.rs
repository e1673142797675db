//! Where a sensor is in the frame tree. A camera needs optical axes, and many drivers and simulators name a frame
//! with a body's axes in its place.

use std::f64::consts::FRAC_PI_6;

use super::{Facts, Finder, listed, mentions};
use crate::formats::ros::frames::Tree;
use crate::{Error, Pose, Result};

#[derive(Clone, Debug)]
pub(in crate::formats::ros) struct Mount {
    pub frame: String,
    pub frame_from_sensor: Pose,
}

/// From optical axes (x right, y down, z forward) to a body's (x forward, y left, z up).
fn body_from_optical() -> Pose {
    Pose::new([0.0; 3], [-0.5, 0.5, -0.5, 0.5]).expect("it is a unit quaternion")
}

pub(super) fn is_base(frame: &str) -> bool {
    frame.ends_with("base_link") || frame.ends_with("base_footprint")
}

/// The robot's own frame above this one. `base_link` hangs from `base_footprint`, so it comes first.
pub(super) fn base_above<'a>(tree: &'a Tree, frame: &'a str) -> Option<&'a str> {
    std::iter::once(frame).chain(tree.above(frame).map(|edge| edge.parent.as_str())).find(|frame| is_base(frame))
}

impl Mount {
    /// The body, which is the robot's base or else the highest frame that static transforms reach, and
    /// `body_from_sensor`.
    pub fn on_body<'a>(&'a self, tree: &'a Tree) -> (&'a str, Pose) {
        let fixed = tree.above(&self.frame).take_while(|edge| edge.is_static && !super::poses::is_world(&edge.parent));
        let body = base_above(tree, &self.frame).or(fixed.last().map(|edge| edge.parent.as_str()));
        let body = body.unwrap_or(&self.frame);
        (body, tree.at_first(body, &self.frame).unwrap_or(Pose::identity()) * self.frame_from_sensor)
    }

    /// `self_from_other`, if they are fixed to each other.
    pub fn locate(&self, other: &Self, tree: &Tree) -> Option<Pose> {
        Some(self.frame_from_sensor.inverse() * tree.rigid(&self.frame, &other.frame)? * other.frame_from_sensor)
    }
}

impl Finder<'_> {
    /// A frame that the user gives is taken as it is.
    pub(super) fn mount(&mut self, facts: &Facts, given: Option<&str>) -> Result<Mount> {
        let tree = &self.survey.tree;
        let at = |frame: &str| Mount { frame: frame.into(), frame_from_sensor: Pose::identity() };
        if let Some(frame) = given.map(|frame| frame.trim_start_matches('/')) {
            let mut known = tree.frames();
            known.extend(self.survey.topics.values().filter_map(|facts| Some(facts.edge.as_ref()?.child.as_str())));
            known.insert(&facts.frame);
            let mend = format!("give one of {}", listed(known.iter().filter(|frame| !frame.is_empty()), ", "));
            let unknown = || Error::input(format_args!("--sensor-frame {frame}"), "there is no such frame", mend);
            return known.contains(frame).then(|| at(frame)).ok_or_else(unknown);
        }
        let (topic, frame) = (facts.name(), facts.frame.as_str());
        if facts.look().is_none() {
            return Ok(at(frame));
        }
        let keep = format!("--sensor-frame {frame} takes it as it is");
        let is_optical = |pose: &Pose| pose.separation(&body_from_optical()).1 < 0.1;
        let mut children = tree.edges().filter(|edge| edge.parent == frame && !edge.moves && is_optical(&edge.pose));
        if let (Some(edge), None) = (children.next(), children.next()) {
            let child = &edge.child;
            self.warnings.push(format!(
                "{topic}: its frame, {frame}, has a body's axes where optical ones are needed, so its child {child} is \
                 used; {keep}"
            ));
            return Ok(at(child));
        }
        let level = base_above(tree, frame).or(frame.ends_with("_link").then(|| tree.root(frame)));
        let level = level.filter(|&level| level != frame || is_base(frame));
        let Some(level) = level.filter(|level| !mentions(level, &["optical"])) else { return Ok(at(frame)) };
        let up = tree.at_first(level, frame).map_or(0.0, |pose| (pose.0.rotation * nalgebra::Vector3::z()).z);
        if up < FRAC_PI_6.cos() {
            return Ok(at(frame));
        }
        let seen = format!("{topic}: its frame, {frame}, has z up in {level}");
        if mentions(frame, &["optical"]) {
            self.warnings.push(format!("{seen}; unless the camera looks upward, turn that frame to optical axes"));
            return Ok(at(frame));
        }
        self.warnings.push(format!("{seen}, so it is taken for a body's frame and turned to optical axes; {keep}"));
        Ok(Mount { frame_from_sensor: body_from_optical(), ..at(frame) })
    }
}
