//! Robots and their station.

use std::time::Duration;

use nalgebra::{Isometry3, Vector3};
use tonic::Code;
use tonic::transport::Endpoint;

use crate::support::scene::{assert_is_painted, sweep};
use crate::support::wire::station_client::StationClient;
use crate::support::{Daemon, Flight, Folder, Proxy, Trajectory, assert_mentions, until, wire};

async fn station(folder: &Folder, flags: &str) -> Daemon {
    folder.voxeld(&format!("station --set live.frozen_after=1h {flags}")).listen().await
}

async fn robot(folder: &Folder, url: &str, flags: &str) -> Daemon {
    folder.serve(&format!("--station {url} --set uplink.farewell=1min {flags}")).listen().await
}

async fn uplink(robot: &Daemon) -> wire::UplinkStatus {
    robot.status().await.uplink.unwrap()
}

/// Once the station has dealt with all that it has.
async fn robots(station: &Daemon) -> Vec<wire::RobotStatus> {
    station.corrected().await;
    station.status().await.station.unwrap().robots
}

#[tokio::test]
async fn robots_in_one_place_are_joined_and_told_so_and_one_elsewhere_never_is() {
    let (flight, room, folder) =
        (Flight::hall().await, Flight::of("room --width 192 --frames 100").await, Folder::new());
    let station = station(&folder, "--map site").await;
    let first = robot(&folder, &station.url, "--name first --correct on").await;
    flight.feed(&first, &flight.truth.between(3.5, 10.0)).await;
    first.stop().await;
    let stranger = robot(&folder, &station.url, "--name stranger --correct on").await;
    room.feed(&stranger, &room.truth.between(0.0, 10.0)).await;

    let elsewhere = Isometry3::new(Vector3::new(-20.0, 5.0, 1.0), Vector3::new(0.2, 0.3, -2.5));
    let second = robot(&folder, &station.url, "--name second --voxel 0.05 --correct station").await;
    flight
        .feed(&second, &flight.truth.between(7.0, 14.0).drifted(Vector3::z() * 0.5, Vector3::zeros()).moved(&elsewhere))
        .await;
    until("the second to join", async || {
        Some(uplink(&second).await).is_some_and(|it| it.joined && it.backlog_submaps == 0)
    })
    .await;
    let truth = flight.truth.at(7.0).unwrap().translation.vector;
    let is_home =
        async || (Vector3::from(second.poses(1).await[0].map_from_sensor.unwrap().position()) - truth).norm() < 0.05;
    until("its own map to follow", is_home).await;
    let previews =
        async || station.rpc().get_previews(wire::GetPreviewsRequest::default()).await.unwrap().into_inner().previews;
    until("a preview", async || {
        previews().await.iter().any(|it| it.robot == 3 && it.frame == Some(0) && it.points.len() > 90)
    })
    .await;
    assert!(!uplink(&stranger).await.joined);
    second.stop().await;
    stranger.stop().await;

    let found = Vec::from_iter(robots(&station).await.into_iter().map(|it| (it.name, it.joined, it.submaps > 1)));
    assert_eq!(found, [("first".into(), true, true), ("second".into(), true, true), ("stranger".into(), false, true)]);
    assert_eq!(station.metric(r#"voxeld_robot_joined{robot="second"}"#).await, 1.0);
    assert_mentions(&station.client("status").succeeds().await.stdout, &["robot stranger", "in a frame apart"]);
    station.stop().await;
    folder.voxeld("export site --frame 0 --out both.txt").succeeds().await;
    folder.voxeld("export site --robot second --out second.txt").succeeds().await;
    let [both, second] = ["both.txt", "second.txt"].map(|file| Trajectory::parse(&folder.text(file)));
    assert!(
        both.error(&flight.truth) < 0.03 && second.0.len() == flight.truth.between(7.0, 14.0).0.len(),
        "{}",
        both.error(&flight.truth)
    );
    folder.serve("--map site").arg("--listen=127.0.0.1:0").fails(2, &["a station's map"]).await;
}

#[tokio::test]
async fn every_submap_arrives_once_through_a_slow_link_an_outage_and_a_kill_of_each_side() {
    let (folder, flags) =
        (Folder::new(), "--name only --map own --same-frame --set submap.frames=5 --set uplink.bandwidth=800kbit/s");
    let mut site = station(&folder, "--map site --set submap.fuse=false").await;
    let proxy = Proxy::with_delay(site.address, 2e5, Duration::from_millis(20)).await;
    let mut own = robot(&folder, &proxy.url, flags).await;
    own.fuse(sweep(0..21)).await;
    until("a submap", async || robots(&site).await.first().is_some_and(|it| it.submaps > 0)).await;
    site.rpc().save(wire::SaveRequest::default()).await.unwrap();
    until("all four", async || robots(&site).await[0].submaps == 4 && uplink(&own).await.backlog_submaps == 0).await;

    proxy.set_broken(true);
    own.fuse(sweep(21..41)).await;
    until("the outage to show", async || {
        Some(uplink(&own).await).is_some_and(|it| !it.connected && it.backlog_submaps == 4)
    })
    .await;
    own.rpc().save(wire::SaveRequest::default()).await.unwrap();
    drop((own, site));
    site = station(&folder, "--map site --set submap.fuse=false").await;
    proxy.lead_to(site.address);
    proxy.set_broken(false);
    own = robot(&folder, &proxy.url, flags).await;
    own.fuse(sweep(41..50)).await;
    own.stop().await;

    assert_eq!(robots(&site).await[0].submaps, 11);
    let stamps =
        |poses: Vec<wire::FusedPose>| Vec::from_iter(poses.iter().map(|pose| pose.stamp_ns / 100_000_000 - 1000));
    assert_eq!(stamps(site.poses(50).await), Vec::from_iter(0..50));
    let mesh = site.export().await;
    assert!(crate::support::scene::worst_error(&mesh) < 0.02 && mesh.span(0).1 > 1.6, "{mesh:?}");
    folder.voxeld("replay own --rate 0 --name only --to").arg(&site.url).succeeds().await;
    assert_eq!(robots(&site).await[0].submaps, 11);
}

#[tokio::test]
async fn a_starting_pose_joins_robots_that_share_no_place() {
    let folder = Folder::new();
    let station = station(&folder, "").await;
    for flags in ["--name a", "--name b --start-pose 0,50,0,90"] {
        let robot = robot(&folder, &station.url, flags).await;
        robot.fuse(sweep(0..3)).await;
        robot.stop().await;
    }
    assert!(robots(&station).await.iter().all(|robot| robot.joined));
    let position = Vector3::from(station.poses(6).await[5].map_from_sensor.unwrap().position());
    assert!((position - Vector3::new(0.0, 50.04, 0.0)).norm() < 1e-3, "{position}");
    let mut mesh = station.export().await;
    let is_first = Vec::from_iter(mesh.vertices.iter().map(|vertex| vertex[1] < 25.0));
    (mesh.vertices, mesh.colors) = mesh
        .vertices
        .iter()
        .zip(&mesh.colors)
        .zip(is_first)
        .filter(|it| it.1 && it.0.0[0].abs() > 0.12)
        .map(|it| it.0)
        .unzip();
    assert_is_painted(&mesh);
}

#[tokio::test]
async fn a_robot_that_follows_its_station_has_its_runs_in_one_frame_once_the_station_has() {
    let folder = Folder::new();
    let station = station(&folder, "").await;
    let flags = "--name only --map own --correct station --set submap.frames=3 --start-pose";
    let first = robot(&folder, &station.url, &format!("{flags} 0,0,0,0")).await;
    first.fuse(sweep(0..3)).await;
    first.stop().await;
    let second = robot(&folder, &station.url, &format!("{flags} 0,50,0,0")).await;
    second.fuse(sweep(0..5)).await;
    let found = async || second.distances(&[[0.0, 0.0, 1.0], [0.0, 50.0, 1.0]]).await.occupancy;
    until("both runs to show", async || found().await == [wire::Occupancy::Free as i32; 2]).await;
}

#[tokio::test]
async fn a_replayed_map_is_placed_over_all_its_runs_and_is_not_merged_into_afterwards() {
    let folder = Folder::new();
    let station = station(&folder, "").await;
    let run = async |shots| {
        let own = folder.serve("--map own --same-frame --set submap.fuse=true --set submap.frames=2").listen().await;
        own.fuse(sweep(shots)).await;
        own.at_rest().await;
        own.stop().await;
    };
    let replay = async || {
        let replay = folder.voxeld("replay own --rate 0 --name only --start-pose 0,50,0,0 --to");
        replay.arg(&station.url).succeeds().await;
    };
    run(0..2).await;
    run(2..4).await;
    replay().await;
    let first = station.poses(1).await[0].map_from_sensor.unwrap().position();
    assert!((first[1] - 50.0).abs() < 1e-3, "{first:?}");

    // All of these repeat most of the first, and would be merged into it.
    run(10..20).await;
    replay().await;
    let (_, end) = station.export().await.span(0);
    assert!(end > 1.0, "{end}");
}

#[tokio::test]
async fn a_paused_station_takes_no_submap_until_it_is_resumed() {
    let folder = Folder::new();
    let station = station(&folder, "").await;
    station.client("pause").succeeds().await;
    let robot = robot(&folder, &station.url, "--name only --set submap.frames=2").await;
    robot.fuse(sweep(0..3)).await;
    until("the robot to be told", async || robot.status().await.warnings.concat().contains("is paused")).await;
    assert_eq!(robots(&station).await[0].submaps, 0);
    station.client("resume").succeeds().await;
    until("its submap", async || robots(&station).await[0].submaps == 1).await;
}

#[tokio::test]
async fn each_robot_has_its_own_name_and_token() {
    let folder = Folder::new();
    let [a, b] = ["a".repeat(20), "b".repeat(20)];
    folder.write("robots", format!("# the fleet\r\nalpha {a}\r\nbeta\t{b}\r\n"));
    folder.write("twins", format!("alpha {a}\nbeta {a}\n"));
    folder.voxeld("station --robot-token-file twins").fails(2, &["twins", "line 2", "another robot"]).await;
    let station = station(&folder, "--robot-token-file robots").await;
    let robot = async |name: &str, token: &str| {
        folder
            .serve(&format!("--station {} --name {name} --set uplink.farewell=0s", station.url))
            .env("VOXELD_STATION_TOKEN", token)
            .listen()
            .await
    };
    let alpha = robot("alpha", &a).await;
    until("its link", async || uplink(&alpha).await.connected).await;
    for (name, token, words) in [
        ("alpha", &b, "that of the robot \"beta\""),
        ("beta", &"c".repeat(20), "missing or wrong"),
        ("alpha", &a, "another robot is connected"),
    ] {
        let other = robot(name, token).await;
        until(words, async || uplink(&other).await.failure.contains(words)).await;
        other.fuse(sweep(0..2)).await;
    }
    until("the first to be told", async || alpha.status().await.warnings.concat().contains("claims the name")).await;
    station.client("reset").env("VOXELD_TOKEN", &a).fails(2, &["token"]).await;
}

#[tokio::test]
async fn a_corrupt_oversized_or_unknown_submap_is_refused_by_name_and_others_go_on() {
    let folder = Folder::new();
    let station = station(&folder, "--memory 128MiB").await;
    let mut rpc = StationClient::new(Endpoint::from_shared(station.url.clone()).unwrap().connect_lazy());
    let sound = wire::UploadRequest {
        caller: Some(wire::Caller { name: "odd".into(), run: 7, ..Default::default() }),
        id: Some(wire::SubmapId { robot: 0, run: 7, number: 0 }),
        format: 1,
        length: 4,
        checksum: crc32fast::hash(b"junk"),
        data: b"junk"[..].into(),
        ..Default::default()
    };
    for (request, word) in [
        (wire::UploadRequest { format: 2, ..sound.clone() }, "newer voxeld"),
        (wire::UploadRequest { length: 1 << 40, ..sound.clone() }, "--memory"),
        (wire::UploadRequest { checksum: 1, ..sound.clone() }, "checksum"),
        (sound.clone(), "corrupt"),
    ] {
        let refusal = rpc.upload(request).await.unwrap_err();
        assert_eq!(refusal.code(), Code::InvalidArgument);
        assert_mentions(refusal.message(), &["submap 0", "odd", word]);
    }
    for (offset, expected) in [(0, 4), (0, 4), (6, 4), (4, 8)] {
        let answer = rpc.upload(wire::UploadRequest { offset, length: 20, ..sound.clone() }).await;
        assert_eq!(answer.unwrap().into_inner().offset, expected);
    }
    let robot = robot(&folder, &station.url, "--name sound").await;
    robot.fuse(sweep(0..3)).await;
    robot.stop().await;
    assert_eq!(
        Vec::from_iter(robots(&station).await.iter().map(|it| (it.submaps, it.refused_submaps))),
        [(0, 4), (1, 0)]
    );
    let refusal = station.rpc().feed(futures_util::stream::empty()).await.unwrap_err();
    assert_mentions(refusal.message(), &["takes no frames"]);
}

#[tokio::test]
async fn what_was_called_delivered_outlasts_a_kill_and_what_the_quota_took_is_not_sent_again() {
    let folder = Folder::new();
    let own = folder.serve("--map own --voxel 0.01 --set submap.frames=1").listen().await;
    own.fuse(sweep((0..8).map(|stride| 75 * stride))).await;
    own.stop().await;
    let flags = "--map site --set store.save_interval=1h --set store.quota=1MiB --set store.when_full=forget_oldest";
    let mut received = Vec::new();
    for _ in 0..2 {
        let site = station(&folder, flags).await;
        let said = folder.voxeld("replay own --rate 0 --name only --to").arg(&site.url).succeeds().await.stdout;
        assert_mentions(&said, &["8 submaps are at the station"]);
        site.rpc().save(wire::SaveRequest::default()).await.unwrap();
        received.extend(robots(&site).await.iter().map(|it| (it.received_bytes > 0, (1..8).contains(&it.submaps))));
    }
    assert_eq!(received, [(true, true), (false, true)]);

    let site = station(&folder, "--map other --set store.save_interval=1h").await;
    folder.voxeld("replay own --rate 0 --name only --to").arg(&site.url).succeeds().await;
    drop(site);
    assert_eq!(folder.inspect("other").await["frames"], 8);
}

#[tokio::test]
async fn a_map_that_its_robot_has_merged_keeps_its_loops_at_the_station() {
    let (flight, folder) = (Flight::hall().await, Folder::new());
    flight.cut(&folder, "run", &flight.truth.drifted(Vector3::z() * 0.5, Vector3::zeros()));
    folder.voxeld("map run --poses run.txt --voxel 0.04 --out own").succeeds().await;
    assert!(folder.json("own/report.json")["map"]["merged_submaps"].as_u64() > Some(0));
    let site = station(&folder, "--map site").await;
    folder.voxeld("replay own --rate 0 --name only --to").arg(&site.url).succeeds().await;
    robots(&site).await;
    site.stop().await;
    let error = Trajectory::parse(&folder.text("site/trajectory.txt")).error(&flight.truth);
    assert!(error < 0.03, "{error}");
}
