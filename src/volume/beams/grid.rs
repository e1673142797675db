//! A frame's beams by direction: an image in azimuth and elevation, whose bins hold about two beams each.
//!
//! It needs no rings or order of points, so it serves spinning and solid-state lasers, 2D scanners and cameras alike.

use std::f32::consts::{FRAC_PI_2, PI};

use fearless_simd::{Level, dispatch};

use super::{Point, Returns, SECTORS, Stretch};

/// The bins that are looked through for a neighbour, beyond the first. Rings may lie so far apart.
const SEARCH: i32 = 3;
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
#[derive(Clone, Copy)]
struct Bin {
    /// NaN if it met nothing.
    point: Point,
    /// How far it is sure to have been clear; infinite if there is no beam.
    clear: f32,
}

pub(super) struct RangeGrid {
    low: [f32; 2],
    per_radian: f32,
    size: [i32; 2],
    bins: Vec<Bin>,
    /// Where the sensor was when it looked along each column.
    origins: Vec<Point>,
}

/// A column and a row.
pub(super) type Place = [i32; 2];

/// Within 1e-4 radians, and in a form that compilers vectorise (Abramowitz and Stegun, 4.4.47).
#[inline(always)]
fn arctangent(y: f32, x: f32) -> f32 {
    let steep = y.abs() > x.abs();
    let ratio = if steep { x.abs() / y.abs() } else { y.abs() / (x.abs() + 1e-30) };
    let square = ratio * ratio;
    let angle = ratio
        * (0.999_866 + square * (-0.330_299_5 + square * (0.180_141 + square * (0.020_835_1 * square - 0.085_133))));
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
        let empty = Bin { point: Point::repeat(f32::NAN), clear: f32::INFINITY };
        let (bins, origins) = (vec![empty; (size[0] * size[1]) as usize], vec![Point::zeros(); size[0] as usize]);
        let mut grid = Self { low: bounds.0[0], per_radian: step.recip(), size, bins, origins };

        let places: Vec<_> = directions().map(|angles| grid.place(angles)).collect();
        for (index, &place) in places.iter().enumerate() {
            let bin = Bin { point: returns.point(index), clear: ranges[index] - 3.0 * returns.deviation(index) };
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
        (grid, places, stretches)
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
    pub fn bins_across(&self, length: f32, range: f32) -> i32 {
        (length / range * self.per_radian).min(1000.0) as i32 + 1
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

    /// The first point from `offset` bins on along an axis, and how many bins away it is.
    #[inline(always)]
    pub fn neighbour(&self, mut place: Place, axis: usize, offset: i32) -> Option<(Point, i32)> {
        place[axis] += offset;
        for further in 0..=SEARCH {
            let bin = self.bin(place)?;
            if !bin.point.x.is_nan() {
                return Some((bin.point, offset + further * offset.signum()));
            }
            place[axis] += offset.signum();
        }
        None
    }

    pub fn sees_past(&self, point: Point, size: f32) -> bool {
        let beam = point - self.origins[self.place(angles(point.into()))[0] as usize];
        let (range, [azimuth, elevation]) = (beam.norm(), angles(beam.into()));
        let ([column, row], reach) = (self.place([azimuth, elevation]), self.bins_across(size / 2.0, range).min(12));
        let nearest = |row: i32| {
            let bins = (column - reach..=column + reach).filter_map(|column| self.bin([column, row]));
            bins.fold(f32::INFINITY, |nearest, bin| nearest.min(bin.clear))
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
