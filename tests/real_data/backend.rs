//! Corrects drifting and estimated poses of the real recordings, on one robot and at a station.

use nalgebra::{Isometry3, Vector3};

use crate::dataset;
use crate::odometry::truth;
use crate::support::{Folder, Trajectory};

async fn error(recording: &std::path::Path, (folder, flags): (&Folder, &str), truth: &Trajectory) -> f64 {
    folder.voxeld(&format!("map --out out --overwrite --voxel 0.01 {flags}")).arg(recording).succeeds().await;
    let error = Trajectory::parse(&folder.text("out/trajectory.txt")).error(truth);
    println!("{flags}: {:.2} cm, {} loops", 100.0 * error, folder.json("out/report.json")["loop_closures"]);
    error
}

#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn the_kitchen_is_mended_whichever_way_its_odometry_drifts() {
    let (kitchen, folder) = (dataset::folder("7scenes_kitchen"), Folder::new());
    let truth = truth(&kitchen, "").await;
    for (axis, bias) in [(Vector3::y(), Vector3::x()), (Vector3::new(0.6, 0.0, -0.8), -Vector3::y())] {
        folder.write("poses.txt", truth.drifted(axis * 3.0, bias * 0.02).text());
        assert!(error(&kitchen, (&folder, "--poses poses.txt"), &truth).await <= 0.035);
    }
}

#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn correcting_does_xyz_no_harm() {
    let (xyz, folder) = (dataset::folder("rgbd_dataset_freiburg1_xyz"), Folder::new());
    let truth = truth(&xyz, "").await;
    let off = error(&xyz, (&folder, "--poses estimate --correct off"), &truth).await;
    assert!(error(&xyz, (&folder, "--poses estimate"), &truth).await <= off + 0.001);
}

/// The costs are those that GTSAM 4.2 reaches.
#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn public_graphs_are_solved_to_their_known_cost() {
    for (name, cost) in [("parking-garage", 0.634), ("sphere2500", 675.7)] {
        let found =
            Folder::new().voxeld("bench").arg(dataset::folder(&format!("graphs/{name}.g2o"))).succeeds().await.json();
        assert!((found["final_cost"].as_f64().unwrap() / cost - 1.0).abs() < 0.01, "{found}");
    }
}

#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn two_halves_of_the_kitchen_in_unrelated_frames_are_joined_over_a_small_uplink() {
    let (kitchen, folder) = (dataset::folder("7scenes_kitchen"), Folder::new());
    let (truth, station) = (truth(&kitchen, "").await, folder.voxeld("station --map site").listen().await);
    let elsewhere = Isometry3::new(Vector3::new(12.0, -7.0, 3.0), Vector3::new(1.0, 2.0, -0.5));
    let halves = [("a", truth.between(0.0, 18.5)), ("b", truth.between(15.0, 99.0).moved(&elsewhere))];
    for (name, poses) in &halves {
        let robot = folder
            .voxeld(&format!("serve --station {} --name {name} --set uplink.farewell=2min", station.url))
            .listen()
            .await;
        folder.write("poses.txt", poses.text());
        folder.voxeld(&format!("replay --poses poses.txt --rate 0 --to {}", robot.url)).arg(&kitchen).succeeds().await;
        robot.stop().await;
    }
    station.corrected().await;
    let robots = station.status().await.station.unwrap().robots;
    station.stop().await;
    let error = Trajectory::parse(&folder.text("site/trajectory.txt")).error(&truth);
    let raw = halves.iter().map(|(_, poses)| poses.0.len() * 640 * 480 * 5).sum::<usize>();
    let share = robots.iter().map(|robot| robot.received_bytes).sum::<u64>() as f64 / raw as f64;
    println!("two halves: {:.2} cm; the uplinks take {:.2} % of the raw frames", 100.0 * error, 100.0 * share);
    assert!(robots.iter().all(|robot| robot.joined) && error <= 0.04 && share < 0.02);
}
