//! The map: all submaps, and the one writer that fuses frames into the newest.
//!
//! The atlas is shared and outlives whoever writes or reads it. Readers work on snapshots. A submap's axes are the
//! odometry frame's, so it is level if that is, and its origin lies on a lattice that all submaps share. So voxels
//! keep `f32` precision however large the coordinates, and submaps merge without resampling.

mod motion;
mod submap;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::Arc;

use parking_lot::RwLock;

pub(crate) use submap::{Submap, SubmapId, Waypoint};
pub(crate) use writer::{Break, MapWriter, PosedView};

use crate::config::VolumeSettings;
use crate::mesh::mesh_volume;
use crate::volume::{Precedence, Volume};
use crate::{Mesh, Pose};

pub(crate) struct Atlas {
    settings: VolumeSettings,
    /// Tells this run's submaps from those of any other.
    run: std::sync::atomic::AtomicU64,
    submaps: RwLock<Vec<Arc<Submap>>>,
}

impl Atlas {
    pub fn new(settings: VolumeSettings, run: u64) -> Self {
        Self { settings, run: run.into(), submaps: RwLock::default() }
    }

    pub fn run(&self) -> u64 {
        self.run.load(std::sync::atomic::Ordering::Relaxed)
    }

    fn clear(&self) {
        let mut submaps = self.submaps.write();
        submaps.clear();
        self.run.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    }

    /// The submaps from the `first` on, oldest first.
    pub fn submaps_from(&self, first: usize) -> Vec<Arc<Submap>> {
        self.submaps.read().get(first..).unwrap_or_default().to_vec()
    }

    /// The number of submaps, and of their bricks.
    pub fn size(&self) -> (usize, usize) {
        let submaps = self.submaps.read();
        (submaps.len(), submaps.iter().map(|submap| submap.brick_count()).sum())
    }

    /// Adds an empty submap round a sensor's pose.
    fn begin_submap(&self, near: &Pose, after_jump: bool) -> Arc<Submap> {
        let mut submaps = self.submaps.write();
        let id = SubmapId { robot: 0, run: self.run(), number: submaps.len() as u32 };
        let submap = Arc::new(Submap::new(id, self.settings, near, after_jump));
        submaps.push(Arc::clone(&submap));
        submap
    }

    /// The whole map as one surface.
    ///
    /// Submaps are merged before meshing, so overlaps leave no second sheet. Poses on the two sides of a jump need
    /// not agree, so there the earlier surface stays as it is wherever the later contradicts it.
    pub fn mesh(&self) -> Mesh {
        let submaps = self.submaps_from(0);
        let mut whole = Volume::new(self.settings);
        for stretch in submaps.chunk_by(|_, next| !next.after_jump) {
            let mut joined = Volume::new(self.settings);
            for submap in stretch {
                joined.merge(&submap.snapshot(), submap.lattice_origin, Precedence::Equal);
            }
            whole.merge(&joined, [0; 3], Precedence::Existing);
        }
        mesh_volume(&whole)
    }

    /// The pose of each fused frame in the map's frame, in the order of fusion.
    pub fn trajectory(&self) -> Vec<Waypoint> {
        let in_map = |submap: Arc<Submap>| {
            let waypoints = submap.waypoints_from(0, usize::MAX).into_iter();
            waypoints.map(move |waypoint| Waypoint { pose: submap.map_from_submap * waypoint.pose, ..waypoint })
        };
        self.submaps_from(0).into_iter().flat_map(in_map).collect()
    }
}
