//! Finds the bricks that lie round a frame's readings.

use fearless_simd::{f32x8, i32x8, prelude::*};
use nalgebra::Isometry3;

use super::readings::depth_of;
use crate::config::VolumeSettings;
use crate::paging::slots;
use crate::volume::rays::Rays;
use crate::volume::{BrickKey, BrickSet, SIDE};

/// Rays that cross a brick's width at the least, however far the brick is.
const RAYS_A_BRICK: f64 = 4.0;
/// Bricks are made up to this many voxels before and behind a reading, as in the paper. That is all that a mesh
/// needs. The rest of the band is kept where it falls inside those bricks.
const REACH: f64 = 2.0;

pub(super) struct Allocator<'a> {
    rays: &'a Rays,
    /// `volume_from_camera` by rows, in bricks of the finest level.
    transform: [[f32; 4]; 3],
    /// [`REACH`] in metres at the finest level.
    reach: f32,
    coarsest: i32,
    /// Every so-manyth row is sampled, and every second column if that is above 1.
    row_step: usize,
    /// Moves the sampled rows and columns from frame to frame, so that the thinnest things are met too.
    phase: usize,
}

impl<'a> Allocator<'a> {
    pub fn new(
        settings: &VolumeSettings,
        rays: &'a Rays,
        max_range: f64,
        volume_from_camera: &Isometry3<f64>,
        phase: usize,
    ) -> Self {
        let brick = settings.voxel * SIDE as f64;
        let matrix = volume_from_camera.to_matrix() / brick;
        // A level ends at twice its scale in metres, but for the coarsest, which runs on to the range.
        let farthest = (max_range / f64::from(1 << (settings.levels - 1))).max(max_range.min(2.0));
        let brick_pixels = brick * rays.camera.fx.abs().min(rays.camera.fy.abs()) / farthest;
        Self {
            rays,
            transform: std::array::from_fn(|row| std::array::from_fn(|column| matrix[(row, column)] as f32)),
            reach: (REACH.min(settings.band) * settings.voxel) as f32,
            coarsest: i32::from(settings.levels) - 1,
            row_step: ((brick_pixels / RAYS_A_BRICK) as usize).clamp(1, 4),
            phase,
        }
    }

    /// The bricks of the rows of `readings`, the first of which is `first_row` of the image.
    #[inline(always)]
    pub fn bricks<S: Simd>(&self, simd: S, first_row: usize, readings: &[i32]) -> BrickSet {
        let mut found = Found { bricks: BrickSet::default(), recent: [i32::MIN; 1024] };
        let stride = self.rays.stride;
        let mut above = vec![[[i32::MIN; 8]; 2]; stride / 8];
        for (row, readings) in (first_row..).zip(readings.chunks_exact(stride)) {
            if !(row + self.phase).is_multiple_of(self.row_step) {
                continue;
            }
            let (x, y) = (&self.rays.x[row * stride..][..stride], &self.rays.y[row * stride..][..stride]);
            let odd = (row + self.phase) / self.row_step % 2 == 1;
            let width = if self.row_step > 1 { 16 } else { 8 };
            for (column, above) in (0..stride).step_by(width).zip(&mut above) {
                let columns = column..column + width;
                let ray = [sample(simd, &x[columns.clone()], odd), sample(simd, &y[columns.clone()], odd)];
                let readings = sample(simd, bytemuck::cast_slice(&readings[columns]), odd).bitcast();
                self.follow(ray, depth_of(readings), above, &mut found);
            }
        }
        found.bricks
    }

    /// Finds the bricks at both ends of the reach on eight rays. A point in the same brick as the one to its left or above it is skipped.
    #[inline(always)]
    fn follow<S: Simd>(&self, [x, y]: [f32x8<S>; 2], depth: f32x8<S>, above: &mut [[i32; 8]; 2], found: &mut Found) {
        let simd = depth.simd;
        let usable = depth.simd_gt(0.0) & x.simd_eq(x);
        // Method 1's rule: the level is floor(log2 max(z, 1 m)), which is the exponent of the float.
        let level = ((depth.bitcast::<i32x8<S>>() >> 23) - 127).max(0).min(self.coarsest);
        let shrink: f32x8<S> = ((-level + 127) << 23).bitcast();
        let (mut along, mut centre) = ([depth; 3], [depth; 3]);
        for (axis, row) in self.transform.iter().enumerate() {
            along[axis] = x.mul_add(row[0], y.mul_add(row[1], row[2]));
            centre[axis] = along[axis].mul_add(depth, row[3]) * shrink;
        }
        for (offset, above) in [-self.reach, self.reach].into_iter().zip(above) {
            let mut at = [level; 3];
            for axis in 0..3 {
                at[axis] = along[axis].mul_add(offset, centre[axis]).floor().to_int();
            }
            // Two bricks share a tag only if they lie 1024 apart, and then one of them merely misses this frame.
            let tag = at[0] + (at[1] << 10) + (at[2] << 20) + (level << 30);
            let tag = usable.select(tag, i32x8::splat(simd, i32::MIN));
            let left = tag.shift_elements_right::<1>(i32::MIN);
            let fresh = usable & tag.simd_ne(left) & tag.simd_ne(i32x8::load_array_ref(simd, above));
            tag.store_array(above);
            for lane in slots(fresh.to_bitmask()) {
                found
                    .add(tag[lane], BrickKey { level: level[lane] as u8, at: [at[0][lane], at[1][lane], at[2][lane]] });
            }
        }
    }
}

/// All of 8 values, or the even or odd ones of 16.
#[inline(always)]
fn sample<S: Simd>(simd: S, values: &[f32], odd: bool) -> f32x8<S> {
    let low = f32x8::from_slice(simd, &values[..8]);
    match values.get(8..16) {
        None => low,
        Some(high) if odd => low.unzip_high(f32x8::from_slice(simd, high)),
        Some(high) => low.unzip_low(f32x8::from_slice(simd, high)),
    }
}

struct Found {
    bricks: BrickSet,
    /// Tags that are in `bricks`; a cache that spares most look-ups.
    recent: [i32; 1024],
}

impl Found {
    #[inline(always)]
    fn add(&mut self, tag: i32, key: BrickKey) {
        let recent = &mut self.recent[((tag as u32).wrapping_mul(0x9e37_79b1) >> 22) as usize];
        if *recent != tag {
            *recent = tag;
            self.bricks.insert(key);
        }
    }
}
