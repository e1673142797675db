//! `/metrics`. Counters and gauges are read from the pipeline at each scrape, so they agree with its status.

use std::sync::atomic::Ordering::Relaxed;

use metrics::{Label, counter, describe_counter, describe_gauge, gauge, with_local_recorder};

use super::hub::Hub;
use super::refusal::Refusal;
use super::wire::{RobotStatus, UplinkStatus};
use crate::actors::{DropReason, State, Status};
use crate::paging::Kind;

pub(super) fn render(hub: &Hub) -> String {
    let (status, recorder) = (hub.pipeline.status(), &hub.pipeline.shared.timings.recorder);
    with_local_recorder(recorder, || {
        frames(&status);
        tracking(&status);
        points(hub);
        actors(&status);
        map(&status);
        graph(&status);
        store(&status);
        memory(hub);
        clients(hub);
        hub.uplink.iter().for_each(|link| uplink(&link.status()));
        hub.fleet.iter().flat_map(|fleet| fleet.status()).for_each(|status| robot(&status));
    });
    // The `metrics` crate has only whole counters, so this one is kept as a gauge.
    recorder.handle().render().replace("_busy_seconds_total gauge", "_busy_seconds_total counter")
}

fn count(name: &'static str, help: &'static str, label: Option<Label>, value: u64) {
    describe_counter!(name, help);
    counter!(name, Vec::from_iter(label)).absolute(value);
}

fn measure(name: &'static str, help: &'static str, label: Option<Label>, value: f64) {
    describe_gauge!(name, help);
    gauge!(name, Vec::from_iter(label)).set(value);
}

fn frames(Status { frames, .. }: &Status) {
    count("voxeld_frames_received_total", "Frames that came in.", None, frames.received);
    count("voxeld_frames_integrated_total", "Frames fused into the map.", None, frames.integrated);
    for reason in DropReason::ALL.map(DropReason::name) {
        let dropped = frames.dropped.get(reason).copied().unwrap_or(0);
        count(
            "voxeld_frames_dropped_total",
            "Frames not fused, by reason.",
            Some(Label::new("reason", reason)),
            dropped,
        );
    }
}

fn tracking(Status { tracking, .. }: &Status) {
    let Some(tracking) = tracking else { return };
    for (state, frames) in tracking.by_name() {
        let (label, now) = (|| Some(Label::new("state", state)), tracking.grade.is_some_and(|it| it.name() == state));
        measure("voxeld_tracking_state", "1 for the state of tracking at the last frame.", label(), f64::from(now));
        count("voxeld_tracking_frames_total", "Frames by the state of tracking.", label(), frames);
    }
}

fn points(hub: &Hub) {
    let dropped = *hub.pipeline.shared.ledger.dropped_points.lock();
    for (reason, points) in dropped.by_reason() {
        let label = Some(Label::new("reason", reason));
        count("voxeld_points_dropped_total", "Points that gave no surface, by reason.", label, points);
    }
}

fn actors(status: &Status) {
    let version = Some(Label::new("version", env!("CARGO_PKG_VERSION")));
    measure("voxeld_build_info", "Always 1; the label gives the daemon's version.", version, 1.0);
    measure("voxeld_uptime_seconds", "Time since the daemon started.", None, status.uptime.as_secs_f64());
    measure(
        "voxeld_healthy",
        "1 unless an actor is frozen or in a crash loop, or the store is failing or full.",
        None,
        f64::from(status.healthy),
    );
    measure("voxeld_paused", "1 while frames are dropped on request.", None, f64::from(status.paused));
    for actor in &status.actors {
        let (label, totals) = (|| Some(Label::new("actor", actor.name)), actor.totals);
        measure(
            "voxeld_actor_up",
            "1 unless it is frozen or in a crash loop.",
            label(),
            f64::from(actor.state == State::Running),
        );
        measure("voxeld_queue_depth", "Messages that wait for the actor.", label(), actor.queued as f64);
        measure(
            "voxeld_actor_busy_seconds_total",
            "Time that the actor spent working.",
            label(),
            totals.busy.as_secs_f64(),
        );
        count("voxeld_actor_restarts_total", "Restarts after a panic.", label(), totals.restarts);
        count(
            "voxeld_budget_overruns_total",
            "Pieces of work that took longer than the budget.",
            label(),
            totals.overruns,
        );
    }
}

fn map(Status { map, .. }: &Status) {
    measure("voxeld_map_submaps", "Submaps in the map.", None, map.submaps as f64);
    measure("voxeld_map_bricks", "Bricks of 512 voxels in the map.", None, map.bricks as f64);
    measure("voxeld_mesh_patches", "Patches in the live mesh.", None, map.mesh.patches as f64);
    measure("voxeld_mesh_triangles", "Triangles in the live mesh.", None, map.mesh.triangles as f64);
}

fn graph(Status { graph, solve_time, .. }: &Status) {
    for (state, closures) in [("kept", graph.closures), ("dropped", graph.dropped_closures)] {
        let label = Some(Label::new("state", state));
        measure(
            "voxeld_graph_closures",
            "Loops and outside closures, by whether they are believed.",
            label,
            closures as f64,
        );
    }
    measure("voxeld_graph_merged_submaps", "Submaps that have been merged into others.", None, graph.merged as f64);
    measure(
        "voxeld_graph_waiting_submaps",
        "Finished submaps that the graph does not have yet.",
        None,
        graph.waiting as f64,
    );
    measure("voxeld_graph_solve_seconds", "What the last solve of the graph took.", None, solve_time.as_secs_f64());
}

fn store(Status { store, map, .. }: &Status) {
    measure("voxeld_store_up", "0 while the disk is full or failing.", None, f64::from(store.failure.is_none()));
    measure("voxeld_store_full", "1 while frames are dropped at the quota.", None, f64::from(store.full));
    measure("voxeld_store_bytes", "What the map takes on disk, as the quota counts it.", None, map.stored as f64);
    measure("voxeld_store_unsaved_seconds", "The most that a crash now would lose.", None, store.unsaved.as_secs_f64());
    measure("voxeld_store_damaged_records", "Records found damaged, up to 20.", None, store.damage.len() as f64);
    count("voxeld_store_saves_total", "Saves that were committed.", None, store.saves);
}

fn memory(hub: &Hub) {
    let keeper = &hub.pipeline.shared.keeper;
    measure("voxeld_memory_limit_bytes", "The setting memory.limit.", None, keeper.budget.limit as f64);
    let layers = Kind::ALL.map(|kind| (kind.name(), keeper.atlas.pool.used_by(kind)));
    for (part, bytes) in layers.into_iter().chain([("distance_field", keeper.atlas.pool.cached.load(Relaxed))]) {
        let part = Some(Label::new("part", part));
        measure("voxeld_memory_bytes", "Memory that a part of the map takes.", part, bytes as f64);
    }
    if let Some(memory) = memory_stats::memory_stats() {
        measure("process_resident_memory_bytes", "Resident memory of the process.", None, memory.physical_mem as f64);
    }
}

fn clients(hub: &Hub) {
    measure("voxeld_connections", "Open connections.", None, hub.connections.taken() as f64);
    for (refusal, refused) in Refusal::ALL.iter().zip(&hub.refused) {
        let reason = Some(Label::new("reason", refusal.parts().0));
        count("voxeld_requests_refused_total", "Requests turned away, by reason.", reason, refused.load(Relaxed));
    }
    measure("voxeld_feeds", "Open Feed streams.", None, hub.feeds.taken() as f64);
    for (stream, seats) in [("mesh", &hub.mesh_subscribers), ("poses", &hub.pose_subscribers)] {
        measure("voxeld_subscribers", "Open streams out.", Some(Label::new("stream", stream)), seats.taken() as f64);
    }
    count("voxeld_mesh_sent_bytes_total", "Bytes of mesh deltas sent.", None, hub.mesh_bytes_sent.load(Relaxed));
}

fn uplink(link: &UplinkStatus) {
    measure(
        "voxeld_uplink_connected",
        "1 if the last call to the station went through.",
        None,
        f64::from(link.connected),
    );
    measure(
        "voxeld_uplink_joined",
        "1 if the station has this robot in the frame of its first.",
        None,
        f64::from(link.joined),
    );
    measure(
        "voxeld_uplink_backlog_submaps",
        "Finished submaps that the station lacks.",
        None,
        link.backlog_submaps as f64,
    );
    count("voxeld_uplink_refused_submaps_total", "Submaps that the station refused.", None, link.refused_submaps);
    count("voxeld_uplink_sent_bytes_total", "Bytes sent to the station.", None, link.sent_bytes);
}

fn robot(robot: &RobotStatus) {
    let label = || Some(Label::new("robot", robot.name.clone()));
    measure("voxeld_robot_connected", "1 if it has called within 10 s.", label(), f64::from(robot.connected));
    measure("voxeld_robot_joined", "1 if it is in the frame of the first robot.", label(), f64::from(robot.joined));
    measure(
        "voxeld_robot_backlog_submaps",
        "Its finished submaps that are still to come.",
        label(),
        robot.backlog_submaps as f64,
    );
    measure("voxeld_robot_submaps", "Its submaps in the map, the merged ones too.", label(), robot.submaps as f64);
    count("voxeld_robot_refused_submaps_total", "Its submaps that were refused.", label(), robot.refused_submaps);
    count("voxeld_robot_received_bytes_total", "Bytes of its submaps that came in.", label(), robot.received_bytes);
}
