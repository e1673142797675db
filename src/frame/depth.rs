//! What the numbers in a depth image mean.

use super::{DepthImage, DepthPixels};
use crate::config::DepthSettings;
use crate::{Error, Result};

/// A first look takes every so-manyth pixel. It is prime, so that it meets all columns.
const GLANCE: usize = 97;

/// The readings of an image, in metres.
#[derive(Clone, Copy)]
struct Spread {
    readings: usize,
    in_range: usize,
    nearest: f64,
    farthest: f64,
}

impl DepthImage {
    /// Metres a unit where nothing says otherwise: integers are millimetres, and floats metres.
    pub(crate) fn default_scale(&self) -> f64 {
        if matches!(self.pixels, DepthPixels::U16(_)) { 0.001 } else { 1.0 }
    }

    /// A pixel in the sensor's units, if it is a reading.
    pub(crate) fn unit(&self, index: usize) -> Option<f32> {
        let unit = match &self.pixels {
            DepthPixels::U16(pixels) => pixels[index].into(),
            DepthPixels::F32(pixels) => pixels[index],
        };
        (unit > 0.0 && unit != f32::from(u16::MAX) && unit.is_finite()).then_some(unit)
    }

    pub(crate) fn units(&self) -> impl Iterator<Item = Option<f32>> {
        (0..(self.width * self.height) as usize).map(|index| self.unit(index))
    }

    fn spread(&self, step: usize, metres_per_unit: f64, settings: &DepthSettings) -> Spread {
        let empty = Spread { readings: 0, in_range: 0, nearest: f64::INFINITY, farthest: 0.0 };
        let units = (0..(self.width * self.height) as usize).step_by(step).filter_map(|index| self.unit(index));
        units.map(|unit| f64::from(unit) * metres_per_unit).fold(empty, |spread, depth| Spread {
            readings: spread.readings + 1,
            in_range: spread.in_range + usize::from(depth > settings.min_range && depth <= settings.max_range),
            nearest: spread.nearest.min(depth),
            farthest: spread.farthest.max(depth),
        })
    }

    /// An error if nothing would be fused, and a doubt if most readings would not: the scale is then often wrong.
    pub(crate) fn check_range(&self, metres_per_unit: f64, settings: &DepthSettings) -> Result<Option<Error>> {
        let glance = self.spread(GLANCE, metres_per_unit, settings);
        let Spread { readings, in_range, nearest, farthest } =
            if glance.in_range > 0 { glance } else { self.spread(1, metres_per_unit, settings) };
        if readings == 0 {
            return Err(Error::input("depth", "no pixel holds a reading", "check that the sensor sees something"));
        }
        if 2 * in_range >= readings {
            return Ok(None);
        }
        let fault = Error::input(
            "depth",
            format_args!(
                "at a depth scale of {metres_per_unit} m a unit its readings run from {nearest:.3} to {farthest:.3} m, and \
                 {} % of them lie within the {} to {} m that are fused",
                100 * in_range / readings,
                settings.min_range,
                settings.max_range,
            ),
            "if they are wrong, mend the calibration's depth scale or set depth.scale (1mm, 0.2mm for 5000 units a \
             metre, 1m); else change depth.min_range or --max-range",
        );
        if in_range == 0 { Err(fault) } else { Ok(Some(fault)) }
    }
}
