//! The surface that a frame is aligned with: points with normals and brightness, laid out for SIMD.

use fearless_simd::Level;
use nalgebra::Isometry3;

use super::images::{EDGE, LEVELS, Plane};
use super::terms::FAINTEST;

/// Eight points. Those that only fill it up are NaN, and so is the brightness of a point with no texture.
#[derive(Clone, Copy)]
pub(super) struct Octet {
    pub position: [[f32; 8]; 3],
    pub normal: [[f32; 8]; 3],
    pub grey: [f32; 8],
}

pub(super) struct Model {
    pub odom_from_model: Isometry3<f64>,
    /// Finest first.
    pub levels: [Vec<Octet>; LEVELS],
    /// The mean depth, in metres.
    pub reach: f64,
}

impl Model {
    /// From the depth and the brightness that a camera sees.
    pub fn new(level: Level, odom_from_model: Isometry3<f64>, [depth, grey]: [Plane; 2]) -> Self {
        let (depth, grey) = (depth.pyramid(level, Some(EDGE)), grey.pyramid(level, None));
        let known = depth[LEVELS - 1].values.iter().filter(|depth| !depth.is_nan());
        let reach = (known.clone().sum::<f32>() / known.count().max(1) as f32).max(0.1).into();
        let levels = std::array::from_fn(|level| octets(&depth[level], &grey[level], EDGE * (2 + level) as f32));
        Self { odom_from_model, levels, reach }
    }
}

/// A point whose neighbours' depths differ by more than the share `edge` is left out.
pub(super) fn octets(depth: &Plane, grey: &Plane, edge: f32) -> Vec<Octet> {
    let empty = Octet { position: [[f32::NAN; 8]; 3], normal: [[f32::NAN; 8]; 3], grey: [f32::NAN; 8] };
    let (mut octets, mut count, width) = (vec![empty; depth.values.len().div_ceil(8)], 0, depth.width);
    for (x, y) in (1..depth.height.saturating_sub(1)).flat_map(|y| (1..width.saturating_sub(1)).map(move |x| (x, y))) {
        let (at, values) = (y * width + x, &depth.values);
        let (across, down, z) = (values[at + 1] - values[at - 1], values[at + width] - values[at - width], values[at]);
        if !(across.abs() < edge * z && down.abs() < edge * z) {
            continue;
        }
        // The cross product of the surface's two tangents, less their common factors.
        let (point, slope) = (depth.point(x, y, z), [across * depth.focal[0] / 2.0, down * depth.focal[1] / 2.0]);
        let normal = nalgebra::Vector3::new(slope[0], slope[1], -z - (slope[0] * point.x + slope[1] * point.y) / z);
        let (normal, octet, lane) = (normal.normalize(), &mut octets[count / 8], count % 8);
        for axis in 0..3 {
            (octet.position[axis][lane], octet.normal[axis][lane]) = (point[axis], normal[axis]);
        }
        // Only a point that has texture in the model too says anything; in the frame alone it is noise.
        let [across, down] = [1, width].map(|step| (grey.values[at + step] - grey.values[at - step]) / 2.0);
        octet.grey[lane] = if across * across + down * down > FAINTEST * FAINTEST { grey.values[at] } else { f32::NAN };
        count += 1;
    }
    octets.truncate(count.div_ceil(8));
    octets
}
