//! A grey image at several resolutions.

use nalgebra::Vector2;

use crate::frame::ColorImage;

/// The pixels by which each level repeats its edges, so that a patch round any pixel can be read with no test.
pub(super) const MARGIN: usize = 12;
/// No level is narrower or lower.
const SMALLEST: usize = 20;
const MAX_LEVELS: usize = 5;

pub(super) struct Level {
    pub width: usize,
    pub height: usize,
    pub stride: usize,
    /// With the margin.
    pub pixels: Vec<u8>,
}

impl Level {
    fn from_rows(width: usize, height: usize, mut fill: impl FnMut(usize, &mut [u8])) -> Self {
        let stride = width + 2 * MARGIN;
        let mut pixels = vec![0; stride * (height + 2 * MARGIN)];
        for (y, row) in pixels.chunks_exact_mut(stride).skip(MARGIN).take(height).enumerate() {
            fill(y, &mut row[MARGIN..][..width]);
            let (first, last) = (row[MARGIN], row[MARGIN + width - 1]);
            row[..MARGIN].fill(first);
            row[MARGIN + width..].fill(last);
        }
        for y in 0..MARGIN {
            pixels.copy_within(MARGIN * stride..(MARGIN + 1) * stride, y * stride);
            pixels.copy_within(
                (MARGIN + height - 1) * stride..(MARGIN + height) * stride,
                (MARGIN + height + y) * stride,
            );
        }
        Self { width, height, stride, pixels }
    }

    /// `count` pixels from column `x` of row `y`, which may start in the margin.
    pub fn run(&self, x: isize, y: isize, count: usize) -> &[u8] {
        &self.pixels[(y + MARGIN as isize) as usize * self.stride + (x + MARGIN as isize) as usize..][..count]
    }

    /// Under the kernel 1 3 3 1 each way.
    fn halved(&self) -> Self {
        let (width, mut sums) = (self.width / 2, vec![0_u16; self.width + 4]);
        Self::from_rows(width, self.height / 2, |y, row| {
            let [a, b, c, d] = [-1, 0, 1, 2].map(|down| self.run(-1, 2 * y as isize + down, sums.len()));
            for (x, sum) in sums.iter_mut().enumerate() {
                *sum = u16::from(a[x]) + 3 * (u16::from(b[x]) + u16::from(c[x])) + u16::from(d[x]);
            }
            let pairs = sums.as_chunks::<2>().0;
            for ((pixel, [a, b]), [c, d]) in row.iter_mut().zip(pairs).zip(&pairs[1..]) {
                *pixel = ((a + 3 * (b + c) + d + 32) >> 6) as u8;
            }
        })
    }

    /// Whether a point is at least `border` pixels inside the image.
    pub fn holds(&self, at: Vector2<f32>, border: f32) -> bool {
        at.x >= border
            && at.y >= border
            && at.x <= self.width as f32 - 1.0 - border
            && at.y <= self.height as f32 - 1.0 - border
    }
}

/// Finest first. Each level is half as wide as the one before.
pub(crate) struct Pyramid(pub(super) Vec<Level>);

impl Pyramid {
    pub fn new(image: &ColorImage) -> Self {
        let width = image.width as usize;
        let finest = Level::from_rows(width, image.height as usize, |y, row| {
            for (grey, color) in row.iter_mut().zip(&image.pixels[y * width..]) {
                *grey = (((color & 255) + (color >> 7 & 510) + (color >> 16 & 255) + 2) >> 2) as u8;
            }
        });
        let halve = |level: &Level| (level.width.min(level.height) >= 2 * SMALLEST).then(|| level.halved());
        let mut levels = vec![finest];
        while let Some(next) = levels.last().filter(|_| levels.len() < MAX_LEVELS).and_then(halve) {
            levels.push(next);
        }
        Self(levels)
    }
}

/// Where a point of the finest level lies in another.
pub(super) fn down(at: Vector2<f32>, level: usize) -> Vector2<f32> {
    (at.add_scalar(0.5) / (1 << level) as f32).add_scalar(-0.5)
}

/// The inverse of [`down`].
pub(super) fn up(at: Vector2<f32>, level: usize) -> Vector2<f32> {
    (at.add_scalar(0.5) * (1 << level) as f32).add_scalar(-0.5)
}
