//! Projective fusion of depth images (Steinbrücker, Sturm and Cremers, 2014).
//!
//! Each brick is updated by one thread from the frame alone, so the result does not depend on the number of threads.

mod allocate;
mod color;
mod holes;
mod readings;
#[cfg(test)]
mod tests;
mod update;

use fearless_simd::{Level, dispatch};
use nalgebra::Isometry3;
use rayon::prelude::*;

use self::allocate::{Allocator, Found};
use self::color::Registration;
use self::readings::Readings;
use self::update::{Scratch, Updater};
use super::lanes::Projector;
use super::rays::Rays;
use super::{BrickSet, ChunkKey, Volume};
use crate::config::{DepthSettings, VolumeSettings};
use crate::frame::{ColorImage, DepthImage};
use crate::paging::Patience;
use crate::{Camera, Pose};

/// Image rows that one task prepares.
const STRIP_ROWS: usize = 48;

/// A decoded frame with the cameras that took it. Each camera has its image's size.
#[derive(Clone)]
pub(crate) struct View {
    pub depth: DepthImage,
    pub camera: Camera,
    pub metres_per_unit: f64,
    /// The image, its camera and `color_from_depth`.
    pub color: Option<(ColorImage, Camera, Pose)>,
}

/// Fuses the frames of one camera, in two steps so that room can be made between them. It keeps the camera's tables
/// and the buffers of a frame.
pub(crate) struct CameraFusion {
    simd: Level,
    volume: VolumeSettings,
    settings: DepthSettings,
    frames: usize,
    volume_from_camera: Isometry3<f64>,
    rays: Rays,
    registration: Option<Registration>,
    /// A reading and its colour for each pixel, then an empty pair for all that is out of view.
    pixels: Vec<u64>,
}

impl CameraFusion {
    pub fn new(camera: &Camera, volume: VolumeSettings, settings: DepthSettings) -> Self {
        let rays = Rays::new(camera);
        let (pixels, volume_from_camera) = (vec![0; rays.x.len() + 1], Isometry3::identity());
        Self { simd: Level::new(), volume, settings, frames: 0, volume_from_camera, rays, registration: None, pixels }
    }

    /// Pairs each pixel's reading with its colour, and finds the bricks round the readings.
    pub fn prepare(&mut self, view: &View, volume_from_camera: &Pose) -> BrickSet {
        if self.rays.camera != view.camera {
            *self = Self::new(&view.camera, self.volume, self.settings);
        }
        (self.frames, self.volume_from_camera) = (self.frames + 1, volume_from_camera.0);
        let filled =
            (self.settings.fill_holes > 0).then(|| holes::fill(&view.depth, self.settings.fill_holes as usize));
        let (level, rays) = (self.simd, &self.rays);
        let depth = filled.as_ref().unwrap_or(&view.depth);
        let readings = Readings::new(depth, view.metres_per_unit, rays.stride, &self.settings, self.volume.voxel);
        let allocator =
            Allocator::new(&self.volume, rays, self.settings.max_range, &self.volume_from_camera, self.frames);
        let color = view.color.as_ref().filter(|_| self.settings.color).map(|(image, camera, color_from_depth)| {
            self.registration.take_if(|known| !known.serves(camera, color_from_depth));
            let registration = self.registration.get_or_insert_with(|| Registration::new(camera, color_from_depth));
            (image, registration.sources(level, rays, &readings))
        });

        let strips = self.pixels[..rays.x.len()].par_chunks_mut(STRIP_ROWS * rays.stride).enumerate();
        let found = strips.map(|(strip, pixels)| {
            let (mut packed, mut found) = (vec![0; rays.stride], Found::new(rays.stride));
            dispatch!(level, simd => for (row, pixels) in (strip * STRIP_ROWS..).zip(pixels.chunks_mut(rays.stride)) {
                readings.pack(simd, row, &mut packed);
                color::pair(simd, (row, &packed), color, pixels);
                allocator.follow_row(simd, (row, &packed), &mut found);
            });
            found.bricks
        });
        found.collect::<Vec<_>>().iter().flat_map(BrickSet::chunks).collect()
    }

    /// Fuses the prepared frame into some bricks.
    pub fn update(&self, volume: &mut Volume, bricks: &[(ChunkKey, u64)], patience: Patience) {
        let updater = Updater {
            settings: self.volume,
            noise: self.settings.noise,
            camera_from_volume: self.volume_from_camera.inverse().to_matrix(),
            projector: Projector::new(&self.rays.camera, self.rays.stride),
        };
        let mut turns = volume.turns(volume.extent().revision + 1, bricks.iter().copied());
        turns.sort_by_cached_key(|turn| updater.place_in_image(turn.key));
        turns.into_par_iter().with_max_len(16).for_each_init(
            || Scratch::new(&self.pixels),
            |scratch, turn| {
                let (key, mask) = (turn.key, turn.mask);
                turn.edit(patience, |chunk| {
                    chunk.grow(mask);
                    dispatch!(self.simd, simd => updater.update(simd, (key, mask), chunk, scratch));
                });
            },
        );
    }
}
