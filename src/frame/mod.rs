//! Measurements: what sensors send, its checks, and its decoding.
//!
//! Nothing here reads a file or a socket. Sizes are checked before memory is taken, and no input causes a panic.

mod calibration;
mod decode;
mod depth;
mod image;
mod stamp;

pub use calibration::Calibration;
pub(crate) use calibration::check_sensor_name;
pub(crate) use decode::{ColorImage, DepthImage, DepthPixels};
pub(crate) use image::RawLayout;
pub use image::{Image, PixelFormat};
pub use stamp::Stamp;

use crate::{Error, Pose};

/// One depth image, with the colour image taken nearest to it if there is one.
#[derive(Clone, Debug)]
pub struct DepthFrame {
    pub(crate) sensor: String,
    pub(crate) stamp: Stamp,
    pub(crate) depth: Image,
    pub(crate) color: Option<Image>,
}

impl DepthFrame {
    /// A frame of the sensor whose [`Calibration`] has this name.
    pub fn new(sensor: impl Into<String>, stamp: Stamp, depth: Image) -> Self {
        Self { sensor: sensor.into(), stamp, depth, color: None }
    }

    /// Adds colour.
    #[must_use]
    pub fn with_color(self, color: Image) -> Self {
        Self { color: Some(color), ..self }
    }

    /// The bytes that the images hold.
    pub(crate) fn bytes(&self) -> usize {
        self.depth.data.len() + self.color.as_ref().map_or(0, |color| color.data.len())
    }
}

/// Where the robot, or one of its sensors, was at one time.
#[derive(Clone, Debug, PartialEq)]
pub struct StampedPose {
    /// Empty for the robot's body.
    pub(crate) sensor: String,
    pub(crate) stamp: Stamp,
    pub(crate) pose: Pose,
}

impl StampedPose {
    /// The pose of the robot's body. It places every sensor through [`Calibration::with_body_from_depth`].
    pub fn of_body(stamp: Stamp, odom_from_body: Pose) -> Self {
        Self::of_sensor("", stamp, odom_from_body)
    }

    /// The pose of one sensor's depth camera, in optical axes. That sensor then ignores the body's poses.
    pub fn of_sensor(sensor: impl Into<String>, stamp: Stamp, odom_from_depth: Pose) -> Self {
        Self { sensor: sensor.into(), stamp, pose: odom_from_depth }
    }
}

/// One item of a sensor stream.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Measurement {
    /// Must come before the sensor's first frame. A later one replaces it.
    Calibration(Box<Calibration>),
    /// May come before or shortly after the frames that need it.
    Pose(StampedPose),
    /// Fused once its pose is known.
    Depth(DepthFrame),
}

impl From<Calibration> for Measurement {
    fn from(calibration: Calibration) -> Self {
        Self::Calibration(Box::new(calibration))
    }
}

impl From<StampedPose> for Measurement {
    fn from(pose: StampedPose) -> Self {
        Self::Pose(pose)
    }
}

impl From<DepthFrame> for Measurement {
    fn from(frame: DepthFrame) -> Self {
        Self::Depth(frame)
    }
}

/// What a recording or a simulation yields. An error stands for one frame that could not be read.
pub(crate) type Reading = Result<Measurement, Error>;
