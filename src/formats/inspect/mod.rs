//! What a file or folder holds, and what is wrong with it.
//!
//! It reads with the same code as mapping, so what passes here opens there. The text and the JSON hold the same facts.
//! Lengths are in metres, and times in real seconds even where stamps count frames.

mod bag;
mod calibration;
mod cloud;
mod display;
mod map;
mod recording;
mod starter;
#[cfg(test)]
mod tests;

use std::path::Path;

use serde::Serialize;

use self::cloud::CloudTally;
use super::bag::Surveyed;
use super::calibration::{CalibrationFile, Calibrations, Described, Intrinsics, lens_name};
use super::cloud::{CloudFormat, read_cloud};
use super::input::is_read_as_bag;
use super::ply::read_ply_header;
use super::poses::PoseFile;
use super::recording::{LAYOUTS, abridged, expect_recording};
use super::table::Table;
use super::{OpenOptions, Recording};
use crate::store::Folder;
use crate::text::unreadable;
use crate::{Camera, Config, Error, Pose, Result, Stamp};

/// The findings. Its `Display` is for people, and ends without a newline.
#[derive(Debug, Serialize)]
pub(crate) struct Inspection {
    path: String,
    #[serde(flatten)]
    contents: Contents,
    /// What was skipped or looks odd, but leaves a good map.
    pub warnings: Vec<String>,
    /// What would stop or harm mapping.
    pub problems: Vec<String>,
}

impl Inspection {
    pub fn is_damaged_map(&self) -> bool {
        matches!(self.contents, Contents::Map(_)) && !self.problems.is_empty()
    }

    /// The text of a settings file that suits the recording.
    pub fn starting_settings(&self, config: &Config) -> Result<String> {
        let (Contents::Recording(summary) | Contents::Bag { mapping: Some(summary), .. }) = &self.contents else {
            return Err(Error::input(&self.path, "has no frames to choose settings by", "give a recording that maps"));
        };
        Ok(starter::settings(&self.path, summary, config))
    }
}

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Contents {
    Recording(Box<recording::Summary>),
    Bag {
        #[serde(flatten)]
        bag: Box<bag::BagSummary>,
        /// `None` if there is nothing that could be mapped.
        #[serde(flatten)]
        mapping: Option<Box<recording::Summary>>,
    },
    Calibration(Box<calibration::CalibrationSummary>),
    Poses {
        format: &'static str,
        #[serde(flatten)]
        path: Trajectory,
    },
    Cloud(CloudTally),
    Map(map::MapSummary),
    Mesh {
        vertices: u64,
        triangles: u64,
    },
}

#[derive(Debug, Default)]
struct Findings {
    warnings: Vec<String>,
    problems: Vec<String>,
}

/// Looks at a recording, calibration, pose file, cloud, mesh or map. What cannot be opened at all is an error.
///
/// A recording's frames are all decoded; `progress` gets the frames done and their total, from several threads.
pub(crate) fn inspect(
    path: &Path,
    options: &OpenOptions,
    config: &Config,
    progress: impl Fn(usize, usize) + Sync,
) -> Result<Inspection> {
    let accepted = format!("{LAYOUTS}, a cloud, a calibration file, a TUM or KITTI pose file, a PLY mesh, or a map");
    let is_folder = path.metadata().map_err(|error| unreadable(error).within(path.display()))?.is_dir();
    let mut findings = Findings::default();
    let ends_in = |known| path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case(known));
    let is_points = || read_ply_header(path).is_ok_and(|header| header.triangles == 0 && header.vertices > 0);
    let contents = if Folder::find(path).is_some() && (!is_folder || expect_recording(path, &accepted).is_err()) {
        Contents::Map(map::summarise(path, progress, &mut findings)?)
    } else if is_read_as_bag(path) {
        bag(path, options, config, progress, &mut findings)?
    } else if is_folder {
        match expect_recording(path, &accepted) {
            Ok(()) => {
                let recording = Recording::open(path, options)?;
                Contents::Recording(Box::new(recording::summarise(&recording, config, progress, &mut findings)))
            }
            Err(error) => return Err(error),
        }
    } else if ends_in("pcd") || (ends_in("ply") && is_points()) {
        cloud_file(path, config, &mut findings)?
    } else if ends_in("ply") {
        mesh(path, &mut findings)?
    } else {
        match Table::read(path) {
            Ok(table) if PoseFile::is_meant(&table) => pose_file(path, &mut findings)?,
            Ok(table) if CalibrationFile::is_meant(&table) => {
                let files = Calibrations::read(&[&[path.to_owned()], &options.calibration[..]].concat())?;
                Contents::Calibration(Box::new(calibration::summarise(&files, &mut findings)))
            }
            Err(error) if std::fs::File::open(path).is_err() => return Err(error),
            _ => return Err(Error::input(path.display(), "is not recognised", format_args!("give {accepted}"))),
        }
    };
    let Findings { warnings, problems } = findings;
    Ok(Inspection { path: path.display().to_string(), contents, warnings, problems })
}

fn bag(
    path: &Path,
    options: &OpenOptions,
    config: &Config,
    progress: impl Fn(usize, usize) + Sync,
    findings: &mut Findings,
) -> Result<Contents> {
    let surveyed = Surveyed::new(path, |_| false)?;
    let (mut bag, warnings) = (Box::new(bag::BagSummary::of(&surveyed)), surveyed.warnings());
    let mapping = match surveyed.plan(options) {
        Ok(opened) => {
            bag.chosen.extend(opened.plan.found.iter().map(|(role, choice)| ((*role).into(), choice.as_str().into())));
            Some(Box::new(recording::summarise_bag(opened, config, progress, findings)))
        }
        Err(error) => {
            findings.warnings = abridged(warnings);
            findings.problems.push(error.to_string());
            None
        }
    };
    findings.warnings.extend(bag.clock_warning());
    Ok(Contents::Bag { bag, mapping })
}

fn cloud_file(path: &Path, config: &Config, findings: &mut Findings) -> Result<Contents> {
    let name = path.display().to_string();
    let cloud = read_cloud(path, CloudFormat::Described, "lidar", Stamp::from_nanos(0)).map_err(|e| e.within(&name))?;
    let tally = CloudTally::of(&name, &cloud.decode(), &config.lidar);
    tally.judge(&config.lidar, findings);
    Ok(Contents::Cloud(tally))
}

fn mesh(path: &Path, findings: &mut Findings) -> Result<Contents> {
    let header = read_ply_header(path)?;
    if header.cut_short {
        findings.problems.push(format!("{}: is cut short; write or copy the mesh again", path.display()));
    }
    Ok(Contents::Mesh { vertices: header.vertices, triangles: header.triangles })
}

fn pose_file(path: &Path, findings: &mut Findings) -> Result<Contents> {
    let mut warnings = Vec::new();
    let (format, trajectory) = match PoseFile::read(path, &mut warnings)? {
        PoseFile::Tum(poses) => ("TUM", Trajectory::stamped(&poses, 1.0)),
        PoseFile::Kitti(poses) => ("KITTI", Trajectory::of(poses.iter().flatten(), None)),
    };
    findings.warnings = abridged(warnings);
    if trajectory.count == 0 {
        findings.problems.push(format!("{}: holds no usable pose; check what wrote it", path.display()));
    }
    Ok(Contents::Poses { format, path: trajectory })
}

#[derive(Debug, Serialize)]
struct Trajectory {
    count: usize,
    /// KITTI's rows have no times.
    span_s: Option<f64>,
    length_m: f64,
}

impl Trajectory {
    fn stamped(poses: &[(Stamp, Pose)], seconds_per_stamp_second: f64) -> Self {
        let span = poses.last().zip(poses.first()).map(|(last, first)| last.0.since(first.0));
        Self::of(poses.iter().map(|(_, pose)| pose), span.map(|span| span * seconds_per_stamp_second))
    }

    fn of<'a>(poses: impl Iterator<Item = &'a Pose> + Clone, span_s: Option<f64>) -> Self {
        let length_m = poses.clone().zip(poses.clone().skip(1)).fold(0.0, |sum, (a, b)| sum + a.separation(b).0);
        Self { count: poses.count(), span_s, length_m }
    }
}

#[derive(Debug, Serialize)]
struct Sensor {
    #[serde(flatten)]
    cameras: Cameras,
    body_from_sensor: Option<Offset>,
}

#[derive(Debug, Serialize)]
#[serde(tag = "sensor", rename_all = "snake_case")]
enum Cameras {
    Rgbd { depth: CameraValues, units_per_metre: Option<f64>, color: Option<SecondCamera> },
    Stereo { left: CameraValues, right: SecondCamera, baseline_m: f64 },
    Lidar,
}

#[derive(Debug, Serialize)]
struct SecondCamera {
    #[serde(flatten)]
    camera: CameraValues,
    /// From the first camera's frame to its own.
    #[serde(flatten)]
    offset: Offset,
}

#[derive(Debug, Serialize)]
struct Offset {
    translation: [f64; 3],
    rotation_xyzw: [f64; 4],
}

#[derive(Debug, Serialize)]
struct CameraValues {
    /// A bare matrix has none.
    size: Option<(u32, u32)>,
    fx: f64,
    fy: f64,
    cx: f64,
    cy: f64,
    lens: &'static str,
    distortion: Vec<f64>,
}

impl Sensor {
    /// Of a stereo rig: depth times disparity.
    fn focal_baseline(&self) -> Option<f64> {
        if let Cameras::Stereo { left, baseline_m, .. } = &self.cameras {
            Some(left.fx.abs() * baseline_m)
        } else {
            None
        }
    }
}

impl From<Pose> for Offset {
    fn from(pose: Pose) -> Self {
        Self { translation: pose.translation(), rotation_xyzw: pose.rotation_xyzw() }
    }
}

impl From<CalibrationFile> for Sensor {
    fn from(file: CalibrationFile) -> Self {
        let second =
            |(camera, pose)| SecondCamera { camera: Intrinsics::Camera(camera).into(), offset: Offset::from(pose) };
        let cameras = match file.sensor {
            Described::Depth(rig) => Cameras::Rgbd {
                depth: rig.depth.into(),
                units_per_metre: rig.units_per_metre,
                color: rig.color.map(second),
            },
            Described::Stereo(rig) => Cameras::Stereo {
                left: Intrinsics::Camera(rig.left).into(),
                right: second((rig.right, rig.right_from_left)),
                baseline_m: rig.baseline(),
            },
            Described::Lidar { .. } => Cameras::Lidar,
        };
        Self { cameras, body_from_sensor: file.body_from_sensor.map(Offset::from) }
    }
}

impl From<Intrinsics> for CameraValues {
    fn from(intrinsics: Intrinsics) -> Self {
        let (size, [fx, fy, cx, cy], lens) = match intrinsics {
            Intrinsics::Camera(Camera { width, height, fx, fy, cx, cy, lens, .. }) => {
                (Some((width, height)), [fx, fy, cx, cy], lens)
            }
            Intrinsics::Matrix(matrix) => (None, matrix, crate::Lens::Pinhole),
        };
        Self { size, fx, fy, cx, cy, lens: lens_name(&lens), distortion: lens.coefficients().to_vec() }
    }
}
