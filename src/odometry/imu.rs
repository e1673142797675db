//! An IMU's recent samples: their checks, and the steps that they make between two times.

use std::collections::VecDeque;

use nalgebra::Vector3;

use super::filter::{GRAVITY, Step};
use crate::frame::{Clock, ImuNoise, Order};
use crate::{Error, ImuSample, Stamp};

/// 20 s at 1 kHz.
const MAX_SAMPLES: usize = 20_000;
/// In seconds. Samples that are further apart have a gap between them.
const GAP: f64 = 0.025;
/// What may happen unseen in a gap: the densities of rotation and acceleration in one of a second.
const GAP_NOISE: [f64; 2] = [1.5, 10.0];
/// The seconds over which running means are taken.
const MEMORY: f64 = 0.5;
/// Errors of scale and of the axes' alignment, as a density in proportion to the rate of turn, in √s.
const SCALE_NOISE: f64 = 1e-3;
/// In rad/s. Nothing that maps keeps up a faster turn, while a slow one in degrees passes it.
const MAX_TURN_RATE: f64 = 10.0;

#[derive(Clone, Copy)]
struct Sample {
    stamp: Stamp,
    turn: Vector3<f64>,
    force: Vector3<f64>,
    /// The densities of the gyroscope's and the accelerometer's vibration.
    shaking: [f64; 2],
}

pub(super) struct ImuLog {
    pub noise: ImuNoise,
    samples: VecDeque<Sample>,
    clock: Clock,
    /// Running means of the readings' lengths.
    lengths: [f64; 2],
}

impl ImuLog {
    pub fn new(noise: ImuNoise) -> Self {
        Self { noise, samples: VecDeque::new(), clock: Clock::default(), lengths: [0.0; 2] }
    }

    /// False for a sample that is late.
    pub fn add(&mut self, sample: &ImuSample) -> bool {
        let ImuSample { stamp, angular_velocity: turn, acceleration: force, .. } = *sample;
        match self.clock.order(stamp) {
            Order::Ahead => {}
            Order::Jumped => self.samples.clear(),
            _ => return false,
        }
        let (mut shaking, mut recent) = ([0.0; 2], self.samples.iter().rev());
        let (last, before) = (recent.next(), recent.next());
        let seconds = last.map_or(0.0, |last| stamp.since(last.stamp));
        let share = (seconds / MEMORY).max(1.0 / (self.samples.len() + 1) as f64).min(1.0);
        if let Some((last, before)) = last.zip(before) {
            // The second difference of white noise has six times its variance, on each of three axes.
            let bends = [turn - 2.0 * last.turn + before.turn, force - 2.0 * last.force + before.force];
            let smooth = stamp.since(before.stamp) > 2.0 * GAP;
            let mean = |old: f64, bend: Vector3<f64>| {
                (old * old * (1.0 - share) + share * seconds * bend.norm_squared() / 18.0).sqrt()
            };
            shaking = if smooth { last.shaking } else { [0, 1].map(|part| mean(last.shaking[part], bends[part])) };
        }
        for (mean, length) in self.lengths.iter_mut().zip([turn.norm(), force.norm()]) {
            *mean += share * (length - *mean);
        }
        self.samples.push_back(Sample { stamp, turn, force, shaking });
        self.samples.drain(..self.samples.len().saturating_sub(MAX_SAMPLES));
        true
    }

    /// The stamps of the oldest and the newest sample.
    pub fn span(&self) -> Option<(Stamp, Stamp)> {
        Some((self.samples.front()?.stamp, self.samples.back()?.stamp))
    }

    /// What is wrong with the units of the recent samples.
    pub fn fault(&self) -> Option<Error> {
        let [turn, force] = self.lengths;
        if self.samples.is_empty() {
            None
        } else if turn > MAX_TURN_RATE {
            let problem = format_args!("averages {turn:.0}, which is too fast for rad/s and looks like degrees");
            Some(Error::input("angular_velocity", problem, "send it in rad/s"))
        } else if !(0.25 * GRAVITY..4.0 * GRAVITY).contains(&force) {
            let likely = if (0.6..1.6).contains(&force) { ", so it looks like g" } else { "" };
            let problem = format_args!("averages {force:.2}, where gravity alone is 9.81{likely}");
            Some(Error::input("acceleration", problem, "send it in m/s², with gravity left in"))
        } else {
            None
        }
    }

    /// From one time to a later one, a step for each sample. Beyond the samples, the nearest is held.
    pub fn steps(&self, from: Stamp, to: Stamp) -> impl Iterator<Item = Step> {
        let (mut start, mut next) = (from, self.samples.partition_point(|sample| sample.stamp <= from));
        std::iter::from_fn(move || {
            let (before, after) = (self.samples.get(next.wrapping_sub(1)), self.samples.get(next));
            let (a, b) = (before.or(after).filter(|_| start < to)?, after.or(before)?);
            let end = after.map_or(to, |after| after.stamp.min(to)).min(start.after(GAP));
            let (seconds, span) = (end.since(start), b.stamp.since(a.stamp));
            let share = if span > 0.0 { (start.since(a.stamp) + seconds / 2.0) / span } else { 0.0 };
            let gap = if span > 0.0 { span } else { 2.0 * end.since(a.stamp).abs().max(start.since(a.stamp).abs()) };
            let unseen = if gap > GAP { gap.min(1.0).powf(1.5) } else { 0.0 };
            let (turn, force) = (a.turn.lerp(&b.turn, share), a.force.lerp(&b.force, share));
            let noise = ImuNoise {
                gyroscope: self.noise.gyroscope.max(b.shaking[0]).hypot(SCALE_NOISE * turn.norm())
                    + GAP_NOISE[0] * unseen,
                accelerometer: self.noise.accelerometer.max(b.shaking[1]) + GAP_NOISE[1] * unseen,
                ..self.noise
            };
            next += usize::from(after.is_some_and(|after| after.stamp == end));
            start = end;
            Some(Step { end, seconds, turn, force, noise })
        })
    }
}
