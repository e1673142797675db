//! A synchronised and rectified drive of KITTI's raw data. The body's frame is that of the OXTS unit.

use std::f64::consts::FRAC_PI_4;
use std::path::Path;

use nalgebra::UnitQuaternion;

use super::folder::Folder;
use super::index::Entry;
use super::kitti::{Values, numbered};
use super::{FrameFiles, Layout, PoseSource};
use crate::formats::calibration::CalibrationFile;
use crate::formats::cloud::CloudFormat;
use crate::formats::table::{Table, in_time_order, parse_stamp, quoted};
use crate::text::read_text;
use crate::{Error, ImuCalibration, ImuSample, Pose, Result, Stamp};

const KIND: &str = "KITTI raw";
const LASER: &str = "velodyne_points";
const IMU_TO_LASER: &str = "calib_imu_to_velo.txt";
/// The colour cameras, then the grey ones.
const RIGS: [[&str; 2]; 2] = [["image_02", "image_03"], ["image_00", "image_01"]];
/// In metres, at the equator.
const EARTH_RADIUS: f64 = 6_378_137.0;
/// In seconds: the laser is set to 10 Hz, and turns a little slower.
const TURNS: std::ops::Range<f64> = 0.09..0.12;

pub(super) fn has_laser(folder: &Folder) -> bool {
    folder.has_all(&[LASER])
}

pub(super) fn has_stereo(folder: &Folder) -> bool {
    RIGS.iter().any(|images| folder.has_all(images))
}

pub(super) fn laser_layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let scans = entries(folder, LASER, warnings)?;
    let mut intervals: Vec<_> = scans.windows(2).map(|two| two[1].0.since(two[0].0)).collect();
    intervals.sort_by(f64::total_cmp);
    // In an excerpt that skips scans, the interval is not the turn.
    let turn = intervals.get(intervals.len() / 2).copied().filter(|turn| TURNS.contains(turn)).unwrap_or(0.1);
    let format = CloudFormat::Kitti { turn: Some(turn as f32) };
    let frames = scans.into_iter().map(|entry| FrameFiles::cloud(entry, format)).collect();
    let body_from_laser = rigid(folder, IMU_TO_LASER).map(|laser_from_body| laser_from_body.inverse());
    let source = if body_from_laser.is_ok() { IMU_TO_LASER } else { "none is needed" };
    let calibration = Ok((CalibrationFile::lidar(body_from_laser.clone().ok()), source.into()));
    let poses = poses(folder, body_from_laser.err(), warnings);
    Ok(Layout { poses_of_body: true, ..Layout::new(KIND, frames, poses, calibration) })
}

pub(super) fn stereo_layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let images = RIGS.into_iter().find(|images| folder.has_all(images)).unwrap_or(RIGS[0]);
    let frames = FrameFiles::pairs(entries(folder, images[0], warnings)?, &entries(folder, images[1], warnings)?);
    let mut unplaced = None;
    let calibration = values(folder, "calib_cam_to_cam.txt").and_then(|cameras| {
        let [left, right] = images.map(|name| name.replace("image", "P_rect"));
        let [width, height] = cameras.get(&left.replace('P', "S"))?;
        let (rig, rectified_from_left) = cameras.rig([&left, &right], (width as u32, height as u32))?;
        let rectified_from_camera = cameras.rigid("R_rect_00", [0.0; 3])?;
        let camera_from_body = || Ok(rigid(folder, "calib_velo_to_cam.txt")? * rigid(folder, IMU_TO_LASER)?);
        let body_from_left: Result<_> =
            camera_from_body().map(|pose: Pose| (rectified_from_camera * pose).inverse() * rectified_from_left);
        unplaced = body_from_left.clone().err();
        Ok(cameras.stereo_calibration(rig, body_from_left.ok()))
    });
    Ok(Layout { poses_of_body: true, ..Layout::new(KIND, frames, poses(folder, unplaced, warnings), calibration) })
}

/// The day's calibration lies beside its drives, unless it was copied into one.
fn values(folder: &Folder, name: &str) -> Result<Values> {
    let beside =
        || [folder.path.with_file_name(name), folder.path.join("..").join(name)].into_iter().find(|p| p.is_file());
    Values::read(&folder.find(name).or_else(beside).ok_or_else(|| {
        let problem = format_args!("has no {name} in it or beside it");
        Error::input(folder.path.display(), problem, "unpack that day's calibration archive there")
    })?)
}

fn rigid(folder: &Folder, name: &str) -> Result<Pose> {
    let values = values(folder, name)?;
    values.rigid("R", values.get("T")?)
}

fn entries(folder: &Folder, stream: &str, warnings: &mut Vec<String>) -> Result<Vec<Entry>> {
    let path = folder.path.join(stream).join("timestamps.txt");
    let text = read_text(&path)?;
    let time = |(line, number): (&str, usize)| match line.trim() {
        "" => Ok(None),
        line => utc_stamp(line).map(Some).ok_or_else(|| {
            let (place, problem) = (format!("{}:{number}", path.display()), format!("{} is no time", quoted(line)));
            Error::input(place, problem, "write it like 2011-09-26 13:02:25.964389445")
        }),
    };
    let times = text.lines().zip(1..).map(time).collect::<Result<Vec<_>>>()?;
    let mut entries = numbered(folder, &format!("{stream}/data"), &times)?;
    in_time_order(&mut entries, &path, warnings);
    Ok(entries)
}

fn utc_stamp(text: &str) -> Option<Stamp> {
    let (whole, seconds) = text.rsplit_once(':')?;
    let parts: Vec<i64> = whole.split(['-', ' ', 'T', ':']).map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let [year @ 1970..2200, month @ 1..=12, day @ 1..=31, hour @ 0..24, minute @ 0..60] = parts[..] else {
        return None;
    };
    // Years that start in March end with their leap day.
    let (year, month) = if month < 3 { (year - 1, month + 9) } else { (year, month - 3) };
    let days = 365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day - 719_469;
    let nanos = Some(parse_stamp(seconds).ok()?.nanos()).filter(|nanos| (0..61_000_000_000).contains(nanos))?;
    Some(Stamp::from_nanos(((days * 24 + hour) * 60 + minute) * 60_000_000_000 + nanos))
}

/// East, north and up from the first position. `unplaced` says why the sensor's place on the body is unknown.
fn poses(folder: &Folder, unplaced: Option<Error>, warnings: &mut Vec<String>) -> Result<PoseSource> {
    if !folder.has_all(&["oxts"]) {
        return Ok(PoseSource::None);
    }
    unplaced.map_or(Ok(()), Err)?;
    let (mut first, mut poses) = (None, Vec::new());
    for (stamp, name) in entries(folder, "oxts", warnings)? {
        let path = folder.path.join(name);
        let pose = read_fix(&path)
            .and_then(|fix| pose_of(fix, *first.get_or_insert(fix)).map_err(|e| e.within(path.display())));
        match pose {
            Ok(pose) => poses.push((stamp, pose)),
            Err(error) => warnings.push(format!("{error}; this pose is skipped")),
        }
    }
    // The other sensors' stamps lie up to 25 ms from these, so the first or last frame would have no pose.
    let beyond = |end: (Stamp, Pose), inner: (Stamp, Pose)| {
        (end.0.after(end.0.since(inner.0)), end.1 * inner.1.inverse() * end.1)
    };
    if let (Some(&[start, second]), Some(&[before, end])) = (poses.first_chunk(), poses.last_chunk()) {
        poses.insert(0, beyond(start, second));
        poses.push(beyond(end, before));
    }
    Ok(PoseSource::Read(poses))
}

/// The OXTS unit's own accelerations and rates of turn, which are no part of the solution that gives its poses.
pub(super) fn imu(folder: &Folder, warnings: &mut Vec<String>) -> Result<Option<(ImuCalibration, Vec<ImuSample>)>> {
    if !folder.has_all(&["oxts"]) {
        return Ok(None);
    }
    // At 10 Hz, what happens between the samples outweighs the unit's noise.
    let calibration =
        ImuCalibration::new("imu")?.with_gyroscope_noise(3e-3, 1e-5)?.with_accelerometer_noise(0.1, 1e-3)?;
    let read = |(stamp, name): Entry| {
        let path = folder.path.join(name);
        let numbers = Table::read(&path)?.rows().first().map(|row| row.numbers()).transpose()?.unwrap_or_default();
        let Some(&[ax, ay, az, _, _, _, wx, wy, wz]) = numbers.get(11..20) else {
            return Err(Error::input(path.display(), "has no accelerations and rates of turn", "copy it again"));
        };
        ImuSample::new(&calibration.sensor, stamp, [wx, wy, wz], [ax, ay, az]).map_err(|e| e.within(path.display()))
    };
    let samples = entries(folder, "oxts", warnings)?.into_iter().map(read).collect::<Result<_>>()?;
    Ok(Some((calibration, samples)))
}

/// Latitude and longitude in degrees, altitude in metres, and roll, pitch and yaw in radians.
fn read_fix(path: &Path) -> Result<[f64; 6]> {
    let numbers = Table::read(path)?.rows().first().map(|row| row.numbers()).transpose()?.unwrap_or_default();
    let sound = |fix: &[f64; 6]| fix[0].abs() < 90.0 && fix.iter().all(|value| value.is_finite());
    let fix = numbers.first_chunk().copied().filter(sound);
    fix.ok_or_else(|| Error::input(path.display(), "does not start with a position and three angles", "copy it again"))
}

/// By Mercator's projection, true to scale at the first fix.
fn pose_of(fix: [f64; 6], first: [f64; 6]) -> Result<Pose> {
    let radius = EARTH_RADIUS * first[0].to_radians().cos();
    let north = |latitude: f64| radius * (FRAC_PI_4 + latitude.to_radians() / 2.0).tan().ln();
    let position = [radius * (fix[1] - first[1]).to_radians(), north(fix[0]) - north(first[0]), fix[2] - first[2]];
    Pose::new(position, UnitQuaternion::from_euler_angles(fix[3], fix[4], fix[5]).coords.into())
}
