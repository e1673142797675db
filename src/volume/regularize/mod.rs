//! Total variation denoising of the observed voxels (Tanner et al., 2016).
//!
//! It minimises `|∇u| + λ/2 w (u - f)²`. A difference counts only between two observed voxels, so no surface grows into
//! unobserved space. The stored volume is never changed: a [`Regularized`] source solves each chunk as it is read,
//! together with one brick all round it, beyond which a voxel has next to no say.

use std::sync::Arc;

use fearless_simd::{Level, dispatch, f32x8, prelude::*};

use super::{Chunk, ChunkKey, SIDE, Source, Voxel};
use crate::Result;
use crate::paging::slots;

/// The primal-dual steps of the paper, whose product is 1 over the gradient's squared norm.
const SIGMA: f32 = 0.5;
const TAU: f32 = 1.0 / 6.0;
const ITERATIONS: usize = 60;
/// For distances in voxels and weights in frames, at a strength of 1.
const LAMBDA: f32 = 0.8;
/// The weight of one good frame.
const FRAME: f32 = 255.0;
/// The frames that any observed voxel counts as on top. The paper's band is 10 voxels deep and ours 2, and without this
/// the variation would flatten a whole wall that was seen only from afar.
const PRIOR_FRAMES: f32 = 4.0;

/// From one voxel of a block to the next on each axis. Each row and layer ends in unobserved ones.
const STEPS: [usize; 3] = [1, 7 * SIDE, 7 * SIDE * (6 * SIDE + 1)];
const LENGTH: usize = STEPS[2] * (6 * SIDE + 2);

pub(crate) struct Regularized<'a, S> {
    pub source: &'a S,
    /// In voxels.
    pub band: f64,
    /// Divides λ.
    pub strength: f64,
}

/// Eight voxels along x, of which some are observed.
struct Row {
    at: usize,
    /// NaN where unobserved.
    u: [f32; SIDE],
    /// `τ λ w f`, and `1 / (1 + τ λ w)`.
    pull: [f32; SIDE],
    shrink: [f32; SIDE],
}

/// 6³ bricks.
struct Block {
    rows: Vec<Row>,
    /// The over-relaxed solution, NaN where unobserved.
    ahead: Vec<f32>,
    dual: [Vec<f32>; 3],
}

/// `λ w` at a strength of 1.
fn fidelity(voxel: Voxel) -> f32 {
    if voxel.weight() > 0 { LAMBDA * (PRIOR_FRAMES + voxel.weight() as f32 / FRAME) } else { 0.0 }
}

/// Where a row of a brick is, whose place counts from the brick diagonally before the chunk.
fn row_at(brick: [i32; 3], row: usize) -> usize {
    let [x, y, z] = brick.map(|at| at as usize * SIDE);
    x + (y + row % SIDE) * STEPS[1] + (z + row / SIDE + 1) * STEPS[2]
}

#[inline(always)]
fn load<S: Simd>(simd: S, values: &[f32], at: usize) -> f32x8<S> {
    f32x8::from_slice(simd, &values[at..at + SIDE])
}

#[inline(always)]
fn store<S: Simd>(row: f32x8<S>, values: &mut [f32], at: usize) {
    values[at..at + SIDE].copy_from_slice(&row.to_array());
}

impl Block {
    fn new() -> Self {
        Self { rows: Vec::new(), ahead: vec![f32::NAN; LENGTH], dual: [(); 3].map(|()| vec![0.0; LENGTH]) }
    }

    /// `data` gives each voxel's `f` and `λ w`.
    fn add(&mut self, at: usize, data: [(f32, f32); SIDE]) {
        if data.iter().any(|&(_, weight)| weight > 0.0) {
            let u = data.map(|(f, weight)| if weight > 0.0 { f } else { f32::NAN });
            self.ahead[at..at + SIDE].copy_from_slice(&u);
            let (pull, shrink) = (data.map(|(f, w)| TAU * w * f), data.map(|(_, w)| (1.0 + TAU * w).recip()));
            self.rows.push(Row { at, u, pull, shrink });
        }
    }

    /// Forward differences, and zero unless both voxels are observed.
    #[inline(always)]
    fn gradient<S: Simd>(&self, simd: S, at: usize) -> [f32x8<S>; 3] {
        let (own, mut gradient) = (load(simd, &self.ahead, at), [f32x8::splat(simd, 0.0); 3]);
        for axis in 0..3 {
            let difference = load(simd, &self.ahead, at + STEPS[axis]) - own;
            gradient[axis] = difference.simd_eq(difference).select(difference, gradient[axis]);
        }
        gradient
    }

    /// The dual is zero wherever the gradient is made so, which makes plain backward differences its negative adjoint.
    #[inline(always)]
    fn divergence<S: Simd>(dual: &[Vec<f32>; 3], simd: S, at: usize) -> f32x8<S> {
        let mut sum = f32x8::splat(simd, 0.0);
        for axis in 0..3 {
            sum += load(simd, &dual[axis], at) - load(simd, &dual[axis], at - STEPS[axis]);
        }
        sum
    }

    #[inline(always)]
    fn iterate<S: Simd>(&mut self, simd: S) {
        for index in 0..self.rows.len() {
            let at = self.rows[index].at;
            let mut p = self.gradient(simd, at);
            for (p, dual) in p.iter_mut().zip(&self.dual) {
                *p = p.mul_add(SIGMA, load(simd, dual, at));
            }
            let scale = p[0].mul_add(p[0], p[1].mul_add(p[1], p[2] * p[2])).max(1.0).sqrt().recip();
            for (&p, dual) in p.iter().zip(&mut self.dual) {
                store(p * scale, dual, at);
            }
        }
        for Row { at, u, pull, shrink } in &mut self.rows {
            let old = f32x8::load_array_ref(simd, u);
            let moved = Self::divergence(&self.dual, simd, *at).mul_add(TAU, old + f32x8::load_array_ref(simd, pull));
            let new = moved * f32x8::load_array_ref(simd, shrink);
            new.store_array(u);
            store(new + new - old, &mut self.ahead, *at);
        }
    }

    /// Leaves the solution in `ahead`.
    fn solve(&mut self, level: Level) {
        self.rows.sort_unstable_by_key(|row| row.at);
        dispatch!(level, simd => for _ in 0..ITERATIONS {
            self.iterate(simd);
        });
        self.rows.iter().for_each(|row| self.ahead[row.at..row.at + SIDE].copy_from_slice(&row.u));
    }
}

impl<S: Source> Source for Regularized<'_, S> {
    fn mask(&self, key: ChunkKey) -> u64 {
        self.source.mask(key)
    }

    fn load(&self, key: ChunkKey) -> Result<Arc<Chunk>> {
        let (mut block, mut own, first) = (Block::new(), Arc::default(), key.at.map(|at| at * 4 - 1));
        let place = |chunk: ChunkKey, slot| std::array::from_fn(|a| chunk.brick(slot).at[a] - first[a]);
        let (unit, weakness) = (self.band as f32 / Voxel::BAND as f32, self.strength.recip() as f32);
        let mut around = Vec::new();
        super::key::visit_chunks(key.level, first, first.map(|at| at + 5), |other, mask| around.push((other, mask)));
        for (other, mask) in around.into_iter().filter(|&(other, mask)| self.source.mask(other) & mask != 0) {
            let chunk = self.source.load(other)?;
            for (slot, brick) in slots(mask).filter_map(|slot| Some((slot, chunk.brick(slot)?))) {
                for (row, voxels) in brick.voxels.as_chunks::<SIDE>().0.iter().enumerate() {
                    let data = voxels.map(|voxel| (voxel.distance() as f32 * unit, fidelity(voxel) * weakness));
                    block.add(row_at(place(other, slot), row), data);
                }
            }
            own = if other == key { chunk } else { own };
        }
        block.solve(Level::new());
        let chunk = Arc::make_mut(&mut own);
        for slot in slots(chunk.mask()) {
            for (index, voxel) in chunk.edit(slot).voxels.iter_mut().enumerate().filter(|(_, it)| it.weight() > 0) {
                let distance = block.ahead[row_at(place(key, slot), index / SIDE) + index % SIDE] / unit;
                *voxel = Voxel::new(
                    ((distance + 0.5_f32.copysign(distance)) as i32).clamp(-Voxel::BAND, Voxel::BAND),
                    voxel.weight(),
                );
            }
        }
        Ok(own)
    }
}

#[cfg(test)]
mod tests;
