//! Finds the colour of each depth pixel through the colour camera's own calibration.

use fearless_simd::{Level, dispatch, f32x8, i32x8, prelude::*};
use rayon::prelude::*;

use super::readings::{Readings, depth_of};
use crate::frame::ColorImage;
use crate::volume::Rgb;
use crate::volume::lanes::{Projector, gather};
use crate::volume::rays::Rays;
use crate::{Camera, Pose};

/// Pixels that one task handles.
const BATCH: usize = 16384;
/// Cameras closer than this many metres see the same things, whatever the depth.
const SAME_PLACE: f64 = 1e-4;
/// A point this much deeper than the nearest at its place in the colour image is hidden.
const HIDDEN: f32 = 1.05;

/// Puts an [`Rgb`] beside each reading, from an image and the [sources](Registration::sources) of those readings.
#[inline(always)]
pub(super) fn pair<S: Simd>(simd: S, readings: &[i32], color: Option<(&ColorImage, &[i32])>, pairs: &mut [u64]) {
    let pairs: &mut [[[i32; 8]; 2]] = bytemuck::cast_slice_mut(pairs);
    for (at, (readings, [low, high])) in readings.as_chunks::<8>().0.iter().zip(pairs).enumerate() {
        let readings = i32x8::load_array_ref(simd, readings);
        let mut colors = i32x8::splat(simd, 0);
        if let Some((image, sources)) = color {
            let sources = i32x8::load_array_ref(simd, &sources.as_chunks().0[at]);
            let seen = sources.simd_ge(0) & readings.simd_ne(0);
            colors = (gather(bytemuck::cast_slice(&image.pixels), sources) | Rgb::SEEN) & seen.to_vector();
        }
        let (first, second) = readings.interleave(colors);
        first.store_array(low);
        second.store_array(high);
    }
}

pub(super) struct Registration {
    camera: Camera,
    color_from_depth: Pose,
    sources: Vec<i32>,
}

impl Registration {
    pub fn new(camera: &Camera, color_from_depth: &Pose) -> Self {
        Self { camera: *camera, color_from_depth: *color_from_depth, sources: Vec::new() }
    }

    pub fn serves(&self, camera: &Camera, color_from_depth: &Pose) -> bool {
        (&self.camera, &self.color_from_depth) == (camera, color_from_depth)
    }

    /// For each depth pixel, the index of its colour pixel, or -1 if the colour camera does not see its point.
    pub fn sources(&mut self, level: Level, rays: &Rays, readings: &Readings) -> &[i32] {
        if self.color_from_depth.0.translation.vector.norm() > SAME_PLACE {
            let mut packed = vec![0; rays.x.len()];
            dispatch!(level, simd => readings.pack(simd, 0, &mut packed));
            self.project(level, rays, Some(&packed));
            self.hide_occluded(rays, &packed);
        } else if self.sources.is_empty() {
            self.project(level, rays, None);
        }
        &self.sources
    }

    /// Projects each pixel's point, or with no readings its ray, into the colour image.
    fn project(&mut self, level: Level, rays: &Rays, readings: Option<&[i32]>) {
        let projector = Projector::new(&self.camera, self.camera.width as usize);
        let matrix = self.color_from_depth.0.to_matrix().cast::<f32>();
        self.sources.resize(rays.x.len(), -1);
        self.sources.par_chunks_mut(BATCH).enumerate().for_each(|(batch, sources)| {
            dispatch!(level, simd => {
                for (at, sources) in (batch * BATCH..).step_by(8).zip(sources.as_chunks_mut::<8>().0) {
                    let (x, y) = (f32x8::from_slice(simd, &rays.x[at..at + 8]), f32x8::from_slice(simd, &rays.y[at..at + 8]));
                    let depth = match readings {
                        Some(readings) => depth_of(i32x8::from_slice(simd, &readings[at..at + 8])),
                        None => f32x8::splat(simd, 1.0),
                    };
                    let mut point = [depth; 3];
                    for (axis, point) in point.iter_mut().enumerate() {
                        let along = x.mul_add(matrix[(axis, 0)], y.mul_add(matrix[(axis, 1)], matrix[(axis, 2)]));
                        *point = along.mul_add(depth, matrix[(axis, 3)]);
                    }
                    (projector.pixel(point) | depth.simd_le(0.0).to_vector()).store_array(sources);
                }
            });
        });
    }

    /// Drops the colour of points that something nearer hides from the colour camera, by a coarse depth buffer.
    fn hide_occluded(&mut self, rays: &Rays, readings: &[i32]) {
        // A cell is wider than the gap between two depth pixels' points, so nothing shows through an occluder.
        let shift = (1.5 * self.camera.fx / rays.camera.fx).abs().log2().ceil().clamp(0.0, 8.0) as u32;
        let width = self.camera.width;
        let columns = (width >> shift) + 1;
        let cell =
            |source: i32| (((source as u32 / width) >> shift) * columns + ((source as u32 % width) >> shift)) as usize;
        let depths: &[f32] = bytemuck::cast_slice(readings);
        let mut nearest = vec![f32::INFINITY; (columns * ((self.camera.height >> shift) + 1)) as usize];
        for (&source, &depth) in self.sources.iter().zip(depths).filter(|&(&source, _)| source >= 0) {
            let nearest = &mut nearest[cell(source)];
            *nearest = nearest.min(depth);
        }
        self.sources.par_iter_mut().zip(depths).with_min_len(BATCH).for_each(|(source, &depth)| {
            if *source >= 0 && depth > nearest[cell(*source)] * HIDDEN {
                *source = -1;
            }
        });
    }
}
