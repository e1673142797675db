//! Estimates the poses of the real recordings: as they are, and backward with frames left out.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use crate::dataset;
use crate::support::{Folder, Trajectory};

/// In seconds. Stamps are mirrored about half of it, which keeps them since 1970.
const MIRROR: i64 = 2_700_000_000;

async fn map(recording: &Path, flags: &str) -> (Folder, Trajectory) {
    let folder = Folder::new();
    folder.voxeld(&format!("map --out out --correct off {flags}")).arg(recording).succeeds().await;
    let trajectory = Trajectory::parse(&folder.text("out/trajectory.txt"));
    (folder, trajectory)
}

/// The recording's own poses, at its frames. The map is of no interest.
pub async fn truth(recording: &Path, flags: &str) -> Trajectory {
    map(recording, &format!("--poses recorded --voxel 0.5 --set depth.color=false {flags}")).await.1
}

async fn assert_follows(recording: &Path, flags: &str, truth: &Trajectory, limit: f64) {
    let (folder, found) = map(recording, &format!("--poses estimate {flags}")).await;
    let (report, error) = (folder.json("out/report.json"), found.error(truth));
    println!("{} {flags}: {:.2} cm; {}", recording.display(), 100.0 * error, report["tracking"]);
    assert!(report["frames"]["received"] == report["frames"]["integrated"] && error <= limit, "{report}");
}

fn mirrored(truth: &Trajectory) -> Trajectory {
    Trajectory(truth.0.iter().map(|&(seconds, pose)| (MIRROR as f64 - seconds, pose)).collect())
}

/// Every so-manyth row of an index, changed.
fn rewritten(index: &Path, step: usize, change: impl Fn(&str) -> String) -> String {
    let text = fs::read_to_string(index).unwrap();
    text.lines().filter(|line| !line.starts_with('#')).step_by(step).map(|line| change(line.trim()) + "\n").collect()
}

#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn xyz_is_tracked_and_backward_at_5_hz_too() {
    let (xyz, copy) = (dataset::folder("rgbd_dataset_freiburg1_xyz"), Folder::new());
    let truth = truth(&xyz, "").await;
    assert_follows(&xyz, "--voxel 0.01", &truth, 0.012).await;

    for (images, step) in [("depth", 3), ("rgb", 1)] {
        let mirror = |row: &str| {
            let (seconds, name) = row.split_once(' ').unwrap();
            format!("{:.6} {name}", MIRROR as f64 - seconds.parse::<f64>().unwrap())
        };
        copy.write(&format!("freiburg1/{images}.txt"), rewritten(&xyz.join(format!("{images}.txt")), step, mirror));
        symlink(xyz.join(images), copy.path(&format!("freiburg1/{images}"))).unwrap();
    }
    assert_follows(&copy.path("freiburg1"), "--voxel 0.01", &mirrored(&truth), 0.02).await;
}

#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn the_kitchen_is_tracked() {
    let kitchen = dataset::folder("7scenes_kitchen");
    assert_follows(&kitchen, "--voxel 0.01", &truth(&kitchen, "").await, 0.04).await;
}

/// It starts in motion, and backward from rest with the floor 15 cm away.
#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn euroc_is_followed_with_one_camera_or_two_and_backward_at_7_hz_too() {
    let (euroc, copy) = (dataset::folder("euroc_MH_01/mav0"), Folder::new());
    let truth = truth(&euroc, "").await;
    for (sensor, step) in [("cam0", 3), ("cam1", 3), ("imu0", 1)] {
        let mirror = |row: &str| {
            let mut columns: Vec<_> = row.split(',').map(str::to_owned).collect();
            columns[0] = (MIRROR * 1_000_000_000 - columns[0].parse::<i64>().unwrap()).to_string();
            for rate in columns.iter_mut().skip(1).take(if sensor == "imu0" { 3 } else { 0 }) {
                *rate = (-rate.parse::<f64>().unwrap()).to_string();
            }
            columns.join(",")
        };
        copy.write(&format!("mav0/{sensor}/data.csv"), rewritten(&euroc.join(sensor).join("data.csv"), step, mirror));
        for name in ["data", "sensor.yaml"] {
            symlink(euroc.join(sensor).join(name), copy.path(&format!("mav0/{sensor}/{name}"))).unwrap();
        }
    }
    for (sensors, limit) in [("imu,stereo", 0.025), ("imu,camera", 0.06)] {
        let flags = format!("--voxel 0.2 --odometry-sensors {sensors}");
        assert_follows(&euroc, &flags, &truth, limit).await;
        assert_follows(&copy.path("mav0"), &flags, &mirrored(&truth), limit).await;
    }
}

#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn kitti_is_followed_by_its_laser_and_by_its_cameras() {
    let drive = dataset::folder("kitti/2011_09_26/2011_09_26_drive_0013_sync");
    for (sensor, limit) in [("lidar", 0.108), ("stereo", 0.25)] {
        let truth = truth(&drive, &format!("--sensor {sensor} --max-range 16")).await;
        let flags = format!("--voxel 0.4 --max-range 16 --sensor {sensor} --odometry-sensors {sensor}");
        assert_follows(&drive, &flags, &truth, limit).await;
    }
}
