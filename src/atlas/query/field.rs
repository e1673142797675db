//! The distance field of all submaps of one coordinate frame: tiles that are made on demand and kept for a while.
//!
//! A tile is checked against the pages that it was made from whenever the map has changed. So a query shows every frame
//! that was fused before it began.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::atlas::{Atlas, Situation, Submap};
use crate::config::SpaceSettings;
use crate::geometry::Region;
use crate::volume::{FieldTile, Member, PAGE, Reader};
use crate::{Error, Result, Sample};

type Key = [i32; 3];

/// The tiles round the robot are kept ready for so many updates of the mesh after a query.
const FOLLOWED: u32 = 128;

struct Kept {
    tile: Arc<FieldTile>,
    /// Of all that it was made from.
    digest: u64,
    /// The version of the map at which that last held.
    checked: u64,
    used: u64,
}

#[derive(Default)]
struct Tiles {
    kept: FxHashMap<Key, Kept>,
    bytes: usize,
    uses: u64,
}

pub(crate) struct Field {
    atlas: Arc<Atlas>,
    settings: SpaceSettings,
    /// `None` for the one that the robot is in.
    frame: Option<u64>,
    /// For the tiles, in bytes.
    room: usize,
    tiles: Mutex<Tiles>,
    /// How many more times the robot is followed, unless a query comes.
    demand: AtomicU32,
}

impl Tiles {
    const OVERHEAD: usize = 128;

    fn keep(&mut self, key: Key, kept: Kept, room: usize) {
        self.bytes += kept.tile.bytes() + Self::OVERHEAD;
        self.bytes -= self.kept.insert(key, kept).map_or(0, |old| old.tile.bytes() + Self::OVERHEAD);
        if self.bytes > room {
            let mut by_age: Vec<_> = self.kept.iter().map(|(&key, kept)| (kept.used, key)).collect();
            by_age.sort_unstable_by(|a, b| b.cmp(a));
            while let Some((_, key)) = by_age.pop_if(|_| self.bytes > room / 8 * 7) {
                self.bytes -= self.kept.remove(&key).map_or(0, |old| old.tile.bytes() + Self::OVERHEAD);
            }
        }
    }
}

impl Field {
    pub fn new(atlas: Arc<Atlas>, settings: SpaceSettings, frame: Option<u64>, room: usize) -> Self {
        Self { atlas, settings, frame, room, tiles: Mutex::default(), demand: 0.into() }
    }

    /// For one query, which may take up to `limit` samples.
    pub fn probe(&self, limit: usize) -> Result<Probe<'_>> {
        if !self.settings.enabled {
            return Err(Error::input("space.enabled", "is off, so there are no distances", "turn it on"));
        }
        self.demand.store(FOLLOWED, SeqCst);
        Ok(self.unasked_probe(limit))
    }

    fn unasked_probe(&self, limit: usize) -> Probe<'_> {
        let (SpaceSettings { cell, reach, .. }, version) = (self.settings, self.atlas.space_version.load(SeqCst));
        Probe { field: self, cell, max_distance: cell * f64::from(reach), limit, version, last: None }
    }

    /// Brings the tiles within half a tile of the robot up to date, so that queries there find them ready. With no
    /// query for a while it does nothing, and the next makes the tiles that it needs.
    pub fn follow_robot(&self) -> Result<()> {
        let Some(at) = self.atlas.whereabouts.lock().take() else { return Ok(()) };
        if self.demand.try_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_err() {
            return Ok(());
        }
        let mut probe = self.unasked_probe(0);
        let [low, high] = [-PAGE / 2, PAGE / 2].map(|side| at.map(|at| (at / probe.cell).floor() as i32 + side));
        Reader::keys(low, high).try_for_each(|key| probe.tile(key.at).map(drop))
    }

    /// A box round all that has been observed.
    pub fn bounds(&self) -> Option<Region> {
        self.submaps()
            .filter_map(|(submap, situation)| submap.space_bounds(&situation))
            .reduce(|all, one| all.with(&one))
    }

    fn submaps(&self) -> impl Iterator<Item = (Arc<Submap>, Arc<Situation>)> {
        let frame = self.frame.unwrap_or_else(|| self.atlas.frame());
        self.atlas.survey().into_iter().filter(move |(_, situation)| situation.placement.frame == frame)
    }

    fn tile(&self, key: Key, version: u64) -> Result<Arc<FieldTile>> {
        let (known, used) = {
            let tiles = &mut *self.tiles.lock();
            tiles.uses += 1;
            match tiles.kept.get_mut(&key) {
                Some(kept) if kept.checked >= version => {
                    kept.used = tiles.uses;
                    return Ok(Arc::clone(&kept.tile));
                }
                kept => (kept.map(|kept| (kept.digest, Arc::clone(&kept.tile))), tiles.uses),
            }
        };
        let checked = self.atlas.space_version.load(SeqCst);
        let (members, digest) = self.members(key)?;
        let tile = match known {
            Some((old, tile)) if old == digest => tile,
            _ => Arc::new(FieldTile::new(key, self.settings.cell, self.settings.reach, &members)?),
        };
        let mut tiles = self.tiles.lock();
        tiles.keep(key, Kept { tile: Arc::clone(&tile), digest, checked, used }, self.room);
        self.atlas.pool.cached.store(tiles.bytes, Relaxed);
        Ok(tile)
    }

    /// The submaps that bear on a tile, newest first, and a digest of their poses and pages there.
    fn members(&self, key: Key) -> Result<(Vec<Member>, u64)> {
        let SpaceSettings { cell, reach, .. } = self.settings;
        let side = |cells: i32| key.map(|at| (f64::from(at) * f64::from(PAGE) + f64::from(cells)) * cell);
        let near = Region { low: side(-reach - 1), high: side(PAGE + reach + 1) };
        let (mut members, mut digest) = (Vec::new(), std::hash::DefaultHasher::new());
        let _steady = self.atlas.steady();
        let mut near = Vec::from_iter(
            self.submaps().filter(|(submap, it)| submap.space_bounds(it).is_some_and(|bounds| bounds.meets(&near))),
        );
        near.sort_unstable_by_key(|(_, situation)| std::cmp::Reverse(situation.newest));
        for (submap, situation) in near {
            let (space, place, pose) = (submap.space.read()?, &submap.place, situation.pose());
            let [low, high] = FieldTile::footprint(key, cell, reach, (place.cell, &pose));
            let pages: Vec<_> =
                Reader::keys(low, high).filter_map(|key| Some((key, space.get(key)?.revision))).collect();
            if !pages.is_empty() {
                let (at, witness) = (
                    (pose.translation().map(f64::to_bits), pose.rotation_xyzw().map(f64::to_bits)),
                    situation.witness(),
                );
                (place.serial, witness, at, pages).hash(&mut digest);
                members.push(Member { space, cell: place.cell, field_from_member: pose, witness });
            }
        }
        Ok((members, digest.finish()))
    }
}

/// One query's way into the field. Lengths are in metres, in the map's frame.
pub(crate) struct Probe<'a> {
    field: &'a Field,
    pub cell: f64,
    pub max_distance: f64,
    pub(super) limit: usize,
    version: u64,
    last: Option<(Key, Arc<FieldTile>)>,
}

impl Probe<'_> {
    #[inline]
    pub(super) fn tile(&mut self, key: Key) -> Result<&FieldTile> {
        self.last.take_if(|(last, _)| *last != key);
        match &mut self.last {
            Some((_, tile)) => Ok(tile),
            last => Ok(&last.insert((key, self.field.tile(key, self.version)?)).1),
        }
    }

    /// A point's tile, and its place there in cells.
    #[inline]
    pub(super) fn locate(&self, point: [f64; 3]) -> (Key, [f32; 3]) {
        let tiles = point.map(|at| at / (self.cell * f64::from(PAGE)));
        let key = tiles.map(|at| at as i32 - i32::from(at < f64::from(at as i32)));
        (key, std::array::from_fn(|a| (tiles[a] - f64::from(key[a])) as f32 * PAGE as f32))
    }

    #[inline]
    pub(super) fn sample(&mut self, point: [f64; 3]) -> Result<Sample> {
        let (key, at) = self.locate(point);
        let sample = self.tile(key)?.sample(at);
        Ok(Sample { distance: sample.distance * self.cell as f32, ..sample })
    }
}
