//! Poses and clocks that are late, wrong, or far away.

use crate::support::scene::*;
use crate::support::{Daemon, Feed, Item, assert_mentions, mesh_of, tally, until, wire};

/// A shot whose pose is reported `offset` away from where it was taken.
fn displaced(number: i64, offset: [f64; 3]) -> [Item; 2] {
    let shot = Shot::number(number);
    let position = std::array::from_fn(|axis| shot.position[axis] + offset[axis]);
    [Item::Pose(Shot { position, ..shot }.pose()), Item::Depth(shot.frame())]
}

fn turned(number: i64, [x, y, z, w]: [f64; 4]) -> [Item; 2] {
    let shot = Shot::number(number);
    let transform =
        wire::Transform { translation: vector(shot.position), rotation: Some(wire::Quaternion { x, y, z, w }) };
    [Item::Pose(wire::Pose { odom_from_frame: Some(transform), ..shot.pose() }), Item::Depth(shot.frame())]
}

#[tokio::test]
async fn frames_wait_for_late_poses_and_get_interpolated_ones() {
    let daemon = Daemon::start("--set poses.wait=1min").await;
    let feed = Feed::live(&daemon).await;
    feed.send(calibrated((1..4).map(|number| Item::Depth(Shot::number(number).frame())))).await;
    until("the frames to arrive", async || daemon.frames().await.received == 3).await;
    assert_eq!(daemon.frames().await.integrated, 0);

    feed.send([0, 4].map(|number| Item::Pose(Shot::number(number).pose()))).await;
    assert_eq!(feed.finish().await.unwrap().counts, tally(3, &[]));
    for (pose, shot) in daemon.poses(3).await.iter().zip((1..).map(Shot::number)) {
        assert_eq!(pose.stamp_ns, shot.stamp_ns);
        assert!((pose.map_from_sensor.unwrap().position()[0] - shot.position[0]).abs() < 1e-9, "{pose:?}");
    }
    assert_is_wall(&daemon.export().await);
}

#[tokio::test]
async fn a_frame_whose_pose_never_comes_is_dropped_and_not_called_overload() {
    let daemon = Daemon::start("--set poses.wait=50ms").await;
    let feed = Feed::live(&daemon).await;
    feed.send(calibrated([Item::Depth(Shot::number(0).frame())])).await;
    // The stream stays open, so only the end of the wait can drop the frame.
    until("the frame to be dropped", async || daemon.frames().await == tally(0, &[("no_pose", 1)])).await;

    feed.send(Shot::number(1).items()).await;
    let receipt = feed.finish().await.unwrap();
    assert_eq!(receipt.counts, tally(1, &[("no_pose", 1)]));
    assert_eq!((receipt.only_notice().request, &*receipt.only_notice().dropped), (1, "no_pose"));
    assert_eq!(daemon.metric(r#"voxeld_frames_dropped_total{reason="no_pose"}"#).await, 1.0);
    assert_eq!(daemon.metric(r#"voxeld_frames_dropped_total{reason="overload"}"#).await, 0.0);
    assert_mentions(&daemon.log(), &["dropped as no_pose", "100.000000 s", "poses.wait"]);
    assert!(!daemon.log().contains("overload"));
}

#[tokio::test]
async fn a_quaternion_near_unit_length_is_repaired() {
    // A quarter turn about z takes (x, y) to (-y, x).
    let mut expected = mesh_of("", sweep(0..1)).await;
    expected.vertices.iter_mut().for_each(|vertex| *vertex = [-vertex[1], vertex[0], vertex[2]]);
    let mesh = mesh_of("", calibrated(turned(0, [0.0, 0.0, 0.75, 0.75]))).await;
    mesh.assert_matches(&expected, 0.002);
}

#[tokio::test]
async fn a_zero_or_nan_quaternion_is_refused_by_name() {
    for rotation in [[0.0; 4], [f64::NAN, 0.0, 0.0, 1.0]] {
        let daemon = Daemon::start("").await;
        let receipt = daemon.feed(calibrated(turned(0, rotation).into_iter().chain(Shot::number(1).items()))).await;
        assert_eq!(receipt.counts, tally(1, &[("no_pose", 1)]));
        assert_eq!(receipt.notices[0].request, 2);
        assert_mentions(&receipt.notices[0].text, &["odom_from_frame", "rotation", "unit quaternion"]);
        assert_is_wall(&daemon.export().await);
    }
}

#[tokio::test]
async fn one_late_frame_is_dropped_and_counted() {
    let daemon = Daemon::start("").await;
    let receipt = daemon.feed(sweep([0, 1, 3, 4, 2, 5])).await;
    assert_eq!(receipt.counts, tally(5, &[("late", 1)]));
    assert_mentions(&receipt.only_notice().text, &["stamp", "100.200000 s"]);
    assert_eq!(daemon.metric(r#"voxeld_frames_dropped_total{reason="late"}"#).await, 1.0);
    assert_eq!(daemon.settled().await.submaps, 1);
    assert_eq!(daemon.export().await, mesh_of("", sweep([0, 1, 3, 4, 5])).await);
}

#[tokio::test]
async fn after_the_clock_jumps_back_mapping_goes_on_in_a_new_submap() {
    let daemon = Daemon::start("").await;
    let rewound = (5..10).map(Shot::number).map(|shot| Shot { stamp_ns: shot.stamp_ns - 500 * STEP, ..shot });
    let receipt = daemon.feed(sweep(0..5).into_iter().chain(rewound.flat_map(Shot::items))).await;
    assert_eq!(receipt.counts, tally(10, &[]));
    assert_mentions(&receipt.only_notice().text, &["clock", "jumped back to 50.500000 s"]);
    let submaps: Vec<_> = daemon.poses(10).await.iter().map(|pose| pose.submap.unwrap().number).collect();
    assert_eq!(submaps, [0, 0, 0, 0, 0, 1, 1, 1, 1, 1]);
    assert_is_wall(&daemon.export().await);
}

#[tokio::test]
async fn a_teleport_starts_a_new_submap_and_leaves_the_mesh_unharmed() {
    // After the short jump the camera sees a wall that crosses the one in the map.
    for jump in [0.6, 50.0] {
        let daemon = Daemon::start("").await;
        daemon.fuse(sweep(0..5)).await;
        let (mut subscriber, before) = (daemon.subscribe().await, daemon.export().await);
        subscriber.catch_up().await;
        let patches = subscriber.patches.clone();

        let receipt = daemon.feed((5..15).flat_map(|number| displaced(number, [jump, 0.0, 0.0]))).await;
        assert_eq!(receipt.counts, tally(10, &[]));
        assert_mentions(&receipt.only_notice().text, &["pose", "jumped at 100.500000 s", "submap.jump"]);
        let map = daemon.settled().await;
        subscriber.reach(&map).await;
        assert_eq!(map.submaps, 2);
        assert!(patches.iter().all(|(key, data)| subscriber.patches.get(key) == Some(data)));

        let after = daemon.export().await;
        assert_eq!(after.share_near(&before.vertices, 0.04), 1.0, "a jump of {jump} m");
        assert!(after.span(0).1 > before.span(0).1 + jump, "{after:?}");
    }
}

async fn assert_same_surface_at(offset: [f64; 3], radius: f64) {
    let daemon = Daemon::start("").await;
    daemon.fuse(calibrated((0..5).flat_map(|number| displaced(number, offset)))).await;
    let mut subscriber = daemon.subscribe().await;
    subscriber.catch_up().await;

    let near = mesh_of("", sweep(0..5)).await;
    for mut far in [daemon.export().await, subscriber.mesh()] {
        far.vertices.iter_mut().for_each(|vertex| *vertex = std::array::from_fn(|axis| vertex[axis] - offset[axis]));
        assert_is_painted(&far);
        far.assert_matches(&near, radius);
    }
}

#[tokio::test]
async fn utm_coordinates_give_the_same_surface() {
    // At whole numbers of bricks the vertices are the same. Elsewhere the wall is sampled on another grid.
    assert_same_surface_at([691_233.28, 5_334_568.96, 512.0], 0.002).await;
    assert_same_surface_at([691_234.567, 5_334_567.891, 512.345], 0.06).await;
}
