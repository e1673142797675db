//! What a laser's clouds hold, judged against the settings.

use serde::Serialize;

use super::Findings;
use crate::config::LidarSettings;
use crate::frame::Points;

/// Sums over clouds. Ranges are those of the valid points.
#[derive(Clone, Debug, Default, Serialize)]
pub(super) struct CloudTally {
    pub clouds: u64,
    pub valid_points: u64,
    pub invalid_points: u64,
    pub points_in_range: u64,
    pub min_range_m: Option<f32>,
    pub max_range_m: Option<f32>,
    /// `None` unless points have times.
    pub longest_sweep_s: Option<f32>,
    pub colored: bool,
    /// The first.
    #[serde(skip)]
    doubt: Option<String>,
}

impl CloudTally {
    pub fn of(name: &str, points: &Points, settings: &LidarSettings) -> Self {
        let ranges = || points.positions().map(|[x, y, z]| (x * x + y * y + z * z).sqrt());
        let fused = settings.min_range as f32..=settings.max_range as f32;
        Self {
            clouds: 1,
            valid_points: points.len() as u64,
            invalid_points: points.invalid as u64,
            points_in_range: ranges().filter(|range| fused.contains(range)).count() as u64,
            min_range_m: ranges().reduce(f32::min),
            max_range_m: ranges().reduce(f32::max),
            longest_sweep_s: points.sweep().map(|(first, last)| last - first),
            colored: points.colors.is_some(),
            doubt: points.doubt.as_ref().map(|(_, doubt)| format!("{name}: {doubt}")),
        }
    }

    pub fn merge(self, other: &Self) -> Self {
        let either = |a: Option<f32>, b, pick: fn(f32, f32) -> f32| a.into_iter().chain(b).reduce(pick);
        Self {
            clouds: self.clouds + other.clouds,
            valid_points: self.valid_points + other.valid_points,
            invalid_points: self.invalid_points + other.invalid_points,
            points_in_range: self.points_in_range + other.points_in_range,
            min_range_m: either(self.min_range_m, other.min_range_m, f32::min),
            max_range_m: either(self.max_range_m, other.max_range_m, f32::max),
            longest_sweep_s: either(self.longest_sweep_s, other.longest_sweep_s, f32::max),
            colored: self.colored || other.colored,
            doubt: self.doubt.or_else(|| other.doubt.clone()),
        }
    }

    pub fn judge(&self, LidarSettings { min_range, max_range }: &LidarSettings, findings: &mut Findings) {
        findings.warnings.extend(self.doubt.clone());
        match self.min_range_m.zip(self.max_range_m) {
            None if self.clouds > 0 => findings.problems.push("points: none is valid; check the export".into()),
            Some((nearest, farthest)) if 2 * self.points_in_range < self.valid_points => findings.problems.push(format!(
                "points: ranges run from {nearest:.2} to {farthest:.2} m, and only {} % lie within the {min_range} to \
                 {max_range} m that are fused; give metres in the sensor's own frame, or widen that range",
                100 * self.points_in_range / self.valid_points
            )),
            _ => {}
        }
    }
}
