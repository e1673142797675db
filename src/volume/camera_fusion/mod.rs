//! Projective fusion of depth images (Steinbrücker, Sturm and Cremers, 2014).
//!
//! Each brick is updated by one thread from the frame alone, so the result does not depend on the number of threads.

mod allocate;
mod color;
mod holes;
mod rays;
mod readings;
#[cfg(test)]
mod tests;
mod update;

use std::sync::Arc;

use fearless_simd::{Level, dispatch};
use nalgebra::Isometry3;
use rayon::prelude::*;

use self::allocate::Allocator;
use self::color::Registration;
use self::rays::Rays;
use self::readings::Readings;
use self::update::{Scratch, Updater};
use super::key::slots;
use super::lanes::Projector;
use super::{BrickSet, Volume};
use crate::config::DepthSettings;
use crate::frame::{ColorImage, DepthImage};
use crate::{Camera, Pose};

/// Image rows that one task prepares: few enough to stay in its cache.
const STRIP_ROWS: usize = 24;

/// A decoded frame with the cameras that took it. Each camera has its image's size.
#[derive(Clone)]
pub(crate) struct View {
    pub depth: DepthImage,
    pub camera: Camera,
    pub metres_per_unit: f64,
    /// The image, its camera and `color_from_depth`.
    pub color: Option<(ColorImage, Camera, Pose)>,
}

/// Fuses the frames of one camera. It keeps the camera's tables and the buffers of a frame.
pub(crate) struct CameraFusion {
    simd: Level,
    settings: DepthSettings,
    rays: Rays,
    registration: Option<Registration>,
    /// A reading and its colour for each pixel, then an empty pair for all that is out of view.
    pixels: Vec<u64>,
}

impl CameraFusion {
    pub fn new(camera: &Camera, settings: DepthSettings) -> Self {
        let rays = Rays::new(camera);
        Self { simd: Level::new(), settings, pixels: vec![0; rays.x.len() + 1], rays, registration: None }
    }

    pub fn fuse(&mut self, volume: &mut Volume, view: &View, volume_from_camera: &Pose) {
        if self.rays.camera != view.camera {
            *self = Self::new(&view.camera, self.settings);
        }
        // One scope keeps the workers awake from each step to the next.
        rayon::scope(|_| {
            let mut touched = self.prepare(volume, view, &volume_from_camera.0);
            touched.extend(volume.existing(&touched.ancestors(volume.settings.levels)).chunks());
            self.update(volume, &touched, &volume_from_camera.0);
        });
    }

    /// Pairs each pixel's reading with its colour, and finds the bricks round the readings.
    fn prepare(&mut self, volume: &Volume, view: &View, volume_from_camera: &Isometry3<f64>) -> BrickSet {
        let filled =
            (self.settings.fill_holes > 0).then(|| holes::fill(&view.depth, self.settings.fill_holes as usize));
        let (level, rays) = (self.simd, &self.rays);
        let depth = filled.as_ref().unwrap_or(&view.depth);
        let readings = Readings::new(depth, view.metres_per_unit, rays.stride, &self.settings, volume.settings.voxel);
        let allocator = Allocator::new(volume, rays, self.settings.max_range, volume_from_camera);
        let color = view.color.as_ref().filter(|_| self.settings.color).map(|(image, camera, color_from_depth)| {
            self.registration.take_if(|known| !known.serves(camera, color_from_depth));
            let registration = self.registration.get_or_insert_with(|| Registration::new(camera, color_from_depth));
            (image, registration.sources(level, rays, &readings))
        });

        let strips = self.pixels[..rays.x.len()].par_chunks_mut(STRIP_ROWS * rays.stride).enumerate();
        let found = strips.map_init(Vec::new, |packed, (strip, pixels)| {
            let first_row = strip * STRIP_ROWS;
            packed.resize(pixels.len(), 0);
            dispatch!(level, simd => {
                readings.pack(simd, first_row, packed);
                color::pair(simd, packed, color.map(|(image, sources)| (image, &sources[first_row * rays.stride..])), pixels);
                allocator.bricks(simd, first_row, packed)
            })
        });
        found.collect::<Vec<_>>().iter().flat_map(BrickSet::chunks).collect()
    }

    fn update(&self, volume: &mut Volume, touched: &BrickSet, volume_from_camera: &Isometry3<f64>) {
        let updater = Updater {
            settings: volume.settings,
            camera_from_volume: volume_from_camera.inverse().to_matrix(),
            projector: Projector::new(&self.rays.camera, self.rays.stride),
        };
        volume.edit(touched).into_par_iter().with_max_len(8).for_each_init(
            || Scratch::new(&self.pixels),
            |scratch, (entry, mask)| {
                let chunk = Arc::make_mut(&mut entry.chunk);
                let mut slots = slots(mask).peekable();
                while let Some(slot) = slots.next() {
                    let next =
                        chunk.bricks[*slots.peek().unwrap_or(&slot)].as_ref().map_or(std::ptr::null(), Arc::as_ptr);
                    let brick = chunk.edit(slot, entry.revision);
                    let next = if next.is_null() { &raw const *brick } else { next };
                    dispatch!(self.simd, simd => updater.update(simd, entry.key.brick(slot), brick, next, scratch));
                }
            },
        );
    }
}
