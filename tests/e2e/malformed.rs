//! Each malformed message gets a notice that names its field, and the stream and the map go on.

use crate::support::scene::*;
use crate::support::wire::{self, Encoding};
use crate::support::{Daemon, Feed, Item, assert_mentions, mesh_of, tally};

/// A message, the reason for which its frame is dropped if it is one, and words of its notice.
type Case = (Option<Item>, &'static str, &'static [&'static str]);

/// Sends the cases between two good frames, with a pose ready for the shots 1 to 30.
async fn assert_noticed(cases: Vec<Case>) {
    let daemon = Daemon::start("").await;
    let feed = Feed::lossless(&daemon).await;
    let lead = [sweep(0..1), (1..=30).map(|number| Item::Pose(Shot::number(number).pose())).collect()].concat();
    let first = 1 + lead.len() as u64;
    feed.send(lead).await;
    feed.send(cases.iter().map(|(item, ..)| item.clone())).await;
    feed.send(Shot::number(31).items()).await;

    let receipt = feed.finish().await.unwrap();
    let mut expected = tally(2, &[]);
    for (request, &(_, dropped, words)) in (first..).zip(&cases) {
        let notice = receipt.notices.iter().find(|notice| notice.request == request);
        let notice = notice.unwrap_or_else(|| panic!("no notice about {words:?} in {receipt:#?}"));
        assert_mentions(&notice.text, words);
        assert!(notice.text.contains("; "), "no mend in {notice:?}");
        assert_eq!(notice.dropped, dropped, "{notice:?}");
        if !dropped.is_empty() {
            expected.received += 1;
            *expected.dropped.entry(dropped.into()).or_default() += 1;
        }
    }
    assert_eq!((receipt.notices.len(), receipt.counts), (cases.len(), expected));
    assert!(daemon.status().await.actors.iter().all(|actor| actor.restarts == 0));
    assert_eq!(daemon.export().await, mesh_of("", sweep([0, 31])).await);
}

#[tokio::test]
async fn calibrations() {
    let whole = |calibration, words| (Some(Item::Calibration(calibration)), "", words);
    let of_rig = |rig, words| whole(calibration(SENSOR, rig), words);
    let of_camera = |camera, words| of_rig(wire::DepthCamera { depth: Some(camera), ..rig() }, words);
    let fisheye = |distortion| wire::Camera { lens: wire::Lens::Equidistant.into(), distortion, ..camera() };
    let astray = wire::Calibration { body_from_sensor: shift([f64::NAN; 3]), ..calibration(SENSOR, rig()) };
    assert_noticed(vec![
        whole(calibration("", rig()), &["calibration: sensor:"][..]),
        whole(calibration(&"x".repeat(65), rig()), &["sensor:", "64"]),
        whole(wire::Calibration { sensor: SENSOR.into(), ..Default::default() }, &["kind:", "depth_camera"]),
        whole(astray, &["body_from_sensor: translation:"]),
        of_rig(wire::DepthCamera::default(), &["depth_camera.depth:", "missing"]),
        of_rig(wire::DepthCamera { depth_scale: 5000.0, ..rig() }, &["depth_scale:", "0.0002"]),
        of_rig(wire::DepthCamera { depth_scale: f64::NAN, ..rig() }, &["depth_scale:"]),
        of_rig(wire::DepthCamera { color_from_depth: shift([0.1; 3]), ..rig() }, &["depth_camera.color:"]),
        of_camera(wire::Camera { width: 0, ..camera() }, &["depth_camera.depth:", "width"]),
        of_camera(wire::Camera { fx: 0.0, ..camera() }, &["depth_camera.depth: fx:"]),
        of_camera(wire::Camera { fy: f64::INFINITY, ..camera() }, &["fy:"]),
        of_camera(wire::Camera { cx: f64::NAN, ..camera() }, &["cx:"]),
        of_camera(wire::Camera { lens: 99, ..camera() }, &["lens:", "99"]),
        of_camera(wire::Camera { distortion: vec![0.1], ..camera() }, &["lens:"]),
        of_camera(fisheye(vec![0.1; 9]), &["distortion:"]),
        of_camera(fisheye(vec![f64::NAN]), &["distortion:"]),
    ])
    .await;
}

#[tokio::test]
async fn poses_options_and_empty_messages() {
    let (good, pose) = (Shot::number(31).pose(), |pose, words| (Some(Item::Pose(pose)), "", words));
    let at = |x| wire::Pose { odom_from_frame: shift([x, 0.0, 0.0]), ..good.clone() };
    assert_noticed(vec![
        pose(wire::Pose { odom_from_frame: None, ..good.clone() }, &["pose: odom_from_frame:", "missing"][..]),
        pose(wire::Pose { sensor: "left eye".into(), ..good.clone() }, &["pose: sensor:"]),
        pose(at(f64::INFINITY), &["odom_from_frame: translation:"]),
        pose(at(1e9), &["odom_from_frame: translation:"]),
        (Some(Item::Options(wire::FeedOptions::default())), "", &["options:", "first"]),
        (None, "", &["item:"]),
    ])
    .await;
}

#[tokio::test]
async fn frames() {
    let shot = Shot::number(0);
    let (depth, color, [png, color_png]) = (shot.depth(&camera()), shot.color(&camera()), shot.files());
    let of_depth = |depth| shot.frame_of(depth, None);
    let of_color = |color| shot.frame_of(depth.clone(), Some(color));
    let frames: [(_, _, &[&str]); _] = [
        (wire::DepthFrame { sensor: String::new(), ..shot.frame() }, "invalid", &["sensor:"]),
        (wire::DepthFrame { sensor: "rear".into(), ..shot.frame() }, "no_calibration", &["sensor:", "rear"]),
        (wire::DepthFrame { depth: None, ..shot.frame() }, "invalid", &["depth:", "missing"]),
        (of_depth(wire::Image { encoding: 0, ..depth.clone() }), "invalid", &["depth: encoding:"]),
        (of_depth(wire::Image { encoding: 99, ..depth.clone() }), "invalid", &["depth: encoding:", "99"]),
        (of_depth(wire::Image { data: depth.data.slice(2..), ..depth.clone() }), "invalid", &["depth: data:", "9598"]),
        (of_depth(wire::Image { row_bytes: 80, ..depth.clone() }), "invalid", &["depth: row_bytes:"]),
        (of_depth(wire::Image { row_bytes: u32::MAX, ..depth.clone() }), "invalid", &["depth:", "row_bytes"]),
        (of_depth(wire::Image { height: 0, ..depth.clone() }), "invalid", &["depth:", "height"]),
        (of_depth(wire::Image { width: 60, height: 80, ..depth.clone() }), "invalid", &["depth:", "60 x 80"]),
        (of_depth(color), "invalid", &["depth:", "Rgb8"]),
        (of_depth(file_image(color_png)), "invalid", &["depth:", "16-bit"]),
        (of_depth(file_image(png[..png.len() / 2].into())), "invalid", &["depth: data:", "cut short"]),
        (of_depth(file_image(Vec::new())), "invalid", &["depth: data:", "empty"]),
        (of_depth(file_image(b"GIF89a".into())), "invalid", &["depth: data:", "PNG"]),
        (of_depth(raw_image(&camera(), Encoding::U16Le, [0; 9600])), "no_depth", &["depth:", "no pixel"]),
        (of_color(depth.clone()), "invalid", &["color:", "U16Le"]),
        (of_color(file_image(vec![0xff, 0xd8, 0xff])), "invalid", &["color: data:", "JPEG"]),
    ];
    let case = |(number, (frame, dropped, words))| {
        (Some(Item::Depth(wire::DepthFrame { stamp_ns: Shot::number(number).stamp_ns, ..frame })), dropped, words)
    };
    assert_noticed((1..).zip(frames).map(case).collect()).await;
}

#[tokio::test]
async fn a_name_cannot_forge_a_line_of_the_log_or_a_metric() {
    let daemon = Daemon::start("").await;
    let name = "a\"}\nforged 1\n\x1b[31m";
    let frame = wire::DepthFrame { sensor: name.into(), ..Shot::number(0).frame() };
    let receipt = daemon.feed([Item::Calibration(calibration(name, rig())), Item::Depth(frame)]).await;
    assert_eq!((receipt.notices.len(), receipt.counts), (2, tally(0, &[("invalid", 1)])));
    let log = daemon.log();
    assert!(log.contains("forged") && !log.contains("\nforged") && !log.contains('\x1b'), "{log}");
    assert!(!daemon.get("/metrics").send().await.unwrap().text().contains("forged"));
}
