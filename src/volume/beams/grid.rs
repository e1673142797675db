//! A frame's beams by direction: an image in azimuth and elevation, whose bins hold about two beams each.
//!
//! It needs no rings or order of points, so it serves spinning and solid-state lasers, 2D scanners and cameras alike.

use std::f32::consts::{FRAC_PI_2, PI};

use bytemuck::{Pod, Zeroable};
use fearless_simd::{Level, dispatch, f32x16, i32x16, mask32x16, prelude::*};

use super::normal::Points;
use super::{Point, Returns, SECTORS, Stretch};
use crate::volume::lanes::{gather, small_arctangent};

/// The bins that are looked through for a neighbour, beyond the first. Rings may lie so far apart.
const SEARCH: i32 = 3;
/// Nothing is sought farther away.
const MOST_BINS: f32 = 1000.0;
/// A frame with no more rows is a 2D scan.
const FLAT_ROWS: i32 = 3;

/// The least and the greatest azimuth and elevation, in radians.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FieldOfView([[f32; 2]; 2]);

impl Default for FieldOfView {
    fn default() -> Self {
        Self([[f32::INFINITY; 2], [f32::NEG_INFINITY; 2]])
    }
}

impl FieldOfView {
    fn cover(&mut self, angles: impl Iterator<Item = [f32; 2]>) {
        let lesser = |a: f32, b: f32| if a < b { a } else { b };
        self.0 = angles.fold(self.0, |[low, high], angles| {
            [[0, 1].map(|a| lesser(angles[a], low[a])), [0, 1].map(|a| -lesser(-angles[a], -high[a]))]
        });
    }

    fn spans(&self) -> [f32; 2] {
        [0, 1].map(|a| (self.0[1][a] - self.0[0][a]).max(0.0))
    }
}

/// The beam that ended first.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Bin {
    /// NaN if it met nothing.
    point: [f32; 3],
    /// How far it is sure to have been clear; infinite if there is no beam.
    clear: f32,
}

pub(super) struct RangeGrid {
    low: [f32; 2],
    per_radian: f32,
    size: [i32; 2],
    bins: Vec<Bin>,
    /// For each bin, how many empty ones there are from it on: a byte each to the left, to the right, down and up.
    gaps: Vec<i32>,
    /// Where the sensor was when it looked along each column.
    origins: Vec<Point>,
}

/// Only those that are `found` mean anything.
#[derive(Clone, Copy)]
pub(super) struct Neighbours<S: Simd> {
    pub found: mask32x16<S>,
    pub points: Points<S>,
    /// In bins.
    pub distances: i32x16<S>,
}

/// A column and a row.
pub(super) type Place = [i32; 2];

/// Within 1e-4 radians, and in a form that compilers vectorise.
#[inline(always)]
fn arctangent(y: f32, x: f32) -> f32 {
    let steep = y.abs() > x.abs();
    let ratio = if steep { x.abs() / y.abs() } else { y.abs() / (x.abs() + 1e-30) };
    let angle = small_arctangent(ratio);
    let angle = if steep { FRAC_PI_2 - angle } else { angle };
    (if x < 0.0 { PI - angle } else { angle }).copysign(y)
}

#[inline(always)]
fn angles([x, y, z]: [f32; 3]) -> [f32; 2] {
    [arctangent(y, x), arctangent(z, (x * x + y * y).sqrt())]
}

/// The azimuth, the elevation and the range of each point, from where it was measured.
fn polar(returns: Returns) -> [Vec<f32>; 3] {
    let sweep = returns.sweep;
    let [mut x, mut y, mut z] = [(0, &sweep.x), (1, &sweep.y), (2, &sweep.z)].map(|(axis, values)| {
        let origins: [f32; 256] = std::array::from_fn(|at| sweep.origins.get(at).map_or(0.0, |origin| origin[axis]));
        Vec::from_iter(values.iter().zip(&sweep.origin_of).map(|(value, &origin)| value - origins[usize::from(origin)]))
    });
    dispatch!(Level::new(), _ => for ((x, y), z) in x.iter_mut().zip(&mut y).zip(&mut z) {
        ([*x, *y], *z) = (angles([*x, *y, *z]), (*x * *x + *y * *y + *z * *z).sqrt());
    });
    [x, y, z]
}

impl RangeGrid {
    /// With the place of each point, and the beams that met nothing, in the sensor's frame.
    pub fn new(returns: Returns, open_range: f32, view: &mut FieldOfView) -> (Self, Vec<Place>, Vec<Stretch>) {
        let (sweep, [azimuths, elevations, ranges]) = (returns.sweep, polar(returns));
        let directions = || azimuths.iter().zip(&elevations).map(|(&azimuth, &elevation)| [azimuth, elevation]);
        let open: Vec<_> = sweep.open.iter().map(|beam| (beam, angles(beam.direction))).collect();
        let mut own = FieldOfView::default();
        own.cover(directions().chain(open.iter().map(|&(_, angles)| angles)));
        let (count, [across, up]) = ((ranges.len() + open.len()).max(1) as f32, own.spans());
        let step = (2.0 * across * up / count).sqrt().max(2.0 * across.max(up) / count).clamp(1e-3, 0.1);

        // A laser does not say where its lost beams went: they are the gaps in all that it has ever covered.
        let guessing = open_range > 0.0 && returns.resolution.is_none() && sweep.open.iter().all(|beam| beam.returned);
        view.cover(own.0.into_iter().filter(|angles| angles[0].is_finite()));
        let (bounds, step) = if guessing { (*view, step.max(5e-3)) } else { (own, step) };
        let size = bounds.spans().map(|span| (span / step) as i32 + 1);
        let empty = Bin { point: [f32::NAN; 3], clear: f32::INFINITY };
        let (bins, origins) = (vec![empty; (size[0] * size[1]) as usize], vec![Point::zeros(); size[0] as usize]);
        let mut grid = Self { low: bounds.0[0], per_radian: step.recip(), size, bins, gaps: Vec::new(), origins };

        let places: Vec<_> = directions().map(|angles| grid.place(angles)).collect();
        for (index, &place) in places.iter().enumerate() {
            let bin = Bin { point: returns.point(index).into(), clear: ranges[index] - 3.0 * returns.deviation(index) };
            grid.add(place, bin, sweep.origins[usize::from(sweep.origin_of[index])].into());
        }
        let mut stretches = Vec::new();
        for (beam, angles) in open {
            let (place, start) = (grid.place(angles), Point::from(sweep.origins[usize::from(beam.origin)]));
            let length = if beam.returned { beam.length } else { beam.length.min(open_range) };
            if length > 0.0 {
                grid.add(place, Bin { clear: length, ..empty }, start);
                let end = start + Point::from(beam.direction) * length;
                stretches.push(Stretch { end, sector: grid.sector(place), origin: beam.origin });
            }
        }
        if guessing && bounds.0[0][0].is_finite() {
            grid.fill_gaps(open_range, (sweep.origins.len() / 2) as u8, &mut stretches);
        }
        grid.count_gaps();
        (grid, places, stretches)
    }

    /// A count stops at one more than is searched, and is that too if the grid ends first.
    fn count_gaps(&mut self) {
        const NONE: u8 = SEARCH as u8 + 1;
        let columns = self.size[0] as usize;
        let count = |bin: &Bin, before: u8| if bin.point[0].is_nan() { NONE.min(before + 1) } else { 0 };
        let mut beside = [vec![NONE; columns], vec![NONE; columns]];
        self.gaps = vec![0; self.bins.len()];
        for (bins, gaps) in self.bins.chunks(columns).zip(self.gaps.chunks_mut(columns)) {
            let mut left = NONE;
            for ((bin, gaps), down) in bins.iter().zip(gaps).zip(&mut beside[0]) {
                (left, *down) = (count(bin, left), count(bin, *down));
                *gaps = i32::from_le_bytes([left, 0, *down, 0]);
            }
        }
        for (bins, gaps) in self.bins.chunks(columns).zip(self.gaps.chunks_mut(columns)).rev() {
            let mut right = NONE;
            for ((bin, gaps), up) in bins.iter().zip(gaps).zip(&mut beside[1]).rev() {
                (right, *up) = (count(bin, right), count(bin, *up));
                *gaps |= i32::from_le_bytes([0, right, 0, *up]);
            }
        }
    }

    #[inline(always)]
    fn add(&mut self, place: Place, new: Bin, origin: Point) {
        self.origins[place[0] as usize] = origin;
        let bin = &mut self.bins[(place[1] * self.size[0] + place[0]) as usize];
        *bin = if new.clear < bin.clear { new } else { *bin };
    }

    /// Gives each bin that has no beam near it one that met nothing.
    fn fill_gaps(&mut self, length: f32, origin: u8, stretches: &mut Vec<Stretch>) {
        let [columns, rows] = self.size;
        let is_gap = |&[column, row]: &Place| {
            let around = (-SEARCH..=SEARCH).flat_map(|up| (-1..=1).map(move |across| [column + across, row + up]));
            around.filter_map(|place| self.bin(place)).all(|bin| bin.clear > length)
        };
        let gaps: Vec<_> = (0..columns * rows).map(|at| [at % columns, at / columns]).filter(is_gap).collect();
        let spans = self.size.map(|size| if size == 1 { 0.0 } else { self.step() });
        for place in gaps {
            let [(sin, cos), (rise, run)] =
                [0, 1].map(|a| (self.low[a] + (place[a] as f32 + 0.5) * spans[a]).sin_cos());
            let bin = &mut self.bins[(place[1] * columns + place[0]) as usize];
            if bin.clear.is_infinite() {
                bin.clear = length;
                let end = Point::new(run * cos, run * sin, rise) * length;
                stretches.push(Stretch { end, sector: self.sector(place), origin });
            }
        }
    }

    /// A bin's side, in radians.
    #[inline(always)]
    pub fn step(&self) -> f32 {
        self.per_radian.recip()
    }

    /// The bins that `length` covers at `range`; at least one.
    #[inline(always)]
    fn bins_across(&self, length: f32, range: f32) -> i32 {
        (length / range * self.per_radian).min(MOST_BINS) as i32 + 1
    }

    /// Likewise.
    #[inline(always)]
    pub fn bins_across_each<S: Simd>(&self, lengths: f32x16<S>, ranges: f32x16<S>) -> i32x16<S> {
        (lengths / ranges * self.per_radian).min(MOST_BINS).to_int::<i32x16<S>>() + 1
    }

    #[inline(always)]
    fn place(&self, angles: [f32; 2]) -> Place {
        [0, 1].map(|a| (((angles[a] - self.low[a]) * self.per_radian) as i32).min(self.size[a] - 1).max(0))
    }

    #[inline(always)]
    pub fn sector(&self, [column, _]: Place) -> u8 {
        (column * SECTORS as i32 / self.size[0]) as u8
    }

    #[inline(always)]
    fn bin(&self, [column, row]: Place) -> Option<&Bin> {
        let inside = (column as u32) < self.size[0] as u32 && (row as u32) < self.size[1] as u32;
        inside.then(|| &self.bins[(row * self.size[0] + column) as usize])
    }

    /// From sixteen places, the first point that is at least `distances` bins away in a direction along an axis.
    #[inline(always)]
    pub fn neighbours<S: Simd>(
        &self,
        mut places: [i32x16<S>; 2],
        (axis, sign): (usize, i32),
        distances: i32x16<S>,
    ) -> Neighbours<S> {
        places[axis] += distances * sign;
        let inside = places[axis].cast_unsigned().simd_lt(self.size[axis] as u32);
        let first = places[1] * self.size[0] + places[0];
        let [gaps] = gather(&self.gaps, first);
        let gaps = gaps >> (16 * axis as u32 + 8 * u32::from(sign > 0)) & 255;
        let (bins, at) = (bytemuck::cast_slice(&self.bins), (first + gaps * (sign * [1, self.size[0]][axis])) << 2);
        let ([x, y], [z]) = (gather(bins, at), gather(bins, at + 2));
        let points = Points([x.bitcast(), y.bitcast(), z.bitcast()]);
        Neighbours { found: inside & gaps.simd_le(SEARCH), points, distances: distances + gaps }
    }

    pub fn sees_past(&self, point: Point, size: f32) -> bool {
        let beam = point - self.origins[self.place(angles(point.into()))[0] as usize];
        let (range, [azimuth, elevation]) = (beam.norm(), angles(beam.into()));
        let ([column, row], reach) = (self.place([azimuth, elevation]), self.bins_across(size / 2.0, range).min(12));
        let nearest = |row: i32| {
            let columns = (column - reach).max(0) as usize..(column + reach + 1).min(self.size[0]) as usize;
            let inside = (0..self.size[1]).contains(&row);
            let bins = if inside { &self.bins[(row * self.size[0]) as usize..][columns] } else { &[] };
            bins.iter().fold(f32::INFINITY, |nearest, bin| if bin.clear < nearest { bin.clear } else { nearest })
        };
        if self.size[1] <= FLAT_ROWS {
            let beyond =
                (self.low[1] - elevation).max(elevation - self.low[1] - (self.size[1] - 1) as f32 * self.step());
            let clear = (0..self.size[1]).map(nearest).fold(f32::INFINITY, f32::min);
            return beyond * range < size / 4.0 && clear.is_finite() && clear > range + size;
        }
        let side_is_clear = |direction: i32| {
            let mut found = false;
            for rows in 1..=reach + SEARCH {
                let clear = nearest(row + direction * rows);
                found |= clear.is_finite();
                if clear <= range + size || found && rows >= reach {
                    return clear > range + size;
                }
            }
            false
        };
        nearest(row) > range + size && side_is_clear(-1) && side_is_clear(1)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_arctangent_keeps_its_bound_all_round() {
        for angle in (-3140..3140).map(|step| step as f32 * 1e-3) {
            assert!((super::arctangent(7.0 * angle.sin(), 7.0 * angle.cos()) - angle).abs() < 1e-4, "{angle}");
        }
        assert_eq!(super::arctangent(0.0, 0.0), 0.0);
    }
}
