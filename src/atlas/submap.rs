//! One piece of the map, in a frame of its own.

use std::sync::Arc;

use nalgebra::Vector3;
use parking_lot::Mutex;

use super::Situation;
use super::trail::Leg;
use crate::Pose;
use crate::config::VolumeSettings;
use crate::geometry::Region;
use crate::mesh::{MeshSize, Tile};
use crate::paging::{AnyShelf, Home, Kind, Pool, Shelf};
use crate::place::{Keyframe, Signatures};
use crate::volume::{BrickSet, Cells, Chunk, MAX_LEVELS, Outline};

/// Origins lie this many of the finest chunks apart, so that the chunks of every level line up between submaps.
pub(super) const LATTICE: i32 = 1 << (MAX_LEVELS - 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SubmapId {
    /// 0 is the robot that the daemon runs on.
    pub robot: u32,
    pub run: u64,
    pub number: u32,
}

/// What a submap is from its start, and stays.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Place {
    /// Counts the submaps of a map, over all runs.
    pub serial: u64,
    pub id: SubmapId,
    /// Numbers the odometry frame that it was made in.
    pub frame: u64,
    /// Into the frame in which its frames were fused.
    pub odom_from_submap: Pose,
    /// What tracking made of the given poses when it began.
    pub refined_from_given: Pose,
    /// Its pose is not the backend's to move.
    pub held: bool,
    /// Its z axis is up.
    pub level: bool,
    /// Whether a pose jump lies between this submap and the one before.
    pub after_jump: bool,
    pub settings: VolumeSettings,
    /// The edge of a cell of its space, in metres.
    pub cell: f64,
}

impl Place {
    /// Whether a pose in its frame is near enough to be one of its keyframes or pivots.
    pub fn reaches(&self, pose: Pose) -> bool {
        pose.separation(&Pose::identity()).0 < 1e6 * self.settings.voxel
    }

    pub(super) fn on_lattice(settings: &VolumeSettings, near: &Pose) -> Pose {
        let step = settings.chunk() * f64::from(LATTICE);
        Pose::at(Vector3::from(near.translation().map(|at| (at / step).round() * step)))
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
    /// The version at which it last moved.
    pub moved: u64,
    /// The version by which it had changed its frame or its moves added up to half a brick, and the metres that they have since.
    pub strayed: (u64, f64),
    /// The revision of the voxels that the patches show.
    pub meshed: u64,
    pub mesh: MeshSize,
}

pub(crate) struct Submap {
    pub place: Place,
    pub voxels: Shelf<Chunk>,
    pub space: Shelf<Cells>,
    pub(super) patches: Shelf<Tile>,
    pub(super) trail: Shelf<Leg>,
    pub keyframes: Shelf<Keyframe>,
    pub(super) outline: Shelf<Outline>,
    pub(super) signatures: Shelf<Signatures>,
    pub(super) progress: Mutex<Progress>,
    situation: Mutex<Arc<Situation>>,
    /// Whether the store knows it as settled, and in which situation; `None` if it does not know it at all.
    pub saved_as: Mutex<Option<(bool, Arc<Situation>)>>,
}

impl Submap {
    pub(super) fn begin(pool: &Arc<Pool>, situation: Situation) -> Self {
        Self::with_homes(pool, situation, |_| None)
    }

    /// One of an earlier run. With no `mesh`, that run did not settle it.
    pub fn restore(
        pool: &Arc<Pool>,
        situation: Situation,
        home: impl Fn(Kind) -> Option<Home>,
        mesh: Option<MeshSize>,
    ) -> Self {
        let submap = Self::with_homes(pool, situation, home);
        *submap.saved_as.lock() = Some((mesh.is_some(), submap.situation()));
        let is_merged = submap.situation().host.is_some();
        *submap.progress.lock() = Progress {
            finished: true,
            shown: mesh.is_some() || is_merged,
            settled: mesh.is_some() || is_merged,
            placed: mesh.filter(|_| !is_merged).map(|_| 1),
            meshed: submap.voxels.extent().revision,
            mesh: mesh.unwrap_or_default(),
            ..Progress::default()
        };
        submap
    }

    fn with_homes(pool: &Arc<Pool>, situation: Situation, home: impl Fn(Kind) -> Option<Home>) -> Self {
        let place = situation.place;
        Self {
            place,
            voxels: Shelf::new(pool, place.serial, home(Kind::Voxels)),
            space: Shelf::new(pool, place.serial, home(Kind::Space)),
            patches: Shelf::new(pool, place.serial, home(Kind::Patches)),
            trail: Shelf::new(pool, place.serial, home(Kind::Trajectory)),
            progress: Mutex::default(),
            keyframes: Shelf::new(pool, place.serial, home(Kind::Keyframes)),
            outline: Shelf::new(pool, place.serial, home(Kind::Outline)),
            signatures: Shelf::new(pool, place.serial, home(Kind::Signatures)),
            situation: Mutex::new(Arc::new(situation)),
            saved_as: Mutex::new(None),
        }
    }

    pub fn shelves(&self) -> [&dyn AnyShelf; Kind::ALL.len()] {
        [&self.voxels, &self.patches, &self.trail, &self.space, &self.keyframes, &self.outline, &self.signatures]
    }

    pub fn situation(&self) -> Arc<Situation> {
        Arc::clone(&self.situation.lock())
    }

    /// Subscribers hear of a new placement only if it comes through [`Atlas::relocate`](super::Atlas::relocate).
    pub fn amend<R>(&self, change: impl FnOnce(&mut Situation) -> R) -> R {
        change(Arc::make_mut(&mut self.situation.lock()))
    }

    /// A box round its voxels, in its own frame.
    pub fn bounds(&self) -> Option<Region> {
        self.voxels.extent().region(self.place.settings.chunk())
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
        let (settled, situation) = (self.settled().is_some(), self.situation());
        self.saved_as.lock().as_ref().is_some_and(|saved| saved.0 == settled && Arc::ptr_eq(&saved.1, &situation))
            && self.shelves().iter().all(|shelf| shelf.is_saved())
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
