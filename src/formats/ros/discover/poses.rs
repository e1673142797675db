//! Where a sensor's poses come from: the frame tree, or a topic of poses.

use super::mount::{base_above, is_base};
use super::{Facts, Finder, Rig, listed, mentions};
use crate::formats::ros::frames::Edge;
use crate::formats::ros::messages::Kind;
use crate::formats::ros::route::Route;
use crate::{Error, Pose, Result};

/// Topics of poses at which the robot is not.
const WISHES: [&str; 6] = ["goal", "initialpose", "setpoint", "target", "waypoint", "desired"];

/// Whether a frame's name says that it stays where it is.
pub(super) fn is_world(frame: &str) -> bool {
    mentions(frame, &["odom", "map", "world", "earth", "init", "origin"])
}

fn lack(problem: impl std::fmt::Display, mend: impl std::fmt::Display) -> Error {
    Error::input("has no poses", problem, format_args!("{mend}, or give them with --poses FILE"))
}

impl<'a> Finder<'a> {
    /// The inner error says why there are no poses. The outer one asks for a choice.
    pub(super) fn route(&mut self, rig: &Rig) -> Result<Result<Route>> {
        let route = self.find_route(rig)?;
        Ok(route.and_then(|route| {
            let frames = &rig.facts.stamps;
            let apart = route.edges().find(|edge| edge.moves && !edge.stamps.meets(frames));
            match apart.and_then(|edge| Some((edge, edge.stamps.span?, frames.span?))) {
                None => Ok(route),
                Some((Edge { topic, parent, child, .. }, (first, last), (from, to))) => Err(lack(
                    format_args!(
                        "{parent} to {child} on {topic} runs from {first} to {last} s, but {} from {from} to {to}, \
                         which is {:.3} s off",
                        rig.facts.name(),
                        from.since(first)
                    ),
                    "stamp both by one clock",
                )),
            }
        }))
    }

    fn find_route(&mut self, rig: &Rig) -> Result<Result<Route>> {
        let (tree, frame) = (&self.survey.tree, rig.mount.frame.as_str());
        let given = self.options.ros.fixed_frame.as_deref().map(|frame| frame.trim_start_matches('/'));
        let is_track = |facts: &&Facts| facts.edge.as_ref().is_some_and(|it| given.is_none_or(|to| to == it.parent));
        let is_meant = |facts: &&Facts| self.is_named(facts) || !mentions(facts.name(), &WISHES);
        let tracks: Vec<_> = self.survey.of_kind(Kind::is_pose).filter(is_track).filter(is_meant).collect();
        if let Some(given) =
            given.filter(|&given| given != frame && tracks.is_empty() && !tree.frames().contains(given))
        {
            let parents = self.survey.topics.values().filter_map(|facts| Some(facts.edge.as_ref()?.parent.as_str()));
            let mend = format!("give one of {}", listed(parents.chain(tree.frames()), ", "));
            return Err(Error::input(format_args!("--fixed-frame {given}"), "there is no such frame", mend));
        }
        if rig.facts.look().is_none() && is_world(frame) && given.is_none_or(|given| given == frame) {
            let problem = format_args!("the clouds of {} are in the fixed frame {frame} already", rig.facts.name());
            return Ok(Err(lack(problem, "record them in the sensor's own frame")));
        }
        let by_tree = self.by_tree(frame, given, rig.mount.frame_from_sensor);
        let is_asked = tracks.iter().any(|facts| self.is_named(facts));
        let moves = |route: &Route| route.edges().any(|edge| edge.moves);
        let any_moves = tracks.iter().any(|facts| facts.edge.as_ref().is_some_and(|edge| edge.moves));
        // A tree whose root is the robot itself only tells how its joints move.
        let is_enough = |(route, _): &(Route, _)| {
            (given.is_some() || !is_base(tree.root(frame))) && (moves(route) || !any_moves) && !is_asked
        };
        if by_tree.as_ref().is_some_and(is_enough) || tracks.is_empty() {
            let Some((route, mut how)) = by_tree.or_else(|| self.by_file(rig, given)) else {
                return Ok(Err(self.unposed(frame, given, &tracks)));
            };
            if !tracks.is_empty() {
                how += &format!("; --topic also takes {}", listed(tracks.iter().map(|it| it.name()), ", "));
            }
            self.found.push(("poses from", how));
            return Ok(Ok(route));
        }
        let is_linked = |facts: &&Facts| self.by_topic(rig, facts).is_some() && (!is_asked || self.is_named(facts));
        let linked: Vec<_> = tracks.iter().copied().filter(is_linked).collect();
        if linked.is_empty() {
            return Ok(Err(self.unposed(frame, given, &tracks)));
        }
        let rank = |finder: &Self, facts: &Facts| {
            let is_sure = finder.by_topic(rig, facts).is_some_and(|(_, doubt)| doubt.is_none());
            (facts.count > 1, is_sure, facts.topic.kind == Some(Kind::Odometry))
        };
        let chosen = self.choose("poses from", &linked, rank)?;
        let (route, doubt) = self.by_topic(rig, chosen).ok_or_else(|| Error::other("the topic was linked"))?;
        self.warnings.extend(doubt);
        Ok(Ok(route))
    }

    /// With its description. `odom` is preferred to `map`, which jumps whenever a localiser corrects it.
    fn by_tree(&self, frame: &str, given: Option<&str>, tail: Pose) -> Option<(Route, String)> {
        let tree = &self.survey.tree;
        let above = || tree.above(frame).map(|edge| edge.parent.as_str());
        let is_driven = |fixed: &&str| tree.path(fixed, frame).is_some_and(|it| it.iter().any(|it| !it.0.is_static));
        let odom = above().filter(is_driven).find(|fixed| mentions(fixed, &["odom"]));
        let fixed = given.or(odom).unwrap_or(tree.root(frame));
        let steps = tree.path(fixed, frame)?;
        if given.is_none() && (fixed == frame || !(is_world(fixed) || steps.iter().any(|(edge, _)| edge.moves))) {
            return None;
        }
        let frames = steps.iter().map(|&(edge, inverted)| if inverted { &edge.parent } else { &edge.child });
        let mut how = format!("the frame tree, {}", listed([fixed].into_iter().chain(frames.map(|it| &**it)), " > "));
        let others = listed(above().filter(|&other| other != fixed && is_world(other)), ", ");
        if !others.is_empty() {
            how += &format!("; --fixed-frame also takes {others}");
        }
        Some((Route::new(None, &steps, tail), how))
    }

    /// Across a break in the tree, by where a calibration file puts the sensor on the body.
    fn by_file(&mut self, rig: &Rig, given: Option<&str>) -> Option<(Route, String)> {
        let (tree, (calibration, source)) =
            (&self.survey.tree, rig.calibration.as_ref().ok().filter(|_| rig.is_placed)?);
        let bases = || tree.frames().into_iter().filter(|frame| is_base(frame));
        let mut moving = tree.edges().filter(|edge| edge.moves).map(|edge| edge.child.as_str());
        let body = bases().next_back().or_else(|| moving.next().filter(|_| moving.next().is_none()))?;
        let found = self.by_tree(body, given, calibration.body_from_sensor)?;
        let frame = &rig.mount.frame;
        self.warnings.push(format!("no transform leads to {frame:?}, so {body} is taken for the body in {source}"));
        Some(found)
    }

    /// With a warning, if something had to be assumed.
    fn by_topic(&self, rig: &Rig, facts: &Facts) -> Option<(Route, Option<String>)> {
        let (tree, edge, frame) = (&self.survey.tree, facts.edge.as_ref()?, rig.mount.frame.as_str());
        let topic = facts.name();
        let through =
            |child: &str| Some(Route::new(Some(edge), &tree.path(child, frame)?, rig.mount.frame_from_sensor));
        let by_file = || {
            let (calibration, source) = rig.calibration.as_ref().ok().filter(|_| rig.is_placed)?;
            let doubt =
                format!("{topic}: no transform leads to {frame:?}, so these are taken for the body in {source}");
            Some((Route::new(Some(edge), &[], calibration.body_from_sensor), Some(doubt)))
        };
        // Where the tree reaches the child only through the fixed frame, that would count the motion twice.
        if !edge.child.is_empty() {
            let is_direct = |path: Vec<_>| path.iter().all(|(step, _): &(&Edge, _)| !is_world(&step.parent));
            let direct = through(&edge.child).filter(|_| tree.path(&edge.child, frame).is_some_and(is_direct));
            return direct.map(|route| (route, None)).or_else(by_file);
        }
        if self.options.ros.sensor_frame.is_some() {
            return Some((through(frame)?, None));
        }
        let assumed = |child: &str| {
            let axes = if child == frame && rig.facts.look().is_some() { ", in optical axes" } else { "" };
            let doubt = format!(
                "{topic}: does not say whose poses it holds, so they are taken for those of {child:?}{axes}; \
                 --sensor-frame {frame} makes them the sensor's own"
            );
            Some((through(child)?, Some(doubt)))
        };
        let top = tree.above(frame).take_while(|edge| !edge.moves && !is_world(&edge.parent)).last();
        by_file().or_else(|| assumed(base_above(tree, frame).or(top.map(|edge| &*edge.parent)).unwrap_or(frame)))
    }

    fn unposed(&self, frame: &str, given: Option<&str>, tracks: &[&Facts]) -> Error {
        let (tree, root) = (&self.survey.tree, self.survey.tree.root(frame));
        let reach = match root == frame {
            true => format!("no transform leads to the sensor's frame, {frame:?}"),
            false => format!("the sensor's frame, {frame:?}, hangs from {root:?}, to which no transform leads"),
        };
        let topics = tracks.iter().filter_map(|facts| facts.edge.as_ref());
        let moving = topics.chain(tree.edges().filter(|edge| edge.moves && tree.root(&edge.child) != root));
        let moving: Vec<_> = moving.collect();
        let described = moving.iter().map(|edge| format!("{} moves {:?} in {:?}", edge.topic, edge.child, edge.parent));
        match (moving.first(), given) {
            (Some(first), _) => lack(
                format_args!("{reach}, while {}", listed(described, ", ")),
                format_args!(
                    "publish a static transform from {:?} to {root:?}, or place the sensor with [body_from_sensor] in \
                     a --calibration file",
                    first.child
                ),
            ),
            (None, Some(given)) => lack(format_args!("{reach} from {given:?}"), "give another --fixed-frame"),
            (None, None) => lack(
                format_args!("{reach}, and there is no topic of poses"),
                "record /tf and /tf_static or an Odometry topic, give --fixed-frame if the sensor stands still",
            ),
        }
    }
}
