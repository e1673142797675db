//! Writes one sensor's measurements as a recording in the TUM layout.

use std::fs;
use std::io::Write;
use std::path::Path;

use super::sensor::CALIBRATION_FILE;
use super::tum::{COLOR_INDEX, DEPTH_INDEX, POSES};
use crate::formats::atomic::unwritable;
use crate::formats::calibration::to_toml;
use crate::formats::png::UNITS_PER_FLOAT;
use crate::formats::table::format_stamp;
use crate::formats::{encode_color_png, encode_depth_png, write_atomically, write_trajectory};
use crate::frame::{DepthPixels, Reading};
use crate::text::read_text;
use crate::{Calibration, DepthFrame, Error, Measurement, Result, StampedPose};

/// Starts each index. It marks a recording that may be written over.
const SIGNATURE: &str = "# written by voxeld\n# timestamp filename\n";

/// The depth index is written last, so an unfinished folder is no recording.
///
/// Integer depth is kept exactly, and float metres become millimetres. Poses become the depth camera's.
pub(crate) fn write_recording(dir: impl AsRef<Path>, mut readings: impl Iterator<Item = Reading>) -> Result<()> {
    let Some(Measurement::Calibration(calibration)) = readings.next().transpose()? else {
        return Err(Error::other("a recording must start with its calibration"));
    };
    let mut writer = Writer::create(dir.as_ref(), *calibration)?;
    for reading in readings {
        match reading? {
            Measurement::Calibration(again) if *again == writer.calibration => {}
            Measurement::Calibration(_) => return Err(Error::other("a recording holds only one calibration")),
            Measurement::Pose(pose) => writer.poses.push(pose),
            Measurement::Depth(frame) => writer.write_frame(&frame)?,
        }
    }
    writer.finish()
}

struct Writer<'a> {
    dir: &'a Path,
    calibration: Calibration,
    /// Known from the first frame on.
    units_per_metre: Option<f64>,
    poses: Vec<StampedPose>,
    depth_index: String,
    color_index: String,
}

impl<'a> Writer<'a> {
    fn create(dir: &'a Path, calibration: Calibration) -> Result<Self> {
        let is_ours = read_text(&dir.join(COLOR_INDEX)).is_ok_and(|index| index.starts_with(SIGNATURE));
        let files = [DEPTH_INDEX, COLOR_INDEX, POSES, CALIBRATION_FILE];
        if !is_ours && let Some(name) = files.iter().find(|name| dir.join(name).exists()) {
            let problem = format_args!("already holds a {name} that voxeld did not write");
            return Err(Error::input(dir.display(), problem, "choose a new folder"));
        }
        for images in ["depth", "rgb"] {
            fs::create_dir_all(dir.join(images)).map_err(|error| unwritable(dir, &error))?;
        }
        if dir.join(DEPTH_INDEX).exists() {
            fs::remove_file(dir.join(DEPTH_INDEX)).map_err(|error| unwritable(dir, &error))?;
        }
        let (depth_index, color_index) = (SIGNATURE.to_owned(), SIGNATURE.to_owned());
        Ok(Self { dir, calibration, units_per_metre: None, poses: Vec::new(), depth_index, color_index })
    }

    fn write_frame(&mut self, frame: &DepthFrame) -> Result<()> {
        let depth = frame.depth.decode_depth()?;
        let units = match depth.pixels {
            DepthPixels::U16(_) => 1.0 / self.calibration.depth_scale.unwrap_or(0.001),
            DepthPixels::F32(_) => f64::from(UNITS_PER_FLOAT) / self.calibration.depth_scale.unwrap_or(1.0),
        };
        if frame.sensor != self.calibration.sensor || *self.units_per_metre.get_or_insert(units) != units {
            return Err(Error::other("a recording holds only one sensor, with one unit of depth"));
        }
        let stamp = format_stamp(frame.stamp);
        let save = |images: &str, png: Vec<u8>| {
            let name = format!("{images}/{stamp}.png");
            let path = self.dir.join(&name);
            fs::write(&path, png).map(|()| format!("{stamp} {name}\n")).map_err(|error| unwritable(&path, &error))
        };
        self.depth_index += &save("depth", encode_depth_png(&depth))?;
        if let Some(color) = &frame.color {
            self.color_index += &save("rgb", encode_color_png(&color.decode_color()?))?;
        }
        Ok(())
    }

    fn finish(self) -> Result<()> {
        let Calibration { sensor, depth, color, body_from_depth, .. } = &self.calibration;
        let write = |name, text: &str| write_atomically(self.dir.join(name), |out| out.write_all(text.as_bytes()));
        write(COLOR_INDEX, &self.color_index)?;
        write(CALIBRATION_FILE, &to_toml(depth, self.units_per_metre.unwrap_or(1000.0), *color))?;

        // As in mapping, a sensor with poses of its own ignores the body's.
        let mut poses: Vec<_> =
            self.poses.iter().filter(|pose| pose.sensor == *sensor).map(|own| (own.stamp, own.pose)).collect();
        if poses.is_empty() {
            let of_body = self.poses.iter().filter(|pose| pose.sensor.is_empty());
            poses.extend(of_body.map(|body| (body.stamp, body.pose * *body_from_depth)));
        }
        write_trajectory(self.dir.join(POSES), poses)?;
        write(DEPTH_INDEX, &self.depth_index)
    }
}
