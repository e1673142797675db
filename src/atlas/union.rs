//! Several submaps of one lattice, seen as one volume.

use std::sync::Arc;

use super::vacancy::Ghosts;
use crate::Result;
use crate::volume::{Chunk, ChunkKey, Source, Volume, Voxel};

#[derive(Clone)]
pub(super) struct Part {
    pub volume: Arc<Volume>,
    pub ghosts: Arc<Ghosts>,
    /// In the finest chunks.
    pub origin: [i32; 3],
    /// Counts the pose jumps before it.
    pub stretch: usize,
}

impl Part {
    fn load(&self, key: ChunkKey) -> Option<Result<Arc<Chunk>>> {
        Some(self.volume.get(self.own(key))?.load().map(|mut chunk| {
            self.ghosts.get(&self.own(key)).inspect(|stencil| stencil.erase(Arc::make_mut(&mut chunk)));
            chunk
        }))
    }

    fn own(&self, key: ChunkKey) -> ChunkKey {
        ChunkKey { at: std::array::from_fn(|a| key.at[a].wrapping_sub(self.origin[a] >> key.level)), ..key }
    }
}

/// Submaps count by their weights, as if all their frames had been fused into one volume. But poses on the two sides
/// of a jump need not agree, so there the earlier surface stays as it is wherever the later contradicts it.
pub(super) struct Union {
    /// Oldest first.
    pub parts: Vec<Part>,
    /// In voxels.
    pub band: f64,
}

fn join(chunks: impl Iterator<Item = Result<Arc<Chunk>>>, tolerance: i32) -> Option<Result<Arc<Chunk>>> {
    chunks.reduce(|first, next| {
        let mut first = first?;
        Arc::make_mut(&mut first).merge(&*next?, tolerance);
        Ok(first)
    })
}

impl Source for Union {
    fn mask(&self, key: ChunkKey) -> u64 {
        self.parts.iter().fold(0, |mask, part| mask | part.volume.mask(part.own(key)))
    }

    fn load(&self, key: ChunkKey) -> Result<Arc<Chunk>> {
        let stretches = self
            .parts
            .chunk_by(|a, b| a.stretch == b.stretch)
            .filter_map(|parts| join(parts.iter().filter_map(|part| part.load(key)), i32::MAX));
        join(stretches, (f64::from(Voxel::BAND) / self.band) as i32).unwrap_or_else(|| Ok(Arc::default()))
    }
}
