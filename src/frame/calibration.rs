//! What must be known of a sensor to use its frames.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::{Camera, Error, Pose, Result};

const MAX_NAME_LENGTH: usize = 64;
/// In metres. A rig outside this was written down in another unit, or not at all.
const BASELINES: RangeInclusive<f64> = 0.001..=10.0;

/// Names reach logs, pages and files, so they are short and plain.
pub(crate) fn check_sensor_name(name: &str) -> Result<()> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "_-./".contains(c);
    if (1..=MAX_NAME_LENGTH).contains(&name.len()) && name.chars().all(plain) {
        return Ok(());
    }
    let shown: String = name.chars().take(MAX_NAME_LENGTH).collect();
    Err(Error::input(
        "sensor",
        format_args!("{shown:?} is not a sensor name"),
        format_args!("use 1 to {MAX_NAME_LENGTH} ASCII letters, digits and `_-./`"),
    ))
}

/// A depth camera, a stereo rig or a laser, and where it sits on the robot.
///
/// The sensor's frame is that of the depth camera or of the left camera, in optical axes, or the one in which the
/// laser gives its points.
#[derive(Clone, Debug, PartialEq)]
pub struct Calibration {
    pub(crate) sensor: String,
    pub(crate) body_from_sensor: Pose,
    pub(crate) kind: SensorKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SensorKind {
    Depth(DepthRig),
    Stereo(StereoRig),
    Lidar,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DepthRig {
    pub depth: Camera,
    /// Metres a unit. Without it, integers are millimetres and floats are metres.
    pub depth_scale: Option<f64>,
    /// The colour camera and `color_from_depth`. Without it, colour is taken as registered to depth.
    pub color: Option<(Camera, Pose)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StereoRig {
    pub left: Camera,
    pub right: Camera,
    pub right_from_left: Pose,
}

impl Calibration {
    /// A depth camera at the body's origin whose colour, if any, is registered to its depth.
    pub fn depth_camera(sensor: impl Into<String>, depth: Camera) -> Result<Self> {
        Self::of(sensor, SensorKind::Depth(DepthRig { depth, depth_scale: None, color: None }))
    }

    /// Two cameras, rectified or not, with the left one at the body's origin.
    ///
    /// `right_from_left` takes a point in the left camera's frame to the right one's, so the x of its translation is
    /// negative.
    pub fn stereo(sensor: impl Into<String>, left: Camera, right: Camera, right_from_left: Pose) -> Result<Self> {
        Self::of(sensor, SensorKind::Stereo(StereoRig::new(left, right, right_from_left)?))
    }

    /// A spinning or solid-state LiDAR, or a 2D laser scanner, at the body's origin.
    pub fn lidar(sensor: impl Into<String>) -> Result<Self> {
        Self::of(sensor, SensorKind::Lidar)
    }

    pub(crate) fn of(sensor: impl Into<String>, kind: SensorKind) -> Result<Self> {
        let sensor = sensor.into();
        check_sensor_name(&sensor)?;
        Ok(Self { sensor, body_from_sensor: Pose::identity(), kind })
    }

    /// Places the sensor on the robot's body.
    #[must_use]
    pub fn with_body_from_sensor(self, body_from_sensor: Pose) -> Self {
        Self { body_from_sensor, ..self }
    }

    /// Sets the metres that one unit of a depth camera stands for. By default integers are millimetres and floats
    /// metres.
    pub fn with_depth_scale(mut self, metres_per_unit: f64) -> Result<Self> {
        if !(1e-6..=1.0).contains(&metres_per_unit) {
            return Err(Error::input(
                "depth_scale",
                format_args!("{metres_per_unit} is outside 0.000001 to 1"),
                "give the metres in one unit: 0.001 for millimetres, 0.0002 for 5000 units a metre",
            ));
        }
        self.depth_rig("depth_scale")?.depth_scale = Some(metres_per_unit);
        Ok(self)
    }

    /// Gives a depth camera's colour a camera of its own.
    pub fn with_color(mut self, camera: Camera, color_from_depth: Pose) -> Result<Self> {
        self.depth_rig("color")?.color = Some((camera, color_from_depth));
        Ok(self)
    }

    fn depth_rig(&mut self, field: &str) -> Result<&mut DepthRig> {
        let problem = format!("is for a depth camera, but {} is a {} sensor", self.sensor, self.modality());
        match &mut self.kind {
            SensorKind::Depth(rig) => Ok(rig),
            _ => Err(Error::input(field, problem, "leave it out")),
        }
    }

    #[cfg(test)]
    pub(crate) fn as_depth(&self) -> DepthRig {
        let SensorKind::Depth(rig) = self.kind else { panic!("{self:?} is no depth camera") };
        rig
    }

    pub(crate) fn modality(&self) -> Modality {
        match self.kind {
            SensorKind::Depth(_) => Modality::Rgbd,
            SensorKind::Stereo(_) => Modality::Stereo,
            SensorKind::Lidar => Modality::Lidar,
        }
    }
}

impl StereoRig {
    pub(crate) fn new(left: Camera, right: Camera, right_from_left: Pose) -> Result<Self> {
        let rig = Self { left, right, right_from_left };
        let ([x, y, z], baseline) = (right_from_left.inverse().translation(), rig.baseline());
        if !BASELINES.contains(&baseline) {
            let problem = format_args!("the baseline is {baseline:.4} m");
            let mend = "give the translation in metres: [-0.12, 0, 0] for cameras 12 cm apart";
            return Err(Error::input("right_from_left", problem, mend));
        }
        if -x > y.hypot(z) {
            let problem = format_args!("puts the right camera {:.3} m to the left of the left one", -x);
            let mend = "the cameras are swapped, or the transform is inverted: the x of its translation is negative";
            return Err(Error::input("right_from_left", problem, mend));
        }
        Ok(rig)
    }

    /// The distance between the cameras, in metres.
    pub(crate) fn baseline(&self) -> f64 {
        self.right_from_left.0.translation.vector.norm()
    }
}

/// A kind of sensor, as `--sensor` names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Modality {
    Rgbd,
    Lidar,
    Stereo,
}

impl Modality {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Rgbd => "rgbd",
            Self::Lidar => "lidar",
            Self::Stereo => "stereo",
        }
    }
}

impl fmt::Display for Modality {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Modality {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let known =
            [Self::Rgbd, Self::Lidar, Self::Stereo].into_iter().find(|known| known.name().eq_ignore_ascii_case(name));
        known.ok_or_else(|| Error::input("sensor", format_args!("{name:?} is unknown"), "use rgbd, stereo or lidar"))
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::Vector3;

    use super::*;
    use crate::Lens;

    #[test]
    fn impossible_rigs_are_refused_by_their_cause() {
        let camera = Camera::new(64, 48, [50.0, 50.0, 32.0, 24.0], Lens::Pinhole).unwrap();
        let rig = |x: f64| Calibration::stereo("eyes", camera, camera, Pose::at(Vector3::x() * x));
        for (x, part) in [(0.0, "the baseline is 0.0000 m"), (-120.0, "in metres"), (0.12, "swapped")] {
            assert!(rig(x).unwrap_err().to_string().contains(part), "{x}");
        }
        let misplaced = rig(-0.12).unwrap().with_depth_scale(0.001).unwrap_err();
        assert!(misplaced.to_string().contains("eyes is a stereo sensor"));
    }
}
