//! Merging volumes that lie on one lattice, voxel by voxel and with no resampling.

use std::sync::Arc;

use rayon::prelude::*;

use super::key::{BrickSet, ChunkKey, slots};
use super::{Brick, Volume, Voxel};

/// What happens where two volumes disagree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precedence {
    /// Both count by their weights, as if all their frames had been fused into one volume.
    Equal,
    /// What is there stays. The other volume adds only where it agrees, or where nothing was observed.
    Existing,
}

impl Volume {
    /// Adds `other`, whose origin lies `offset` [lattice steps](Self::lattice_step) from this volume's.
    pub fn merge(&mut self, other: &Self, offset: [i32; 3], precedence: Precedence) {
        let levels = self.settings.levels;
        let moved = |key: ChunkKey, sign: i32| ChunkKey {
            at: std::array::from_fn(|a| key.at[a] + sign * (offset[a] << (levels - 1 - key.level))),
            ..key
        };
        let incoming: BrickSet = other.entries.iter().map(|entry| (moved(entry.key, 1), entry.chunk.present)).collect();
        let tolerance = match precedence {
            Precedence::Equal => i32::MAX,
            Precedence::Existing => (f64::from(Voxel::BAND) / self.settings.band) as i32,
        };
        self.edit(&incoming).into_par_iter().for_each(|(entry, mask)| {
            let source = other.chunk(moved(entry.key, -1)).expect("the set was made from these chunks");
            let chunk = Arc::make_mut(&mut entry.chunk);
            for (slot, brick) in slots(mask).filter_map(|slot| Some((slot, source.bricks[slot].as_ref()?))) {
                if chunk.bricks[slot].is_some() {
                    blend(chunk.edit(slot, entry.revision), brick, tolerance);
                } else {
                    (chunk.bricks[slot], chunk.revisions[slot]) = (Some(Arc::clone(brick)), entry.revision);
                }
            }
            chunk.present |= mask;
        });
    }
}

fn blend(into: &mut Brick, from: &Brick, tolerance: i32) {
    for (index, (own, other)) in into.voxels.iter_mut().zip(from.voxels).enumerate() {
        let gap = other.distance() - own.distance();
        if other.weight() == 0 || own.weight() > 0 && gap.abs() > tolerance {
            continue;
        }
        let weight = own.weight() + other.weight();
        let step = (gap as f32 * other.weight() as f32 / weight as f32).round() as i32;
        *own = Voxel::new(own.distance() + step, weight);
        into.colors[index] = into.colors[index].mix(from.colors[index], (256 * other.weight() / weight) as u32);
    }
}
