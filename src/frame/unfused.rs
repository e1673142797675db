//! Frames that serve odometry and are not fused, and the single camera that only they can come from.

use super::check_sensor_name;
use crate::{Camera, Cloud, Image, Pose, Result, Stamp, StereoFrame};

/// A single camera, and where it sits on the robot. With an IMU, its images give odometry.
#[derive(Clone, Debug, PartialEq)]
pub struct CameraCalibration {
    pub(crate) sensor: String,
    pub(crate) body_from_sensor: Pose,
    pub(crate) camera: Camera,
}

impl CameraCalibration {
    /// A camera whose optical frame is the body's.
    pub fn new(sensor: impl Into<String>, camera: Camera) -> Result<Self> {
        let sensor = sensor.into();
        check_sensor_name(&sensor)?;
        Ok(Self { sensor, body_from_sensor: Pose::identity(), camera })
    }

    /// Places the camera's optical frame on the robot's body.
    #[must_use]
    pub fn with_body_from_sensor(self, body_from_sensor: Pose) -> Self {
        Self { body_from_sensor, ..self }
    }
}

/// A frame from which poses are estimated, but which is neither fused nor counted.
#[derive(Clone, Debug)]
pub struct OdometryFrame(pub(crate) Unfused);

#[derive(Clone, Debug)]
pub(crate) enum Unfused {
    Image { sensor: String, stamp: Stamp, image: Image },
    Stereo(StereoFrame),
    Cloud(Cloud),
}

impl OdometryFrame {
    /// An image, in colour or grey, of the camera whose [`CameraCalibration`] has this name.
    pub fn image(sensor: impl Into<String>, stamp: Stamp, image: Image) -> Self {
        Self(Unfused::Image { sensor: sensor.into(), stamp, image })
    }

    /// A pair of a stereo rig.
    pub fn stereo(pair: StereoFrame) -> Self {
        Self(Unfused::Stereo(pair))
    }

    /// A sweep of a laser.
    pub fn cloud(cloud: Cloud) -> Self {
        Self(Unfused::Cloud(cloud))
    }
}

impl Unfused {
    /// Its sensor's name, and its stamp.
    pub fn source(&self) -> (&str, Stamp) {
        match self {
            Self::Image { sensor, stamp, .. } => (sensor, *stamp),
            Self::Stereo(pair) => (&pair.sensor, pair.stamp),
            Self::Cloud(cloud) => (&cloud.sensor, cloud.stamp),
        }
    }
}
