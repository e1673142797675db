//! One piece of the map, in a frame of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nalgebra::Vector3;
use parking_lot::Mutex;

use crate::config::VolumeSettings;
use crate::volume::Volume;
use crate::{Pose, Stamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SubmapId {
    /// 0 is the robot that the daemon runs on.
    pub robot: u32,
    pub run: u64,
    pub number: u32,
}

/// Where a sensor was when it took a fused frame.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Waypoint {
    pub sensor: Arc<str>,
    pub stamp: Stamp,
    pub pose: Pose,
}

pub(crate) struct Submap {
    pub id: SubmapId,
    pub map_from_submap: Pose,
    /// The origin, in [lattice steps](Volume::lattice_step) from the map's.
    pub(super) lattice_origin: [i32; 3],
    /// Whether a pose jump lies between this submap and the one before.
    pub(super) after_jump: bool,
    volume: Mutex<Volume>,
    /// Kept apart from the volume, like the waypoints, so that asking never waits for a frame to be fused.
    bricks: AtomicUsize,
    /// In the submap's frame.
    waypoints: Mutex<Vec<Waypoint>>,
}

impl Submap {
    pub(super) fn new(id: SubmapId, settings: VolumeSettings, near: &Pose, after_jump: bool) -> Self {
        let step = Volume::lattice_step(&settings);
        let lattice_origin = near.translation().map(|at| (at / step).round() as i32);
        Self {
            id,
            map_from_submap: Pose::at(Vector3::from(lattice_origin).cast() * step),
            lattice_origin,
            after_jump,
            volume: Mutex::new(Volume::new(settings)),
            bricks: AtomicUsize::new(0),
            waypoints: Mutex::default(),
        }
    }

    /// The volume as it is between two frames. Its revision is the submap's.
    pub fn snapshot(&self) -> Volume {
        self.volume.lock().clone()
    }

    pub fn brick_count(&self) -> usize {
        self.bricks.load(Relaxed)
    }

    pub fn waypoint_count(&self) -> usize {
        self.waypoints.lock().len()
    }

    /// Up to `limit` waypoints from the `first` on, in the submap's frame.
    pub fn waypoints_from(&self, first: usize, limit: usize) -> Vec<Waypoint> {
        self.waypoints.lock().iter().skip(first).take(limit).cloned().collect()
    }

    pub(super) fn add_frame(&self, waypoint: Waypoint, fuse: impl FnOnce(&mut Volume)) {
        let mut volume = self.volume.lock();
        fuse(&mut volume);
        self.bricks.store(volume.brick_count(), Relaxed);
        self.waypoints.lock().push(waypoint);
    }
}
