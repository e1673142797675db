use std::path::{Path, PathBuf};

use crate::config::SensorSet;
use crate::formats::{Input, OpenOptions};
use crate::frame::Unfused;
use crate::{Measurement, OdometryFrame, Pose, Stamp};

/// `tests/python/robot.py` wrote these: a depth camera, three lasers and an IMU on a robot that turns.
pub(in crate::formats) fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/bags").join(name)
}

fn read(wish: &str, options: OpenOptions) -> (Vec<Measurement>, Vec<String>) {
    let odometry = Some(wish.parse::<SensorSet>().unwrap());
    let bag = Input::open(&sample("plain.mcap"), &OpenOptions { without_poses: true, odometry, ..options }).unwrap();
    let warnings = bag.warnings().to_vec();
    (bag.readings().map(Result::unwrap).collect(), warnings)
}

#[test]
fn odometry_gets_the_imu_and_the_laser_in_their_places_and_no_pose() {
    let mut options = OpenOptions::default();
    options.ros.topics = vec!["/camera/depth/image_raw".into(), "/scan".into()];
    let (found, _) = read("imu,depth,lidar", options);
    let [
        Measurement::Calibration(camera),
        Measurement::ImuCalibration(imu),
        Measurement::Calibration(laser),
        rest @ ..,
    ] = &found[..]
    else {
        panic!("{found:?}")
    };
    let places = [camera.body_from_sensor, imu.body_from_sensor, laser.body_from_sensor];
    let millimetres = places.map(|place| place.translation().map(|at| (at * 1e3).round() as i32));
    assert_eq!(millimetres, [[100, 30, 200], [0; 3], [100, 30, 200]]);
    assert!(laser.body_from_sensor.separation(&Pose::identity()).1 < 1e-6);
    let kind = |measurement: &Measurement| match measurement {
        Measurement::Imu(sample) if (sample.angular_velocity.z, sample.acceleration.z) == (0.3, 9.81) => "imu",
        Measurement::Odometry(frame) if matches!(**frame, OdometryFrame(Unfused::Cloud(_))) => "scan",
        Measurement::Depth(_) => "depth",
        other => panic!("{other:?}"),
    };
    assert_eq!(Vec::from_iter(rest.iter().map(kind)), ["scan", "imu", "depth", "depth", "depth"]);
}

#[test]
fn kalibr_makes_the_imu_the_body_and_gives_its_noise_and_clock() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "cam0:\n  intrinsics: [24, 24, 12, 9]\n  resolution: [24, 18]\n  timeshift_cam_imu: 0.25\n  \
                T_cam_imu: [1, 0, 0, 0.5, 0, 1, 0, 0, 0, 0, 1, 0]\ngyroscope_noise_density: 0.01\n\
                gyroscope_random_walk: 0.02\naccelerometer_noise_density: 0.03\naccelerometer_random_walk: 0.04";
    std::fs::write(&file, text).unwrap();
    let (found, _) = read("imu,depth", OpenOptions { calibration: vec![file.path().into()], ..OpenOptions::default() });
    let [Measurement::Calibration(camera), Measurement::ImuCalibration(imu), Measurement::Imu(sample), ..] = &found[..]
    else {
        panic!("{found:?}")
    };
    assert_eq!((camera.body_from_sensor.translation(), imu.body_from_sensor), ([-0.5, 0.0, 0.0], Pose::identity()));
    assert_eq!((imu.noise.accelerometer, sample.stamp), (0.03, Stamp::from_seconds(1_699_999_999.75)));
}

#[test]
fn an_aid_that_cannot_be_used_is_left_out_with_a_warning_unless_it_was_asked_for() {
    let (found, warnings) = read("auto", OpenOptions::default());
    assert_eq!(found.len(), 4);
    for part in ["without imu: /imu/data: has only 0 samples a second", "without lidar: laser: it could be"] {
        assert!(warnings.concat().contains(part), "{warnings:?}");
    }
    let options = OpenOptions { odometry: Some(SensorSet::STEREO), ..OpenOptions::default() };
    assert!(Input::open(&sample("plain.bag"), &options).is_err_and(|it| it.to_string().contains("no stereo")));
}
