//! Removes small islands of disparity, which are nearly always false matches.

use fearless_simd::{Level, i16x32, prelude::*};

use super::plane::TILE;
use super::simd::dispatch;
use super::{Disparities, NONE, ONE};

/// Neighbours that differ by no more than this lie on one surface.
pub(super) const LINK: i16 = ONE;

/// Linked pixels in a row.
struct Run {
    /// A run of the same island, or the run itself at the island's root.
    parent: u32,
    /// At a root, the pixels of the island.
    size: u32,
    row: u16,
    columns: [u16; 2],
}

/// Union-find over runs, whose ends and contacts are found 32 pixels at a time.
#[derive(Default)]
pub(super) struct Speckles {
    runs: Vec<Run>,
    /// For each 32 pixels of the last row: a bit where a run starts, and the number of runs before them.
    starts: Vec<(u32, u32)>,
}

impl Speckles {
    /// Clears every island of fewer than `least` pixels.
    pub fn remove(&mut self, level: Level, found: &mut Disparities, least: u32) {
        self.runs.clear();
        self.starts.resize(found.span / TILE, (0, 0));
        dispatch!(level, simd => for y in 0..found.height {
            self.scan(simd, found, y);
        });
        for run in 0..self.runs.len() {
            let (root, [first, last]) = (self.root(run as u32), self.runs[run].columns);
            self.runs[root].size += u32::from(last - first) + 1;
        }
        for run in 0..self.runs.len() {
            let (root, Run { row, columns: [first, last], .. }) = (self.root(run as u32), &self.runs[run]);
            if self.runs[root].size < least {
                found.row_mut(usize::from(*row))[usize::from(*first)..=usize::from(*last)].fill(NONE);
            }
        }
    }

    #[inline(always)]
    fn scan<S: Simd>(&mut self, simd: S, found: &Disparities, y: usize) {
        let [here, left, right, above] = [[0, 0], [-1, 0], [1, 0], [0, -1]].map(|by| found.shifted(0, y, by));
        let mut open = self.runs.len();
        for x in (0..found.span).step_by(TILE) {
            let here = i16x32::from_slice(simd, &here[x..][..TILE]);
            let valid = here.simd_ne(NONE).to_bitmask() as u32;
            let (starts, before) = (valid & !links(here, &left[x..]), self.runs.len() as u32);
            for bit in bits(starts) {
                let (parent, first) = (self.runs.len() as u32, (x as u32 + bit) as u16);
                self.runs.push(Run { parent, size: 0, row: y as u16, columns: [first; 2] });
            }
            for bit in bits(valid & !links(here, &right[x..])) {
                self.runs[open].columns[1] = (x as u32 + bit) as u16;
                open += 1;
            }
            let (upper_starts, upper_before) = std::mem::replace(&mut self.starts[x / TILE], (starts, before));
            let contacts = valid & links(here, &above[x..]);
            // A contact joins something new only where it begins, or where either run does.
            for bit in bits(contacts & (!(contacts << 1) | starts | upper_starts)) {
                let run = |starts: u32, before: u32| before + (starts << (31 - bit)).count_ones() - 1;
                let (a, b) = (self.root(run(starts, before)), self.root(run(upper_starts, upper_before)));
                self.runs[a.max(b)].parent = a.min(b) as u32;
            }
        }
    }

    #[inline(always)]
    fn root(&mut self, mut run: u32) -> usize {
        while self.runs[run as usize].parent != run {
            let grandparent = self.runs[self.runs[run as usize].parent as usize].parent;
            self.runs[run as usize].parent = grandparent;
            run = grandparent;
        }
        run as usize
    }
}

#[inline(always)]
fn links<S: Simd>(here: i16x32<S>, others: &[i16]) -> u32 {
    let others = i16x32::from_slice(here.simd, &others[..TILE]);
    here.max(others).saturating_sub(here.min(others)).simd_le(LINK).to_bitmask() as u32
}

#[inline(always)]
fn bits(mut mask: u32) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros())?;
        mask &= mask - 1;
        Some(bit)
    })
}
