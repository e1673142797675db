//! ROS bags: ROS 1, and ROS 2 in MCAP or SQLite.
//!
//! A bag is read from front to back and needs no index. Opening surveys as much as it takes to find the sensor and its
//! poses, and mapping then starts again from the front. Damage costs only what it touches, and is told.

mod input;
mod mcap;
mod pages;
mod parts;
mod ros1;
mod sqlite;
mod stream;
#[cfg(test)]
pub(super) mod tests;

use std::path::{Path, PathBuf};

pub(super) use parts::{Parts, is_bag};

use super::OpenOptions;
use super::poses::PoseFile;
use super::recording::abridged;
use super::ros::{Plan, Record, Survey};
use crate::{Error, Result};

/// The least seconds and bytes that are surveyed, so that every sensor has started.
const HEAD: (f64, u64) = (30.0, 256 << 20);
/// Of the places where a bag is damaged.
const MAX_TOLD: usize = 100;

trait Container: Send {
    /// An error is damage, after which reading goes on. The end always comes.
    fn next(&mut self) -> Result<Option<Record>>;
}

/// A bag, and what a survey of it found.
#[derive(Debug)]
pub(super) struct Surveyed {
    path: PathBuf,
    parts: Parts,
    pub survey: Survey,
    /// How much of the bag that was, from 0 to 1.
    share: f64,
    damage: Vec<String>,
}

impl Surveyed {
    /// It ends early once `suffices` holds, which is asked now and then.
    pub fn new(path: &Path, suffices: impl Fn(&Survey) -> bool) -> Result<Self> {
        let mut damage = Vec::new();
        let parts = Parts::find(path, &mut damage)?;
        let (mut records, mut survey, mut share) = (parts.records(), Survey::default(), 1.0);
        let (mut bytes, mut due) = (0, HEAD.1);
        while let Some(record) = records.next() {
            match record {
                Ok(record) => {
                    bytes += record.data.len() as u64;
                    survey.add(&record);
                }
                Err(error) => damage.extend((damage.len() < MAX_TOLD).then(|| error.to_string())),
            }
            if bytes >= due && survey.times.seconds() >= HEAD.0 {
                if !survey.is_by_topic && suffices(&survey) {
                    share = records.share();
                    break;
                }
                tracing::info!("{}: {:.0} % surveyed", path.display(), 100.0 * records.share());
                due = 2 * bytes;
            }
        }
        Ok(Self { path: path.to_owned(), parts, survey, share, damage })
    }

    pub fn kind(&self) -> &'static str {
        self.parts.kind()
    }

    pub fn files(&self) -> usize {
        self.parts.count()
    }

    pub fn warnings(&self) -> Vec<String> {
        [self.damage.clone(), self.survey.warnings()].concat()
    }

    pub fn plan(self, options: &OpenOptions) -> Result<Bag> {
        let (path, mut warnings) = (self.path.display(), self.warnings());
        let plan = Plan::find(&self.survey, options).map_err(|error| match self.damage.first() {
            Some(damage) => Error::new(error.kind(), format_args!("{path}: {error}\nIt is damaged: {damage}")),
            None => error.within(&path),
        })?;
        warnings.extend_from_slice(&plan.warnings);
        let count = self.survey.topics.get(plan.frames_topic()).map_or(0, |facts| facts.count);
        let frames = (count as f64 / self.share.max(1e-6)).round() as usize;
        let poses = options.poses.as_deref().map(|file| read_poses(file, frames, &mut warnings)).transpose()?;
        warnings.splice(..0, plan.lack().map(|lack| format!("{path}: {lack}")));
        let has_poses = plan.lack().is_none() && !options.without_poses;
        Ok(Bag { surveyed: self, plan, poses, frames, has_poses, warnings: abridged(warnings) })
    }
}

fn read_poses(file: &Path, frames: usize, warnings: &mut Vec<String>) -> Result<PoseFile> {
    match PoseFile::read(file, warnings)? {
        PoseFile::Tum(poses) if poses.is_empty() => {
            Err(Error::input(file.display(), "holds no usable pose", "give a TUM or KITTI pose file"))
        }
        PoseFile::Kitti(poses) if poses.len() != frames => {
            let mend = "give one row for each frame, or a TUM pose file, whose rows have times";
            Err(Error::input(file.display(), format_args!("has {} poses for {frames} frames", poses.len()), mend))
        }
        poses => Ok(poses),
    }
}

pub(crate) struct Bag {
    pub(super) surveyed: Surveyed,
    pub(super) plan: Plan,
    /// In place of the bag's own.
    poses: Option<PoseFile>,
    /// An estimate, unless the survey was of the whole bag.
    pub(super) frames: usize,
    pub(super) has_poses: bool,
    /// If there are no poses, the first says why.
    pub(super) warnings: Vec<String>,
}

impl Bag {
    pub(super) fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        // KITTI's rows go with the frames by their place, so those must be counted.
        let must_count = |file: &Path| matches!(PoseFile::read(file, &mut Vec::new()), Ok(PoseFile::Kitti(_)));
        let must_count = options.poses.as_deref().is_some_and(must_count);
        let suffices = |survey: &Survey| !must_count && Plan::find(survey, options).is_ok_and(|it| it.lack().is_none());
        options.check_calibration()?;
        Surveyed::new(path, suffices)?.plan(options)
    }
}
