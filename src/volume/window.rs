//! A part of a volume that is held open, so that kernels can read it with no lock and no failure.

use std::sync::Arc;

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::key::visit_chunks;
use super::{Brick, BrickSet, Chunk, ChunkKey, Volume};
use crate::Result;
use crate::paging::{Content, slots};

/// A volume, or several seen as one.
pub(crate) trait Source: Sync {
    /// The bricks that a chunk holds.
    fn mask(&self, key: ChunkKey) -> u64;

    fn load(&self, key: ChunkKey) -> Result<Arc<Chunk>>;
}

impl Source for Volume {
    fn mask(&self, key: ChunkKey) -> u64 {
        Self::mask(self, key)
    }

    fn load(&self, key: ChunkKey) -> Result<Arc<Chunk>> {
        self.get(key).map_or_else(|| Ok(Arc::default()), |entry| entry.load())
    }
}

pub(crate) struct Window {
    /// Chunks that are no longer asked for stay while all take less than this many bytes.
    room: usize,
    /// Each with the move at which it was last asked for.
    chunks: FxHashMap<ChunkKey, (Arc<Chunk>, u64)>,
    /// Of the chunks where only that is asked for.
    masks: FxHashMap<ChunkKey, u64>,
    moves: u64,
}

impl Window {
    pub fn new(room: usize) -> Self {
        Self { room, chunks: FxHashMap::default(), masks: FxHashMap::default(), moves: 0 }
    }

    pub fn room(&self) -> usize {
        self.room
    }

    /// Opens the bricks of `open`, and learns which of `known` exist. A chunk must be the same in each call's source.
    pub fn show(&mut self, source: &impl Source, open: &BrickSet, known: &BrickSet) -> Result<()> {
        self.moves += 1;
        self.masks = known.chunks().map(|(key, _)| (key, source.mask(key))).collect();
        let (mut missing, mut bytes) = (Vec::new(), 0);
        for (key, wanted) in open.chunks() {
            if let Some((_, asked)) = self.chunks.get_mut(&key) {
                *asked = self.moves;
            } else if let Some(mask) = Some(source.mask(key)).filter(|mask| mask & wanted != 0) {
                missing.push(key);
                bytes += mask.count_ones() as usize * size_of::<Brick>();
            }
        }
        self.shrink_to(self.room.saturating_sub(bytes));
        let loaded = missing.into_par_iter().with_min_len(4).map(|key| Ok((key, (source.load(key)?, self.moves))));
        let loaded: Vec<_> = loaded.collect::<Result<_>>()?;
        self.chunks.extend(loaded);
        Ok(())
    }

    fn shrink_to(&mut self, room: usize) {
        let mut held: Vec<_> = self.chunks.iter().map(|(&key, (chunk, asked))| (*asked, key, chunk.bytes())).collect();
        held.sort_unstable();
        let mut bytes = 0;
        for (asked, key, own) in held.into_iter().rev() {
            bytes += own;
            if bytes > room && asked < self.moves {
                self.chunks.remove(&key);
            }
        }
    }

    /// Calls `visit` with each open brick of a level from `low` to `high`, both included.
    pub fn visit_box<'a>(
        &'a self,
        level: u8,
        low: [i32; 3],
        high: [i32; 3],
        mut visit: impl FnMut([i32; 3], &'a Brick),
    ) {
        visit_chunks(level, low, high, |key, mask| {
            let Some((chunk, _)) = self.chunks.get(&key) else { return };
            for (slot, brick) in slots(mask).filter_map(|slot| Some((slot, chunk.brick(slot)?))) {
                visit(key.brick(slot).at, brick);
            }
        });
    }

    /// Likewise with the place of each brick that is known to exist.
    pub fn visit_known(&self, level: u8, low: [i32; 3], high: [i32; 3], mut visit: impl FnMut([i32; 3])) {
        visit_chunks(level, low, high, |key, mask| {
            slots(mask & self.masks.get(&key).unwrap_or(&0)).for_each(|slot| visit(key.brick(slot).at));
        });
    }
}
