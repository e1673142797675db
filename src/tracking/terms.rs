//! The two terms of the cost, sixteen points at a time. Each projects the model's points into one of the frame's images.
//!
//! A motion moves the points in the depth camera's frame, from the left.

use fearless_simd::{Level, dispatch, f32x16, i32x16, mask32x16, prelude::*};
use nalgebra::{Isometry3, Matrix3x4};

use super::images::Plane;
use super::model::Points;
use crate::geometry::Normal;
use crate::volume::gather;

/// In grey values a pixel. A weaker gradient is likelier noise than texture.
pub(super) const FAINTEST: f32 = 2.5;

/// The least standard deviation of a brightness. It is larger where colour fits worse: the map's colours are blurred,
/// light changes with the view, and a colour camera may be badly calibrated.
const LEAST_ERROR: f64 = 5.0;

type Three<S> = [f32x16<S>; 3];

/// A term's normal equations, and how its points fared.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Term {
    pub normal: Normal,
    /// The points that fell on a value, and those of them that agree with it.
    pub landed: f64,
    pub agreeing: f64,
}

/// A depth's standard deviation in metres is `floor` plus `noise` times its square.
#[derive(Clone, Copy)]
pub(super) struct DepthError {
    pub floor: f32,
    pub noise: f32,
    /// The share of their depth by which neighbouring readings of one surface differ at most.
    pub edge: f32,
}

/// A frame's brightness is about `gain` times the model's plus `offset`, with a standard deviation of `error`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Exposure {
    pub gain: f32,
    pub offset: f32,
    pub error: f32,
    /// 1 if that explains the textured points wholly, and about 0 if they have nothing to do with the model's.
    pub likeness: f64,
}

/// The products of each pair of a Jacobian's six values and its residual, lane by lane.
struct Sums<S: Simd> {
    products: [f32x16<S>; 27],
    landed: f32x16<S>,
    agreeing: f32x16<S>,
}

impl<S: Simd> Sums<S> {
    #[inline(always)]
    fn new(simd: S) -> Self {
        let zero = f32x16::splat(simd, 0.0);
        Self { products: [zero; 27], landed: zero, agreeing: zero }
    }

    /// A residual, in standard deviations, that grows by `slope` when `point` moves. Its weight is Geman and McClure's.
    #[inline(always)]
    fn add(&mut self, valid: mask32x16<S>, point: Three<S>, slope: Three<S>, residual: f32x16<S>) {
        let (zero, one) = (f32x16::splat(residual.simd, 0.0), f32x16::splat(residual.simd, 1.0));
        let (turn, root) = (cross(point, slope), (residual * residual).mul_add(1.0 / 9.0, 1.0).recip());
        let mut row = [slope[0], slope[1], slope[2], turn[0], turn[1], turn[2], residual];
        for value in &mut row {
            *value = valid.select(*value * root, zero);
        }
        let mut at = 0;
        for first in 0..6 {
            for second in first..7 {
                self.products[at] = row[first].mul_add(row[second], self.products[at]);
                at += 1;
            }
        }
        self.landed += valid.select(one, zero);
        self.agreeing += (valid & residual.abs().simd_lt(3.0)).select(one, zero);
    }

    #[inline(always)]
    fn term(&self) -> Term {
        let mut term = Term { landed: total(self.landed), agreeing: total(self.agreeing), ..Term::default() };
        let pairs = (0..6).flat_map(|first| (first..7).map(move |second| (first, second)));
        for ((first, second), &products) in pairs.zip(&self.products) {
            match second {
                6 => term.normal.gradient[first] = total(products),
                _ => term.normal.matrix[(second, first)] = total(products),
            }
        }
        term.normal.matrix.fill_upper_triangle_with_lower_triangle();
        term
    }
}

#[inline(always)]
fn total<S: Simd>(lanes: f32x16<S>) -> f64 {
    lanes.reduce_sum().into()
}

#[inline(always)]
fn cross<S: Simd>(a: Three<S>, b: Three<S>) -> Three<S> {
    [a[1].mul_sub(b[2], a[2] * b[1]), a[2].mul_sub(b[0], a[0] * b[2]), a[0].mul_sub(b[1], a[1] * b[0])]
}

fn rows(transform: &Isometry3<f64>) -> Matrix3x4<f32> {
    transform.to_matrix().fixed_rows::<3>(0).into_owned().cast()
}

/// Of points (`w` 1) or directions (`w` 0).
#[inline(always)]
fn apply<S: Simd>(matrix: &Matrix3x4<f32>, [x, y, z]: Three<S>, w: f32) -> Three<S> {
    let mut moved = [x; 3];
    for (row, moved) in moved.iter_mut().enumerate() {
        *moved =
            x.mul_add(matrix[(row, 0)], y.mul_add(matrix[(row, 1)], z.mul_add(matrix[(row, 2)], matrix[(row, 3)] * w)));
    }
    moved
}

/// Whether each point falls on values, and their bilinear interpolation with its slopes across and down.
#[inline(always)]
fn look_up<S: Simd>(image: &Plane, [x, y, z]: Three<S>) -> (mask32x16<S>, Three<S>) {
    let inverse = z.recip();
    let (u, v) = (
        (x * inverse).mul_add(image.focal[0], image.centre[0]),
        (y * inverse).mul_add(image.focal[1], image.centre[1]),
    );
    let inside = z.simd_gt(0.01) & u.simd_ge(0.0) & v.simd_ge(0.0);
    let inside = inside & u.simd_lt(image.width as f32 - 1.0) & v.simd_lt(image.height as f32 - 1.0);
    let zero = f32x16::splat(z.simd, 0.0);
    let (column, row) = (inside.select(u, zero).floor(), inside.select(v, zero).floor());
    let (index, table) =
        (row.mul_add(image.width as f32, column).to_int::<i32x16<S>>(), bytemuck::cast_slice(&image.values));
    let ([a, b], [c, d]) = (gather(table, index), gather(table, index + image.width as i32));
    let [a, b, c, d]: [f32x16<S>; 4] = [a.bitcast(), b.bitcast(), c.bitcast(), d.bitcast()];
    let (above, below) = ((b - a).mul_add(u - column, a), (d - c).mul_add(u - column, c));
    let value = (below - above).mul_add(v - row, above);
    (inside & value.simd_eq(value), [value, ((d - c) - (b - a)).mul_add(v - row, b - a), below - above])
}

/// The distance of each point's reading from its plane.
pub(super) fn geometric(
    level: Level,
    model: &Points<6>,
    camera_from_model: &Isometry3<f64>,
    depth: &Plane,
    error: DepthError,
) -> Term {
    let matrix = rows(camera_from_model);
    dispatch!(level, simd => {
        let mut sums = Sums::new(simd);
        for first in (0..model.count).step_by(16).filter(|_| depth.values.len() > 1) {
            let [x, y, z, a, b, c] = model.load(simd, first);
            let (point, normal) = (apply(&matrix, [x, y, z], 1.0), apply(&matrix, [a, b, c], 0.0));
            let (valid, [reading, across, down]) = look_up(depth, point);
            let valid = valid & across.abs().max(down.abs()).simd_lt(reading * error.edge);
            let sharpness = (reading * reading).mul_add(error.noise, error.floor).recip();
            let slope = [normal[0] * sharpness, normal[1] * sharpness, normal[2] * sharpness];
            let along = reading / point[2];
            let height = slope[0].mul_add(point[0], slope[1].mul_add(point[1], slope[2] * point[2]));
            // The plane turns with the point, so the lever is the reading's.
            sums.add(valid, [point[0] * along, point[1] * along, point[2] * along], slope, height - height * along);
        }
        sums.term()
    })
}

/// The difference in brightness at each point, and the exposure that best explains it.
pub(super) fn photometric(
    level: Level,
    model: &Points<4>,
    camera_from_model: &Isometry3<f64>,
    (grey, color_from_camera): (&Plane, &Isometry3<f64>),
    exposure: Exposure,
) -> (Term, Exposure) {
    let (matrix, to_color, back) =
        (rows(camera_from_model), rows(color_from_camera), rows(&color_from_camera.inverse()));
    let (term, [count, own, seen, own_squared, seen_squared, misfit]) = dispatch!(level, simd => {
        let (mut sums, zero) = (Sums::new(simd), f32x16::splat(simd, 0.0));
        let mut moments = [zero; 6];
        for first in (0..model.count).step_by(16).filter(|_| grey.values.len() > 1) {
            let [x, y, z, own] = model.load(simd, first);
            let point = apply(&matrix, [x, y, z], 1.0);
            let in_color = apply(&to_color, point, 1.0);
            let (valid, [seen, across, down]) = look_up(grey, in_color);
            for (sum, term) in moments.iter_mut().zip([zero + 1.0, own, seen, own * own, seen * seen]) {
                *sum += valid.select(term, zero);
            }
            let valid = valid & across.mul_add(across, down * down).simd_gt(FAINTEST * FAINTEST);
            let inverse = in_color[2].recip();
            let x = across * inverse * (grey.focal[0] / exposure.error);
            let y = down * inverse * (grey.focal[1] / exposure.error);
            let slope = apply(&back, [x, y, -x.mul_add(in_color[0], y * in_color[1]) * inverse], 0.0);
            let residual = seen - own.mul_add(exposure.gain, exposure.offset);
            moments[5] += valid.select(residual.abs(), zero);
            sums.add(valid, point, slope, residual * exposure.error.recip());
        }
        (sums.term(), moments.map(total))
    });
    let count = count.max(1.0);
    // On a plain surface both spreads are noise, and their ratio is then kept near 1.
    let spread = |sum: f64, squared: f64| (squared / count - (sum / count).powi(2)).max(0.0) + 25.0;
    let gain = (spread(seen, seen_squared) / spread(own, own_squared)).sqrt().clamp(0.25, 4.0);
    let misfit = misfit / term.landed.max(1.0);
    let error = misfit.max(LEAST_ERROR) as f32;
    let likeness = 1.0 - misfit / spread(seen, seen_squared).sqrt();
    (term, Exposure { gain: gain as f32, offset: ((seen - gain * own) / count) as f32, error, likeness })
}
