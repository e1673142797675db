//! The rate and the gaps of a stream of stamps, in bounded memory.

use std::collections::BTreeMap;

use crate::Stamp;

/// An interval of more than this many usual ones is a gap.
const GAP: f64 = 2.5;
/// Intervals within about 2 % of each other are counted together.
const BINS_AN_OCTAVE: f64 = 32.0;

#[derive(Clone, Debug, Default)]
pub(in crate::formats) struct Cadence {
    pub count: u64,
    /// The least and the greatest.
    pub span: Option<(Stamp, Stamp)>,
    /// How often a stamp was earlier than the one before.
    pub steps_back: u64,
    /// In seconds, as all times here are.
    pub longest: f64,
    last: Option<Stamp>,
    /// The number and the sum of the intervals of each size.
    intervals: BTreeMap<i32, (u64, f64)>,
}

impl Cadence {
    pub fn add(&mut self, stamp: Stamp) {
        self.count += 1;
        self.span = Some(self.span.map_or((stamp, stamp), |(first, last)| (first.min(stamp), last.max(stamp))));
        let interval = self.last.replace(stamp).map_or(0.0, |last| stamp.since(last));
        self.steps_back += u64::from(interval < 0.0);
        if interval > 0.0 {
            let bin = self.intervals.entry((interval.log2() * BINS_AN_OCTAVE).round() as i32).or_default();
            *bin = (bin.0 + 1, bin.1 + interval);
            self.longest = self.longest.max(interval);
        }
    }

    pub fn seconds(&self) -> f64 {
        self.span.map_or(0.0, |(first, last)| last.since(first))
    }

    /// The median interval, which gaps do not move.
    pub fn usual(&self) -> Option<f64> {
        let mut left = self.intervals.values().map(|bin| bin.0).sum::<u64>().div_ceil(2);
        let reaches_half = |bin: &&(u64, f64)| {
            left = left.saturating_sub(bin.0);
            left == 0
        };
        self.intervals.values().find(reaches_half).map(|&(count, sum)| sum / count as f64)
    }

    pub fn gaps(&self) -> u64 {
        let least = self.usual().map_or(0.0, |usual| GAP * usual);
        self.intervals.values().filter(|&&(count, sum)| sum / count as f64 > least).map(|bin| bin.0).sum()
    }

    /// Whether the two have a time in common, give or take a second.
    pub fn meets(&self, other: &Self) -> bool {
        self.span.zip(other.span).is_some_and(|(a, b)| a.0 <= b.1.after(1.0) && b.0 <= a.1.after(1.0))
    }
}
