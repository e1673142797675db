//! One frame's weights and weighted distances in one chunk.
//!
//! They are dense and have a margin, so a point is 16 additions with no branch. Each row of the chunk's bricks is then
//! fetched and averaged once, however many points reached it.

use std::cell::Cell;

use fearless_simd::{f32x8, i32x8, prelude::*};

use super::splat::{FITTED, Splat};
use crate::paging::slots;
use crate::volume::blend::{average, tint};
use crate::volume::brick::ROWS;
use crate::volume::lanes::prefetch;
use crate::volume::{Brick, CHUNK_VOXELS, Chunk, ChunkKey, SIDE};

/// Voxels before the chunk's first, and from one to the next along y and z.
const MARGIN: usize = 3;
const ROW: usize = 40;
const LAYER: usize = ROW * 39;

pub(super) struct Sums {
    /// A weight and a weighted distance for each voxel. They are zero between uses, but for the margin, which is never read.
    pairs: Vec<f32>,
    /// They count only where there is weight.
    colors: Vec<i32>,
    /// For each layer and each brick along x, with one more on either side, the rows along y that were added to.
    touched: [[u64; 6]; 38],
}

/// Where a splat's first voxel is, counted from the margin's corner.
#[inline(always)]
fn place(key: ChunkKey, splat: &Splat) -> [usize; 3] {
    let along = |axis: usize| (splat.first[axis] - key.at[axis] * CHUNK_VOXELS + MARGIN as i32) as usize;
    [along(0), along(1), along(2)]
}

impl Sums {
    /// Lends the thread's own. After a panic it starts afresh.
    pub fn with(work: impl FnOnce(&mut Self)) {
        thread_local!(static OWN: Cell<Option<Box<Sums>>> = const { Cell::new(None) });
        let fresh = || Self { pairs: vec![0.0; 2 * 38 * LAYER], colors: vec![0; 38 * LAYER], touched: [[0; _]; _] };
        let mut sums = OWN.take().unwrap_or_else(|| fresh().into());
        work(&mut sums);
        OWN.set(Some(sums));
    }

    #[inline(always)]
    pub fn add<S: Simd>(&mut self, simd: S, key: ChunkKey, splat: &Splat, colored: bool) {
        let ([x, y, z], Splat { offset, normal, .. }) = (place(key, splat), *splat);
        let dx = f32x8::load_array(simd, [0.0, 0.0, 1.0, 1.0, 2.0, 2.0, 3.0, 3.0]) + offset.x;
        let odd = f32x8::load_array(simd, [0.0, 1.0, 0.0, 1.0, 0.0, 1.0, 0.0, 1.0]);
        let (start, span) = (z * LAYER + y * ROW + x, 3 * LAYER + 3 * ROW + 4);
        let (pairs, even) = (&mut self.pairs[2 * start..][..2 * span], -odd + 1.0);
        let mut lines = [(dx, dx); 4];
        for (line, (heights, squares)) in lines.iter_mut().enumerate() {
            let dy = offset.y + line as f32;
            (*heights, *squares) = (dx.mul_add(normal.x, dy * normal.y), dx.mul_add(dx, dy * dy));
        }
        for layer in 0..4 {
            let dz = offset.z + layer as f32;
            for (line, &(heights, squares)) in lines.iter().enumerate() {
                let (heights, row) = (heights + dz * normal.z, &mut pairs[2 * (layer * LAYER + line * ROW)..][..8]);
                let sums = splat
                    .weights(heights, squares + dz * dz)
                    .mul_add(heights.mul_add(odd, even), f32x8::from_slice(simd, row));
                row.copy_from_slice(&sums.to_array());
            }
            self.touched[z + layer][(x + SIDE - MARGIN) / SIDE] |= 15 << y;
            self.touched[z + layer][(x + SIDE) / SIDE] |= 15 << y;
        }
        if colored {
            let colors = &mut self.colors[start..][..span];
            (0..16).for_each(|row| colors[row / 4 * LAYER + row % 4 * ROW..][..4].fill(splat.color));
        }
    }

    /// Gives the eight voxels nearest to a point its colour, in place of that of any point that merely reached them.
    #[inline(always)]
    pub fn sharpen(&mut self, key: ChunkKey, splat: &Splat) {
        let [x, y, z] = place(key, splat);
        let colors = &mut self.colors[(z + 1) * LAYER + (y + 1) * ROW + x + 1..][..LAYER + ROW + 2];
        [0, ROW, LAYER, LAYER + ROW].iter().for_each(|&row| colors[row..][..2].fill(splat.color));
    }

    /// Fuses the sums into the bricks of `mask`, and zeroes all.
    #[inline(always)]
    pub fn empty_into<S: Simd>(&mut self, simd: S, chunk: &mut Chunk, mask: u64, band: f32, colored: bool) {
        let mut rows = [0; 64];
        for (z, touched) in self.touched[MARGIN..][..32].iter().enumerate() {
            for (x, y) in (0..16).map(|n| (n % 4, n / 4)) {
                rows[z / SIDE * 16 + y * 4 + x] |= (touched[x + 1] >> (MARGIN + SIDE * y) & 255) << (z % SIDE * SIDE);
            }
        }
        self.touched = [[0; _]; _];
        for slot in slots(mask) {
            let brick = chunk.brick(slot).map_or(std::ptr::null(), std::ptr::from_ref).cast::<[i32; SIDE]>();
            // Two rows share a cache line.
            for row in slots((rows[slot] | rows[slot] >> 1) & 0x5555_5555_5555_5555) {
                prefetch(brick.wrapping_add(row).cast());
                prefetch(brick.wrapping_add(row + usize::from(colored) * ROWS).cast());
            }
        }
        for (slot, &rows) in rows.iter().enumerate().filter(|(_, rows)| **rows != 0) {
            let corner = (slot / 16 * LAYER + slot / 4 % 4 * ROW + slot % 4) * SIDE + MARGIN * (LAYER + ROW + 1);
            let mut brick = (mask >> slot & 1 == 1).then(|| chunk.edit(slot));
            for row in slots(rows) {
                let at = corner + row / SIDE * LAYER + row % SIDE * ROW;
                let pairs = &mut self.pairs[2 * at..][..2 * SIDE];
                let (weights, sums) =
                    f32x8::from_slice(simd, &pairs[..SIDE]).deinterleave(f32x8::from_slice(simd, &pairs[SIDE..]));
                pairs.fill(0.0);
                let Some(Brick { voxels, colors }) = &mut brick else { continue };
                let (distances, weights) = ((sums / (weights.max(1e-20) * band)).max(-1.0).min(1.0), weights.ceil());
                let share = average(&mut bytemuck::cast_mut::<_, [_; ROWS]>(voxels)[row], distances, weights);
                if colored {
                    let seen = i32x8::from_slice(simd, &self.colors[at..][..SIDE]) & weights.simd_gt(0.0).to_vector();
                    let step = share.max((weights / FITTED.1).min(1.0) * 0.125);
                    tint(&mut bytemuck::cast_mut::<_, [_; ROWS]>(colors)[row], seen, step);
                }
            }
        }
    }
}
