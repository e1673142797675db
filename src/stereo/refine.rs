//! Checks disparities against the images themselves, in cells of 4 x 4 pixels.
//!
//! Census costs pull values toward whole pixels. One Gauss-Newton step on the difference between the left image and
//! the warped right one (Lucas and Kanade, 1981) takes that bias out, and what remains of the difference says how far
//! the result can be trusted.

use fearless_simd::{Level, f32x8, i16x16, i32x8, prelude::*, u8x16, u16x16};

use super::filter::widened;
use super::plane::{Plane, TILE};
use super::simd::dispatch;
use super::speckle::Speckles;
use super::{Disparities, NONE, ONE, nearest};

pub(super) const CELL: usize = 4;

/// The sums that a cell holds over its matched pixels: `g²`, `g e` and `e²`, with `g` the left image's slope over two
/// pixels and `e` the difference; then the product of the images, and the number of pixels.
const SUMS: usize = 5;

/// The variance that rounding alone leaves in the difference.
const LEAST_NOISE: f32 = 2.0;
/// Holds the correction back where the slope is weak beside the noise.
const DAMPING: f32 = 512.0;
/// The share of the step that is taken: a difference over two pixels understates the slope of fine texture.
const GAIN: f32 = 0.7;
/// The weights of a window of three by three cells add up to this.
const WINDOW: f32 = 16.0;

/// A cell that agrees this well stands alone. One that agrees faintly needs this much support round it.
const CLEAR: f32 = 0.75;
const FAINT: f32 = 0.2;
const LEAST_SUPPORT: f32 = 0.26;
/// No neighbour gives more, or a skyline would vouch for the sky above it.
const MOST_SUPPORT: f32 = 0.4;
/// In pixels.
const MAX_DEVIATION: f32 = 1.0;
/// The fewest cells in an island that is kept.
const LEAST_CELLS: u32 = 12;

/// The channels of an estimate: the correction and its standard deviation, in pixels; how well the images agree, which
/// is 1 at best; and that agreement times the share of pixels matched.
const CORRECTION: usize = 0;
const DEVIATION: usize = 1;
const AGREEMENT: usize = 2;
const SUPPORT: usize = 3;

#[derive(Default)]
pub(super) struct Refinement {
    pub sums: Plane<f32, SUMS>,
    estimates: Plane<f32, 4>,
    /// For each cell, 0 if the images bear its match out, and else [`NONE`].
    sound: Disparities,
    speckles: Speckles,
}

impl Refinement {
    pub fn correct(&mut self, level: Level, details: &[Plane<u8>; 2], found: &mut Disparities) {
        let size = found.size().map(|side| side.div_ceil(CELL));
        self.sums.resize(size, 0.0);
        self.sums.write_channels(|y, sums| dispatch!(level, simd => sum_cells(simd, details, found, y * CELL, sums)));
        self.estimates.resize(size, 0.0);
        self.estimates.write_channels(|y, rows| dispatch!(level, simd => solve(simd, &self.sums, y, rows)));
        found.write_rows(|y, row| {
            let corrections = self.estimates.shifted(CORRECTION, y / CELL, [0, 0]);
            dispatch!(level, _ => for (cell, correction) in row.as_chunks_mut::<CELL>().0.iter_mut().zip(corrections) {
                let correction = nearest(correction * f32::from(ONE));
                for found in cell {
                    *found = if *found == NONE { NONE } else { found.saturating_add(correction).max(0) };
                }
            });
        });
    }

    /// Drops the cells that [`Self::correct`] found no evidence for, and small islands of the others.
    pub fn drop_doubtful(&mut self, level: Level, found: &mut Disparities) {
        self.sound.resize(self.estimates.size(), NONE);
        self.sound.write_rows(|y, row| dispatch!(level, simd => judge(simd, &self.estimates, y, row)));
        self.speckles.remove(level, &mut self.sound, LEAST_CELLS);
        found.write_rows(|y, row| {
            for (cell, &sound) in row.as_chunks_mut().0.iter_mut().zip(self.sound.row(y / CELL)) {
                *cell = if sound == NONE { [NONE; CELL] } else { *cell };
            }
        });
    }

    /// The standard deviation of the disparity, in pixels, for each cell along the image's row `y`.
    pub fn deviations(&self, y: usize) -> &[f32] {
        self.estimates.shifted(DEVIATION, y / CELL, [0, 0])
    }
}

#[inline(always)]
fn centred<S: Simd>(simd: S, detail: &[u8]) -> i16x16<S> {
    widened(u8x16::from_slice(simd, &detail[..16])) - 128
}

/// The right image where 16 pixels from `x` on are said to appear. `right` has its margins.
#[inline(always)]
fn warp<S: Simd>(right: &[u8], x: usize, found: i16x16<S>) -> i16x16<S> {
    let simd = found.simd;
    let columns = i16x16::from_fn(simd, |lane| lane as i16) + (x + TILE - 1) as i16;
    let columns = (columns - (found.max(0) >> ONE.ilog2())).max(0).to_array();
    let last = right.len().checked_sub(2).expect("a row has margins");
    let mut pairs = [0; 16];
    for (pair, column) in pairs.iter_mut().zip(columns) {
        let column = usize::from(column as u16).min(last);
        *pair = u16::from_le_bytes([right[column], right[column + 1]]);
    }
    let pairs = u16x16::load_array(simd, pairs);
    let (before, after) = ((pairs & 255).cast_signed(), (pairs >> 8).cast_signed());
    after - 128 + (((before - after) * (found & (ONE - 1)) + ONE / 2) >> ONE.ilog2())
}

#[inline(always)]
fn sum_cells<S: Simd>(simd: S, details: &[Plane<u8>; 2], found: &Disparities, top: usize, mut out: [&mut [f32]; SUMS]) {
    let rows: [_; CELL] = std::array::from_fn(|row| {
        (found.row(top + row), details.each_ref().map(|detail| detail.with_margins(0, top + row, 0)))
    });
    for start in (0..found.span).step_by(TILE) {
        let mut halves = [[i32x8::splat(simd, 0); SUMS]; 2];
        for ([gg, ge, ee, product, count], x) in halves.iter_mut().zip([start, start + 16]) {
            for (found, [left, right]) in rows {
                let found = i16x16::from_slice(simd, &found[x..][..16]);
                let matched = found.simd_ne(NONE).to_vector();
                let left = &left[TILE + x - 1..][..18];
                let slope = (centred(simd, &left[2..]) - centred(simd, left)) & matched;
                let (left, right) = (centred(simd, &left[1..]) & matched, warp(right, x, found) & matched);
                let error = right - left;
                *gg += slope.pairwise_dot_product(slope);
                *ge += slope.pairwise_dot_product(error);
                *ee += error.pairwise_dot_product(error);
                *product += left.pairwise_dot_product(right);
                *count += matched.pairwise_dot_product(matched);
            }
        }
        for (sum, out) in out.iter_mut().enumerate() {
            let (even, odd) = halves[0][sum].deinterleave(halves[1][sum]);
            (even + odd).to_float::<f32x8<S>>().store_slice(&mut out[start / CELL..][..8]);
        }
    }
}

#[inline(always)]
fn cells<S: Simd, const K: usize>(
    simd: S,
    of: &Plane<f32, K>,
    channel: usize,
    [x, y]: [usize; 2],
    by: [isize; 2],
) -> f32x8<S> {
    f32x8::from_slice(simd, &of.shifted(channel, y, by)[x..x + 8])
}

/// Solves each cell together with the eight round it.
#[inline(always)]
fn solve<S: Simd>(simd: S, sums: &Plane<f32, SUMS>, y: usize, mut estimates: [&mut [f32]; 4]) {
    for x in (0..sums.span).step_by(8) {
        let mut window = [f32x8::splat(simd, 0.0); SUMS];
        for (channel, total) in window.iter_mut().enumerate() {
            for (dy, weight) in [(-1, 1.0), (0, 2.0), (1, 1.0)] {
                let row = &sums.with_margins(channel, y, dy)[TILE + x - 1..][..10];
                let sides = f32x8::from_slice(simd, &row[..8]) + f32x8::from_slice(simd, &row[2..]);
                *total += (sides + f32x8::from_slice(simd, &row[1..9]) * 2.0) * weight;
            }
        }
        let [gg, ge, ee, product, count] = window;
        let (gg, count, product) = (gg.max(1e-3), count.max(1.0), product.max(0.0));
        let noise = (ee - ge * ge / gg).max(0.0) / count + LEAST_NOISE;
        let correction = (ge * (2.0 * GAIN) / (gg + noise * DAMPING)).clamp(-0.5, 0.5);
        let deviation = (noise * (4.0 * WINDOW) / gg).sqrt();
        let agreement = product / (product + noise * count * 0.5);
        let support = agreement * count * (WINDOW * (CELL * CELL) as f32).recip();
        for (row, value) in estimates.iter_mut().zip([correction, deviation, agreement, support]) {
            value.store_slice(&mut row[x..x + 8]);
        }
    }
}

/// A search makes even pure noise agree a little, but only in patches. So a faint texture, such as a road's, counts
/// only if the cells round it support it too.
#[inline(always)]
fn judge<S: Simd>(simd: S, estimates: &Plane<f32, 4>, y: usize, row: &mut [i16]) {
    for (x, out) in (0..).step_by(8).zip(row.as_chunks_mut().0) {
        let mut support = f32x8::splat(simd, 0.0);
        for dy in [-2, 0, 2] {
            for dx in [-2, 0, 2] {
                support += cells(simd, estimates, SUPPORT, [x, y], [dx, dy]).min(MOST_SUPPORT);
            }
        }
        let agreement = cells(simd, estimates, AGREEMENT, [x, y], [0, 0]);
        let deviation = cells(simd, estimates, DEVIATION, [x, y], [0, 0]);
        let supported = agreement.simd_ge(FAINT) & support.simd_ge(9.0 * LEAST_SUPPORT);
        let sound = (supported | agreement.simd_ge(CLEAR)) & deviation.simd_le(MAX_DEVIATION);
        let (low, high) = sound.to_vector().split();
        (!low.narrow(high) & NONE).store_array(out);
    }
}
