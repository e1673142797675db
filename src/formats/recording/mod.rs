//! Recordings: folders of images or clouds, poses and calibration, read as a stream of measurements.
//!
//! Each layout has a file that recognises it and says where things are; all else is shared. Opening reads the indexes,
//! the poses and the first images, for their size. The other files are read when their turn comes, and a frame that
//! cannot be read costs only itself.

mod aids;
mod clouds;
mod euroc;
mod files;
mod folder;
mod icl_nuim;
mod images;
mod index;
mod kitti;
mod kitti_odometry;
mod kitti_raw;
#[cfg(test)]
pub(super) mod outdoor_tests;
mod sensor;
mod seven_scenes;
mod stereo;
#[cfg(test)]
pub(super) mod tests;
mod tum;
mod write;
mod write_aids;

use std::path::{Path, PathBuf};

use aids::Aids;
pub(super) use files::{Files, FrameFiles};
use folder::Folder;
pub(crate) use folder::read_image;
pub(crate) use write::write_recording;

use super::calibration::{CalibrationFile, Described};
use super::poses::{PoseFile, read_matrix_pose};
use super::ros::{Choices, SWEEP_LEAD};
use crate::config::SensorSet;
use crate::frame::{Modality, Reading};
use crate::{Calibration, Error, Pose, Result, Stamp, StampedPose};

pub(super) const LAYOUTS: &str = "a ROS bag, a TUM RGB-D or ICL-NUIM folder (with depth.txt or associations.txt), \
    a 7-Scenes folder (with frame-000000.depth.png), a KITTI drive or sequence (with velodyne_points or times.txt), a EuRoC \
    folder (with mav0), a stereo folder (with left.txt) or a folder of numbered images or PCD or PLY clouds";
/// A tracker that is lost for a minute spoils thousands of rows, and the first few tell the story.
const MAX_WARNINGS: usize = 20;
/// The names two levels down that are tried for a hint, in a folder that is no recording.
const MAX_SEARCHED: usize = 500;

/// Which sensor is read, and files that replace a recording's own.
#[derive(Clone, Debug, Default)]
pub(crate) struct OpenOptions {
    /// A TUM or KITTI pose file for the sensor.
    pub poses: Option<PathBuf>,
    /// Such as a file for each camera, and one for the IMU.
    pub calibration: Vec<PathBuf>,
    pub ros: Choices,
    /// Without it, the best that the recording has.
    pub sensor: Option<Modality>,
    /// No pose is read, since they are to be estimated.
    pub without_poses: bool,
    /// The sensors that are read for odometry too; an empty set stands for the best that there are.
    pub odometry: Option<SensorSet>,
}

type Recognises = fn(&Folder) -> bool;
type Lays = fn(&Folder, &mut Vec<String>) -> Result<Layout>;

/// Sensors that measure range come before the one that infers it.
const READERS: [(Modality, Recognises, Lays); 11] = [
    (Modality::Rgbd, tum::recognises, |folder, warnings| Ok(icl_nuim::refine(folder, tum::layout(folder, warnings)?))),
    (Modality::Rgbd, seven_scenes::recognises, seven_scenes::layout),
    (Modality::Rgbd, images::has_depth, images::depth_layout),
    (Modality::Lidar, kitti_raw::has_laser, kitti_raw::laser_layout),
    (Modality::Lidar, kitti_odometry::has_laser, kitti_odometry::laser_layout),
    (Modality::Lidar, clouds::recognises, clouds::layout),
    (Modality::Stereo, kitti_raw::has_stereo, kitti_raw::stereo_layout),
    (Modality::Stereo, kitti_odometry::has_stereo, kitti_odometry::stereo_layout),
    (Modality::Stereo, euroc::recognises, euroc::layout),
    (Modality::Stereo, stereo::recognises, stereo::layout),
    (Modality::Stereo, images::has_stereo, images::stereo_layout),
];

/// Where one layout keeps things.
struct Layout {
    kind: &'static str,
    /// In time order, one for each stamp.
    frames: Vec<FrameFiles>,
    /// An error here, or in `calibration`, counts only if no option replaces it.
    poses: Result<PoseSource>,
    /// With where it came from.
    calibration: Result<(CalibrationFile, String)>,
    /// Whether `poses` are the body's, and not the sensor's.
    poses_of_body: bool,
    /// The stamps are made up, so a pose file's rows go with the frames by their place.
    untimed: bool,
    units_per_metre: f64,
    seconds_per_stamp_second: f64,
}

impl Layout {
    fn new(
        kind: &'static str,
        frames: Vec<FrameFiles>,
        poses: Result<PoseSource>,
        calibration: Result<(CalibrationFile, String)>,
    ) -> Self {
        let (units_per_metre, seconds_per_stamp_second) = (1000.0, 1.0);
        Self {
            kind,
            frames,
            poses,
            calibration,
            poses_of_body: false,
            untimed: false,
            units_per_metre,
            seconds_per_stamp_second,
        }
    }
}

enum PoseSource {
    None,
    File(PathBuf),
    /// One matrix file for each frame.
    Matrices(Vec<PathBuf>),
    /// In time order, one for each stamp.
    Read(Vec<(Stamp, Pose)>),
}

#[derive(Debug)]
pub(crate) struct Recording {
    kind: &'static str,
    /// The kinds of sensor in the folder, of which one is read.
    pub(super) sensors: Vec<Modality>,
    pub(super) folder: Folder,
    pub(super) frames: Vec<FrameFiles>,
    /// The sensor's, in time order, one for each stamp.
    pub(super) poses: Vec<(Stamp, Pose)>,
    /// They are the data set's own.
    exact: bool,
    pub(super) calibration: Calibration,
    pub(super) calibration_source: String,
    seconds_per_stamp_second: f64,
    warnings: Vec<String>,
    aids: Aids,
}

impl Recording {
    pub(crate) fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        let folder = Folder::list(path)?;
        let mut warnings = Vec::new();
        let (layout, modality, sensors) = lay_out(&folder, options.sensor, &mut warnings)?;
        let (file, calibration_source) = sensor::choose(&folder, &layout, modality, &options.calibration)?;
        let calibration = sensor::calibrate(&folder, &layout, file, &calibration_source, &mut warnings)?;

        let mut frames = layout.frames;
        for frame in &mut frames {
            if let Files::Cloud { deskewed, .. } = &mut frame.files {
                *deskewed = file.sensor == Described::Lidar { deskewed: true };
            }
        }
        let aids = options.odometry.map(|wish| Aids::open(&folder, (modality, &sensors), &frames, wish, &mut warnings));
        let aids = aids.transpose()?.unwrap_or_default();
        let own = if options.without_poses { Ok(PoseSource::None) } else { layout.poses };
        let source = options.poses.clone().map(PoseSource::File).map_or(own, Ok)?;
        let mut poses = read_poses(source, &mut frames, layout.untimed, &mut warnings)?;
        if layout.poses_of_body && options.poses.is_none() {
            poses.iter_mut().for_each(|(_, pose)| *pose = *pose * calibration.body_from_sensor);
        }
        if poses.is_empty() && !options.without_poses {
            if let Some(file) = &options.poses {
                let first = warnings.last().map(|warning| format!(" ({warning})")).unwrap_or_default();
                let problem = format_args!("holds no usable pose{first}");
                return Err(Error::input(file.display(), problem, "give a TUM or KITTI pose file"));
            }
            warnings.insert(0, format!("{}: has no poses; give them with --poses FILE", path.display()));
        }
        let Layout { kind, seconds_per_stamp_second, .. } = layout;
        let warnings = abridged(warnings);
        Ok(Self {
            kind,
            sensors,
            folder,
            frames,
            poses,
            exact: options.poses.is_none(),
            calibration,
            calibration_source,
            seconds_per_stamp_second,
            warnings,
            aids,
        })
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
    /// before it, and those of a cloud's sweep too. So no frame waits for a pose.
    pub(crate) fn readings(self) -> impl Iterator<Item = Reading> + Send + 'static {
        let Self { folder, frames, poses, exact, calibration, aids, .. } = self;
        let (mut frames, mut poses) = (frames.into_iter().peekable(), poses.into_iter());
        let (mut posed_until, first) = (None, Ok(calibration.clone().into()));
        let lead = if calibration.modality() == Modality::Lidar { SWEEP_LEAD } else { 0.0 };
        let stream = std::iter::from_fn(move || {
            let is_posed = frames.peek().is_some_and(|frame| posed_until >= Some(frame.stamp.after(lead)));
            if !is_posed && let Some((stamp, pose)) = poses.next() {
                posed_until = Some(stamp);
                return Some(Ok(
                    StampedPose { exact, ..StampedPose::of_sensor(&calibration.sensor, stamp, pose) }.into()
                ));
            }
            frames.next().map(|frame| frame.lost_pose.clone().map_or_else(|| frame.read(&folder, &calibration), Err))
        });
        aids.among(std::iter::once(first).chain(stream))
    }
}

/// The layout of the sensor that is wanted or else of the best, its kind, and all the kinds that the folder has.
fn lay_out(
    folder: &Folder,
    wanted: Option<Modality>,
    warnings: &mut Vec<String>,
) -> Result<(Layout, Modality, Vec<Modality>)> {
    let readers: Vec<_> = READERS.iter().filter(|(_, recognises, _)| recognises(folder)).collect();
    let mut sensors: Vec<_> = readers.iter().map(|reader| reader.0).collect();
    sensors.dedup();
    let Some((modality, _, lays)) = readers.iter().find(|reader| wanted.is_none_or(|wanted| wanted == reader.0)) else {
        let Some(wanted) = wanted.filter(|_| !readers.is_empty()) else { return Err(unrecognised(folder, LAYOUTS)) };
        let mend = format!("give --sensor {}", sensors.iter().map(|it| it.name()).collect::<Vec<_>>().join(" or "));
        return Err(Error::input(folder.path.display(), format_args!("has no {wanted} frames"), mend));
    };
    let layout = lays(folder, warnings)?;
    if layout.frames.is_empty() {
        let problem = format_args!("looks like a {} recording, but lists no {modality} frame", layout.kind);
        return Err(Error::input(folder.path.display(), problem, "check the files that list the frames' times"));
    }
    Ok((layout, *modality, sensors))
}

fn read_poses(
    source: PoseSource,
    frames: &mut [FrameFiles],
    untimed: bool,
    warnings: &mut Vec<String>,
) -> Result<Vec<(Stamp, Pose)>> {
    let per_frame = match source {
        PoseSource::None => Vec::new(),
        PoseSource::Read(poses) => return Ok(poses),
        PoseSource::Matrices(files) => files.iter().map(|file| read_matrix_pose(file)).collect(),
        PoseSource::File(file) => match PoseFile::read(&file, warnings)? {
            PoseFile::Tum(poses) if !untimed || poses.is_empty() => return Ok(poses),
            PoseFile::Tum(poses) if poses.len() == frames.len() => {
                frames.iter_mut().zip(&poses).for_each(|(frame, pose)| frame.stamp = pose.0);
                return Ok(poses);
            }
            PoseFile::Tum(poses) => {
                let problem = format_args!("has {} poses for {} frames that have no times", poses.len(), frames.len());
                let mend = "give one row for each frame, or list their times in times.txt, or name each by its time";
                return Err(Error::input(file.display(), problem, mend));
            }
            PoseFile::Kitti(poses) if poses.len() == frames.len() => poses,
            PoseFile::Kitti(poses) => {
                let problem = format_args!("has {} poses for {} frames", poses.len(), frames.len());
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
    READERS.iter().any(|(_, recognises, _)| recognises(folder))
}

pub(super) fn is_recording(path: &Path) -> bool {
    Folder::list(path).is_ok_and(|folder| recognises(&folder))
}

/// Refuses a folder that is no recording, with `accepted` as the mend unless there are recordings inside it.
pub(super) fn expect_recording(path: &Path, accepted: &str) -> Result<()> {
    let folder = Folder::list(path)?;
    if recognises(&folder) { Ok(()) } else { Err(unrecognised(&folder, accepted)) }
}

fn unrecognised(folder: &Folder, accepted: &str) -> Error {
    let is_recording = |name: &String| {
        let path = folder.path.join(name);
        is_recording(&path) || (path.is_dir() && super::bag::is_bag(&path))
    };
    let mut inside: Vec<String> = folder.names().map(str::to_owned).filter(is_recording).collect();
    if inside.is_empty() {
        // KITTI keeps its drives under their days.
        let deeper = folder.names().flat_map(|name| folder.files_in(name));
        inside.extend(deeper.take(MAX_SEARCHED).filter(is_recording));
    }
    if inside.is_empty() {
        return Error::input(folder.path.display(), "holds no recording", format_args!("give {accepted}"));
    }
    let problem = format_args!("is not a recording itself, but holds {}", inside.join(", "));
    let mend = format!("give one, such as {}", folder.path.join(&inside[0]).display());
    Error::input(folder.path.display(), problem, mend)
}
