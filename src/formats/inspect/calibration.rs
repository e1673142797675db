//! What calibration files say.

use std::fmt::{Display, Formatter};

use serde::Serialize;

use super::display::{line, sensor};
use super::{CameraValues, Findings, Offset, Sensor};
use crate::formats::calibration::{Calibrations, Eye, Hints, Intrinsics};

#[derive(Debug, Serialize)]
pub(super) struct CalibrationSummary {
    pub formats: Vec<&'static str>,
    /// As another tool's file lists them.
    cameras: Vec<Listed>,
    imu: Option<Noise>,
    /// What they make, unless a recording asks for another kind.
    #[serde(flatten)]
    sensor: Option<Sensor>,
}

#[derive(Debug, Serialize)]
struct Listed {
    name: String,
    #[serde(flatten)]
    camera: CameraValues,
    body_from_camera: Option<Offset>,
    time_shift_s: Option<f64>,
}

#[derive(Debug, Serialize)]
struct Noise {
    gyroscope_noise_density: f64,
    gyroscope_random_walk: f64,
    accelerometer_noise_density: f64,
    accelerometer_random_walk: f64,
}

pub(super) fn summarise(files: &Calibrations, findings: &mut Findings) -> CalibrationSummary {
    let listed = |eye: &Eye| {
        let camera = CameraValues::from(Intrinsics::Camera(eye.camera));
        let camera = CameraValues { size: camera.size.filter(|_| eye.is_sized), ..camera };
        let body_from_camera = eye.body_from_camera.map(Offset::from);
        Listed { name: eye.name.clone(), camera, body_from_camera, time_shift_s: eye.time_shift }
    };
    for Eye { name, camera, is_sized, rectified, .. } in &files.eyes {
        let (source, width, height) = (&files.source, f64::from(camera.width), f64::from(camera.height));
        let miss = |width: f64, height: f64| (camera.cx / width - 0.5).abs().max((camera.cy / height - 0.5).abs());
        if !is_sized {
            findings
                .warnings
                .push(format!("{source}: {name}: states no image size, so it is taken to be for the images'"));
        } else if miss(width, height) > 0.15 {
            let swapped =
                if miss(height, width) < miss(width, height) { "; are width and height swapped?" } else { "" };
            findings.warnings.push(format!(
                "{source}: {name}: the centre ({:.1}, {:.1}) is far from the middle of {width} x {height}{swapped}",
                camera.cx, camera.cy
            ));
        }
        if files.eyes.len() == 1 && rectified.as_ref().is_some_and(|info| info.r[0] != 1.0 || info.shift() != 0.0) {
            findings.warnings.push(format!("{source}: is half of a stereo pair; add the other with --calibration"));
        }
    }
    let sensor = files.likeliest(Hints::default()).map_err(|error| {
        if files.modality().is_some() { &mut findings.problems } else { &mut findings.warnings }
            .push(error.to_string());
    });
    let imu = files.noise.map(|noise| Noise {
        gyroscope_noise_density: noise.gyroscope,
        gyroscope_random_walk: noise.gyroscope_walk,
        accelerometer_noise_density: noise.accelerometer,
        accelerometer_random_walk: noise.accelerometer_walk,
    });
    let cameras = files.eyes.iter().map(listed).collect();
    CalibrationSummary { formats: files.formats.clone(), cameras, imu, sensor: sensor.ok().map(Sensor::from) }
}

impl Display for CalibrationSummary {
    fn fmt(&self, f: &mut Formatter) -> std::fmt::Result {
        line(f, "format", self.formats.join(", and "))?;
        for Listed { name, camera, time_shift_s, .. } in &self.cameras {
            if self.sensor.is_none() || self.cameras.len() > 2 {
                line(f, "camera", format_args!("{name}: {camera}"))?;
            }
            time_shift_s
                .iter()
                .try_for_each(|shift| line(f, "to IMU time", format_args!("{shift:+.6} s for {name}")))?;
        }
        if let Some(imu) = &self.imu {
            let (density, walk) = (imu.gyroscope_noise_density, imu.gyroscope_random_walk);
            line(f, "gyroscope", format_args!("noise {density} rad/s/√Hz, random walk {walk} rad/s²/√Hz"))?;
            let (density, walk) = (imu.accelerometer_noise_density, imu.accelerometer_random_walk);
            line(f, "accelerometer", format_args!("noise {density} m/s²/√Hz, random walk {walk} m/s³/√Hz"))?;
        }
        self.sensor.iter().try_for_each(|values| sensor(f, values))
    }
}
