//! Second-order total generalised variation (Bredies, Kunisch and Pock, 2010) with an image-driven tensor.
//!
//! It minimises `α₁ |T (∇d - w)| + α₂ |∇w| + (d - a)² / 2θ` over the disparity `d` and its slope `w`, by the
//! primal-dual steps of Chambolle and Pock (2011). The target `a` stands in for the matching cost. A plane of any
//! slant costs nothing. The last row and column have no forward difference, so they add no term.

use fearless_simd::{Level, f32x8, prelude::*};

use super::plane::{Plane, TILE};
use super::simd::dispatch;

pub(super) const ALPHA_1: f32 = 1.0;
pub(super) const ALPHA_2: f32 = 5.0;
/// In `exp(-γ |∇I|)`, for intensities from 0 to 1. Tanner et al. take 4, which blurs more depth edges.
pub(super) const GAMMA: f32 = 12.0;

/// The step sizes of `d`, `w` and their duals `p` and `q`. Slopes are small and `q` is large, so these two are
/// uneven. They converge because `σp (8 τd + τw) + 8 σq τw < 1`.
pub(super) const TAU_D: f32 = 0.2;
pub(super) const TAU_W: f32 = 0.02;
pub(super) const SIGMA_P: f32 = 0.4;
pub(super) const SIGMA_Q: f32 = 2.0;

/// Channels of the primal plane: `d` and the two of `w`, then the same three, extrapolated.
const AHEAD: usize = 3;
/// Channels of the dual plane: the two of `p`, of `T p`, and the four of `q`.
const TP: usize = 2;
const Q: usize = 4;

pub(super) struct Tgv {
    /// The xx, xy and yy of `T`.
    tensor: Plane<f32, 3>,
    primal: Plane<f32, 6>,
    dual: Plane<f32, 8>,
}

impl Tgv {
    /// Starts from these disparities, with no slope.
    pub fn new(grey: &Plane<u8>, start: &Plane<f32>) -> Self {
        let size = grey.size();
        let mut tgv =
            Self { tensor: Plane::new(size, 0.0), primal: Plane::new(size, 0.0), dual: Plane::new(size, 0.0) };
        tgv.tensor.write_channels(|y, [xx, xy, yy]| {
            let [here, right, below] = [[0, 0], [1, 0], [0, 1]].map(|by| grey.shifted(0, y, by));
            for x in 0..grey.width {
                let gradient = [right[x], below[x]].map(|next| (f32::from(next) - f32::from(here[x])) / 255.0);
                [xx[x], xy[x], yy[x]] = tensor(gradient);
            }
        });
        tgv.primal.write_channels(|y, [disparity, _, _, ahead, _, _]| {
            disparity.copy_from_slice(start.row(y));
            ahead.copy_from_slice(disparity);
        });
        tgv
    }

    /// A padded row of disparities.
    pub fn row(&self, y: usize) -> &[f32] {
        self.primal.shifted(0, y, [0, 0])
    }

    pub fn step(&mut self, level: Level, target: &Plane<f32>, theta: f32) {
        let Self { tensor, primal, dual } = self;
        dual.write_channels(|y, mut rows| {
            if y + 1 < primal.height {
                dispatch!(level, simd => ascend(simd, tensor, primal, y, &mut rows));
                rows.iter_mut().for_each(|row| row[primal.width - 1] = 0.0);
            }
        });
        primal.write_channels(|y, rows| dispatch!(level, simd => descend(simd, dual, target.row(y), theta, y, rows)));
    }
}

/// `exp(-γ |∇I|) n nᵀ + n⊥ n⊥ᵀ`: a step in disparity is cheap across an edge in the image, and not along it.
fn tensor([x, y]: [f32; 2]) -> [f32; 3] {
    let squared = (x * x + y * y).max(1e-12);
    let loss = (1.0 - (-GAMMA * squared.sqrt()).exp()) / squared;
    [1.0 - loss * x * x, -loss * x * y, 1.0 - loss * y * y]
}

#[inline(always)]
fn load<S: Simd>(simd: S, row: &[f32], x: usize) -> f32x8<S> {
    f32x8::from_slice(simd, &row[x..x + 8])
}

/// Moves the duals up their gradients, and back into their balls.
#[inline(always)]
fn ascend<S: Simd>(simd: S, tensor: &Plane<f32, 3>, primal: &Plane<f32, 6>, y: usize, dual: &mut [&mut [f32]; 8]) {
    let ahead = [0, 1, 2].map(|channel| [0, 1].map(|dy| &primal.with_margins(AHEAD + channel, y, dy)[TILE..]));
    let [xx, xy, yy] = [0, 1, 2].map(|channel| tensor.shifted(channel, y, [0, 0]));
    for x in (0..primal.width).step_by(8) {
        let mut fields = [[f32x8::splat(simd, 0.0); 3]; 3];
        for (field, [row, below]) in fields.iter_mut().zip(ahead) {
            let here = load(simd, row, x);
            *field = [here, load(simd, row, x + 1) - here, load(simd, below, x) - here];
        }
        let [[_, dx, dy], [u, ux, uy], [v, vx, vy]] = fields;
        let (xx, xy, yy) = (load(simd, xx, x), load(simd, xy, x), load(simd, yy, x));
        let px = load(simd, dual[0], x) + (xx * (dx - u) + xy * (dy - v)) * SIGMA_P;
        let py = load(simd, dual[1], x) + (xy * (dx - u) + yy * (dy - v)) * SIGMA_P;
        let [px, py] = within([px, py], ALPHA_1);
        let mut q = [ux, uy, vx, vy];
        for (channel, q) in q.iter_mut().enumerate() {
            *q = load(simd, dual[Q + channel], x) + *q * SIGMA_Q;
        }
        let [a, b, c, d] = within(q, ALPHA_2);
        for (row, value) in dual.iter_mut().zip([px, py, xx * px + xy * py, xy * px + yy * py, a, b, c, d]) {
            value.store_slice(&mut row[x..x + 8]);
        }
    }
}

#[inline(always)]
fn within<S: Simd, const N: usize>(mut vector: [f32x8<S>; N], radius: f32) -> [f32x8<S>; N] {
    let mut squared = vector[0] * vector[0];
    for &part in &vector[1..] {
        squared += part * part;
    }
    let scale = f32x8::splat(squared.simd, radius) / squared.sqrt().max(radius);
    for part in &mut vector {
        *part *= scale;
    }
    vector
}

/// Moves the disparity and its slope down their gradients, and extrapolates them.
#[inline(always)]
fn descend<S: Simd>(simd: S, dual: &Plane<f32, 8>, target: &[f32], theta: f32, y: usize, primal: [&mut [f32]; 6]) {
    let fields = [TP, Q, Q + 2].map(|first| {
        [(0, [0, 0]), (0, [-1, 0]), (1, [0, 0]), (1, [0, -1])].map(|(axis, by)| dual.shifted(first + axis, y, by))
    });
    let pull = TAU_D / theta;
    for x in (0..dual.width).step_by(8) {
        let mut divergences = [f32x8::splat(simd, 0.0); 3];
        for (divergence, [a, left, b, above]) in divergences.iter_mut().zip(fields) {
            *divergence = load(simd, a, x) - load(simd, left, x) + load(simd, b, x) - load(simd, above, x);
        }
        let old = [load(simd, primal[0], x), load(simd, primal[1], x), load(simd, primal[2], x)];
        let moves = [
            (divergences[0] * TAU_D + (load(simd, target, x) - old[0]) * pull) * (1.0 + pull).recip(),
            (divergences[1] + load(simd, fields[0][0], x)) * TAU_W,
            (divergences[2] + load(simd, fields[0][2], x)) * TAU_W,
        ];
        for channel in 0..AHEAD {
            let new = old[channel] + moves[channel];
            new.store_slice(&mut primal[channel][x..x + 8]);
            (new + moves[channel]).store_slice(&mut primal[AHEAD + channel][x..x + 8]);
        }
    }
}
