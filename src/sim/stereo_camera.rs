//! A simulated stereo rig.

use nalgebra::Vector3;

use super::cast::{Hits, Rays};
use super::noise::Stream;
use super::{Noise, Scene};
use crate::frame::StereoRig;
use crate::{Calibration, Camera, Image, PixelFormat, Pose, Stamp, StereoFrame};

const SENSOR: &str = "sim_stereo";
/// Where a pixel is sampled, from its centre. No two share a row or a column, which smooths upright edges best.
const SAMPLES: [[f64; 2]; 4] = [[-0.375, -0.125], [0.125, -0.375], [0.375, 0.125], [-0.125, 0.375]];
/// In metres. Beyond it is sky.
const RANGE: f32 = 300.0;
/// With noise, the right camera takes in this much of the light that the left one does.
const RIGHT_EXPOSURE: f32 = 0.92;

/// Renders colour through any two lenses. Making one traces every pixel, so keep it between frames.
#[derive(Clone, Debug)]
pub(crate) struct StereoCamera {
    rig: StereoRig,
    /// For the left and the right camera, the rays of each sample.
    rays: [[Rays; SAMPLES.len()]; 2],
}

impl StereoCamera {
    pub fn new(rig: StereoRig) -> Self {
        Self { rig, rays: [rig.left, rig.right].map(|camera| SAMPLES.map(|offset| Rays::of(&camera, offset))) }
    }

    /// Two equal cameras that face the same way, `baseline` metres apart.
    pub fn parallel(camera: Camera, baseline: f64) -> Self {
        Self::new(StereoRig { left: camera, right: camera, right_from_left: Pose::at(Vector3::x() * -baseline) })
    }

    pub fn calibration(&self) -> Calibration {
        let StereoRig { left, right, right_from_left } = self.rig;
        Calibration::stereo(SENSOR, left, right, right_from_left).expect("the rig is sound")
    }

    /// A pair of raw `Rgb8` images.
    pub fn frame(&self, scene: &Scene, world_from_left: &Pose, stamp: Stamp, noise: Option<Noise>) -> StereoFrame {
        let poses = [*world_from_left, *world_from_left * self.rig.right_from_left.inverse()];
        let image = |side: usize| self.image(side, scene, &poses[side], noise);
        let (left, right) = rayon::join(|| image(0), || image(1));
        StereoFrame::new(SENSOR, stamp, left, right)
    }

    /// The exact depth at the centre of each pixel of the left image, in metres; infinite for the sky.
    #[cfg(test)]
    pub fn true_depth(&self, scene: &Scene, world_from_left: &Pose) -> Vec<f32> {
        Hits::cast(scene, world_from_left, &Rays::of(&self.rig.left, [0.0; 2]), RANGE).depth
    }

    pub(super) fn image(&self, side: usize, scene: &Scene, world_from_camera: &Pose, noise: Option<Noise>) -> Image {
        let Camera { width, height, .. } = [self.rig.left, self.rig.right][side];
        let mut light = vec![Vector3::zeros(); (width * height) as usize];
        for rays in &self.rays[side] {
            let hits = Hits::cast(scene, world_from_camera, rays, RANGE);
            for (pixel, sum) in light.iter_mut().enumerate() {
                *sum += hits.surface(pixel).map_or_else(|| hits.sky(pixel), |surface| surface.color);
            }
        }
        let exposure = if side == 1 && noise.is_some() { RIGHT_EXPOSURE } else { 1.0 } / SAMPLES.len() as f32;
        let mut bytes = Vec::with_capacity(3 * light.len());
        for (row, light) in light.chunks(width as usize).enumerate() {
            let mut noise = noise.map(|noise| noise.row(Stream::Color, 2 * row + side));
            for light in light {
                let grain = noise.as_mut().map_or([0.0; 3], |noise| noise.color());
                bytes.extend([0, 1, 2].map(|channel| (light[channel] * exposure + grain[channel] + 0.5) as u8));
            }
        }
        Image::raw(width, height, PixelFormat::Rgb8, 0, bytes).expect("there are three bytes for each pixel")
    }
}
