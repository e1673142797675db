//! Reads the real recordings under `VOXELD_DATA`, apart from voxeld's own readers.
//!
//! Only `tests/real_data.rs` and `benches/live.rs` include it.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::scene::vector;
use crate::support::wire;

pub fn folder(name: &str) -> PathBuf {
    let root = std::env::var_os("VOXELD_DATA").expect("set VOXELD_DATA to the folder that holds the recordings");
    let folder = Path::new(&root).join(name);
    folder.canonicalize().unwrap_or_else(|error| panic!("{}: {error}; check VOXELD_DATA", folder.display()))
}

/// A recording of the TUM RGB-D benchmark. Each list is in order of time.
pub struct Tum {
    pub folder: PathBuf,
    pub poses: Vec<wire::Pose>,
    pub depth: Vec<(i64, String)>,
}

impl Tum {
    pub fn xyz() -> Self {
        Self::open(folder("rgbd_dataset_freiburg1_xyz"))
    }

    pub fn open(folder: PathBuf) -> Self {
        let [depth, poses] = ["depth.txt", "groundtruth.txt"].map(|name| index(&folder.join(name)));
        Self { folder, poses: poses.iter().map(|(stamp, row)| pose(*stamp, row)).collect(), depth }
    }

    /// The folder's name tells which of the benchmark's three cameras it was.
    pub fn rig(&self) -> wire::DepthCamera {
        let cameras = [
            ("freiburg1", [517.3, 516.5, 318.6, 255.3]),
            ("freiburg2", [520.9, 521.0, 325.1, 249.7]),
            ("freiburg3", [535.4, 539.2, 320.1, 247.6]),
        ];
        let named = cameras.into_iter().find(|(name, _)| self.folder.to_string_lossy().contains(name));
        let (_, [fx, fy, cx, cy]) = named.expect("keep the benchmark's name for the folder, which names its camera");
        let camera = wire::Camera { width: 640, height: 480, fx, fy, cx, cy, ..Default::default() };
        wire::DepthCamera { depth: Some(camera), depth_scale: 1.0 / 5000.0, ..Default::default() }
    }
}

/// The stamp of each row in nanoseconds, and the rest of it.
fn index(path: &Path) -> Vec<(i64, String)> {
    let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let rows = text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once(' '));
    rows.map(|(seconds, rest)| ((seconds.parse::<f64>().unwrap() * 1e9) as i64, rest.into())).collect()
}

pub fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().map(|number| number.parse().unwrap()).collect()
}

fn pose(stamp_ns: i64, row: &str) -> wire::Pose {
    let [tx, ty, tz, x, y, z, w] = numbers(row).try_into().unwrap();
    let transform =
        wire::Transform { translation: vector([tx, ty, tz]), rotation: Some(wire::Quaternion { x, y, z, w }) };
    wire::Pose { stamp_ns, odom_from_frame: Some(transform), ..Default::default() }
}
