//! Sensor time.

use std::fmt;

/// A time on the sensors' clock, in nanoseconds from any origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(i64);

impl Stamp {
    /// From nanoseconds.
    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    /// From seconds, to the nearest nanosecond.
    pub fn from_seconds(seconds: f64) -> Self {
        Self(
            ((seconds.trunc() as i64).saturating_mul(1_000_000_000))
                .saturating_add((seconds.fract() * 1e9).round() as i64),
        )
    }

    /// In nanoseconds.
    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// This many seconds later.
    pub(crate) fn after(self, seconds: f64) -> Self {
        Self(self.0.saturating_add(Self::from_seconds(seconds).0))
    }

    /// The seconds from `earlier` to this; negative if this comes first.
    pub(crate) fn since(self, earlier: Self) -> f64 {
        (i128::from(self.0) - i128::from(earlier.0)) as f64 / 1e9
    }
}

/// Seconds, to the microsecond.
impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let micros = (self.0.unsigned_abs() + 500) / 1000;
        write!(f, "{}{}.{:06}", if self.0 < 0 { "-" } else { "" }, micros / 1_000_000, micros % 1_000_000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_since_1970_keep_their_microseconds() {
        assert_eq!(Stamp::from_seconds(1_700_000_000.123_456).to_string(), "1700000000.123456");
        assert_eq!(Stamp::from_seconds(-0.25).to_string(), "-0.250000");
        assert!(Stamp::from_nanos(i64::MAX).since(Stamp::from_nanos(i64::MIN)) > 1.8e10);
    }
}
