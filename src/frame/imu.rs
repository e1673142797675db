//! An inertial measurement unit: its calibration and its samples.

use nalgebra::Vector3;

use super::check_sensor_name;
use crate::{Error, Pose, Result, Stamp};

/// No gyroscope or accelerometer reads more, in any unit that is likely to be sent.
const MAX_READING: f64 = 1e5;

/// How noisy an IMU is, and where it sits on the robot.
#[derive(Clone, Debug, PartialEq)]
pub struct ImuCalibration {
    pub(crate) sensor: String,
    pub(crate) body_from_sensor: Pose,
    pub(crate) noise: ImuNoise,
}

/// Continuous-time densities, as Kalibr and data sheets give them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ImuNoise {
    /// In rad/s/√Hz.
    pub gyroscope: f64,
    /// In rad/s²/√Hz.
    pub gyroscope_walk: f64,
    /// In m/s²/√Hz.
    pub accelerometer: f64,
    /// In m/s³/√Hz.
    pub accelerometer_walk: f64,
}

impl Default for ImuNoise {
    /// A consumer MEMS unit on a frame that shakes a little.
    fn default() -> Self {
        Self { gyroscope: 3e-4, gyroscope_walk: 4e-5, accelerometer: 4e-3, accelerometer_walk: 3e-3 }
    }
}

impl ImuCalibration {
    /// An IMU at the body's origin, with the noise of a consumer MEMS unit.
    pub fn new(sensor: impl Into<String>) -> Result<Self> {
        let sensor = sensor.into();
        check_sensor_name(&sensor)?;
        Ok(Self { sensor, body_from_sensor: Pose::identity(), noise: ImuNoise::default() })
    }

    /// Places the IMU on the robot's body.
    #[must_use]
    pub fn with_body_from_sensor(self, body_from_sensor: Pose) -> Self {
        Self { body_from_sensor, ..self }
    }

    /// Sets the gyroscope's noise density in rad/s/√Hz, and the random walk of its bias in rad/s²/√Hz.
    pub fn with_gyroscope_noise(mut self, density: f64, random_walk: f64) -> Result<Self> {
        self.noise.gyroscope = checked("gyroscope_noise_density", density, "rad/s/√Hz, such as 0.0002")?;
        self.noise.gyroscope_walk = checked("gyroscope_random_walk", random_walk, "rad/s²/√Hz, such as 0.00002")?;
        Ok(self)
    }

    /// Sets the accelerometer's noise density in m/s²/√Hz, and the random walk of its bias in m/s³/√Hz.
    pub fn with_accelerometer_noise(mut self, density: f64, random_walk: f64) -> Result<Self> {
        self.noise.accelerometer = checked("accelerometer_noise_density", density, "m/s²/√Hz, such as 0.002")?;
        self.noise.accelerometer_walk = checked("accelerometer_random_walk", random_walk, "m/s³/√Hz, such as 0.003")?;
        Ok(self)
    }
}

fn checked(field: &str, value: f64, unit: &str) -> Result<f64> {
    if value > 0.0 && value <= 10.0 {
        return Ok(value);
    }
    Err(Error::input(field, format_args!("{value} is not above 0 and at most 10"), format_args!("give it in {unit}")))
}

/// One reading of an IMU, in its own axes.
#[derive(Clone, Debug, PartialEq)]
pub struct ImuSample {
    pub(crate) sensor: String,
    pub(crate) stamp: Stamp,
    pub(crate) angular_velocity: Vector3<f64>,
    pub(crate) acceleration: Vector3<f64>,
}

impl ImuSample {
    /// In rad/s and m/s². The acceleration includes gravity: at rest it is 9.81 upward.
    pub fn new(
        sensor: impl Into<String>,
        stamp: Stamp,
        angular_velocity: [f64; 3],
        acceleration: [f64; 3],
    ) -> Result<Self> {
        let sensor = sensor.into();
        check_sensor_name(&sensor)?;
        for (field, values, unit) in
            [("angular_velocity", angular_velocity, "rad/s"), ("acceleration", acceleration, "m/s²")]
        {
            if !values.iter().all(|value| value.abs() <= MAX_READING) {
                let problem = format_args!("{values:?} is no reading");
                return Err(Error::input(field, problem, format_args!("give finite values in {unit}")));
            }
        }
        Ok(Self { sensor, stamp, angular_velocity: angular_velocity.into(), acceleration: acceleration.into() })
    }
}
