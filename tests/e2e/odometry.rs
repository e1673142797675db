//! Mapping with no poses given.

use std::fs;

use serde_json::{Value, json};
use tokio::sync::OnceCell;
use tonic::Code;

use crate::support::{Daemon, Folder, Item, Trajectory, assert_mentions, patiently, wire};

const FRAMES: usize = 120;

/// Four seconds at 1.5 m/s and up to 90°/s, which end before a bare wall. For half a second there is no depth.
async fn flight() -> Folder {
    static FILES: OnceCell<Vec<(String, Vec<u8>)>> = OnceCell::const_new();
    let simulate = async || {
        let (folder, mut files, mut unlisted) = (Folder::new(), Vec::new(), vec!["flight".to_owned()]);
        let line = format!(
            "simulate hall --out flight --frames {FRAMES} --width 192 --odometry-sensors imu,stereo --blackout 0.5"
        );
        folder.voxeld(&line).succeeds().await;
        while let Some(name) = unlisted.pop() {
            match fs::read_dir(folder.path(&name)) {
                Ok(entries) => {
                    unlisted.extend(entries.map(|it| format!("{name}/{}", it.unwrap().file_name().display())))
                }
                Err(_) => files.push((name.clone(), folder.read(&name))),
            }
        }
        files
    };
    let folder = Folder::new();
    FILES.get_or_init(simulate).await.iter().for_each(|(name, bytes)| folder.write(name, bytes));
    folder
}

/// Takes the ground truth out of a recording, and leaves something that cannot be read in its place.
fn take_truth(folder: &Folder, recording: &str) -> Trajectory {
    let name = format!("{recording}/groundtruth.txt");
    let truth = Trajectory::parse(&folder.text(&name));
    folder.write(&name, "1 is no pose\n2 is none either");
    truth
}

async fn map(folder: &Folder, flags: &str, faults: &str) -> (Value, Trajectory) {
    folder
        .voxeld(&format!("map --out out --overwrite --correct off {flags}"))
        .env("VOXELD_FAULTS", faults)
        .succeeds()
        .await;
    (folder.json("out/report.json"), Trajectory::parse(&folder.text("out/trajectory.txt")))
}

#[tokio::test]
async fn a_fast_flight_past_a_bare_wall_and_without_depth_is_never_lost_and_maps_alike_on_any_number_of_threads() {
    let folder = flight().await;
    let (truth, flags) = (take_truth(&folder, "flight"), "flight --poses estimate --voxel 0.04");
    let (report, found) = map(&folder, flags, "").await;
    assert_eq!(report["frames"], json!({"received": FRAMES, "integrated": FRAMES - 15, "dropped": {"no_depth": 15}}));
    assert!(report["tracking"]["lost"] == 0 && report["tracking"]["degraded"].as_u64() >= Some(15), "{report}");
    assert!(["odometry", "tracking"].iter().all(|stage| report["stages"][stage]["total_s"].as_f64() > Some(0.0)));
    assert!(report["map"]["submaps"].as_u64() > Some(1) && found.drift(&truth) < 0.01, "{}", found.drift(&truth));

    let line = format!("map --out again --correct off {flags}");
    folder.voxeld(&line).env("RAYON_NUM_THREADS", "3").env("VOXELD_FAULTS", "integration:20:7:5").succeeds().await;
    assert!(
        ["trajectory.txt", "mesh.ply"]
            .iter()
            .all(|name| folder.read(&format!("out/{name}")) == folder.read(&format!("again/{name}")))
    );
}

#[tokio::test]
async fn panics_in_odometry_and_tracking_lose_only_the_frames_in_hand_and_the_pose_goes_on() {
    let folder = flight().await;
    let truth = take_truth(&folder, "flight");
    let (report, found) =
        map(&folder, "flight --poses estimate --voxel 0.04", "odometry:panic:23:3,tracking:panic:17:3").await;
    let crashed = report["frames"]["dropped"]["crash"].as_u64().unwrap();
    assert!((3..=6).contains(&crashed) && report["tracking"]["lost"] == 0, "{report}");
    assert!(found.drift(&truth) < 0.01, "{}", found.drift(&truth));
}

#[tokio::test]
async fn one_camera_serves_too_and_a_missing_sensor_or_calibration_is_refused_by_name() {
    let folder = flight().await;
    let truth = take_truth(&folder, "flight");
    fs::remove_dir_all(folder.path("flight/mav0/cam1")).unwrap();
    let (report, found) = map(&folder, "flight --odometry-sensors imu,camera --voxel 0.08", "").await;
    assert!(report["tracking"]["lost"] == 0 && found.drift(&truth) < 0.15, "{} {report}", found.drift(&truth));

    let refused = |flags: &str| folder.voxeld(&format!("map flight --out none --poses estimate {flags}"));
    refused("--odometry-sensors imu,stereo").fails(2, &["has no stereo to estimate poses from"]).await;
    refused("--odometry-sensors camera").fails(2, &["cannot be estimated from"]).await;
    let yaml = folder.text("flight/mav0/cam0/sensor.yaml");
    folder.write("flight/mav0/cam0/sensor.yaml", &yaml[yaml.find("resolution").unwrap()..]);
    refused("").fails(2, &["cam0/sensor.yaml", "T_BS"]).await;
}

/// Field case 23.
#[tokio::test]
async fn a_laser_with_lost_sweeps_is_followed_alone_with_a_gyroscope_and_with_cameras_and_needs_no_flag() {
    let folder = Folder::new();
    folder
        .voxeld(
            "simulate hall --out run --sensor lidar --beams 32 --width 360 --frames 12 --odometry-sensors imu,stereo",
        )
        .succeeds()
        .await;
    let truth = Trajectory::parse(&folder.text("run/groundtruth.txt"));
    fs::remove_file(folder.path("run/groundtruth.txt")).unwrap();
    ["0.400000", "0.700000", "0.800000"]
        .iter()
        .for_each(|time| fs::remove_file(folder.path(&format!("run/clouds/{time}.pcd"))).unwrap());
    for (flags, limit) in [("--odometry-sensors lidar", 0.03), ("--odometry-sensors imu,lidar", 0.01), ("", 0.01)] {
        let (report, found) = map(&folder, &format!("run --voxel 0.2 {flags}"), "").await;
        assert!(
            report["frames"]["integrated"] == 9 && found.drift(&truth) < limit,
            "{flags}: {} {report}",
            found.drift(&truth)
        );
    }
}

#[tokio::test]
async fn outside_odometry_that_drifts_is_refined() {
    let folder = Folder::new();
    folder.voxeld("simulate corridor --out run --frames 45 --width 160").succeeds().await;
    let truth = Trajectory::parse(&folder.text("run/groundtruth.txt"));
    let row = |(seconds, pose): &(f64, nalgebra::Isometry3<f64>)| {
        let (at, turn) = (pose.translation, pose.rotation);
        format!(
            "{seconds} {} {} {} {} {} {} {}\n",
            1.05 * at.x,
            at.y + 0.1 * at.x,
            at.z,
            turn.i,
            turn.j,
            turn.k,
            turn.w
        )
    };
    folder.write("wheels.txt", truth.0.iter().map(row).collect::<String>());
    let (_, given) = map(&folder, "run --voxel 0.04 --poses wheels.txt", "").await;
    // The walls take out the 10 % sideways. Little tells the way along a corridor, so part of those 5 % stays.
    let (_, refined) = map(&folder, "run --voxel 0.04 --poses wheels.txt --set poses.source=refine", "").await;
    assert!(
        given.drift(&truth) > 0.1 && refined.drift(&truth) < 0.04,
        "{} {}",
        given.drift(&truth),
        refined.drift(&truth)
    );
    assert!(refined.error(&truth) < given.error(&truth));
    assert!((refined.0[0].1.translation.vector - truth.0[0].1.translation.vector).norm() < 1e-6);
}

#[tokio::test]
async fn lost_frames_are_not_fused_and_mapping_goes_on_in_a_new_submap() {
    let folder = Folder::new();
    folder.voxeld("simulate corridor --out run --frames 16 --width 160").succeeds().await;
    folder.voxeld("simulate hall --out other --frames 16 --width 160").succeeds().await;
    for name in ["depth.txt", "rgb.txt"]
        .map(|index| folder.text(&format!("run/{index}")))
        .iter()
        .flat_map(|text| text.lines().rev().take(8))
    {
        let name = name.split_once(' ').unwrap().1;
        fs::copy(folder.path(&format!("other/{name}")), folder.path(&format!("run/{name}"))).unwrap();
    }
    let (report, _) = map(&folder, "run --poses estimate --voxel 0.04", "").await;
    assert_eq!(report["frames"], json!({"received": 16, "integrated": 13, "dropped": {"lost": 3}}));
    assert_eq!((&report["map"]["submaps"], &report["tracking"]["lost"]), (&json!(2), &json!(3)));
    assert_mentions(&report["warnings"].to_string(), &["the track was lost, so a new submap begins"]);
}

#[tokio::test]
async fn the_daemon_shows_its_tracking_and_sends_a_pose_with_its_covariance_for_each_sample() {
    let daemon = flight().await.serve("--poses estimate --set live.tracking_budget=1min").listen().await;
    let mut stream = daemon.rpc().watch_odometry(wire::WatchOdometryRequest::default()).await.unwrap().into_inner();
    daemon.client("replay flight --poses estimate --rate 0 --to").succeeds().await;
    let mut poses = Vec::new();
    while poses.last().is_none_or(|last: &wire::BodyPose| last.stamp_ns < 3_900_000_000) {
        poses.push(patiently("a pose", stream.message()).await.unwrap().unwrap());
    }
    assert!(poses.len() > 650, "{}", poses.len());
    for (before, pose) in poses.iter().zip(&poses[1..]) {
        let [a, b] = [before, pose].map(|pose| pose.map_from_body.unwrap().translation.unwrap());
        let velocity = pose.velocity.unwrap();
        assert!(pose.stamp_ns > before.stamp_ns && (a.x - b.x).hypot(a.y - b.y) < 0.05, "{before:?} {pose:?}");
        assert!((1.3..1.7).contains(&velocity.x.hypot(velocity.y)), "{pose:?}");
        assert!(
            pose.covariance.len() == 36
                && pose.covariance.iter().step_by(7).all(|variance| (1e-12..0.01).contains(variance)),
            "{pose:?}"
        );
    }

    let tracking = daemon.status().await.tracking.unwrap();
    assert_eq!(
        (tracking.frames.values().sum::<u64>(), tracking.sensors.join(",")),
        (FRAMES as u64, "imu,stereo,depth".into())
    );
    assert_eq!(daemon.metric(&format!(r#"voxeld_tracking_state{{state="{}"}}"#, tracking.state)).await, 1.0);
    assert_eq!(daemon.metric(r#"voxeld_tracking_frames_total{state="good"}"#).await, tracking.frames["good"] as f64);
    assert_mentions(&daemon.client("status").succeeds().await.stdout, &["tracking: ", "from imu, stereo, depth"]);
}

#[tokio::test]
async fn samples_that_are_faulty_are_named_and_a_daemon_that_estimates_nothing_says_so() {
    let sample = |x| {
        let vector = Some(wire::Vector3 { x, ..Default::default() });
        Item::Imu(wire::ImuSample {
            sensor: "imu".into(),
            angular_velocity: vector,
            acceleration: vector,
            ..Default::default()
        })
    };
    let receipt = Daemon::start("--poses estimate").await.feed([sample(f64::NAN), sample(1.0)]).await;
    assert_mentions(&format!("{:?}", receipt.notices), &["imu: angular_velocity: ", "has no calibration"]);

    let daemon = Daemon::start("").await;
    assert!(daemon.feed([sample(1.0)]).await.notices.is_empty() && daemon.status().await.tracking.is_none());
    let refusal = daemon.rpc().watch_odometry(wire::WatchOdometryRequest::default()).await.unwrap_err();
    assert!(refusal.code() == Code::FailedPrecondition && refusal.message().contains("--poses estimate"));
}
