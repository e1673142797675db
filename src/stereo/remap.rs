//! Resamples a colour image through a table, bilinearly.

use std::borrow::Cow;
use std::ops::Range;

use fearless_simd::{Level, prelude::*, u16x8, u16x16, u32x8};
use rayon::prelude::*;

use super::simd::dispatch;
use crate::frame::ColorImage;

/// Positions are rounded to one part in this many of a pixel.
const PARTS: u16 = 128;

/// Where eight pixels in a row come from.
#[derive(Clone, Copy, Default)]
struct Group {
    /// The index of the source's pixel above and to the left of each.
    corners: [u32; 8],
    /// The parts of a pixel from there to the right in the low byte, and down in the high one.
    parts: [u16; 8],
}

pub(super) struct Remap {
    size: [usize; 2],
    /// Row by row. It is empty if each pixel stays where it is.
    groups: Vec<Group>,
    /// For each row, the longest stretch that lies inside the source. Other pixels repeat the source's edge.
    pub seen: Vec<Range<usize>>,
}

impl Remap {
    /// `place` says where a pixel lies in the source, which has at least two pixels each way.
    pub fn new(size: [usize; 2], source: [usize; 2], place: impl Fn([usize; 2]) -> Option<[f64; 2]> + Sync) -> Self {
        let [width, height] = size;
        let stays = |pixel: [usize; 2]| {
            place(pixel).is_some_and(|at| (0..2).all(|axis| (at[axis] - pixel[axis] as f64).abs() < 0.01))
        };
        if size == source && (0..height).into_par_iter().all(|y| (0..width).all(|x| stays([x, y]))) {
            return Self { size, groups: Vec::new(), seen: vec![0..width; height] };
        }
        let mut groups = vec![Group::default(); width.div_ceil(8) * height];
        let rows = groups.par_chunks_mut(width.div_ceil(8)).enumerate();
        let seen = rows.map(|(y, row)| tabulate((0..width).map(|x| place([x, y])), source, row)).collect();
        Self { size, groups, seen }
    }

    /// The image has the size of the source.
    pub fn apply<'a>(&self, level: Level, image: &'a ColorImage) -> Cow<'a, ColorImage> {
        if self.groups.is_empty() {
            return Cow::Borrowed(image);
        }
        let [width, height] = self.size;
        let mut pixels = vec![0; width * height];
        let rows = pixels.par_chunks_mut(width).zip(self.groups.par_chunks(width.div_ceil(8)));
        rows.with_min_len(8).for_each(|(row, groups)| {
            let (whole, rest) = row.as_chunks_mut();
            dispatch!(level, simd => {
                for (out, group) in whole.iter_mut().zip(groups) {
                    sample(simd, image, group).store_array(out);
                }
                rest.copy_from_slice(&sample(simd, image, &groups[groups.len() - 1]).as_slice()[..rest.len()]);
            });
        });
        Cow::Owned(ColorImage { width: width as u32, height: height as u32, pixels })
    }
}

/// Fills a row of the table, and gives its longest stretch inside the source.
fn tabulate(places: impl Iterator<Item = Option<[f64; 2]>>, source: [usize; 2], row: &mut [Group]) -> Range<usize> {
    let (mut longest, mut start) = (0..0, 0);
    for (x, place) in places.enumerate() {
        let place = place.unwrap_or([-1.0; 2]);
        let [(left, across), (top, down)] = [0, 1].map(|axis| {
            let corner = (place[axis] as usize).min(source[axis] - 2);
            (corner, ((place[axis] - corner as f64).clamp(0.0, 1.0) * f64::from(PARTS) + 0.5) as u16)
        });
        row[x / 8].corners[x % 8] = (top * source[0] + left) as u32;
        row[x / 8].parts[x % 8] = down << 8 | across;
        if !(0..2).all(|axis| (-0.5..=source[axis] as f64 - 0.5).contains(&place[axis])) {
            start = x + 1;
        } else if x + 1 - start > longest.len() {
            longest = start..x + 1;
        }
    }
    longest
}

#[inline(always)]
fn sample<S: Simd>(simd: S, image: &ColorImage, group: &Group) -> u32x8<S> {
    let (low, high) = u16x8::load_array_ref(simd, &group.parts).widen();
    let parts = low.combine(high);
    // Both halves of a pixel get its weights.
    let parts = (parts | parts << 16).bitcast::<u16x16<S>>();
    let [a, b] = pairs(simd, &image.pixels, &group.corners);
    let [c, d] = pairs(simd, &image.pixels[image.width as usize..], &group.corners);
    let (across, down) = (parts & 255, parts >> 8);
    let red_and_blue = mix(mix(a & 255, b & 255, across), mix(c & 255, d & 255, across), down);
    let green = mix(mix(a >> 8, b >> 8, across), mix(c >> 8, d >> 8, across), down);
    (red_and_blue | green << 8).bitcast()
}

/// Eight pixels, and those to their right.
#[inline(always)]
fn pairs<S: Simd>(simd: S, pixels: &[u32], corners: &[u32; 8]) -> [u16x16<S>; 2] {
    if u32x8::load_array_ref(simd, corners).simd_eq(u32x8::from_fn(simd, |lane| lane as u32) + corners[0]).all_true() {
        let run = &pixels[corners[0] as usize..][..9];
        return [u32x8::from_slice(simd, &run[..8]).bitcast(), u32x8::from_slice(simd, &run[1..]).bitcast()];
    }
    let mut both = [0; 16];
    for (pair, &corner) in both.as_chunks_mut::<2>().0.iter_mut().zip(corners) {
        pair.copy_from_slice(&pixels[corner as usize..][..2]);
    }
    let (here, next) = u32x8::from_slice(simd, &both[..8]).deinterleave(u32x8::from_slice(simd, &both[8..]));
    [here.bitcast(), next.bitcast()]
}

#[inline(always)]
fn mix<S: Simd>(from: u16x16<S>, to: u16x16<S>, parts: u16x16<S>) -> u16x16<S> {
    ((from << PARTS.ilog2()) + (to - from) * parts + PARTS / 2) >> PARTS.ilog2()
}
