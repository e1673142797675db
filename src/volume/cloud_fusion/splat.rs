//! What one point says of the voxels round it.

use fearless_simd::{f32x4, f32x8, i32x4, prelude::*};

use crate::volume::beams::{Point, Surfel};

/// The radius in voxels along the plane, and the weight with no noise, of a point whose normal was fitted and of one
/// whose normal is a guess. It takes a few points to observe all corners of a cube, so a stray one makes no surface; a
/// dense frame weighs about as much as a camera's.
pub(super) const FITTED: (f32, f32) = (1.15, 64.0);
pub(super) const GUESSED: (f32, f32) = (0.85, 10.0);
/// The weight falls to zero over the last voxel before this distance from the plane. So the back of a thin wall does not
/// undo its front.
const DEPTH: f32 = 2.0;

/// Lengths are in voxels of its level.
#[derive(Clone, Copy)]
pub(super) struct Splat {
    /// The first of its 4³ voxels, and where that one's centre lies from the point.
    pub first: [i32; 3],
    pub offset: Point,
    pub normal: Point,
    /// Minus one over the square of its radius.
    falloff: f32,
    weight: f32,
    pub color: i32,
}

impl Splat {
    /// With the first and the last brick in which it has any weight.
    #[inline(always)]
    pub fn new<S: Simd>(
        simd: S,
        &Surfel { at, normal, fitted, level, color, deviation, .. }: &Surfel,
        per_voxel: f32,
    ) -> (Self, [[i32; 3]; 2]) {
        let scale = per_voxel * f32::from_bits((127 - u32::from(level)) << 23);
        let (noise, (radius, full)) = (deviation * scale, if fitted { FITTED } else { GUESSED });
        let at = f32x4::load_array(simd, [at.x, at.y, at.z, 0.0]) * scale - 0.5;
        let parts = f32x4::load_array(simd, [normal.x, normal.y, normal.z, 0.0]);
        let reach = (parts.abs() * DEPTH + (-parts * parts + 1.0).abs().sqrt() * radius).min(DEPTH);
        let [x, y, z, _] = (at.floor() - 1.0 - at).to_array();
        let (offset, falloff, weight) = (Point::new(x, y, z), -radius.powi(-2), full / (1.0 + noise * noise));
        let first = cell(at.floor() - 1.0, 0);
        let bricks = [cell((at - reach).floor() + 1.0, 3), cell((at + reach).floor(), 3)];
        (Self { first, offset, normal, falloff, weight, color }, bricks)
    }

    /// Of voxels at these heights above its plane, and these squared distances from it.
    #[inline(always)]
    pub fn weights<S: Simd>(&self, heights: f32x8<S>, squares: f32x8<S>) -> f32x8<S> {
        let kernel = (squares - heights * heights).mul_add(self.falloff * self.weight, self.weight).max(0.0);
        kernel * (-heights.abs() + DEPTH).max(0.0).min(1.0)
    }
}

/// Of a voxel, in cells of `1 << shift` voxels.
#[inline(always)]
fn cell<S: Simd>(voxel: f32x4<S>, shift: u32) -> [i32; 3] {
    let [x, y, z, _] = (voxel.to_int::<i32x4<S>>() >> shift).to_array();
    [x, y, z]
}
