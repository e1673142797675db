//! Fusion of points: each one updates up to 4³ voxels round it with their distances from its plane.
//!
//! Distances along a beam would be far too large where it grazes a surface, and would leave the voxels under the ground
//! unobserved. A chunk takes its points on one thread, in their order, so the result does not depend on the threads.

mod splat;
mod sums;
#[cfg(test)]
mod tests;

use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use self::splat::Splat;
use self::sums::Sums;
use super::beams::Beams;
use super::buckets::{Buckets, Sorter};
use super::key::visit_chunks;
use super::{BrickSet, ChunkKey, Volume};
use crate::config::VolumeSettings;
use crate::paging::Patience;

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
        let (per_voxel, mut sorter) = (settings.voxel.recip() as f32, Sorter::default());
        let (splats, reaches): (Vec<_>, Vec<_>) =
            beams.surfels.par_iter().with_min_len(2048).map(|it| Splat::new(it, per_voxel)).unzip();
        for (index, (&Splat { level, .. }, [low, high])) in splats.iter().zip(reaches).enumerate() {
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
        Self { simd: Level::new(), band: settings.band as f32, colored: beams.colored, splats, buckets: sorter.sort() }
    }

    pub fn bricks(&self) -> BrickSet {
        self.buckets.pages().iter().copied().collect()
    }

    /// Fuses the frame into some of its bricks.
    pub fn update(&self, volume: &mut Volume, bricks: &[(ChunkKey, u64)], patience: Patience) {
        let turns = volume.turns(volume.extent().revision + 1, bricks.iter().copied());
        turns.into_par_iter().with_max_len(8).for_each(|turn| {
            let (key, mask) = (turn.key, turn.mask);
            let splats = || self.buckets.items(key).iter().map(|&index| &self.splats[index as usize]);
            turn.edit(patience, |chunk| {
                chunk.grow(mask);
                Sums::with(|sums| {
                    dispatch!(self.simd, simd => {
                        for splat in splats() {
                            sums.add(simd, key, splat, self.colored);
                        }
                        if self.colored {
                            splats().for_each(|splat| sums.sharpen(key, splat));
                        }
                        sums.empty_into(simd, chunk, mask, self.band, self.colored);
                    });
                });
            });
        });
    }
}
