//! A named scene, a path through it and a sensor, as a stream of measurements.

use std::iter;
use std::sync::Arc;

use super::motion::level;
use super::scenes::Scenario;
use super::{DepthCamera, Lidar, Noise, SCENES, Scene, StereoCamera};
use crate::frame::Reading;
use crate::{Calibration, Camera, Error, Lens, Measurement, Pose, Result, Stamp, StampedPose};

/// The poses that follow a laser's first in each of its turns.
const POSES_A_TURN: u8 = 10;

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
        Ok(Self { scenario, scene: Arc::new((scenario.scene)()), sensor, frames: None, seed: 0, noisy: true })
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
        let world_from_camera = (self.scenario.path)(seconds);
        let is_laser = matches!(self.sensor, Sensor::Lidar(_));
        (Stamp::from_seconds(seconds), if is_laser { level(&world_from_camera) } else { world_from_camera })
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
            Sensor::Depth(camera) => camera.frame(&self.scene, &pose, stamp, noise).into(),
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

    /// The calibration, then each frame after its poses.
    pub fn readings(self) -> impl Iterator<Item = Reading> + Send + 'static {
        let calibration = self.calibration();
        let sensor = calibration.sensor.clone();
        let frames = (0..self.frames()).flat_map(move |index| {
            let poses = self.poses(index).into_iter().map(|(stamp, pose)| StampedPose::of_sensor(&sensor, stamp, pose));
            poses.map(Measurement::from).chain([self.measurement(index)]).collect::<Vec<_>>()
        });
        iter::once(calibration.into()).chain(frames).map(Ok)
    }
}

fn camera(scenario: &Scenario, width: u32) -> Camera {
    let height = width * 3 / 4;
    let focal = scenario.focal * f64::from(width) / 640.0;
    let intrinsics = [focal, focal, f64::from(width - 1) / 2.0, f64::from(height - 1) / 2.0];
    Camera::new(width, height, intrinsics, Lens::Pinhole).expect("the size is within the limits")
}

fn stereo(scenario: &Scenario, width: u32) -> Sensor {
    Sensor::Stereo(Arc::new(StereoCamera::parallel(camera(scenario, width), scenario.baseline)))
}
