//! A daemon's status, for people and for scripts.

use std::fmt;

use serde_json::{Value, json};

use super::wire;
use crate::FrameCounts;

pub(crate) struct Summary(pub(super) wire::Status);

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
        for wire::ActorStatus { name, state, queued, restarts, busy_s, .. } in &status.actors {
            let load = 100.0 * busy_s / status.uptime_s;
            write!(f, "\n{name}: {state}, {load:.0} % busy, {queued} queued, {restarts} restarts")?;
        }
        status.warnings.iter().try_for_each(|warning| write!(f, "\nwarning: {warning}"))
    }
}
