use std::fs;

use tempfile::TempDir;

use super::*;
use crate::formats::calibration::EXAMPLE;
use crate::formats::{encode_color_png, encode_depth_png};
use crate::frame::{ColorImage, DepthImage, DepthPixels, DepthRig};
use crate::{Camera, DepthFrame, Image, Lens, Measurement, PixelFormat};

/// A recording under construction, whose images are 64 x 48.
pub(in crate::formats) struct Fixture {
    _parent: TempDir,
    pub path: PathBuf,
}

impl Fixture {
    pub(in crate::formats) fn new(name: &str) -> Self {
        let parent = tempfile::tempdir().unwrap();
        let path = parent.path().join(name);
        fs::create_dir_all(&path).unwrap();
        Self { _parent: parent, path }
    }

    pub(in crate::formats) fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub(in crate::formats) fn depth(&self, name: &str, value: u16) {
        let pixels = DepthPixels::U16(vec![value; 64 * 48]);
        self.file(name, encode_depth_png(&DepthImage { width: 64, height: 48, pixels }));
    }

    pub(in crate::formats) fn color(&self, name: &str) {
        self.file(name, encode_color_png(&ColorImage { width: 64, height: 48, pixels: vec![0; 64 * 48] }));
    }

    pub(super) fn open(&self) -> Recording {
        Recording::open(&self.path, &OpenOptions::default()).unwrap()
    }

    pub(super) fn refusal(&self, options: &OpenOptions) -> String {
        Recording::open(&self.path, options).unwrap_err().to_string()
    }
}

/// The readings after the calibration, a line each.
fn story(recording: Recording) -> Vec<String> {
    let line = |reading| match reading {
        Ok(Measurement::Pose(pose)) => format!("{} at {}", pose.stamp, pose.pose.translation()[0]),
        Ok(Measurement::Depth(DepthFrame { stamp, depth, color, .. })) => {
            format!("{stamp} {} {}", depth.name.unwrap(), color.and_then(|color| color.name).unwrap_or("-".into()))
        }
        Ok(other) => panic!("{other:?}"),
        Err(error) => format!("{error}"),
    };
    recording.readings().skip(1).map(line).collect()
}

fn tum(name: &str) -> Fixture {
    let fixture = Fixture::new(name);
    ["d 1/a.png", "d 1/b.png"].iter().for_each(|name| fixture.depth(name, 5000));
    ["c/a.png", "c/b.png"].iter().for_each(|name| fixture.color(name));
    fixture.file("depth.txt", "1.0 d 1/a.png\n2.0 d 1/b.png\n");
    fixture.file("rgb.txt", "0.95 c/a.png\n1.02 c/b.png\n");
    let poses = ["0.9 1", "1.1 2", "1.5 3", "2.0 4", "2.1 5"].map(|start| format!("{start} 0 0 0 0 0 1\n"));
    fixture.file("groundtruth.txt", poses.concat());
    fixture
}

const TUM_STORY: [&str; 7] = [
    "0.900000 at 1",
    "1.100000 at 2",
    "1.000000 d 1/a.png c/b.png",
    "1.500000 at 3",
    "2.000000 at 4",
    "2.000000 d 1/b.png -",
    "2.100000 at 5",
];

#[test]
fn a_frame_follows_the_pose_that_closes_its_gap_and_has_the_nearest_colour() {
    let fixture = tum("rgbd_dataset_freiburg2_desk");
    let recording = fixture.open();
    assert_eq!((recording.kind(), recording.frames(), recording.has_poses()), ("TUM RGB-D", 2, true));
    assert_eq!(recording.calibration.as_depth().depth_scale, Some(0.0002));
    assert!((recording.calibration.as_depth().depth.fx - 52.09).abs() < 1e-9);
    assert_eq!(story(recording), TUM_STORY);
}

#[test]
fn an_untidy_index_gives_the_same_frames() {
    let fixture = tum("my fr1 run");
    for index in [
        "\u{feff}# depth\r\n\r\n2.0\td 1\\b.png\r\n  1.0   d 1\\a.png  # first\r\n2.00 d 1/b.png",
        "timestamp,filename\n1,d 1/a.png\n\"2.0\",\"d 1/b.png\",\n",
        "1,0;d 1/a.png\n2e0, d 1/b.png\n3.0 d 1/c.p",
    ] {
        fixture.file("depth.txt", index);
        assert_eq!(story(fixture.open()), TUM_STORY, "{index}");
    }
    assert!(fixture.open().warnings()[0].ends_with("depth.txt:3: the last row is cut short, and is skipped"));
    for (index, part) in [("l.0 a.png\n2 b.png", ":1: timestamp"), ("1\n2 b.png", ":1: filename"), ("", ": lists no")] {
        fixture.file("depth.txt", index);
        assert!(fixture.refusal(&OpenOptions::default()).contains(&format!("depth.txt{part}")), "{index}");
    }
}

#[test]
fn a_missing_image_costs_its_frame_alone() {
    for name in ["d 1/a.png", "c/b.png"] {
        let fixture = tum("fr1");
        fs::remove_file(fixture.path.join(name)).unwrap();
        let mut expected = TUM_STORY.map(String::from);
        expected[2] = format!("{name}: does not exist; check the path");
        assert_eq!(story(fixture.open()), expected);
    }
}

#[test]
fn the_calibration_comes_from_the_option_the_folder_or_a_comment_in_that_order() {
    let fixture = tum("vehicle");
    let fx = |file: Option<PathBuf>| {
        let calibration = Vec::from_iter(file);
        let recording = Recording::open(&fixture.path, &OpenOptions { calibration, ..OpenOptions::default() }).unwrap();
        (
            (recording.calibration.as_depth().depth.fx * 100.0).round(),
            recording.calibration.as_depth().depth_scale.unwrap(),
        )
    };
    assert!(fixture.refusal(&OpenOptions::default()).contains("--calibration FILE"));
    fixture.file("rgb.txt", "# file: 'rgbd_dataset_freiburg3_cabinet.bag'\n");
    assert_eq!(fx(None), (5354.0, 0.0002));
    fixture.file("calibration.toml", EXAMPLE.replace("5000", "1000"));
    assert_eq!(fx(None), (5250.0, 0.001));
    assert_eq!(fx(Some(fixture.file("k.txt", "40 0 32\n0 40 24\n0 0 1"))), (4000.0, 0.001));

    fixture.file("calibration.toml", EXAMPLE.replace("480", "360"));
    let message = fixture.refusal(&OpenOptions::default());
    assert!(message.contains("calibration.toml: depth: is for 640 x 360, but the images are 64 x 48"), "{message}");
}

#[test]
fn associations_are_read_in_either_order() {
    let fixture = tum("fr1");
    fs::remove_file(fixture.path.join("depth.txt")).unwrap();
    for row in ["1.0 d 1/a.png 1.02 c/b.png", "1.02 c/b.png 1.0 d 1/a.png"] {
        fixture.file("associate.txt", row);
        assert_eq!(story(fixture.open())[2], TUM_STORY[2]);
    }
}

#[test]
fn icl_nuim_is_told_by_its_pose_file_or_its_name() {
    for (name, poses) in [("renamed", "livingRoom0.gt.freiburg"), ("living_room_traj0_frei_png", "groundtruth.txt")] {
        let fixture = Fixture::new(name);
        fixture.depth("depth/1.png", 5000);
        fixture.color("rgb/1.png");
        fixture.file("associations.txt", "1 depth/1.png 1 rgb/1.png\n");
        fixture.file(poses, "1 7 0 0 0 0 0 1\n");
        let recording = fixture.open();
        assert_eq!((recording.kind(), recording.seconds_per_stamp_second()), ("ICL-NUIM", 1.0 / 30.0));
        assert_eq!(recording.calibration.as_depth().depth.fy, -48.0);
        assert_eq!(story(recording), ["1.000000 at 7", "1.000000 depth/1.png rgb/1.png"]);
    }
}

#[test]
fn a_kitti_pose_file_replaces_the_recordings_own_row_by_frame() {
    let fixture = tum("fr1");
    fixture.file("groundtruth.txt", "1 2 3");
    let row = "1 0 0 8 0 1 0 0 0 0 1 0\n";
    let options =
        |rows: usize| OpenOptions { poses: Some(fixture.file("p.txt", row.repeat(rows))), ..OpenOptions::default() };
    let expected = ["1.000000 at 8", TUM_STORY[2], "2.000000 at 8", TUM_STORY[5]];
    assert_eq!(story(Recording::open(&fixture.path, &options(2)).unwrap()), expected);
    assert!(fixture.refusal(&options(3)).contains("p.txt: has 3 poses for 2 frames"));
    assert!(fixture.refusal(&options(0)).contains("p.txt: holds no usable pose"));
}

#[test]
fn a_7_scenes_frame_with_a_bad_pose_is_an_error_of_its_own() {
    let fixture = Fixture::new("kitchen/seq-01");
    for number in [0, 3, 6, 9] {
        fixture.depth(&format!("frame-00000{number}.depth.png"), 1000);
        fixture.color(&format!("frame-00000{number}.color.png"));
    }
    let unposed = fixture.open();
    assert!(!unposed.has_poses() && unposed.warnings()[0].contains("has no poses"));

    fixture.file("frame-000000.pose.txt", "-inf -inf -inf -inf\n".repeat(4));
    fixture.file("frame-000006.pose.txt", "1 0 0 4\t\r\n0 1 0 0\t\r\n0 0 1 0\t\r\n0 0 0 1\t\r\n");
    fixture.file("frame-000009.pose.txt", "1 0 0 0\n0 1 0 0\n0 0 1 0\n4 0 0 1\n");
    fixture.file("../camera-intrinsics.txt", "58.5 0 32\n0 58.5 24\n0 0 1\n");
    let recording = fixture.open();
    let DepthRig { depth, color, depth_scale } = recording.calibration.as_depth();
    assert_eq!((depth.fx, depth.cx, color.unwrap().0.fx, depth_scale), (58.5, 32.0, 52.5, Some(0.001)));
    let expected = [
        "0.200000 at 4",
        "frame-000000.pose.txt: rotation",
        "frame-000003.pose.txt: does not exist",
        "0.200000 frame-000006.depth.png frame-000006.color.png",
        "frame-000009.pose.txt: its last row",
    ];
    let story = story(recording);
    assert!(story.len() == 5 && story.iter().zip(expected).all(|(line, part)| line.contains(part)), "{story:?}");

    let parent = Recording::open(fixture.path.parent().unwrap(), &OpenOptions::default());
    assert!(parent.unwrap_err().to_string().contains("but holds seq-01; give one"));
}

#[test]
fn a_written_recording_reads_back_the_same() {
    let camera = |fx| Camera::new(2, 1, [fx, 3.1, 0.5, 0.0], Lens::equidistant(&[0.01]).unwrap()).unwrap();
    let pose = Pose::new([500_000.123_456_789, 0.1, -3.0], [0.0, 0.6, 0.0, 0.8]).unwrap();
    let calibration = Calibration::depth_camera("camera", camera(3.0)).unwrap().with_depth_scale(0.0002).unwrap();
    let calibration = calibration.with_color(camera(2.9), pose).unwrap();
    let stamp = Stamp::from_nanos(1_700_000_000_033_333_333);
    let depth = Image::raw(2, 1, PixelFormat::U16Le, 0, vec![1, 2, 3, 4]).unwrap();
    let color = Image::raw(2, 1, PixelFormat::Rgb8, 0, vec![1, 2, 3, 4, 5, 6]).unwrap();
    let frame = DepthFrame::new("camera", stamp, depth.clone()).with_color(color.clone());
    let written = [calibration.clone().into(), StampedPose::of_body(stamp, pose).into(), frame.into()];
    let write = |path: &Path| write_recording(path, written.clone().into_iter().map(Ok));

    let fixture = Fixture::new("simulated");
    write(&fixture.path).and_then(|()| write(&fixture.path)).unwrap();
    let read: Vec<_> = fixture.open().readings().map(Result::unwrap).collect();
    let [Measurement::Calibration(first), Measurement::Pose(second), Measurement::Depth(third)] = &read[..] else {
        panic!("{read:?}")
    };
    assert_eq!(
        (&**first, second),
        (&calibration, &StampedPose { exact: true, ..StampedPose::of_sensor("camera", stamp, pose) })
    );
    assert_eq!((third.stamp, third.depth.decode_depth()), (stamp, depth.decode_depth()));
    assert_eq!(third.color.as_ref().unwrap().decode_color(), color.decode_color());

    assert!(write(&tum("fr1").path).unwrap_err().to_string().contains("that voxeld did not write"));
}
