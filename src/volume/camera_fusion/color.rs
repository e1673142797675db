//! Finds the colour of each depth pixel through the colour camera's own calibration.

use fearless_simd::{Level, dispatch, f32x16, i32x16, prelude::*};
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

/// Which colour pixel each depth pixel has.
#[derive(Default)]
pub(super) struct Sources {
    /// For each depth pixel, the index of its colour pixel, or -1 if the colour camera does not see its point.
    indices: Vec<i32>,
    /// For each row, a row that has the same indices but for a shift, and that shift. Where the cameras are parallel
    /// pinholes, one row then serves all and stays in the cache.
    rows: Vec<(usize, i32)>,
}

impl Sources {
    fn share_rows(&mut self, stride: usize) {
        let rows: Vec<_> = self.indices.chunks_exact(stride).collect();
        let mut model = 0;
        let share = |(row, own): (usize, &&[i32])| {
            let pairs = || own.iter().zip(rows[model]);
            let shift = pairs().find(|&(&own, _)| own >= 0).map_or(0, |(own, other)| own - other);
            if pairs().all(|(&own, &other)| if own < 0 { other < 0 } else { other >= 0 && own == other + shift }) {
                return (model, shift);
            }
            model = row;
            (row, 0)
        };
        self.rows = rows.iter().enumerate().map(share).collect();
    }
}

/// Puts an [`Rgb`] beside each reading of a row.
#[inline(always)]
pub(super) fn pair<S: Simd>(
    simd: S,
    (row, readings): (usize, &[i32]),
    color: Option<(&ColorImage, &Sources)>,
    pairs: &mut [u64],
) {
    let pairs: &mut [[[i32; 16]; 2]] = bytemuck::cast_slice_mut(pairs);
    let color = color.map(|(image, sources)| {
        let (row, shift) = sources.rows[row];
        (bytemuck::cast_slice(&image.pixels), sources.indices[row * readings.len()..].as_chunks().0, shift)
    });
    for (at, (readings, [low, high])) in readings.as_chunks().0.iter().zip(pairs).enumerate() {
        let readings = i32x16::load_array_ref(simd, readings);
        let mut colors = i32x16::splat(simd, 0);
        if let Some((image, sources, shift)) = color {
            let sources = i32x16::load_array_ref(simd, &sources[at]);
            let seen = sources.simd_ge(0) & readings.simd_ne(0);
            colors = seen.select(look_up(image, sources + shift) | Rgb::SEEN, colors);
        }
        let (first, second) = readings.interleave(colors);
        first.store_array(low);
        second.store_array(high);
    }
}

/// Colour that is registered to depth lies in a row, and needs no gathering.
#[inline(always)]
fn look_up<S: Simd>(image: &[i32], indices: i32x16<S>) -> i32x16<S> {
    let in_a_row = indices.simd_eq(i32x16::from_fn(indices.simd, |lane| lane as i32) + indices[0]).all_true();
    match image.get(indices[0] as usize..).and_then(<[i32]>::first_chunk) {
        Some(colors) if in_a_row => i32x16::load_array_ref(indices.simd, colors),
        _ => gather::<S, 1>(image, indices)[0],
    }
}

pub(super) struct Registration {
    camera: Camera,
    color_from_depth: Pose,
    sources: Sources,
}

impl Registration {
    pub fn new(camera: &Camera, color_from_depth: &Pose) -> Self {
        Self { camera: *camera, color_from_depth: *color_from_depth, sources: Sources::default() }
    }

    pub fn serves(&self, camera: &Camera, color_from_depth: &Pose) -> bool {
        (&self.camera, &self.color_from_depth) == (camera, color_from_depth)
    }

    pub fn sources(&mut self, level: Level, rays: &Rays, readings: &Readings) -> &Sources {
        if self.color_from_depth.0.translation.vector.norm() > SAME_PLACE {
            let mut packed = vec![0; rays.x.len()];
            dispatch!(level, simd => readings.pack(simd, 0, &mut packed));
            self.project(level, rays, Some(&packed));
            self.hide_occluded(rays, &packed);
            self.sources.rows = (0..rays.camera.height as usize).map(|row| (row, 0)).collect();
        } else if self.sources.indices.is_empty() {
            self.project(level, rays, None);
            self.sources.share_rows(rays.stride);
        }
        &self.sources
    }

    /// Projects each pixel's point, or with no readings its ray, into the colour image.
    fn project(&mut self, level: Level, rays: &Rays, readings: Option<&[i32]>) {
        let projector = Projector::new(&self.camera, self.camera.width as usize);
        let matrix = self.color_from_depth.0.to_matrix().cast::<f32>();
        self.sources.indices.resize(rays.x.len(), -1);
        self.sources.indices.par_chunks_mut(BATCH).enumerate().for_each(|(batch, sources)| {
            dispatch!(level, simd => {
                for (at, sources) in (batch * BATCH..).step_by(16).zip(sources.as_chunks_mut::<16>().0) {
                    let (x, y) = (f32x16::from_slice(simd, &rays.x[at..][..16]), f32x16::from_slice(simd, &rays.y[at..][..16]));
                    let depth = match readings {
                        Some(readings) => depth_of(i32x16::from_slice(simd, &readings[at..][..16])),
                        None => f32x16::splat(simd, 1.0),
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
        for (&source, &depth) in self.sources.indices.iter().zip(depths).filter(|&(&source, _)| source >= 0) {
            let nearest = &mut nearest[cell(source)];
            *nearest = nearest.min(depth);
        }
        self.sources.indices.par_iter_mut().zip(depths).with_min_len(BATCH).for_each(|(source, &depth)| {
            if *source >= 0 && depth > nearest[cell(*source)] * HIDDEN {
                *source = -1;
            }
        });
    }
}
