//! Several submaps, seen as one volume in one frame.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::submap::LATTICE;
use super::vacancy::Ghosts;
use super::{Place, Situation};
use crate::Result;
use crate::geometry::Warp;
use crate::paging::Content;
use crate::volume::{BrickSet, Chunk, ChunkKey, Source, Volume, Voxel, footprint, resample};

/// A submap's serial number, and a chunk of it.
type Name = (u64, ChunkKey);

/// The chunks that were last read for resampling, since each is needed for several others.
pub(super) struct Recent {
    /// In bytes.
    room: usize,
    /// The latest first.
    chunks: Mutex<VecDeque<(Name, Arc<Chunk>)>>,
}

impl Recent {
    pub fn new(room: usize) -> Arc<Self> {
        Arc::new(Self { room, chunks: Mutex::default() })
    }

    fn get(&self, key: Name, load: impl FnOnce() -> Result<Arc<Chunk>>) -> Result<Arc<Chunk>> {
        let known = Some(self.chunks.lock()).and_then(|mut chunks| {
            let at = chunks.iter().position(|(other, _)| *other == key)?;
            let found = chunks.remove(at)?;
            Some(Arc::clone(&chunks.push_front_mut(found).1))
        });
        let Some(chunk) = known else {
            let (chunk, mut chunks, mut bytes) = (load()?, self.chunks.lock(), 0);
            chunks.push_front((key, Arc::clone(&chunk)));
            chunks.retain(|(_, chunk)| (bytes += chunk.bytes(), bytes <= self.room).1);
            return Ok(chunk);
        };
        Ok(chunk)
    }
}

enum Route {
    /// The two share a lattice. This is the submap's origin, in the finest chunks.
    Shifted([i32; 3]),
    /// Each warp leads into the map's frame.
    Warped { own: Warp, target: Warp, bricks: BrickSet, recent: Arc<Recent> },
}

pub(super) struct Part {
    volume: Arc<Volume>,
    ghosts: Ghosts,
    place: Place,
    part: u64,
    route: Route,
}

impl Situation {
    /// Its origin in the finest chunks of another frame, if its voxels line up with that one's.
    pub(super) fn origin_in(&self, target: &Warp) -> Option<[i32; 3]> {
        let (pose, chunk) = (target.pose.inverse() * self.pose(), self.place.settings.chunk());
        let rigid = target.corrections.is_empty() && self.placement.warp.corrections.is_empty();
        let on_lattice = Place::on_lattice(&self.place.settings, &pose);
        let (distance, angle) = on_lattice.separation(&pose);
        (rigid && distance < 1e-5 * chunk * f64::from(LATTICE) && angle < 1e-7)
            .then(|| on_lattice.translation().map(|at| (at / chunk).round() as i32))
    }
}

impl Part {
    /// A submap less its ghosts, in the frame that `target` takes to the map's.
    pub fn new(
        situation: &Situation,
        (volume, ghosts): (Arc<Volume>, Ghosts),
        target: &Warp,
        recent: &Arc<Recent>,
    ) -> Self {
        let (place, own) = (situation.place, &situation.placement.warp);
        let shifted = if own == target { Some([0; 3]) } else { situation.origin_in(target) };
        let route = shifted.map(Route::Shifted).unwrap_or_else(|| {
            let bricks = footprint(&volume, place.settings.voxel, &|at| target.undo(own.apply(at)));
            Route::Warped { own: own.clone(), target: target.clone(), bricks, recent: Arc::clone(recent) }
        });
        Self { volume, ghosts, place, part: situation.placement.part, route }
    }

    fn own_chunk(&self, key: ChunkKey) -> Result<Arc<Chunk>> {
        let mut chunk = self.volume.load(key)?;
        self.ghosts.get(&key).inspect(|stencil| stencil.erase(Arc::make_mut(&mut chunk)));
        Ok(chunk)
    }

    /// All its bricks, in the other frame.
    pub fn bricks(&self) -> BrickSet {
        match &self.route {
            Route::Shifted(origin) => {
                self.volume.entries().iter().map(|it| (shifted(it.key, origin.map(|at| -at)), it.mask)).collect()
            }
            Route::Warped { bricks, .. } => bricks.clone(),
        }
    }

    fn mask(&self, key: ChunkKey) -> u64 {
        match &self.route {
            Route::Shifted(origin) => self.volume.mask(shifted(key, *origin)),
            Route::Warped { bricks, .. } => bricks.mask(key),
        }
    }

    fn load(&self, key: ChunkKey) -> Result<Arc<Chunk>> {
        match &self.route {
            Route::Shifted(origin) => self.own_chunk(shifted(key, *origin)),
            Route::Warped { own, target, bricks, recent } => {
                let source = |key| match self.volume.mask(key) {
                    0 => Ok(Arc::default()),
                    _ => recent.get((self.place.serial, key), || self.own_chunk(key)),
                };
                resample((key, bricks.mask(key)), self.place.settings.voxel, &|at| own.undo(target.apply(at)), source)
                    .map(Arc::new)
            }
        }
    }
}

fn shifted(key: ChunkKey, origin: [i32; 3]) -> ChunkKey {
    ChunkKey { at: std::array::from_fn(|a| key.at[a].wrapping_sub(origin[a] >> key.level)), ..key }
}

/// Submaps count by their weights, as if all their frames had been fused into one volume. But poses on the two sides
/// of a jump need not agree, so there the earlier surface stays as it is wherever the later contradicts it.
pub(super) struct Union {
    /// Those of one part of the graph follow each other, and the oldest part comes first.
    pub parts: Vec<Arc<Part>>,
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
        self.parts.iter().fold(0, |mask, part| mask | part.mask(key))
    }

    fn load(&self, key: ChunkKey) -> Result<Arc<Chunk>> {
        let agreeing = |parts: &[Arc<Part>]| {
            join(parts.iter().filter(|part| part.mask(key) != 0).map(|part| part.load(key)), i32::MAX)
        };
        let stretches = self.parts.chunk_by(|a, b| a.part == b.part).filter_map(agreeing);
        join(stretches, (f64::from(Voxel::BAND) / self.band) as i32).unwrap_or_else(|| Ok(Arc::default()))
    }
}
