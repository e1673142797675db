//! A pair of images from a stereo rig.

use crate::{Error, Image, Result, Stamp};

/// In seconds. Cameras on one trigger are stamped up to about 1 ms apart. In 5 ms, a turn of 30° a second already
/// moves a point by more than a pixel.
const MAX_SKEW: f64 = 0.005;

/// The two images of a stereo rig, in colour or grey, as the cameras took them.
#[derive(Clone, Debug)]
pub struct StereoFrame {
    pub(crate) sensor: String,
    /// The left image's, which is the frame's.
    pub(crate) stamp: Stamp,
    pub(crate) left: Image,
    pub(crate) right: Image,
    pub(crate) right_stamp: Stamp,
}

impl StereoFrame {
    /// A pair taken at one time by the rig whose [`Calibration`](crate::Calibration) has this name.
    pub fn new(sensor: impl Into<String>, stamp: Stamp, left: Image, right: Image) -> Self {
        Self { sensor: sensor.into(), stamp, left, right, right_stamp: stamp }
    }

    /// Gives the right image a stamp of its own, so that a pair that was not taken together is noticed.
    #[must_use]
    pub fn with_right_stamp(self, right_stamp: Stamp) -> Self {
        Self { right_stamp, ..self }
    }

    /// The size of both images, if they make a pair.
    pub(crate) fn checked_size(&self) -> Result<(u32, u32)> {
        self.check_synchronised()?;
        let (left, right) = (self.left.checked_size("left")?, self.right.checked_size("right")?);
        if left == right {
            return Ok(left);
        }
        let problem =
            format_args!("the left image is {} x {}, but the right one {} x {}", left.0, left.1, right.0, right.1);
        Err(Error::input("stereo", problem, "run both cameras at one resolution"))
    }

    fn check_synchronised(&self) -> Result<()> {
        let skew = self.right_stamp.since(self.stamp).abs();
        if skew <= MAX_SKEW {
            return Ok(());
        }
        let (left, right, millis) = (self.stamp, self.right_stamp, skew * 1e3);
        Err(Error::input(
            "stereo",
            format_args!("the pair is not synchronised: left at {left} and right at {right} are {millis:.1} ms apart"),
            format_args!("trigger both cameras together, to within {} ms", MAX_SKEW * 1e3),
        ))
    }

    /// The bytes that the images hold.
    pub(crate) fn bytes(&self) -> usize {
        self.left.data.len() + self.right.data.len()
    }
}
