//! Finds the bricks that lie round a frame's readings.

use fearless_simd::{f32x16, i32x16, prelude::*};
use nalgebra::Isometry3;

use super::readings::depth_of;
use crate::Lens;
use crate::config::VolumeSettings;
use crate::paging::slots;
use crate::volume::rays::Rays;
use crate::volume::{BrickKey, BrickSet, SIDE};

/// Rays that cross a brick's width at the least, however far the brick is.
const RAYS_A_BRICK: f64 = 4.0;
/// Bricks are made up to this many voxels before and behind a reading, as in the paper. That is all that a mesh
/// needs. The rest of the band is kept where it falls inside those bricks.
const REACH: f64 = 2.0;
/// Of a ray with no reading. A brick that has it lies 512 bricks away on each axis.
const NO_TAG: i32 = 512 + (512 << 10) + (512 << 20);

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
    /// Whether a ray's x goes by its column alone and its y by its row, so that few need be read.
    separable: bool,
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
        let (right, bottom) = (rays.camera.width as usize - 1, rays.x.len() - rays.stride);
        let sees_corners = [0, right, bottom, bottom + right].iter().all(|&at| !rays.x[at].is_nan());
        Self {
            rays,
            transform: std::array::from_fn(|row| std::array::from_fn(|column| matrix[(row, column)] as f32)),
            reach: (REACH.min(settings.band) * settings.voxel) as f32,
            coarsest: i32::from(settings.levels) - 1,
            row_step: ((brick_pixels / RAYS_A_BRICK) as usize).clamp(1, 4),
            phase,
            separable: rays.camera.lens == Lens::Pinhole && sees_corners,
        }
    }

    /// Adds the bricks round the readings of a row, if it is one that is sampled.
    #[inline(always)]
    pub fn follow_row<S: Simd>(&self, simd: S, (row, readings): (usize, &[i32]), found: &mut Found) {
        if !(row + self.phase).is_multiple_of(self.row_step) {
            return;
        }
        let stride = self.rays.stride;
        let xs = &self.rays.x[if self.separable { 0 } else { row * stride }..][..stride];
        let ys = &self.rays.y[row * stride..][..stride];
        let odd = (row + self.phase) / self.row_step % 2 == 1;
        let width = if self.row_step > 1 { 32 } else { 16 };
        let ends = &mut found.ends[..stride.div_ceil(width)];
        for (column, ends) in (0..stride).step_by(width).zip(&mut *ends) {
            let columns = column..stride.min(column + width);
            let x = sample(simd, &xs[columns.clone()], odd);
            let y = if self.separable { f32x16::splat(simd, ys[0]) } else { sample(simd, &ys[columns.clone()], odd) };
            let readings = sample(simd, bytemuck::cast_slice(&readings[columns]), odd).bitcast();
            self.follow([x, y], depth_of(readings), ends);
        }
        // In passes, since whether a point is fresh, and whether its brick is, cannot be foreseen.
        let (ends, mut count) = (ends.as_flattened(), 0);
        for (word, four) in ends.chunks(4).enumerate() {
            let fresh = four.iter().rev().fold(0, |fresh, ends| fresh << 16 | ends.fresh);
            for point in slots(fresh).map(|bit| 64 * word + bit) {
                let tag = ends[point / 16].tags[point % 16];
                let recent = &mut found.recent[((tag as u32).wrapping_mul(0x9e37_79b1) >> 22) as usize];
                found.novel[count] = point as u32;
                count += usize::from(std::mem::replace(recent, tag) != tag);
            }
        }
        for &point in &found.novel[..count] {
            let (Ends { tags, at: [x, y, z], .. }, lane) = (&ends[point as usize / 16], point as usize % 16);
            let at = [x[lane], y[lane], z[lane]];
            let level =
                (tags[lane].wrapping_sub(at[0]).wrapping_sub(at[1] << 10).wrapping_sub(at[2] << 20) as u32) >> 30;
            found.bricks.insert(BrickKey { level: level as u8, at });
        }
    }

    /// Finds the bricks at both ends of the reach on sixteen rays, in the place of those of the rays above.
    #[inline(always)]
    fn follow<S: Simd>(&self, [x, y]: [f32x16<S>; 2], depth: f32x16<S>, ends: &mut [Ends; 2]) {
        let simd = depth.simd;
        let usable = depth.simd_gt(0.0) & x.simd_eq(x);
        // Method 1's rule: the level is floor(log2 max(z, 1 m)), which is the exponent of the float.
        let level = ((depth.bitcast::<i32x16<S>>() >> 23) - 127).max(0).min(self.coarsest);
        let shrink: f32x16<S> = ((-level + 127) << 23).bitcast();
        let (mut along, mut centre) = ([depth; 3], [depth; 3]);
        for (axis, row) in self.transform.iter().enumerate() {
            along[axis] = x.mul_add(row[0], y.mul_add(row[1], row[2]));
            centre[axis] = along[axis].mul_add(depth, row[3]) * shrink;
        }
        for (offset, ends) in [-self.reach, self.reach].into_iter().zip(ends) {
            let mut at = [level; 3];
            for axis in 0..3 {
                at[axis] = along[axis].mul_add(offset, centre[axis]).floor().to_int();
                at[axis].store_array(&mut ends.at[axis]);
            }
            // Two bricks share a tag only if they lie 1024 apart, and then one of them merely misses this frame.
            let tag = at[0] + (at[1] << 10) + (at[2] << 20) + (level << 30);
            let tag = usable.select(tag, i32x16::splat(simd, NO_TAG));
            let left = tag.shift_elements_right::<1>(NO_TAG);
            ends.fresh =
                (usable & tag.simd_ne(left) & tag.simd_ne(i32x16::load_array_ref(simd, &ends.tags))).to_bitmask();
            tag.store_array(&mut ends.tags);
        }
    }
}

/// All of 16 values, or the even or odd ones of 32.
#[inline(always)]
fn sample<S: Simd>(simd: S, values: &[f32], odd: bool) -> f32x16<S> {
    let low = f32x16::from_slice(simd, &values[..16]);
    match values.get(16..32) {
        None => low,
        Some(high) if odd => low.unzip_high(f32x16::from_slice(simd, high)),
        Some(high) => low.unzip_low(f32x16::from_slice(simd, high)),
    }
}

/// The bricks at one end of the reach on sixteen rays.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Ends {
    tags: [i32; 16],
    at: [[i32; 16]; 3],
    /// One bit for each that is not the brick of the ray to its left, nor of the one above.
    fresh: u64,
}

/// The bricks of some rows, and the buffers for finding them.
pub(super) struct Found {
    pub bricks: BrickSet,
    /// Tags that are in `bricks`; a cache that spares most look-ups.
    recent: [i32; 1024],
    /// Of the last row.
    ends: Vec<[Ends; 2]>,
    /// Those of its points whose tags were not recent.
    novel: Vec<u32>,
}

impl Found {
    pub fn new(stride: usize) -> Self {
        let ends = vec![[Ends { tags: [NO_TAG; 16], at: [[0; 16]; 3], fresh: 0 }; 2]; stride / 16];
        Self { bricks: BrickSet::default(), recent: [NO_TAG; _], ends, novel: vec![0; 2 * stride] }
    }
}
