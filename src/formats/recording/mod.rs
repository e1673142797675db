//! Recordings: folders of images, poses and calibration, read as a stream of measurements.
//!
//! Each layout has a file that recognises it and says where things are; all else is shared. Opening reads the indexes,
//! the poses and the first images, for their size. The other images are read when their turn comes, and a frame that
//! cannot be read costs only itself.

mod folder;
mod icl_nuim;
mod index;
mod sensor;
mod seven_scenes;
#[cfg(test)]
pub(super) mod tests;
mod tum;
mod write;

use std::path::{Path, PathBuf};

use folder::Folder;
pub(crate) use write::write_recording;

use super::calibration::CalibrationFile;
use super::poses::{PoseFile, read_matrix_pose};
use crate::frame::Reading;
use crate::{Calibration, DepthFrame, Error, Pose, Result, Stamp, StampedPose};

pub(super) const LAYOUTS: &str = "a TUM RGB-D or ICL-NUIM folder (with depth.txt or associations.txt) or a 7-Scenes \
                                  folder (with frame-000000.depth.png)";
const SENSOR: &str = "camera";
/// A tracker that is lost for a minute spoils thousands of rows, and the first few tell the story.
const MAX_WARNINGS: usize = 20;

/// Files that replace a recording's own.
#[derive(Clone, Debug, Default)]
pub(crate) struct OpenOptions {
    /// A TUM or KITTI pose file for the depth camera.
    pub poses: Option<PathBuf>,
    pub calibration: Option<PathBuf>,
}

/// Where one layout keeps things.
struct Layout {
    kind: &'static str,
    /// In time order, one for each stamp.
    frames: Vec<FrameFiles>,
    /// An error here, or in `calibration`, counts only if no option replaces it.
    poses: Result<PoseSource>,
    /// With where it came from.
    calibration: Result<(CalibrationFile, String)>,
    units_per_metre: f64,
    seconds_per_stamp_second: f64,
}

enum PoseSource {
    None,
    File(PathBuf),
    /// One matrix file for each frame.
    Matrices(Vec<PathBuf>),
}

/// One frame's files, relative to the folder.
#[derive(Debug)]
pub(super) struct FrameFiles {
    pub stamp: Stamp,
    pub depth: String,
    pub color: Option<String>,
    /// Why the pose that belongs to this very frame is unusable. A tracker that lost it was not moving smoothly, so
    /// the neighbours' poses are no stand-in.
    pub lost_pose: Option<Error>,
}

#[derive(Debug)]
pub(crate) struct Recording {
    kind: &'static str,
    pub(super) folder: Folder,
    pub(super) frames: Vec<FrameFiles>,
    /// In time order, one for each stamp.
    pub(super) poses: Vec<(Stamp, Pose)>,
    pub(super) calibration: Calibration,
    pub(super) calibration_source: String,
    seconds_per_stamp_second: f64,
    warnings: Vec<String>,
}

impl Recording {
    pub(crate) fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        let folder = Folder::list(path)?;
        let mut warnings = Vec::new();
        let layout = if tum::recognises(&folder) {
            icl_nuim::refine(&folder, tum::layout(&folder, &mut warnings)?)
        } else if seven_scenes::recognises(&folder) {
            seven_scenes::layout(&folder, &mut warnings)
        } else {
            return Err(unrecognised(&folder, LAYOUTS));
        };
        let (calibration, calibration_source) = sensor::calibrate(&folder, &layout, options, &mut warnings)?;

        let mut frames = layout.frames;
        let source = options.poses.clone().map(PoseSource::File).map_or(layout.poses, Ok)?;
        let poses = read_poses(source, &mut frames, &mut warnings)?;
        if poses.is_empty() {
            if let Some(file) = &options.poses {
                let first = warnings.last().map(|warning| format!(" ({warning})")).unwrap_or_default();
                let problem = format_args!("holds no usable pose{first}");
                return Err(Error::input(file.display(), problem, "give a TUM or KITTI pose file"));
            }
            warnings.insert(0, format!("{}: has no poses; give them with --poses FILE", path.display()));
        }
        let Layout { kind, seconds_per_stamp_second, .. } = layout;
        let warnings = abridged(warnings);
        Ok(Self { kind, folder, frames, poses, calibration, calibration_source, seconds_per_stamp_second, warnings })
    }

    /// The name of the layout.
    pub(crate) fn kind(&self) -> &'static str {
        self.kind
    }

    /// How many frames [`Self::readings`] yields, errors included. At least one.
    pub(crate) fn frames(&self) -> usize {
        self.frames.len()
    }

    pub(crate) fn has_poses(&self) -> bool {
        !self.poses.is_empty()
    }

    /// What was skipped or looks wrong, for the user to see once.
    pub(crate) fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The real time in one second of the stamps: 1, or 1/30 where stamps are frame numbers.
    pub(crate) fn seconds_per_stamp_second(&self) -> f64 {
        self.seconds_per_stamp_second
    }

    /// The calibration, then poses and frames in time order, except that the first pose at or after a frame comes
    /// before it. So no frame waits for a pose.
    pub(crate) fn readings(self) -> impl Iterator<Item = Reading> + Send + 'static {
        let Self { folder, frames, poses, calibration, .. } = self;
        let (mut frames, mut poses) = (frames.into_iter().peekable(), poses.into_iter());
        let mut posed_until = None;
        let stream = std::iter::from_fn(move || {
            let is_posed = frames.peek().is_some_and(|frame| posed_until >= Some(frame.stamp));
            if !is_posed && let Some((stamp, pose)) = poses.next() {
                posed_until = Some(stamp);
                return Some(Ok(StampedPose::of_sensor(SENSOR, stamp, pose).into()));
            }
            frames.next().map(|frame| frame.read(&folder).map(Into::into))
        });
        std::iter::once(Ok(calibration.into())).chain(stream)
    }
}

impl FrameFiles {
    fn read(self, folder: &Folder) -> Result<DepthFrame> {
        self.lost_pose.map_or(Ok(()), Err)?;
        let depth = folder.image(&self.depth)?;
        let color = self.color.map(|name| folder.image(&name)).transpose()?;
        Ok(DepthFrame { color, ..DepthFrame::new(SENSOR, self.stamp, depth) })
    }
}

fn read_poses(source: PoseSource, frames: &mut [FrameFiles], warnings: &mut Vec<String>) -> Result<Vec<(Stamp, Pose)>> {
    let per_frame = match source {
        PoseSource::None => Vec::new(),
        PoseSource::Matrices(files) => files.iter().map(|file| read_matrix_pose(file)).collect(),
        PoseSource::File(file) => match PoseFile::read(&file, warnings)? {
            PoseFile::Tum(poses) => return Ok(poses),
            PoseFile::Kitti(poses) if poses.len() == frames.len() => poses,
            PoseFile::Kitti(poses) => {
                let problem = format_args!("has {} poses for {} depth frames", poses.len(), frames.len());
                let mend = "give one row for each frame, or a TUM pose file, whose rows have times";
                return Err(Error::input(file.display(), problem, mend));
            }
        },
    };
    let mut poses = Vec::with_capacity(per_frame.len());
    for (frame, pose) in frames.iter_mut().zip(per_frame) {
        match pose {
            Ok(pose) => poses.push((frame.stamp, pose)),
            Err(error) => frame.lost_pose = Some(error),
        }
    }
    Ok(poses)
}

pub(super) fn abridged(mut warnings: Vec<String>) -> Vec<String> {
    if warnings.len() > MAX_WARNINGS + 1 {
        let more = warnings.drain(MAX_WARNINGS..).count();
        warnings.push(format!("and {more} more warnings"));
    }
    warnings
}

fn recognises(folder: &Folder) -> bool {
    tum::recognises(folder) || seven_scenes::recognises(folder)
}

/// Refuses a folder that is no recording, with `accepted` as the mend unless there are recordings inside it.
pub(super) fn expect_recording(path: &Path, accepted: &str) -> Result<()> {
    let folder = Folder::list(path)?;
    if recognises(&folder) { Ok(()) } else { Err(unrecognised(&folder, accepted)) }
}

fn unrecognised(folder: &Folder, accepted: &str) -> Error {
    let is_recording = |name: &&str| Folder::list(&folder.path.join(name)).is_ok_and(|inner| recognises(&inner));
    let inside: Vec<&str> = folder.names().filter(is_recording).collect();
    if inside.is_empty() {
        return Error::input(folder.path.display(), "holds no recording", format_args!("give {accepted}"));
    }
    let problem = format_args!("is not a recording itself, but holds {}", inside.join(", "));
    let mend = format!("give one, such as {}", folder.path.join(inside[0]).display());
    Error::input(folder.path.display(), problem, mend)
}
