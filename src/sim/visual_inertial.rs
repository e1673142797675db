//! A simulated visual-inertial device: an IMU with one camera, two or none, on a clock and at rates of its own.

use std::sync::Arc;

use nalgebra::{Isometry3, Vector3};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;

use super::{Noise, Scene, StereoCamera};
use crate::config::SensorSet;
use crate::frame::ImuNoise;
use crate::{
    Camera, CameraCalibration, ImuCalibration, ImuSample, Measurement, OdometryFrame, Pose, Stamp, StereoFrame,
};

const IMU: &str = "sim_imu";
const CAMERAS: &str = "sim_cameras";
/// In Hz.
const IMU_RATE: f64 = 200.0;
/// An image is taken with every so-manyth sample, but this many seconds after it.
const SAMPLES_AN_IMAGE: usize = 10;
const IMAGE_OFFSET: f64 = 0.0013;
/// The seconds by which it starts before the other sensors.
const HEAD_START: f64 = 0.05;
const GRAVITY: f64 = 9.81;

/// An IMU whose biases wander, with the noise that [`ImuCalibration::new`] assumes.
pub(crate) struct Imu {
    /// `None` for exact readings.
    random: Option<SmallRng>,
    /// The gyroscope's and the accelerometer's.
    pub biases: [Vector3<f64>; 2],
}

impl Imu {
    pub fn new(seed: Option<u64>) -> Self {
        let mut imu = Self { random: seed.map(SmallRng::seed_from_u64), biases: [Vector3::zeros(); 2] };
        imu.biases = [imu.draw(0.01), imu.draw(0.05)];
        imu
    }

    fn draw(&mut self, sigma: f64) -> Vector3<f64> {
        Vector3::from_fn(|_, _| {
            self.random.as_mut().map_or(0.0, |random| sigma * random.sample::<f64, _>(StandardNormal))
        })
    }

    /// The next reading, at 200 Hz. `path` gives `world_from_imu` for a time in seconds.
    pub fn sample(&mut self, path: impl Fn(f64) -> Pose, seconds: f64) -> ImuSample {
        const STEP: f64 = 1e-3;
        let [before, now, after] = [-STEP, 0.0, STEP].map(|offset| path(seconds + offset).0);
        let turn = (before.rotation.inverse() * after.rotation).scaled_axis() / (2.0 * STEP);
        let bend = before.translation.vector + after.translation.vector - 2.0 * now.translation.vector;
        let force = now.inverse_transform_vector(&(bend / (STEP * STEP) + Vector3::z() * GRAVITY));
        let (noise, root) = (ImuNoise::default(), IMU_RATE.sqrt());
        let walks = [self.draw(noise.gyroscope_walk / root), self.draw(noise.accelerometer_walk / root)];
        self.biases = [0, 1].map(|part| self.biases[part] + walks[part]);
        ImuSample {
            sensor: IMU.into(),
            stamp: Stamp::from_seconds(seconds),
            angular_velocity: turn + self.biases[0] + self.draw(noise.gyroscope * root),
            acceleration: force + self.biases[1] + self.draw(noise.accelerometer * root),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct VisualInertial {
    sensors: SensorSet,
    camera: Camera,
    body_from_camera: Pose,
}

impl VisualInertial {
    /// It sits a little beside `body_from_mount`, whose optical axes its cameras nearly share.
    pub fn new(sensors: SensorSet, camera: Camera, body_from_mount: Pose) -> Self {
        let beside = Pose(Isometry3::new(Vector3::new(-0.05, 0.06, 0.02), Vector3::new(-0.1, 0.02, 0.01)));
        Self { sensors, camera, body_from_camera: body_from_mount * beside }
    }

    /// Its calibrations, then what it sends until a time, in order. `path` gives `world_from_body`.
    pub fn measurements(
        self,
        scene: Arc<Scene>,
        path: impl Fn(f64) -> Pose,
        until: f64,
        seed: Option<u64>,
    ) -> impl Iterator<Item = Measurement> {
        let Self { sensors, camera, body_from_camera } = self;
        let body_from_imu =
            body_from_camera * Pose(Isometry3::new(Vector3::new(0.06, 0.01, -0.02), Vector3::z() * 1.5));
        let (mut imu, rig) = (Imu::new(seed), StereoCamera::parallel(camera, 0.11));
        let cameras: Option<Measurement> = if sensors.has(SensorSet::STEREO) {
            Some(
                crate::Calibration { sensor: CAMERAS.into(), body_from_sensor: body_from_camera, ..rig.calibration() }
                    .into(),
            )
        } else {
            let single = CameraCalibration { sensor: CAMERAS.into(), body_from_sensor: body_from_camera, camera };
            sensors.has(SensorSet::CAMERA).then(|| single.into())
        };
        let unit = ImuCalibration { sensor: IMU.into(), body_from_sensor: body_from_imu, noise: ImuNoise::default() };
        let calibrations = sensors.has(SensorSet::IMU).then(|| unit.into()).into_iter().chain(cameras);
        let ticks = (0..((until + 2.0 * HEAD_START) * IMU_RATE) as usize).flat_map(move |tick| {
            let seconds = tick as f64 / IMU_RATE - HEAD_START;
            let sample = imu.sample(|seconds| path(seconds) * body_from_imu, seconds);
            let (stamp, pose) =
                (Stamp::from_seconds(seconds + IMAGE_OFFSET), path(seconds + IMAGE_OFFSET) * body_from_camera);
            let noise = seed.map(|seed| Noise { seed: !seed, frame: tick as u64 });
            let frame = if !tick.is_multiple_of(SAMPLES_AN_IMAGE) {
                None
            } else if sensors.has(SensorSet::STEREO) {
                Some(OdometryFrame::stereo(StereoFrame {
                    sensor: CAMERAS.into(),
                    ..rig.frame(&scene, &pose, stamp, noise)
                }))
            } else {
                sensors
                    .has(SensorSet::CAMERA)
                    .then(|| OdometryFrame::image(CAMERAS, stamp, rig.image(0, &scene, &pose, noise)))
            };
            sensors.has(SensorSet::IMU).then(|| sample.into()).into_iter().chain(frame.map(Measurement::from))
        });
        calibrations.chain(ticks)
    }
}
