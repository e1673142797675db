//! A frame as tracking sees it: small pinhole images of depth and brightness, at several resolutions.

use fearless_simd::{Level, dispatch, f32x16, i32x16, prelude::*};
use nalgebra::{Isometry3, Vector3};

use crate::config::DepthSettings;
use crate::frame::DepthPixels;
use crate::volume::View;
use crate::{Camera, Lens};

pub(super) const LEVELS: usize = 3;
/// The finest level is no wider. Its pixels are then about as large as voxels are, and average the noise of many.
const WIDEST: usize = 200;
/// Readings that differ by more than this share of their depth lie on different surfaces.
pub(super) const EDGE: f32 = 0.06;

/// Values row by row, NaN where there is none, and the pinhole camera that has them.
#[derive(Clone, Debug)]
pub(super) struct Plane {
    pub width: usize,
    pub height: usize,
    pub focal: [f32; 2],
    pub centre: [f32; 2],
    pub values: Vec<f32>,
}

impl Plane {
    /// The point at a pixel and a depth.
    #[inline]
    pub fn point(&self, x: usize, y: usize, depth: f32) -> Vector3<f32> {
        Vector3::new((x as f32 - self.centre[0]) / self.focal[0], (y as f32 - self.centre[1]) / self.focal[1], 1.0)
            * depth
    }

    /// The rays `(x, y, 1)` of sixteen pixels in a row.
    #[inline(always)]
    pub fn rays<S: Simd>(&self, simd: S, x: usize, y: usize) -> [f32x16<S>; 2] {
        let columns = f32x16::from_fn(simd, |lane| lane as f32) + (x as f32 - self.centre[0]);
        [columns / self.focal[0], f32x16::splat(simd, (y as f32 - self.centre[1]) / self.focal[1])]
    }

    /// The value that a point falls on, interpolated.
    pub fn at(&self, point: &Vector3<f32>) -> f32 {
        let [u, v] = [0, 1].map(|axis| self.focal[axis] * point[axis] / point.z + self.centre[axis]);
        if !(u >= 0.0 && v >= 0.0 && u < (self.width - 1) as f32 && v < (self.height - 1) as f32) {
            return f32::NAN;
        }
        let (x, y) = (u as usize, v as usize);
        let row = |at: usize| self.values[at] + (self.values[at + 1] - self.values[at]) * (u - x as f32);
        let (above, below) = (row(y * self.width + x), row((y + 1) * self.width + x));
        above + (below - above) * (v - y as f32)
    }

    /// Of half the size, with no values yet.
    fn half(&self) -> Self {
        let (width, height) = (self.width / 2, self.height / 2);
        let (focal, centre) = (self.focal.map(|focal| focal / 2.0), self.centre.map(|centre| centre / 2.0 - 0.25));
        Self { width, height, focal, centre, values: vec![0.0; width * height] }
    }

    fn halved(&self, level: Level, edge: Option<f32>) -> Self {
        let (mut half, pairs_of_rows) = (self.half(), self.values.chunks_exact(2 * self.width.max(1)));
        for (out, rows) in half.values.chunks_exact_mut(half.width.max(1)).zip(pairs_of_rows) {
            halve(level, rows, edge, out);
        }
        half
    }

    /// This, and coarser ones.
    pub fn pyramid(self, level: Level, edge: Option<f32>) -> [Self; LEVELS] {
        let second = self.halved(level, edge.map(|edge| 1.5 * edge));
        let third = second.halved(level, edge.map(|edge| 2.5 * edge));
        [self, second, third]
    }
}

/// It takes `value` itself, not a reference, so that compilers see that no store changes it.
#[inline(always)]
fn convert<T: Copy>(pixels: &[T], value: impl Fn(T) -> f32, values: &mut [f32]) {
    for (out, &pixel) in values.iter_mut().zip(pixels) {
        *out = value(pixel);
    }
}

/// Makes a row of two. Each pixel is the mean of four, of those that have a value. With `edge`, it has none where they
/// differ by more than that share.
fn halve(level: Level, rows: &[f32], edge: Option<f32>, out: &mut [f32]) {
    let ((above, below), limit) = (rows.split_at(rows.len() / 2), 1.0 + edge.unwrap_or(f32::INFINITY));
    dispatch!(level, _simd => for ((out, &[a, b]), &[c, d]) in out.iter_mut().zip(above.as_chunks().0).zip(below.as_chunks().0) {
        let (mut sum, mut count, mut least, mut most) = (0.0, 0.0, f32::INFINITY, 0.0);
        for value in [a, b, c, d] {
            (sum, count) = if value >= 0.0 { (sum + value, count + 1.0) } else { (sum, count) };
            least = if value < least { value } else { least };
            most = if value > most { value } else { most };
        }
        *out = if count < 2.0 || most > least * limit { f32::NAN } else { sum / count };
    });
}

/// The first sixteen values, or as many as there are and then NaN.
#[inline(always)]
pub(super) fn padded<S: Simd>(simd: S, values: &[f32]) -> f32x16<S> {
    match values.first_chunk() {
        Some(values) => f32x16::load_array_ref(simd, values),
        None => f32x16::from_fn(simd, |lane| values.get(lane).copied().unwrap_or(f32::NAN)),
    }
}

/// For each pixel of a pinhole with a camera's intrinsics, the camera's own pixel that sees the same way.
#[derive(Default)]
struct Straightener(Option<(Camera, Vec<u32>)>);

impl Straightener {
    fn plane<T: Copy>(
        &mut self,
        level: Level,
        camera: &Camera,
        (pixels, value): (&[T], impl Fn(T) -> f32 + Copy),
        edge: Option<f32>,
    ) -> Plane {
        let (width, height) = (camera.width as usize, camera.height as usize);
        let sources = (camera.lens != Lens::Pinhole).then(|| {
            self.0.take_if(|(known, _)| known != camera);
            let source = |index: usize| {
                let (x, y) = ((index % width) as f64 - camera.cx, (index / width) as f64 - camera.cy);
                let [u, v] = camera.project([x / camera.fx, y / camera.fy, 1.0])?.map(f64::round);
                (u >= 0.0 && v >= 0.0 && u < width as f64 && v < height as f64).then_some((v * width as f64 + u) as u32)
            };
            let all = || (*camera, (0..pixels.len()).map(|index| source(index).unwrap_or(u32::MAX)).collect());
            &self.0.get_or_insert_with(all).1
        });
        let fill = |first: usize, values: &mut [f32]| match sources {
            Some(sources) => values.iter_mut().zip(&sources[first..]).for_each(|(out, &source)| {
                *out = pixels.get(source as usize).map_or(f32::NAN, |&pixel| value(pixel));
            }),
            None => dispatch!(level, _simd => convert(&pixels[first..], value, values)),
        };
        let (focal, centre) = ([camera.fx as f32, camera.fy as f32], [camera.cx as f32, camera.cy as f32]);
        // Of an image that is halved, only two rows at a time are made whole, so that they stay in the cache.
        let rows = if width > WIDEST { 2 } else { height };
        let mut plane = Plane { width, height, focal, centre, values: vec![0.0; width * rows] };
        if width <= WIDEST {
            fill(0, &mut plane.values);
            return plane;
        }
        let mut half = plane.half();
        for (y, out) in half.values.chunks_exact_mut(half.width).enumerate() {
            fill(2 * y * width, &mut plane.values);
            halve(level, &plane.values, edge, out);
        }
        plane = half;
        while plane.width > WIDEST {
            plane = plane.halved(level, edge);
        }
        plane
    }
}

/// Finest first.
pub(super) struct Images {
    /// In metres.
    pub depth: [Plane; LEVELS],
    /// From 0 to 255, with `color_from_depth`.
    pub grey: Option<([Plane; LEVELS], Isometry3<f64>)>,
}

impl Images {
    /// Whether it has enough to be aligned, and for others to be aligned with.
    pub fn has_depth(&self) -> bool {
        let coarsest = &self.depth[LEVELS - 1].values;
        10 * coarsest.iter().filter(|depth| !depth.is_nan()).count() > coarsest.len()
    }
}

/// Makes the images of one camera's frames.
#[derive(Default)]
pub(super) struct Imager([Straightener; 2]);

impl Imager {
    pub fn images(&mut self, level: Level, view: &View, settings: &DepthSettings) -> Images {
        let [for_depth, for_color] = &mut self.0;
        let (scale, near, far) = (view.metres_per_unit as f32, settings.min_range as f32, settings.max_range as f32);
        let metres = move |unit: f32| {
            let usable = (unit * scale > near) & (unit * scale <= far) & (unit != f32::from(u16::MAX));
            if usable { unit * scale } else { f32::NAN }
        };
        let depth = || {
            let plane = match &view.depth.pixels {
                DepthPixels::U16(pixels) => {
                    for_depth.plane(level, &view.camera, (pixels, move |unit: u16| metres(unit.into())), Some(EDGE))
                }
                DepthPixels::F32(pixels) => for_depth.plane(level, &view.camera, (pixels, metres), Some(EDGE)),
            };
            plane.pyramid(level, Some(EDGE))
        };
        let grey = || {
            let (image, camera, color_from_depth) = view.color.as_ref()?;
            let plane = for_color.plane(level, camera, (&image.pixels, brightness), None);
            Some((plane.pyramid(level, None), color_from_depth.0))
        };
        let (depth, grey) = rayon::join(depth, grey);
        Images { depth, grey }
    }
}

/// Of a colour whose lowest byte is red.
#[inline(always)]
fn brightness(color: u32) -> f32 {
    ((color & 255) + (color >> 7 & 510) + (color >> 16 & 255)) as i32 as f32 * 0.25
}

/// Likewise.
#[inline(always)]
pub(super) fn brightnesses<S: Simd>(colors: i32x16<S>) -> f32x16<S> {
    ((colors & 255) + (colors >> 7 & 510) + (colors >> 16 & 255)).to_float::<f32x16<S>>() * 0.25
}
