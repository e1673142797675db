//! Actors that panic or freeze.

use tonic_health::pb::HealthCheckResponse;
use tonic_health::pb::health_check_response::ServingStatus;

use crate::support::scene::*;
use crate::support::{Daemon, Feed, Protocol, assert_mentions, tally, until};

/// Makes an actor panic at every third piece of work, ten times, while 33 frames are fused and meshed one by one.
async fn assert_survives_ten_panics(actor: &str, lost_in_hand: bool) {
    let daemon = Daemon::with_faults(&format!("{actor}:panic:3:10"), "--set live.mesh_interval=0s").await;
    let (mut subscriber, mut fused) = (daemon.subscribe().await, Vec::new());
    // The calibration is sent once, so it must outlast the restarts.
    daemon.feed(calibrated([])).await;
    for number in 0..33 {
        if daemon.feed(Shot::number(number).items()).await.counts.integrated == 1 {
            fused.push(number);
        }
        subscriber.reach(&daemon.settled().await).await;
    }
    assert_eq!(daemon.frames().await, if lost_in_hand { tally(23, &[("crash", 10)]) } else { tally(33, &[]) });
    for other in daemon.status().await.actors {
        assert_eq!(other.restarts, if other.name == actor { 10 } else { 0 }, "{other:?}");
    }
    assert_eq!(daemon.metric(&format!(r#"voxeld_actor_restarts_total{{actor="{actor}"}}"#)).await, 10.0);

    let sound = Daemon::start("").await;
    sound.fuse(sweep(fused)).await;
    assert!(subscriber.holds(&sound.settled().await), "the replica is not that of a daemon without faults");
    assert_is_painted(&subscriber.mesh());
    daemon.stop().await;
}

#[tokio::test]
async fn ten_panics_in_ingest_lose_only_the_frames_in_hand() {
    assert_survives_ten_panics("ingest", true).await;
}

#[tokio::test]
async fn ten_panics_in_integration_lose_only_the_frames_in_hand() {
    assert_survives_ten_panics("integration", true).await;
}

#[tokio::test]
async fn ten_panics_in_meshing_lose_nothing() {
    assert_survives_ten_panics("meshing", false).await;
}

#[tokio::test]
async fn ten_panics_in_swapping_lose_nothing() {
    let daemon = Daemon::with_faults("swapping:panic:2:10", "--map map --set store.save_interval=50ms").await;
    daemon.fuse(sweep(0..8)).await;
    until("the panics", async || daemon.actor("swapping").await.restarts == 10).await;
    daemon.fuse(sweep(8..9)).await;
    let (fused, folder) = (std::time::Instant::now(), daemon.folder.clone());
    until("a save", async || fused.elapsed().as_secs_f64() > daemon.status().await.store.unwrap().unsaved_s).await;
    drop(daemon);
    assert_eq!(folder.inspect("map").await["frames"], 9);
}

/// Waits until every probe shows this state of the actor, and the health that follows from it.
async fn until_shown(daemon: &Daemon, actor: &str, state: &str) {
    let well = state == "running";
    until("the status", async || daemon.actor(actor).await.state == state && daemon.status().await.healthy == well)
        .await;
    until("/healthz", async || {
        let reply = daemon.get("/healthz").send().await.unwrap();
        reply.status == if well { 200 } else { 503 } && reply.text().contains(&format!("{actor}: {state}"))
    })
    .await;
    until("gRPC health", async || {
        let reply = daemon.get("/grpc.health.v1.Health/Check").call(Protocol::Grpc, 1).send().await.unwrap();
        let expected = if well { ServingStatus::Serving } else { ServingStatus::NotServing };
        reply.message::<HealthCheckResponse>().status() == expected
    })
    .await;
    for series in ["voxeld_healthy", &format!(r#"voxeld_actor_up{{actor="{actor}"}}"#)] {
        until(series, async || daemon.metric(series).await == f64::from(well)).await;
    }
}

/// Sends one frame to a healthy daemon, and expects its fault to show everywhere and not to hold up a shutdown.
async fn assert_shows(daemon: Daemon, actor: &str, state: &str, logged: &str) {
    until_shown(&daemon, actor, "running").await;
    let feed = Feed::live(&daemon).await;
    feed.send(sweep(0..1)).await;
    until("the frame", async || daemon.frames().await.received == 1).await;
    until_shown(&daemon, actor, state).await;
    assert_mentions(&daemon.client("status").fails(1, &["unhealthy"]).await.stdout, &[&format!("{actor}: {state}")]);
    until("the log", async || daemon.log().contains(&format!("the {actor} actor is {logged}"))).await;
    daemon.stop().await;
}

#[tokio::test]
async fn a_frozen_actor_shows_everywhere() {
    let daemon = Daemon::with_faults("integration:3600000:1:1", "--set live.frozen_after=500ms").await;
    assert_shows(daemon, "integration", "frozen", "frozen").await;
}

#[tokio::test]
async fn a_crash_loop_shows_everywhere() {
    // Meshing tries a failed update again, so one frame keeps it crashing.
    let daemon = Daemon::with_faults("meshing:panic:1:1000000", "").await;
    assert_shows(daemon, "meshing", "crash_loop", "in a crash loop").await;
}
