//! A named scene, a path through it and a camera, as a stream of measurements.

use std::iter;
use std::sync::Arc;

use super::depth_camera::SENSOR;
use super::scenes::Scenario;
use super::{DepthCamera, Noise, SCENES, Scene};
use crate::frame::Reading;
use crate::{Calibration, Camera, DepthFrame, Error, Lens, Pose, Result, Stamp, StampedPose};

const FRAME_RATE: f64 = 30.0;

/// A simulated recording whose frames are rendered on demand. Its clock starts at 0.
#[derive(Clone, Debug)]
pub(crate) struct Simulation {
    scenario: &'static Scenario,
    scene: Arc<Scene>,
    camera: Arc<DepthCamera>,
    frames: usize,
    seed: u64,
    noisy: bool,
}

impl Simulation {
    /// One of [`SCENES`], at 30 Hz and with noise.
    pub fn named(name: &str) -> Result<Self> {
        let scenario = SCENES.iter().find(|scenario| scenario.name == name).ok_or_else(|| {
            let known: Vec<_> = SCENES.iter().map(|scenario| scenario.name).collect();
            Error::input("scene", format_args!("{name:?} is unknown"), format_args!("use one of {}", known.join(", ")))
        })?;
        Ok(Self {
            scenario,
            scene: Arc::new((scenario.scene)()),
            camera: camera(scenario, scenario.width),
            frames: (scenario.seconds * FRAME_RATE).round() as usize,
            seed: 0,
            noisy: true,
        })
    }

    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The same field of view in a 4:3 image. The width is brought within 16 to 4096.
    #[must_use]
    pub fn with_resolution(self, width: u32) -> Self {
        Self { camera: camera(self.scenario, width.clamp(16, 4096)), ..self }
    }

    /// Spreads this many frames over the whole path. An endless path keeps its frame rate and gets longer instead.
    #[must_use]
    pub fn with_frames(self, frames: usize) -> Self {
        Self { frames, ..self }
    }

    /// Depth is then exact but for its rounding to millimetres.
    #[must_use]
    pub fn without_noise(self) -> Self {
        Self { noisy: false, ..self }
    }

    pub fn frames(&self) -> usize {
        self.frames
    }

    #[cfg(test)]
    pub fn scene(&self) -> &Scene {
        &self.scene
    }

    pub fn calibration(&self) -> Calibration {
        self.camera.calibration()
    }

    /// A frame's stamp and true `world_from_camera`, without the cost of rendering it.
    pub fn pose(&self, index: usize) -> (Stamp, Pose) {
        let rate = if self.scenario.endless { FRAME_RATE } else { self.frames.max(1) as f64 / self.scenario.seconds };
        let seconds = index as f64 / rate;
        (Stamp::from_seconds(seconds), (self.scenario.path)(seconds))
    }

    /// The true `world_from_camera`, and what the camera sees from there.
    pub fn frame(&self, index: usize) -> (Pose, DepthFrame) {
        let (stamp, world_from_camera) = self.pose(index);
        let noise = self.noisy.then_some(Noise { seed: self.seed, frame: index as u64 });
        (world_from_camera, self.camera.frame(&self.scene, &world_from_camera, stamp, noise))
    }

    /// The calibration, then each frame after its pose.
    pub fn readings(self) -> impl Iterator<Item = Reading> + Send + 'static {
        let calibration = self.calibration().into();
        let frames = (0..self.frames).flat_map(move |index| {
            let (pose, frame) = self.frame(index);
            [StampedPose::of_sensor(SENSOR, frame.stamp, pose).into(), frame.into()]
        });
        iter::once(calibration).chain(frames).map(Ok)
    }
}

fn camera(scenario: &Scenario, width: u32) -> Arc<DepthCamera> {
    let height = width * 3 / 4;
    let focal = scenario.focal * f64::from(width) / 640.0;
    let intrinsics = [focal, focal, f64::from(width - 1) / 2.0, f64::from(height - 1) / 2.0];
    let camera = Camera::new(width, height, intrinsics, Lens::Pinhole).expect("the size is within the limits");
    Arc::new(DepthCamera::new(camera))
}
