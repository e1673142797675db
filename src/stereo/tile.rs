//! Semi-global matching (Hirschmüller, 2008) in one tile of 32 x 32 pixels, over a short list of disparities.
//!
//! A vector holds 32 pixels at one disparity, so no step needs a minimum across lanes, and the whole volume stays in
//! the cache. Each of the four paths enters the tile with what the coarser scale found there. Candidates on either
//! side of a gap in the list count as neighbours; they lie at the rim of what the coarser scale found, and seldom win.

use fearless_simd::{prelude::*, u8x32};

use super::plane::TILE;
use super::prepare::Picture;
use super::transpose::{Line, transpose};

/// The cost of a match outside the right image: worse than a true match, better than chance.
pub(super) const UNSEEN: u8 = 8;
/// What a path pays to move to the next candidate.
pub(super) const STEP: u8 = 14;
/// What it pays to move to any other: the first where the image is even, falling to the second across an edge.
pub(super) const JUMP: [u8; 2] = [48, 12];
/// What it pays on entering, for each pixel beyond the first that it lies from the coarser disparity, up to eight.
pub(super) const DISSENT: u8 = 4;

/// What a path knows as it enters a tile: each pixel's disparity modulo 256, and 255 where there is one.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    pub disparity: Line,
    pub known: Line,
}

/// Where a tile is, and what to try in it.
#[derive(Default)]
pub(super) struct Task {
    pub corner: [usize; 2],
    /// In ascending order.
    pub candidates: Vec<u16>,
    /// From above and from below, then from the left and from the right.
    pub entries: [[Entry; 2]; 2],
}

/// The buffers of a tile. In each, line `i` at candidate `k` is at `i * candidates + k`.
#[derive(Default)]
pub(super) struct Volume {
    costs: Vec<Line>,
    turned_costs: Vec<Line>,
    turned_sums: Vec<Line>,
    sums: Vec<Line>,
    path: Vec<Line>,
}

impl Volume {
    /// The sum of the four paths' costs, which stops at 255, for each row and candidate.
    #[inline(always)]
    pub fn aggregate<S: Simd>(&mut self, simd: S, [left, right]: &[Picture; 2], task: &Task) -> &[Line] {
        let (depth, [x, y]) = (task.candidates.len(), task.corner);
        let [costs, turned_costs, turned_sums, sums] =
            [&mut self.costs, &mut self.turned_costs, &mut self.turned_sums, &mut self.sums].map(|lines| {
                lines.resize(lines.len().max(TILE * depth), Line::default());
                &mut lines[..TILE * depth]
            });
        self.path.resize(depth + 1, Line::default());
        let (mut grey, mut turned_grey) = ([Line::default(); TILE], [Line::default(); TILE]);
        for (row, costs) in costs.chunks_exact_mut(depth).enumerate() {
            grey[row].0.copy_from_slice(&left.grey.row(y + row)[x..][..TILE]);
            hamming(simd, [left, right], [x, y + row], &task.candidates, costs);
        }
        transpose(simd, &grey, &mut turned_grey);
        transpose(simd, costs, turned_costs);

        let along_rows = Paths { grey: &turned_grey, costs: turned_costs, candidates: &task.candidates };
        along_rows.follow::<S, false, true>(simd, &task.entries[1][0], &mut self.path, turned_sums);
        along_rows.follow::<S, true, false>(simd, &task.entries[1][1], &mut self.path, turned_sums);
        transpose(simd, turned_sums, sums);
        let along_columns = Paths { grey: &grey, costs, candidates: &task.candidates };
        along_columns.follow::<S, false, false>(simd, &task.entries[0][0], &mut self.path, sums);
        along_columns.follow::<S, true, false>(simd, &task.entries[0][1], &mut self.path, sums);
        sums
    }
}

/// The number of each lane.
#[inline(always)]
pub(super) fn lanes<S: Simd>(simd: S) -> u8x32<S> {
    u8x32::from_fn(simd, |lane| lane as u8)
}

/// The census costs of 32 pixels from `[x, y]` on.
#[inline(always)]
fn hamming<S: Simd>(simd: S, [left, right]: [&Picture; 2], [x, y]: [usize; 2], candidates: &[u16], costs: &mut [Line]) {
    let own = |channel| &left.census.with_margins(channel, y, 0)[TILE + x..][..TILE];
    let (a, b, c) = (u8x32::from_slice(simd, own(0)), u8x32::from_slice(simd, own(1)), u8x32::from_slice(simd, own(2)));
    let other = |channel| &right.census.with_margins(channel, y, 0)[..2 * TILE + x];
    let (other_a, other_b, other_c) = (other(0), other(1), other(2));
    let inside = (left.grey.width - x).min(TILE);
    for (cost, &disparity) in costs.iter_mut().zip(candidates) {
        let start = (TILE + x).saturating_sub(disparity.into());
        let a = a ^ u8x32::from_slice(simd, &other_a[start..start + TILE]);
        let b = b ^ u8x32::from_slice(simd, &other_b[start..start + TILE]);
        let c = c ^ u8x32::from_slice(simd, &other_c[start..start + TILE]);
        let mut bits = a.count_ones() + b.count_ones() + c.count_ones();
        if start < TILE || inside < TILE {
            let seen = lanes(simd).simd_ge(TILE.saturating_sub(start) as u8) & lanes(simd).simd_lt(inside as u8);
            bits = seen.select(bits, u8x32::splat(simd, UNSEEN));
        }
        cost.store(bits);
    }
}

/// The 32 paths that cross a tile's lines.
struct Paths<'a> {
    grey: &'a [Line; TILE],
    costs: &'a [Line],
    candidates: &'a [u16],
}

impl Paths<'_> {
    /// Adds `L(p, d) = C(p, d) + min(L(q, d), L(q, d ± 1) + STEP, least + jump) - least` to the sums, where `q` comes
    /// before `p` and `least` is its lowest cost. The `FIRST` path overwrites them.
    #[inline(always)]
    fn follow<S: Simd, const BACK: bool, const FIRST: bool>(
        &self,
        simd: S,
        entry: &Entry,
        path: &mut [Line],
        sums: &mut [Line],
    ) {
        let (depth, most) = (self.candidates.len(), u8x32::splat(simd, u8::MAX));
        // One line more stands for the candidate above the last.
        let path = &mut path[..depth + 1];
        path[depth].store(most);
        let mut least = most;
        for (path, &candidate) in path.iter_mut().zip(self.candidates) {
            let apart = (entry.disparity.load(simd) - candidate as u8).cast_signed().unsigned_abs();
            let cost = (apart.saturating_sub(1).min(8) * DISSENT) & entry.known.load(simd);
            least = least.min(cost);
            path.store(cost);
        }
        let mut last_grey = self.grey[if BACK { TILE - 1 } else { 0 }].load(simd);
        for line in 0..TILE {
            let line = if BACK { TILE - 1 - line } else { line };
            let grey = self.grey[line].load(simd);
            let edge = grey.max(last_grey) - grey.min(last_grey);
            let jump = u8x32::splat(simd, JUMP[0]).saturating_sub(edge.saturating_add(edge)).max(JUMP[1]);
            let (costs, sums) = (&self.costs[line * depth..][..depth], &mut sums[line * depth..][..depth]);
            let (mut below, mut here, mut next_least) = (most, path[0].load(simd), most);
            for k in 0..depth {
                let above = path[k + 1].load(simd);
                let penalty = (here.min(below.min(above).saturating_add(STEP)) - least).min(jump);
                let cost = costs[k].load(simd) + penalty;
                path[k].store(cost);
                let sum = if FIRST { cost } else { sums[k].load(simd).saturating_add(cost) };
                sums[k].store(sum);
                (below, here, next_least) = (here, above, next_least.min(cost));
            }
            (least, last_grey) = (next_least, grey);
        }
    }
}
