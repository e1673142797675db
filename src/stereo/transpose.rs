//! Turns a tile's rows into its columns, so that paths along rows run in the same lanes as those along columns.

use fearless_simd::{prelude::*, u8x16, u8x32};

use super::plane::TILE;

/// A row or a column of a tile.
#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
pub(super) struct Line(pub [u8; TILE]);

impl Line {
    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S) -> u8x32<S> {
        u8x32::load_array_ref(simd, &self.0)
    }

    #[inline(always)]
    pub fn store<S: Simd>(&mut self, lanes: u8x32<S>) {
        lanes.store_array(&mut self.0);
    }
}

/// Transposes a stack of tiles. Line `i` of tile `k` is at `i * depth + k`.
#[inline(always)]
pub(super) fn transpose<S: Simd>(simd: S, from: &[Line], to: &mut [Line]) {
    let depth = from.len() / TILE;
    for tile in 0..depth {
        for half in [0, 16] {
            // Lines i and i + 16 share a vector, so that two blocks of 16 x 16 are turned at once.
            let mut lines = [u8x32::splat(simd, 0); 16];
            for (i, line) in lines.iter_mut().enumerate() {
                let upper = u8x16::from_slice(simd, &from[i * depth + tile].0[half..][..16]);
                *line = upper.combine(u8x16::from_slice(simd, &from[(i + 16) * depth + tile].0[half..][..16]));
            }
            for (i, &line) in shuffle(shuffle(shuffle(shuffle(lines)))).iter().enumerate() {
                to[(half + i) * depth + tile].store(line);
            }
        }
    }
}

/// A perfect shuffle rotates the eight bits of a byte's row and column by one, so four of them swap the two.
#[inline(always)]
fn shuffle<S: Simd>(lines: [u8x32<S>; 16]) -> [u8x32<S>; 16] {
    let mut shuffled = lines;
    for i in 0..8 {
        [shuffled[2 * i], shuffled[2 * i + 1]] = interleave_halves(lines[i], lines[i + 8]);
    }
    shuffled
}

/// Interleaves the bytes of two vectors within each half.
#[inline(always)]
fn interleave_halves<S: Simd>(a: u8x32<S>, b: u8x32<S>) -> [u8x32<S>; 2] {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = a.simd.level().as_avx2() {
        let [low, high] = unpack(avx2, a.to_array(), b.to_array());
        return [u8x32::load_array(a.simd, low), u8x32::load_array(a.simd, high)];
    }
    let ((a0, a1), (b0, b1)) = (a.split(), b.split());
    [a0.zip_low(b0).combine(a1.zip_low(b1)), a0.zip_high(b0).combine(a1.zip_high(b1))]
}

#[cfg(target_arch = "x86_64")]
fearless_simd::kernel!(
    #[inline(always)]
    fn unpack(_avx2: Avx2, a: [u8; 32], b: [u8; 32]) -> [[u8; 32]; 2] {
        use std::arch::x86_64::{_mm256_unpackhi_epi8, _mm256_unpacklo_epi8};
        let (a, b) = (bytemuck::cast(a), bytemuck::cast(b));
        bytemuck::cast([_mm256_unpacklo_epi8(a, b), _mm256_unpackhi_epi8(a, b)])
    }
);
