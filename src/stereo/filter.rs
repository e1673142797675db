//! Filters on disparities that keep depth edges sharp and planes of any slant in place.

use fearless_simd::{Level, i16x16, prelude::*, u8x16};

use super::plane::Plane;
use super::prepare::CENSUS;
use super::simd::dispatch;
use super::{Disparities, NONE, ONE};

/// A near neighbour whose disparity differs by more than this lies on another surface.
pub(super) const RISE: i16 = 3 * ONE;
/// The largest second difference that is smoothed as noise.
pub(super) const BEND: i16 = 3 * ONE / 2;
/// How many pixels away [`snap`] looks, and the difference in grey at which a pixel has no more say.
pub(super) const SNAP_REACH: isize = 4;
pub(super) const UNLIKE: u8 = 20;

#[inline(always)]
fn load<S: Simd>(simd: S, row: &[i16], x: usize) -> i16x16<S> {
    i16x16::from_slice(simd, &row[x..x + 16])
}

/// The median of each three by three pixels. A missing value counts as the lowest, so lone holes close.
pub(super) fn median(level: Level, from: &Disparities, to: &mut Disparities) {
    to.resize(from.size(), NONE);
    to.write_rows(|y, row| {
        let rows = [-1, 0, 1].map(|dx| [-1, 0, 1].map(|dy| from.shifted(0, y, [dx, dy])));
        dispatch!(level, simd => for (x, out) in (0..).step_by(16).zip(row.as_chunks_mut().0) {
            let mut columns = [[i16x16::splat(simd, 0); 3]; 3];
            for (column, [above, here, below]) in columns.iter_mut().zip(rows) {
                *column = sorted([load(simd, above, x), load(simd, here, x), load(simd, below, x)]);
            }
            let [a, b, c] = columns;
            sorted([a[0].max(b[0]).max(c[0]), sorted([a[1], b[1], c[1]])[1], a[2].min(b[2]).min(c[2])])[1].store_array(out);
        });
    });
}

#[inline(always)]
fn sorted<S: Simd>([a, b, c]: [i16x16<S>; 3]) -> [i16x16<S>; 3] {
    let (low, high) = (a.min(b), a.max(b));
    [low.min(c), high.min(c).max(low), high.max(c)]
}

/// Averages along one axis. Neighbours count in opposite pairs, and only if the pixel lies near the line between
/// them: so a plane stays as it is, and nothing crosses an edge.
pub(super) fn smooth(level: Level, from: &Disparities, [dx, dy]: [isize; 2], to: &mut Disparities) {
    to.resize(from.size(), NONE);
    to.write_rows(|y, row| {
        let pairs = [1, 2, 3, 4].map(|far| [far, -far].map(|far| from.shifted(0, y, [far * dx, far * dy])));
        let centres = from.row(y);
        dispatch!(level, simd => for (x, out) in (0..).step_by(16).zip(row.as_chunks_mut().0) {
            let centre = load(simd, centres, x);
            let mut sum = i16x16::splat(simd, 0);
            for [ahead, behind] in pairs {
                let (ahead, behind) = (load(simd, ahead, x).saturating_sub(centre), load(simd, behind, x).saturating_sub(centre));
                let both = ahead + behind;
                let smooth = both.unsigned_abs().simd_le(BEND as u16) & ahead.unsigned_abs().simd_le(RISE as u16);
                sum += both & smooth.to_vector();
            }
            // A ninth, rounded.
            (centre + ((sum * 28 + 128) >> 8)).store_array(out);
        });
    });
}

/// Drops what a window smears past an object's outline: pixels with nothing to see round them, as in the sky, and the
/// rim of a surface that stands in front of another.
pub(super) fn sift(level: Level, from: &Disparities, grey: &Plane<u8>, to: &mut Disparities) {
    to.resize(from.size(), NONE);
    to.write_rows(|y, row| {
        let greys = CENSUS[1].map(|by| grey.shifted(0, y, by));
        let neighbours = [[-2, 0], [2, 0], [0, -2], [0, 2]].map(|by| from.shifted(0, y, by));
        let (centres, own_greys) = (from.row(y), grey.row(y));
        dispatch!(level, simd => for (x, out) in (0..).step_by(16).zip(row.as_chunks_mut().0) {
            let (centre, own) = (load(simd, centres, x), u8x16::from_slice(simd, &own_greys[x..x + 16]));
            let (mut darkest, mut brightest) = (own, own);
            for grey in greys {
                let grey = u8x16::from_slice(simd, &grey[x..x + 16]);
                (darkest, brightest) = (darkest.min(grey), brightest.max(grey));
            }
            // Without its sign, a missing value is the highest.
            let mut farthest = centre.cast_unsigned();
            for neighbours in neighbours {
                farthest = farthest.min(load(simd, neighbours, x).cast_unsigned());
            }
            let kept = widened(brightest - darkest).simd_gt(1) & (centre - farthest.cast_signed()).simd_le(RISE);
            kept.select(centre, i16x16::splat(simd, NONE)).store_array(out);
        });
    });
}

/// Gives each hole the farther of the values left and right of it: what one camera cannot see is background.
pub(super) fn filled(from: &Disparities) -> Disparities {
    let mut to = Disparities::new(from.size(), NONE);
    to.write_rows(|y, row| {
        let row = &mut row[..from.width];
        row.copy_from_slice(&from.row(y)[..from.width]);
        let mut x = 0;
        while let Some(start) = row[x..].iter().position(|&found| found == NONE).map(|skipped| x + skipped) {
            x = row[start..].iter().position(|&found| found != NONE).map_or(row.len(), |length| start + length);
            let ends = [start.checked_sub(1).map(|before| row[before]), row.get(x).copied()];
            row[start..x].fill(ends.into_iter().flatten().min().unwrap_or(NONE));
        }
    });
    let filled: Vec<_> = (0..to.height).filter(|&y| to.row(y)[0] != NONE).collect();
    for y in 0..to.height {
        if to.row(y)[0] == NONE {
            let nearest = filled.iter().min_by_key(|filled| filled.abs_diff(y));
            let row = nearest.map_or_else(|| vec![0; from.width], |&nearest| to.row(nearest)[..from.width].to_vec());
            to.row_mut(y)[..from.width].copy_from_slice(&row);
        }
    }
    to.extend_edges();
    to
}

/// Moves depth edges onto the image's edges: a pixel takes the median of those round it, weighted by how alike they
/// look, if that is over half a pixel away. Those that were not `matched` count for an eighth.
pub(super) fn snap(level: Level, from: &Disparities, matched: &Disparities, grey: &Plane<u8>) -> Disparities {
    let around = || (-SNAP_REACH..=SNAP_REACH).flat_map(|dy| (-SNAP_REACH..=SNAP_REACH).map(move |dx| [dx, dy]));
    let mut to = Disparities::new(from.size(), NONE);
    to.write_rows(|y, row| {
        let voters: Vec<_> = around().map(|by| (from.shifted(0, y, by), matched.shifted(0, y, by), grey.shifted(0, y, by))).collect();
        dispatch!(level, simd => for (x, out) in (0..).step_by(16).zip(row.as_chunks_mut().0) {
            let (own, zero) = (load(simd, from.row(y), x), i16x16::splat(simd, 0));
            let shade = u8x16::from_slice(simd, &grey.row(y)[x..x + 16]);
            let mut votes = [[zero; 2]; (2 * SNAP_REACH + 1).pow(2) as usize];
            for (vote, (from, matched, grey)) in votes.iter_mut().zip(&voters) {
                let (value, grey) = (load(simd, from, x), u8x16::from_slice(simd, &grey[x..x + 16]));
                let likeness = widened(u8x16::splat(simd, UNLIKE).saturating_sub(grey.max(shade) - grey.min(shade)));
                let weight = load(simd, matched, x).simd_eq(NONE).select((likeness * likeness) >> 3, likeness * likeness);
                *vote = [value, weight & value.simd_ne(NONE).to_vector()];
            }
            let median = weighted_median(simd, &votes);
            (median - own).abs().simd_gt(ONE / 2).select(median, own).store_array(out);
        });
    });
    to
}

/// The highest value below which lies less than half the weight, found a bit at a time.
#[inline(always)]
fn weighted_median<S: Simd>(simd: S, votes: &[[i16x16<S>; 2]]) -> i16x16<S> {
    let zero = i16x16::splat(simd, 0);
    let (mut median, mut total) = (zero, zero);
    for &[_, weight] in votes {
        total += weight;
    }
    for bit in (0..15).rev() {
        let (trial, mut below) = (median | (1 << bit), zero);
        for &[value, weight] in votes {
            below += weight & value.simd_lt(trial).to_vector();
        }
        median = below.simd_lt(total - below).select(trial, median);
    }
    median
}

#[inline(always)]
pub(super) fn widened<S: Simd>(bytes: u8x16<S>) -> i16x16<S> {
    let (low, high) = bytes.widen();
    low.combine(high).cast_signed()
}
