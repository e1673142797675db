//! `voxeld map` on recordings and settings, tidy or not.

use serde_json::json;

use crate::support::scene::*;
use crate::support::{Folder, Mesh, assert_mentions, mesh_of};

async fn map(folder: &Folder, input: &str, flags: &str, out: &str) -> Mesh {
    folder.voxeld(&format!("map --voxel 0.04 --correct off {flags} --out")).arg(out).arg(input).succeeds().await;
    folder.mesh(&format!("{out}/mesh.ply"))
}

#[tokio::test]
async fn map_writes_the_mesh_the_trajectory_and_a_report() {
    let folder = Folder::new();
    record(&folder, "wall", 0..6);
    let mesh = map(&folder, "wall", "", "out").await;
    assert_is_painted(&mesh);
    assert_eq!(mesh, mesh_of("", sweep(0..6)).await);

    let report = folder.json("out/report.json");
    assert_eq!(report["frames"], json!({"received": 6, "integrated": 6, "dropped": {}}));
    assert_eq!(report["map"]["triangles"], mesh.triangles.len());
    let numbers = |name| {
        let text = folder.text(name);
        let rows = text.lines().filter(|line| !line.starts_with('#'));
        Vec::from_iter(rows.flat_map(str::split_whitespace).map(|it| (it.parse::<f64>().unwrap() * 1e6).round()))
    };
    assert_eq!(numbers("out/trajectory.txt"), numbers("wall/groundtruth.txt"));
}

#[tokio::test]
async fn two_runs_give_the_same_mesh_on_any_number_of_threads() {
    let folder = Folder::new();
    folder.voxeld("simulate room --out room --frames 60 --width 80").succeeds().await;
    for threads in ["1", "3"] {
        let line = format!("map room --out {threads} --voxel 0.04 --set submap.frames=25");
        folder.voxeld(&line).env("RAYON_NUM_THREADS", threads).succeeds().await;
    }
    assert!(folder.mesh("1/mesh.ply").triangles.len() > 10_000);
    assert_eq!(folder.mesh("1/mesh.ply"), folder.mesh("3/mesh.ply"));
    assert_eq!(folder.text("1/trajectory.txt"), folder.text("3/trajectory.txt"));
}

#[tokio::test]
async fn overlapping_submaps_are_written_as_one_surface() {
    let folder = Folder::new();
    record(&folder, "wall", 0..6);
    let whole = map(&folder, "wall", "", "whole").await;
    for (fuse, submaps) in [("false", 3), ("true", 1)] {
        let parts = map(&folder, "wall", &format!("--set submap.frames=2 --set submap.fuse={fuse}"), fuse).await;
        assert_eq!(folder.json(&format!("{fuse}/report.json"))["map"]["submaps"], submaps);
        assert_is_wall(&parts);
        assert!(
            parts.triangles.len().abs_diff(whole.triangles.len()) < whole.triangles.len() / 50,
            "{parts:?}, {whole:?}"
        );
    }
}

#[tokio::test]
async fn untidy_indexes_and_paths_with_spaces_give_the_same_mesh() {
    let folder = Folder::new();
    record(&folder, "tidy", 0..6);
    record(&folder, "my recording", 0..6);
    std::fs::rename(folder.path("my recording/depth"), folder.path("my recording/depth images")).unwrap();
    for index in ["depth.txt", "rgb.txt", "groundtruth.txt"].map(|name| format!("my recording/{name}")) {
        let untidy = |row: &str| row.replacen(' ', "\t", 1).replace("depth/", "depth images/") + " \r\n\r\n# more\r\n";
        folder.write(&index, "\u{feff}".to_owned() + &String::from_iter(folder.text(&index).lines().rev().map(untidy)));
    }
    let untidy = map(&folder, "my recording", "", "my map").await;
    assert_is_painted(&untidy);
    assert_eq!(untidy, map(&folder, "tidy", "", "out").await);
}

#[tokio::test]
async fn a_missing_or_cut_image_costs_only_its_frame_and_is_named() {
    let folder = Folder::new();
    record(&folder, "wall", 0..6);
    std::fs::remove_file(folder.path("wall/depth/1.png")).unwrap();
    for name in ["wall/depth/2.png", "wall/rgb/4.png"] {
        let file = folder.read(name);
        folder.write(name, &file[..file.len() / 2]);
    }
    let damaged = ["depth/1.png", "depth/2.png", "rgb/4.png"];
    assert_mentions(&folder.voxeld("map wall --out out --voxel 0.04 --correct off").succeeds().await.log, &damaged);
    let frames = &folder.json("out/report.json")["frames"];
    assert_eq!(*frames, json!({"received": 6, "integrated": 3, "dropped": {"invalid": 3}}));
    assert_eq!(folder.mesh("out/mesh.ply"), mesh_of("", sweep([0, 3, 5])).await);

    let inspection = folder.voxeld("inspect wall --json").succeeds().await.json();
    assert_eq!(inspection["damaged_frames"], 3);
    assert_mentions(&inspection["problems"].to_string(), &damaged);
}

#[tokio::test]
async fn a_skewed_rotation_matrix_is_repaired_and_a_zero_one_is_named() {
    let folder = Folder::new();
    record(&folder, "wall", 0..3);
    let rows =
        ["1.02 0.01 0 0  0.01 0.98 0 0  0 0 1.02 0", "0 0 0 0.02  0 0 0 0  0 0 0 0", "1 0 0 0.04  0 1 0 0  0 0 1 0"];
    folder.write("poses.txt", rows.join("\n") + "\n");
    let mesh = map(&folder, "wall", "--poses poses.txt", "out").await;
    mesh.assert_matches(&mesh_of("", sweep([0, 2])).await, 0.002);
    let report = folder.json("out/report.json");
    assert_eq!(report["frames"]["integrated"], 2);
    assert_mentions(&report["warnings"].to_string(), &["poses.txt:2", "rotation"]);
}

#[tokio::test]
async fn a_narrow_band_or_a_misspelt_setting_is_refused_at_start_with_the_key_and_the_mend() {
    let folder = Folder::new();
    record(&folder, "wall", 0..1);
    folder.write("robot.toml", "[volume]\nband = \"5mm\"\nlevel = 2\n");
    for command in ["map wall --out out", "serve --listen 127.0.0.1:0"] {
        for (flags, words) in [
            ("--voxel 0.04 --set volume.band=2cm", &["volume.band", "narrower than one voxel", "4 voxels"][..]),
            ("--set volume.voxle=2cm", &["volume.voxle", "did you mean volume.voxel"]),
            ("--config robot.toml", &["robot.toml:2: volume.band", "robot.toml:3: volume.level", "volume.levels"]),
            ("--max-range 5000", &["depth.max_range", "200"]),
        ] {
            assert_eq!(folder.voxeld(&format!("{command} {flags}")).fails(2, words).await.stdout, "");
        }
    }
    assert!(!folder.path("out").exists());
}
