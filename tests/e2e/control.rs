//! Pause, resume and reset, by RPC and by command.

use crate::support::scene::*;
use crate::support::{Daemon, Item, assert_mentions, mesh_of, patiently, tally, wire};

async fn assert_pauses(pause: impl AsyncFn(&Daemon), resume: impl AsyncFn(&Daemon)) {
    let daemon = Daemon::start("").await;
    let paused = async || (daemon.status().await.paused, daemon.metric("voxeld_paused").await);
    pause(&daemon).await;
    assert_eq!(paused().await, (true, 1.0));
    let receipt = daemon.feed(sweep(0..1).into_iter().chain([Item::Pose(Shot::number(1).pose())])).await;
    assert_eq!(receipt.counts, tally(0, &[("paused", 1)]));
    assert_mentions(&receipt.only_notice().text, &["resume"]);
    assert_eq!(daemon.settled().await.bricks, 0);
    assert_eq!(daemon.get("/healthz").send().await.unwrap().status, 200);

    resume(&daemon).await;
    assert_eq!(paused().await, (false, 0.0));
    // Its calibration and its pose came during the pause.
    daemon.fuse([Item::Depth(Shot::number(1).frame())]).await;
    assert_eq!(daemon.export().await, mesh_of("", sweep(1..2)).await);
}

#[tokio::test]
async fn pause_and_resume_by_rpc() {
    assert_pauses(
        async |daemon| assert!(daemon.rpc().pause(wire::PauseRequest::default()).await.unwrap().get_ref().paused),
        async |daemon| assert!(!daemon.rpc().resume(wire::ResumeRequest::default()).await.unwrap().get_ref().paused),
    )
    .await;
}

#[tokio::test]
async fn pause_and_resume_by_command() {
    assert_pauses(
        async |daemon| drop(daemon.client("pause").succeeds().await),
        async |daemon| drop(daemon.client("resume").succeeds().await),
    )
    .await;
}

async fn assert_resets(reset: impl AsyncFn(&Daemon)) {
    let daemon = Daemon::start("--set submap.frames=2").await;
    daemon.fuse(sweep(0..5)).await;
    let (mut present, mut absent) = (daemon.subscribe().await, daemon.subscribe().await);
    tokio::join!(present.catch_up(), absent.catch_up());
    let mut poses = daemon.rpc().watch_poses(wire::WatchPosesRequest::default()).await.unwrap().into_inner();
    let old_submap = daemon.poses(1).await[0].submap;

    reset(&daemon).await;
    let map = daemon.status().await.map.unwrap();
    assert_eq!((map.submaps, map.bricks, map.triangles, map.checksum), (0, 0, 0, 0));
    assert_eq!(daemon.export().await.triangles.len(), 0);
    let delta = present.advance().await.unwrap();
    assert_eq!((delta.reset, present.patches.len()), (true, 0));
    assert!(patiently("the poses' reset", poses.message()).await.unwrap().unwrap().reset);

    // The calibration stays.
    daemon.fuse(Shot::number(120).items()).await;
    let map = daemon.settled().await;
    present.reach(&map).await;
    absent.resume(daemon.rpc()).await;
    assert!(absent.catch_up().await[0].reset && absent.holds(&map));
    assert_eq!(daemon.export().await, mesh_of("", sweep([120])).await);
    let history = daemon.poses(1).await;
    assert_eq!(Vec::from_iter(history.iter().map(|pose| pose.stamp_ns)), [Shot::number(120).stamp_ns]);
    assert_ne!(history[0].submap, old_submap, "an id names a submap for ever");
}

#[tokio::test]
async fn reset_by_rpc() {
    assert_resets(async |daemon| drop(daemon.rpc().reset(wire::ResetRequest::default()).await.unwrap())).await;
}

#[tokio::test]
async fn reset_by_command() {
    assert_resets(async |daemon| drop(daemon.client("reset").succeeds().await)).await;
}

#[tokio::test]
async fn after_a_reset_the_same_frames_make_the_same_map_again() {
    let daemon = Daemon::start("").await;
    daemon.fuse(sweep(0..5)).await;
    let first = daemon.export().await;
    daemon.client("reset").succeeds().await;
    daemon.fuse(sweep(0..5)).await;
    assert_eq!((daemon.export().await, daemon.settled().await.submaps), (first, 1));
}

#[tokio::test]
async fn after_a_reset_no_delta_bears_a_stamp_of_the_old_map() {
    let daemon = Daemon::start("").await;
    daemon.fuse(sweep(0..2)).await;
    let mut subscriber = daemon.subscribe().await;
    subscriber.catch_up().await;
    daemon.client("reset").succeeds().await;
    for mut subscriber in [subscriber, daemon.subscribe().await] {
        let delta = subscriber.advance().await.unwrap();
        assert_eq!((delta.reset, delta.stamp_ns), (true, None));
    }
}
