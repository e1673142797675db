//! The normals at sixteen points, from their neighbours across and up.

use fearless_simd::{f32x16, i32x16, mask32x16, prelude::*};

use super::grid::{Neighbours, RangeGrid};

/// A single neighbour is trusted if it lies at most so many times as far as it would on a surface seen head on.
const MOST_SLANT: f32 = 3.0;
/// Three points are in line if the middle one is off by less than this share of their spacing, and the noise.
const BEND: f32 = 0.2;

/// Sixteen points or directions.
#[derive(Clone, Copy)]
pub(super) struct Points<S: Simd>(pub [f32x16<S>; 3]);

impl<S: Simd> Points<S> {
    #[inline(always)]
    pub fn minus(self, Self([x, y, z]): Self) -> Self {
        Self([self.0[0] - x, self.0[1] - y, self.0[2] - z])
    }

    #[inline(always)]
    pub fn times(self, factor: f32x16<S>) -> Self {
        Self([self.0[0] * factor, self.0[1] * factor, self.0[2] * factor])
    }

    #[inline(always)]
    pub fn dot(self, Self([x, y, z]): Self) -> f32x16<S> {
        self.0[0] * x + self.0[1] * y + self.0[2] * z
    }

    #[inline(always)]
    fn cross(self, Self([x, y, z]): Self) -> Self {
        let [a, b, c] = self.0;
        Self([b * z - c * y, c * x - a * z, a * y - b * x])
    }

    /// These where `mask` holds, and else the others.
    #[inline(always)]
    fn or(self, mask: mask32x16<S>, Self([x, y, z]): Self) -> Self {
        Self([mask.select(self.0[0], x), mask.select(self.0[1], y), mask.select(self.0[2], z)])
    }
}

/// Sixteen points of a grid.
pub(super) struct Around<'a, S: Simd> {
    pub grid: &'a RangeGrid,
    pub places: [i32x16<S>; 2],
    pub points: Points<S>,
    /// How many bins away neighbours are sought, so that noise does not turn a normal.
    pub bins: i32x16<S>,
    /// A bin's side at each point, in metres.
    pub bin: f32x16<S>,
    pub deviations: f32x16<S>,
}

impl<S: Simd> Around<'_, S> {
    /// The unit normals on the sensor's side, and whether the neighbours show a plane.
    #[inline(always)]
    pub fn normals(&self, directions: Points<S>) -> (Points<S>, mask32x16<S>) {
        let mut tangents = [(directions, mask32x16::splat(self.bin.simd, false)); 2];
        for (axis, tangent) in tangents.iter_mut().enumerate() {
            *tangent = self.tangents(axis);
        }
        let [(across, has_across), (up, has_up)] = tangents;
        let (along, fitted) = (across.or(has_across, up), has_across & has_up);
        let normals = across.cross(up).or(fitted, along.cross(directions).cross(along));
        let lengths = normals.dot(normals).sqrt();
        let known = (has_across | has_up) & lengths.simd_gt(1e-12);
        let normals = normals.times(lengths.recip().copysign(-normals.dot(directions)));
        (normals.or(known, directions.times(f32x16::splat(lengths.simd, -1.0))), fitted & known)
    }

    /// Directions in the surface, and which points have one. It joins the neighbours on both sides if they are in line,
    /// and else goes to the nearer one that is trusted.
    #[inline(always)]
    fn tangents(&self, axis: usize) -> (Points<S>, mask32x16<S>) {
        let before = self.grid.neighbours(self.places, (axis, -1), self.bins);
        let after = self.grid.neighbours(self.places, (axis, 1), self.bins);
        let straight = before.found & after.found & self.in_line(before.points, self.points, after.points);
        let (back, on) = (before.points.minus(self.points), after.points.minus(self.points));
        let has_back = self.trusted(before, (axis, -1), !straight);
        let has_on = self.trusted(after, (axis, 1), !straight);
        let one_sided = on.or(has_on & (!has_back | on.dot(on).simd_lt(back.dot(back))), back);
        (after.points.minus(before.points).or(straight, one_sided), straight | has_back | has_on)
    }

    /// Which of the `asked` neighbours lie on the surface. A far one may do so at a grazing angle, or lie behind its
    /// edge; only a third point in line tells which.
    #[inline(always)]
    fn trusted(&self, near: Neighbours<S>, direction: (usize, i32), asked: mask32x16<S>) -> mask32x16<S> {
        let (step, most) =
            (near.points.minus(self.points), self.bin * MOST_SLANT * near.distances.to_float::<f32x16<S>>());
        let (asked, is_close) = (asked & near.found, step.dot(step).simd_lt(most * most));
        if !(asked & !is_close).any_true() {
            return asked;
        }
        let far = self.grid.neighbours(self.places, direction, near.distances + self.bins);
        asked & (is_close | far.found & self.in_line(self.points, near.points, far.points))
    }

    #[inline(always)]
    fn in_line(&self, first: Points<S>, middle: Points<S>, last: Points<S>) -> mask32x16<S> {
        let (start, whole) = (middle.minus(first), last.minus(first));
        let (off, slack) = (start.cross(whole), self.bin * BEND * self.bins.to_float::<f32x16<S>>() + self.deviations);
        start.dot(last.minus(middle)).simd_gt(0.0) & off.dot(off).simd_lt(slack * slack * whole.dot(whole))
    }
}
