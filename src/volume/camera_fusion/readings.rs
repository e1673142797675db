//! Packs each pixel's depth and weight into 32 bits, so that a voxel needs one look-up.
//!
//! A reading is an `f32` depth in metres whose lowest byte holds the weight. That moves the depth by at most one part
//! in 2¹⁵. A pixel with no usable depth is 0.

use fearless_simd::{f32x16, i32x16, prelude::*};

use crate::config::DepthSettings;
use crate::frame::{DepthImage, DepthPixels};

/// The weight of a reading with no noise.
pub(super) const FULL_WEIGHT: i32 = 255;

#[inline(always)]
pub(super) fn depth_of<S: Simd>(readings: i32x16<S>) -> f32x16<S> {
    readings.bitcast()
}

#[inline(always)]
pub(super) fn weight_of<S: Simd>(readings: i32x16<S>) -> f32x16<S> {
    (readings & FULL_WEIGHT).to_float()
}

/// Weighs a reading by the inverse of its variance: the sensor's, which grows with the fourth power of depth, plus a
/// voxel squared for what pose and discretisation add at any depth.
pub(super) struct Readings<'a> {
    image: &'a DepthImage,
    stride: usize,
    metres_per_unit: f32,
    range: [f32; 2],
    noise_in_voxels: f32,
}

impl<'a> Readings<'a> {
    pub fn new(
        image: &'a DepthImage,
        metres_per_unit: f64,
        stride: usize,
        settings: &DepthSettings,
        voxel: f64,
    ) -> Self {
        Self {
            image,
            stride,
            metres_per_unit: metres_per_unit as f32,
            range: [settings.min_range as f32, settings.max_range as f32],
            noise_in_voxels: (settings.noise / voxel) as f32,
        }
    }

    /// Fills `readings`, a stride to a row, from the image's rows that start at `first_row`.
    #[inline(always)]
    pub fn pack<S: Simd>(&self, simd: S, first_row: usize, readings: &mut [i32]) {
        for (row, readings) in (first_row..).zip(readings.chunks_exact_mut(self.stride)) {
            match &self.image.pixels {
                DepthPixels::F32(pixels) => self.pack_row(simd, pixels, row, readings),
                DepthPixels::U16(pixels) => self.pack_row(simd, pixels, row, readings),
            }
        }
    }

    #[inline(always)]
    fn pack_row<S: Simd, T: Copy + Into<f32>>(&self, simd: S, pixels: &[T], row: usize, readings: &mut [i32]) {
        let width = self.image.width as usize;
        let ((whole, rest), readings) = (pixels[row * width..][..width].as_chunks::<16>(), readings.as_chunks_mut().0);
        for (pixels, readings) in whole.iter().zip(&mut *readings) {
            self.reading(f32x16::from_fn(simd, |lane| pixels[lane].into())).store_array(readings);
        }
        if let Some(readings) = readings.get_mut(whole.len()) {
            let units = f32x16::from_fn(simd, |lane| rest.get(lane).map_or(0.0, |&unit| unit.into()));
            self.reading(units).store_array(readings);
        }
    }

    #[inline(always)]
    fn reading<S: Simd>(&self, units: f32x16<S>) -> i32x16<S> {
        let depth = units * self.metres_per_unit;
        let usable = depth.simd_gt(self.range[0]) & depth.simd_le(self.range[1]) & units.simd_ne(f32::from(u16::MAX));
        let noise = depth * depth * self.noise_in_voxels;
        let weight = (f32x16::splat(depth.simd, FULL_WEIGHT as f32) / noise.mul_add(noise, 1.0)).max(1.0);
        (depth.bitcast::<i32x16<S>>() & !FULL_WEIGHT | weight.to_int::<i32x16<S>>()) & usable.to_vector()
    }
}
