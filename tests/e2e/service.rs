//! The life of the service: its start, its sensors, its metrics and log, and its end.

use serde_json::{Value, json};
use tokio::net::TcpListener;
use tonic::Code;

use crate::support::scene::*;
use crate::support::{Daemon, Feed, Folder, Item, assert_mentions, mesh_of, tally, until, wire};

#[tokio::test]
async fn sigterm_fuses_what_is_queued_tells_the_subscribers_and_writes_the_map() {
    let daemon = Daemon::with_faults("integration:100:1:6", "--map out --set live.queue=16").await;
    let (folder, mut subscriber, feed) = (daemon.folder.clone(), daemon.subscribe().await, Feed::live(&daemon).await);
    feed.send(sweep(0..6)).await;
    until("the frames to arrive", async || daemon.frames().await.received == 6).await;
    assert_mentions(&daemon.stop().await.stdout, &["6 of 6 frames integrated"]);

    assert_eq!(folder.json("out/report.json")["frames"], json!({"received": 6, "integrated": 6, "dropped": {}}));
    let written = folder.mesh("out/mesh.ply");
    written.assert_matches(&mesh_of("", sweep(0..6)).await, 1e-5);
    let ending = loop {
        if let Err(ending) = subscriber.advance().await {
            break ending;
        }
    };
    subscriber.mesh().assert_matches(&written, 1e-5);
    for ending in [ending, feed.finish().await.unwrap_err()] {
        assert_eq!((ending.code(), ending.message()), (Code::Unavailable, "the daemon is stopping"));
    }
}

#[tokio::test]
async fn an_export_is_the_mesh_that_the_service_writes() {
    // Fine voxels make a file of several chunks.
    let daemon = Daemon::start("--map out --voxel 0.01 --set submap.frames=2").await;
    assert_eq!(daemon.export().await.triangles.len(), 0);
    daemon.fuse(sweep(0..4)).await;
    let (folder, exported) = (daemon.folder.clone(), daemon.export().await);
    daemon.stop().await;
    assert_is_painted(&exported);
    assert_eq!(exported, folder.mesh("out/mesh.ply"));
}

#[tokio::test]
async fn two_sensors_on_two_streams_make_one_map() {
    let daemon = Daemon::start("").await;
    let (front, side, wide) = (Feed::lossless(&daemon).await, Feed::lossless(&daemon).await, pinhole(120, 100.0));
    // The second camera sits 1.2 m to the right, and takes its frames between the body's poses.
    let rig = wire::DepthCamera { depth: Some(wide.clone()), ..rig() };
    let mounted = wire::Calibration { body_from_sensor: shift([1.2, 0.0, 0.0]), ..calibration("side", rig) };
    let frames = (0..9).map(Shot::number).map(|body| {
        let shot = Shot { stamp_ns: body.stamp_ns + STEP / 2, position: [body.position[0] + 1.21, 0.0, 0.0] };
        let frame = shot.frame_of(shot.depth(&wide), Some(shot.color(&wide)));
        Item::Depth(wire::DepthFrame { sensor: "side".into(), ..frame })
    });
    tokio::join!(side.send([Item::Calibration(mounted)].into_iter().chain(frames)), front.send(sweep(0..10)));
    assert_eq!(front.finish().await.unwrap().counts, tally(10, &[]));
    assert_eq!(side.finish().await.unwrap().counts, tally(9, &[]));

    let mesh = daemon.export().await;
    assert_is_painted(&mesh);
    assert!(mesh.span(0).0 < -0.6 && mesh.span(0).1 > 2.1, "{mesh:?}");
    let status = daemon.status().await;
    let angles = status.sensors.iter().map(|it| format!("{} {:.1} {:.1}", it.name, it.horizontal_fov, it.vertical_fov));
    assert_eq!(Vec::from_iter(angles), ["front 0.9 0.7", "side 1.1 0.8"]);
    assert_eq!(status.map.unwrap().submaps, 1);
}

#[tokio::test]
async fn metrics_and_the_status_command_agree_with_the_status() {
    let daemon = Daemon::start("").await;
    daemon.feed(sweep([0, 1, 1, 2])).await;
    let mut subscriber = daemon.subscribe().await;
    subscriber.catch_up().await;
    let map = daemon.status().await.map.unwrap();
    let metrics = daemon.get("/metrics").send().await.unwrap();
    for (series, value) in [
        ("voxeld_frames_received_total", 4),
        ("voxeld_frames_integrated_total", 3),
        (r#"voxeld_frames_dropped_total{reason="late"}"#, 1),
        (r#"voxeld_stage_duration_seconds_count{stage="integrate"}"#, 3),
        (r#"voxeld_queue_depth{actor="integration"}"#, 0),
        ("voxeld_map_submaps", 1),
        ("voxeld_map_bricks", map.bricks),
        ("voxeld_mesh_triangles", map.triangles),
        (r#"voxeld_subscribers{stream="mesh"}"#, 1),
        ("voxeld_mesh_sent_bytes_total", subscriber.bytes as u64),
    ] {
        assert_eq!(metrics.metric(series), value as f64, "{series}");
    }
    let patches = metrics.metric(r#"voxeld_memory_bytes{part="patches"}"#) as u64;
    assert!((map.patch_bytes..map.patch_bytes + 400 * map.patches).contains(&patches), "{patches} for {map:?}");
    assert!(metrics.metric(r#"voxeld_actor_busy_seconds_total{actor="integration"}"#) > 0.0);
    until("the latencies", async || daemon.metric("voxeld_frame_to_delta_seconds_count").await == 3.0).await;

    let status = daemon.client("status --json").succeeds().await.json();
    assert_eq!(status["frames"], json!({"received": 4, "integrated": 3, "dropped": {"late": 1}}));
    assert_eq!((&status["healthy"], &status["map"]["checksum"]), (&json!(true), &json!(map.checksum)));
    assert_mentions(&daemon.client("status").succeeds().await.stdout, &[": healthy", "3 of 4 frames integrated"]);
}

#[tokio::test]
async fn with_json_logs_every_line_is_json_even_a_panic_or_a_fatal_error() {
    let daemon = Daemon::with_faults("integration:panic:1:1", "--log-format json").await;
    let folder = daemon.folder.clone();
    assert_eq!(daemon.feed(sweep([0, 1, 1])).await.counts, tally(1, &[("crash", 1), ("late", 1)]));
    let fatal = folder.voxeld("serve --listen 127.0.0.1:0 --log-format json --set nonsense=1").fails(2, &[]).await;
    let log = daemon.stop().await.log + &fatal.log;
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string()));
    for (level, words) in
        [("INFO", "stopping"), ("WARN", "dropped as late"), ("ERROR", "panicked"), ("ERROR", "nonsense")]
    {
        let says = |line: &Value| line["level"] == level && line["message"].as_str().unwrap().contains(words);
        assert!(lines.iter().any(says), "no {level} with {words:?} in:\n{log}");
    }
}

#[tokio::test]
async fn a_port_in_use_and_an_unwritable_map_are_named_at_start() {
    let (folder, taken) = (Folder::new(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let listen = format!("--listen {}", taken.local_addr().unwrap());
    folder.serve(&listen).fails(2, &[&listen, "in use"]).await;
    folder.write("file", "");
    folder.serve("--listen 127.0.0.1:0 --map file/map").fails(2, &["file/map"]).await;
}
