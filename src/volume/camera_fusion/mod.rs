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
use self::readings::Weighing;
use self::update::{COLOR_BAND, Scratch, Updater};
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
    /// Packed depth and weight for each pixel, then one empty reading for all that is out of view.
    readings: Vec<i32>,
    /// The colour of each depth pixel, laid out alike.
    colors: Vec<i32>,
}

impl CameraFusion {
    pub fn new(camera: &Camera, settings: DepthSettings) -> Self {
        let rays = Rays::new(camera);
        let (readings, colors) = (vec![0; rays.x.len() + 1], vec![0; rays.x.len() + 1]);
        Self { simd: Level::new(), settings, rays, registration: None, readings, colors }
    }

    pub fn fuse(&mut self, volume: &mut Volume, view: &View, volume_from_camera: &Pose) {
        if self.rays.camera != view.camera {
            *self = Self::new(&view.camera, self.settings);
        }
        // One scope keeps the workers awake from each step to the next.
        rayon::scope(|_| {
            let mut touched = self.read_depth(volume, view, &volume_from_camera.0);
            touched.extend(volume.existing(&touched.ancestors(volume.settings.levels)).chunks());
            let colored = self.read_color(view);
            self.update(volume, &touched, &volume_from_camera.0, colored);
        });
    }

    /// Packs the readings, and finds the bricks in the band round them.
    fn read_depth(&mut self, volume: &Volume, view: &View, volume_from_camera: &Isometry3<f64>) -> BrickSet {
        let filled =
            (self.settings.fill_holes > 0).then(|| holes::fill(&view.depth, self.settings.fill_holes as usize));
        let depth = filled.as_ref().unwrap_or(&view.depth);
        let weighing = Weighing::new(&self.settings, view.metres_per_unit, volume.settings.voxel);
        let allocator = Allocator::new(volume, &self.rays, self.settings.max_range, volume_from_camera);
        let (level, stride) = (self.simd, self.rays.stride);
        let strips = self.readings[..self.rays.x.len()].par_chunks_mut(STRIP_ROWS * stride).enumerate();
        let found = strips.map(|(strip, readings)| {
            dispatch!(level, simd => {
                weighing.pack(simd, depth, strip * STRIP_ROWS, stride, readings);
                allocator.bricks(simd, strip * STRIP_ROWS, readings)
            })
        });
        found.collect::<Vec<_>>().iter().flat_map(BrickSet::chunks).collect()
    }

    /// Looks up the colour of each depth pixel. False if the frame has none.
    fn read_color(&mut self, view: &View) -> bool {
        let Some((image, camera, color_from_depth)) = view.color.as_ref().filter(|_| self.settings.color) else {
            return false;
        };
        self.registration.take_if(|known| !known.serves(camera, color_from_depth));
        let registration = self.registration.get_or_insert_with(|| Registration::new(camera, color_from_depth));
        let pixels = self.rays.x.len();
        registration.look_up(self.simd, &self.rays, &self.readings[..pixels], image, &mut self.colors[..pixels]);
        true
    }

    fn update(&self, volume: &mut Volume, touched: &BrickSet, volume_from_camera: &Isometry3<f64>, colored: bool) {
        let updater = Updater {
            settings: volume.settings,
            camera_from_volume: volume_from_camera.inverse().to_matrix(),
            color_band: COLOR_BAND / volume.settings.band as f32,
            projector: Projector::new(&self.rays.camera, self.rays.stride),
            readings: &self.readings,
            colors: colored.then_some(&self.colors),
        };
        volume.edit(touched).into_par_iter().for_each_init(Scratch::new, |scratch, (entry, mask)| {
            let chunk = Arc::make_mut(&mut entry.chunk);
            let mut slots = slots(mask).peekable();
            while let Some(slot) = slots.next() {
                let next = chunk.bricks[*slots.peek().unwrap_or(&slot)].as_ref().map_or(std::ptr::null(), Arc::as_ptr);
                let brick = chunk.edit(slot, entry.revision);
                let next = if next.is_null() { &raw const *brick } else { next };
                dispatch!(self.simd, simd => updater.update(simd, entry.key.brick(slot), brick, next, scratch));
            }
        });
    }
}
