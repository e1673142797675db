//! Subscribers to poses. One of `WatchPoses` is a position in the atlas's waypoints; one of `WatchOdometry` gets each
//! pose of the body as it is estimated.

use std::sync::Arc;

use futures_util::{Stream, stream};
use tokio::sync::broadcast::error::RecvError;
use tonic::Status;

use super::hub::{Hub, Phase, off_runtime, stopping};
use super::wire;
use crate::atlas::Atlas;
use crate::odometry::Fix;
use crate::{Pose, Result};

const BATCH: usize = 1024;

#[derive(Clone, Copy, Default)]
struct Position {
    epoch: u64,
    serial: u64,
    waypoint: u64,
}

impl Position {
    fn start_of(atlas: &Atlas) -> Self {
        Self { epoch: atlas.epoch(), ..Self::default() }
    }

    fn end_of(atlas: &Atlas) -> Self {
        let (start, last) = (Self::start_of(atlas), atlas.submaps().pop());
        last.map_or(start, |last| Self { serial: last.place.serial, waypoint: last.waypoint_count(), ..start })
    }

    /// The next poses, and the position after them.
    fn advance(mut self, atlas: &Atlas) -> Result<(wire::PoseBatch, Self)> {
        let mut batch = wire::PoseBatch { reset: atlas.epoch() != self.epoch, poses: Vec::new() };
        if batch.reset {
            self = Self::start_of(atlas);
        }
        while let Some(submap) = atlas.submap_from(self.serial).filter(|_| batch.poses.len() < BATCH) {
            let (place, finished) = (&submap.place, submap.is_finished());
            if place.serial > self.serial {
                (self.serial, self.waypoint) = (place.serial, 0);
            }
            if self.waypoint < submap.waypoint_count() {
                let situation = submap.situation();
                let (id, host_from_own) = situation.host.unwrap_or((place.id, Pose::identity()));
                let waypoints = (self.waypoint..).zip(submap.waypoints(&mut self.waypoint)?);
                batch.poses.extend(waypoints.map(|(number, waypoint)| wire::FusedPose {
                    sensor: waypoint.sensor.to_string(),
                    stamp_ns: waypoint.stamp.nanos(),
                    map_from_sensor: Some(situation.in_map(number, waypoint.pose).into()),
                    submap: Some(id.into()),
                    submap_from_sensor: Some((host_from_own * waypoint.pose).into()),
                }));
            } else if finished {
                (self.serial, self.waypoint) = (self.serial + 1, 0);
            } else {
                break;
            }
        }
        Ok((batch, self))
    }
}

pub(super) fn batches(hub: Arc<Hub>, history: bool) -> impl Stream<Item = Result<wire::PoseBatch, Status>> {
    let shared = &hub.pipeline.shared;
    let start = if history { Position::start_of(&shared.atlas) } else { Position::end_of(&shared.atlas) };
    stream::try_unfold(
        (shared.fused.subscribe(), start, Arc::clone(&hub)),
        |(mut fused, mut position, hub)| async move {
            loop {
                let (drained, atlas) = (*hub.phase.borrow() == Phase::Drained, Arc::clone(&hub.pipeline.shared.atlas));
                let batch;
                (batch, position) = off_runtime(move || position.advance(&atlas)).await?;
                if batch.reset || !batch.poses.is_empty() {
                    return Ok(Some((batch, (fused, position, hub))));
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

impl wire::BodyPose {
    fn new(fix: Fix, map_from_odom: &Pose) -> Self {
        let Fix { stamp, odom_from_body: map_from_body, grade, filtered } = fix.within(map_from_odom);
        Self {
            stamp_ns: stamp.nanos(),
            map_from_body: Some(map_from_body.into()),
            odom_from_body: Some(fix.odom_from_body.into()),
            state: grade.name().into(),
            velocity: filtered.map(|(velocity, _)| <[f64; 3]>::from(velocity).into()),
            covariance: filtered.map_or(Vec::new(), |(_, covariance)| covariance.transpose().as_slice().into()),
        }
    }
}

pub(super) fn odometry(hub: Arc<Hub>) -> impl Stream<Item = Result<wire::BodyPose, Status>> {
    stream::try_unfold((hub.pipeline.shared.whereabouts.subscribe(), hub), |(mut fixes, hub)| async move {
        loop {
            let next = tokio::select! {
                biased;
                next = fixes.recv() => next,
                () = hub.reached(Phase::Drained) => Err(RecvError::Closed),
            };
            match next {
                Ok(fix) => {
                    return Ok(Some((
                        wire::BodyPose::new(fix, &hub.pipeline.shared.atlas.map_from_refined()),
                        (fixes, hub),
                    )));
                }
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return Err(stopping()),
            }
        }
    })
}
