//! What must be known of a depth sensor to use its frames.

use crate::{Camera, Error, Pose, Result};

const MAX_NAME_LENGTH: usize = 64;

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

/// A depth sensor: its cameras, where they sit and the unit of its depth.
#[derive(Clone, Debug, PartialEq)]
pub struct Calibration {
    pub(crate) sensor: String,
    pub(crate) depth: Camera,
    /// Metres a unit. Without it, integers are millimetres and floats are metres.
    pub(crate) depth_scale: Option<f64>,
    /// The colour camera and `color_from_depth`. Without it, colour is taken as registered to depth.
    pub(crate) color: Option<(Camera, Pose)>,
    pub(crate) body_from_depth: Pose,
}

impl Calibration {
    /// A sensor at the body's origin whose colour, if any, is registered to its depth.
    pub fn new(sensor: impl Into<String>, depth: Camera) -> Result<Self> {
        let sensor = sensor.into();
        check_sensor_name(&sensor)?;
        Ok(Self { sensor, depth, depth_scale: None, color: None, body_from_depth: Pose::identity() })
    }

    /// Sets the metres that one unit of depth stands for. By default integers are millimetres and floats metres.
    pub fn with_depth_scale(self, metres_per_unit: f64) -> Result<Self> {
        if !(1e-6..=1.0).contains(&metres_per_unit) {
            return Err(Error::input(
                "depth_scale",
                format_args!("{metres_per_unit} is outside 0.000001 to 1"),
                "give the metres in one unit: 0.001 for millimetres, 0.0002 for 5000 units a metre",
            ));
        }
        Ok(Self { depth_scale: Some(metres_per_unit), ..self })
    }

    /// Gives colour a camera of its own.
    #[must_use]
    pub fn with_color(self, camera: Camera, color_from_depth: Pose) -> Self {
        Self { color: Some((camera, color_from_depth)), ..self }
    }

    /// Places the depth camera, in optical axes, on the robot's body.
    #[must_use]
    pub fn with_body_from_depth(self, body_from_depth: Pose) -> Self {
        Self { body_from_depth, ..self }
    }
}
