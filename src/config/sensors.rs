//! Sets of the kinds of sensor that poses can be estimated from.

use std::fmt;
use std::ops::BitOr;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SensorSet(u8);

impl SensorSet {
    /// As a wish, it stands for the best that there is.
    pub const NONE: Self = Self(0);
    pub const IMU: Self = Self(1);
    pub const CAMERA: Self = Self(2);
    pub const STEREO: Self = Self(4);
    pub const DEPTH: Self = Self(8);
    pub const LIDAR: Self = Self(16);
    const NAMES: [(&str, Self); 5] = [
        ("imu", Self::IMU),
        ("camera", Self::CAMERA),
        ("stereo", Self::STEREO),
        ("depth", Self::DEPTH),
        ("lidar", Self::LIDAR),
    ];

    /// Whether it has any of `other`.
    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        Self::NAMES.into_iter().filter(move |(_, kind)| self.has(*kind)).map(|(name, _)| name)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn when(self, holds: bool) -> Self {
        if holds { self } else { Self::NONE }
    }

    /// What this wish comes to on a rig. Without an IMU, one camera has no scale, and two add nothing to a laser.
    pub fn on(self, rig: Self) -> Self {
        let rig = rig | Self::CAMERA.when(rig.has(Self::STEREO));
        let chosen = match self {
            Self::NONE => rig.without(Self::STEREO.when(rig.has(Self::LIDAR) && !rig.has(Self::IMU))),
            wish => Self(wish.0 & rig.0),
        };
        chosen.without(Self::CAMERA.when(chosen.has(Self::STEREO) || !chosen.has(Self::IMU)))
    }
}

impl BitOr for SensorSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for SensorSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.names().collect();
        f.write_str(&if names.is_empty() { "auto".into() } else { names.join(",") })
    }
}

/// Names, in whatever brackets and quotes a TOML array or a shell leaves round them. The error is the problem.
impl FromStr for SensorSet {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = text.lines().filter_map(|line| line.split('#').next()).collect::<Vec<_>>().join(" ").to_lowercase();
        let words: Vec<_> =
            bare.split(|c: char| c.is_whitespace() || ",;+[]\"'".contains(c)).filter(|word| !word.is_empty()).collect();
        if words == ["auto"] {
            return Ok(Self::NONE);
        }
        let set = words.iter().try_fold(Self::NONE, |set, &word| {
            let name = if word == "rgbd" { "depth" } else { word };
            let known = Self::NAMES.iter().find(|(known, _)| *known == name);
            known.map(|(_, kind)| set | *kind).ok_or_else(|| format!("{word:?} is no kind of sensor"))
        })?;
        let suffices = set.has(Self::STEREO | Self::DEPTH | Self::LIDAR) || set == Self::IMU | Self::CAMERA;
        if suffices { Ok(set) } else { Err(format!("poses cannot be estimated from {:?} alone", words.join(","))) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wish_is_met_from_what_the_rig_has() {
        for (wish, rig, chosen) in [
            ("auto", "imu,stereo", "imu,stereo"),
            ("Auto", "stereo, lidar", "lidar"),
            ("auto", "[\"imu\", \"stereo\", \"lidar\"]", "imu,stereo,lidar"),
            ("auto", "camera rgbd", "depth"),
            ("IMU+camera", "imu,stereo,depth,", "imu,camera"),
            ("stereo", "imu,stereo,lidar", "stereo"),
        ] {
            assert_eq!(wish.parse::<SensorSet>().unwrap().on(rig.parse().unwrap()).to_string(), chosen);
        }
        for bad in ["", "imu", "camera", "imu,sonar", "auto,lidar"] {
            assert!(bad.parse::<SensorSet>().is_err(), "{bad}");
        }
    }
}
