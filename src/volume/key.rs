//! Addresses of bricks, and sets of them as one bit mask a chunk.

use rustc_hash::FxHashMap;

use super::{Brick, SIDE, Volume};
use crate::paging::{PageKey, Patience, slots};

/// Bricks along a chunk's edge.
const CHUNK_SIDE: i32 = 4;
/// Voxels along a chunk's edge.
pub(crate) const CHUNK_VOXELS: i32 = CHUNK_SIDE * SIDE as i32;

/// A brick's place, counted in bricks of its level. Level 0 is the finest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BrickKey {
    pub level: u8,
    pub at: [i32; 3],
}

impl BrickKey {
    pub fn in_chunk(self) -> (ChunkKey, usize) {
        let [x, y, z] = self.at.map(|at| (at & 3) as usize);
        (ChunkKey { level: self.level, at: self.at.map(|at| at >> 2) }, z * 16 + y * 4 + x)
    }
}

pub(crate) type ChunkKey = PageKey;

impl ChunkKey {
    pub fn brick(self, slot: usize) -> BrickKey {
        BrickKey {
            level: self.level,
            at: std::array::from_fn(|a| self.at[a] * CHUNK_SIDE + (slot as i32 >> (2 * a) & 3)),
        }
    }
}

/// Calls `visit` with each chunk that a box of bricks meets, and the mask of the bricks inside the box.
pub(super) fn visit_chunks(level: u8, low: [i32; 3], high: [i32; 3], mut visit: impl FnMut(ChunkKey, u64)) {
    // One bit for each brick along an axis, at that axis's step between slots. Their product is the box.
    let run = |axis: usize, chunk: i32| {
        let (first, last) = ((low[axis] - chunk * CHUNK_SIDE).max(0), (high[axis] - chunk * CHUNK_SIDE).min(3));
        (first..=last).fold(0_u64, |bits, at| bits | 1 << (at << (2 * axis)))
    };
    for z in low[2] >> 2..=high[2] >> 2 {
        for y in low[1] >> 2..=high[1] >> 2 {
            let rows = run(2, z) * run(1, y);
            for x in low[0] >> 2..=high[0] >> 2 {
                visit(ChunkKey { level, at: [x, y, z] }, rows * run(0, x));
            }
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct BrickSet(FxHashMap<ChunkKey, u64>);

impl BrickSet {
    #[inline]
    pub fn insert(&mut self, key: BrickKey) {
        let (chunk, slot) = key.in_chunk();
        *self.0.entry(chunk).or_default() |= 1 << slot;
    }

    /// Adds the bricks of a level from `low` to `high`, both included.
    pub fn insert_box(&mut self, level: u8, low: [i32; 3], high: [i32; 3]) {
        visit_chunks(level, low, high, |chunk, mask| *self.0.entry(chunk).or_default() |= mask);
    }

    /// The chunks along a Z-order curve, so that each run of them is compact whatever their levels.
    pub fn sorted(&self) -> Vec<(ChunkKey, u64)> {
        let mut chunks: Vec<_> = self.chunks().collect();
        chunks.sort_by_cached_key(|(key, _)| {
            let spread = |at: i32| {
                (0..32)
                    .fold(0, |bits, bit| bits | u128::from((at << key.level ^ i32::MIN) as u32 >> bit & 1) << (3 * bit))
            };
            (spread(key.at[0]) | spread(key.at[1]) << 1 | spread(key.at[2]) << 2, std::cmp::Reverse(key.level))
        });
        chunks
    }

    /// The bricks of coarser levels, below `levels`, that contain a member.
    pub fn ancestors(&self, levels: u8) -> Self {
        let mut ancestors = Self::default();
        for (chunk, mask) in self.chunks() {
            for level in chunk.level + 1..levels {
                let above = |slot| BrickKey { level, at: chunk.brick(slot).at.map(|at| at >> (level - chunk.level)) };
                let mask = slots(mask).fold(0, |mask, slot| mask | 1 << above(slot).in_chunk().1);
                ancestors.extend([(above(0).in_chunk().0, mask)]);
            }
        }
        ancestors
    }

    /// The members that `volume` holds.
    pub fn within(&self, volume: &Volume) -> Self {
        self.chunks().map(|(key, mask)| (key, mask & volume.mask(key))).collect()
    }

    /// The memory that `volume` may take on top when the members of a chunk are edited. A copy that is made for a save
    /// lasts only a moment, and is no reason to shed a frame that cannot wait.
    pub fn growth(volume: &Volume, (key, mask): (ChunkKey, u64), patience: Patience) -> usize {
        let bricks = volume.get(key).map_or(mask, |entry| {
            let in_place = entry.is_open() && !(patience == Patience::Wait && entry.is_shared());
            if in_place { mask & !entry.mask } else { mask | entry.mask }
        });
        bricks.count_ones() as usize * size_of::<Brick>()
    }

    pub fn mask(&self, key: ChunkKey) -> u64 {
        self.0.get(&key).copied().unwrap_or(0)
    }

    pub fn chunks(&self) -> impl Iterator<Item = (ChunkKey, u64)> {
        self.0.iter().map(|(&key, &mask)| (key, mask))
    }
}

impl Extend<(ChunkKey, u64)> for BrickSet {
    fn extend<I: IntoIterator<Item = (ChunkKey, u64)>>(&mut self, chunks: I) {
        for (key, mask) in chunks.into_iter().filter(|&(_, mask)| mask != 0) {
            *self.0.entry(key).or_default() |= mask;
        }
    }
}

impl FromIterator<(ChunkKey, u64)> for BrickSet {
    fn from_iter<I: IntoIterator<Item = (ChunkKey, u64)>>(chunks: I) -> Self {
        let mut set = Self::default();
        set.extend(chunks);
        set
    }
}
