//! The map on disk: resuming, crashes, a failing disk, the quota, and the maps of earlier versions.

use std::path::Path;
use std::time::Duration;

use rand::prelude::*;

use crate::support::scene::*;
use crate::support::{Daemon, Feed, Folder, assert_mentions, mesh_of, tally, until, wire};

const OFTEN: &str = "--map map --set store.save_interval=50ms";

#[tokio::test]
async fn a_map_is_resumed_and_a_new_run_joins_it_only_if_it_shares_the_frame() {
    let (folder, before) = (Folder::new(), [[0.0, 0.0, 1.0]]);
    let first = folder.serve("--map map").listen().await;
    first.fuse(sweep(0..5)).await;
    let (map, distances) = (first.settled().await, first.distances(&before).await);
    for other in ["serve --map map --listen 127.0.0.1:0", "export map --out a.ply"] {
        folder.voxeld(other).fails(2, &["in use by another voxeld"]).await;
    }
    first.stop().await;

    let second = folder.serve("--map map --same-frame").listen().await;
    assert_eq!((second.settled().await, second.distances(&before).await), (map, distances));
    second.fuse(sweep(5..10)).await;
    second.export().await.assert_matches(&mesh_of("", sweep(0..10)).await, 0.01);
    second.stop().await;

    let third = folder.serve("--map map").listen().await;
    assert_eq!(third.distances(&before).await.occupancy, [wire::Occupancy::Unknown as i32]);
    third.fuse(sweep(0..1)).await;
    assert_mentions(&third.stop().await.log, &["unrelated coordinate frames"]);
    assert_eq!(folder.inspect("map").await["coordinate_frames"], serde_json::json!({"0": 2, "1": 1}));
}

#[tokio::test]
async fn after_a_kill_at_any_moment_the_map_opens_with_every_layer_of_all_that_was_saved() {
    let (folder, random, mut saved) = (Folder::new(), &mut SmallRng::seed_from_u64(1), 0);
    for _ in 0..5 {
        let daemon =
            folder.serve(&format!("{OFTEN} --same-frame --set submap.frames=7 --set submap.fuse=true")).listen().await;
        let count = random.random_range(1..12);
        daemon.fuse(sweep(0..count)).await;
        daemon.client("save").succeeds().await;
        let feed = Feed::lossless(&daemon).await;
        let feeding = feed.send((count..).map(Shot::number).flat_map(Shot::items));
        let _ = tokio::time::timeout(Duration::from_millis(random.random_range(0..200)), feeding).await;
        drop(daemon);
        let frames = folder.inspect("map").await["frames"].as_i64().unwrap();
        assert!(frames >= saved + count, "{frames} frames, after {saved} and {count}");
        saved = frames;
    }
    let daemon = folder.serve("--map map --same-frame --set submap.fuse=true").listen().await;
    let mut subscriber = daemon.subscribe().await;
    subscriber.reach(&daemon.at_rest().await).await;
    assert!(daemon.status().await.backend.unwrap().merged_submaps > 0);
    assert_is_painted(&subscriber.mesh());
    assert_is_painted(&daemon.export().await);
    assert_eq!(daemon.distances(&[[0.0, 0.0, 1.0]]).await.occupancy, [wire::Occupancy::Free as i32]);
}

async fn until_store(daemon: &Daemon, state: &str) {
    until(state, async || daemon.status().await.store.unwrap().state == state).await;
    let reply = daemon.get("/healthz").send().await.unwrap();
    assert_eq!(reply.status, if state == "ok" { 200 } else { 503 }, "{}", reply.text());
    let metrics = [daemon.metric("voxeld_store_up").await, daemon.metric("voxeld_store_full").await];
    assert_eq!(metrics, [f64::from(state != "failing"), f64::from(state == "full")]);
}

#[tokio::test]
async fn on_a_full_or_dead_disk_mapping_goes_on_and_is_saved_when_it_is_back() {
    for (fault, words) in [("full", "No space left"), ("dead", "Input/output error")] {
        let folder = Folder::new();
        let daemon = folder.serve(OFTEN).env("VOXELD_DISK_FAULT", "fault").listen().await;
        daemon.fuse(sweep(0..3)).await;
        daemon.client("save").succeeds().await;
        folder.write("fault", fault);
        daemon.fuse(sweep(3..6)).await;
        until_store(&daemon, "failing").await;
        daemon.client("save").fails(1, &["cannot be saved", words]).await;

        folder.write("fault", "");
        until_store(&daemon, "ok").await;
        folder.write("fault", fault);
        daemon.fuse(sweep(6..9)).await;
        until_store(&daemon, "failing").await;
        drop(daemon);
        assert_eq!(folder.inspect("map").await["frames"], 6);
    }
}

/// Each is new ground, of about 4 MB of bricks at 5 mm.
fn strides(numbers: std::ops::Range<i64>) -> Vec<crate::support::Item> {
    let shot = |number| Shot { stamp_ns: number * 10 * STEP, position: [1.5 * number as f64, 0.0, 0.0] };
    calibrated(numbers.map(shot).flat_map(Shot::items))
}

#[tokio::test]
async fn with_no_disk_and_no_memory_left_frames_are_shed_by_name_until_the_disk_is_back() {
    let folder = Folder::new();
    let serve = folder.serve(&format!("{OFTEN} --voxel 0.005 --levels 1 --memory 64MiB"));
    let daemon = serve.env("VOXELD_DISK_FAULT", "fault").listen().await;
    folder.write("fault", "full");
    let receipt = daemon.feed(strides(0..30)).await;
    let shed = receipt.counts.dropped["memory"];
    assert!(shed < 30 && receipt.counts == tally(30 - shed, &[("memory", shed)]), "{:?}", receipt.counts);
    assert_mentions(&receipt.notices[0].text, &["memory.limit", "No space left"]);
    folder.write("fault", "");
    until_store(&daemon, "ok").await;
    daemon.fuse(strides(30..33)).await;
}

#[tokio::test]
async fn at_the_quota_frames_are_dropped_or_the_oldest_submaps_forgotten() {
    let flags = format!("{OFTEN} --voxel 0.01 --set store.quota=1MiB --set submap.frames=1");
    let daemon = Daemon::start(&flags).await;
    daemon.feed(strides(0..8)).await;
    until_store(&daemon, "full").await;
    assert_eq!(daemon.feed(strides(8..9)).await.counts, tally(0, &[("quota", 1)]));
    daemon.client("reset").succeeds().await;
    until_store(&daemon, "ok").await;

    let daemon = Daemon::start(&format!("{flags} --set store.when_full=forget_oldest")).await;
    let mut subscriber = daemon.subscribe().await;
    daemon.fuse(strides(0..8)).await;
    daemon.settled().await;
    daemon.client("save").succeeds().await;
    let map = daemon.settled().await;
    subscriber.reach(&map).await;
    assert!(map.submaps < 8 && daemon.status().await.store.unwrap().bytes <= 1 << 20);
    assert!(subscriber.mesh().span(0).0 > 0.5 && subscriber.mesh().span(0).1 > 11.0);
}

#[tokio::test]
async fn map_replaces_a_map_only_when_asked_and_damage_is_named_while_the_rest_exports() {
    let folder = Folder::new();
    record(&folder, "in", 0..6);
    let map = |flags: &str| folder.voxeld(&format!("map in --out out --voxel 0.02 {flags}"));
    map("").succeeds().await;
    let sound = folder.read("out/map/map.redb");
    map("").fails(2, &["holds a map", "--overwrite"]).await;
    assert!(folder.read("out/map/map.redb") == sound);

    let mut damaged = sound.clone();
    let records: Vec<_> = (0..sound.len()).filter(|&at| sound[at..].starts_with(b"\xa7voxeld\x01")).collect();
    let length = |&at: &usize| u32::from_le_bytes(sound[at + 8..at + 12].try_into().unwrap());
    damaged[records.into_iter().max_by_key(length).unwrap() + 500] ^= 4;
    folder.write("out/map/map.redb", damaged);
    assert_mentions(&folder.voxeld("inspect out").fails(2, &[]).await.stdout, &["damaged", "pages of its voxels"]);
    folder.serve("--map out/map --listen 127.0.0.1:0").fails(2, &["damaged", "--as map"]).await;
    folder.voxeld("replay out --to http://127.0.0.1:0").fails(2, &["damaged", "never replaces", "--as map"]).await;
    assert_mentions(&folder.voxeld("export out --out rest.ply").succeeds().await.stdout, &["intact part"]);
    assert_is_painted(&folder.mesh("rest.ply"));

    folder.write("out/map/FORMAT", "voxeld map format 999\n");
    folder.serve("--map out/map --listen 127.0.0.1:0").fails(2, &["format 999", "untouched"]).await;
    map("--overwrite").succeeds().await;
    assert_eq!(folder.inspect("out").await["frames"], 6);
}

/// It was made by `map --voxel 0.04 --set submap.frames=3` from `record(0..6)`. It must never be made again.
#[tokio::test]
async fn a_map_of_format_1_opens_whole() {
    let (folder, fixture) = (Folder::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/map-format-1"));
    for name in ["FORMAT", "map.redb"] {
        folder.write(&format!("map/{name}"), std::fs::read(fixture.join(name)).unwrap());
    }
    let summary = folder.inspect("map").await;
    assert!(summary["submaps"] == 2 && summary["calibrations"].to_string().contains("fx = 80"), "{summary}");

    let daemon = folder.serve("--map map --same-frame").listen().await;
    let mut subscriber = daemon.subscribe().await;
    subscriber.catch_up().await;
    for mesh in [subscriber.mesh(), daemon.export().await] {
        assert_is_painted(&mesh);
        assert!(mesh.span(0).0 < -0.6 && mesh.span(0).1 > 0.75, "{mesh:?}");
    }
    for (number, pose) in (0..).zip(daemon.poses(6).await) {
        assert_eq!(pose.stamp_ns, Shot::number(number).stamp_ns);
        assert!((pose.map_from_sensor.unwrap().position()[0] - Shot::number(number).position[0]).abs() < 1e-9);
    }
    let found = daemon.distances(&[[0.52, 0.0, wall(0.52, 0.0) - 0.2]]).await;
    assert!(found.occupancy == [wire::Occupancy::Free as i32] && (found.distances[0] - 0.2).abs() < 0.02, "{found:?}");
    daemon.fuse(sweep(6..8)).await;
    daemon.stop().await;
    assert_eq!(folder.inspect("map").await["frames"], 8);
}

/// It holds 3 s of the simulated hall with drifting poses, at 12 cm: keyframes, signatures, links and two merges. It must
/// never be made again.
#[tokio::test]
async fn a_merged_map_of_format_1_opens_whole() {
    let (folder, fixture) = (Folder::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/map-format-1"));
    let packed = std::fs::read(fixture.join("merged.redb.zlib")).unwrap();
    folder.write("map/map.redb", miniz_oxide::inflate::decompress_to_vec_zlib(&packed).unwrap());
    folder.write("map/FORMAT", std::fs::read(fixture.join("FORMAT")).unwrap());
    let summary = folder.inspect("map").await;
    let counts = ["submaps", "merged_submaps", "bricks", "triangles", "frames"].map(|name| summary[name].as_u64());
    assert!(counts == [2, 2, 143, 5808, 30].map(Some) && summary["problems"] == serde_json::json!([]), "{summary}");

    let daemon = folder.serve("--map map --same-frame").listen().await;
    let graph = daemon.rpc().get_graph(wire::GetGraphRequest::default()).await.unwrap().into_inner();
    assert_eq!((graph.nodes.len(), graph.edges.iter().filter(|edge| !edge.dropped).count()), (2, 2));
    let last = daemon.poses(30).await[29].map_from_sensor.unwrap().position();
    assert!(
        last.iter().zip([-1.488280, -2.504957, 1.509313]).all(|(found, saved)| (found - saved).abs() < 1e-5),
        "{last:?}"
    );
    assert_eq!(daemon.export().await.triangles.len(), 5380);
}
