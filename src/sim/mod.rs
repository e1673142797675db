//! Analytic scenes with exact ground truth, seen by simulated sensors.
//!
//! The world is z-up and in metres. A [`Scene`] knows nothing of sensors, a path is a smooth function of time alone,
//! and a sensor knows neither which scene nor which path it is given. A frame depends only on the simulation, its
//! seed and the frame's index. Nothing here reads or writes a file.

mod cast;
mod depth_camera;
mod lidar;
mod motion;
mod noise;
#[cfg(test)]
mod outdoor_tests;
mod paint;
mod scene;
mod scenes;
mod simulation;
mod solid;
mod stereo_camera;
#[cfg(test)]
mod tests;
mod visual_inertial;

pub(crate) use depth_camera::DepthCamera;
pub(crate) use lidar::Lidar;
pub(crate) use motion::look_at;
pub(crate) use noise::Noise;
pub(crate) use paint::Paint;
pub(crate) use scene::Scene;
pub(crate) use scenes::SCENES;
#[cfg(test)]
pub(crate) use scenes::relief::RELIEF;
pub(crate) use simulation::Simulation;
pub(crate) use solid::Solid;
pub(crate) use stereo_camera::StereoCamera;
#[cfg(test)]
pub(crate) use visual_inertial::Imu;
