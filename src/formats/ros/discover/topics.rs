//! Which topics could be each kind of sensor, and the choice among them.

use super::{Facts, Finder, Rig, Source, listed, mentions};
use crate::formats::calibration::Hints;
use crate::formats::ros::messages::Kind;
use crate::formats::ros::picture::Shade;
use crate::frame::Modality;
use crate::{Error, Result};

/// Images of 16-bit integers or floats that are no depth.
const NOT_DEPTH: [&str; 10] =
    ["ir", "infra", "confidence", "amplitude", "intensity", "disparity", "thermal", "signal", "label", "noise"];
/// Clouds that a mapper or a filter made.
const DERIVED: [&str; 9] =
    ["map", "registered", "filter", "downsample", "voxel", "feature", "costmap", "ground", "obstacle"];
/// How the name of a left camera becomes that of its right one.
const SIDES: [(&str, &str); 9] = [
    ("left", "right"),
    ("Left", "Right"),
    ("cam0", "cam1"),
    ("cam_0", "cam_1"),
    ("camera0", "camera1"),
    ("infra1", "infra2"),
    ("fisheye1", "fisheye2"),
    ("Infrared_1", "Infrared_2"),
    ("Fisheye_1", "Fisheye_2"),
];

impl<'a> Finder<'a> {
    pub(super) fn is_named(&self, facts: &Facts) -> bool {
        self.named.iter().any(|named| named.name() == facts.name())
    }

    fn is_depth(&self, facts: &Facts) -> bool {
        let (says_depth, says_other) = (mentions(facts.name(), &["depth"]), mentions(facts.name(), &NOT_DEPTH));
        let is_aligned = facts.name().contains("depth_to_");
        match facts.look().map(|look| look.shade) {
            Some(Shade::Depth) => !says_other || is_aligned || self.is_named(facts),
            Some(Shade::Wide) => (says_depth || self.is_named(facts)) && !says_other,
            _ => false,
        }
    }

    fn depths(&self) -> Vec<&'a Facts> {
        self.survey.topics.values().filter(|facts| self.is_depth(facts)).collect()
    }

    /// Images of what a camera sees, in colour or grey.
    pub(super) fn views(&self) -> Vec<&'a Facts> {
        let is_view = |facts: &&Facts| facts.look().is_some_and(|it| it.shade != Shade::Unknown && !it.is_float);
        self.survey.topics.values().filter(is_view).filter(|facts| !self.is_depth(facts)).collect()
    }

    fn lasers(&self) -> Vec<&'a Facts> {
        let lasers = self.survey.of_kind(|kind| matches!(kind, Kind::PointCloud | Kind::Livox | Kind::LaserScan));
        lasers.filter(|facts| facts.first.is_some()).collect()
    }

    /// By the topics in the calibration, or by their names, or else the two that the user named, in that order.
    fn pairs(&self) -> Vec<[&'a Facts; 2]> {
        let views = self.views();
        let view = |name: &str| views.iter().copied().find(|view| view.name() == name);
        let calibrated = |topic: &str| view(topic).or_else(|| view(&format!("{topic}/compressed")));
        if let Some([Some(left), Some(right)]) = self.files.stereo_topics().map(|topics| topics.map(calibrated)) {
            return vec![[left, right]];
        }
        let pair = |&left: &&'a Facts| {
            let mut sides = SIDES.iter().filter(|(side, _)| left.name().contains(side));
            Some([left, sides.find_map(|(side, other)| view(&left.name().replace(side, other)))?])
        };
        let pairs: Vec<_> = views.iter().filter_map(pair).collect();
        match self.named.iter().filter_map(|named| view(named.name())).collect::<Vec<_>>()[..] {
            [left, right] if !pairs.iter().any(|pair| pair.iter().all(|it| self.is_named(it))) => vec![[left, right]],
            _ => pairs,
        }
    }

    /// Sensors that measure range come before the one that infers it.
    pub(super) fn sensors(&self) -> Vec<Modality> {
        let counts = [self.depths().len(), self.lasers().len(), self.pairs().len()];
        let kinds = [Modality::Rgbd, Modality::Lidar, Modality::Stereo].into_iter().zip(counts);
        kinds.filter(|&(_, count)| count > 0).map(|(kind, _)| kind).collect()
    }

    pub(super) fn modality(&self, sensors: &[Modality]) -> Result<Modality> {
        let candidates = |kind| match kind {
            Modality::Rgbd => self.depths(),
            Modality::Lidar => self.lasers(),
            Modality::Stereo => self.pairs().into_flattened(),
        };
        let named = sensors.iter().copied().find(|&kind| candidates(kind).iter().any(|it| self.is_named(it)));
        let calibrated = self.files.modality().filter(|kind| sensors.contains(kind));
        match (self.options.sensor.or(named).or(calibrated), sensors) {
            (_, []) => {
                let described = |facts: &Facts| match (facts.look(), &facts.faults) {
                    (Some(look), _) => format!("{} ({})", facts.name(), look.encoding),
                    (None, Some((_, fault))) if facts.first.is_none() => format!("{} ({fault})", facts.name()),
                    _ => format!("{} ({})", facts.name(), facts.topic.type_name),
                };
                let (read, others): (Vec<_>, _) = self.survey.topics.values().partition(|it| it.topic.kind.is_some());
                let problem = match listed(read.into_iter().chain(others).map(described), ", ").as_str() {
                    "" => "there is no message".into(),
                    topics => format!("there is no depth image, cloud, scan or stereo pair among {topics}"),
                };
                let mend = "record one of those, or name a depth topic or the left and right topics with --topic";
                Err(Error::input("has nothing to map", problem, mend))
            }
            (Some(wanted), _) if !sensors.contains(&wanted) => {
                let mend = format!("give --sensor {}", listed(sensors.iter().map(|kind| kind.name()), " or "));
                Err(Error::input("--sensor", format_args!("there are no {wanted} frames"), mend))
            }
            (wanted, _) => Ok(wanted.unwrap_or(sensors[0])),
        }
    }

    /// The candidate that the user named, or else of the highest rank. A tie is an error, unless its topics have one
    /// frame and so show the same.
    pub(super) fn choose<R: Ord>(
        &mut self,
        role: &'static str,
        candidates: &[&'a Facts],
        rank: impl Fn(&Self, &'a Facts) -> R,
    ) -> Result<&'a Facts> {
        let ranked: Vec<_> = candidates.iter().map(|&it| ((self.is_named(it), rank(self, it)), it)).collect();
        let top = ranked.iter().map(|(rank, _)| rank).max();
        let best: Vec<_> = ranked.iter().filter(|(rank, _)| Some(rank) == top).map(|&(_, facts)| facts).collect();
        let is_same = |other: &&Facts| other.frame == best[0].frame && other.look().is_some() && !self.is_named(other);
        let (&chosen, rivals) = best.split_first().ok_or_else(|| Error::other("there is nothing to choose from"))?;
        if !rivals.iter().all(is_same) {
            let described = best.iter().map(|facts| format!("{} (frame {:?})", facts.name(), facts.frame));
            let problem = format_args!("it could be {}", listed(described, " or "));
            return Err(Error::input(role, problem, format_args!("choose one, as with --topic {}", chosen.name())));
        }
        let others = listed(candidates.iter().map(|it| it.name()).filter(|&name| name != chosen.name()), ", ");
        let others = if others.is_empty() { others } else { format!("; --topic also takes {others}") };
        let kind = chosen.look().map_or(&chosen.topic.type_name, |look| &look.encoding);
        self.found.push((role, format!("{} ({kind}, frame {:?}){others}", chosen.name(), chosen.frame)));
        Ok(chosen)
    }

    /// `is_fused` is false for a sensor that serves odometry alone.
    pub(super) fn rig(&mut self, modality: Modality, is_fused: bool) -> Result<Rig<'a>> {
        let is_raw = |facts: &Facts| facts.look().is_some_and(|look| !look.is_compressed);
        let (facts, right) = match modality {
            Modality::Rgbd => {
                let views = self.views();
                let rank = |finder: &Self, depth: &'a Facts| {
                    let is_colored = |view: &&Facts| view.look().is_some_and(|look| look.shade == Shade::Color);
                    let is_registered = views.iter().filter(|it| is_colored(it)).any(|view| view.frame == depth.frame);
                    (finder.info(depth).is_some(), is_registered, is_raw(depth))
                };
                (self.choose("depth", &self.depths(), rank)?, None)
            }
            Modality::Lidar => {
                let rank = |_: &Self, laser: &Facts| {
                    let is_derived = mentions(laser.name(), &DERIVED) || super::poses::is_world(&laser.frame);
                    let is_camera = mentions(&laser.frame, &["optical"]) || mentions(laser.name(), &["depth"]);
                    (!is_derived, !is_camera, laser.topic.kind != Some(Kind::LaserScan))
                };
                (self.choose("laser", &self.lasers(), rank)?, None)
            }
            Modality::Stereo => {
                let pairs = self.pairs();
                let right = |left: &Facts| pairs.iter().find(|pair| pair[0].name() == left.name()).map(|pair| pair[1]);
                let rank = |finder: &Self, left: &'a Facts| {
                    let is_named = right(left).is_some_and(|right| finder.is_named(right));
                    // A calibration file is of the raw images, and the bag's own is surest of the rectified ones.
                    let suits = is_rectified(left) == finder.files.modality().is_none();
                    (is_named, finder.info(left).is_some(), suits, is_raw(left), left.look().map(|look| look.shade))
                };
                let left = self.choose("left", &pairs.iter().map(|pair| pair[0]).collect::<Vec<_>>(), rank)?;
                self.found.extend(right(left).map(|right| ("right", right.name().into())));
                (left, right(left))
            }
        };
        let frame = self.options.ros.sensor_frame.as_deref().filter(|_| is_fused);
        let mount = self.mount(facts, frame)?;
        let hints = Hints { size: facts.look().map(|look| look.size), rectified: is_rectified(facts) };
        // A file of one camera may be of the colour camera, which says nothing of depth in another frame.
        let is_of_color = |view: &&Facts| view.frame != facts.frame && self.files.names_topic(view.name());
        let is_of_color =
            modality == Modality::Rgbd && self.files.eyes.len() == 1 && self.views().iter().any(is_of_color);
        let given = self.files.sensor(modality, hints).filter(|_| !is_of_color).transpose()?;
        if is_fused && given.is_none() && self.files.modality().is_some() {
            self.warnings.push(format!("{}: does not describe the sensor of {}", self.files.source, facts.name()));
        }
        let source = Source { topic: facts.name().into(), second: None, deskewed: false };
        let is_placed = given.is_some_and(|file| file.body_from_sensor.is_some());
        let mut rig = Rig { facts, source, calibration: Err(Error::other("")), is_placed, mount };
        rig.calibration = self.calibrate(&mut rig, modality, given, right);
        Ok(rig)
    }
}

pub(super) fn is_rectified(images: &Facts) -> bool {
    mentions(images.name(), &["rect", "undistort"])
}
