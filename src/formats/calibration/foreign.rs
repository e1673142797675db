//! The calibration files of Kalibr, EuRoC, ROS, OpenCV, Open3D and KITTI. Their keys tell them apart.

use std::path::Path;

use serde_json::{Map, Value};

use super::set::{Calibrations, Eye};
use crate::formats::poses::matrix_pose;
use crate::formats::ros::{CameraInfo, lens_named};
use crate::formats::table::quoted;
use crate::{Error, ImuCalibration, Lens, Pose, Result};

pub(in crate::formats) const FORMATS: &str =
    "a file of voxeld, Kalibr, ROS, OpenCV, Open3D, EuRoC or KITTI, or a 3x3 matrix";
const MATRIX: [&str; 8] = ["camera_matrix", "cameraMatrix", "CameraMat", "intrinsic_matrix", "K", "k", "M", "mtx"];
const DISTORTION: [&str; 8] =
    ["distortion_coefficients", "distortion_coeffs", "dist_coeffs", "distCoeffs", "DistCoeff", "D", "d", "dist"];
const NOISE: [&str; 4] =
    ["gyroscope_noise_density", "gyroscope_random_walk", "accelerometer_noise_density", "accelerometer_random_walk"];

#[derive(Clone, Copy)]
struct Keys<'a>(&'a Map<String, Value>);

/// All numbers in a value: a list, a list of rows, a matrix with `data`, or KITTI's row of words.
fn flatten(value: &Value, numbers: &mut Vec<f64>) -> Option<()> {
    match value {
        Value::Number(number) => numbers.push(number.as_f64()?),
        Value::String(text) => {
            for word in text.split_whitespace() {
                numbers.push(word.parse().ok().filter(|number: &f64| number.is_finite())?);
            }
        }
        Value::Array(items) => items.iter().try_for_each(|item| flatten(item, numbers))?,
        Value::Object(matrix) => flatten(matrix.get("data")?, numbers)?,
        _ => return None,
    }
    Some(())
}

impl<'a> Keys<'a> {
    fn has(self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    fn inner(self, name: &str) -> Option<Self> {
        self.0.get(name)?.as_object().map(Self)
    }

    fn text(self, name: &str) -> &'a str {
        self.0.get(name).and_then(Value::as_str).unwrap_or_default()
    }

    /// Under the first of these names that is there.
    fn list(self, names: &[&str]) -> Result<Option<Vec<f64>>> {
        let Some((name, value)) = names.iter().find_map(|&name| Some((name, self.0.get(name)?))) else {
            return Ok(None);
        };
        let mut numbers = Vec::new();
        let mend = "give finite numbers, with a decimal point";
        flatten(value, &mut numbers).ok_or_else(|| Error::input(name, "holds something that is no number", mend))?;
        Ok(Some(numbers))
    }

    fn get<const N: usize>(self, names: &[&str]) -> Result<Option<[f64; N]>> {
        let name = names.iter().find(|name| self.has(name)).unwrap_or(&names[0]);
        let miscounted =
            |it: Vec<_>| Error::input(name, format_args!("has {} numbers", it.len()), format_args!("give {N}"));
        self.list(names)?.map(|numbers| numbers.try_into().map_err(miscounted)).transpose()
    }

    fn require<const N: usize>(self, names: &[&str]) -> Result<[f64; N]> {
        self.get(names)?.ok_or_else(|| Error::input(names[0], "is missing", "use the whole file, as its tool wrote it"))
    }

    fn number(self, names: &[&str]) -> Result<Option<f64>> {
        Ok(self.get::<1>(names)?.map(|[number]| number))
    }

    /// From a 4x4 or 3x4 matrix.
    fn pose(self, name: &str) -> Result<Option<Pose>> {
        let pose = |values: Vec<f64>| match values[..] {
            [.., 0.0, 0.0, 0.0, 1.0] if values.len() == 16 => matrix_pose(&values),
            _ if values.len() == 12 => matrix_pose(&values),
            _ => Err(Error::input("matrix", "is no rigid transform", "give 4 rows of 4 that end in 0, 0, 0, 1")),
        };
        self.list(&[name])?.map(|values| pose(values).map_err(|error| error.within(name))).transpose()
    }

    /// From a 3x3 matrix and a translation.
    fn rigid(self, rotation: &str, [x, y, z]: [f64; 3]) -> Result<Pose> {
        let [a, b, c, d, e, f, g, h, i] = self.require(&[rotation])?;
        Pose::from_rows([[a, b, c, x], [d, e, f, y], [g, h, i, z]]).map_err(|error| error.within(rotation))
    }

    fn size(self) -> Result<Option<(u32, u32)>> {
        let width = self.number(&["image_width", "width", "imageWidth", "Camera.width"])?;
        let height = self.number(&["image_height", "height", "imageHeight", "Camera.height"])?;
        let both = self.get(&["resolution", "image_size", "imageSize", "ImageSize", "size"])?;
        Ok(both.map(|[width, height]| (width, height)).or(width.zip(height)).map(|(w, h)| (w as u32, h as u32)))
    }

    fn lens(self, names: &[&str]) -> Result<Lens> {
        let is_fisheye = self.number(&["fisheye_model"])? == Some(1.0);
        let model = if is_fisheye { "fisheye" } else { self.text("distortion_model") };
        lens_named(model, &self.list(names)?.unwrap_or_default())
    }

    /// fx, fy, cx and cy. Open3D lists a matrix by its columns.
    fn matrix(self, names: &[&str]) -> Result<[f64; 4]> {
        match self.require(names)? {
            [fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0] | [fx, 0.0, 0.0, 0.0, fy, 0.0, cx, cy, 1.0] => {
                Ok([fx, fy, cx, cy])
            }
            other => {
                let (name, problem) =
                    (names.iter().find(|name| self.has(name)), format!("{other:?} is no camera matrix"));
                Err(Error::input(
                    name.unwrap_or(&names[0]),
                    problem,
                    "give fx, 0, cx, 0, fy, cy, 0, 0, 1, with no skew",
                ))
            }
        }
    }
}

/// Adds what a file says to the set, and names its format.
pub(super) fn read(keys: &Map<String, Value>, path: &Path, set: &mut Calibrations) -> Result<&'static str> {
    let keys = Keys(keys);
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let imu_keys =
        [Some(keys), keys.inner("imu0")].into_iter().flatten().find(|it| NOISE.iter().any(|key| it.has(key)));
    if let Some(keys) = imu_keys {
        imu(keys, set)?;
    }
    if keys.has("cam0") {
        for (name, camera) in
            (0..).map(|at| format!("cam{at}")).map_while(|name| Some((name.clone(), keys.inner(&name)?)))
        {
            set.eyes.push(kalibr(camera, &name).map_err(|error| error.within(name))?);
        }
        Ok("Kalibr camera chain")
    } else if keys.has("intrinsics") {
        set.eyes.push(kalibr(keys, keys.text("comment"))?);
        Ok("EuRoC camera")
    } else if keys.has("P_rect_00") || keys.has("P0") {
        kitti_cameras(keys, set).map(|()| "KITTI cameras")
    } else if keys.has("M1") || keys.has("K1") {
        for (name, [m, k, d]) in [("left", ["M1", "K1", "D1"]), ("right", ["M2", "K2", "D2"])] {
            set.eyes.push(Eye::new(name, keys.size()?, keys.matrix(&[m, k])?, keys.lens(&[d])?)?);
        }
        set.second_from_first = keys.get(&["T"])?.map(|t| keys.rigid("R", t)).transpose()?.or(set.second_from_first);
        Ok("OpenCV stereo")
    } else if let Some(keys) =
        [Some(keys), keys.inner("intrinsic")].into_iter().flatten().find(|it| MATRIX.iter().any(|key| it.has(key)))
    {
        single(keys, &name, set)
    } else if keys.has("Camera.fx") || keys.has("Camera1.fx") {
        slam_settings(keys, set).map(|()| "OpenCV, with ORB-SLAM's keys")
    } else if keys.has("R") && keys.has("T") {
        let pose = keys.rigid("R", keys.require(&["T"])?)?;
        // KITTI's two have the same keys, but only one of them has errors.
        let (slot, format) = match keys.has("calib_time") {
            true if keys.has("delta_f") || name.contains("to_cam") => {
                (&mut set.camera_from_laser, "KITTI laser to camera")
            }
            true => (&mut set.laser_from_imu, "KITTI IMU to laser"),
            false => (&mut set.second_from_first, "OpenCV extrinsics"),
        };
        *slot = Some(pose);
        Ok(format)
    } else if imu_keys.is_some() {
        Ok(if keys.has("T_BS") { "EuRoC IMU" } else { "Kalibr IMU" })
    } else {
        let problem =
            format_args!("none of its keys, such as {}, is known", quoted(keys.0.keys().next().map_or("", |it| it)));
        Err(Error::input("format", problem, format_args!("give {FORMATS}")))
    }
}

fn imu(keys: Keys, set: &mut Calibrations) -> Result<()> {
    let [gyroscope, drift, accelerometer, creep] = NOISE.map(|key| keys.require(&[key]).map(|[value]| value));
    let imu = ImuCalibration::new("imu")?.with_gyroscope_noise(gyroscope?, drift?)?;
    set.noise = Some(imu.with_accelerometer_noise(accelerometer?, creep?)?.noise);
    set.body_from_imu = keys.pose("T_BS")?;
    set.imu_topic = keys.text("rostopic").into();
    Ok(())
}

/// EuRoC's files have Kalibr's keys, but for the pose.
fn kalibr(keys: Keys, name: &str) -> Result<Eye> {
    if !["", "pinhole"].contains(&&*keys.text("camera_model").to_lowercase()) {
        let problem = format_args!("{} is not supported", quoted(keys.text("camera_model")));
        return Err(Error::input("camera_model", problem, "calibrate as pinhole-radtan or pinhole-equi"));
    }
    let [width, height] = keys.require(&["resolution"])?;
    let name = if keys.has("rostopic") { keys.text("rostopic") } else { name };
    let eye =
        Eye::new(name, Some((width as u32, height as u32)), keys.require(&["intrinsics"])?, keys.lens(&DISTORTION)?)?;
    let imu_from_camera = keys.pose("T_cam_imu")?.map(|pose| pose.inverse()).or(keys.pose("T_imu_cam")?);
    Ok(Eye {
        body_from_camera: imu_from_camera.or(keys.pose("T_BS")?),
        from_previous: keys.pose("T_cn_cnm1")?,
        time_shift: keys.number(&["timeshift_cam_imu"])?,
        ..eye
    })
}

fn single(keys: Keys, file: &str, set: &mut Calibrations) -> Result<&'static str> {
    let (size, [fx, fy, cx, cy]) = (keys.size()?, keys.matrix(&MATRIX)?);
    let name = format!("{} {file}", keys.text("camera_name"));
    let mut eye = Eye::new(name.trim(), size, [fx, fy, cx, cy], keys.lens(&DISTORTION)?)?;
    if let (Some(p), Some((width, height))) = (keys.get(&["projection_matrix", "P", "p"])?, size) {
        let r = keys.get(&["rectification_matrix", "R", "r"])?.unwrap_or_default();
        eye.rectified = Some(CameraInfo { width, height, r, p, ..CameraInfo::default() });
    }
    set.units_per_metre = keys.number(&["depth_scale"])?.map(units_per_metre).transpose()?.or(set.units_per_metre);
    let format = if eye.rectified.is_some() {
        "ROS camera"
    } else if keys.has("intrinsic_matrix") {
        "Open3D"
    } else {
        "OpenCV"
    };
    set.eyes.push(eye);
    Ok(format)
}

/// Open3D gives the units in a metre, and RealSense the metres in a unit.
fn units_per_metre(scale: f64) -> Result<f64> {
    let units = Some(scale.max(scale.recip())).filter(|units| (1.0..=1e6).contains(units));
    units.ok_or_else(|| Error::input("depth scale", format_args!("{scale} is none"), "give 1000 for millimetres"))
}

fn slam_settings(keys: Keys, set: &mut Calibrations) -> Result<()> {
    let names = |key: &str| [format!("Camera.{key}"), format!("Camera1.{key}")];
    let [fx, fy, cx, cy] =
        ["fx", "fy", "cx", "cy"].map(|key| keys.require::<1>(&names(key).each_ref().map(|it| &**it)));
    let model = keys.text("Camera.type");
    let order =
        if model.starts_with("Kannala") { &["k1", "k2", "k3", "k4"][..] } else { &["k1", "k2", "p1", "p2", "k3"] };
    let coefficient = |key: &&str| Ok(keys.number(&names(key).each_ref().map(|it| &**it))?.unwrap_or(0.0));
    let lens = lens_named(model, &order.iter().map(coefficient).collect::<Result<Vec<_>>>()?)?;
    set.eyes.push(Eye::new("camera", keys.size()?, [fx?[0], fy?[0], cx?[0], cy?[0]], lens)?);
    let factor = keys.number(&["DepthMapFactor", "RGBD.DepthMapFactor"])?;
    set.units_per_metre = factor.map(units_per_metre).transpose()?;
    Ok(())
}

/// The rectified colour pair, or else the grey one.
fn kitti_cameras(keys: Keys, set: &mut Calibrations) -> Result<()> {
    let is_raw = keys.has("P_rect_00");
    let key = |matrix: &str, number: u8| {
        if is_raw { format!("{matrix}_rect_0{number}") } else { format!("{matrix}{number}") }
    };
    let reference_from_zero = if is_raw { keys.rigid("R_rect_00", [0.0; 3])? } else { Pose::identity() };
    let first = if keys.has(&key("P", 3)) { 2 } else { 0 };
    for (number, name) in [(first, "left"), (first + 1, "right")] {
        let [fx, _, cx, across, _, fy, cy, down, _, _, _, ahead] = keys.require(&[&key("P", number)])?;
        let size = keys.get(&[&key("S", number)])?.map(|[width, height]| (width as u32, height as u32));
        let eye = Eye::new(name, size, [fx, fy, cx, cy], Lens::Pinhole)?;
        let shift = Pose::new([(across - cx * ahead) / fx, (down - cy * ahead) / fy, ahead], [0.0, 0.0, 0.0, 1.0])?;
        set.eyes.push(Eye { body_from_camera: Some((shift * reference_from_zero).inverse()), ..eye });
    }
    set.body_is_camera = true;
    set.camera_from_laser = keys.pose("Tr")?.or(set.camera_from_laser);
    Ok(())
}
