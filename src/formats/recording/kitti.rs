//! What KITTI's raw drives and odometry sequences share (Geiger et al. 2012, 2013): numbered files, and calibrations.

use std::path::{Path, PathBuf};

use super::folder::Folder;
use super::index::Entry;
use crate::formats::calibration::{CalibrationFile, Described};
use crate::formats::poses::matrix_pose;
use crate::frame::StereoRig;
use crate::text::read_text;
use crate::{Camera, Error, Lens, Pose, Result, Stamp};

/// Gives each time its file in `inner`. A time of `None` is a frame that was lost in recording.
pub(super) fn numbered(folder: &Folder, inner: &str, times: &[Option<Stamp>]) -> Result<Vec<Entry>> {
    let parts = |name: &str| {
        let (number, extension) = name.rsplit('/').next()?.split_once('.')?;
        Some((number.parse::<usize>().ok()?, number.len(), extension.to_owned()))
    };
    let mut names = folder.files_in(inner);
    names.retain(|name| parts(name).is_some());
    names.sort_by_cached_key(|name| parts(name));
    let Some((_, digits, extension)) = names.first().and_then(|name| parts(name)) else {
        return Err(Error::input(folder.path.join(inner).display(), "holds no numbered file", "copy it again"));
    };
    // An excerpt may keep its files' numbers. Where the counts differ, a row's number is its file's, so that a file
    // that is missing is named and shifts no other.
    if names.len() == times.iter().flatten().count() {
        return Ok(times.iter().flatten().copied().zip(names).collect());
    }
    let entry =
        |(number, time): (usize, &Option<Stamp>)| Some(((*time)?, format!("{inner}/{number:0digits$}.{extension}")));
    Ok(times.iter().enumerate().filter_map(entry).collect())
}

/// A file of `key: numbers` lines.
pub(super) struct Values {
    pub path: PathBuf,
    text: String,
}

impl Values {
    pub(super) fn read(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), text: read_text(path)? })
    }

    pub(super) fn get<const N: usize>(&self, key: &str) -> Result<[f64; N]> {
        let line =
            self.text.lines().find_map(|line| line.trim_start().strip_prefix(key)?.trim_start().strip_prefix(':'));
        let numbers = |line: &str| line.split_whitespace().map(|word| word.parse().ok()).collect::<Option<Vec<_>>>();
        line.and_then(numbers).and_then(|numbers| numbers.try_into().ok()).ok_or_else(|| {
            let problem = format_args!("is missing, or is not {N} numbers");
            self.blame(key, Error::input("line", problem, "use the file as KITTI publishes it"))
        })
    }

    fn blame(&self, key: &str, error: Error) -> Error {
        error.within(format_args!("{}: {key}", self.path.display()))
    }

    /// From a 3x4 matrix.
    pub(super) fn pose(&self, key: &str) -> Result<Pose> {
        matrix_pose(&self.get::<12>(key)?).map_err(|error| self.blame(key, error))
    }

    /// From a 3x3 matrix and a translation.
    pub(super) fn rigid(&self, key: &str, [x, y, z]: [f64; 3]) -> Result<Pose> {
        let [a, b, c, d, e, f, g, h, i] = self.get(key)?;
        Pose::from_rows([[a, b, c, x], [d, e, f, y], [g, h, i, z]]).map_err(|error| self.blame(key, error))
    }

    /// The rig of two rectified cameras' projections, and the left one's place in the frame that those start from.
    pub(super) fn rig(&self, keys: [&str; 2], (width, height): (u32, u32)) -> Result<(StereoRig, Pose)> {
        let [left, right] = keys.map(|key| {
            let [fx, _, cx, across, _, fy, cy, down, _, _, _, ahead] = self.get(key)?;
            let camera = Camera::new(width, height, [fx, fy, cx, cy], Lens::Pinhole).map_err(|e| self.blame(key, e))?;
            let offset = [(across - cx * ahead) / fx, (down - cy * ahead) / fy, ahead];
            let camera_from_reference = Pose::new(offset, [0.0, 0.0, 0.0, 1.0]).map_err(|e| self.blame(key, e))?;
            Ok::<_, Error>((camera, camera_from_reference))
        });
        let ((left, left_from_reference), (right, right_from_reference)) = (left?, right?);
        // The colour cameras lie a few millimetres apart in height too, which shifts near things by part of a row.
        let rig = StereoRig::new(left, right, right_from_reference * left_from_reference.inverse());
        Ok((rig.map_err(|error| self.blame(keys[1], error))?, left_from_reference.inverse()))
    }

    pub(super) fn stereo_calibration(
        &self,
        rig: StereoRig,
        body_from_sensor: Option<Pose>,
    ) -> (CalibrationFile, String) {
        (CalibrationFile { sensor: Described::Stereo(rig), body_from_sensor }, self.path.display().to_string())
    }
}
