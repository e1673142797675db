//! Between wire types and the crate's own. Each refusal names the field by its path in the message.

use super::wire;
use crate::actors::Status;
use crate::atlas::{Placement, Situation, SubmapId};
use crate::formats::SurfaceFormat;
use crate::geometry::{Correction, Region, Warp};
use crate::odometry::Grade;
use crate::{Error, FrameCounts, Pose, Result};

/// Converts a field that may be absent.
pub(super) fn optional<W, T: TryFrom<W, Error = Error>>(name: &str, field: Option<W>) -> Result<Option<T>> {
    field.map(T::try_from).transpose().map_err(|error| error.within(name))
}

pub(super) fn required<W, T: TryFrom<W, Error = Error>>(name: &str, field: Option<W>) -> Result<T> {
    optional(name, field)?.ok_or_else(|| Error::input(name, "is missing", "set it"))
}

impl From<[f64; 3]> for wire::Vector3 {
    fn from([x, y, z]: [f64; 3]) -> Self {
        Self { x, y, z }
    }
}

pub(super) fn point(vector: Option<wire::Vector3>) -> [f64; 3] {
    vector.map_or([0.0; 3], |vector| [vector.x, vector.y, vector.z])
}

impl From<Pose> for wire::Transform {
    fn from(pose: Pose) -> Self {
        let [x, y, z, w] = pose.rotation_xyzw();
        Self { translation: Some(pose.translation().into()), rotation: Some(wire::Quaternion { x, y, z, w }) }
    }
}

impl TryFrom<wire::Transform> for Pose {
    type Error = Error;

    fn try_from(transform: wire::Transform) -> Result<Self> {
        Self::new(
            point(transform.translation),
            transform.rotation.map_or([0.0, 0.0, 0.0, 1.0], |q| [q.x, q.y, q.z, q.w]),
        )
    }
}

impl From<Region> for wire::Box {
    fn from(Region { low, high }: Region) -> Self {
        Self { min: Some(low.into()), max: Some(high.into()) }
    }
}

impl TryFrom<wire::Box> for Region {
    type Error = Error;

    fn try_from(region: wire::Box) -> Result<Self> {
        Self::new(point(region.min), point(region.max))
    }
}

pub(super) const MESH_FORMATS: [(wire::MeshFormat, SurfaceFormat); 5] = [
    (wire::MeshFormat::Ply, SurfaceFormat::Ply),
    (wire::MeshFormat::Obj, SurfaceFormat::Obj),
    (wire::MeshFormat::Glb, SurfaceFormat::Glb),
    (wire::MeshFormat::CloudPly, SurfaceFormat::CloudPly),
    (wire::MeshFormat::CloudPcd, SurfaceFormat::CloudPcd),
];

impl From<&Situation> for wire::Submap {
    fn from(Situation { place, placement: Placement { warp, frame, .. }, .. }: &Situation) -> Self {
        let corrections = warp.corrections.iter().map(|it| wire::KeyframeCorrection {
            anchor: Some(it.anchor.into()),
            corrected_from_fused: Some(it.corrected_from_fused.into()),
        });
        let (id, map_from_submap) = (Some(place.id.into()), Some(warp.pose.into()));
        Self { id, map_from_submap, voxel: place.settings.voxel, corrections: corrections.collect(), frame: *frame }
    }
}

impl TryFrom<&wire::Submap> for Warp {
    type Error = Error;

    fn try_from(submap: &wire::Submap) -> Result<Self> {
        let correction = |it: &wire::KeyframeCorrection| {
            Ok(Correction {
                anchor: point(it.anchor),
                corrected_from_fused: required("corrected_from_fused", it.corrected_from_fused)?,
            })
        };
        Ok(Self {
            pose: required("map_from_submap", submap.map_from_submap)?,
            corrections: submap.corrections.iter().map(correction).collect::<Result<_>>()?,
        })
    }
}

impl From<SubmapId> for wire::SubmapId {
    fn from(SubmapId { robot, run, number }: SubmapId) -> Self {
        Self { robot, run, number }
    }
}

impl TryFrom<wire::SubmapId> for SubmapId {
    type Error = Error;

    fn try_from(wire::SubmapId { robot, run, number }: wire::SubmapId) -> Result<Self> {
        Ok(Self { robot, run, number })
    }
}

impl From<FrameCounts> for wire::FrameCounts {
    fn from(FrameCounts { received, integrated, dropped }: FrameCounts) -> Self {
        Self { received, integrated, dropped: dropped.into_iter().collect() }
    }
}

impl From<wire::FrameCounts> for FrameCounts {
    fn from(wire::FrameCounts { received, integrated, dropped }: wire::FrameCounts) -> Self {
        Self { received, integrated, dropped: dropped.into_iter().collect() }
    }
}

pub(super) fn status(status: Status, subscribers: usize) -> wire::Status {
    let actors = status.actors.iter().map(|actor| wire::ActorStatus {
        name: actor.name.into(),
        state: actor.state.name().into(),
        restarts: actor.totals.restarts,
        queued: actor.queued as u64,
        busy_s: actor.totals.busy.as_secs_f64(),
        overruns: actor.totals.overruns,
    });
    wire::Status {
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_s: status.uptime.as_secs_f64(),
        healthy: status.healthy,
        frames: Some(status.frames.into()),
        actors: actors.collect(),
        map: Some(wire::MapSize {
            submaps: status.map.submaps as u64,
            bricks: status.map.bricks,
            patches: status.map.mesh.patches,
            triangles: status.map.mesh.triangles,
            patch_bytes: status.map.mesh.bytes,
            checksum: status.map.mesh.checksum,
        }),
        store: Some(wire::StoreStatus {
            state: status.store.state().into(),
            bytes: status.map.stored,
            unsaved_s: status.store.unsaved.as_secs_f64(),
        }),
        tracking: status.tracking.map(|tracking| wire::TrackingStatus {
            state: tracking.grade.map_or("", Grade::name).into(),
            frames: tracking.by_name().map(|(name, frames)| (name.into(), frames)).collect(),
            sensors: tracking.sensors.names().map(Into::into).collect(),
        }),
        backend: Some(wire::BackendStatus {
            map_from_odom: Some(status.map_from_odom.into()),
            frame: status.frame,
            closures: status.graph.closures,
            dropped_closures: status.graph.dropped_closures,
            merged_submaps: status.graph.merged,
            waiting_submaps: status.graph.waiting,
            busy: status.backend_busy || status.graph.waiting > 0,
            solve_s: status.solve_time.as_secs_f64(),
        }),
        uplink: None,
        station: None,
        warnings: status.warnings,
        paused: status.paused,
        sensors: status
            .sensors
            .into_iter()
            .map(|(name, [horizontal_fov, vertical_fov])| wire::SensorStatus { name, horizontal_fov, vertical_fov })
            .collect(),
        subscribers: subscribers as u32,
    }
}
