use serde_json::{Value, json};

use super::*;
use crate::Mesh;
use crate::formats::calibration::EXAMPLE;
use crate::formats::recording::tests::Fixture;

fn look(path: &Path) -> Result<Inspection> {
    inspect(path, &OpenOptions::default(), &Config::default(), |_, _| ())
}

fn json_of(path: &Path) -> Value {
    serde_json::to_value(look(path).unwrap()).unwrap()
}

/// Four frames at 4 Hz with a gap before the last, all of one depth.
fn recording(depth: u16, units_per_metre: &str) -> Fixture {
    let fixture = Fixture::new("recording");
    ["a.png", "b.png", "c.png", "d.png"].iter().for_each(|name| fixture.depth(name, depth));
    fixture.file("depth.txt", "0 a.png\n0.25 b.png\n0.5 c.png\n2 d.png\n");
    fixture.file("groundtruth.txt", "0 0 0 0 0 0 0 1\n0.5 3 4 0 0 0 0 1\n2 3 4 1 0 0 0 1\n");
    fixture.file("calibration.toml", EXAMPLE.replace("5000", units_per_metre));
    fixture
}

#[test]
fn a_sound_recording_is_measured_and_has_no_problems() {
    let fixture = recording(2000, "1000");
    let found = json_of(&fixture.path);
    assert_eq!(found["timing"], json!({"duration_s": 2.0, "rate_hz": 4.0, "gaps": 1, "longest_interval_s": 1.5}));
    assert_eq!(found["poses"], json!({"count": 3, "span_s": 2.0, "length_m": 6.0}));
    assert_eq!((&found["depth_sizes"], &found["depth"]["mean_m"]), (&json!([[64, 48]]), &json!(2.0)));
    assert_eq!((&found["frames_without_pose"], &found["problems"]), (&json!(0), &json!([])));
    let text = look(&fixture.path).unwrap().to_string();
    assert!(text.contains("64 x 48, fx 52.5") && text.ends_with("No problems found."), "{text}");
}

#[test]
fn a_wrong_depth_scale_is_named_with_the_range_seen() {
    let problems = look(&recording(10_000, "1000").path).unwrap().problems;
    assert!(problems[0].contains("depth scale of 0.001 m a unit, readings run from 10.000 to"), "{problems:?}");
    let warnings = look(&recording(1000, "5000").path).unwrap().warnings;
    assert!(warnings.iter().any(|warning| warning.contains("0.200 m; if the scene was not that near")));
    assert!(look(&recording(u16::MAX, "1000").path).unwrap().problems[0].contains("no reading"));
}

#[test]
fn damaged_files_and_missing_poses_are_problems() {
    let fixture = recording(2000, "1000");
    std::fs::remove_file(fixture.path.join("a.png")).unwrap();
    fixture.file("c.png", &std::fs::read(fixture.path.join("b.png")).unwrap()[..60]);
    fixture.file("groundtruth.txt", "0 0 0 0 0 0 0 1\n2 0 0 0 0 0 0 1\n");
    let problems = look(&fixture.path).unwrap().problems;
    let expected = ["poses: 2 of 4 frames", "a.png: does not exist", "c.png: data: the PNG is damaged"];
    assert!(problems.len() == 3 && problems.iter().zip(expected).all(|(a, b)| a.starts_with(b)), "{problems:?}");

    fixture.file("groundtruth.txt", "");
    assert!(look(&fixture.path).unwrap().problems[0].contains("has no poses"));
}

#[test]
fn single_files_are_told_by_their_content() {
    let fixture = Fixture::new("out");
    assert_eq!(json_of(&fixture.file("a", EXAMPLE))["depth"]["cx"], 319.5);
    assert_eq!(json_of(&fixture.file("b", "500 0 320\n0 501 240\n0 0 1"))["depth"]["fy"], 501.0);
    let kitti = json_of(&fixture.file("c", "1 0 0 0 0 1 0 0 0 0 1 0\n1 0 0 3 0 1 0 4 0 0 1 0\n"));
    assert_eq!((&kitti["format"], &kitti["length_m"]), (&json!("KITTI"), &json!(5.0)));
    for unknown in [fixture.file("d", "hello"), fixture.file("e", [1, 0, 1]), fixture.path.clone()] {
        assert!(look(&unknown).unwrap_err().to_string().contains("a TUM or KITTI pose file, a PLY mesh"));
    }

    let mesh = Mesh { vertices: vec![[0.0; 3]; 3], colors: vec![[0; 3]; 3], triangles: vec![[0, 1, 2]] };
    mesh.write_ply(fixture.path.join("mesh.ply")).unwrap();
    assert_eq!(json_of(&fixture.path.join("mesh.ply"))["vertices"], 3);
}

#[test]
fn a_drive_is_described_for_each_of_its_sensors_and_a_cloud_on_its_own() {
    let drive = crate::formats::recording::outdoor_tests::kitti_drive();
    let laser = json_of(&drive.path);
    assert_eq!((&laser["sensors"], &laser["valid_points"]), (&json!(["lidar", "stereo"]), &json!(4)));
    assert_eq!((&laser["max_range_m"], &laser["problems"]), (&json!(5.0), &json!([])));

    drive.file("image_03/data/0000000001.png", "");
    let options = OpenOptions { sensor: "stereo".parse().ok(), ..OpenOptions::default() };
    let text = inspect(&drive.path, &options, &Config::default(), |_, _| ()).unwrap().to_string();
    for part in ["stereo; --sensor also takes lidar", "2, 1 damaged", "0.5000 m", "image_03/data/0000000001.png"] {
        assert!(text.contains(part), "{text}");
    }
    let millimetres = drive.file("a.pcd", "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS 1\nDATA ascii\n0 3000 4000");
    assert!(look(&millimetres).unwrap().problems[0].contains("from 5000.00 to 5000.00 m"));
}
