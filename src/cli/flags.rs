//! Flags that several subcommands share.

use std::path::{Path, PathBuf};

use clap::Args;

use crate::config::{PoseSettings, PoseSource, SensorSet};
use crate::formats::{Choices, Input, OpenOptions};
use crate::frame::{Modality, SensorKind};
use crate::geometry::Region;
use crate::{Config, Error, Result};

#[derive(Args)]
#[command(next_help_heading = "Settings")]
pub(super) struct Basics {
    /// A TOML file of settings; config/default.toml lists them all
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Change one setting, as in --set depth.fill_holes=2
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
    /// The most memory for the whole process, such as 512MiB
    #[arg(long, value_name = "SIZE")]
    memory: Option<String>,
    /// Denoise finished submaps and exports by total variation
    #[arg(long)]
    regularize: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Settings")]
pub(super) struct Settings {
    #[command(flatten)]
    basics: Basics,
    /// The edge of the finest voxel
    #[arg(long, value_name = "METRES", allow_negative_numbers = true)]
    voxel: Option<String>,
    /// The most resolution levels; 1 is uniform
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    levels: Option<String>,
    /// Ignore readings beyond this depth or range
    #[arg(long, value_name = "METRES", allow_negative_numbers = true)]
    max_range: Option<String>,
    /// Whether poses may be corrected, or the station is to do it [default: auto, which is on but for ground truth]
    #[arg(long, value_name = "auto|on|off|station")]
    correct: Option<String>,
}

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, as in volume.voxel=2cm")?;
    Ok((key.trim().into(), value.trim().into()))
}

pub(super) fn corners(text: &str) -> Result<Region, &'static str> {
    match text.split(',').map(|number| number.trim().parse()).collect::<Result<Vec<f64>, _>>().as_deref() {
        Ok(&[x0, y0, z0, x1, y1, z1]) => Region::new([x0, y0, z0], [x1, y1, z1]).ok(),
        _ => None,
    }
    .ok_or("give six numbers with commas between them: the low corner, then the high one")
}

impl Basics {
    pub fn load(&self) -> Result<Config> {
        self.load_between(&[], &[])
    }

    /// Over a subcommand's own defaults, and under its other flags.
    fn load_between(&self, defaults: &[(&str, &str)], flags: &[(&str, &Option<String>)]) -> Result<Config> {
        let defaults =
            defaults.iter().filter(|_| self.config.is_none()).map(|&(key, value)| (key.into(), value.into()));
        let own = [("memory.limit", &self.memory), ("regularize.enabled", &self.regularize.then(|| "true".into()))];
        let flags = flags.iter().chain(&own).filter_map(|&(key, value)| Some((key.into(), value.clone()?)));
        let values: Vec<_> = defaults.chain(self.set.clone()).chain(flags).collect();
        let mut config = Config::layered(self.config.as_deref(), &values)?;
        config.memory.whole_process = true;
        Ok(config)
    }
}

impl Settings {
    pub fn load(&self) -> Result<Config> {
        self.load_over(&[])
    }

    /// Opens a recording that is to be fused, and loads the settings for it.
    pub fn open(&self, source: &Source, input: &Path) -> Result<(Input, Config)> {
        // What is read depends on how poses are found. The other settings may suit only a recording that sees far.
        let mut poses = self.load().or_else(|_| self.load_over(&[("volume.voxel", "10cm")]))?.poses;
        let recording = source.open(input, &mut poses)?;
        let mut config = self.load_for(&recording)?;
        config.poses = poses;
        Ok((recording, config))
    }

    /// With defaults that suit a recording's sensor: a laser or a wide stereo rig sees far, and coarsely.
    fn load_for(&self, recording: &Input) -> Result<Config> {
        match recording.calibration().kind {
            SensorKind::Lidar => self.load_over(&[("volume.voxel", "10cm")]),
            SensorKind::Stereo(rig) if rig.baseline() > 0.25 => {
                self.load_over(&[("volume.voxel", "10cm"), ("depth.max_range", "25m")])
            }
            SensorKind::Stereo(_) => self.load_over(&[("volume.voxel", "4cm")]),
            _ => self.load(),
        }
    }

    /// With a subcommand's own defaults, which a settings file replaces.
    pub fn load_over(&self, defaults: &[(&str, &str)]) -> Result<Config> {
        let flags = [
            ("volume.voxel", &self.voxel),
            ("volume.levels", &self.levels),
            ("depth.max_range", &self.max_range),
            ("lidar.max_range", &self.max_range),
            ("backend.correct", &self.correct),
        ];
        self.basics.load_between(defaults, &flags)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Recording")]
pub(super) struct Source {
    /// The recording's own poses, none but what voxeld estimates, or a TUM or KITTI pose file for the sensor that is
    /// fused [default: recorded, where there are any]
    #[arg(long, value_name = "recorded|estimate|FILE")]
    poses: Option<PathBuf>,
    /// What poses are estimated from, of imu, camera, stereo, depth and lidar; poses that --poses gives are then
    /// refined [default: the best set that there is]
    #[arg(long, value_name = "LIST")]
    odometry_sensors: Option<SensorSet>,
    #[command(flatten)]
    rig: Rig,
}

#[derive(Args)]
#[command(next_help_heading = "Sensor")]
pub(super) struct Rig {
    /// A calibration in place of the recording's own; repeat it for a second camera or the IMU
    #[arg(long, value_name = "FILE")]
    calibration: Vec<PathBuf>,
    /// What is fused; by default the first of rgbd, lidar and stereo that the recording has
    #[arg(long, value_name = "rgbd|stereo|lidar")]
    sensor: Option<Modality>,
    /// A ROS topic to use, where there are several of its kind; repeat it for others
    #[arg(long, value_name = "TOPIC")]
    topic: Vec<String>,
    /// The ROS frame that the map is in [default: odom, or else the root of the tree]
    #[arg(long, value_name = "FRAME")]
    fixed_frame: Option<String>,
    /// The ROS frame of the sensor, in place of the one in its messages
    #[arg(long, value_name = "FRAME")]
    sensor_frame: Option<String>,
}

impl Rig {
    pub fn options(&self, poses: &PoseSettings) -> OpenOptions {
        let (fixed_frame, sensor_frame) = (self.fixed_frame.clone(), self.sensor_frame.clone());
        let ros = Choices { topics: self.topic.clone(), fixed_frame, sensor_frame };
        OpenOptions {
            calibration: self.calibration.clone(),
            sensor: self.sensor,
            ros,
            without_poses: poses.source == PoseSource::Estimate,
            odometry: (poses.source != PoseSource::Given).then_some(poses.sensors),
            ..OpenOptions::default()
        }
    }
}

impl Source {
    /// Takes what the flags say of poses into the settings.
    pub fn options(&self, settings: &mut PoseSettings) -> Result<OpenOptions> {
        settings.sensors = self.odometry_sensors.unwrap_or(settings.sensors);
        let named = |word: &str| self.poses.as_deref() == Some(Path::new(word));
        if let Some(word) = ["given", "refine"].into_iter().find(|word| named(word) && !Path::new(word).exists()) {
            let mend = "give recorded, estimate or a file; with --odometry-sensors too, the poses are refined";
            return Err(Error::input(format_args!("--poses {word}"), "is for `voxeld serve`", mend));
        }
        settings.source = match (&self.poses, settings.source) {
            _ if named("estimate") => PoseSource::Estimate,
            (None, PoseSource::Given) if self.odometry_sensors.is_some() => PoseSource::Estimate,
            (Some(_), PoseSource::Given | PoseSource::Estimate) if self.odometry_sensors.is_some() => {
                PoseSource::Refine
            }
            (Some(_), PoseSource::Estimate) => PoseSource::Given,
            (_, source) => source,
        };
        let poses = self.poses.clone().filter(|_| !named("recorded") && !named("estimate"));
        Ok(OpenOptions { poses, ..self.rig.options(settings) })
    }

    /// Opens a recording that is to be fused, and logs what is wrong with it. If it has no poses and none were asked
    /// for, the settings are changed to estimate them.
    pub fn open(&self, input: &Path, settings: &mut PoseSettings) -> Result<Input> {
        let mut recording = Input::open(input, &self.options(settings)?)?;
        if !recording.has_poses() && self.poses.is_none() && settings.source == PoseSource::Given {
            let why = recording.warnings().first().map_or("", String::as_str);
            tracing::warn!("{why}; so they are estimated, as with --poses estimate");
            settings.source = PoseSource::Estimate;
            recording = Input::open(input, &self.options(settings)?)?;
        }
        recording.found().iter().for_each(|(role, choice)| tracing::info!("{role}: {choice}"));
        let posed = recording.has_poses() || settings.source == PoseSource::Estimate;
        if let (false, Some((why, others))) = (posed, recording.warnings().split_first()) {
            others.iter().for_each(|warning| tracing::warn!("{warning}"));
            return Err(Error::new(crate::ErrorKind::Input, why));
        }
        recording.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(recording)
    }
}
