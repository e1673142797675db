//! Point times. No driver states their unit or origin, but a sweep is short and lies near its stamp, which tells both.

use super::points::{Columns, extent};
use crate::frame::Doubt;
use crate::{Error, Stamp};

/// In seconds: no point is farther than this from its stamp. A laser that turns once a second fits, while seconds
/// since 1970 are too many to pass for nanoseconds.
pub(super) const MAX_SWEEP: f64 = 1.2;

/// A field whose name says that it counts from the stamp.
pub(crate) const OFFSET_TIME: &str = "offset_time";
const NAMES: [&str; 9] =
    [OFFSET_TIME, "time_offset", "t", "time", "timestamp", "time_stamp", "timestamps", "times", "stamp"];

/// Seconds in a second, a millisecond, a microsecond and a nanosecond.
const UNITS: [f64; 4] = [1.0, 1e-3, 1e-6, 1e-9];
const KIND: &str = "point_times";
const SKEWED: &str = "so clouds are not deskewed, and smear if the sensor moves";

/// A value stands for `(value - origin) * unit` seconds after the stamp.
#[derive(Clone, Copy)]
struct Clock {
    origin: f64,
    unit: f64,
}

/// What a cloud's time field holds.
struct Values {
    least: f64,
    most: f64,
    is_float: bool,
}

/// The seconds from the stamp to each point, if they can be told.
pub(super) fn read(columns: &Columns, stamp: Stamp) -> (Option<Vec<f32>>, Option<Doubt>) {
    let Some(field) = columns.layout.find(&NAMES) else {
        return (None, Some(absent("add a field named t, time, timestamp or offset_time")));
    };
    let times = columns.read(field, |time| time);
    let (least, most) = extent(&times);
    let doubt = |problem: String, mend: &str| Some((KIND, Error::input(&field.name, problem, mend)));
    if least >= most {
        let mend = "have the driver time each point; a time since 1970 needs 64 bits";
        return (None, doubt(format!("all points have one time, {SKEWED}"), mend).filter(|_| times.len() > 1));
    }

    let values = Values { least, most, is_float: field.kind.is_float() };
    let seconds = |Clock { origin, unit }| {
        Some(times.iter().map(|time| if time.is_nan() { 0.0 } else { ((time - origin) * unit) as f32 }).collect())
    };
    let is_offset = field.name.to_lowercase().contains("offset");
    if let Some(clock) = values.clock(stamp.since(Stamp::from_nanos(0)), is_offset) {
        return (seconds(clock), None);
    }
    let seen = format!("runs from {least} to {most}, which in no unit lies near 0 or near the stamp, {stamp}");
    let mend = "count point times from the stamp, or put both on one clock";
    match values.units().find(|unit| (most - least) * unit <= MAX_SWEEP) {
        Some(unit) => {
            let problem = format!("{seen}, so each sweep is taken to start at its stamp");
            (seconds(Clock { origin: least, unit }), doubt(problem, mend))
        }
        None => (None, doubt(format!("{seen}, {SKEWED}"), mend)),
    }
}

pub(super) fn absent(mend: &str) -> Doubt {
    let mend = format_args!("{mend}, or mark them as deskewed if they are");
    (KIND, Error::input("points", format_args!("have no times, {SKEWED}"), mend))
}

impl Values {
    fn clock(&self, stamp: f64, is_offset: bool) -> Option<Clock> {
        let relative = self.relative_unit().map(|unit| Clock { origin: 0.0, unit });
        let absolute =
            self.units().map(|unit| Clock { origin: stamp / unit, unit }).find(|&clock| self.reach(clock) <= MAX_SWEEP);
        let (Some(relative), Some(absolute)) = (relative, absolute) else { return relative.or(absolute) };
        // Both fit on a clock that has just started, as a simulator's has. Far from its start, that is no accident.
        let half_sweep = (self.most - self.least) * absolute.unit / 2.0;
        let is_nearer = self.reach(absolute) + half_sweep < self.reach(relative);
        Some(if !is_offset && (stamp.abs() > 2.0 * MAX_SWEEP || is_nearer) { absolute } else { relative })
    }

    fn relative_unit(&self) -> Option<f64> {
        let reach = |unit| self.reach(Clock { origin: 0.0, unit });
        // Floats that differ so little are seconds, however large they are.
        if self.is_float && self.most - self.least <= MAX_SWEEP {
            return (reach(1.0) as f32 <= MAX_SWEEP as f32).then_some(1.0);
        }
        // The rarer units are believed only for the sweep of a laser that turns at 4 to 50 Hz.
        let rare = [1e-3, 1e-6].into_iter().find(|&unit| (0.02..=0.25).contains(&reach(unit)));
        // Microseconds on some other clock are as large as nanoseconds in a sweep, but lie much closer together.
        let is_spread = self.most - self.least >= 0.01 * reach(1.0);
        rare.or((reach(1e-9) <= MAX_SWEEP).then_some(1e-9)).filter(|_| is_spread)
    }

    /// Whole seconds cannot time a sweep.
    fn units(&self) -> impl Iterator<Item = f64> {
        UNITS.into_iter().skip(usize::from(!self.is_float))
    }

    /// The seconds from the stamp to the farthest point, by a clock.
    fn reach(&self, Clock { origin, unit }: Clock) -> f64 {
        (self.least - origin).abs().max((self.most - origin).abs()) * unit
    }
}
