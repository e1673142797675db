//! What is made of each image alone: grey values, their pyramid, the census and the fine detail.

use fearless_simd::{Level, i8x32, prelude::*, u8x32};

use super::plane::{Plane, TILE};
use super::simd::dispatch;
use crate::frame::ColorImage;

/// The neighbours that a pixel is compared with, eight to a byte.
pub(super) const CENSUS: [[[isize; 2]; 8]; 3] = [
    [[-1, -1], [0, -1], [1, -1], [-1, 0], [1, 0], [-1, 1], [0, 1], [1, 1]],
    [[-2, -2], [0, -2], [2, -2], [-2, 0], [2, 0], [-2, 2], [0, 2], [2, 2]],
    [[-1, -3], [1, -3], [-3, -1], [3, -1], [-3, 1], [3, 1], [-1, 3], [1, 3]],
];

/// One image at one scale.
#[derive(Default)]
pub(super) struct Picture {
    pub grey: Plane<u8>,
    /// A bit for each neighbour that is darker than the pixel. No exposure changes it.
    pub census: Plane<u8, 3>,
}

impl Picture {
    pub fn load(&mut self, level: Level, image: &ColorImage) {
        let width = image.width as usize;
        self.grey.resize([width, image.height as usize], 0);
        self.grey.write_rows(|y, row| dispatch!(level, _ => luminance(&image.pixels[y * width..][..width], row)));
        self.describe(level);
    }

    /// Takes the mean of each two by two pixels of a finer picture.
    pub fn halve(&mut self, level: Level, finer: &Self) {
        self.grey.resize(finer.grey.size().map(|side| side.div_ceil(2)), 0);
        self.grey.write_rows(|y, row| {
            let (upper, lower) = (finer.grey.row(2 * y).as_chunks().0, finer.grey.row(2 * y + 1).as_chunks().0);
            dispatch!(level, simd => for ((mean, upper), lower) in row.as_chunks_mut().0.iter_mut().zip(upper).zip(lower) {
                let sum = u8x32::load_array_ref(simd, upper).pairwise_widening_add()
                    + u8x32::load_array_ref(simd, lower).pairwise_widening_add();
                let (low, high) = ((sum + 2) >> 2).split();
                low.relaxed_narrow(high).store_array(mean);
            });
        });
        self.describe(level);
    }

    /// Takes the census of the grey values.
    pub fn describe(&mut self, level: Level) {
        self.grey.extend_edges();
        self.census.resize(self.grey.size(), 0);
        self.census.write_channels(|y, rows| {
            for (row, offsets) in rows.into_iter().zip(&CENSUS) {
                dispatch!(level, simd => census(simd, &self.grey, y, offsets, row));
            }
        });
    }

    /// The mean step between neighbours in a row, over a sample of rows.
    pub fn contrast(&self) -> f32 {
        let (mut sum, mut count) = (0, 0);
        for y in (0..self.grey.height).step_by(8) {
            let steps = self.grey.row(y).iter().zip(self.grey.shifted(0, y, [2, 0])).map(|(a, b)| a.abs_diff(*b));
            sum += u64::from(steps.map(u32::from).sum::<u32>());
            count += self.grey.width;
        }
        sum as f32 / count as f32
    }

    /// A band-pass along rows, times `gain` (at most 4), with 128 for zero. It drops the brightness, and the finest
    /// grain, which interpolation would distort.
    pub fn detail(&self, level: Level, gain: f32, detail: &mut Plane<u8>) {
        let gain = (gain * 16.0).round() as i16;
        detail.resize(self.grey.size(), 128);
        detail.write_rows(|y, row| {
            let at = |dx| self.grey.shifted(0, y, [dx, 0]);
            let taps = [at(-3), at(-2), at(-1), at(0), at(1), at(2), at(3)];
            dispatch!(level, _ => band_pass(taps, gain, row));
        });
    }
}

#[inline(always)]
fn band_pass(taps: [&[u8]; 7], gain: i16, row: &mut [u8]) {
    let [a, b, c, d, e, f, g] = taps;
    let n = row.len();
    let (a, b, c, d, e, f, g) = (&a[..n], &b[..n], &c[..n], &d[..n], &e[..n], &f[..n], &g[..n]);
    for x in 0..n {
        let sum = |one: &[u8], other: &[u8]| i16::from(one[x]) + i16::from(other[x]);
        let band = sum(c, e) + sum(d, d) - sum(a, g) - sum(b, f);
        row[x] = (((band.clamp(-500, 500) * gain + 16) >> 5).clamp(-127, 127) + 128) as u8;
    }
}

#[inline(always)]
fn luminance(colors: &[u32], row: &mut [u8]) {
    for (grey, color) in row.iter_mut().zip(colors) {
        // One product weighs red by 77 and blue by 29, and leaves their sum in its upper half.
        let red_and_blue = (color & 0x00ff_00ff).wrapping_mul(77 << 16 | 29) >> 16;
        *grey = ((red_and_blue + (color >> 8 & 255) * 150 + 128) >> 8) as u8;
    }
}

#[inline(always)]
fn census<S: Simd>(simd: S, grey: &Plane<u8>, y: usize, offsets: &[[isize; 2]; 8], row: &mut [u8]) {
    let row = row.as_chunks_mut::<TILE>().0;
    let centres = &grey.row(y).as_chunks().0[..row.len()];
    let mut neighbours = [centres; 8];
    for (neighbours, &offset) in neighbours.iter_mut().zip(offsets) {
        *neighbours = &grey.shifted(0, y, offset).as_chunks().0[..row.len()];
    }
    for (x, out) in row.iter_mut().enumerate() {
        let centre = u8x32::load_array_ref(simd, &centres[x]);
        let mut bits = i8x32::splat(simd, 0);
        for neighbours in neighbours {
            bits = bits + bits - u8x32::load_array_ref(simd, &neighbours[x]).simd_lt(centre).to_vector();
        }
        bits.cast_unsigned().store_array(out);
    }
}
