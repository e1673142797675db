//! Distance queries by RPC and through the client.

use tonic::Code;
use voxeld::{Client, ErrorKind, Occupancy};

use crate::support::scene::*;
use crate::support::{Daemon, Item, assert_mentions, tally, wire};

/// On the crest of a wave, where the wall faces the camera.
const X: f64 = -0.52;

#[tokio::test]
async fn each_query_finds_the_wall_and_tells_free_from_unknown() {
    let daemon = Daemon::start("").await;
    daemon.fuse(sweep(-20..-10)).await;
    let (client, z) = (Client::connect(&daemon.url).await.unwrap(), wall(X, 0.0));
    let samples =
        client.distances(&[[X, 0.0, z - 0.28], [X, 0.0, z + 0.04], [X, 0.0, z + 1.0], [9.0; 3]]).await.unwrap();
    let expected =
        [(Occupancy::Free, 0.28), (Occupancy::Occupied, -0.04), (Occupancy::Unknown, 0.97), (Occupancy::Unknown, 1.6)];
    for (sample, (occupancy, distance)) in samples.iter().zip(expected) {
        assert!(sample.occupancy == occupancy && (sample.distance - distance).abs() < 0.04, "{samples:?}");
    }
    assert!(samples[..2].iter().all(|it| it.gradient[2] < -0.8) && samples[3].gradient == [0.0; 3], "{samples:?}");

    let start = [-0.3, 0.0, 0.8];
    let paths = [
        vec![start],
        vec![start, [-0.3, 0.0, 1.0], [X, 0.0, 1.0]],
        vec![start, [3.0, 0.0, 0.8]],
        vec![start, [X, 0.0, 2.0]],
    ];
    let checks = client.check_paths(&paths, 0.15).await.unwrap();
    let found: Vec<_> = checks.iter().map(|check| check.occupancy).collect();
    assert_eq!(found, [Occupancy::Free, Occupancy::Free, Occupancy::Unknown, Occupancy::Occupied]);
    assert!((checks[1].free_length - 0.42).abs() < 1e-9 && (0.2..0.5).contains(&checks[2].free_length), "{checks:?}");
    assert!((f64::from(checks[1].clearance) - (z - 1.0)).abs() < 0.04, "{checks:?}");

    let casts = client.cast_rays(&[[[X, 0.0, 1.0], [X, 0.0, 3.0]], [start, [3.0, 0.0, 0.8]]]).await.unwrap();
    assert!((casts[0].hit.unwrap() - (z - 1.0)).abs() < 0.02 && casts[0].free_length > z - 1.05, "{casts:?}");
    assert!(casts[1].hit.is_none() && (0.4..0.7).contains(&casts[1].free_length), "{casts:?}");

    let (low, high) = ([-0.5, -0.1, 1.0], [-0.1, 0.1, 1.8]);
    let block = client.block(low, high, 0.1).await.unwrap();
    let samples = client.distances(&Vec::from_iter((0..64).map(|at| block.position(at)))).await.unwrap();
    assert!(block.size == [4, 2, 8] && samples.iter().map(|it| it.distance).eq(block.distances));
    for (top, expected) in [(1.0, Occupancy::Free), (1.8, Occupancy::Occupied)] {
        let slice = client.slice(low, [high[0], high[1], top], 0.1).await.unwrap();
        assert_eq!((slice.size, slice.occupancy), ([4, 2, 1], vec![expected; 8]));
    }

    daemon.client("reset").succeeds().await;
    assert_eq!(client.distances(&[start]).await.unwrap()[0].occupancy, Occupancy::Unknown);
}

#[tokio::test]
async fn an_oversized_or_malformed_query_is_refused_with_its_limit() {
    let daemon = Daemon::start("").await;
    for (points, words) in [
        (vec![0.0; 3 * 131_073], "the limit is 131072"),
        (vec![0.0; 4], "x, y and z"),
        (vec![f64::NAN; 3], "points[0]"),
    ] {
        let refusal = daemon.rpc().get_distances(wire::GetDistancesRequest { points }).await.unwrap_err();
        assert_eq!(refusal.code(), Code::InvalidArgument);
        assert_mentions(refusal.message(), &[words]);
    }
    let client = Client::connect(&daemon.url).await.unwrap();
    assert_eq!(client.distances(&vec![[0.0; 3]; 131_073]).await.unwrap().len(), 131_073);
    assert_eq!(client.block([0.0; 3], [128.0, 64.0, 64.0], 1.0).await.unwrap().distances.len(), 524_288);
    let refusal = client.block([0.0; 3], [129.0, 64.0, 64.0], 1.0).await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Input && refusal.to_string().contains("the limit is 524288"), "{refusal}");

    let daemon = Daemon::start("--set space.enabled=false").await;
    let refusal = daemon.rpc().get_block(wire::GridRequest::default()).await.unwrap_err();
    assert_mentions(refusal.message(), &["space.enabled"]);
}

#[tokio::test]
async fn a_camera_and_a_2d_scanner_feed_one_map_and_beams_with_no_return_are_free_only_if_that_is_set() {
    let kind = Some(wire::calibration::Kind::Lidar(Default::default()));
    let laser = Item::Calibration(wire::Calibration { sensor: "laser".into(), kind, ..Default::default() });
    // A round room of 3 m, with a gap towards +y.
    let ranges = (0..720).map(|beam| if (160..200).contains(&beam) { f32::INFINITY } else { 3.0 }).collect();
    let (stamp_ns, angle_increment) = (Shot::number(0).stamp_ns, 0.5_f64.to_radians());
    let scan = wire::LaserScan {
        sensor: "laser".into(),
        stamp_ns,
        angle_increment,
        ranges,
        max_range: 20.0,
        ..Default::default()
    };
    for (range, beyond) in [(0, wire::Occupancy::Unknown), (6, wire::Occupancy::Free)] {
        let daemon = Daemon::start(&format!("--set space.open_range={range}")).await;
        let receipt = daemon.feed(sweep(0..1).into_iter().chain([laser.clone(), Item::Scan(scan.clone())])).await;
        assert_eq!(receipt.counts, tally(2, &[]));
        let found = daemon.distances(&[[-2.5, 0.0, 0.01], [0.0, 0.0, 1.2], [0.0, 5.0, 0.01], [0.0, 7.0, 0.01]]).await;
        let [free, unknown] = [wire::Occupancy::Free, wire::Occupancy::Unknown];
        assert_eq!(found.occupancy().collect::<Vec<_>>(), [free, free, beyond, unknown]);
        assert!((found.distances[0] - 0.5).abs() < 0.02 && (found.distances[1] - 0.33).abs() < 0.03, "{found:?}");
        let mesh = daemon.export().await;
        assert!((mesh.span(0).0 + 3.0).abs() < 0.03 && mesh.span(2).1 > 1.5, "{mesh:?}");
    }
}
