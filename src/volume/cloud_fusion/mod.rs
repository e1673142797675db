//! Fusion of points: each one updates up to 4³ voxels round it with their distances from its plane.
//!
//! Distances along a beam would be far too large where it grazes a surface, and would leave the voxels under the ground
//! unobserved. A chunk takes its points on one thread, in their order, so the result does not depend on the threads.

mod splat;
mod sums;
#[cfg(test)]
mod tests;

use fearless_simd::{Level, Simd, dispatch};
use rayon::prelude::*;

use self::splat::Splat;
use self::sums::{Sums, lines_reached};
use super::beams::{Beams, Surfel};
use super::blend::LINE;
use super::buckets::{Buckets, Sorter};
use super::key::visit_chunks;
use super::{BrickSet, ChunkKey, Volume};
use crate::config::VolumeSettings;
use crate::paging::{Patience, slots};

/// A frame's points are cut into at most so many runs, which are sorted side by side.
const RUNS: usize = 4;

/// A frame that is ready to be fused.
pub(crate) struct CloudFusion {
    simd: Level,
    band: f32,
    colored: bool,
    runs: Vec<(Vec<Splat>, Buckets)>,
}

impl CloudFusion {
    pub fn new(beams: &Beams, settings: VolumeSettings) -> Self {
        let (per_voxel, simd) = (settings.voxel.recip() as f32, Level::new());
        let runs = beams.surfels.par_chunks(beams.surfels.len().div_ceil(RUNS).max(1024));
        let runs = runs.map(|surfels| dispatch!(simd, simd => sorted_splats(simd, surfels, per_voxel))).collect();
        Self { simd, band: settings.band as f32, colored: beams.colored, runs }
    }

    pub fn bricks(&self) -> BrickSet {
        self.runs.iter().flat_map(|(_, buckets)| buckets.pages()).copied().collect()
    }

    /// Fuses the frame into some of its bricks.
    pub fn update(&self, volume: &mut Volume, bricks: &[(ChunkKey, u64)], patience: Patience) {
        let turns = volume.turns(volume.extent().revision + 1, bricks.iter().copied());
        turns.into_par_iter().with_max_len(8).for_each_init(Vec::new, |own, turn| {
            let (key, mask) = (turn.key, turn.mask);
            own.clear();
            for (splats, buckets) in &self.runs {
                own.extend(buckets.items(key).iter().map(|&index| splats[index as usize]));
            }
            let splats = || own.iter();
            turn.edit(patience, |chunk| {
                chunk.grow(mask);
                Sums::with(|sums| {
                    dispatch!(self.simd, simd => {
                        // A sparse scan reaches a few lines in each of many bricks. They are fetched while it is summed.
                        let bricks = || slots(mask).filter_map(|slot| Some((slot, chunk.brick(slot)?)));
                        bricks().for_each(|(_, brick)| brick.prefetch_voxel(0));
                        let (lines, mut rest) = (lines_reached(key, splats()), splats());
                        let share = rest.len().div_ceil(mask.count_ones().max(1) as usize);
                        for (slot, brick) in bricks() {
                            for line in slots(lines[slot].into()) {
                                brick.prefetch_voxel(line * LINE);
                                if self.colored {
                                    brick.prefetch_color(line * LINE);
                                }
                            }
                            for splat in rest.by_ref().take(share) {
                                sums.add(simd, key, splat, self.colored);
                            }
                        }
                        if self.colored {
                            splats().for_each(|splat| sums.sharpen(key, splat));
                        }
                        sums.empty_into(simd, (chunk, mask), &lines, self.band, self.colored);
                    });
                });
            });
        });
    }
}

/// With the chunks that each reaches.
#[inline(always)]
fn sorted_splats<S: Simd>(simd: S, surfels: &[Surfel], per_voxel: f32) -> (Vec<Splat>, Buckets) {
    let (mut splats, mut sorter) = (Vec::with_capacity(surfels.len()), Sorter::default());
    for (index, surfel) in surfels.iter().enumerate() {
        let ((splat, [low, high]), level) = (Splat::new(simd, surfel, per_voxel), surfel.level);
        splats.push(splat);
        if (0..3).fold(0, |apart, a| apart | (low[a] ^ high[a]) >> 2) == 0 {
            let run = |a: usize| 1_u64 << ((low[a] & 3) << (2 * a)) | 1 << ((high[a] & 3) << (2 * a));
            sorter.add(
                ChunkKey { level, at: [low[0] >> 2, low[1] >> 2, low[2] >> 2] },
                run(0) * run(1) * run(2),
                index,
            );
        } else {
            visit_chunks(level, low, high, |key, mask| sorter.add(key, mask, index));
        }
    }
    (splats, sorter.sort())
}
