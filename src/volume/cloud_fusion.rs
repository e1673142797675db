//! Fusion of points: each one updates up to 4³ voxels round it with their distances from its plane.
//!
//! Distances along a beam would be far too large where it grazes a surface, and would leave the voxels under the ground
//! unobserved. A chunk takes its points on one thread, in their order, so the result does not depend on the threads.

use fearless_simd::{Level, dispatch, f32x8, i32x8, prelude::*};
use rayon::prelude::*;

use super::beams::{Beams, Point, Surfel};
use super::blend::{average, tint};
use super::brick::ROWS;
use super::buckets::{Buckets, Sorter};
use super::{BrickSet, CHUNK_VOXELS, Chunk, ChunkKey, SIDE, Volume, Voxel};
use crate::config::VolumeSettings;
use crate::paging::Patience;

/// The radius in voxels along the plane, and the weight with no noise, of a point whose normal was fitted and of one
/// whose normal is a guess. It takes a few points to observe all corners of a cube, so a stray one makes no surface; a
/// dense frame weighs about as much as a camera's.
const FITTED: (f32, f32) = (1.15, 64.0);
const GUESSED: (f32, f32) = (0.85, 10.0);
/// The weight falls to zero over the last voxel before this distance from the plane. So the back of a thin wall does not
/// undo its front.
const DEPTH: f32 = 2.0;

/// One point's update. Lengths are in voxels of its level, counted so that their centres are whole numbers.
#[derive(Clone, Copy)]
struct Splat {
    at: Point,
    normal: Point,
    /// The first and the last voxel that it reaches.
    low: [i32; 3],
    high: [i32; 3],
    /// Minus one over the square of its radius.
    falloff: f32,
    weight: f32,
    color: i32,
    level: u8,
}

impl Splat {
    #[inline(always)]
    fn new(&Surfel { at, normal, fitted, level, color, deviation, .. }: &Surfel, per_voxel: f32) -> Self {
        let scale = per_voxel * f32::from_bits((127 - u32::from(level)) << 23);
        let (at, noise, (radius, full)) =
            ((at * scale).add_scalar(-0.5), deviation * scale, if fitted { FITTED } else { GUESSED });
        let (mut low, mut high) = ([0; 3], [0; 3]);
        for axis in 0..3 {
            let along = normal[axis].abs();
            let reach = DEPTH * along + radius * (1.0 - along * along).abs().sqrt();
            let reach = if reach < DEPTH { reach } else { DEPTH };
            (low[axis], high[axis]) = ((at[axis] - reach).floor() as i32 + 1, (at[axis] + reach).floor() as i32);
        }
        Self { at, normal, low, high, falloff: -radius.powi(-2), weight: full / (1.0 + noise * noise), color, level }
    }
}

/// A frame that is ready to be fused.
pub(crate) struct CloudFusion {
    simd: Level,
    band: f32,
    colored: bool,
    splats: Vec<Splat>,
    buckets: Buckets,
}

impl CloudFusion {
    pub fn new(beams: &Beams, settings: VolumeSettings) -> Self {
        let (mut sorter, mut splats, simd) = (Sorter::default(), Vec::with_capacity(beams.surfels.len()), Level::new());
        dispatch!(simd, _ => for surfel in &beams.surfels {
            let (index, Splat { low, high, level, .. }) = (splats.len(), *splats.push_mut(Splat::new(surfel, settings.voxel.recip() as f32)));
            let (low, high) = (low.map(|at| at >> 3), high.map(|at| at >> 3));
            if (0..3).all(|a| low[a] >> 2 == high[a] >> 2) {
                let run = |a: usize| 1_u64 << ((low[a] & 3) << (2 * a)) | 1 << ((high[a] & 3) << (2 * a));
                sorter.add(ChunkKey { level, at: low.map(|at| at >> 2) }, run(0) * run(1) * run(2), index);
            } else {
                super::key::visit_chunks(level, low, high, |key, mask| sorter.add(key, mask, index));
            }
        });
        Self { simd, band: settings.band as f32, colored: beams.colored, splats, buckets: sorter.sort() }
    }

    pub fn bricks(&self) -> BrickSet {
        self.buckets.pages().iter().copied().collect()
    }

    /// Fuses the frame into some of its bricks.
    pub fn update(&self, volume: &mut Volume, bricks: &[(ChunkKey, u64)], patience: Patience) {
        let turns = volume.turns(volume.extent().revision + 1, bricks.iter().copied());
        turns.into_par_iter().with_max_len(8).for_each(|turn| {
            let (key, mask) = (turn.key, turn.mask);
            turn.edit(patience, |chunk| {
                chunk.grow(mask);
                dispatch!(self.simd, simd => for &index in self.buckets.items(key) {
                    self.splat(simd, key, chunk, &self.splats[index as usize]);
                });
            });
        });
    }

    #[inline(always)]
    fn splat<S: Simd>(&self, simd: S, key: ChunkKey, chunk: &mut Chunk, splat: &Splat) {
        let (Splat { at, normal, low, high, falloff, weight, color, .. }, per_band) = (*splat, self.band.recip());
        let corner = key.at.map(|at| at * CHUNK_VOXELS);
        let [x, y, z] = [0, 1, 2].map(|a| at[a] - corner[a] as f32);
        let [xs, ys, zs] = [0, 1, 2]
            .map(|a| (low[a] - corner[a]).max(0) as usize..(high[a] - corner[a] + 1).min(CHUNK_VOXELS) as usize);
        let (lanes, zero) =
            (f32x8::load_array(simd, [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]), f32x8::splat(simd, 0.0));

        for column in xs.start / SIDE..=(xs.end - 1) / SIDE {
            let dx = lanes + ((column * SIDE) as f32 - x);
            let weights = (dx.simd_gt(-2.0) & dx.simd_le(2.0)).select(f32x8::splat(simd, weight), zero);
            let (heights, squares) = (dx * normal.x, dx * dx);
            for layer in zs.clone() {
                let dz = layer as f32 - z;
                for line in ys.clone() {
                    let dy = line as f32 - y;
                    let height = heights + (dy * normal.y + dz * normal.z);
                    let aside = (squares + (dy * dy + dz * dz)) - height * height;
                    let fade = (-height.abs() + DEPTH).max(0.0).min(1.0);
                    let weight = (aside.mul_add(falloff, 1.0).max(0.0) * fade * weights).ceil();

                    let brick = chunk.edit(layer / SIDE * 16 + line / SIDE * 4 + column);
                    let row = layer % SIDE * SIDE + line % SIDE;
                    let voxels: &mut [[i32; SIDE]; ROWS] = bytemuck::cast_mut::<[Voxel; 512], _>(&mut brick.voxels);
                    let share = average(&mut voxels[row], (height * per_band).max(-1.0).min(1.0), weight);
                    if self.colored {
                        let colors: &mut [[i32; SIDE]; ROWS] = bytemuck::cast_mut(&mut brick.colors);
                        let seen = i32x8::splat(simd, color) & weight.simd_gt(0.0).to_vector();
                        tint(&mut colors[row], seen, share.max(weight * (0.125 / FITTED.1)));
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use nalgebra::Vector3;

    use super::*;
    use crate::volume::beams::{Density, Returns};
    use crate::volume::{Brick, BrickKey};

    const SETTINGS: VolumeSettings = VolumeSettings { voxel: 0.1, levels: 2, band: 4.0 };

    /// The sum of weights, and of weighted distances in voxels, at each voxel of each level.
    fn plain(beams: &Beams) -> HashMap<(u8, [i32; 3]), (f64, f64)> {
        let mut sums = HashMap::<_, (f64, f64)>::new();
        for surfel in &beams.surfels {
            let at = (surfel.at * (10.0 / f32::from(1_u8 << surfel.level))).add_scalar(-0.5).cast::<f64>();
            let noise = f64::from(surfel.deviation) / (0.1 * f64::from(1 << surfel.level));
            for n in 0..64 {
                let voxel = at.map(|at| at.floor() as i32 - 1) + Vector3::new(n % 4, n / 4 % 4, n / 16);
                let offset = voxel.cast::<f64>() - at;
                let height = offset.dot(&surfel.normal.cast());
                let (radius, full) = if surfel.fitted { FITTED } else { GUESSED };
                let kernel = 1.0 - (offset.norm_squared() - height * height) / f64::from(radius).powi(2);
                let full = f64::from(full) / (1.0 + noise * noise);
                let weight = (full * kernel.max(0.0) * (2.0 - height.abs()).clamp(0.0, 1.0)).ceil();
                let sum = sums.entry((surfel.level, voxel.into())).or_default();
                *sum = (sum.0 + weight, sum.1 + weight * height);
            }
        }
        sums
    }

    #[test]
    fn each_voxel_is_the_weighted_mean_of_its_distances_from_the_planes_on_every_simd_level() {
        let frame = &crate::atlas::tests::sweeps(&crate::atlas::tests::yard(1), 16)[0];
        let crate::atlas::Observation::Sweep(sweep) = &frame.observation else { unreachable!() };
        let density = Density { voxel: 0.1, levels: 2, share: 1.0, phase: 0, open_range: 0.0 };
        let beams = Beams::new(Returns::of_laser(sweep), &frame.odom_from_sensor, density, &mut Default::default());
        let expected = plain(&beams);
        assert!([0, 1].iter().all(|&level| expected.keys().filter(|key| key.0 == level).count() > 10_000));
        for simd in [Level::new(), Level::baseline(), Level::fallback()] {
            let (mut volume, fusion) = (Volume::empty(), CloudFusion { simd, ..CloudFusion::new(&beams, SETTINGS) });
            fusion.update(&mut volume, &Vec::from_iter(fusion.bricks().chunks()), Patience::Wait);
            let wrong = expected.iter().filter(|&(&(level, at), &(weight, sum))| {
                let (key, slot) = BrickKey { level, at: at.map(|at| at >> 3) }.in_chunk();
                let found = volume.get(key).unwrap().load().unwrap().brick(slot).unwrap().voxels[Brick::index(at)];
                let distance = f64::from(found.distance()) / f64::from(Voxel::BAND) * SETTINGS.band;
                f64::from(found.weight()) != weight || (distance * weight - sum).abs() > 2e-3 * weight
            });
            // Rounding may tip a weight over a whole number.
            assert!(wrong.count() < expected.len() / 1000);
        }
    }
}
