//! One piece of the map, in a frame of its own.

use std::sync::Arc;

use nalgebra::Vector3;
use parking_lot::Mutex;

use super::trail::Leg;
use crate::Pose;
use crate::config::VolumeSettings;
use crate::mesh::{MeshSize, Tile};
use crate::paging::{AnyShelf, Home, Kind, Pool, Shelf};
use crate::volume::{BrickSet, Cells, Chunk, MAX_LEVELS};

/// Origins lie this many of the finest chunks apart, so that the chunks of every level line up between submaps.
pub(super) const LATTICE: i32 = 1 << (MAX_LEVELS - 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SubmapId {
    /// 0 is the robot that the daemon runs on.
    pub robot: u32,
    pub run: u64,
    pub number: u32,
}

/// What a submap is, apart from what it holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Place {
    /// Counts the submaps of a map, over all runs.
    pub serial: u64,
    pub id: SubmapId,
    /// Poses of submaps can be compared only if this is the same.
    pub frame: u64,
    pub map_from_submap: Pose,
    /// Whether a pose jump lies between this submap and the one before.
    pub after_jump: bool,
    pub settings: VolumeSettings,
    /// The edge of a cell of its space, in metres.
    pub cell: f64,
}

impl Place {
    pub(super) fn on_lattice(settings: &VolumeSettings, near: &Pose) -> Pose {
        let step = settings.chunk() * f64::from(LATTICE);
        Pose::at(Vector3::from(near.translation().map(|at| (at / step).round() * step)))
    }

    /// In the finest chunks, from the map's origin.
    pub(super) fn origin(&self) -> [i32; 3] {
        self.map_from_submap.translation().map(|at| (at / self.settings.chunk()).round() as i32)
    }
}

#[derive(Default)]
pub(super) struct Progress {
    /// No more frames are fused into it.
    pub finished: bool,
    /// It is finished, and its patches show all of it.
    pub shown: bool,
    /// They are final too: regularised, if they are to be.
    pub settled: bool,
    /// The bricks that have changed since meshing last took them.
    pub changed: BrickSet,
    /// Those that it took, until their patches are published.
    pub in_hand: BrickSet,
    /// The version at which subscribers first heard of it. Before that, any patches are left from an earlier run.
    pub placed: Option<u64>,
    /// The revision of the voxels that the patches show.
    pub meshed: u64,
    pub mesh: MeshSize,
}

pub(crate) struct Submap {
    pub place: Place,
    pub voxels: Shelf<Chunk>,
    pub(super) space: Shelf<Cells>,
    pub(super) patches: Shelf<Tile>,
    pub(super) trail: Shelf<Leg>,
    pub(super) progress: Mutex<Progress>,
    /// Whether the store knows it as settled; `None` if it does not know it at all.
    pub saved_as_settled: Mutex<Option<bool>>,
}

impl Submap {
    pub(super) fn begin(pool: &Arc<Pool>, place: Place) -> Self {
        Self::with_homes(pool, place, |_| None)
    }

    /// One of an earlier run. With no `mesh`, that run did not settle it.
    pub fn restore(
        pool: &Arc<Pool>,
        place: Place,
        home: impl Fn(Kind) -> Option<Home>,
        mesh: Option<MeshSize>,
    ) -> Self {
        let submap = Self::with_homes(pool, place, home);
        *submap.saved_as_settled.lock() = Some(mesh.is_some());
        *submap.progress.lock() = Progress {
            finished: true,
            shown: mesh.is_some(),
            settled: mesh.is_some(),
            placed: mesh.map(|_| 1),
            meshed: submap.voxels.extent().revision,
            mesh: mesh.unwrap_or_default(),
            ..Progress::default()
        };
        submap
    }

    fn with_homes(pool: &Arc<Pool>, place: Place, home: impl Fn(Kind) -> Option<Home>) -> Self {
        Self {
            place,
            voxels: Shelf::new(pool, place.serial, home(Kind::Voxels)),
            space: Shelf::new(pool, place.serial, home(Kind::Space)),
            patches: Shelf::new(pool, place.serial, home(Kind::Patches)),
            trail: Shelf::new(pool, place.serial, home(Kind::Trajectory)),
            progress: Mutex::default(),
            saved_as_settled: Mutex::new(None),
        }
    }

    pub fn shelves(&self) -> [&dyn AnyShelf; Kind::ALL.len()] {
        [&self.voxels, &self.patches, &self.trail, &self.space]
    }

    pub fn is_finished(&self) -> bool {
        self.progress.lock().finished
    }

    pub fn mesh_size(&self) -> MeshSize {
        self.progress.lock().mesh
    }

    /// The size of its mesh, once that is final.
    pub fn settled(&self) -> Option<MeshSize> {
        let progress = self.progress.lock();
        progress.settled.then_some(progress.mesh)
    }

    pub fn is_saved(&self) -> bool {
        let settled = self.settled().is_some();
        *self.saved_as_settled.lock() == Some(settled) && self.shelves().iter().all(|shelf| shelf.is_saved())
    }

    /// Its bytes on disk, as of the last save.
    pub fn stored(&self) -> u64 {
        self.shelves().iter().filter_map(|shelf| shelf.home()).map(|home| home.stored).sum()
    }

    /// Lets the layers that are saved and unread since `used_before` leave memory, with their indices. The writer
    /// must never wait for an index, so the active submap keeps them.
    pub fn put_away(&self, used_before: u64) {
        if self.is_finished() {
            self.shelves().iter().for_each(|shelf| shelf.put_away(used_before));
        }
    }
}
