//! The truncated signed distance volume, and fusion into it.
//!
//! Bricks of 8³ voxels exist only near surfaces. Each level's voxels are twice as large as the last's, and voxel `i`
//! of any level has its centre at `i + 0.5` voxels. Bricks are hashed in chunks of 4³ and shared copy-on-write, so a
//! clone of a [`Volume`] is a cheap snapshot that later fusion does not change.

mod brick;
mod camera_fusion;
mod key;
mod lanes;
mod merge;

use std::sync::Arc;

use rustc_hash::FxHashMap;

pub(crate) use brick::{Brick, Rgb, SIDE, Voxel};
pub(crate) use camera_fusion::{CameraFusion, View};
pub(crate) use key::{BrickKey, BrickSet};
use key::{CHUNK_SIDE, ChunkKey, slots};
pub(crate) use lanes::instruction_set;
pub(crate) use merge::Precedence;

use crate::config::VolumeSettings;

/// The most levels. With no more, a brick covers whole voxels of every coarser level, which meshing relies on.
pub(crate) const MAX_LEVELS: u8 = 4;

#[derive(Clone)]
struct Chunk {
    /// One bit for each slot that holds a brick.
    present: u64,
    bricks: [Option<Arc<Brick>>; 64],
    /// The volume's revision when each brick last changed.
    revisions: [u64; 64],
}

impl Chunk {
    /// The brick in a slot, made or unshared if need be, and marked as changed.
    fn edit(&mut self, slot: usize, revision: u64) -> &mut Brick {
        self.present |= 1 << slot;
        self.revisions[slot] = revision;
        Arc::make_mut(self.bricks[slot].get_or_insert_with(|| Arc::new(Brick::UNSEEN)))
    }
}

#[derive(Clone)]
struct Entry {
    key: ChunkKey,
    /// The newest of the chunk's revisions.
    revision: u64,
    chunk: Arc<Chunk>,
}

/// A sparse multi-resolution volume in its own frame.
#[derive(Clone)]
pub(crate) struct Volume {
    settings: VolumeSettings,
    revision: u64,
    bricks: usize,
    index: FxHashMap<ChunkKey, usize>,
    entries: Vec<Entry>,
}

impl Volume {
    pub fn new(settings: VolumeSettings) -> Self {
        assert!((1..=MAX_LEVELS).contains(&settings.levels));
        Self { settings, revision: 0, bricks: 0, index: FxHashMap::default(), entries: Vec::new() }
    }

    pub fn settings(&self) -> &VolumeSettings {
        &self.settings
    }

    /// Grows with every change.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn brick_count(&self) -> usize {
        self.bricks
    }

    /// Volumes whose origins differ by whole multiples of this many metres can be merged without resampling.
    pub fn lattice_step(settings: &VolumeSettings) -> f64 {
        settings.voxel * f64::from((SIDE as i32 * CHUNK_SIDE) << (settings.levels - 1))
    }

    fn chunk(&self, key: ChunkKey) -> Option<&Chunk> {
        self.index.get(&key).map(|&at| &*self.entries[at].chunk)
    }

    #[cfg(test)]
    pub fn brick(&self, key: BrickKey) -> Option<&Brick> {
        let (chunk, slot) = key.in_chunk();
        self.chunk(chunk)?.bricks[slot].as_deref()
    }

    /// Calls `visit` with each brick of a level from `low` to `high`, both included.
    pub fn visit_box<'a>(
        &'a self,
        level: u8,
        low: [i32; 3],
        high: [i32; 3],
        mut visit: impl FnMut([i32; 3], &'a Brick),
    ) {
        key::visit_chunks(level, low, high, |key, mask| {
            let Some(chunk) = self.chunk(key) else { return };
            for slot in slots(mask & chunk.present) {
                if let Some(brick) = &chunk.bricks[slot] {
                    visit(key.brick(slot).at, brick);
                }
            }
        });
    }

    /// The bricks that changed after `revision`; all of them for 0.
    pub fn changed_since(&self, revision: u64) -> impl Iterator<Item = BrickKey> {
        self.entries.iter().filter(move |entry| entry.revision > revision).flat_map(move |entry| {
            let changed = slots(entry.chunk.present).filter(move |&slot| entry.chunk.revisions[slot] > revision);
            changed.map(|slot| entry.key.brick(slot))
        })
    }

    /// The members of `set` that exist.
    pub fn existing(&self, set: &BrickSet) -> BrickSet {
        set.chunks().filter_map(|(key, mask)| Some((key, mask & self.chunk(key)?.present))).collect()
    }

    /// Starts a new revision and hands out the chunks of `set`, with their masks, for editing on any thread.
    fn edit(&mut self, set: &BrickSet) -> Vec<(&mut Entry, u64)> {
        self.revision += 1;
        let mut places: Vec<(usize, u64)> = set.chunks().map(|(key, mask)| (self.place(key), mask)).collect();
        places.sort_unstable();
        let (mut entries, mut next) = (self.entries.iter_mut(), 0);
        let take = |(place, mask): (usize, u64)| {
            let entry = entries.nth(place - next).expect("places are distinct and in range");
            next = place + 1;
            entry.revision = self.revision;
            self.bricks += (mask & !entry.chunk.present).count_ones() as usize;
            (entry, mask)
        };
        places.into_iter().map(take).collect()
    }

    fn place(&mut self, key: ChunkKey) -> usize {
        *self.index.entry(key).or_insert_with(|| {
            let chunk = Arc::new(Chunk { present: 0, bricks: [const { None }; 64], revisions: [0; 64] });
            self.entries.push(Entry { key, revision: 0, chunk });
            self.entries.len() - 1
        })
    }

    /// Sets every voxel of a brick from its centre in metres, as distance in metres and colour.
    #[cfg(test)]
    pub fn paint(&mut self, key: BrickKey, field: impl Fn([f64; 3]) -> Option<(f64, Rgb)>) {
        let voxel = self.settings.voxel * f64::from(1 << key.level);
        let band = self.settings.band * voxel;
        let (chunk, slot) = key.in_chunk();
        let (entry, _) = self.edit(&[(chunk, 1 << slot)].into_iter().collect()).remove(0);
        let brick = Arc::make_mut(&mut entry.chunk).edit(slot, entry.revision);
        for index in 0..brick::VOXELS {
            let local = [index % SIDE, index / SIDE % SIDE, index / (SIDE * SIDE)];
            let centre = std::array::from_fn(|a| (f64::from(key.at[a]) * 8.0 + local[a] as f64 + 0.5) * voxel);
            (brick.voxels[index], brick.colors[index]) =
                field(centre).map_or_else(Default::default, |(distance, color)| {
                    (Voxel::new(((distance / band).clamp(-1.0, 1.0) * f64::from(Voxel::BAND)) as i32, 1000), color)
                });
        }
    }
}
