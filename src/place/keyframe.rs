//! What is kept of one frame of a camera: its features, and a small depth image.
//!
//! Both are in the frame of the eye: the colour camera, or the depth camera where there is no colour.

use bytes::Bytes;
use nalgebra::{Vector2, Vector3};

use super::features::{Descriptor, Picture};
use crate::config::DepthSettings;
use crate::paging::{Content, Kind, columns};
use crate::volume::View;
use crate::{Camera, Pose};

/// About how many pixels the depth image has.
const PIXELS: f64 = 3900.0;
/// Readings that differ by more than this share of their depth lie on different surfaces.
const EDGE: f64 = 0.05;
/// Inverse depths are kept in steps of this share of the typical one.
const STEP: f32 = 1.0 / 2048.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Feature {
    /// It lies along `(x, y, 1)`.
    pub ray: Vector2<f32>,
    /// 0 where there was no reading.
    pub inverse_depth: f32,
    pub descriptor: Descriptor,
}

impl Feature {
    pub fn point(&self) -> Option<Vector3<f64>> {
        (self.inverse_depth > 0.0).then(|| (self.ray.push(1.0) / self.inverse_depth).cast())
    }
}

/// A camera with no distortion.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Pinhole {
    pub size: [u8; 2],
    focal: Vector2<f32>,
    centre: Vector2<f32>,
}

impl Pinhole {
    fn like(camera: &Camera) -> Self {
        let scale = (PIXELS / f64::from(camera.width * camera.height)).sqrt().min(1.0);
        let size = [camera.width, camera.height].map(|side| (f64::from(side) * scale).max(1.0) as u8);
        let centre = Vector2::new(camera.cx, camera.cy).map(|at| (at + 0.5) * scale - 0.5);
        Self { size, focal: (Vector2::new(camera.fx, camera.fy) * scale).cast(), centre: centre.cast() }
    }

    pub fn pixels(&self) -> usize {
        usize::from(self.size[0]) * usize::from(self.size[1])
    }

    /// The angle that a pixel spans.
    pub fn pitch(&self) -> f32 {
        self.focal.x.abs().recip()
    }

    pub fn ray(&self, pixel: usize) -> Vector3<f32> {
        let width = usize::from(self.size[0]);
        (Vector2::new(pixel % width, pixel / width).cast() - self.centre).component_div(&self.focal).push(1.0)
    }

    #[inline]
    pub fn pixel(&self, point: &Vector3<f32>) -> Option<usize> {
        let (at, [width, height]) =
            ((point.xy().component_mul(&self.focal) / point.z + self.centre).add_scalar(0.5), self.size);
        let inside = point.z > 0.0 && at.x >= 0.0 && at.y >= 0.0 && at.x < width.into() && at.y < height.into();
        inside.then(|| at.y as usize * usize::from(width) + at.x as usize)
    }

    /// Left, right, above and below, for a pixel that is not on the border.
    pub fn neighbours(&self, pixel: usize) -> Option<[usize; 4]> {
        let [width, height] = self.size.map(usize::from);
        let inner = (1..width - 1).contains(&(pixel % width)) && (1..height - 1).contains(&(pixel / width));
        inner.then(|| [pixel - 1, pixel + 1, pixel - width, pixel + width])
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Keyframe {
    /// The median of its depths, in metres; 0 if it has none.
    pub depth: f32,
    /// The standard deviations of a feature's ray, and of its inverse depth.
    pub(super) noise: [f32; 2],
    pub(super) features: Vec<Feature>,
    pub(super) camera: Pinhole,
    /// For each pixel the inverse depth in steps, or 0.
    steps: Vec<u16>,
}

/// Finds the depth along the eye's rays.
struct Sounder<'a> {
    view: &'a View,
    settings: &'a DepthSettings,
    sensor_from_eye: Pose,
}

impl Sounder<'_> {
    /// The mean of the readings round a point's pixel, unless they are few or straddle an edge.
    fn reading(&self, point: [f64; 3]) -> Option<f64> {
        let (View { depth, camera, metres_per_unit, .. }, DepthSettings { min_range, max_range, .. }) =
            (self.view, self.settings);
        let [x, y] = camera.project(point)?.map(|at| (at + 0.5) as usize);
        let (width, height) = (depth.width as usize, depth.height as usize);
        let (mut sum, mut count, mut least, mut most) = (0.0, 0, f64::INFINITY, 0.0);
        for n in (0..9).take_while(|_| (1..width - 1).contains(&x) && (1..height - 1).contains(&y)) {
            if let Some(unit) = depth.unit((y + n / 3 - 1) * width + x + n % 3 - 1).map(f64::from) {
                (sum, count, least, most) = (sum + unit, count + 1, unit.min(least), unit.max(most));
            }
        }
        let mean = sum / f64::from(count) * metres_per_unit;
        (count >= 5 && most < least * (1.0 + EDGE) && mean > *min_range && mean <= *max_range).then_some(mean)
    }

    fn depth(&self, ray: Vector3<f64>) -> Option<f64> {
        if self.sensor_from_eye == Pose::identity() {
            return self.reading(ray.into());
        }
        // Where the depth camera sees the point depends a little on its depth.
        let mut depth = self.settings.max_range / 3.0;
        for _ in 0..4 {
            let point = self.sensor_from_eye.transform((ray * depth).into());
            let change = self.reading(point)? - point[2];
            depth += change;
            if change.abs() < 0.02 * depth {
                return Some(depth);
            }
        }
        None
    }
}

impl Keyframe {
    /// With `sensor_from_eye`. `noise` is the standard deviation of a depth of 1 m.
    pub fn new(view: &View, noise: f64, settings: &DepthSettings) -> (Self, Pose) {
        let (eye, sensor_from_eye) = match &view.color {
            Some((_, camera, color_from_depth)) => (camera, color_from_depth.inverse()),
            None => (&view.camera, Pose::identity()),
        };
        let (sounder, camera) = (Sounder { view, settings, sensor_from_eye }, Pinhole::like(eye));
        let depths: Vec<_> = (0..camera.pixels()).map(|pixel| sounder.depth(camera.ray(pixel).cast())).collect();
        let mut known: Vec<_> = depths.iter().flatten().copied().collect();
        let middle = known.len() / 2;
        let depth = if known.is_empty() { 0.0 } else { *known.select_nth_unstable_by(middle, f64::total_cmp).1 as f32 };
        let steps = depths.iter().map(|own| own.map_or(0, |own| (depth / own as f32 / STEP + 0.5) as u16)).collect();

        let mut keyframe = Self { depth, noise: [1.0, 2.0 * noise as f32], features: Vec::new(), camera, steps };
        if let Some(picture) = view.color.as_ref().map(|(image, ..)| Picture::new(image)) {
            let focal = eye.fx.abs() as f32 / picture.scale;
            let feature = |corner: Vector2<f32>| {
                let ray = Vector2::from(eye.ray(picture.in_image(corner))?);
                let own = sounder.depth(ray.push(1.0)).map(|own| own as f32);
                let descriptor = picture.describe(corner, focal / own.unwrap_or(focal))?;
                Some(Feature { ray: ray.cast(), inverse_depth: own.map_or(0.0, f32::recip), descriptor })
            };
            (keyframe.noise[0], keyframe.features) =
                (focal.recip(), picture.corners().into_iter().filter_map(feature).collect());
        }
        (keyframe, sensor_from_eye)
    }

    /// What a pixel of the depth image sees.
    pub(super) fn point(&self, pixel: usize) -> Option<Vector3<f32>> {
        (self.steps[pixel] > 0).then(|| self.camera.ray(pixel) * (self.depth / (f32::from(self.steps[pixel]) * STEP)))
    }
}

impl Content for Keyframe {
    const KIND: Kind = Kind::Keyframes;

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.features.capacity() * size_of::<Feature>() + 2 * self.steps.capacity()
    }

    fn pack(&self) -> Vec<u8> {
        let (Pinhole { size, focal, centre }, [ray, inverse_depth]) = (self.camera, self.noise);
        let numbers = [self.depth, ray, inverse_depth, focal.x, focal.y, centre.x, centre.y];
        let mut out: Vec<u8> = numbers.into_iter().flat_map(f32::to_le_bytes).chain(size).collect();
        columns::write(&mut out, &Vec::from_iter(self.steps.iter().map(|&steps| i32::from(steps))));
        for Feature { ray, inverse_depth, descriptor } in &self.features {
            out.extend([ray.x, ray.y, *inverse_depth].into_iter().flat_map(f32::to_le_bytes));
            out.extend(descriptor.iter().flat_map(|word| word.to_le_bytes()));
        }
        out
    }

    fn unpack(packed: &Bytes) -> Option<Self> {
        let input = &mut &packed[..];
        let numbers = bytemuck::cast::<[u8; 28], [[u8; 4]; 7]>(columns::take(input)?).map(f32::from_le_bytes);
        let [depth, ray, inverse_depth, fx, fy, cx, cy] = numbers;
        let camera = Pinhole { size: columns::take(input)?, focal: Vector2::new(fx, fy), centre: Vector2::new(cx, cy) };
        let mut steps = vec![0; camera.pixels()];
        columns::read(input, &mut steps)?;
        let feature = |_| {
            let [x, y, inverse_depth] =
                bytemuck::cast::<[u8; 12], [[u8; 4]; 3]>(columns::take(input)?).map(f32::from_le_bytes);
            let descriptor = bytemuck::cast::<[u8; 32], [[u8; 8]; 4]>(columns::take(input)?).map(u64::from_le_bytes);
            (x + y + inverse_depth).is_finite().then_some(Feature {
                ray: Vector2::new(x, y),
                inverse_depth,
                descriptor,
            })
        };
        let features: Vec<_> = (0..Picture::MOST_CORNERS).map_while(feature).collect();
        let steps = steps.into_iter().map(|steps| steps as u16).collect();
        let sound = input.is_empty() && numbers.iter().all(|number| number.is_finite());
        sound.then_some(Self { depth, noise: [ray, inverse_depth], features, camera, steps })
    }

    fn absorb(&mut self, newer: &Self) {
        self.clone_from(newer);
    }
}
