//! Matches one scale, a band of tiles to a task, and keeps the matches that are unique and agree from both sides.

use fearless_simd::{Level, i16x16, prelude::*, u8x16, u8x32};
use rayon::prelude::*;

use super::filter::widened;
use super::plane::{Plane, TILE};
use super::prepare::Picture;
use super::simd::dispatch;
use super::tile::{Entry, Task, Volume, lanes};
use super::transpose::Line;
use super::{Disparities, NONE, ONE, nearest};

/// The most disparities tried in a tile. It bounds a thread's buffers to 0.5 MB.
const MAX_CANDIDATES: usize = 128;
/// A tile tries what the coarser scale found up to this many of its pixels outside the tile.
const REACH: isize = 4;
/// It also tries this many disparities below and above each.
const SLACK: usize = 2;
/// By how much a match must beat every other that is not next to it.
pub(super) const MARGIN: u8 = 3;

/// Whether trying every disparity up to `range` is cheap, once the images are halved so many times.
pub(super) fn is_exhaustive(range: usize, halvings: usize) -> bool {
    range.div_ceil(1 << halvings) <= (20 << halvings).min(MAX_CANDIDATES - 1)
}

pub(super) struct Search<'a> {
    pub pictures: &'a [Picture; 2],
    /// The largest disparity.
    pub range: usize,
    /// What was found at half the size.
    pub coarser: Option<&'a Disparities>,
    /// Whether to try every disparity, and not only those near the coarser ones.
    pub exhaustive: bool,
}

/// What one thread works in.
#[derive(Default)]
pub(super) struct Scratch {
    task: Task,
    volume: Volume,
    wanted: Vec<bool>,
    returns: Returns,
}

/// For each pixel in a band of the right image, its lowest cost and that match's disparity modulo 256. Each row has a
/// margin of one tile on its left.
#[derive(Default)]
struct Returns {
    stride: usize,
    costs: Vec<u8>,
    disparities: Vec<u8>,
}

impl Returns {
    fn clear(&mut self, span: usize) {
        self.stride = TILE + span;
        for (values, blank) in [(&mut self.costs, u8::MAX), (&mut self.disparities, 0)] {
            values.clear();
            values.resize(TILE * self.stride, blank);
        }
    }

    /// Takes in the sums of the tile at column `x`, of which `inside` columns lie in the image.
    #[inline(always)]
    fn offer<S: Simd>(&mut self, simd: S, x: usize, inside: usize, candidates: &[u16], sums: &[Line]) {
        let outside = lanes(simd).simd_ge(inside as u8).to_vector().cast_unsigned();
        let (costs, disparities, stride) = (&mut self.costs[..], &mut self.disparities[..], self.stride);
        // Rows are the inner loop, or each load would wait for the overlapping store before it.
        for (k, &disparity) in candidates.iter().enumerate() {
            let (start, own) = ((TILE + x).saturating_sub(disparity.into()), u8x32::splat(simd, disparity as u8));
            for row in 0..TILE {
                let (at, sum) = (row * stride + start, sums[row * candidates.len() + k].load(simd) | outside);
                let (costs, disparities) = (&mut costs[at..at + TILE], &mut disparities[at..at + TILE]);
                let (least, chosen) = (u8x32::from_slice(simd, costs), u8x32::from_slice(simd, disparities));
                sum.min(least).store_slice(costs);
                sum.simd_le(least).select(own, chosen).store_slice(disparities);
            }
        }
    }
}

impl Search<'_> {
    pub fn run(&self, level: Level, spare: &parking_lot::Mutex<Vec<Scratch>>, found: &mut Disparities) {
        found.resize(self.pictures[0].grey.size(), NONE);
        found.bands().enumerate().with_max_len(1).for_each(|(band, mut rows)| {
            let mut scratch = spare.lock().pop().unwrap_or_default();
            dispatch!(level, simd => self.band(simd, band * TILE, &mut scratch, &mut rows));
            spare.lock().push(scratch);
        });
    }

    #[inline(always)]
    fn band<S: Simd>(&self, simd: S, y: usize, scratch: &mut Scratch, rows: &mut [&mut [i16]; TILE]) {
        let Plane { width, height, span, .. } = self.pictures[0].grey;
        let rows = &mut rows[..TILE.min(height - y)];
        scratch.returns.clear(span);
        for x in (0..span).step_by(TILE) {
            self.plan([x, y], &mut scratch.wanted, &mut scratch.task);
            let candidates = &scratch.task.candidates[..];
            if candidates.is_empty() {
                rows.iter_mut().for_each(|row| row[x..][..TILE].fill(NONE));
                continue;
            }
            let sums = scratch.volume.aggregate(simd, self.pictures, &scratch.task);
            for (row, sums) in rows.iter_mut().zip(sums.chunks_exact(candidates.len())) {
                choose(simd, candidates, sums, &mut row[x..][..TILE]);
            }
            scratch.returns.offer(simd, x, (width - x).min(TILE), candidates, sums);
        }
        for (row, right) in rows.iter_mut().zip(scratch.returns.disparities.chunks_exact(scratch.returns.stride)) {
            cross_check(simd, row, right);
            row[width..].fill(NONE);
        }
    }

    /// Lists a tile's candidates, and reads the coarser scale round its edges.
    fn plan(&self, corner: [usize; 2], wanted: &mut Vec<bool>, task: &mut Task) {
        let [x, y] = corner.map(|at| at as isize / 2);
        task.corner = corner;
        task.candidates.clear();
        match self.coarser.filter(|_| !self.exhaustive) {
            Some(coarser) => propose(coarser, [x, y], self.range, wanted, &mut task.candidates),
            None => task.candidates.extend(0..=self.range as u16),
        }
        if task.candidates.len() > MAX_CANDIDATES {
            let step = task.candidates.len().div_ceil(MAX_CANDIDATES);
            task.candidates = task.candidates.iter().copied().step_by(step).collect();
        }
        let across = TILE as isize / 2;
        task.entries = self.coarser.map_or_else(Default::default, |coarser| {
            [
                [y - 1, y + across].map(|y| entry(|along| coarser.at(x + along, y))),
                [x - 1, x + across].map(|x| entry(|along| coarser.at(x, y + along))),
            ]
        });
    }
}

/// The disparities near any that the coarser scale found in or round the tile whose corner is at its `[x, y]`.
fn propose(coarser: &Disparities, [x, y]: [isize; 2], range: usize, wanted: &mut Vec<bool>, candidates: &mut Vec<u16>) {
    // The last place takes what is out of range or missing.
    let last = range + SLACK + 1;
    wanted.clear();
    wanted.resize(last + 1, false);
    for dy in y - REACH..y + TILE as isize / 2 + REACH {
        let row = &coarser.with_margins(0, 0, dy)[TILE.wrapping_add_signed(x - REACH)..];
        // The black squares of a chessboard are enough to meet a thin pole.
        for &found in row[(dy & 1) as usize..TILE / 2 + 2 * REACH as usize].iter().step_by(2) {
            wanted[(doubled(found) as usize).min(last)] = true;
        }
    }
    let mut next = 0;
    for found in (0..last).filter(|&found| wanted[found]) {
        let end = (found + SLACK).min(range) + 1;
        candidates.extend(next.max(found.saturating_sub(SLACK)) as u16..end as u16);
        next = end;
    }
}

/// A coarser disparity in whole pixels of this scale.
#[inline(always)]
fn doubled(coarser: i16) -> i16 {
    (coarser + ONE / 4) >> (ONE / 2).ilog2()
}

#[inline(always)]
fn entry(coarser: impl Fn(isize) -> i16) -> Entry {
    let mut entry = Entry::default();
    for along in 0..TILE / 2 {
        let found = coarser(along as isize);
        entry.disparity.0[2 * along..][..2].fill(doubled(found) as u8);
        entry.known.0[2 * along..][..2].fill(if found == NONE { 0 } else { u8::MAX });
    }
    entry
}

/// The cheapest candidate of each pixel in a row, moved to the tip of the V through it and its two neighbours.
#[inline(always)]
pub(super) fn choose<S: Simd>(simd: S, candidates: &[u16], sums: &[Line], row: &mut [i16]) {
    let most = u8x32::splat(simd, u8::MAX);
    let (mut least, mut low, mut high) = (most, most, most);
    for (sum, &candidate) in sums.iter().zip(candidates) {
        let kept = least.simd_le(sum.load(simd));
        least = least.min(sum.load(simd));
        low = kept.select(low, u8x32::splat(simd, candidate as u8));
        high = kept.select(high, u8x32::splat(simd, (candidate >> 8) as u8));
    }
    let (mut below, mut above, mut rival) = (most, most, most);
    for (sum, &candidate) in sums.iter().zip(candidates) {
        let (sum, apart) = (sum.load(simd), low - candidate as u8);
        let (is_below, is_above) = (apart.simd_eq(1), apart.simd_eq(u8::MAX));
        below = is_below.select(sum, below);
        above = is_above.select(sum, above);
        rival = rival.min(sum | (is_below | is_above | apart.simd_eq(0)).to_vector().cast_unsigned());
    }
    let unique = (rival - least).simd_ge(MARGIN).to_vector().to_array();
    let lean = (!(below.max(above).simd_eq(most))).to_vector().cast_unsigned();
    let (below, above) = (((below - least) & lean).to_array(), ((above - least) & lean).to_array());
    let (low, high) = (low.to_array(), high.to_array());
    for (x, out) in row[..TILE].iter_mut().enumerate() {
        let lean = f32::from(i16::from(below[x]) - i16::from(above[x])) / f32::from(below[x].max(above[x]).max(1));
        let fraction = nearest(lean * f32::from(ONE / 2 - 1));
        let disparity = i16::from_le_bytes([low[x], high[x]]).wrapping_mul(ONE).wrapping_add(fraction);
        *out = if unique[x] == 0 { NONE } else { disparity };
    }
}

/// Drops each match that the right image's pixel does not return to within one pixel: it is occluded, or wrong.
/// `returned` has a margin of one tile on its left.
#[inline(always)]
pub(super) fn cross_check<S: Simd>(simd: S, row: &mut [i16], returned: &[u8]) {
    let last = returned.len().checked_sub(1).expect("a row has a margin");
    for (x, out) in (TILE as i16..).step_by(16).zip(row.as_chunks_mut().0) {
        let found = i16x16::load_array_ref(simd, out);
        let whole = (found + ONE / 2) >> ONE.ilog2();
        let columns = i16x16::from_fn(simd, |lane| lane as i16) + x - whole;
        let mut back = [0; 16];
        for (back, column) in back.iter_mut().zip(columns.cast_unsigned().to_array()) {
            *back = returned[usize::from(column).min(last)];
        }
        let apart = (widened(u8x16::load_array(simd, back)) - whole + 1) & 255;
        (apart.simd_le(2) & columns.simd_ge(TILE as i16)).select(found, i16x16::splat(simd, NONE)).store_array(out);
    }
}
