//! Reduces a depth image to one beam for each small square of pixels.

use fearless_simd::{Level, dispatch};
use nalgebra::{Isometry3, Matrix3, Rotation3};

use super::{Point, Returns};
use crate::config::DepthSettings;
use crate::frame::{DepthPixels, OpenBeam, Sweep};
use crate::volume::View;
use crate::volume::rays::Rays;
use crate::{Lens, Pose};

/// Keeps one camera's table and buffers.
#[derive(Default)]
pub(crate) struct Sampler {
    /// Only for a lens that bends rays.
    rays: Option<Rays>,
    frames: usize,
    sweep: Sweep,
    deviations: Vec<f32>,
}

/// Lowers each of `nearest` to its pixel, if that is a reading above `least`.
#[inline(always)]
fn lower<T: Copy + Into<f32>>(nearest: &mut [f32], row: &[T], least: f32) {
    for (nearest, &pixel) in nearest.iter_mut().zip(row) {
        let unit = pixel.into();
        *nearest = if (unit > least) & (unit != f32::from(u16::MAX)) & (unit < *nearest) { unit } else { *nearest };
    }
}

impl Sampler {
    /// Takes the frame of the beams, with x forward and z up, to a camera's optical one.
    pub fn optical_from_beams() -> Pose {
        let turn = Rotation3::from_matrix_unchecked(Matrix3::new(0.0, -1.0, 0.0, 0.0, 0.0, -1.0, 1.0, 0.0, 0.0));
        Pose(Isometry3::from_parts(Default::default(), turn.into()))
    }

    /// The squares are under `spacing` metres wide at the greatest range. One gives the pixel whose turn it is, unless
    /// it shows something clearly nearer: so the beams are unbiased on surfaces and still miss no thin thing.
    ///
    /// `deviations` are those of a stereo depth, whose colours are then taken too.
    pub fn sample(
        &mut self,
        view: &View,
        deviations: Option<&[f32]>,
        settings: &DepthSettings,
        spacing: f32,
    ) -> Returns<'_> {
        let (camera, width, scale) = (view.camera, view.depth.width as usize, view.metres_per_unit as f32);
        self.rays.take_if(|rays| rays.camera != camera);
        let rays = (camera.lens != Lens::Pinhole).then(|| &*self.rays.get_or_insert_with(|| Rays::new(&camera)));
        let [fx, fy, cx, cy] = [camera.fx, camera.fy, camera.cx, camera.cy].map(|value| value as f32);
        let ray = |u: usize, v: usize| match rays {
            Some(rays) => Point::new(1.0, -rays.x[v * rays.stride + u], -rays.y[v * rays.stride + u]),
            None => Point::new(1.0, (cx - u as f32) / fx, (cy - v as f32) / fy),
        };
        let (focal, max_range, noise) = (fx.abs().min(fy.abs()), settings.max_range as f32, settings.noise as f32);
        let (side, least) = ((0.8 * spacing * focal / max_range) as usize, settings.min_range as f32 / scale);
        let side = side.clamp(width.div_ceil(640), width.div_ceil(40));
        let colors = view.color.as_ref().filter(|_| deviations.is_some()).map(|(image, ..)| &image.pixels);

        let Self { sweep, deviations: sigmas, frames, .. } = self;
        (*sweep, *frames) = (Sweep { origins: vec![[0.0; 3]], ..Sweep::default() }, *frames + 1);
        sigmas.clear();
        let (mut nearest, mut tints) = (vec![0.0; width], Vec::new());
        for top in (0..view.depth.height as usize).step_by(side) {
            let rows = top..(top + side).min(view.depth.height as usize);
            nearest.fill(f32::INFINITY);
            dispatch!(Level::new(), _ => for row in rows.clone() {
                match &view.depth.pixels {
                    DepthPixels::U16(pixels) => lower(&mut nearest, &pixels[row * width..][..width], least),
                    DepthPixels::F32(pixels) => lower(&mut nearest, &pixels[row * width..][..width], least),
                }
            });
            let own_row = (top + (side / 2 + *frames / side) % side).min(rows.end - 1);
            for (left, columns) in (0..).step_by(side).zip(nearest.chunks(side)) {
                let lowest = columns.iter().fold(f32::INFINITY, |a, &b| if b < a { b } else { a });
                let (mut u, mut v) = (left + ((side / 2 + *frames) % side).min(columns.len() - 1), own_row);
                if lowest * scale > max_range {
                    let ray = Some(ray(u, v)).filter(|ray| !ray.y.is_nan());
                    sweep.open.extend(ray.map(|ray| OpenBeam {
                        origin: 0,
                        direction: ray.normalize().into(),
                        length: max_range * ray.norm(),
                        returned: lowest.is_finite(),
                    }));
                    continue;
                }
                let sigma = |u, v, depth: f32| deviations.map_or(noise * depth * depth, |all| all[v * width + u]);
                let agrees = |depth: &f32| {
                    let gap = depth - lowest * scale;
                    *depth <= max_range && gap >= 0.0 && gap <= spacing.max(4.0 * sigma(u, v, *depth))
                };
                let depth =
                    view.depth.unit(v * width + u).map(|unit| unit * scale).filter(agrees).unwrap_or_else(|| {
                        u = left + columns.iter().position(|&unit| unit == lowest).unwrap_or(0);
                        v = rows.clone().find(|v| view.depth.unit(v * width + u) == Some(lowest)).unwrap_or(top);
                        lowest * scale
                    });
                let ray = ray(u, v);
                if !ray.y.is_nan() {
                    sweep.x.push(depth);
                    sweep.y.push(depth * ray.y);
                    sweep.z.push(depth * ray.z);
                    sigmas.push(sigma(u, v, depth));
                    tints.extend(colors.map(|colors| colors[v * width + u]));
                }
            }
        }
        (sweep.origin_of, sweep.colors) = (vec![0; sweep.x.len()], colors.map(|_| tints));
        Returns { sweep, deviations: Some(sigmas), resolution: Some(focal.recip()) }
    }
}
