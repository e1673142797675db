//! A simulated RGB-D camera.

use super::cast::{Hits, Rays};
use super::noise::Stream;
use super::{Noise, Scene};
use crate::frame::RawLayout;
use crate::{Calibration, Camera, DepthFrame, Image, PixelFormat, Pose, Stamp};

/// The name of the simulated sensor.
const SENSOR: &str = "sim";

/// Renders millimetre depth and colour. Making one traces every pixel through the lens, so keep it between frames.
#[derive(Clone, Debug)]
pub(crate) struct DepthCamera {
    depth: Imager,
    /// The colour camera and `color_from_depth`, unless colour is registered to depth.
    color: Option<(Imager, Pose)>,
    /// The greatest depth that gives a reading, in metres.
    range: f32,
}

/// One view, row by row.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct View {
    /// In millimetres; 0 is no reading.
    pub depth: Vec<u16>,
    /// Black where nothing is seen.
    pub color: Vec<[u8; 3]>,
}

impl DepthCamera {
    /// With registered colour and a range of 10 m.
    pub fn new(camera: Camera) -> Self {
        Self { depth: Imager::new(camera), color: None, range: 10.0 }
    }

    #[cfg(test)]
    pub fn with_color(self, camera: Camera, color_from_depth: Pose) -> Self {
        Self { color: Some((Imager::new(camera), color_from_depth)), ..self }
    }

    /// Depths beyond 65 m do not fit in the image, whatever the range.
    #[cfg(test)]
    pub fn with_range(self, metres: f32) -> Self {
        Self { range: metres, ..self }
    }

    pub fn calibration(&self) -> Calibration {
        let calibration = Calibration::depth_camera(SENSOR, self.depth.camera).expect("the sensor's name is plain");
        match &self.color {
            Some((color, color_from_depth)) => {
                calibration.with_color(color.camera, *color_from_depth).expect("it is a depth camera")
            }
            None => calibration,
        }
    }

    pub fn render(&self, scene: &Scene, world_from_camera: &Pose, noise: Option<Noise>) -> View {
        let view = self.depth.render(scene, world_from_camera, self.range, noise);
        let Some((imager, color_from_depth)) = &self.color else { return view };
        let world_from_color = *world_from_camera * color_from_depth.inverse();
        View { color: imager.render(scene, &world_from_color, self.range, noise).color, ..view }
    }

    /// A view as the sensor would send it: raw `U16Le` depth and `Rgb8` colour.
    pub fn frame(&self, scene: &Scene, world_from_camera: &Pose, stamp: Stamp, noise: Option<Noise>) -> DepthFrame {
        let View { depth, color } = self.render(scene, world_from_camera, noise);
        let depth: Vec<_> = depth.into_iter().map(u16::to_le_bytes).collect();
        let color_imager = self.color.as_ref().map_or(&self.depth, |(imager, _)| imager);
        DepthFrame::new(SENSOR, stamp, self.depth.image(PixelFormat::U16Le, depth.into_flattened()))
            .with_color(color_imager.image(PixelFormat::Rgb8, color.into_flattened()))
    }
}

/// A camera and the ray of each of its pixels.
#[derive(Clone, Debug)]
struct Imager {
    camera: Camera,
    rays: Rays,
}

impl Imager {
    fn new(camera: Camera) -> Self {
        Self { camera, rays: Rays::of(&camera, [0.0; 2]) }
    }

    fn render(&self, scene: &Scene, world_from_camera: &Pose, range: f32, noise: Option<Noise>) -> View {
        let jittered = noise.map(|noise| self.jittered(noise));
        let hits = Hits::cast(scene, world_from_camera, jittered.as_ref().unwrap_or(&self.rays), range);
        let (width, pixels) = (self.rays.width, hits.depth.len());
        let mut view = View { depth: vec![0; pixels], color: vec![[0; 3]; pixels] };
        for row in 0..pixels / width {
            let mut noise = noise.map(|noise| (noise.row(Stream::Depth, row), noise.row(Stream::Color, row)));
            for column in 0..width {
                let pixel = row * width + column;
                let Some(surface) = hits.surface(pixel) else { continue };
                let (depth, grain) = match &mut noise {
                    Some((depth, color)) => {
                        let step = largest_step(&hits.depth, width, pixel, column);
                        (depth.depth(hits.depth[pixel], surface.facing, step), color.color())
                    }
                    None => (Some(hits.depth[pixel]), [0.0; 3]),
                };
                view.depth[pixel] = depth.map_or(0, |metres| (metres * 1000.0 + 0.5) as u16);
                view.color[pixel] =
                    std::array::from_fn(|channel| (surface.color[channel] + grain[channel] + 0.5) as u8);
            }
        }
        view
    }

    fn jittered(&self, noise: Noise) -> Rays {
        let mut rays = self.rays.clone();
        let pixel = [self.camera.fx, self.camera.fy].map(|focal| 1.0 / focal as f32);
        for (row, (x, y)) in rays.x.chunks_mut(rays.width).zip(rays.y.chunks_mut(rays.width)).enumerate() {
            let mut noise = noise.row(Stream::Jitter, row);
            for (x, y) in x.iter_mut().zip(y) {
                let [across, down] = noise.jitter();
                (*x, *y) = (*x + across * pixel[0], *y + down * pixel[1]);
            }
        }
        rays
    }

    fn image(&self, format: PixelFormat, data: Vec<u8>) -> Image {
        let Camera { width, height, .. } = self.camera;
        let raw = RawLayout { width, height, row_bytes: width as usize * format.bytes(), format };
        Image { data: data.into(), raw: Some(raw), name: None }
    }
}

/// The largest difference in depth between a pixel and the four beside it.
fn largest_step(depth: &[f32], width: usize, pixel: usize, column: usize) -> f32 {
    let step = |neighbour: usize| depth.get(neighbour).map_or(0.0, |other| (other - depth[pixel]).abs());
    let (left, right) = (pixel - usize::from(column > 0), pixel + usize::from(column + 1 < width));
    step(left).max(step(right)).max(step(pixel.wrapping_sub(width)).max(step(pixel + width)))
}
