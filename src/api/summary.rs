//! A daemon's status, for people and for scripts.

use std::fmt;

use serde_json::{Value, json};

use super::wire;
use crate::{FrameCounts, Pose};

pub(crate) struct Summary(pub(super) wire::Status);

fn pose(transform: Option<wire::Transform>) -> Option<Value> {
    let pose = Pose::try_from(transform?).ok()?;
    Some(json!({"translation": pose.translation(), "rotation_xyzw": pose.rotation_xyzw()}))
}

fn robot(it: &wire::RobotStatus) -> Value {
    json!({"name": it.name, "robot": it.robot, "connected": it.connected, "silent_s": it.silent_s,
           "backlog_submaps": it.backlog_submaps, "submaps": it.submaps, "refused_submaps": it.refused_submaps,
           "received_bytes": it.received_bytes, "joined": it.joined, "frame": it.frame,
           "map_from_sensor": pose(it.map_from_sensor)})
}

fn link(connected: bool, joined: bool, backlog: u64) -> String {
    let [link, frame] =
        [if connected { "connected" } else { "away" }, if joined { "joined" } else { "in a frame apart" }];
    format!("{link}, {frame}, {backlog} submaps to send")
}

impl Summary {
    pub fn is_healthy(&self) -> bool {
        self.0.healthy
    }

    fn frames(&self) -> FrameCounts {
        self.0.frames.clone().unwrap_or_default().into()
    }

    /// With the names of `voxeld.v1.Status`.
    pub fn json(&self) -> Value {
        let (status, map) = (&self.0, self.0.map.unwrap_or_default());
        let actors = status.actors.iter().map(|it| {
            json!({"name": it.name, "state": it.state, "restarts": it.restarts, "queued": it.queued,
                   "busy_s": it.busy_s, "overruns": it.overruns})
        });
        json!({
            "version": status.version, "uptime_s": status.uptime_s, "healthy": status.healthy, "paused": status.paused,
            "frames": self.frames(), "actors": actors.collect::<Value>(),
            "map": {"submaps": map.submaps, "bricks": map.bricks, "patches": map.patches, "triangles": map.triangles,
                    "patch_bytes": map.patch_bytes, "checksum": map.checksum},
            "store": status.store.as_ref().map(|it| json!({"state": it.state, "bytes": it.bytes, "unsaved_s": it.unsaved_s})),
            "tracking": status.tracking.as_ref().map(|it| {
                json!({"state": it.state, "frames": it.frames, "sensors": it.sensors})
            }),
            "backend": status.backend.as_ref().map(|it| {
                json!({"map_from_odom": pose(it.map_from_odom), "frame": it.frame, "closures": it.closures,
                       "dropped_closures": it.dropped_closures, "merged_submaps": it.merged_submaps,
                       "waiting_submaps": it.waiting_submaps, "solve_s": it.solve_s, "busy": it.busy})
            }),
            "uplink": status.uplink.as_ref().map(|it| {
                json!({"name": it.name, "connected": it.connected, "failure": it.failure, "joined": it.joined,
                       "station_from_odom": pose(it.station_from_odom), "backlog_submaps": it.backlog_submaps,
                       "refused_submaps": it.refused_submaps, "sent_bytes": it.sent_bytes})
            }),
            "station": status.station.as_ref().map(|it| json!({"robots": it.robots.iter().map(robot).collect::<Value>()})),
            "subscribers": status.subscribers, "warnings": status.warnings,
        })
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (status, map) = (&self.0, self.0.map.unwrap_or_default());
        let health = if status.healthy { "healthy" } else { "unhealthy" };
        let paused = if status.paused { ", paused" } else { "" };
        writeln!(f, "voxeld {}, up for {:.0} s: {health}{paused}", status.version, status.uptime_s)?;
        writeln!(f, "{}", self.frames())?;
        write!(f, "{} submaps, {} triangles, {} subscribers", map.submaps, map.triangles, status.subscribers)?;
        if let Some(wire::StoreStatus { state, bytes, unsaved_s }) = &status.store {
            write!(f, "\nstore: {state}, {:.1} MB, {unsaved_s:.1} s unsaved", *bytes as f64 / 1e6)?;
        }
        if let Some(wire::TrackingStatus { state, sensors, .. }) =
            status.tracking.as_ref().filter(|it| !it.state.is_empty())
        {
            write!(f, "\ntracking: {state}, from {}", sensors.join(", "))?;
        }
        if let Some(wire::BackendStatus {
            closures,
            dropped_closures: dropped,
            merged_submaps: merged,
            waiting_submaps: waiting,
            ..
        }) = &status.backend
        {
            write!(f, "\ngraph: {closures} closures, {dropped} dropped; {merged} submaps merged, {waiting} waiting")?;
        }
        if let Some(it) = &status.uplink {
            write!(f, "\nat the station as {}: {}", it.name, link(it.connected, it.joined, it.backlog_submaps))?;
        }
        for it in status.station.iter().flat_map(|station| &station.robots) {
            write!(
                f,
                "\nrobot {}: {}, {} here",
                it.name,
                link(it.connected, it.joined, it.backlog_submaps),
                it.submaps
            )?;
        }
        for wire::ActorStatus { name, state, queued, restarts, busy_s, .. } in &status.actors {
            let load = 100.0 * busy_s / status.uptime_s;
            write!(f, "\n{name}: {state}, {load:.0} % busy, {queued} queued, {restarts} restarts")?;
        }
        status.warnings.iter().try_for_each(|warning| write!(f, "\nwarning: {warning}"))
    }
}
