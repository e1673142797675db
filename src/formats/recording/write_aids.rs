//! Writes an IMU and the cameras that serve odometry, in EuRoC's layout, beside a recording's other files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::euroc::{CAMERAS, IMU};
use crate::formats::encode_color_png;
use crate::frame::{ImuNoise, SensorKind, Unfused};
use crate::{Calibration, Camera, Error, Image, ImuSample, Lens, Measurement, Pose, Result, Stamp};

pub(super) const FOLDER: &str = "mav0";

pub(super) struct AidWriter {
    root: PathBuf,
    /// The rows of each sensor's `data.csv`.
    rows: BTreeMap<&'static str, String>,
}

impl AidWriter {
    pub fn new(dir: &Path) -> Self {
        Self { root: dir.join(FOLDER), rows: BTreeMap::new() }
    }

    /// The files that would make what an earlier recording left here part of the new one.
    pub fn indexes() -> impl Iterator<Item = String> {
        CAMERAS.into_iter().chain([IMU]).map(|sensor| format!("{FOLDER}/{sensor}/data.csv"))
    }

    pub fn add(&mut self, measurement: Measurement) -> Result<()> {
        let unwanted = || Err(Error::other("a recording holds only one sensor that is fused, with one calibration"));
        match measurement {
            Measurement::ImuCalibration(imu) => {
                let ImuNoise { gyroscope, gyroscope_walk, accelerometer, accelerometer_walk } = imu.noise;
                let keys = format!(
                    "gyroscope_noise_density: {gyroscope}\ngyroscope_random_walk: {gyroscope_walk}\n\
                     accelerometer_noise_density: {accelerometer}\naccelerometer_random_walk: {accelerometer_walk}\n"
                );
                self.describe(IMU, &imu.body_from_sensor, &keys)
            }
            Measurement::CameraCalibration(single) => {
                self.describe(CAMERAS[0], &single.body_from_sensor, &camera_keys(&single.camera))
            }
            Measurement::Calibration(calibration) => {
                let Calibration { kind: SensorKind::Stereo(rig), body_from_sensor, .. } = *calibration else {
                    return unwanted();
                };
                self.describe(CAMERAS[0], &body_from_sensor, &camera_keys(&rig.left))?;
                self.describe(CAMERAS[1], &(body_from_sensor * rig.right_from_left.inverse()), &camera_keys(&rig.right))
            }
            Measurement::Imu(ImuSample { stamp, angular_velocity, acceleration, .. }) => {
                let values: String =
                    angular_velocity.iter().chain(&acceleration).map(|value| format!(",{value:?}")).collect();
                *self.rows.entry(IMU).or_default() += &format!("{}{values}\n", stamp.nanos());
                Ok(())
            }
            Measurement::Odometry(frame) => match frame.0 {
                Unfused::Image { stamp, image, .. } => self.add_image(CAMERAS[0], stamp, &image),
                Unfused::Stereo(pair) => {
                    self.add_image(CAMERAS[0], pair.stamp, &pair.left)?;
                    self.add_image(CAMERAS[1], pair.right_stamp, &pair.right)
                }
                Unfused::Cloud(_) => unwanted(),
            },
            _ => unwanted(),
        }
    }

    pub fn finish(&self) -> Result<()> {
        let write =
            |(sensor, rows)| self.save(&format!("{sensor}/data.csv"), format!("#timestamp [ns]\n{rows}").as_bytes());
        self.rows.iter().try_for_each(write)
    }

    fn add_image(&mut self, camera: &'static str, stamp: Stamp, image: &Image) -> Result<()> {
        let nanos = stamp.nanos();
        *self.rows.entry(camera).or_default() += &format!("{nanos},{nanos}.png\n");
        self.save(&format!("{camera}/data/{nanos}.png"), &encode_color_png(&image.decode_color()?))
    }

    fn describe(&self, sensor: &str, body_from_sensor: &Pose, keys: &str) -> Result<()> {
        let by_rows = body_from_sensor.0.to_matrix().transpose();
        let text = format!("T_BS:\n  cols: 4\n  rows: 4\n  data: {:?}\n{keys}", by_rows.as_slice());
        self.save(&format!("{sensor}/sensor.yaml"), text.as_bytes())
    }

    fn save(&self, name: &str, bytes: &[u8]) -> Result<()> {
        super::write::save(&self.root.join(name), bytes)
    }
}

fn camera_keys(&Camera { width, height, fx, fy, cx, cy, lens, .. }: &Camera) -> String {
    let model = if matches!(lens, Lens::Equidistant(_)) { "equidistant" } else { "radial-tangential" };
    let distortion = if lens == Lens::Pinhole { &[0.0; 4] } else { lens.coefficients() };
    format!(
        "resolution: [{width}, {height}]\ncamera_model: pinhole\nintrinsics: {:?}\ndistortion_model: {model}\n\
         distortion_coefficients: {distortion:?}\n",
        [fx, fy, cx, cy]
    )
}
