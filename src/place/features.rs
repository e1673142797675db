//! Corners of an image, and binary descriptors of their surroundings.
//!
//! A descriptor compares pairs of 64 smoothed samples, on rings that turn with the patch's centre of brightness. The
//! patch is a power of two metres wide, so its scale needs no pyramid. Stored maps hold descriptors, so the pattern
//! must never change.

use std::sync::LazyLock;

use fearless_simd::{Level, dispatch};
use nalgebra::Vector2;

use crate::frame::ColorImage;

pub(super) type Descriptor = [u64; 4];

/// An image is halved until it has no more pixels.
const MOST_PIXELS: usize = 130_000;
/// A patch's radius in pixels is at least this, and under twice as much.
const RADIUS: f32 = 10.0;
/// The least mean squared gradient in a corner's weaker direction, in grey values a pixel.
const FAINTEST: f32 = 2.0;
/// The samples on each ring, from the inside.
const RINGS: [usize; 5] = [6, 10, 14, 16, 18];

struct Pattern {
    /// Within the unit circle.
    samples: Vec<Vector2<f32>>,
    /// Each 32 use every sample once, so that the bits of a word are nearly independent.
    pairs: Vec<[usize; 2]>,
}

static PATTERN: LazyLock<Pattern> = LazyLock::new(|| {
    let ring = |(ring, count): (usize, usize)| {
        (0..count).map(move |step| {
            let (sin, cos) = (std::f32::consts::TAU * (step as f32 + 0.5 * ring as f32) / count as f32).sin_cos();
            Vector2::new(cos, sin) * (ring + 1) as f32 / RINGS.len() as f32
        })
    };
    let (mut order, mut state, mut pairs) = (Vec::from_iter(0..64), 1_u32, Vec::new());
    for _ in 0..8 {
        for last in (1..64).rev() {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            order.swap(last, (state >> 16) as usize % (last + 1));
        }
        pairs.extend_from_slice(order.as_chunks().0);
    }
    Pattern { samples: RINGS.into_iter().enumerate().flat_map(ring).collect(), pairs }
});

pub(super) struct Picture {
    /// The image's pixels along one of these.
    pub scale: f32,
    width: usize,
    height: usize,
    grey: Vec<f32>,
    /// The sum of all that lies above and to the left, with one more row and column.
    sums: Vec<u32>,
}

impl Picture {
    pub const MOST_CORNERS: usize = 400;

    pub fn new(image: &ColorImage) -> Self {
        let step = (0..)
            .map(|halvings| 1 << halvings)
            .find(|step| image.pixels.len() / (step * step) <= MOST_PIXELS)
            .unwrap_or(1);
        let (width, height) = (image.width as usize / step, image.height as usize / step);
        let (mut grey, mut sums) = (Vec::with_capacity(width * height), vec![0; (width + 1) * (height + 1)]);
        let mut columns = vec![0; image.width as usize];
        for (y, rows) in image.pixels.chunks_exact(step * image.width as usize).enumerate() {
            columns.fill(0);
            for row in rows.chunks_exact(image.width as usize) {
                columns
                    .iter_mut()
                    .zip(row)
                    .for_each(|(sum, color)| *sum += (color & 255) + (color >> 7 & 510) + (color >> 16 & 255));
            }
            let mut run = 0;
            for (x, block) in columns.chunks_exact(step).enumerate() {
                // In quarters of a grey value.
                let value = block.iter().sum::<u32>() >> (2 * step.ilog2());
                run += value;
                grey.push(value as f32 / 4.0);
                sums[(y + 1) * (width + 1) + x + 1] = sums[y * (width + 1) + x + 1] + run;
            }
        }
        Self { scale: step as f32, width, height, grey, sums }
    }

    pub fn in_image(&self, at: Vector2<f32>) -> [f64; 2] {
        at.map(|at| f64::from((at + 0.5) * self.scale - 0.5)).into()
    }

    /// The lesser eigenvalue of the gradients' moments round each pixel (Shi and Tomasi, 1994).
    #[inline(always)]
    fn strengths(&self) -> Vec<f32> {
        let (width, count) = (self.width, self.grey.len());
        let slope = |step: usize| {
            let differences = self.grey[width + step..]
                .iter()
                .zip(&self.grey[width - step..])
                .map(|(after, before)| (after - before) / 2.0);
            Vec::from_iter(differences.take(count - 2 * width))
        };
        let blur = |values: Vec<f32>, step: usize| -> Vec<f32> {
            let [a, b, c, d, e] = [0, 1, 2, 3, 4].map(|tap| &values[tap * step..][..values.len() - 4 * step]);
            (0..a.len()).map(|at| (a[at] + e[at] + 4.0 * (b[at] + d[at]) + 6.0 * c[at]) / 16.0).collect()
        };
        let (across, down) = (slope(1), slope(width));
        let moment = |a: &[f32], b: &[f32]| blur(blur(a.iter().zip(b).map(|(a, b)| a * b).collect(), 1), width);
        let (xx, xy, yy) = (moment(&across, &across), moment(&across, &down), moment(&down, &down));
        let mut strengths = vec![0.0; count];
        for (((strength, xx), xy), yy) in strengths[3 * width + 2..].iter_mut().zip(xx).zip(xy).zip(yy) {
            // The steps of a slanted edge look like corners, but weak ones beside the edge itself.
            *strength = (xx + yy - ((xx - yy) * (xx - yy) + 4.0 * xy * xy).sqrt()) / 2.0 - 0.04 * (xx + yy);
        }
        strengths
    }

    /// The strongest, spread over the image.
    pub fn corners(&self) -> Vec<Vector2<f32>> {
        let (width, border) = (self.width, RADIUS as usize);
        if width.min(self.height) <= 2 * border {
            return Vec::new();
        }
        let (strengths, mut peaks) = (dispatch!(Level::new(), _ => self.strengths()), Vec::new());
        for (x, y) in (border..self.height - border).flat_map(|y| (border..width - border).map(move |x| (x, y))) {
            let (at, own) = (y * width + x, strengths[y * width + x]);
            if own > FAINTEST
                && [1, width - 1, width, width + 1]
                    .iter()
                    .all(|step| own > strengths[at - step] && own >= strengths[at + step])
            {
                let offset = |step: usize| {
                    let (before, after) = (strengths[at - step], strengths[at + step]);
                    (after - before) / (4.0 * own - 2.0 * (before + after))
                };
                peaks.push((own, Vector2::new(x as f32 + offset(1), y as f32 + offset(width))));
            }
        }
        peaks.sort_by(|a, b| b.0.total_cmp(&a.0));
        // Each further corner of a tile counts for less.
        let mut taken = [0.0_f32; 64];
        for (strength, at) in &mut peaks {
            let rank = &mut taken[at.y as usize * 8 / self.height * 8 + at.x as usize * 8 / width];
            *rank += 1.0;
            *strength /= *rank;
        }
        peaks.sort_by(|a, b| b.0.total_cmp(&a.0));
        peaks.into_iter().take(Self::MOST_CORNERS).map(|(_, at)| at).collect()
    }

    /// The mean of a square.
    #[inline(always)]
    fn mean(&self, centre: Vector2<f32>, side: usize) -> Option<f32> {
        let (corner, stride) = (centre.add_scalar(1.0 - side as f32 / 2.0), self.width + 1);
        let (x, y) = (corner.x as i32 as usize, corner.y as i32 as usize);
        (corner.min() >= 0.0 && x + side <= self.width && y + side <= self.height).then(|| {
            let row = |y: usize| self.sums[y * stride + x + side] - self.sums[y * stride + x];
            (row(y + side) - row(y)) as f32 / (side * side) as f32
        })
    }

    /// `None` if the patch leaves the image.
    pub fn describe(&self, corner: Vector2<f32>, pixels_a_metre: f32) -> Option<Descriptor> {
        let (Pattern { samples, pairs }, radius) =
            (&*PATTERN, RADIUS * (pixels_a_metre / RADIUS).log2().rem_euclid(1.0).exp2());
        let (side, mut values) = ((0.3 * radius + 0.5) as usize, [0.0; 64]);
        let mut sample = |along: Vector2<f32>| {
            for (value, at) in values.iter_mut().zip(samples) {
                *value = self.mean(corner + along * at.x + Vector2::new(-along.y, along.x) * at.y, side)?;
            }
            Some(values)
        };
        let lean: Vector2<f32> =
            sample(Vector2::x() * radius)?.iter().zip(samples).map(|(value, at)| at * *value).sum();
        let values = sample(lean.try_normalize(0.0)? * radius)?;
        let word = |word: usize| {
            pairs[64 * word..][..64].iter().rev().fold(0, |bits, &[a, b]| bits << 1 | u64::from(values[a] < values[b]))
        };
        Some(std::array::from_fn(word))
    }
}
