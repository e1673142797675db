//! The stated limits hold, are named, and are checked before memory is taken.

use futures_util::future::join_all;
use tonic::Code;

use crate::support::scene::*;
use crate::support::{Daemon, Feed, Item, Protocol, Subscriber, assert_mentions, eventually, tally, wire};

#[tokio::test]
async fn a_message_over_the_limit_ends_only_its_stream() {
    let daemon = Daemon::start("--set server.max_message=32KiB").await;
    let (feed, shot) = (Feed::lossless(&daemon).await, Shot::number(1));
    feed.send(sweep(0..1)).await;
    feed.send([Item::Depth(shot.frame_of(shot.depth(&pinhole(160, 160.0)), None))]).await;
    let refusal = feed.finish().await.unwrap_err();
    assert_eq!(refusal.code(), Code::OutOfRange);
    assert_mentions(refusal.message(), &["32768", "server.max_message"]);

    daemon.fuse(shot.items()).await;
    assert_eq!(daemon.frames().await.integrated, 2);
}

#[tokio::test]
async fn a_message_that_claims_a_huge_size_or_is_no_protobuf_ends_only_its_stream() {
    let daemon = Daemon::start("").await;
    let feed = Feed::lossless(&daemon).await;
    for (body, code) in [(&b"\0\xff\xff\xff\xff"[..], Code::OutOfRange), (b"\0\0\0\0\x02\xff\xff", Code::Internal)] {
        let call = daemon.get("/voxeld.v1.Mapping/Feed").call(Protocol::Grpc, 0).body(body);
        assert_eq!(call.send().await.unwrap().code(), code);
    }
    feed.send(sweep(0..1)).await;
    assert_eq!(feed.finish().await.unwrap().counts, tally(1, &[]));
}

#[tokio::test]
async fn any_other_request_is_limited_to_4_mib() {
    let daemon = Daemon::start("").await;
    let with_cursor = |bytes| wire::WatchMeshRequest { cursor: vec![0; bytes].into(), ..Default::default() };
    Subscriber::open(daemon.rpc(), with_cursor((4 << 20) - 100)).await.unwrap();
    let refusal = Subscriber::open(daemon.rpc(), with_cursor(4 << 20)).await.err().unwrap();
    assert_eq!(refusal.code(), Code::OutOfRange);
    assert_mentions(refusal.message(), &["4 MiB"]);
}

#[tokio::test]
async fn one_feed_too_many_is_refused_until_another_ends() {
    let daemon = Daemon::start("").await;
    let mut feeds = join_all((0..64).map(|_| Feed::live(&daemon))).await;
    let one_more = async || daemon.rpc().feed(futures_util::stream::empty::<wire::FeedRequest>()).await;
    let refusal = one_more().await.unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    assert_mentions(refusal.message(), &["limit of 64"]);

    feeds.pop().unwrap().finish().await.unwrap();
    eventually("a free place", async || one_more().await.ok()).await;
}

#[tokio::test]
async fn by_default_a_4k_colour_image_is_taken() {
    let (daemon, shot, large) = (Daemon::start("").await, Shot::number(0), pinhole(4096, 4096.0));
    let data = BLUE.repeat((large.width * large.height) as usize).into();
    let color = wire::Image { data, ..raw_image(&large, wire::Encoding::Rgb8, []) };
    daemon
        .fuse(calibrated([Item::Pose(shot.pose()), Item::Depth(shot.frame_of(shot.depth(&camera()), Some(color)))]))
        .await;
    let mesh = daemon.export().await;
    assert_is_wall(&mesh);
    assert!(mesh.colors.iter().all(|color| color[2] > 200));
}

/// A PNG of a few kilobytes whose header claims another size.
fn png_claiming(width: u32, height: u32) -> wire::Image {
    let [mut file, _] = Shot::number(0).files();
    file[16..24].copy_from_slice([width, height].map(u32::to_be_bytes).as_flattened());
    let checksum = crc32fast::hash(&file[12..29]);
    file[29..33].copy_from_slice(&checksum.to_be_bytes());
    file_image(file)
}

#[tokio::test]
async fn an_image_that_claims_a_huge_size_is_refused_from_its_header() {
    let daemon = Daemon::start("").await;
    let depth = Shot::number(0).depth(&camera());
    let raw = |width, height| wire::Image { width, height, ..depth.clone() };
    let cases = [
        (raw(8193, 1), None, ["8193 x 1", "8192"]),
        (raw(8192, 6144), None, ["8192 x 6144", "16777216"]),
        (raw(u32::MAX, u32::MAX), None, ["4294967295 x 4294967295", "8192"]),
        (png_claiming(400_000, 300_000), None, ["400000 x 300000", "8192"]),
        (png_claiming(4096, 3072), None, ["4096 x 3072", "cannot hold"]),
        (depth.clone(), Some(png_claiming(400_000, 300_000)), ["color:", "400000 x 300000"]),
    ];
    for (shot, (depth, color, words)) in (0..).map(Shot::number).zip(cases) {
        let receipt =
            daemon.feed(calibrated([Item::Pose(shot.pose()), Item::Depth(shot.frame_of(depth, color))])).await;
        assert_eq!(receipt.counts, tally(0, &[("invalid", 1)]));
        assert_mentions(&receipt.only_notice().text, &words);
    }
    let huge = wire::DepthCamera { depth: Some(pinhole(40_000, 40_000.0)), ..rig() };
    let receipt = daemon.feed([Item::Calibration(calibration(SENSOR, huge))]).await;
    assert_mentions(&receipt.only_notice().text, &["40000 x 30000", "8192"]);
    daemon.fuse(Shot::number(10).items()).await;
}

#[tokio::test]
async fn one_subscriber_too_many_is_refused_until_another_leaves() {
    let daemon = Daemon::start("--set server.max_subscribers=2").await;
    let watch_mesh = async || Subscriber::open(daemon.rpc(), wire::WatchMeshRequest::default()).await;
    let watch_poses = async || daemon.rpc().watch_poses(wire::WatchPosesRequest::default()).await;
    let mut mesh = vec![watch_mesh().await.unwrap(), watch_mesh().await.unwrap()];
    let mut poses = vec![watch_poses().await.unwrap(), watch_poses().await.unwrap()];
    for refusal in [watch_mesh().await.err().unwrap(), watch_poses().await.unwrap_err()] {
        assert_eq!(refusal.code(), Code::ResourceExhausted);
        assert_mentions(refusal.message(), &["limit of 2", "server.max_subscribers"]);
    }
    assert_eq!(daemon.status().await.subscribers, 2);
    assert_eq!(daemon.metric(r#"voxeld_subscribers{stream="poses"}"#).await, 2.0);

    drop((mesh.pop(), poses.pop()));
    eventually("a free place for the mesh", async || watch_mesh().await.ok()).await;
    eventually("a free place for poses", async || watch_poses().await.ok()).await;
}

#[tokio::test]
async fn the_names_of_sensors_are_bounded() {
    let daemon = Daemon::start("").await;
    daemon.fuse(sweep(0..1)).await;
    let names = || (1..=64).map(|number| format!("camera{number}"));
    let calibrations: Vec<_> = names().map(|name| Item::Calibration(calibration(&name, rig()))).collect();
    let poses = names().map(|sensor| Item::Pose(wire::Pose { sensor, ..Shot::number(0).pose() })).collect();
    for items in [calibrations, poses] {
        assert_mentions(&daemon.feed(items).await.only_notice().text, &["camera64", "limit of 64"]);
    }
    assert_eq!(daemon.status().await.sensors.len(), 64);
    daemon.fuse(sweep(1..2)).await;
}
