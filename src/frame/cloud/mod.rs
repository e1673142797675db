//! Point clouds and laser scans, as sensors send them.
//!
//! Making a [`Cloud`] checks its layout against its bytes and looks at no point, so decoding one cannot fail.

mod color;
mod layout;
mod points;
mod scan;
#[cfg(test)]
mod tests;
mod times;

use bytes::Bytes;
pub(crate) use layout::Field;
pub use layout::{CloudLayout, FieldType};
pub(crate) use points::Points;
pub use scan::LaserScan;
use times::MAX_SWEEP;
pub(crate) use times::OFFSET_TIME;

use crate::{Error, Result, Stamp};

/// The most points in a cloud, or beams in a scan. A laser of 128 beams gives 262,144 in a turn.
const MAX_POINTS: u64 = 1 << 22;

/// One sweep of a laser: at most 4,194,304 points, in metres in the sensor's frame.
#[derive(Clone, Debug)]
pub struct Cloud {
    pub(crate) sensor: String,
    pub(crate) stamp: Stamp,
    pub(crate) content: CloudContent,
    /// The sensor's motion has been taken out, so every point is as if measured at the stamp.
    pub(crate) deskewed: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum CloudContent {
    /// The bytes are enough for the layout, whose `row_bytes` is the true step.
    Packed(CloudLayout, Bytes),
    Scan(LaserScan),
}

impl Cloud {
    /// Points in any layout, such as those of a ROS `PointCloud2`, from the laser whose
    /// [`Calibration`](crate::Calibration) has this name. The bytes are not copied.
    pub fn new(sensor: impl Into<String>, stamp: Stamp, layout: CloudLayout, data: Vec<u8>) -> Result<Self> {
        Self::from_bytes(sensor, stamp, layout, data.into())
    }

    /// From x, y and z, and optionally the seconds from `stamp` to each point, which lie within 1.2 s either way.
    pub fn from_points(
        sensor: impl Into<String>,
        stamp: Stamp,
        points: &[[f32; 3]],
        seconds: Option<&[f32]>,
    ) -> Result<Self> {
        check_count("points", points.len() as u64)?;
        let Some(seconds) = seconds else {
            return Self::from_floats(sensor, stamp, ["x", "y", "z"], points.iter().copied());
        };
        if seconds.len() != points.len() {
            let problem = format_args!("has {} times for {} points", seconds.len(), points.len());
            return Err(Error::input("seconds", problem, "give one for each point"));
        }
        if let Some(far) = seconds.iter().find(|time| f64::from(time.abs()) > MAX_SWEEP) {
            let mend = format_args!("count seconds from the stamp, up to {MAX_SWEEP} either way");
            return Err(Error::input("seconds", format_args!("{far} is no time within a sweep"), mend));
        }
        let timed = points.iter().zip(seconds).map(|(&[x, y, z], &time)| [x, y, z, time]);
        Self::from_floats(sensor, stamp, ["x", "y", "z", OFFSET_TIME], timed)
    }

    /// From a 2D scan whose first beam was measured at `stamp`.
    pub fn from_scan(sensor: impl Into<String>, stamp: Stamp, scan: LaserScan) -> Result<Self> {
        scan.check()?;
        Ok(Self { sensor: sensor.into(), stamp, content: CloudContent::Scan(scan), deskewed: false })
    }

    /// Says that the sensor's motion has already been taken out. Point times are then neither used nor missed.
    #[must_use]
    pub fn deskewed(self) -> Self {
        Self { deskewed: true, ..self }
    }

    pub(crate) fn from_bytes(
        sensor: impl Into<String>,
        stamp: Stamp,
        layout: CloudLayout,
        data: Bytes,
    ) -> Result<Self> {
        let content = CloudContent::Packed(layout.checked(data.len())?, data);
        Ok(Self { sensor: sensor.into(), stamp, content, deskewed: false })
    }

    /// From points whose fields are all `f32`.
    pub(crate) fn from_floats<const N: usize>(
        sensor: impl Into<String>,
        stamp: Stamp,
        names: [&str; N],
        points: impl ExactSizeIterator<Item = [f32; N]>,
    ) -> Result<Self> {
        let layout = CloudLayout::of_floats(check_count("points", points.len() as u64)?, &names);
        let data: Vec<_> = points.map(|point| point.map(f32::to_le_bytes)).collect();
        Self::new(sensor, stamp, layout, data.into_flattened().into_flattened())
    }

    /// The valid points, in their order.
    pub(crate) fn decode(&self) -> Points {
        match &self.content {
            CloudContent::Packed(layout, data) => points::unpack(layout, data, (!self.deskewed).then_some(self.stamp)),
            CloudContent::Scan(scan) => scan.points(self.deskewed),
        }
    }

    /// The bytes that the points hold.
    pub(crate) fn bytes(&self) -> usize {
        match &self.content {
            CloudContent::Packed(_, data) => data.len(),
            CloudContent::Scan(scan) => size_of_val(&scan.ranges[..]),
        }
    }
}

/// Refuses a number of points before any memory is taken for them.
pub(crate) fn check_count(field: &str, points: u64) -> Result<u32> {
    if points <= MAX_POINTS {
        return Ok(points as u32);
    }
    let problem = format_args!("{points} points are more than the {MAX_POINTS} that a cloud may have");
    Err(Error::input(field, problem, "give one sweep at a time, or thin it"))
}
