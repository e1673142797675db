//! The ASL layout of the EuRoC data set (Burri et al. 2016). The body's frame is that of its IMU.

use std::path::{Path, PathBuf};

use super::folder::Folder;
use super::index::Entry;
use super::{FrameFiles, Layout, PoseSource};
use crate::formats::calibration::{CalibrationFile, Described};
use crate::formats::poses::matrix_pose;
use crate::formats::table::{Row, Table, in_time_order, is_comment, quoted, split};
use crate::frame::StereoRig;
use crate::text::read_text;
use crate::{Camera, CameraCalibration, Error, ImuCalibration, ImuSample, Lens, Pose, Result, Stamp};

pub(super) const CAMERAS: [&str; 2] = ["cam0", "cam1"];
pub(super) const IMU: &str = "imu0";

/// The way to the sensors' folders: the user may give `mav0`, or the folder that holds it.
fn root(folder: &Folder) -> &'static str {
    if folder.has_all(&["mav0"]) { "mav0/" } else { "" }
}

fn file(folder: &Folder, sensor: &str, name: &str) -> PathBuf {
    folder.path.join(root(folder)).join(sensor).join(name)
}

pub(super) fn recognises(folder: &Folder) -> bool {
    file(folder, CAMERAS[0], "data.csv").is_file()
}

pub(super) fn layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let [lefts, rights] = CAMERAS.map(|camera| images(folder, camera, warnings));
    let truth = file(folder, "state_groundtruth_estimate0", "data.csv");
    let poses = if truth.exists() { rows(&truth, warnings, pose).map(PoseSource::Read) } else { Ok(PoseSource::None) };
    let layout = Layout::new("EuRoC", FrameFiles::pairs(lefts?, &rights?), poses, calibration(folder));
    Ok(Layout { poses_of_body: true, ..layout })
}

fn images(folder: &Folder, camera: &str, warnings: &mut Vec<String>) -> Result<Vec<Entry>> {
    let name = |row: &Row| match split(row.text).take_while(|word| !is_comment(word)).collect::<Vec<_>>()[..] {
        [_, name] => Ok(format!("{}{camera}/data/{name}", root(folder))),
        _ => Err(Error::input(row.place(), "is not a time and an image", "write each row as `nanoseconds,image.png`")),
    };
    rows(&file(folder, camera, "data.csv"), warnings, name)
}

fn pose(row: &Row) -> Result<Pose> {
    let Some(&[_, x, y, z, w, i, j, k]) = row.numbers()?.first_chunk() else {
        return Err(Error::input(row.place(), "has too few columns", "give nanoseconds, x, y, z, qw, qx, qy and qz"));
    };
    Pose::new([x, y, z], [i, j, k, w]).map_err(|error| error.within(row.place()))
}

/// Rows that start with nanoseconds, in time order.
fn rows<T: PartialEq>(
    path: &Path,
    warnings: &mut Vec<String>,
    parse: impl Fn(&Row) -> Result<T>,
) -> Result<Vec<(Stamp, T)>> {
    let stamped = |row: &Row| {
        let time = split(row.text).next().unwrap_or_default();
        let nanos = time.parse().map_err(|_| {
            let mend = "give whole nanoseconds; a spreadsheet rounds them, so start from the original file";
            Error::input(row.place(), format_args!("{} is no time", quoted(time)), mend)
        });
        Ok((Stamp::from_nanos(nanos?), parse(row)?))
    };
    let table = Table::read(path)?;
    let mut rows = table.rows();
    let several = rows.len() > 1;
    warnings.extend(rows.pop_if(|last| several && stamped(last).is_err()).map(|row| row.cut_short()));
    let mut rows = rows.iter().map(stamped).collect::<Result<_>>()?;
    in_time_order(&mut rows, path, warnings);
    Ok(rows)
}

fn calibration(folder: &Folder) -> Result<(CalibrationFile, String)> {
    let paths = CAMERAS.map(|camera| file(folder, camera, "sensor.yaml"));
    let [left, right] = paths.each_ref().map(|path| camera(path));
    let ((left, body_from_left), (right, body_from_right)) = (left?, right?);
    let source = format!("{} and {}", paths[0].display(), paths[1].display());
    let rig = StereoRig::new(left, right, body_from_right.inverse() * body_from_left).map_err(|e| e.within(&source))?;
    Ok((CalibrationFile { sensor: Described::Stereo(rig), body_from_sensor: Some(body_from_left) }, source))
}

/// The camera and `body_from_camera` in a `sensor.yaml`.
fn camera(path: &Path) -> Result<(Camera, Pose)> {
    let read = |yaml: Yaml| {
        let distortion = yaml.numbers("distortion_coefficients", &[4, 5, 8])?;
        let lens = match (&*yaml.words("camera_model").concat(), &*yaml.words("distortion_model").concat()) {
            ("pinhole" | "", "radial-tangential" | "radtan" | "plumb_bob") => Lens::radial_tangential(&distortion)?,
            ("pinhole" | "", "equidistant") => Lens::equidistant(&distortion)?,
            (camera, lens) => {
                let problem = format_args!("{} with {} is not supported", quoted(camera), quoted(lens));
                return Err(Error::input("camera_model", problem, "give a pinhole, radial-tangential or equidistant"));
            }
        };
        let (size, k) = (yaml.numbers("resolution", &[2])?, yaml.numbers("intrinsics", &[4])?);
        Ok((Camera::new(size[0] as u32, size[1] as u32, [k[0], k[1], k[2], k[3]], lens)?, yaml.body_from_sensor()?))
    };
    read_text(path).map(Yaml).and_then(read).map_err(|error| error.within(path.display()))
}

pub(super) fn lacks_right_camera(folder: &Folder) -> bool {
    recognises(folder) && !file(folder, CAMERAS[1], "data.csv").is_file()
}

pub(super) fn left_camera(folder: &Folder, warnings: &mut Vec<String>) -> Result<(CameraCalibration, Vec<Entry>)> {
    let (camera, body_from_camera) = camera(&file(folder, CAMERAS[0], "sensor.yaml"))?;
    let calibration = CameraCalibration::new(CAMERAS[0], camera)?.with_body_from_sensor(body_from_camera);
    Ok((calibration, images(folder, CAMERAS[0], warnings)?))
}

/// Without a `sensor.yaml`, the IMU is the body and has the usual noise.
pub(super) fn imu(folder: &Folder, warnings: &mut Vec<String>) -> Result<Option<(ImuCalibration, Vec<ImuSample>)>> {
    let (data, described) = (file(folder, IMU, "data.csv"), file(folder, IMU, "sensor.yaml"));
    if !data.is_file() {
        return Ok(None);
    }
    let mut calibration = ImuCalibration::new("imu")?;
    if described.exists() {
        let read = |yaml: Yaml| {
            let number = |key| Ok::<_, Error>(yaml.numbers(key, &[1])?[0]);
            calibration
                .with_body_from_sensor(yaml.body_from_sensor()?)
                .with_gyroscope_noise(number("gyroscope_noise_density")?, number("gyroscope_random_walk")?)?
                .with_accelerometer_noise(number("accelerometer_noise_density")?, number("accelerometer_random_walk")?)
        };
        calibration = read_text(&described).map(Yaml).and_then(read).map_err(|e| e.within(described.display()))?;
    }
    let values = |row: &Row| match row.numbers()?.first_chunk() {
        Some(&[_, wx, wy, wz, ax, ay, az]) => Ok(([wx, wy, wz], [ax, ay, az])),
        None => Err(Error::input(
            row.place(),
            "has too few columns",
            "give nanoseconds, 3 rates of turn and 3 accelerations",
        )),
    };
    let mut samples = Vec::new();
    for (stamp, (turn, acceleration)) in rows(&data, warnings, values)? {
        match ImuSample::new(&calibration.sensor, stamp, turn, acceleration) {
            Ok(sample) => samples.push(sample),
            Err(error) => warnings.push(format!("{}: at {stamp} s: {error}; this sample is skipped", data.display())),
        }
    }
    Ok(Some((calibration, samples)))
}

/// The text of a `sensor.yaml`.
struct Yaml(String);

impl Yaml {
    /// A value runs on until the next key, whether a list is in brackets or has a dash before each item.
    fn words(&self, key: &str) -> Vec<&str> {
        let bare = self.0.lines().filter_map(|line| line.split('#').next()).map(str::trim);
        let mut lines = bare.skip_while(|line| line.split(':').next().map(str::trim) != Some(key));
        let first = lines.next().and_then(|line| Some(line.split_once(':')?.1));
        let parts = first.into_iter().chain(lines.take_while(|line| !line.contains(':')));
        parts
            .flat_map(|part| part.split([' ', '\t', ',', '[', ']', '"', '\'']))
            .filter(|w| !["", "-"].contains(w))
            .collect()
    }

    fn numbers(&self, key: &str, counts: &[usize]) -> Result<Vec<f64>> {
        let numbers: Option<Vec<f64>> = self.words(key).iter().map(|word| word.parse().ok()).collect();
        numbers.filter(|numbers| counts.contains(&numbers.len())).ok_or_else(|| {
            let mend =
                if counts == [1] { "give a number".into() } else { format!("give a list of {} numbers", counts[0]) };
            Error::input(key, "is missing or malformed", mend)
        })
    }

    fn body_from_sensor(&self) -> Result<Pose> {
        let pose = self.numbers("data", &[16]).and_then(|matrix| matrix_pose(&matrix));
        pose.map_err(|error| error.within("T_BS, which places the sensor against the IMU"))
    }
}
