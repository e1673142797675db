//! The ray of every pixel of a camera.

use rayon::prelude::*;

use crate::Camera;

/// Pixel `(u, v)` looks along `(x, y, 1)`, found at `v * stride + u`. Both are NaN where it sees nothing.
pub(super) struct Rays {
    pub camera: Camera,
    /// The width, rounded up to two vectors.
    pub stride: usize,
    pub x: Vec<f32>,
    pub y: Vec<f32>,
}

impl Rays {
    pub fn new(camera: &Camera) -> Self {
        let stride = (camera.width as usize).next_multiple_of(16);
        let ray = |index: usize| {
            let (u, v) = (index % stride, index / stride);
            let ray = camera.ray([u as f64, v as f64]).filter(|_| u < camera.width as usize);
            ray.map_or((f32::NAN, f32::NAN), |[x, y]| (x as f32, y as f32))
        };
        let (x, y) = (0..stride * camera.height as usize).into_par_iter().map(ray).unzip();
        Self { camera: *camera, stride, x, y }
    }
}
