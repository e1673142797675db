//! Maps real Kinect recordings with the real binary: `VOXELD_DATA=FOLDER cargo test --test real_data -- --ignored`.

// Messages are built with `..Default::default()`, so that a new field breaks no test.
#![allow(clippy::needless_update)]

#[path = "real_data/backend.rs"]
mod backend;
#[allow(dead_code)]
#[path = "e2e/support/dataset.rs"]
mod dataset;
#[path = "real_data/odometry.rs"]
mod odometry;
#[allow(dead_code, unused_imports)]
#[path = "e2e/support/mod.rs"]
mod support;

use std::fs::{self, File};
use std::io::BufReader;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::dataset::Tum;
use crate::support::scene::is_grey;
use crate::support::{Folder, Mesh, wire};

const MAX_RANGE: f64 = 4.0;
/// Every so-manyth frame is sampled, and every so-manyth pixel of it. The second is prime, to meet all columns.
const FRAME_STEP: usize = 10;
const PIXEL_STEP: usize = 293;

/// Maps a recording at 1 cm, and expects all its frames in a compact, coloured mesh.
async fn map(recording: &Path, frames: usize) -> Mesh {
    let folder = Folder::new();
    let line = format!("map --out out --voxel 0.01 --max-range {MAX_RANGE} --correct off");
    folder.voxeld(&line).arg(recording).succeeds().await;
    let (report, mesh) = (folder.json("out/report.json"), folder.mesh("out/mesh.ply"));
    assert_eq!(report["frames"], json!({"received": frames, "integrated": frames, "dropped": {}}));
    assert_eq!(folder.text("out/trajectory.txt").lines().filter(|line| !line.starts_with('#')).count(), frames);

    let [bytes, triangles] = ["patch_bytes", "triangles"].map(|key| report["map"][key].as_f64().unwrap());
    println!("{:.2} bytes a triangle; {mesh:?}", bytes / triangles);
    assert!(bytes / triangles <= 6.0);
    assert!(mesh.colors.iter().filter(|color| is_grey(color)).count() < mesh.colors.len() / 4);
    mesh
}

/// Some readings of a depth image, as points in the camera's frame.
fn sample(image: PathBuf, rig: &wire::DepthCamera) -> Vec<[f64; 3]> {
    let mut reader = png::Decoder::new(BufReader::new(File::open(image).unwrap())).read_info().unwrap();
    let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
    reader.next_frame(&mut bytes).unwrap();
    let wire::Camera { width, fx, fy, cx, cy, .. } = *rig.depth.as_ref().unwrap();
    let point = |(pixel, &units): (u32, &[u8; 2])| {
        let z = f64::from(u16::from_be_bytes(units)) * rig.depth_scale;
        [(f64::from(pixel % width) - cx) / fx * z, (f64::from(pixel / width) - cy) / fy * z, z]
    };
    (0..).zip(bytes.as_chunks().0).step_by(PIXEL_STEP).map(point).filter(|&[.., z]| z > 0.0 && z < MAX_RANGE).collect()
}

/// The sensor's noise and the poses' errors are a few centimetres, so not every reading can lie on one surface.
fn assert_near(mesh: &Mesh, points: &[[f64; 3]]) {
    let [close, near] = [0.02, 0.05].map(|radius| mesh.share_near(points, radius));
    println!("of {} points, {close:.3} lie within 2 cm of a vertex and {near:.3} within 5 cm", points.len());
    assert!(points.len() > 10_000 && close >= 0.8 && near >= 0.95);
}

#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn xyz_is_mapped_whole_and_its_readings_lie_on_the_mesh() {
    let (xyz, mut points) = (Tum::xyz(), Vec::new());
    for (stamp, name) in xyz.depth.iter().step_by(FRAME_STEP) {
        // Poses come at 100 Hz, so the nearest is good to a few millimetres.
        let pose = xyz.poses.iter().min_by_key(|pose| pose.stamp_ns.abs_diff(*stamp)).unwrap().odom_from_frame.unwrap();
        points.extend(sample(xyz.folder.join(name), &xyz.rig()).into_iter().map(|point| pose.apply(point)));
    }
    assert_near(&map(&xyz.folder, xyz.depth.len()).await, &points);
}

#[tokio::test]
#[ignore = "needs the recordings in VOXELD_DATA"]
async fn the_kitchen_is_mapped_whole_and_its_readings_lie_on_the_mesh() {
    let folder = dataset::folder("7scenes_kitchen");
    let names = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut frames: Vec<_> = names.filter_map(|name| Some(name.strip_suffix(".depth.png")?.to_owned())).collect();
    frames.sort();
    let camera = wire::Camera { width: 640, fx: 585.0, fy: 585.0, cx: 320.0, cy: 240.0, ..Default::default() };
    let (rig, mut points) =
        (wire::DepthCamera { depth: Some(camera), depth_scale: 0.001, ..Default::default() }, Vec::new());
    for frame in frames.iter().step_by(FRAME_STEP) {
        let matrix = dataset::numbers(&fs::read_to_string(folder.join(format!("{frame}.pose.txt"))).unwrap());
        let rows: [[f64; 4]; 3] = matrix.as_chunks().0[..3].try_into().unwrap();
        let in_world = |[x, y, z]: [f64; 3]| rows.map(|[a, b, c, d]| a * x + b * y + c * z + d);
        points.extend(sample(folder.join(format!("{frame}.depth.png")), &rig).into_iter().map(in_world));
    }
    assert_near(&map(&folder, frames.len()).await, &points);
}
