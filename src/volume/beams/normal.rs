//! The normal at a point, from its neighbours across and up.

use super::Point;
use super::grid::{Place, RangeGrid};

/// A single neighbour is trusted if it lies at most so many times as far as it would on a surface seen head on.
const MOST_SLANT: f32 = 3.0;
/// Three points are in line if the middle one is off by less than this share of their spacing, and the noise.
const BEND: f32 = 0.2;

/// The unit normal on the sensor's side, and whether the neighbours show a plane. They are sought `baseline` metres
/// away, so that noise does not turn it.
#[inline(always)]
pub(super) fn fit(
    grid: &RangeGrid,
    place: Place,
    point: Point,
    (direction, range): (Point, f32),
    baseline: f32,
    deviation: f32,
) -> (Point, bool) {
    let around =
        Around { grid, place, point, bins: grid.bins_across(baseline, range), bin: grid.step() * range, deviation };
    let (normal, fitted) = match (around.tangent(0), around.tangent(1)) {
        (Some(across), Some(up)) => (across.cross(&up), true),
        (Some(along), None) | (None, Some(along)) => (along.cross(&direction).cross(&along), false),
        (None, None) => (direction, false),
    };
    match normal.norm() {
        length if length > 1e-12 => (normal * length.recip().copysign(-normal.dot(&direction)), fitted),
        _ => (-direction, false),
    }
}

struct Around<'a> {
    grid: &'a RangeGrid,
    place: Place,
    point: Point,
    bins: i32,
    /// A bin's side at the point, in metres.
    bin: f32,
    deviation: f32,
}

impl Around<'_> {
    /// A direction in the surface. A far neighbour may lie on it at a grazing angle or behind its edge; only a third
    /// point in line tells which.
    #[inline(always)]
    fn tangent(&self, axis: usize) -> Option<Point> {
        let find = |offset| self.grid.neighbour(self.place, axis, offset);
        let sides = match (find(-self.bins), find(self.bins)) {
            (Some((before, _)), Some((after, _))) if self.in_line(before, self.point, after) => {
                return Some(after - before);
            }
            (Some(a), Some(b)) if (b.0 - self.point).norm_squared() < (a.0 - self.point).norm_squared() => {
                [Some(b), Some(a)]
            }
            (before, after) => [before, after],
        };
        sides.into_iter().flatten().find_map(|(near, offset)| {
            let is_close = (near - self.point).norm_squared() < (MOST_SLANT * self.bin * offset as f32).powi(2);
            let goes_on = || {
                find(offset + self.bins * offset.signum()).is_some_and(|(far, _)| self.in_line(self.point, near, far))
            };
            (is_close || goes_on()).then(|| near - self.point)
        })
    }

    #[inline(always)]
    fn in_line(&self, first: Point, middle: Point, last: Point) -> bool {
        let (start, whole, slack) = (middle - first, last - first, BEND * self.bin * self.bins as f32 + self.deviation);
        start.dot(&(last - middle)) > 0.0 && start.cross(&whole).norm_squared() < slack * slack * whole.norm_squared()
    }
}
