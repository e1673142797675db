//! The map: all submaps, the one writer that fuses frames into the newest, and what is read from them.
//!
//! The atlas is shared and outlives whoever writes or reads it. Readers work on snapshots. A submap's axes are the
//! odometry frame's, so it is level if that is, and its origin lies on a lattice there. So voxels keep `f32` precision
//! however large the coordinates, and submaps that nothing has moved merge without resampling.
//!
//! Any part of a submap may be on disk, so reading can fail. No submap's lock is taken inside a parallel iterator.

mod deltas;
mod forget;
mod fusing;
mod keyframes;
mod merge;
mod motion;
mod query;
mod relocate;
mod remesh;
mod room;
mod sheets;
mod situation;
mod submap;
mod surface;
mod taken;
#[cfg(test)]
pub(crate) mod tests;
mod trail;
mod union;
mod vacancy;
mod writer;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

pub(crate) use self::deltas::{Change, Cursor, Forgotten};
pub(crate) use self::fusing::{Observation, StereoView};
pub(crate) use self::merge::Rebuff;
pub(crate) use self::query::{Field, Probe};
pub use self::query::{Grid, PathCheck, RayCast};
pub(crate) use self::remesh::Smoothing;
pub(crate) use self::room::{Foresight, Room};
pub(crate) use self::sheets::{PREVIEW_POINTS, Sheet};
pub(crate) use self::situation::{Link, LinkKind, Mark, Placement, Situation};
pub(crate) use self::submap::{Place, Submap, SubmapId};
pub(crate) use self::surface::Selection;
pub(crate) use self::taken::Bygones;
pub(crate) use self::trail::Waypoint;
pub(crate) use self::writer::{Break, MapWriter, PosedFrame, Sureness};
use crate::Pose;
use crate::mesh::MeshSize;
use crate::paging::{AnyShelf, Pool};

/// Subscribers that are further behind than this many forgotten submaps start afresh.
const REMEMBERED: usize = 4096;

/// Called now and then while long work makes progress.
pub(crate) type Pulse<'a> = &'a (dyn Fn() + Sync);

/// The totals of a map.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MapSize {
    pub submaps: usize,
    pub bricks: u64,
    pub mesh: MeshSize,
    /// The bytes on disk as of the last save.
    pub stored: u64,
}

struct Roster {
    /// By serial number.
    submaps: Vec<Arc<Submap>>,
    next_serial: u64,
    next_id: SubmapId,
    /// Changes when the map is emptied.
    epoch: u64,
    /// Counts the changes that subscribers are told of.
    version: u64,
    /// Each with the version at which it went.
    forgotten: VecDeque<(u64, Forgotten)>,
    /// The newest version that has dropped out of `forgotten`.
    horizon: u64,
    /// Merged submaps that subscribers are to keep until the patches of the host with this serial number show them.
    lingering: Vec<(u64, Forgotten)>,
    bygones: Bygones,
}

impl Roster {
    fn before(&self, place: &Place) -> Option<&Arc<Submap>> {
        self.submaps.iter().rev().find(|it| it.place.serial < place.serial && it.place.frame == place.frame)
    }

    fn forget(&mut self, version: u64, submap: Forgotten) {
        self.forgotten.push_back((version, submap));
        if self.forgotten.len() > REMEMBERED {
            self.horizon = self.forgotten.pop_front().map_or(0, |(version, _)| version);
        }
    }

    fn forget_guests(&mut self, version: u64, host: &Place) {
        let guests: Vec<_> = self.lingering.extract_if(.., |(serial, _)| *serial == host.serial).collect();
        guests.into_iter().for_each(|(_, guest)| self.forget(version, guest));
    }
}

pub(crate) struct Atlas {
    pub pool: Arc<Pool>,
    /// The frame of this run's odometry.
    pub own_frame: u64,
    roster: RwLock<Roster>,
    /// A merge is committed only while nobody holds this, and never queues for it.
    steady: RwLock<()>,
    /// As of the last frame.
    refined_from_given: Mutex<Pose>,
    /// Held while a version is in the making.
    publishing: Mutex<()>,
    pub foresight: Mutex<Option<Foresight>>,
    /// Where the last frame was taken, in the map's frame.
    whereabouts: Mutex<Option<[f64; 3]>>,
    /// Grows after each change that may alter a distance.
    pub space_version: AtomicU64,
}

impl Atlas {
    /// Goes on from the submaps of earlier runs, in their last frame or in a new one.
    pub fn new(
        pool: Arc<Pool>,
        (earlier, bygones): (Vec<Submap>, Bygones),
        next_serial: u64,
        run: u64,
        same_frame: bool,
    ) -> Self {
        let own_frame = earlier.iter().map(|submap| submap.place.frame + u64::from(!same_frame)).max().unwrap_or(0);
        let version = earlier.iter().map(|submap| submap.patches.extent().revision + 1).max().unwrap_or(0);
        let roster = Roster {
            submaps: earlier.into_iter().map(Arc::new).collect(),
            next_serial,
            next_id: SubmapId { robot: 0, run, number: 0 },
            epoch: run,
            version,
            forgotten: VecDeque::new(),
            horizon: 0,
            lingering: Vec::new(),
            bygones,
        };
        let (publishing, foresight, whereabouts, space_version, steady) = Default::default();
        let refined_from_given = Mutex::new(Pose::identity());
        Self {
            pool,
            own_frame,
            steady,
            refined_from_given,
            roster: RwLock::new(roster),
            publishing,
            foresight,
            whereabouts,
            space_version,
        }
    }

    pub fn epoch(&self) -> u64 {
        self.roster.read().epoch
    }

    pub fn run(&self) -> u64 {
        self.roster.read().next_id.run
    }

    /// Oldest first.
    pub fn submaps(&self) -> Vec<Arc<Submap>> {
        self.roll().0
    }

    /// The submaps, and the serial number that the next will get.
    pub fn roll(&self) -> (Vec<Arc<Submap>>, u64) {
        let roster = self.roster.read();
        (roster.submaps.clone(), roster.next_serial)
    }

    /// The submap before one, in the same frame of odometry.
    pub fn before(&self, place: &Place) -> Option<Arc<Submap>> {
        self.roster.read().before(place).cloned()
    }

    /// The last few, the newest first.
    pub fn newest(&self, count: usize) -> Vec<Arc<Submap>> {
        self.roster.read().submaps.iter().rev().take(count).cloned().collect()
    }

    /// Each with its situation, all as of one moment.
    pub fn survey(&self) -> Vec<(Arc<Submap>, Arc<Situation>)> {
        self.roster.read().submaps.iter().map(|submap| (Arc::clone(submap), submap.situation())).collect()
    }

    /// No submap is merged while the result lives.
    pub fn steady(&self) -> RwLockReadGuard<'_, ()> {
        self.steady.read()
    }

    /// The first submap with this serial number or a higher one.
    pub fn submap_from(&self, serial: u64) -> Option<Arc<Submap>> {
        let submaps = &self.roster.read().submaps;
        submaps.get(submaps.partition_point(|submap| submap.place.serial < serial)).cloned()
    }

    pub fn size(&self) -> MapSize {
        self.roster.read().submaps.iter().fold(MapSize::default(), |size, submap| MapSize {
            submaps: size.submaps + usize::from(submap.situation().host.is_none()),
            bricks: size.bricks + submap.voxels.extent().items,
            mesh: size.mesh + submap.mesh_size(),
            stored: size.stored + submap.stored(),
        })
    }

    /// Adds an empty submap, made from its serial number and this run's next id.
    fn begin_submap(&self, place: impl FnOnce(u64, SubmapId) -> Place) -> Arc<Submap> {
        let mut roster = self.roster.write();
        let place = place(roster.next_serial, roster.next_id);
        (roster.next_serial, roster.next_id.number) = (place.serial + 1, roster.next_id.number + 1);
        let before = roster.before(&place).map(|it| it.situation());
        let submap = Submap::begin(&self.pool, Situation::new(place, before.as_deref()));
        Arc::clone(roster.submaps.push_mut(Arc::new(submap)))
    }

    /// Makes a change as the next version. Subscribers learn of that version only once it is whole.
    fn publish<R>(&self, change: impl FnOnce(u64) -> R) -> R {
        let _publishing = self.publishing.lock();
        let version = self.roster.read().version + 1;
        let result = change(version);
        self.roster.write().version = version;
        result
    }

    fn clear(&self) {
        *self.foresight.lock() = None;
        let mut roster = self.roster.write();
        roster.epoch += 1;
        roster.forgotten.clear();
        roster.lingering.clear();
        roster.bygones = Bygones::default();
        let submaps = std::mem::take(&mut roster.submaps);
        self.space_version.fetch_add(1, SeqCst);
        drop((roster, submaps));
    }
}
