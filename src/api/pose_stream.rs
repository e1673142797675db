//! One `WatchPoses` subscriber: a position in the atlas's waypoints.

use std::sync::Arc;

use futures_util::{Stream, stream};
use tonic::Status;

use super::hub::{Hub, Phase, stopping};
use super::wire;
use crate::atlas::Atlas;

const BATCH: usize = 1024;

#[derive(Clone, Copy, Default)]
struct Position {
    run: u64,
    submap: usize,
    waypoint: usize,
}

impl Position {
    fn end_of(atlas: &Atlas) -> Self {
        let submaps = atlas.submaps_from(0);
        submaps.last().map_or(Self { run: atlas.run(), ..Self::default() }, |last| Self {
            run: atlas.run(),
            submap: submaps.len() - 1,
            waypoint: last.waypoint_count(),
        })
    }

    /// The next poses of one submap; none if there are none yet.
    fn advance(&mut self, atlas: &Atlas) -> Vec<wire::FusedPose> {
        for (passed, submap) in atlas.submaps_from(self.submap).into_iter().enumerate() {
            if passed > 0 {
                *self = Self { submap: self.submap + 1, waypoint: 0, ..*self };
            }
            let waypoints = submap.waypoints_from(self.waypoint, BATCH);
            self.waypoint += waypoints.len();
            if !waypoints.is_empty() {
                let poses = waypoints.into_iter().map(|waypoint| wire::FusedPose {
                    sensor: waypoint.sensor.to_string(),
                    stamp_ns: waypoint.stamp.nanos(),
                    map_from_sensor: Some((submap.map_from_submap * waypoint.pose).into()),
                    submap: Some(submap.id.into()),
                    submap_from_sensor: Some(waypoint.pose.into()),
                });
                return poses.collect();
            }
        }
        Vec::new()
    }
}

pub(super) fn batches(hub: Arc<Hub>, history: bool) -> impl Stream<Item = Result<wire::PoseBatch, Status>> {
    let shared = &hub.pipeline.shared;
    let start = if history {
        Position { run: shared.atlas.run(), ..Position::default() }
    } else {
        Position::end_of(&shared.atlas)
    };
    stream::try_unfold(
        (shared.fused.subscribe(), start, Arc::clone(&hub)),
        |(mut fused, mut position, hub)| async move {
            loop {
                let drained = *hub.phase.borrow() == Phase::Drained;
                let run = hub.pipeline.shared.atlas.run();
                let reset = run != position.run;
                if reset {
                    position = Position { run, ..Position::default() };
                }
                let poses = position.advance(&hub.pipeline.shared.atlas);
                if reset || !poses.is_empty() {
                    return Ok(Some((wire::PoseBatch { poses, reset }, (fused, position, hub))));
                }
                if drained {
                    return Err(stopping());
                }
                tokio::select! {
                    _ = fused.changed() => {}
                    () = hub.reached(Phase::Drained) => {}
                }
            }
        },
    )
}
