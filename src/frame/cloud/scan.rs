//! The ranges of a 2D laser scanner.

use std::f64::consts::TAU;

use super::points::{NoReturn, is_plausible};
use super::{MAX_SWEEP, Points, check_count, times};
use crate::{Error, Result};

/// Ranges along a fan of beams in the sensor's x-y plane, as in a ROS `LaserScan`.
///
/// A range of positive infinity, or one above the scanner's limit, is a beam that met nothing. NaN, zero and ranges
/// below the limit are no reading.
#[derive(Clone, Debug, PartialEq)]
pub struct LaserScan {
    pub(crate) first_angle: f64,
    pub(crate) angle_increment: f64,
    pub(crate) time_increment: f64,
    pub(crate) min_range: f32,
    pub(crate) max_range: f32,
    pub(crate) ranges: Vec<f32>,
}

impl LaserScan {
    /// Ranges are in metres, and angles in radians from x towards y. The increment may be negative.
    pub fn new(first_angle: f64, angle_increment: f64, ranges: Vec<f32>) -> Self {
        Self { first_angle, angle_increment, time_increment: 0.0, min_range: 0.0, max_range: f32::INFINITY, ranges }
    }

    /// Sets the seconds from one beam to the next, with which the scanner's motion is taken out.
    #[must_use]
    pub fn with_time_increment(self, seconds: f64) -> Self {
        Self { time_increment: seconds, ..self }
    }

    /// Sets the least and the greatest range that the scanner measures, in metres.
    #[must_use]
    pub fn with_range_limits(self, min_range: f32, max_range: f32) -> Self {
        Self { min_range, max_range, ..self }
    }

    pub(super) fn check(&self) -> Result<()> {
        let Self { first_angle, angle_increment, time_increment, min_range, max_range, .. } = *self;
        let steps = f64::from(check_count("ranges", self.ranges.len() as u64)?.saturating_sub(1));
        let (fan, sweep) = (steps * angle_increment.abs(), steps * time_increment.abs());
        if !(0.0..=2.0 * TAU).contains(&first_angle.abs()) {
            return Err(Error::input("first_angle", format_args!("{first_angle} is no angle"), "give radians"));
        }
        if !(0.0..=2.0 * TAU).contains(&fan) || (fan == 0.0 && steps > 0.0) {
            let problem = format_args!("{angle_increment} spreads the beams over {fan:.1} radians");
            return Err(Error::input("angle_increment", problem, "give the radians from one beam to the next"));
        }
        if !(0.0..=MAX_SWEEP).contains(&sweep) {
            let problem = format_args!("{time_increment} makes the scan last {sweep:.1} s, more than {MAX_SWEEP}");
            return Err(Error::input("time_increment", problem, "give the seconds from one beam to the next"));
        }
        if !(0.0..max_range).contains(&min_range) {
            let problem = format_args!("{min_range} to {max_range} m holds no range");
            return Err(Error::input("min_range and max_range", problem, "give metres, the lesser first"));
        }
        Ok(())
    }

    pub(super) fn points(&self, deskewed: bool) -> Points {
        let time_increment = if deskewed { 0.0 } else { self.time_increment };
        let (mut points, mut times) = (Points::default(), Vec::new());
        for (beam, &range) in (0..).map(f64::from).zip(&self.ranges) {
            let (sin, cos) = (self.first_angle + beam * self.angle_increment).sin_cos();
            let (direction, seconds) = ([cos as f32, sin as f32, 0.0], (beam * time_increment) as f32);
            if range == f32::INFINITY || range > self.max_range {
                points.no_returns.push(NoReturn { direction, seconds });
            } else if range >= self.min_range && is_plausible(range * range) {
                points.x.push(range * direction[0]);
                points.y.push(range * direction[1]);
                points.reach = points.reach.max(range);
                times.push(seconds);
            } else {
                points.invalid += 1;
            }
        }
        // A scanner that states no limit has shown only that it sees as far as its farthest return.
        if self.max_range.is_finite() {
            points.reach = self.max_range;
        }
        let is_timed = time_increment != 0.0;
        let doubt = (!is_timed && !deskewed && self.ranges.len() > 1).then(|| times::absent("set time_increment"));
        Points { z: vec![0.0; times.len()], seconds: is_timed.then_some(times), doubt, ..points }
    }
}
