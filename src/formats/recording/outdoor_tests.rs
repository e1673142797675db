//! The layouts of lasers and stereo rigs.

use std::f64::consts::FRAC_PI_2;
use std::fs;

use nalgebra::Vector3;

use super::tests::Fixture;
use super::*;
use crate::frame::SensorKind;
use crate::{Camera, Cloud, Image, Lens, Measurement, PixelFormat, StereoFrame};

const PCD: &str = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS 2\nDATA ascii\n1 2 3\n4 5 6\n";
const PROJECTIONS: [&str; 2] = ["50 0 32 5 0 50 24 0 0 0 1 0", "50 0 32 -20 0 50 24 0.1 0 0 1 0"];

fn scan() -> Vec<u8> {
    [0.0, 5.0, 0.0, 0.5, 3.0, 0.0, 0.0, 0.5].map(f32::to_le_bytes).concat()
}

fn open(fixture: &Fixture, sensor: Modality) -> Recording {
    Recording::open(&fixture.path, &OpenOptions { sensor: Some(sensor), ..OpenOptions::default() }).unwrap()
}

fn frames(recording: Recording) -> Vec<Reading> {
    recording.readings().filter(|reading| reading.as_ref().map_or(true, |it| it.frame().is_some())).collect()
}

fn assert_near(found: [f64; 3], expected: [f64; 3]) {
    assert!((Vector3::from(found) - Vector3::from(expected)).norm() < 1e-3, "{found:?} is not {expected:?}");
}

/// Two frames of a car that drives north at 10 m/s, with its laser 1 m ahead of its OXTS unit.
pub(in crate::formats) fn kitti_drive() -> Fixture {
    let drive = Fixture::new("day/drive");
    drive.file("../calib_imu_to_velo.txt", "calib_time: 1-May-2012 10:00:00\nR: 1 0 0 0 1 0 0 0 1\nT: -1 0 0\n");
    drive.file("../calib_velo_to_cam.txt", "R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 -0.5\n");
    let [left, right] = PROJECTIONS;
    let cameras = format!("R_rect_00: 1 0 0 0 1 0 0 0 1\nS_rect_02: 64 48\nP_rect_02: {left}\nP_rect_03: {right}\n");
    drive.file("../calib_cam_to_cam.txt", cameras);
    for (stream, millis) in [("oxts", 20), ("velodyne_points", 0), ("image_02", 10), ("image_03", 11)] {
        let times = [0, 1].map(|tenths| format!("2012-02-29 13:00:01.{tenths}{millis:02}000001\r\n"));
        drive.file(&format!("{stream}/timestamps.txt"), times.concat());
    }
    for number in 0..2 {
        let latitude = 49.0 + (f64::from(number) / 6_378_137.0).to_degrees();
        drive.file(&format!("oxts/data/{number:010}.txt"), format!("{latitude} 8.4 110 0 0 {FRAC_PI_2} 0 0\n"));
        drive.file(&format!("velodyne_points/data/{number:010}.bin"), scan());
        ["02", "03"].iter().for_each(|camera| drive.color(&format!("image_{camera}/data/{number:010}.png")));
    }
    drive
}

#[test]
fn a_kitti_drive_gives_its_laser_or_its_cameras_east_north_and_up_from_its_start() {
    let drive = kitti_drive();
    let laser = drive.open();
    assert_eq!(laser.frames[0].stamp.nanos(), 1_330_520_401_000_000_001);
    for (index, (_, pose)) in (0..).zip(&laser.poses) {
        assert_near(pose.transform([2.0, 1.0, 0.0]), [-1.0, f64::from(index) + 2.0, 0.0]);
    }
    assert_eq!(laser.poses.len(), 4);
    let Ok(Measurement::Cloud(cloud)) = frames(laser).remove(0) else { panic!() };
    assert_eq!(cloud.decode().seconds, Some(vec![-0.025, 0.0]));

    let cameras = open(&drive, Modality::Stereo);
    let SensorKind::Stereo(rig) = cameras.calibration.kind else { panic!() };
    assert_near(rig.right_from_left.translation(), [-0.5, 0.002, 0.0]);
    assert_near(cameras.poses[1].1.transform([0.0, 1.0, 2.0]), [-0.1, 3.5, -1.0]);
    let Ok(Measurement::Stereo(pair)) = frames(cameras).remove(1) else { panic!() };
    assert_eq!(pair.right_stamp.since(pair.stamp), 0.001);
    assert_eq!(pair.right.name.unwrap(), "image_03/data/0000000001.png");

    let above = Recording::open(&drive.path.join("../.."), &OpenOptions::default());
    assert!(above.unwrap_err().to_string().contains("but holds day/drive; give one"));
    let rgbd = OpenOptions { sensor: Some(Modality::Rgbd), ..OpenOptions::default() };
    assert!(drive.refusal(&rgbd).ends_with("has no rgbd frames; give --sensor lidar or stereo"));
}

#[test]
fn a_kitti_drive_names_what_it_lacks() {
    let drive = kitti_drive();
    fs::remove_file(drive.path.join("velodyne_points/data/0000000000.bin")).unwrap();
    let found = frames(drive.open());
    assert!(found[0].as_ref().unwrap_err().to_string().contains("0000000000.bin: does not exist") && found[1].is_ok());

    fs::remove_file(drive.path.join("../calib_imu_to_velo.txt")).unwrap();
    assert!(drive.refusal(&OpenOptions::default()).contains("has no calib_imu_to_velo.txt in it or beside it"));
    let poses = Some(drive.file("p.txt", "1 0 0 8 0 1 0 0 0 0 1 0\n".repeat(2)));
    assert!(Recording::open(&drive.path, &OpenOptions { poses, ..OpenOptions::default() }).unwrap().has_poses());
    drive.file("velodyne_points/timestamps.txt", "26/09/2011 13:00");
    assert!(drive.refusal(&OpenOptions::default()).contains("timestamps.txt:1: \"26/09/2011 13:00\" is no time"));
}

#[test]
fn a_kitti_sequence_has_its_cameras_poses_and_needs_no_calibration_without_them() {
    let sequence = Fixture::new("dataset/sequences/04");
    sequence.file("times.txt", "0.000000e+00\n1.036000e-01\n");
    for number in ["000000", "000001"] {
        sequence.file(&format!("velodyne/{number}.bin"), scan());
        ["2", "3"].iter().for_each(|camera| sequence.color(&format!("image_{camera}/{number}.png")));
    }
    assert!(matches!(&frames(sequence.open())[..], [_, Ok(Measurement::Cloud(cloud))] if cloud.deskewed));

    sequence.file("../../poses/04.txt", "1 0 0 0 0 1 0 0 0 0 1 0\n1 0 0 0 0 1 0 0 0 0 1 1\n");
    assert!(sequence.refusal(&OpenOptions::default()).contains("`Tr` is needed"));
    let [left, right] = PROJECTIONS;
    sequence.file("calib.txt", format!("P2: {left}\nP3: {right}\nTr: 0 -1 0 0 0 0 -1 0 1 0 0 -0.5\n"));
    assert_near(sequence.open().poses[1].1.transform([2.0, 1.0, 0.0]), [-1.0, 0.0, 2.5]);
    assert_near(open(&sequence, Modality::Stereo).poses[1].1.translation(), [-0.1, 0.0, 1.0]);
}

#[test]
fn a_euroc_folder_gives_the_left_cameras_poses() {
    let flight = Fixture::new("flight/mav0");
    for (camera, x) in [("cam0", "0.5"), ("cam1", "0.61")] {
        flight.color(&format!("{camera}/data/7.png"));
        flight.file(&format!("{camera}/data.csv"), "#timestamp [ns],filename\r\n1400000000000000007,7.png\r\n14");
        let yaml = format!(
            "%YAML:1.0\nT_BS:\n  cols: 4\n  data: [1, 0, 0, {x},\n  0, 1, 0, 0,\n  0, 0, 1, 0, # z\n  0, 0, 0, 1]\n\
             resolution:\n- 64\n- 48\ncamera_model: pinhole\nintrinsics: [50, 51, 32, 24] #fu: first\n\
             distortion_model: 'equidistant'\ndistortion_coefficients: [-0.01, 0, 0, 1.5e-05]\n"
        );
        flight.file(&format!("{camera}/sensor.yaml"), yaml);
    }
    flight.file("state_groundtruth_estimate0/data.csv", "#timestamp, p\n1400000000000000007,1.0,2,3,0,0,0,1,9,9\n");
    for path in [&flight.path, flight.path.parent().unwrap()] {
        let recording = Recording::open(path, &OpenOptions::default()).unwrap();
        let SensorKind::Stereo(rig) = recording.calibration.kind else { panic!() };
        assert_eq!((rig.left.fy, rig.right.lens), (51.0, Lens::Equidistant([-0.01, 0.0, 0.0, 1.5e-5])));
        assert_near(rig.right_from_left.translation(), [-0.11, 0.0, 0.0]);
        assert_near(recording.poses[0].1.transform([0.0, 1.0, 1.0]), [0.5, 1.0, 4.0]);
        assert!(matches!(&frames(recording)[..], [Ok(Measurement::Stereo(pair))] if pair.stamp.nanos() % 10 == 7));
    }
    flight.file("cam0/data.csv", "1 400 000 000 000 000 007;7.png");
    assert!(flight.refusal(&OpenOptions::default()).contains("data.csv:1: is not a time and an image"));
}

#[test]
fn clouds_are_timed_by_their_names_a_list_or_their_poses() {
    let folder_of = |names: [&str; 2], other: (&str, &str)| {
        let fixture = Fixture::new("run");
        names.iter().chain(&["map.pcd"]).for_each(|name| drop(fixture.file(name, PCD)));
        fixture.file(other.0, other.1);
        fixture
    };
    let (none, two_poses) = (("notes", ""), ("poses.txt", "7 0 0 0 0 0 0 1\n8 0 0 0 0 0 0 1"));
    for (names, other, expected) in [
        (["scans/0.25.pcd", "scans/0.5.pcd"], none, ["0.250000", "0.500000"]),
        (
            ["os1_1700000000_5000000.pcd", "os1_1700000000_105000000.pcd"],
            none,
            ["1700000000.005000", "1700000000.105000"],
        ),
        (["1700000000250.PCD", "1700000000350000000.pcd"], none, ["1700000000.250000", "1700000000.350000"]),
        (["0000000009.pcd", "0000000010.pcd"], none, ["0.000000", "0.100000"]),
        (["scan9.pcd", "scan10.pcd"], ("times.txt", "time\n3,5\n4"), ["3.500000", "4.000000"]),
        (["scan9.pcd", "scan10.pcd"], two_poses, ["7.000000", "8.000000"]),
    ] {
        let recording = folder_of(names, other).open();
        assert_eq!(recording.frames.iter().map(FrameFiles::name).collect::<Vec<_>>(), names);
        assert_eq!(recording.frames.iter().map(|frame| frame.stamp.to_string()).collect::<Vec<_>>(), expected);
    }
    let fixture = folder_of(["1.pcd", "2.pcd"], two_poses);
    fixture.file("calibration.toml", "[lidar]\ndeskewed = true");
    assert!(matches!(&frames(fixture.open())[0], Ok(Measurement::Cloud(cloud)) if cloud.deskewed));
    fixture.file("3.pcd", PCD);
    assert!(fixture.refusal(&OpenOptions::default()).contains("has 2 poses for 3 frames that have no times"));
}

#[test]
fn written_pairs_and_clouds_read_back_the_same_and_replace_what_was_there() {
    let fixture = Fixture::new("simulated");
    let (pose, stamp) = (Pose::at(Vector3::x() * -0.25), Stamp::from_nanos(1_500_000_001));
    let round_trip = |calibration: Calibration, frame: Measurement| {
        let written = [calibration.clone().into(), StampedPose::of_body(stamp, pose).into(), frame];
        write_recording(&fixture.path, written.into_iter().map(Ok)).unwrap();
        let recording = fixture.open();
        assert_eq!((&recording.calibration, recording.sensors.len(), recording.frames()), (&calibration, 1, 1));
        assert_eq!(recording.poses, [(stamp, pose * calibration.body_from_sensor)]);
        frames(recording).remove(0).unwrap()
    };
    let cloud = Cloud::from_points("lidar", stamp, &[[1.0; 3], [2.0; 3]], Some(&[0.0, 0.1])).unwrap();
    let laser = Calibration::lidar("lidar").unwrap().with_body_from_sensor(pose);
    let Measurement::Cloud(read) = round_trip(laser, cloud.clone().into()) else { panic!() };
    assert_eq!((read.stamp, read.decode()), (stamp, cloud.decode()));

    let camera = Camera::new(1, 1, [3.0, 3.0, 0.0, 0.0], Lens::Pinhole).unwrap();
    let image = |red| Image::raw(1, 1, PixelFormat::Rgb8, 0, vec![red, 0, 0]).unwrap();
    let rig = Calibration::stereo("stereo", camera, camera, pose).unwrap();
    let Measurement::Stereo(read) = round_trip(rig, StereoFrame::new("stereo", stamp, image(1), image(2)).into())
    else {
        panic!()
    };
    assert_eq!([read.left, read.right].map(|image| image.decode_color().unwrap().pixels[0] as u8), [1, 2]);
}
