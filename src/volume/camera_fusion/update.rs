//! The inner loop: one brick takes in one frame, a row of eight voxels at a time.

use fearless_simd::{f32x8, i32x8, prelude::*};
use nalgebra::{Matrix3, Matrix4, Vector3, Vector4};

use super::readings::{FULL_WEIGHT, depth_of, weight_of};
use crate::config::VolumeSettings;
use crate::paging::slots;
use crate::volume::blend::{average, tint};
use crate::volume::brick::ROWS;
use crate::volume::lanes::{PairLookup, Projector, prefetch};
use crate::volume::{Brick, BrickKey, SIDE};

/// Voxels up to this many voxels from a reading take its colour.
pub(super) const COLOR_BAND: f32 = 2.0;
/// A reading of full weight moves a colour at least this far. Eight bits would stall on smaller steps.
pub(super) const COLOR_STEP: f32 = 0.125;

/// Real poses leave frames about this many metres apart, however good the sensor.
const MISALIGNMENT: f64 = 0.01;

pub(super) struct Updater {
    pub settings: VolumeSettings,
    /// The standard deviation of a reading at 1 m.
    pub noise: f64,
    pub camera_from_volume: Matrix4<f64>,
    pub projector: Projector,
}

/// One value for each voxel of a brick, by rows.
type Rows<T> = [[T; SIDE]; ROWS];

/// What one pass over a brick leaves for the next. Short passes keep more rows in flight than one long one would.
#[repr(C, align(64))]
pub(super) struct Scratch<'a> {
    colors: Rows<i32>,
    /// First each voxel's depth, then its distance from its reading in bands.
    distances: Rows<f32>,
    /// First the reading, then its weight, then how far its colour counts.
    weights: Rows<f32>,
    pixels: PairLookup<'a, ROWS>,
}

impl<'a> Scratch<'a> {
    /// `pixels` holds a reading and a colour for each pixel.
    pub fn new(pixels: &'a [u64]) -> Self {
        let zeros = [[0.0; SIDE]; ROWS];
        Self { colors: [[0; SIDE]; ROWS], distances: zeros, weights: zeros, pixels: PairLookup::new(pixels) }
    }
}

impl Updater {
    /// `next` is the brick that comes after this one. It is fetched into the cache meanwhile.
    #[inline(always)]
    pub fn update<S: Simd>(
        &self,
        simd: S,
        key: BrickKey,
        brick: &mut Brick,
        next: *const Brick,
        scratch: &mut Scratch,
    ) {
        let voxel = self.settings.voxel * f64::from(1 << key.level);
        self.project(simd, key, voxel, scratch);
        for row in 0..ROWS {
            prefetch(next.cast::<u8>().wrapping_add(size_of::<Brick>() / ROWS * row));
            let (readings, colors) = scratch.pixels.fetch(simd, row);
            readings.bitcast::<f32x8<S>>().store_array(&mut scratch.weights[row]);
            colors.store_array(&mut scratch.colors[row]);
        }
        let (seen_rows, colored_rows) =
            self.measure(simd, voxel, self.behind(voxel, scratch.distances[ROWS / 2][0]), scratch);
        let voxels: &mut Rows<i32> = bytemuck::cast_mut(&mut brick.voxels);
        for row in slots(seen_rows) {
            let weight = f32x8::load_array_ref(simd, &scratch.weights[row]);
            let share = average(&mut voxels[row], f32x8::load_array_ref(simd, &scratch.distances[row]), weight);
            share.max(weight * (COLOR_STEP / FULL_WEIGHT as f32)).store_array(&mut scratch.weights[row]);
        }
        let colors: &mut Rows<i32> = bytemuck::cast_mut(&mut brick.colors);
        for row in slots(colored_rows) {
            let seen = i32x8::load_array_ref(simd, &scratch.colors[row]);
            tint(&mut colors[row], seen, f32x8::load_array_ref(simd, &scratch.weights[row]));
        }
    }

    /// The pixel and depth of each voxel, walking the brick by constant steps in the camera's frame.
    #[inline(always)]
    fn project<S: Simd>(&self, simd: S, key: BrickKey, voxel: f64, scratch: &mut Scratch) {
        let centre = |axis: usize| (f64::from(key.at[axis]) * SIDE as f64 + 0.5) * voxel;
        let first = (self.camera_from_volume * Vector4::new(centre(0), centre(1), centre(2), 1.0)).xyz().cast::<f32>();
        let steps = (self.camera_from_volume.fixed_view::<3, 3>(0, 0) * voxel).cast::<f32>();
        match self.projector.inner_matrix(simd, &first, &(steps * (SIDE - 1) as f32)) {
            Some(matrix) => walk(
                simd,
                matrix * first,
                matrix * steps,
                scratch,
                #[inline(always)]
                |point| self.projector.inner_pixel(point),
            ),
            None => walk(
                simd,
                first,
                steps,
                scratch,
                #[inline(always)]
                |point| self.projector.pixel(point),
            ),
        }
    }

    /// The share of the band that is filled behind a reading. A deep one averages errors out without bias, but draws a
    /// silhouette out into a flap. So it is whole only where errors reach a voxel.
    #[inline(always)]
    fn behind(&self, voxel: f64, depth: f32) -> f32 {
        let error = MISALIGNMENT.max(self.noise * f64::from(depth).powi(2));
        (error / voxel).max((2.0 / self.settings.band).max(0.5)).min(1.0) as f32
    }

    /// Turns readings into distances and weights. Returns the rows that get any, and those that get colour.
    #[inline(always)]
    fn measure<S: Simd>(&self, simd: S, voxel: f64, behind: f32, scratch: &mut Scratch) -> (u64, u64) {
        let per_band = (1.0 / (self.settings.band * voxel)) as f32;
        let color_band = (COLOR_BAND / self.settings.band as f32).min(1.0);
        let (mut seen_rows, mut colored_rows) = (0, 0);
        for row in (0..ROWS).rev() {
            let readings: i32x8<S> = f32x8::load_array_ref(simd, &scratch.weights[row]).bitcast();
            let distance = (depth_of(readings) - f32x8::load_array_ref(simd, &scratch.distances[row])) * per_band;
            let seen = distance.simd_gt(-behind);
            let colors =
                i32x8::load_array_ref(simd, &scratch.colors[row]) & distance.abs().simd_lt(color_band).to_vector();
            distance.min(1.0).store_array(&mut scratch.distances[row]);
            weight_of(readings & seen.to_vector()).store_array(&mut scratch.weights[row]);
            colors.store_array(&mut scratch.colors[row]);
            seen_rows = 2 * seen_rows + u64::from(seen.any_true());
            colored_rows = 2 * colored_rows + u64::from(colors.simd_lt(0).any_true());
        }
        (seen_rows, colored_rows)
    }
}

#[inline(always)]
fn walk<S: Simd>(
    simd: S,
    first: Vector3<f32>,
    steps: Matrix3<f32>,
    scratch: &mut Scratch,
    pixel: impl Fn([f32x8<S>; 3]) -> i32x8<S>,
) {
    let lanes = f32x8::load_array(simd, [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]);
    let mut slab = [lanes; 3];
    for axis in 0..3 {
        slab[axis] = lanes.mul_add(steps[(axis, 0)], first[axis]);
    }
    for z in 0..SIDE {
        let mut point = slab;
        for row in z * SIDE..(z + 1) * SIDE {
            scratch.pixels.aim(row, pixel(point));
            point[2].store_array(&mut scratch.distances[row]);
            for axis in 0..3 {
                point[axis] += steps[(axis, 1)];
            }
        }
        for axis in 0..3 {
            slab[axis] += steps[(axis, 2)];
        }
    }
}
