//! What one point says of the voxels round it.

use fearless_simd::{f32x8, prelude::*};

use crate::volume::beams::{Point, Surfel};
use crate::volume::space::cell_of;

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
    pub level: u8,
}

impl Splat {
    /// With the first and the last brick in which it has any weight.
    #[inline(always)]
    pub fn new(
        &Surfel { at, normal, fitted, level, color, deviation, .. }: &Surfel,
        per_voxel: f32,
    ) -> (Self, [[i32; 3]; 2]) {
        let scale = per_voxel * f32::from_bits((127 - u32::from(level)) << 23);
        let (at, noise, (radius, full)) =
            ((at * scale).add_scalar(-0.5), deviation * scale, if fitted { FITTED } else { GUESSED });
        let reach = normal.map(|part| {
            let reach = DEPTH * part.abs() + radius * (1.0 - part * part).abs().sqrt();
            if reach < DEPTH { reach } else { DEPTH }
        });
        let ([x, y, z], [a, b, c], [d, e, f]) = (cell_of(at), cell_of(at - reach), cell_of(at + reach));
        let (first, falloff, weight) = ([x - 1, y - 1, z - 1], -radius.powi(-2), full / (1.0 + noise * noise));
        let offset = Point::new(first[0] as f32, first[1] as f32, first[2] as f32) - at;
        let bricks = [[(a + 1) >> 3, (b + 1) >> 3, (c + 1) >> 3], [d >> 3, e >> 3, f >> 3]];
        (Self { first, offset, normal, falloff, weight, color, level }, bricks)
    }

    /// Of voxels at these heights above its plane, and these squared distances from it.
    #[inline(always)]
    pub fn weights<S: Simd>(&self, heights: f32x8<S>, squares: f32x8<S>) -> f32x8<S> {
        let kernel = (squares - heights * heights).mul_add(self.falloff * self.weight, self.weight).max(0.0);
        kernel * (-heights.abs() + DEPTH).max(0.0).min(1.0)
    }
}
