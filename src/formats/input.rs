//! What a command is given to map: a folder of files, or a ROS bag.

use std::path::Path;

use super::bag::{Bag, is_bag};
use super::calibration::Calibrations;
use super::recording::is_recording;
use super::ros::Choices;
use super::{OpenOptions, Recording};
use crate::frame::Reading;
use crate::{Calibration, Error, ImuSample, Measurement, Result};

pub(crate) enum Input {
    /// With the files that were given, which may speak of its IMU.
    Folder(Box<Recording>, Box<Calibrations>),
    Bag(Box<Bag>),
}

/// A data set's folder may hold its bag too, and the files are quicker to read.
pub(super) fn is_read_as_bag(path: &Path) -> bool {
    is_bag(path) && !is_recording(path)
}

impl OpenOptions {
    /// A mistake in a small file should not wait for a long survey.
    pub(crate) fn check_calibration(&self) -> Result<()> {
        Calibrations::read(&self.calibration).map(drop)
    }
}

impl Input {
    pub(crate) fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        if is_read_as_bag(path) {
            return Ok(Self::Bag(Box::new(Bag::open(path, options)?)));
        }
        let recording = Recording::open(path, options)?;
        if options.ros != Choices::default() {
            let mend = "leave out --topic, --fixed-frame and --sensor-frame";
            return Err(Error::input(path.display(), "is no bag, so it has no topics or frames", mend));
        }
        Ok(Self::Folder(Box::new(recording), Box::new(Calibrations::read(&options.calibration)?)))
    }

    /// How many frames [`Self::readings`] yields, errors included. For a long bag it is an estimate.
    pub(crate) fn frames(&self) -> usize {
        match self {
            Self::Folder(recording, _) => recording.frames(),
            Self::Bag(bag) => bag.frames,
        }
    }

    /// Of the sensor that is fused.
    pub(crate) fn calibration(&self) -> &Calibration {
        match self {
            Self::Folder(recording, _) => &recording.calibration,
            Self::Bag(bag) => &bag.plan.calibration,
        }
    }

    /// If it has none though they were wanted, the first warning says why.
    pub(crate) fn has_poses(&self) -> bool {
        match self {
            Self::Folder(recording, _) => recording.has_poses(),
            Self::Bag(bag) => bag.has_poses,
        }
    }

    /// What was skipped or looks wrong, for the user to see once.
    pub(crate) fn warnings(&self) -> &[String] {
        match self {
            Self::Folder(recording, _) => recording.warnings(),
            Self::Bag(bag) => &bag.warnings,
        }
    }

    /// The topics and frames that were chosen, by their role.
    pub(crate) fn found(&self) -> &[(&'static str, String)] {
        match self {
            Self::Folder(..) => &[],
            Self::Bag(bag) => &bag.plan.found,
        }
    }

    /// The real time in one second of the stamps.
    pub(crate) fn seconds_per_stamp_second(&self) -> f64 {
        match self {
            Self::Folder(recording, _) => recording.seconds_per_stamp_second(),
            Self::Bag(_) => 1.0,
        }
    }

    /// The calibrations, then all else in about the order of time.
    pub(crate) fn readings(self) -> Box<dyn Iterator<Item = Reading> + Send> {
        match self {
            Self::Folder(recording, files) => Box::new(recording.readings().map(move |reading| match reading? {
                Measurement::ImuCalibration(imu) => Ok(files.imu(*imu).into()),
                Measurement::Imu(sample) => {
                    Ok(ImuSample { stamp: sample.stamp.after(-files.time_shift()), ..sample }.into())
                }
                other => Ok(other),
            })),
            Self::Bag(bag) => bag.readings(),
        }
    }
}
