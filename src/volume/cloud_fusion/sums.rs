//! One frame's weights and weighted distances in one chunk.
//!
//! They are dense and have a margin, so a point is 16 additions with no branch. Each line of the chunk's bricks is then
//! fetched and averaged once, however many points reached it.

use std::cell::Cell;

use fearless_simd::{f32x8, f32x16, i32x8, prelude::*};

use super::splat::{FITTED, Splat};
use crate::paging::slots;
use crate::volume::blend::{LINE, Lines, average, tint};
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
}

/// Where a splat's first voxel is, counted from the margin's corner.
#[inline(always)]
fn place(key: ChunkKey, splat: &Splat) -> [usize; 3] {
    let along = |axis: usize| (splat.first[axis] - key.at[axis] * CHUNK_VOXELS + MARGIN as i32) as usize;
    [along(0), along(1), along(2)]
}

/// For each brick of a chunk, one bit for each line that the splats reach.
#[inline(always)]
pub(super) fn lines_reached<'a>(key: ChunkKey, splats: impl Iterator<Item = &'a Splat>) -> [u32; 64] {
    // With one more brick on either side.
    let mut lines = [[[0_u32; 8]; 6]; 6];
    for splat in splats {
        let [x, y, z] = place(key, splat).map(|at| at + SIDE - MARGIN);
        // Of its first brick and the next: two or three lines in each of four layers.
        let (ys, zs) = ((3 | (y as u32 & 1) << 2) << (y % SIDE / 2), 0x1111_u64 << (z % SIDE * 4));
        for (lines, zs) in lines[z / SIDE..][..2].iter_mut().zip([zs as u32, (zs >> 32) as u32]) {
            for (lines, ys) in lines[y / SIDE..][..2].iter_mut().zip([ys & 15, ys >> 4]) {
                lines[x / SIDE % 8] |= ys * zs;
                lines[(x + 3) / SIDE % 8] |= ys * zs;
            }
        }
    }
    let mut own = [0; 64];
    for (row, own) in own.as_chunks_mut::<4>().0.iter_mut().enumerate() {
        own.copy_from_slice(&lines[row / 4 + 1][row % 4 + 1][1..5]);
    }
    own
}

impl Sums {
    /// Lends the thread's own. After a panic it starts afresh.
    pub fn with(work: impl FnOnce(&mut Self)) {
        thread_local!(static OWN: Cell<Option<Box<Sums>>> = const { Cell::new(None) });
        let fresh = || Self { pairs: vec![0.0; 2 * 38 * LAYER], colors: vec![0; 38 * LAYER] };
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

    /// Fuses the sums into the bricks of `mask`, and zeroes all the lines that were reached.
    #[inline(always)]
    pub fn empty_into<S: Simd>(
        &mut self,
        simd: S,
        (chunk, mask): (&mut Chunk, u64),
        lines: &[u32; 64],
        band: f32,
        colored: bool,
    ) {
        for slot in slots(lines.iter().enumerate().fold(0, |any, (slot, &lines)| any | u64::from(lines != 0) << slot)) {
            let corner = (slot / 16 * LAYER + slot / 4 % 4 * ROW + slot % 4) * SIDE + MARGIN * (LAYER + ROW + 1);
            let mut brick = (mask >> slot & 1 == 1).then(|| chunk.edit(slot));
            for row in slots(lines[slot].into()).map(|line| 2 * line) {
                let at = corner + row / SIDE * LAYER + row % SIDE * ROW;
                let (first, second) = self.pairs[2 * at..][..2 * ROW + LINE].split_at_mut(2 * ROW);
                let (weights, sums) =
                    f32x16::from_slice(simd, &first[..LINE]).deinterleave(f32x16::from_slice(simd, second));
                first[..LINE].fill(0.0);
                second.fill(0.0);
                let Some(Brick { voxels, colors }) = &mut brick else { continue };
                let (distances, weights) = ((sums / (weights.max(1e-20) * band)).max(-1.0).min(1.0), weights.ceil());
                let share = average(&mut bytemuck::cast_mut::<_, Lines<i32>>(voxels)[row / 2], distances, weights);
                if colored {
                    let first = i32x8::from_slice(simd, &self.colors[at..][..SIDE]);
                    let seen = first.combine(i32x8::from_slice(simd, &self.colors[at + ROW..][..SIDE]));
                    let step = share.max((weights / FITTED.1).min(1.0) * 0.125);
                    let line = &mut bytemuck::cast_mut::<_, Lines<i32>>(colors)[row / 2];
                    tint(line, seen & weights.simd_gt(0.0).to_vector(), step);
                }
            }
        }
    }
}
