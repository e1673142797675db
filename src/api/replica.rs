//! A subscriber's copy of the daemon's mesh.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::convert::required;
use super::wire;
use crate::atlas::SubmapId;
use crate::geometry::Warp;
use crate::mesh::{EncodedPatch, MeshSize, Patch, Welder};
use crate::volume::BrickKey;
use crate::{Error, Mesh, Result, Stamp};

#[derive(Clone, Debug)]
struct Placement {
    warp: Warp,
    voxel: f64,
}

/// The patches that a daemon has sent, kept as compact as they came.
#[derive(Clone, Debug, Default)]
pub struct MeshReplica {
    submaps: BTreeMap<SubmapId, (Placement, BTreeMap<BrickKey, EncodedPatch>)>,
    size: MeshSize,
    pub(super) cursor: Bytes,
    pub(super) caught_up: bool,
    stamp: Option<Stamp>,
}

impl MeshReplica {
    /// Whether the daemon owed nothing more at the last delta, and had meshed every frame from before the subscription.
    pub fn is_caught_up(&self) -> bool {
        self.caught_up
    }

    /// The stamp of the last frame that the mesh is known to show.
    pub fn stamp(&self) -> Option<Stamp> {
        self.stamp
    }

    /// The triangles in all patches.
    pub fn triangle_count(&self) -> u64 {
        self.size.triangles
    }

    /// Equals the daemon's `voxeld.v1.MapSize.checksum` when both hold the same patches.
    pub fn checksum(&self) -> u32 {
        self.size.checksum
    }

    /// Decodes all patches into one mesh in the map's frame. Where submaps overlap, so do their surfaces. Runs
    /// and robots that the daemon has yet to join keep coordinates of their own.
    pub fn mesh(&self) -> Result<Mesh> {
        let mut welder = Welder::default();
        for (placement, patches) in self.submaps.values() {
            for (&key, patch) in patches {
                welder
                    .add(key, &Patch::decode(&patch.0)?, |at| placement.warp.apply(at.map(|at| at * placement.voxel)));
            }
            welder.forget([0; 3], |_| true);
        }
        Ok(welder.piece)
    }

    pub(super) fn apply(&mut self, delta: wire::MeshDelta) -> Result<()> {
        if delta.reset {
            *self = Self::default();
        }
        // If this delta is faulty, the next subscription starts afresh.
        self.cursor.clear();
        delta.submaps.into_iter().try_for_each(|submap| self.place(submap))?;
        delta.patches.into_iter().try_for_each(|group| self.change(group))?;
        for redirect in delta.redirects {
            let merged = self.submaps.remove(&required("from", redirect.from)?);
            merged.iter().flat_map(|(_, patches)| patches.values()).for_each(|patch| self.size.count(patch, -1));
        }
        (self.cursor, self.caught_up) = (Bytes::copy_from_slice(&delta.cursor), delta.caught_up);
        self.stamp = delta.stamp_ns.map(Stamp::from_nanos).or(self.stamp);
        Ok(())
    }

    fn place(&mut self, submap: wire::Submap) -> Result<()> {
        let placement = Placement { warp: Warp::try_from(&submap)?, voxel: submap.voxel };
        let id = required("id", submap.id)?;
        let patches = self.submaps.remove(&id).map(|(_, patches)| patches).unwrap_or_default();
        self.submaps.insert(id, (placement, patches));
        Ok(())
    }

    fn change(&mut self, group: wire::SubmapPatches) -> Result<()> {
        let faulty = |field, problem| Error::input(field, problem, "subscribe again with no cursor");
        let submap = self.submaps.get_mut(&required("id", group.id)?);
        let (_, patches) = submap.ok_or_else(|| faulty("patches.id", "names a submap that was never sent"))?;
        // The data is copied, or one patch would keep its whole delta in memory.
        let changed =
            group.changed.iter().map(|patch| (patch, Some(EncodedPatch(Bytes::copy_from_slice(&patch.data)))));
        for (patch, new) in changed.chain(group.removed.iter().map(|patch| (patch, None))) {
            let level = u8::try_from(patch.level).ok().filter(|&level| level < 16);
            let key = BrickKey {
                level: level.ok_or_else(|| faulty("Patch.level", "is above 15"))?,
                at: [patch.x, patch.y, patch.z],
            };
            new.iter().for_each(|new| self.size.count(new, 1));
            let old = match new {
                Some(new) => patches.insert(key, new),
                None => patches.remove(&key),
            };
            old.iter().for_each(|old| self.size.count(old, -1));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::Vector3;

    use super::*;
    use crate::Pose;

    fn id(number: u32) -> Option<wire::SubmapId> {
        Some(wire::SubmapId { robot: 0, run: 1, number })
    }

    fn placed(number: u32, x: f64, corrections: Vec<wire::KeyframeCorrection>) -> wire::MeshDelta {
        let map_from_submap = Some(Pose::at(Vector3::x() * x).into());
        wire::MeshDelta {
            submaps: vec![wire::Submap { id: id(number), map_from_submap, voxel: 1.0, corrections, frame: 0 }],
            ..Default::default()
        }
    }

    /// A replica whose submap 0 has a triangle at x = 0, 4 and 8.
    fn replica() -> MeshReplica {
        let patch = Patch {
            vertices: vec![[0, 0, 0], [256, 0, 0], [512, 0, 0]],
            colors: vec![[9; 3]; 3],
            triangles: vec![[0, 1, 2]],
        };
        let changed = vec![wire::Patch { data: patch.encode().into(), ..Default::default() }];
        let patches = vec![wire::SubmapPatches { id: id(0), changed, ..Default::default() }];
        let mut replica = MeshReplica::default();
        replica.apply(wire::MeshDelta { patches, ..placed(0, 0.0, Vec::new()) }).unwrap();
        replica
    }

    #[test]
    fn a_new_pose_and_keyframe_corrections_move_the_patches_that_are_there() {
        let lift = |x: f64, z: f64| wire::KeyframeCorrection {
            anchor: Some([x, 0.0, 0.0].into()),
            corrected_from_fused: Some(Pose::at(Vector3::z() * z).into()),
        };
        let mut replica = replica();
        replica.apply(placed(0, 10.0, vec![lift(0.0, 0.0), lift(8.0, 1.0)])).unwrap();
        let rounded: Vec<_> =
            replica.mesh().unwrap().vertices().iter().map(|v| v.map(|at| (at * 1e6).round() / 1e6)).collect();
        assert_eq!(rounded, [[10.0, 0.0, 0.0], [14.0, 0.0, 0.5], [18.0, 0.0, 1.0]]);
    }

    #[test]
    fn a_removal_a_redirect_and_a_reset_each_take_patches_away() {
        let removal = wire::SubmapPatches { id: id(0), removed: vec![wire::Patch::default()], ..Default::default() };
        for delta in [
            wire::MeshDelta { patches: vec![removal], ..Default::default() },
            wire::MeshDelta {
                redirects: vec![wire::Redirect { from: id(0), into: id(1), into_from_merged: None }],
                ..placed(1, 0.0, Vec::new())
            },
            wire::MeshDelta { reset: true, ..Default::default() },
        ] {
            let mut replica = replica();
            assert_eq!(replica.triangle_count(), 1);
            replica.apply(delta).unwrap();
            assert_eq!(
                (replica.triangle_count(), replica.checksum(), replica.mesh().unwrap()),
                (0, 0, Mesh::default())
            );
        }
    }
}
