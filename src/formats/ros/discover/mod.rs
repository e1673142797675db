//! Finds which topics and frames make a sensor, its poses and its IMU.
//!
//! Where one reading is clearly the best it is taken, and the others are named. Where two are as good, nothing is
//! guessed: the error lists them with the flag that chooses.

mod aids;
mod cameras;
mod mount;
mod poses;
mod topics;

use self::aids::Imu;
use self::mount::Mount;
use super::route::Route;
use super::{Facts, Survey, rooted};
use crate::formats::OpenOptions;
use crate::formats::calibration::Calibrations;
use crate::frame::Modality;
use crate::{Calibration, CameraCalibration, Error, Result};

/// What the user has decided.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Choices {
    /// Each is used in the role that its type gives it.
    pub topics: Vec<String>,
    pub fixed_frame: Option<String>,
    pub sensor_frame: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    /// The sensor that is fused.
    pub(in crate::formats) calibration: Calibration,
    pub(in crate::formats) calibration_source: String,
    pub(super) fused: Source,
    #[cfg(feature = "ros2")]
    pub(super) mount: Mount,
    /// Sensors that serve odometry alone.
    pub(super) aids: Vec<(Aid, Source)>,
    pub(super) imu: Option<Imu>,
    /// The error says why there are no poses. `None` if none are wanted.
    pub(super) route: Option<Result<Route>>,
    /// The kinds of sensor that there are.
    pub(in crate::formats) sensors: Vec<Modality>,
    /// What was chosen for each role, and what else could have been.
    pub found: Vec<(&'static str, String)>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug)]
pub(super) enum Aid {
    Rig(Calibration),
    Camera(CameraCalibration),
}

#[derive(Clone, Debug)]
pub(super) struct Source {
    /// Of depth images, left images or clouds.
    pub topic: String,
    /// Of colour or right images.
    pub second: Option<String>,
    pub deskewed: bool,
}

/// A sensor, with where it is in the frame tree.
struct Rig<'a> {
    facts: &'a Facts,
    source: Source,
    /// It is not placed on the body yet, unless its file does that.
    calibration: Result<(Calibration, String)>,
    is_placed: bool,
    mount: Mount,
}

/// The search in one survey.
struct Finder<'a> {
    survey: &'a Survey,
    options: &'a OpenOptions,
    files: &'a Calibrations,
    /// The topics that the user named.
    named: Vec<&'a Facts>,
    found: Vec<(&'static str, String)>,
    warnings: Vec<String>,
}

impl Plan {
    pub fn find(survey: &Survey, options: &OpenOptions) -> Result<Self> {
        let files = Calibrations::read(&options.calibration)?;
        let named = options.ros.topics.iter().map(|name| named(survey, name)).collect::<Result<_>>()?;
        let mut finder = Finder { survey, options, files: &files, named, found: Vec::new(), warnings: Vec::new() };
        let sensors = finder.sensors();
        let rig = finder.rig(finder.modality(&sensors)?, true)?;
        let wants_poses = options.poses.is_none() && !options.without_poses;
        let route = wants_poses.then(|| finder.route(&rig)).transpose()?;
        let (mut calibration, calibration_source) = rig.calibration.clone().map_err(|error| match &route {
            Some(Err(lack)) => Error::new(error.kind(), format_args!("{error}\nIt also {lack}")),
            _ => error,
        })?;
        if !rig.is_placed {
            calibration.body_from_sensor = rig.mount.on_body(&survey.tree).1;
        }
        let (imu, aids) = match options.odometry {
            Some(wish) => finder.aids(wish, &rig, &calibration, &sensors)?,
            None => (None, Vec::new()),
        };
        let Finder { found, warnings, .. } = finder;
        let mut plan = Self {
            calibration,
            calibration_source,
            fused: rig.source,
            #[cfg(feature = "ros2")]
            mount: rig.mount,
            aids,
            imu,
            route,
            sensors,
            found,
            warnings,
        };
        let is_used = |name: &String| plan.topics().contains(name) || plan.found.iter().any(|it| it.1.contains(name));
        let unused: Vec<_> = options.ros.topics.iter().map(|name| rooted(name)).filter(|name| !is_used(name)).collect();
        plan.warnings.extend(unused.iter().map(|name| format!("--topic {name}: has no part in what is mapped")));
        Ok(plan)
    }

    /// Why there are no poses, if they are wanted.
    pub fn lack(&self) -> Option<&Error> {
        self.route.as_ref()?.as_ref().err()
    }

    /// The topic whose messages are the frames.
    pub fn frames_topic(&self) -> &str {
        &self.fused.topic
    }

    /// All that are read.
    pub fn topics(&self) -> Vec<String> {
        let sources = self.aids.iter().map(|aid| &aid.1).chain([&self.fused]);
        let sensors = sources.flat_map(|source| source.second.iter().chain([&source.topic]));
        let imu = self.imu.iter().flat_map(|imu| imu.accelerometer.iter().chain([&imu.topic]));
        let poses = self.route.iter().flatten().flat_map(|route| route.edges().map(|edge| &edge.topic));
        let mut topics: Vec<_> = poses.chain(imu).chain(sensors).cloned().collect();
        topics.sort();
        topics.dedup();
        topics
    }
}

fn named<'a>(survey: &'a Survey, name: &str) -> Result<&'a Facts> {
    let (name, flag) = (rooted(name), format!("--topic {name}"));
    match survey.topics.get(&name) {
        Some(facts) if facts.topic.kind.is_some() => Ok(facts),
        Some(facts) => {
            let problem = format_args!("is of the type {}, which is not read", facts.topic.type_name);
            Err(Error::input(flag, problem, "name a topic of images, clouds, scans, poses or an IMU"))
        }
        None => {
            let known = survey.of_kind(|_| true).map(Facts::name);
            let nearest = known.min_by_key(|known| strsim::levenshtein(known, &name));
            let mend = nearest.map_or("none can be read".into(), |nearest| format!("did you mean {nearest}?"));
            Err(Error::input(flag, "no such topic has a message", mend))
        }
    }
}

/// The first few, for a message.
fn listed<T: AsRef<str>>(items: impl IntoIterator<Item = T>, between: &str) -> String {
    const MOST: usize = 12;
    let mut items = items.into_iter();
    let mut shown: Vec<_> = items.by_ref().take(MOST).map(|item| item.as_ref().to_owned()).collect();
    shown.extend(Some(items.count()).filter(|&more| more > 0).map(|more| format!("{more} more")));
    shown.join(between)
}

/// Whether one of the words between the slashes and underscores of a name starts with one of these.
fn mentions(name: &str, starts: &[&str]) -> bool {
    name.to_lowercase().split(['/', '_']).any(|word| starts.iter().any(|start| word.starts_with(start)))
}
