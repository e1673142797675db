//! What comes out: mesh deltas, poses, and `voxeld watch`.

use std::time::Instant;

use prost::Message;
use tonic::Code;

use crate::support::scene::*;
use crate::support::{Daemon, Proxy, Subscriber, assert_mentions, dial, patiently, until, wire};

fn region(min: [f64; 3], max: [f64; 3]) -> wire::WatchMeshRequest {
    wire::WatchMeshRequest { region: Some(wire::Box { min: vector(min), max: vector(max) }), ..Default::default() }
}

#[tokio::test]
async fn deltas_decode_as_documented_into_the_daemons_mesh() {
    let daemon = Daemon::start("").await;
    daemon.fuse(sweep(0..5)).await;
    let mut subscriber = daemon.subscribe().await;
    let deltas = subscriber.catch_up().await;
    assert!(deltas[0].reset && deltas[1..].iter().all(|delta| !delta.reset));

    let (map, mesh, exported) = (daemon.settled().await, subscriber.mesh(), daemon.export().await);
    assert!(subscriber.holds(&map));
    assert_eq!([mesh.triangles.len(), exported.triangles.len()], [map.triangles as usize; 2]);
    assert!(map.patch_bytes <= 6 * map.triangles, "{map:?}");
    assert_is_painted(&mesh);
    mesh.assert_matches(&exported, 1e-5);
    for triangle in &mesh.triangles {
        // Anticlockwise as seen from the camera is a normal along -z.
        let [a, b, c] = triangle.map(|corner| mesh.vertices[corner as usize]);
        assert!((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]) < 1e-4, "{a:?} {b:?} {c:?}");
    }
}

#[tokio::test]
async fn a_delta_bears_the_stamp_of_the_frame_that_it_shows() {
    let daemon = Daemon::start("").await;
    let mut subscriber = daemon.subscribe().await;
    assert_eq!(subscriber.advance().await.unwrap().stamp_ns, None);
    for number in [0, 5, 10] {
        daemon.fuse(sweep([number])).await;
        assert_eq!(subscriber.advance().await.unwrap().stamp_ns, Some(Shot::number(number).stamp_ns));
    }
}

#[tokio::test]
async fn a_cursor_resumes_with_only_what_is_new() {
    let daemon = Daemon::start("").await;
    daemon.fuse(sweep(0..3)).await;
    let mut subscriber = daemon.subscribe().await;
    subscriber.catch_up().await;
    let known = subscriber.patches.len();

    // This shot shares nothing with the others.
    daemon.fuse(sweep([120])).await;
    subscriber.resume(daemon.rpc()).await;
    let deltas = subscriber.catch_up().await;
    let map = daemon.settled().await;
    assert!(subscriber.holds(&map) && deltas.iter().all(|delta| !delta.reset));
    let sent = deltas.iter().flat_map(|delta| &delta.patches).map(|group| group.changed.len());
    assert_eq!(sent.sum::<usize>(), map.patches as usize - known);
}

#[tokio::test]
async fn a_cursor_of_another_map_or_region_or_of_nothing_starts_afresh() {
    let (daemon, other) = (Daemon::start("").await, Daemon::start("").await);
    daemon.fuse(sweep(0..3)).await;
    other.fuse(sweep([120])).await;
    let map = daemon.settled().await;
    let mut garbled = daemon.subscribe().await;
    garbled.cursor = "no cursor".into();
    let mut foreign = other.subscribe().await;
    foreign.catch_up().await;
    let mut partial = Subscriber::open(daemon.rpc(), region([0.7, 0.5, 0.0], [1.0, 1.0, 2.0])).await.unwrap();
    partial.catch_up().await;
    for mut subscriber in [garbled, foreign, partial] {
        subscriber.resume(daemon.rpc()).await;
        assert!(subscriber.catch_up().await[0].reset);
        assert!(subscriber.holds(&map));
    }
}

#[tokio::test]
async fn a_region_brings_all_that_is_in_it_and_nothing_far_from_it() {
    let daemon = Daemon::start("").await;
    daemon.fuse(sweep([0, 60, 120, 180])).await;
    let mut subscriber = Subscriber::open(daemon.rpc(), region([-0.2, -1.0, 0.0], [1.0, 1.0, 3.0])).await.unwrap();
    subscriber.catch_up().await;
    let (part, mut inside) = (subscriber.mesh(), daemon.export().await.vertices);
    inside.retain(|[x, ..]| (-0.2..=1.0).contains(x));
    assert_eq!(part.share_near(&inside, 0.04), 1.0);
    assert!(part.span(0).1 < 2.0, "{part:?}");

    daemon.client("watch --once --out part.ply --region -0.2,-1,0,1,1,3").succeeds().await;
    daemon.folder.mesh("part.ply").assert_matches(&part, 1e-5);

    let refusal = Subscriber::open(daemon.rpc(), region([1.0; 3], [0.0; 3])).await.err().unwrap();
    assert_eq!(refusal.code(), Code::InvalidArgument);
    daemon.client("watch --once --out none.ply --region 1,1,1,0,0,0").fails(2, &["region"]).await;
}

#[tokio::test]
async fn a_rate_limit_is_never_exceeded_and_the_mesh_comes_whole() {
    let daemon = Daemon::start("").await;
    daemon.fuse(sweep(0..1)).await;
    let map = daemon.settled().await;
    // The mesh takes over half a second at this rate. A slow computer only makes that longer.
    let rate = 2 * map.patch_bytes;
    let request = wire::WatchMeshRequest { max_bytes_per_second: rate, ..Default::default() };
    let start = Instant::now();
    let mut subscriber = Subscriber::open(daemon.rpc(), request).await.unwrap();
    let deltas = subscriber.catch_up().await;
    let least_seconds = (subscriber.bytes - deltas.last().unwrap().encoded_len()) as f64 / rate as f64;
    assert!(least_seconds > 0.2 && start.elapsed().as_secs_f64() >= least_seconds);
    assert!(subscriber.holds(&map));

    let start = Instant::now();
    daemon.client(&format!("watch --once --out slow.ply --max-rate {}kB/s", rate as f64 / 1e3)).succeeds().await;
    assert!(start.elapsed().as_secs_f64() >= least_seconds);
    daemon.folder.mesh("slow.ply").assert_matches(&subscriber.mesh(), 1e-5);
}

#[tokio::test]
async fn a_subscriber_whose_link_breaks_resumes_in_the_middle_of_the_mesh() {
    let daemon = Daemon::start("").await;
    daemon.fuse(sweep([0, 60])).await;
    let (map, link) = (daemon.settled().await, Proxy::to(daemon.address, 1e6).await);
    // At this rate the first delta holds little, and the next is not due for many seconds.
    let request = wire::WatchMeshRequest { max_bytes_per_second: 1, ..Default::default() };
    let mut subscriber = Subscriber::open(dial(&link.url), request).await.unwrap();
    subscriber.advance().await.unwrap();
    link.set_broken(true);
    while subscriber.advance().await.is_ok() {}
    assert!(!subscriber.holds(&map));

    link.set_broken(false);
    subscriber.resume(dial(&link.url)).await;
    assert!(subscriber.catch_up().await.iter().all(|delta| !delta.reset));
    assert!(subscriber.holds(&map));
}

#[tokio::test]
async fn watch_keeps_its_file_current_over_a_slow_link_that_breaks() {
    let daemon = Daemon::start("").await;
    let (folder, link) = (&daemon.folder, Proxy::to(daemon.address, 1e6 / 8.0).await);
    let is_current = async || {
        daemon.client("watch --once --out direct.ply").succeeds().await;
        let direct = folder.mesh("direct.ply");
        assert_is_painted(&direct);
        until("the file", async || folder.path("live.ply").exists() && folder.mesh("live.ply") == direct).await;
    };
    daemon.fuse(sweep(0..3)).await;
    daemon.settled().await;
    let watch = folder.voxeld("watch --out live.ply").arg(&link.url).spawn();
    is_current().await;

    link.set_broken(true);
    until("the break to be noticed", async || watch.output().log.contains("trying again")).await;
    daemon.fuse(sweep(20..25)).await;
    link.set_broken(false);
    is_current().await;
    assert_mentions(&watch.stop().await.stdout, &[&format!("{} triangles", daemon.settled().await.triangles)]);
}

#[tokio::test]
async fn poses_come_from_now_on_or_with_their_history() {
    let daemon = Daemon::start("--set submap.frames=2").await;
    daemon.fuse(sweep(0..3)).await;
    let mut from_now = daemon.rpc().watch_poses(wire::WatchPosesRequest::default()).await.unwrap().into_inner();
    daemon.fuse(sweep(3..4)).await;

    let history = daemon.poses(4).await;
    for (number, pose) in (0..).zip(&history) {
        let (shot, submap) = (Shot::number(number), pose.submap.unwrap().number);
        assert_eq!((&*pose.sensor, pose.stamp_ns, submap), (SENSOR, shot.stamp_ns, number as u32 / 2));
        let ahead = pose.map_from_sensor.unwrap().apply([0.0, 0.0, 1.0]);
        assert!((ahead[0] - shot.position[0]).abs() + ahead[1].abs() + (ahead[2] - 1.0).abs() < 1e-9, "{pose:?}");
    }
    assert_eq!(patiently("a pose", from_now.message()).await.unwrap().unwrap().poses, history[3..]);
}
