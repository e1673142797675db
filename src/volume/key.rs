//! Addresses of bricks, and sets of them as one bit mask a chunk.

use rustc_hash::FxHashMap;

/// Bricks along a chunk's edge.
pub(super) const CHUNK_SIDE: i32 = 4;

/// A brick's place, counted in bricks of its level. Level 0 is the finest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BrickKey {
    pub level: u8,
    pub at: [i32; 3],
}

impl BrickKey {
    pub(super) fn in_chunk(self) -> (ChunkKey, usize) {
        let [x, y, z] = self.at.map(|at| (at & 3) as usize);
        (ChunkKey { level: self.level, at: self.at.map(|at| at >> 2) }, z * 16 + y * 4 + x)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ChunkKey {
    pub level: u8,
    pub at: [i32; 3],
}

impl std::hash::Hash for ChunkKey {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        let [x, y, z] = self.at.map(|at| u64::from(at as u32));
        state.write_u64(x << 32 | y);
        state.write_u64(z << 8 | u64::from(self.level));
    }
}

impl ChunkKey {
    pub fn brick(self, slot: usize) -> BrickKey {
        BrickKey {
            level: self.level,
            at: std::array::from_fn(|a| self.at[a] * CHUNK_SIDE + (slot as i32 >> (2 * a) & 3)),
        }
    }
}

/// The set bits of a mask, lowest first.
pub(super) fn slots(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let slot = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        slot
    })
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

    /// The members, with neighbours close together, in an order that does not depend on how the set was built.
    pub fn sorted(&self) -> Vec<BrickKey> {
        let mut chunks: Vec<_> = self.chunks().collect();
        chunks.sort_unstable();
        chunks.into_iter().flat_map(|(chunk, mask)| slots(mask).map(move |slot| chunk.brick(slot))).collect()
    }

    /// The bricks of coarser levels, below `levels`, that contain a member.
    pub(super) fn ancestors(&self, levels: u8) -> Self {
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

    pub(super) fn chunks(&self) -> impl Iterator<Item = (ChunkKey, u64)> {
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
