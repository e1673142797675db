//! The surface that a frame is aligned with: points with normals and brightness, laid out for SIMD.

use fearless_simd::{Level, dispatch, f32x16, mask32x16, prelude::*};
use nalgebra::Isometry3;

use super::images::{EDGE, LEVELS, Plane, padded};
use super::terms::FAINTEST;

/// Points of `N` values each, with one list for each value. A vector of NaN follows the last.
pub(super) struct Points<const N: usize> {
    pub lists: [Vec<f32>; N],
    pub count: usize,
}

impl<const N: usize> Points<N> {
    fn with_room(room: usize) -> Self {
        Self { lists: std::array::from_fn(|_| Vec::with_capacity(room + 16)), count: 0 }
    }

    #[inline(always)]
    fn add<S: Simd>(&mut self, values: [f32x16<S>; N], kept: mask32x16<S>) {
        for (list, values) in self.lists.iter_mut().zip(values) {
            list.truncate(self.count);
            list.extend_from_slice(values.compress(kept).as_slice());
        }
        self.count += kept.to_bitmask().count_ones() as usize;
    }

    fn finish(&mut self) {
        for list in &mut self.lists {
            list.truncate(self.count);
            list.extend([f32::NAN; 16]);
        }
    }

    /// Sixteen points from `first` on.
    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S, first: usize) -> [f32x16<S>; N] {
        let mut values = [f32x16::splat(simd, 0.0); N];
        for (values, list) in values.iter_mut().zip(&self.lists) {
            *values = f32x16::from_slice(simd, &list[first..][..16]);
        }
        values
    }
}

/// The model at one resolution.
pub(super) struct Surface {
    /// Each point's position, then its normal.
    pub shape: Points<6>,
    /// The position, then the brightness, of those that have texture in the model. In the frame alone it is noise.
    pub texture: Points<4>,
}

pub(super) struct Model {
    pub odom_from_model: Isometry3<f64>,
    /// Finest first.
    pub levels: [Surface; LEVELS],
    /// The mean depth, in metres.
    pub reach: f64,
}

impl Model {
    /// From the depth and the brightness that a camera sees.
    pub fn new(level: Level, odom_from_model: Isometry3<f64>, [depth, grey]: [Plane; 2]) -> Self {
        let (depth, grey) = (depth.pyramid(level, Some(EDGE)), grey.pyramid(level, None));
        let known = depth[LEVELS - 1].values.iter().filter(|depth| !depth.is_nan());
        let reach = (known.clone().sum::<f32>() / known.count().max(1) as f32).max(0.1).into();
        let levels = std::array::from_fn(|at| Surface::new(level, &depth[at], &grey[at], EDGE * (2 + at) as f32));
        Self { odom_from_model, levels, reach }
    }
}

impl Surface {
    /// A point whose neighbours' depths differ by more than the share `edge` is left out.
    pub fn new(level: Level, depth: &Plane, grey: &Plane, edge: f32) -> Self {
        let (mut shape, mut texture) = (Points::with_room(depth.values.len()), Points::with_room(depth.values.len()));
        dispatch!(level, simd => for y in 1..depth.height.saturating_sub(1) {
            for x in (1..depth.width.saturating_sub(1)).step_by(16) {
                let ([z, across, down], [ray_x, ray_y]) = (with_steps(simd, depth, x, y), depth.rays(simd, x, y));
                let kept = across.abs().simd_lt(z * edge) & down.abs().simd_lt(z * edge);
                // The cross product of the surface's two tangents, less their common factors.
                let (a, b) = (across * (depth.focal[0] / 2.0), down * (depth.focal[1] / 2.0));
                let c = -a.mul_add(ray_x, b.mul_add(ray_y, z));
                let scale = a.mul_add(a, b.mul_add(b, c * c)).sqrt().recip();
                shape.add([ray_x * z, ray_y * z, z, a * scale, b * scale, c * scale], kept);
                let [own, across, down] = with_steps(simd, grey, x, y);
                let textured = across.mul_add(across, down * down).simd_gt(4.0 * FAINTEST * FAINTEST);
                texture.add([ray_x * z, ray_y * z, z, own], kept & textured & own.simd_eq(own));
            }
        });
        shape.finish();
        texture.finish();
        Self { shape, texture }
    }
}

/// Sixteen values in a row, and the differences of their neighbours across and down. Across is NaN from the last column
/// on.
#[inline(always)]
fn with_steps<S: Simd>(simd: S, Plane { values, width, .. }: &Plane, x: usize, y: usize) -> [f32x16<S>; 3] {
    let at = y * width + x;
    let inside = f32x16::from_fn(simd, |lane| lane as f32).simd_lt((width - 1 - x) as f32);
    let across = padded(simd, &values[at + 1..]) - padded(simd, &values[at - 1..]);
    let down = padded(simd, &values[at + width..]) - padded(simd, &values[at - width..]);
    [padded(simd, &values[at..]), inside.select(across, f32x16::splat(simd, f32::NAN)), down]
}
