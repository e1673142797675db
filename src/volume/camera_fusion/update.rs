//! The inner loop: one brick takes in one frame, a row of eight voxels at a time.

use fearless_simd::{f32x8, i32x8, prelude::*, u16x16};
use nalgebra::{Matrix4, Point3};

use super::readings::{FULL_WEIGHT, depth_of, weight_of};
use crate::config::VolumeSettings;
use crate::volume::brick::ROWS;
use crate::volume::key::slots;
use crate::volume::lanes::{Projector, gather};
use crate::volume::{Brick, BrickKey, SIDE, Voxel};

/// Voxels up to this many voxels from a reading take its colour.
pub(super) const COLOR_BAND: f32 = 2.0;
/// A reading of full weight moves a colour at least this far. Eight bits would stall on smaller steps.
pub(super) const COLOR_STEP: f32 = 0.125;

pub(super) struct Updater<'a> {
    pub settings: VolumeSettings,
    pub camera_from_volume: Matrix4<f64>,
    pub projector: Projector,
    pub readings: &'a [i32],
    pub colors: Option<&'a [i32]>,
}

impl Updater<'_> {
    #[inline(always)]
    pub fn update<S: Simd>(&self, simd: S, key: BrickKey, brick: &mut Brick) {
        let voxel = self.settings.voxel * f64::from(1 << key.level);
        let (pixels, depths) = self.project(simd, key, voxel);
        let per_band = (1.0 / (self.settings.band * voxel)) as f32;
        let color_band = COLOR_BAND / self.settings.band as f32;

        let voxels: &mut [[i32; SIDE]; ROWS] = bytemuck::cast_mut(&mut brick.voxels);
        let (mut color_steps, mut color_rows) = ([f32x8::splat(simd, 0.0); ROWS], 0_u64);
        for row in 0..ROWS {
            let readings = gather(self.readings, pixels[row]);
            let distance = ((depth_of(readings) - depths[row]) * per_band).min(1.0);
            // What lies behind a surface is a guess: its weight falls to nothing over the far half of the band.
            let weight = (weight_of(readings) * distance.mul_add(2.0, 2.0).min(1.0).max(0.0)).ceil();
            let step = average(&mut voxels[row], distance, weight);

            let near = distance.abs().simd_lt(color_band) & weight.simd_gt(0.0);
            let step = step.max(weight * (COLOR_STEP / FULL_WEIGHT as f32));
            color_steps[row] = near.select(step, f32x8::splat(simd, 0.0));
            color_rows |= u64::from(near.any_true()) << row;
        }
        if let Some(image) = self.colors {
            let colors: &mut [[i32; SIDE]; ROWS] = bytemuck::cast_mut(&mut brick.colors);
            for row in slots(color_rows) {
                tint(&mut colors[row], gather(image, pixels[row]), color_steps[row]);
            }
        }
    }

    /// The pixel and depth of each voxel, walking the brick by constant steps in the camera's frame.
    #[inline(always)]
    fn project<S: Simd>(&self, simd: S, key: BrickKey, voxel: f64) -> ([i32x8<S>; ROWS], [f32x8<S>; ROWS]) {
        let first = Point3::from(key.at.map(|at| (f64::from(at) * SIDE as f64 + 0.5) * voxel));
        let first = (self.camera_from_volume * first.to_homogeneous()).cast::<f32>();
        let steps = (self.camera_from_volume.fixed_view::<3, 3>(0, 0) * voxel).cast::<f32>();
        let lanes = f32x8::load_array(simd, [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]);
        let mut slab = [lanes; 3];
        for axis in 0..3 {
            slab[axis] = lanes.mul_add(steps[(axis, 0)], first[axis]);
        }
        let (mut pixels, mut depths) = ([i32x8::splat(simd, 0); ROWS], [lanes; ROWS]);
        for z in 0..SIDE {
            let mut point = slab;
            for y in 0..SIDE {
                (pixels[z * SIDE + y], depths[z * SIDE + y]) = (self.projector.pixel(point), point[2]);
                for axis in 0..3 {
                    point[axis] += steps[(axis, 1)];
                }
            }
            for axis in 0..3 {
                slab[axis] += steps[(axis, 2)];
            }
        }
        (pixels, depths)
    }
}

/// The running weighted mean. Returns the share that the new reading has in it.
#[inline(always)]
fn average<S: Simd>(row: &mut [i32; SIDE], distance: f32x8<S>, weight: f32x8<S>) -> f32x8<S> {
    let old = i32x8::load_array_ref(distance.simd, row);
    let old_distance: f32x8<S> = (old >> 16).to_float();
    let total = (old & Voxel::MAX_WEIGHT).to_float::<f32x8<S>>() + weight;
    let share = weight / total.max(1.0);
    let mean = distance.mul_sub(Voxel::BAND as f32, old_distance).mul_add(share, old_distance).round_ties_even();
    (mean.to_int::<i32x8<S>>() << 16 | total.to_int::<i32x8<S>>().min(Voxel::MAX_WEIGHT)).store_array(row);
    share
}

/// Moves each colour `step` of the way to the one seen, or all the way if it is the voxel's first.
#[inline(always)]
fn tint<S: Simd>(row: &mut [i32; SIDE], seen: i32x8<S>, step: f32x8<S>) {
    let old = i32x8::load_array_ref(seen.simd, row);
    let part = old.simd_lt(0).select((step * 256.0).to_int::<i32x8<S>>(), i32x8::splat(seen.simd, 256));
    let part = part & (seen.simd_lt(0) & step.simd_gt(0.0)).to_vector();
    let part: u16x16<S> = (part << 16 | part).bitcast();
    let rest = u16x16::splat(seen.simd, 256) - part;
    // Red and blue are mixed in the low bytes of 16-bit lanes, then green and the flag in the high bytes.
    let (old, seen): (u16x16<S>, u16x16<S>) = (old.bitcast(), seen.bitcast());
    let low = ((old & 255) * rest + (seen & 255) * part + 128) >> 8;
    let high = ((old >> 8) * rest + (seen >> 8) * part + 128) & 0xff00;
    (low | high).bitcast::<i32x8<S>>().store_array(row);
}
