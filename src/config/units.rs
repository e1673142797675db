//! Reads one value: a quantity with its unit, a count or a switch.

use std::f64::consts::PI;
use std::time::Duration;

/// What is wrong with a value, before it is known which key and line hold it.
#[derive(Debug)]
pub(super) struct Fault {
    pub problem: String,
    pub mend: String,
}

/// The relative slack on a bound, so that rounding in a change of unit never refuses the bound itself.
pub(super) const SLACK: f64 = 1e-9;

/// A kind of quantity. Each unit is a fraction of the SI unit, as dividing makes `"9mm"` the same `f64` as `0.009`.
pub(super) struct Quantity {
    name: &'static str,
    units: &'static [(&'static str, f64, f64)],
    /// The units that a message offers.
    offered: &'static str,
}

pub(super) const LENGTH: Quantity = Quantity {
    name: "length",
    units: &[
        ("", 1.0, 1.0),
        ("um", 1.0, 1e6),
        ("µm", 1.0, 1e6),
        ("mm", 1.0, 1e3),
        ("cm", 1.0, 1e2),
        ("m", 1.0, 1.0),
        ("km", 1e3, 1.0),
    ],
    offered: "um, mm, cm, m or km",
};

const TIME: Quantity = Quantity {
    name: "time",
    units: &[
        ("us", 1.0, 1e6),
        ("µs", 1.0, 1e6),
        ("ms", 1.0, 1e3),
        ("s", 1.0, 1.0),
        ("min", 60.0, 1.0),
        ("h", 3600.0, 1.0),
    ],
    offered: "us, ms, s, min or h",
};

const SIZE: Quantity = Quantity {
    name: "size",
    units: &[
        ("B", 1.0, 1.0),
        ("kB", 1e3, 1.0),
        ("MB", 1e6, 1.0),
        ("GB", 1e9, 1.0),
        ("KiB", 1024.0, 1.0),
        ("MiB", 1_048_576.0, 1.0),
        ("GiB", 1_073_741_824.0, 1.0),
    ],
    offered: "B, KiB, MiB, GiB, kB, MB or GB",
};

pub(super) const TURN_RATE: Quantity = Quantity {
    name: "turn rate",
    units: &[("deg/s", PI, 180.0), ("°/s", PI, 180.0), ("rad/s", 1.0, 1.0)],
    offered: "deg/s or rad/s",
};

pub(super) const VOXELS: Quantity =
    Quantity { name: "width", units: &[("voxel", 1.0, 1.0), ("voxels", 1.0, 1.0)], offered: "voxels" };

impl Quantity {
    /// The value in SI units, if the text is a finite number and one of this quantity's units.
    pub fn parse(&self, text: &str) -> Option<f64> {
        let (number, unit) = split(text)?;
        let (_, times, over) = self.units.iter().find(|(name, ..)| name.eq_ignore_ascii_case(unit))?;
        Some(number * times / over).filter(|value| value.is_finite())
    }

    /// Like [`Self::parse`], within bounds that are written as a user would write them.
    pub fn read(&self, text: &str, least: &str, most: &str) -> Result<f64, Fault> {
        let Self { name, offered, .. } = self;
        let bounds = self.parse(least).zip(self.parse(most));
        let inside = |value| bounds.is_some_and(|(a, b)| (a * (1.0 - SLACK)..=b * (1.0 + SLACK)).contains(&value));
        let problem = match (self.parse(text), split(text)) {
            (Some(value), _) if inside(value) => return Ok(value),
            (Some(_), Some((_, ""))) => format!("{text} means metres and is out of range"),
            (Some(_), _) => format!("{text:?} is out of range"),
            (None, Some((_, ""))) => format!("{text} has no unit"),
            (None, _) if text.contains(',') => format!("{text:?} has a comma, but decimals take a point"),
            (None, _) => format!("{text:?} is not a {name}"),
        };
        Err(Fault { problem, mend: format!("give a {name} from {least:?} to {most:?}, in {offered}") })
    }
}

/// In bytes a second.
pub(super) const BANDWIDTH: Quantity = Quantity {
    name: "bandwidth",
    units: &[
        ("kbit/s", 1e3, 8.0),
        ("Mbit/s", 1e6, 8.0),
        ("Gbit/s", 1e9, 8.0),
        ("kB/s", 1e3, 1.0),
        ("MB/s", 1e6, 1.0),
        ("KiB/s", 1024.0, 1.0),
        ("MiB/s", 1_048_576.0, 1.0),
    ],
    offered: "kbit/s, Mbit/s, kB/s or MB/s",
};

/// In bytes a second.
pub(crate) fn bandwidth_flag(text: &str) -> Result<u64, String> {
    let rate = BANDWIDTH.read(text, "1kbit/s", "1000Gbit/s");
    rate.map(|rate| rate as u64).map_err(|Fault { problem, mend }| format!("{problem}; {mend}"))
}

/// The number that a text starts with, and the rest. No unit starts with `e`, so that is always an exponent.
fn split(text: &str) -> Option<(f64, &str)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !"+-.eE".contains(c)).unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim()))
}

pub(super) fn duration(text: &str, least: &str, most: &str) -> Result<Duration, Fault> {
    TIME.read(text, least, most).map(|seconds| Duration::from_nanos((seconds * 1e9).round() as u64))
}

pub(super) fn bytes(text: &str, least: &str, most: &str) -> Result<u64, Fault> {
    SIZE.read(text, least, most).map(|bytes| bytes.round() as u64)
}

pub(super) fn count(text: &str, least: u32, most: u32) -> Result<u32, Fault> {
    let problem = match text.parse::<f64>() {
        Ok(number) if number.fract() != 0.0 => format!("{text} is not a whole number"),
        Ok(number) if (f64::from(least)..=f64::from(most)).contains(&number) => return Ok(number as u32),
        Ok(_) => format!("{text} is out of range"),
        Err(_) => format!("{text:?} is not a number"),
    };
    Err(Fault { problem, mend: format!("give a whole number from {least} to {most}") })
}

pub(super) fn factor(text: &str, least: f64, most: f64) -> Result<f64, Fault> {
    let number = text.parse().ok().filter(|number| (least..=most).contains(number));
    let mend = format!("give a plain number from {least} to {most}");
    number.ok_or_else(|| Fault { problem: format!("{text:?} is not such a number"), mend })
}

pub(super) fn switch(text: &str) -> Result<bool, Fault> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "on" => Ok(true),
        "false" | "off" => Ok(false),
        _ => Err(Fault { problem: format!("{text:?} is not a switch"), mend: "give true or false".into() }),
    }
}
