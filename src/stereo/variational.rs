//! The `best` quality: minimises `λ |census cost| + TGV` (Tanner et al., 2016), starting from the fast result.
//!
//! The cost is not convex, so a target stands in for it, tied ever more tightly to the disparity. Steps of [`Tgv`]
//! alternate with a search for each pixel's best target. Costs are taken on the right image as the start warps it: so
//! they follow a surface's slant, and favour no whole pixel.

use fearless_simd::{Level, f32x8, prelude::*};

use super::plane::Plane;
use super::prepare::Picture;
use super::simd::dispatch;
use super::tgv::Tgv;
use super::{Disparities, NONE, ONE, nearest};

/// The costs kept for each pixel, centred on its start, and the pixels between them.
pub(super) const SAMPLES: usize = 9;
pub(super) const SPACING: f32 = 0.5;
/// The weight of one bit of census cost.
pub(super) const LAMBDA: f32 = 0.2;
/// θ in each round, and the steps of TGV in it.
const THETAS: [f32; 8] = [0.75, 0.56, 0.42, 0.32, 0.24, 0.18, 0.13, 0.1];
const STEPS: usize = 6;

/// Improves `start`, in which the holes of `matched` are filled.
pub(super) fn minimise(
    level: Level,
    pictures: &[Picture; 2],
    matched: &Disparities,
    start: &Disparities,
) -> Disparities {
    let mut centre = Plane::new(start.size(), 0.0);
    centre.write_rows(|y, row| {
        row.iter_mut().zip(start.row(y)).for_each(|(out, &found)| *out = f32::from(found) / f32::from(ONE));
    });
    let costs = sample_costs(level, pictures, matched, start);
    let (mut tgv, mut target) = (Tgv::new(&pictures[0].grey, &centre), Plane::new(start.size(), 0.0));
    for theta in THETAS {
        target.write_rows(|y, row| {
            let costs = std::array::from_fn(|sample| costs.shifted(sample, y, [0, 0]));
            dispatch!(level, simd => aim(simd, costs, centre.row(y), tgv.row(y), theta, row));
        });
        (0..STEPS).for_each(|_| tgv.step(level, &target, theta));
    }
    let mut found = Plane::new(start.size(), NONE);
    found.write_rows(|y, row| {
        row.iter_mut().zip(tgv.row(y)).for_each(|(out, found)| *out = nearest(found.max(0.0) * f32::from(ONE)));
    });
    found.extend_edges();
    found
}

/// A pixel with no match may be hidden from the right camera. Its costs only hold it loosely to its start.
fn sample_costs(
    level: Level,
    [left, right]: &[Picture; 2],
    matched: &Disparities,
    start: &Disparities,
) -> Plane<u8, SAMPLES> {
    let mut costs = Plane::new(start.size(), 0);
    let mut warped = Picture { grey: Plane::new(start.size(), 0), ..Picture::default() };
    for sample in 0..SAMPLES {
        let offset = nearest((sample as f32 - (SAMPLES / 2) as f32) * SPACING * f32::from(ONE));
        warped.grey.write_rows(|y, row| warp(&right.grey.row(y)[..start.width], start.row(y), offset, row));
        warped.describe(level);
        let hold = 2 * sample.abs_diff(SAMPLES / 2) as u8;
        costs.write_channels(|y, rows| {
            let [own, other] = [left, &warped].map(|of| [0, 1, 2].map(|byte| of.census.shifted(byte, y, [0, 0])));
            dispatch!(level, _ => for (x, (cost, &matched)) in rows[sample].iter_mut().zip(matched.row(y)).enumerate() {
                let bits = |byte: usize| (own[byte][x] ^ other[byte][x]).count_ones() as u8;
                *cost = if matched == NONE { hold } else { bits(0) + bits(1) + bits(2) };
            });
        });
    }
    costs
}

fn warp(right: &[u8], disparities: &[i16], offset: i16, row: &mut [u8]) {
    let (one, last) = (i32::from(ONE), right.len() - 1);
    for (x, (out, &disparity)) in (0..).zip(row.iter_mut().zip(disparities)) {
        let at = (x * one - i32::from(disparity) - i32::from(offset)).max(0);
        let [before, after] = [0, 1].map(|next| i32::from(right[((at / one) as usize + next).min(last)]));
        *out = ((before * one + (after - before) * (at % one) + one / 2) / one) as u8;
    }
}

/// Finds the `a` that minimises `λ cost(a) + (d - a)² / 2θ`, with the cost linear between samples.
#[inline(always)]
pub(super) fn aim<S: Simd>(
    simd: S,
    costs: [&[u8]; SAMPLES],
    centres: &[f32],
    disparities: &[f32],
    theta: f32,
    targets: &mut [f32],
) {
    for (x, target) in (0..).step_by(8).zip(targets.as_chunks_mut().0) {
        let disparity = f32x8::from_slice(simd, &disparities[x..x + 8]);
        let mut from = f32x8::from_slice(simd, &centres[x..x + 8]) - (SAMPLES / 2) as f32 * SPACING;
        let (mut best, mut least) = (disparity, f32x8::splat(simd, f32::MAX));
        let mut cost = floats(simd, &costs[0][x..x + 8]) * LAMBDA;
        for next in &costs[1..] {
            let next = floats(simd, &next[x..x + 8]) * LAMBDA;
            let slope = (next - cost) * SPACING.recip();
            let at = (disparity - slope * theta).max(from).min(from + SPACING);
            let energy = cost + slope * (at - from) + (at - disparity) * (at - disparity) * (0.5 / theta);
            best = energy.simd_lt(least).select(at, best);
            (least, cost, from) = (least.min(energy), next, from + SPACING);
        }
        best.store_array(target);
    }
}

#[inline(always)]
fn floats<S: Simd>(simd: S, bytes: &[u8]) -> f32x8<S> {
    let mut floats = [0.0; 8];
    for (float, &byte) in floats.iter_mut().zip(bytes) {
        *float = f32::from(byte);
    }
    f32x8::load_array(simd, floats)
}
