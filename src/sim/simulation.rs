//! A named scene, a path through it and a sensor, as a stream of measurements.

use std::iter;
use std::sync::Arc;

use super::motion::{heading, level};
use super::scenes::Scenario;
use super::visual_inertial::VisualInertial;
use super::{DepthCamera, Lidar, Noise, SCENES, Scene, StereoCamera};
use crate::config::SensorSet;
use crate::frame::Reading;
use crate::{Calibration, Camera, Error, Lens, Measurement, Pose, Result, Stamp, StampedPose};

/// The poses that follow a laser's first in each of its turns.
const POSES_A_TURN: u8 = 10;
/// The focal length of the cameras for odometry: 90° across.
const WIDE_ANGLE: f64 = 320.0;

/// A simulated recording whose frames are rendered on demand. Its clock starts at 0.
#[derive(Clone, Debug)]
pub(crate) struct Simulation {
    scenario: &'static Scenario,
    scene: Arc<Scene>,
    sensor: Sensor,
    /// `None` for the sensor's own rate.
    frames: Option<usize>,
    seed: u64,
    noisy: bool,
    /// A separate device for odometry, and the width of its images.
    aids: Option<(SensorSet, u32)>,
    /// The seconds, halfway through, for which a depth camera has no reading.
    blackout: f64,
}

#[derive(Clone, Debug)]
enum Sensor {
    Depth(Arc<DepthCamera>),
    Stereo(Arc<StereoCamera>),
    Lidar(Lidar),
}

impl Simulation {
    /// One of [`SCENES`], seen by a depth camera at 30 Hz and with noise.
    pub fn named(name: &str) -> Result<Self> {
        let scenario = SCENES.iter().find(|scenario| scenario.name == name).ok_or_else(|| {
            let known: Vec<_> = SCENES.iter().map(|scenario| scenario.name).collect();
            Error::input("scene", format_args!("{name:?} is unknown"), format_args!("use one of {}", known.join(", ")))
        })?;
        let sensor = Sensor::Depth(Arc::new(DepthCamera::new(camera(scenario, scenario.width))));
        Ok(Self {
            scenario,
            scene: Arc::new((scenario.scene)()),
            sensor,
            frames: None,
            seed: 0,
            noisy: true,
            aids: None,
            blackout: 0.0,
        })
    }

    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Seen at 10 Hz by a stereo rig with the scene's own baseline.
    #[must_use]
    pub fn with_stereo(self) -> Self {
        Self { sensor: stereo(self.scenario, self.scenario.width), ..self }
    }

    /// Seen at 10 Hz by a level laser that goes where the camera would. One beam makes it a 2D scanner.
    #[must_use]
    pub fn with_lidar(self, beams: u32) -> Self {
        Self { sensor: Sensor::Lidar(Lidar::new(beams)), ..self }
    }

    /// For the sensor chosen so far: the same field of view in a 4:3 image, or a laser's columns in a turn. The width
    /// is brought within 16 to 4096.
    #[must_use]
    pub fn with_resolution(mut self, width: u32) -> Self {
        let width = width.clamp(16, 4096);
        match &mut self.sensor {
            Sensor::Depth(depth) => *depth = Arc::new(DepthCamera::new(camera(self.scenario, width))),
            Sensor::Stereo(_) => self.sensor = stereo(self.scenario, width),
            Sensor::Lidar(lidar) => lidar.columns = width,
        }
        self
    }

    /// Adds a separate device with those of an IMU, a camera and two cameras that the set has. Their images are as
    /// wide as `width`, or as the scene's own.
    #[must_use]
    pub fn with_odometry_sensors(self, sensors: SensorSet, width: Option<u32>) -> Self {
        Self { aids: Some((sensors, width.unwrap_or(self.scenario.width).clamp(16, 4096))), ..self }
    }

    /// A depth camera has colour but no reading for so many seconds, from halfway through.
    #[must_use]
    pub fn with_blackout(self, seconds: f64) -> Self {
        Self { blackout: seconds, ..self }
    }

    /// Spreads this many frames over the whole path. An endless path keeps its frame rate and gets longer instead.
    #[must_use]
    pub fn with_frames(self, frames: usize) -> Self {
        Self { frames: Some(frames), ..self }
    }

    /// Readings are then exact, but for the rounding of depth to millimetres.
    #[must_use]
    pub fn without_noise(self) -> Self {
        Self { noisy: false, ..self }
    }

    pub fn frames(&self) -> usize {
        self.frames.unwrap_or((self.scenario.seconds * self.own_rate()).round() as usize)
    }

    fn own_rate(&self) -> f64 {
        if matches!(self.sensor, Sensor::Depth(_)) { 30.0 } else { 10.0 }
    }

    fn rate(&self) -> f64 {
        if self.scenario.endless { self.own_rate() } else { self.frames().max(1) as f64 / self.scenario.seconds }
    }

    #[cfg(test)]
    pub fn scene(&self) -> &Scene {
        &self.scene
    }

    pub fn calibration(&self) -> Calibration {
        match &self.sensor {
            Sensor::Depth(camera) => camera.calibration(),
            Sensor::Stereo(rig) => rig.calibration(),
            Sensor::Lidar(lidar) => lidar.calibration(),
        }
    }

    /// A frame's stamp and true `world_from_sensor`, without the cost of rendering it.
    pub fn pose(&self, index: usize) -> (Stamp, Pose) {
        self.pose_after(index, 0.0)
    }

    fn pose_after(&self, index: usize, seconds: f64) -> (Stamp, Pose) {
        let seconds = index as f64 / self.rate() + seconds;
        (Stamp::from_seconds(seconds), self.pose_at(seconds))
    }

    /// The true `world_from_sensor`, which is the body's too.
    pub fn pose_at(&self, seconds: f64) -> Pose {
        let world_from_camera = (self.scenario.path)(seconds);
        if matches!(self.sensor, Sensor::Lidar(_)) { level(&world_from_camera) } else { world_from_camera }
    }

    /// The seconds that a laser's turn takes: its own, unless frames come faster.
    fn turn(&self, lidar: &Lidar) -> f64 {
        lidar.seconds.min(self.rate().recip())
    }

    /// What the sensor sends for one frame.
    pub fn measurement(&self, index: usize) -> Measurement {
        let (stamp, pose) = self.pose(index);
        let noise = self.noisy.then_some(Noise { seed: self.seed, frame: index as u64 });
        match &self.sensor {
            Sensor::Depth(camera) => {
                let mut frame = camera.frame(&self.scene, &pose, stamp, noise);
                if (0.0..self.blackout * self.rate()).contains(&(index as f64 - (self.frames() / 2) as f64)) {
                    frame.depth.data = vec![0; frame.depth.data.len()].into();
                }
                frame.into()
            }
            Sensor::Stereo(rig) => rig.frame(&self.scene, &pose, stamp, noise).into(),
            Sensor::Lidar(lidar) => {
                let mut lidar = lidar.clone();
                lidar.seconds = self.turn(&lidar);
                lidar.sweep(&self.scene, |seconds| self.pose_after(index, seconds).1, stamp, noise).into()
            }
        }
    }

    /// The true `world_from_camera`, and what a depth camera sees from there.
    #[cfg(test)]
    pub fn frame(&self, index: usize) -> (Pose, crate::DepthFrame) {
        let Measurement::Depth(frame) = self.measurement(index) else { panic!("the sensor is no depth camera") };
        (self.pose(index).1, frame)
    }

    /// The poses that a frame needs, and that the frame before did not.
    fn poses(&self, index: usize) -> Vec<(Stamp, Pose)> {
        let Sensor::Lidar(lidar) = &self.sensor else { return vec![self.pose(index)] };
        let step = self.turn(lidar) / f64::from(POSES_A_TURN);
        let follows_on = index > 0 && self.rate().recip() - self.turn(lidar) < 1e-6;
        (u8::from(follows_on)..=POSES_A_TURN).map(|steps| self.pose_after(index, f64::from(steps) * step)).collect()
    }

    fn aids(&self) -> impl Iterator<Item = Measurement> + use<> {
        let is_laser = matches!(self.sensor, Sensor::Lidar(_));
        let (mount, until) =
            (if is_laser { heading([0.0; 5]) } else { Pose::identity() }, self.frames() as f64 / self.rate());
        let device = self.aids.map(|(sensors, width)| {
            let (own, device) = (self.clone(), VisualInertial::new(sensors, camera_of(WIDE_ANGLE, width), mount));
            let seed = self.noisy.then_some(self.seed);
            device.measurements(Arc::clone(&self.scene), move |seconds| own.pose_at(seconds), until, seed)
        });
        device.into_iter().flatten()
    }

    /// The calibration, then each frame after its poses, and among them by time what a device for odometry sends.
    pub fn readings(self) -> impl Iterator<Item = Reading> + Send + 'static {
        let calibration = self.calibration();
        let (sensor, mut aids) = (calibration.sensor.clone(), self.aids().peekable());
        let frames = (0..self.frames()).flat_map(move |index| {
            let poses = self
                .poses(index)
                .into_iter()
                .map(|(stamp, pose)| StampedPose { exact: true, ..StampedPose::of_sensor(&sensor, stamp, pose) });
            let until = if index + 1 == self.frames() { Stamp::from_nanos(i64::MAX) } else { self.pose(index).0 };
            let earlier = iter::from_fn(|| aids.next_if(|aid| aid.stamp() <= Some(until)));
            earlier.chain(poses.map(Measurement::from)).chain([self.measurement(index)]).collect::<Vec<_>>()
        });
        iter::once(calibration.into()).chain(frames).map(Ok)
    }
}

fn camera(scenario: &Scenario, width: u32) -> Camera {
    camera_of(scenario.focal, width)
}

/// `focal` is in pixels at a width of 640.
fn camera_of(focal: f64, width: u32) -> Camera {
    let height = width * 3 / 4;
    let focal = focal * f64::from(width) / 640.0;
    let intrinsics = [focal, focal, f64::from(width - 1) / 2.0, f64::from(height - 1) / 2.0];
    Camera::new(width, height, intrinsics, Lens::Pinhole).expect("the size is within the limits")
}

fn stereo(scenario: &Scenario, width: u32) -> Sensor {
    Sensor::Stereo(Arc::new(StereoCamera::parallel(camera(scenario, width), scenario.baseline)))
}
