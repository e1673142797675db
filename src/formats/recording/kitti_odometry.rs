//! A sequence of KITTI's odometry benchmark. The body's frame is that of camera 0, as in its pose files.

use super::folder::Folder;
use super::index::{Entry, read_times};
use super::kitti::{Values, numbered};
use super::sensor::first_size;
use super::{FrameFiles, Layout, PoseSource};
use crate::formats::calibration::CalibrationFile;
use crate::formats::cloud::CloudFormat;
use crate::{Error, Result};

const KIND: &str = "KITTI odometry";
const TIMES: &str = "times.txt";
const CALIBRATION: &str = "calib.txt";
/// The folders and projections of the colour cameras, then of the grey ones.
const RIGS: [([&str; 2], [&str; 2]); 2] =
    [(["image_2", "image_3"], ["P2", "P3"]), (["image_0", "image_1"], ["P0", "P1"])];

pub(super) fn has_laser(folder: &Folder) -> bool {
    folder.has_all(&[TIMES, "velodyne"])
}

pub(super) fn has_stereo(folder: &Folder) -> bool {
    folder.has_all(&[TIMES]) && RIGS.iter().any(|(images, _)| folder.has_all(images))
}

fn entries(folder: &Folder, inner: &str) -> Result<Vec<Entry>> {
    numbered(folder, inner, &read_times(&folder.path.join(TIMES))?.into_iter().map(Some).collect::<Vec<_>>())
}

/// `poses.txt` in the folder, or `poses/NN.txt` beside `sequences`.
fn poses(folder: &Folder) -> PoseSource {
    let published = || {
        let path = folder.path.canonicalize().ok()?;
        Some(path.parent()?.with_file_name("poses").join(path.file_name()?).with_added_extension("txt"))
    };
    let file = folder.find("poses.txt").or_else(|| published().filter(|file| file.is_file()));
    file.map_or(PoseSource::None, PoseSource::File)
}

pub(super) fn laser_layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let scan = |entry| FrameFiles::cloud(entry, CloudFormat::Kitti { turn: None });
    let frames = entries(folder, "velodyne")?.into_iter().map(scan).collect();
    let (path, poses) = (folder.path.join(CALIBRATION), poses(folder));
    let camera_from_laser = Values::read(&path).and_then(|values| values.pose("Tr"));
    let source = if camera_from_laser.is_ok() { path.display().to_string() } else { "none is needed".into() };
    let poses = match (&camera_from_laser, poses) {
        (Err(_), PoseSource::File(file)) if !path.exists() && file.starts_with(&folder.path) => {
            warnings
                .push(format!("{}: with no {CALIBRATION}, these are taken as the laser's own poses", file.display()));
            Ok(PoseSource::File(file))
        }
        (Err(error), PoseSource::File(_)) => Err(error.clone().within("the poses are the camera's, so `Tr` is needed")),
        (_, poses) => Ok(poses),
    };
    let calibration = Ok((CalibrationFile::lidar(camera_from_laser.ok()), source));
    Ok(Layout { poses_of_body: true, ..Layout::new(KIND, frames, poses, calibration) })
}

pub(super) fn stereo_layout(folder: &Folder, _: &mut Vec<String>) -> Result<Layout> {
    let ([left, right], keys) = RIGS.into_iter().find(|(images, _)| folder.has_all(images)).unwrap_or(RIGS[0]);
    let frames = FrameFiles::pairs(entries(folder, left)?, &entries(folder, right)?);
    let calibration = Values::read(&folder.path.join(CALIBRATION)).and_then(|values| {
        let unreadable = || Error::input(folder.path.join(left).display(), "no image can be read", "copy it again");
        let size = first_size(folder, frames.iter().map(FrameFiles::name)).ok_or_else(unreadable)?;
        let (rig, body_from_left) = values.rig(keys, size)?;
        Ok(values.stereo_calibration(rig, Some(body_from_left)))
    });
    Ok(Layout { poses_of_body: true, ..Layout::new(KIND, frames, Ok(poses(folder)), calibration) })
}
