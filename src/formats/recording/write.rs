//! Writes one sensor's measurements as a recording: the TUM layout, a stereo folder or a cloud folder.

use std::fs;
use std::io::Write;
use std::path::Path;

use super::folder::Folder;
use super::sensor::CALIBRATION_FILE;
use super::stereo::INDEXES as STEREO_INDEXES;
use super::tum::{COLOR_INDEX, DEPTH_INDEX, POSES};
use super::write_aids::{self, AidWriter};
use crate::formats::atomic::unwritable;
use crate::formats::cloud::encode_pcd;
use crate::formats::png::UNITS_PER_FLOAT;
use crate::formats::table::format_stamp;
use crate::formats::{calibration_to_toml, encode_color_png, encode_depth_png, write_atomically, write_trajectory};
use crate::frame::{DepthPixels, DepthRig, Reading, SensorKind};
use crate::text::read_text;
use crate::{Calibration, DepthFrame, Error, Measurement, Result, Stamp, StampedPose};

/// Starts the calibration. It marks a recording that may be written over.
const SIGNATURE: &str = "# written by voxeld\n";
const CLOUDS: &str = super::clouds::INNER[0];
const LISTS: [&str; 5] = [DEPTH_INDEX, COLOR_INDEX, STEREO_INDEXES[0], STEREO_INDEXES[1], POSES];

/// The poses and the indexes are written last, so an unfinished folder cannot be mapped.
///
/// Integer depth is kept exactly, and float metres become millimetres. A cloud keeps its valid points, with their times
/// and colours. Poses become the sensor's. What serves odometry alone goes into a folder of its own.
pub(crate) fn write_recording(dir: impl AsRef<Path>, mut readings: impl Iterator<Item = Reading>) -> Result<()> {
    let Some(Measurement::Calibration(calibration)) = readings.next().transpose()? else {
        return Err(Error::other("a recording must start with its calibration"));
    };
    let mut writer = Writer::create(dir.as_ref(), *calibration)?;
    for reading in readings {
        writer.add(reading?)?;
    }
    writer.finish()
}

pub(super) fn save(path: &Path, bytes: &[u8]) -> Result<()> {
    let saved = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, bytes));
    saved.map_err(|error| unwritable(path, &error))
}

struct Writer<'a> {
    dir: &'a Path,
    calibration: Calibration,
    /// Of the depth in the files. Known from the first frame on.
    depth_scale: Option<f64>,
    poses: Vec<StampedPose>,
    /// The rows for depth and colour, or for left and right.
    indexes: [String; 2],
    aids: AidWriter,
}

impl<'a> Writer<'a> {
    fn create(dir: &'a Path, calibration: Calibration) -> Result<Self> {
        let is_ours = read_text(&dir.join(CALIBRATION_FILE)).is_ok_and(|text| text.starts_with(SIGNATURE));
        let mut ours = LISTS.iter().chain(&[CALIBRATION_FILE, CLOUDS, write_aids::FOLDER]);
        if !is_ours && let Some(name) = ours.find(|name| dir.join(name).exists()) {
            let problem = format_args!("already holds a {name} that voxeld did not write");
            return Err(Error::input(dir.display(), problem, "choose a new folder"));
        }
        fs::create_dir_all(dir).map_err(|error| unwritable(dir, &error))?;
        // No index lists the clouds, so old ones would join the new.
        let clouds = Folder::list(dir)?.files_in(CLOUDS).into_iter().filter(|name| name.ends_with(".pcd"));
        for old in LISTS
            .map(String::from)
            .into_iter()
            .chain(clouds)
            .chain(AidWriter::indexes())
            .map(|name| dir.join(name))
            .filter(|old| old.exists())
        {
            fs::remove_file(old).map_err(|error| unwritable(dir, &error))?;
        }
        let (poses, indexes) = Default::default();
        let writer = Self { dir, calibration, depth_scale: None, poses, indexes, aids: AidWriter::new(dir) };
        writer.write(CALIBRATION_FILE, &calibration_to_toml(&writer.calibration))?;
        Ok(writer)
    }

    fn add(&mut self, measurement: Measurement) -> Result<()> {
        let is_own = measurement.frame().is_some_and(|frame| frame.sensor == self.calibration.sensor);
        match (measurement, self.calibration.kind) {
            (Measurement::Calibration(again), _) if *again == self.calibration => {}
            (Measurement::Pose(pose), _) => self.poses.push(pose),
            (Measurement::Depth(frame), SensorKind::Depth(rig)) if is_own => self.add_depth(&frame, &rig)?,
            (Measurement::Stereo(frame), SensorKind::Stereo(_)) if is_own => {
                self.add_image(0, "left", frame.stamp, &encode_color_png(&frame.left.decode_color()?))?;
                self.add_image(1, "right", frame.right_stamp, &encode_color_png(&frame.right.decode_color()?))?;
            }
            (Measurement::Cloud(cloud), SensorKind::Lidar) if is_own => {
                self.save(&format!("{CLOUDS}/{}.pcd", format_stamp(cloud.stamp)), &encode_pcd(&cloud.decode()))?;
            }
            (other, _) => self.aids.add(other)?,
        }
        Ok(())
    }

    fn add_depth(&mut self, frame: &DepthFrame, rig: &DepthRig) -> Result<()> {
        let depth = frame.depth.decode_depth()?;
        let scale = rig.depth_scale.unwrap_or(depth.default_scale());
        let scale =
            if matches!(depth.pixels, DepthPixels::F32(_)) { scale / f64::from(UNITS_PER_FLOAT) } else { scale };
        if *self.depth_scale.get_or_insert(scale) != scale {
            return Err(Error::other("a recording holds only one unit of depth"));
        }
        self.add_image(0, "depth", frame.stamp, &encode_depth_png(&depth))?;
        let Some(color) = &frame.color else { return Ok(()) };
        self.add_image(1, "rgb", frame.stamp, &encode_color_png(&color.decode_color()?))
    }

    fn add_image(&mut self, index: usize, images: &str, stamp: Stamp, png: &[u8]) -> Result<()> {
        let stamp = format_stamp(stamp);
        let name = format!("{images}/{stamp}.png");
        self.indexes[index] += &format!("{stamp} {name}\n");
        self.save(&name, png)
    }

    fn save(&self, name: &str, bytes: &[u8]) -> Result<()> {
        save(&self.dir.join(name), bytes)
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        write_atomically(self.dir.join(name), |out| write!(out, "{SIGNATURE}{text}"))
    }

    fn finish(self) -> Result<()> {
        let Calibration { sensor, body_from_sensor, kind } = &self.calibration;
        if let Some(scale) = self.depth_scale {
            self.write(CALIBRATION_FILE, &calibration_to_toml(&self.calibration.clone().with_depth_scale(scale)?))?;
        }
        // As in mapping, a sensor with poses of its own ignores the body's.
        let mut poses: Vec<_> =
            self.poses.iter().filter(|pose| pose.sensor == *sensor).map(|own| (own.stamp, own.pose)).collect();
        if poses.is_empty() {
            let of_body = self.poses.iter().filter(|pose| pose.sensor.is_empty());
            poses.extend(of_body.map(|body| (body.stamp, body.pose * *body_from_sensor)));
        }
        self.aids.finish()?;
        write_trajectory(self.dir.join(POSES), poses)?;
        let names = match kind {
            SensorKind::Depth(_) => [DEPTH_INDEX, COLOR_INDEX],
            SensorKind::Stereo(_) => STEREO_INDEXES,
            SensorKind::Lidar => return Ok(()),
        };
        let mut indexes = names.into_iter().zip(&self.indexes).rev();
        indexes.try_for_each(|(name, rows)| self.write(name, &format!("# timestamp filename\n{rows}")))
    }
}
