//! Odometry from a laser: each sweep is deskewed and aligned with the planes that earlier ones saw.
//!
//! A pose is found for the middle of a sweep, where an error in the deskewing cancels.

mod align;
mod cells;
mod scan;
#[cfg(test)]
mod tests;

use nalgebra::{Isometry3, Vector3};

use self::align::{Aligner, Alignment};
use self::cells::Cells;
pub(super) use self::scan::Scan;
use self::scan::{RANGE, SPANS};
use super::Grade;
use super::trail::Guide;
use crate::Stamp;
use crate::geometry::part_of;

/// A sweep with fewer points cannot be placed.
const MIN_POINTS: usize = 30;
/// With a smaller share of its points on their planes, a sweep is searched for widely; with the second, it is lost.
const AGREEMENTS: [f64; 2] = [0.7, 0.45];
/// In m/s. The search reaches as far as this goes.
const MAX_SPEED: f64 = 30.0;
/// The lost sweeps in a row after which the cells are begun afresh.
const PATIENCE: u32 = 3;

/// Where the laser was in the course of one sweep.
pub(super) struct Placed {
    pub path: Vec<(Stamp, Isometry3<f64>)>,
    pub grade: Grade,
    pub run: u32,
    /// The guide led astray, and the sweep was placed without it.
    pub misled: bool,
}

/// How the laser is expected to move.
struct Forecast<'a> {
    /// `odom_from_laser` by another source.
    guide: Option<&'a Guide<'a>>,
    /// The laser's own last step, and the seconds that it took.
    step: Option<(Isometry3<f64>, f64)>,
}

impl Forecast<'_> {
    /// `from_from_to`. Real time counts, however many sweeps lie between.
    fn between(&self, from: Stamp, to: Stamp) -> Isometry3<f64> {
        let steady = self.step.map(|(step, seconds)| part_of(&step, to.since(from) / seconds)).unwrap_or_default();
        self.guide.map_or(steady, |guide| guide.between(from, to, steady))
    }

    fn through(&self, scan: &Scan, middle: &Isometry3<f64>) -> Vec<Isometry3<f64>> {
        scan.times().map(|time| middle * self.between(scan.middle, time)).collect()
    }
}

pub(super) struct Lidar {
    cells: Cells,
    /// The middle of the last sweep that was placed, and `odom_from_laser` then.
    last: (Stamp, Isometry3<f64>),
    step: Option<(Isometry3<f64>, f64)>,
    /// The first sweep of a run, until the second tells how to deskew it.
    first: Option<Scan>,
    misses: u32,
    sweeps: u32,
    run: u32,
}

impl Lidar {
    /// Its first sweep will be at this pose.
    pub fn new(stamp: Stamp, odom_from_laser: Isometry3<f64>, run: u32) -> Self {
        let last = (stamp, odom_from_laser);
        Self { cells: Cells::default(), last, step: None, first: None, misses: 0, sweeps: 0, run }
    }

    pub fn precedes(&self, stamp: Stamp) -> bool {
        self.last.0 < stamp
    }

    /// The start of a first sweep that waits for the second.
    pub fn holds(&self) -> Option<Stamp> {
        self.first.as_ref().map(|first| first.span().0)
    }

    /// Places a sweep, but the first of a run only with the second.
    pub fn track(&mut self, scan: Scan, guide: Option<&Guide>) -> Vec<Placed> {
        let forecast = Forecast { guide, step: self.step };
        let predicted = self.last.1 * forecast.between(self.last.0, scan.middle);
        if scan.points.len() < MIN_POINTS {
            return vec![self.placed(&scan, forecast.through(&scan, &predicted), Grade::Lost, false)];
        }
        if self.cells.is_empty() {
            self.last.0 = scan.middle;
            self.remember(&scan, &forecast.through(&scan, &self.last.1));
            self.first = Some(scan);
            return Vec::new();
        }

        let (mut found, mut misled) = (self.align(&scan, &forecast, None), false);
        let unguided = Forecast { guide: None, ..forecast };
        if guide.is_some() && found.agreement < AGREEMENTS[0] {
            let other = self.align(&scan, &unguided, None);
            misled = other.score > 1.1 * found.score;
            found = if misled { other } else { found };
        }
        let guide = guide.filter(|_| !misled);
        if found.agreement < AGREEMENTS[1] {
            return self.miss(scan, guide, predicted);
        }

        // The step that is now known deskews better than the one before.
        let (seconds, mut placed) = (scan.middle.since(self.last.0).max(1e-3), Vec::new());
        let forecast = Forecast { guide, step: Some((self.last.1.inv_mul(&found.odom_from_laser), seconds)) };
        if let Some(first) = self.first.take() {
            let path = forecast.through(&first, &self.last.1);
            self.cells = Cells::default();
            self.remember(&first, &path);
            placed.push(self.placed(&first, path, Grade::Good, false));
        }
        if scan.half > 0.0 {
            found = self.align(&scan, &forecast, Some(found.odom_from_laser));
        }
        let step = (self.last.1.inv_mul(&found.odom_from_laser), seconds);
        let path = Forecast { guide, step: Some(step) }.through(&scan, &found.odom_from_laser);
        self.remember(&scan, &path);

        let open = found.constrained < if self.cells.upright.is_some() { 3 } else { 6 };
        // Where nothing tells the speed, it must not be kept up for ever.
        let fading = if open && !guide.is_some_and(|guide| guide.has_position) { (seconds / 2.0).exp() } else { 1.0 };
        (self.last, self.step, self.misses) =
            ((scan.middle, found.odom_from_laser), Some((step.0, seconds * fading)), 0);
        let grade = if open || found.agreement < AGREEMENTS[0] { Grade::Degraded } else { Grade::Good };
        placed.push(self.placed(&scan, path, grade, misled));
        placed
    }

    /// Places a first sweep for which no second came.
    pub fn flush(&mut self, guide: Option<&Guide>) -> Option<Placed> {
        let first = self.first.take()?;
        let path = Forecast { guide, step: None }.through(&first, &self.last.1);
        Some(self.placed(&first, path, Grade::Good, false))
    }

    fn miss(&mut self, scan: Scan, guide: Option<&Guide>, predicted: Isometry3<f64>) -> Vec<Placed> {
        let mut placed: Vec<_> = self.flush(guide).into_iter().collect();
        placed.push(self.placed(&scan, vec![predicted; SPANS + 1], Grade::Lost, false));
        self.misses += 1;
        if self.misses >= PATIENCE {
            *self = Self::new(scan.middle, predicted, self.run + 1);
        }
        placed
    }

    fn placed(&self, scan: &Scan, poses: Vec<Isometry3<f64>>, grade: Grade, misled: bool) -> Placed {
        Placed { path: scan.times().zip(poses).collect(), grade, run: self.run, misled }
    }

    fn remember(&mut self, scan: &Scan, path: &[Isometry3<f64>]) {
        let middle = path[SPANS / 2];
        let is_flat = scan.points.iter().all(|point| point.z.abs() < 1e-3);
        self.cells.upright = is_flat.then(|| middle.rotation * Vector3::z());
        self.cells.add(&scan.deskewed(0..scan.points.len(), path), &middle.translation.vector);
        self.sweeps += 1;
        if self.sweeps.is_multiple_of(16) {
            self.cells.forget_far(&middle.translation.vector, RANGE);
        }
    }

    /// From a pose that is `near`, or else from the forecast and, if that fits badly, from all round it.
    fn align(&mut self, scan: &Scan, forecast: &Forecast, near: Option<Isometry3<f64>>) -> Alignment {
        let (reach, seconds) = (scan.reach, scan.middle.since(self.last.0).abs());
        let points = scan.deskewed(scan.spread.iter().copied(), &forecast.through(scan, &Isometry3::identity()));
        let predicted = self.last.1 * forecast.between(self.last.0, scan.middle);
        let guided = forecast.guide.is_some_and(|guide| guide.has_position);
        let doubt = if guided { [0.02 + 0.2 * seconds, 0.01 + 0.05 * seconds] } else { [0.1 + 10.0 * seconds, 1.0] };
        let mut aligner = Aligner { cells: &mut self.cells, points: &points, reach, prior: (predicted, doubt) };
        if let Some(near) = near {
            return aligner.refine(near, 1, 0.03);
        }
        let stride = points.len().div_ceil(1000);
        let mut best = aligner.refine(predicted, stride, 0.2);
        let mut attempt = |best: &mut Alignment, seed: Isometry3<f64>| {
            let near = aligner.approach(seed);
            let found = aligner.refine(near, stride, 0.1);
            // In a direction that nothing constrains, chance must not beat the forecast.
            if found.score > 1.02 * best.score {
                *best = found;
            }
        };
        // A street looks much the same a metre further on, so a good fit proves little where the forecast is vague.
        let vague = !guided && (self.step.is_none() || seconds > 0.15);
        if vague || best.agreement < AGREEMENTS[0] {
            attempt(&mut best, predicted);
        }
        if best.agreement < AGREEMENTS[0] || self.step.is_none() && !guided {
            let far = (reach / 8.0).min(1.5);
            let steps = (MAX_SPEED * seconds / 1.5).clamp(2.0, 8.0) as i32;
            let shifts = (1..=steps)
                .flat_map(|by| [f64::from(by) * far, f64::from(-by) * far])
                .flat_map(|by| [[by, 0.0], [0.0, by]]);
            let turns = [-0.6, -0.3, 0.3, 0.6].map(|by| Isometry3::rotation(Vector3::z() * by));
            for offset in shifts.map(|[x, y]| Isometry3::translation(x, y, 0.0)).chain(turns) {
                attempt(&mut best, predicted * offset);
            }
        }
        if scan.half > 0.0 { best } else { aligner.refine(best.odom_from_laser, 1, 0.03) }
    }
}
