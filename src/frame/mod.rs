//! Measurements: what sensors send, its checks, and its decoding.
//!
//! Nothing here reads a file or a socket. Sizes are checked before memory is taken, and no input causes a panic.

mod body;
mod calibration;
mod clock;
mod cloud;
mod decode;
mod depth;
mod image;
mod imu;
mod stamp;
mod stereo;
mod sweep;
mod unfused;

pub(crate) use body::{BodyBox, BodyMask};
pub use calibration::Calibration;
pub(crate) use calibration::{DepthRig, Modality, SensorKind, StereoRig, check_sensor_name};
pub(crate) use clock::{Clock, Order};
pub use cloud::{Cloud, CloudLayout, FieldType, LaserScan};
pub(crate) use cloud::{CloudContent, Field, OFFSET_TIME, Points, check_count};
pub(crate) use decode::{ColorImage, DepthImage, DepthPixels};
pub(crate) use image::RawLayout;
pub use image::{Image, PixelFormat};
pub(crate) use imu::ImuNoise;
pub use imu::{ImuCalibration, ImuSample};
pub use stamp::Stamp;
pub use stereo::StereoFrame;
pub(crate) use sweep::{DroppedPoints, OpenBeam, Sweep, SweepMotion};
pub(crate) use unfused::Unfused;
pub use unfused::{CameraCalibration, OdometryFrame};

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
    /// It is a data set's ground truth.
    pub(crate) exact: bool,
}

impl StampedPose {
    /// The pose of the robot's body. It places every sensor through [`Calibration::with_body_from_sensor`].
    pub fn of_body(stamp: Stamp, odom_from_body: Pose) -> Self {
        Self::of_sensor("", stamp, odom_from_body)
    }

    /// The pose of one sensor's frame, as its [`Calibration`] defines it. That sensor then ignores the body's poses.
    pub fn of_sensor(sensor: impl Into<String>, stamp: Stamp, odom_from_sensor: Pose) -> Self {
        Self { sensor: sensor.into(), stamp, pose: odom_from_sensor, exact: false }
    }
}

/// One item of a sensor stream, made with `into`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Measurement {
    /// Must come before the sensor's first frame. A later one replaces it.
    #[non_exhaustive]
    Calibration(Box<Calibration>),
    /// May come before or shortly after the frames that need it.
    #[non_exhaustive]
    Pose(StampedPose),
    /// Fused once its pose is known.
    #[non_exhaustive]
    Depth(DepthFrame),
    /// Matched, and fused once its pose is known.
    #[non_exhaustive]
    Stereo(StereoFrame),
    /// Fused once the poses of its whole sweep are known.
    #[non_exhaustive]
    Cloud(Cloud),
    /// Must come before the IMU's first sample. A later one replaces it.
    #[non_exhaustive]
    ImuCalibration(Box<ImuCalibration>),
    /// Must come before the camera's first image. A later one replaces it.
    #[non_exhaustive]
    CameraCalibration(Box<CameraCalibration>),
    /// Used where poses are estimated, and else ignored.
    #[non_exhaustive]
    Imu(ImuSample),
    /// Likewise.
    #[non_exhaustive]
    Odometry(Box<OdometryFrame>),
}

/// What every kind of frame has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FrameInfo<'a> {
    pub sensor: &'a str,
    pub stamp: Stamp,
    /// What its images or points hold, undecoded.
    pub bytes: usize,
}

impl Measurement {
    /// `None` unless this is a frame: something that is fused, and counted.
    pub(crate) fn frame(&self) -> Option<FrameInfo<'_>> {
        let (sensor, stamp, bytes) = match self {
            Self::Depth(frame) => (&frame.sensor, frame.stamp, frame.bytes()),
            Self::Stereo(frame) => (&frame.sensor, frame.stamp, frame.bytes()),
            Self::Cloud(cloud) => (&cloud.sensor, cloud.stamp, cloud.bytes()),
            _ => return None,
        };
        Some(FrameInfo { sensor, stamp, bytes })
    }

    /// When a sensor took it, if one did.
    pub(crate) fn stamp(&self) -> Option<Stamp> {
        match self {
            Self::Imu(sample) => Some(sample.stamp),
            Self::Odometry(frame) => Some(frame.0.source().1),
            _ => self.frame().map(|frame| frame.stamp),
        }
    }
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

impl From<StereoFrame> for Measurement {
    fn from(frame: StereoFrame) -> Self {
        Self::Stereo(frame)
    }
}

impl From<Cloud> for Measurement {
    fn from(cloud: Cloud) -> Self {
        Self::Cloud(cloud)
    }
}

impl From<ImuCalibration> for Measurement {
    fn from(calibration: ImuCalibration) -> Self {
        Self::ImuCalibration(Box::new(calibration))
    }
}

impl From<CameraCalibration> for Measurement {
    fn from(calibration: CameraCalibration) -> Self {
        Self::CameraCalibration(Box::new(calibration))
    }
}

impl From<ImuSample> for Measurement {
    fn from(sample: ImuSample) -> Self {
        Self::Imu(sample)
    }
}

impl From<OdometryFrame> for Measurement {
    fn from(frame: OdometryFrame) -> Self {
        Self::Odometry(Box::new(frame))
    }
}

/// Something that looks wrong in a frame that can still be used, under the name of its kind.
pub(crate) type Doubt = (&'static str, Error);

/// What a recording or a simulation yields. An error stands for one frame that could not be read.
pub(crate) type Reading = Result<Measurement, Error>;
