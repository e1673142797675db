//! Real-time dense mapping for robots with no GPU.

mod config;
mod error;
mod formats;
mod frame;
mod geometry;
mod mesh;
mod sim;
mod text;

pub use config::Config;
pub use error::{Error, ErrorKind, Result};
pub use frame::{Calibration, DepthFrame, Image, Measurement, PixelFormat, Stamp, StampedPose};
pub use geometry::{Camera, Lens, Pose};
pub use mesh::Mesh;
