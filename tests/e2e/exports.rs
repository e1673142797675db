//! `voxeld export`, with each format read back as its specification has it.

use bytes::Buf;

use crate::support::scene::*;
use crate::support::{Daemon, Folder, Mesh};

async fn mapped(flags: &str) -> (Folder, Mesh) {
    let folder = Folder::new();
    record(&folder, "in", 0..6);
    folder.voxeld(&format!("map in --out out --voxel 0.04 --set submap.frames=4 {flags}")).succeeds().await;
    let mesh = folder.mesh("out/mesh.ply");
    (folder, mesh)
}

async fn export(folder: &Folder, name: &str, flags: &str) -> Vec<u8> {
    folder.voxeld(&format!("export out --out {name} {flags}")).succeeds().await;
    folder.read(name)
}

/// The text up to and with `end`, and the bytes after it.
fn split<'a>(file: &'a [u8], end: &str) -> (&'a str, &'a [u8]) {
    let (head, body) = file.split_at(file.windows(end.len()).position(|it| it == end.as_bytes()).unwrap() + end.len());
    (str::from_utf8(head).unwrap(), body)
}

/// The numbers on the line that starts with `key`.
fn numbers(text: &str, key: &str) -> Vec<f64> {
    let line = text.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_else(|| panic!("no {key} in {text}"));
    line.split([' ', ',', '(', ')', '[', ']']).filter_map(|word| word.parse().ok()).collect()
}

fn position(mut bytes: &[u8]) -> [f64; 3] {
    [(); 3].map(|()| bytes.get_f32_le().into())
}

#[tokio::test]
async fn every_mesh_and_cloud_format_holds_the_maps_surface() {
    let (folder, mesh) = mapped("").await;
    assert_eq!(Mesh::from_ply(&export(&folder, "a.ply", "").await), mesh);
    assert!(export(&folder, "a.txt", "").await == folder.read("out/trajectory.txt"));

    let obj = String::from_utf8(export(&folder, "a.obj", "").await).unwrap();
    let rows =
        |key: &'static str| obj.lines().filter(move |line| line.starts_with(key)).map(move |line| numbers(line, key));
    assert!(rows("f ").eq(mesh.triangles.iter().map(|corners| corners.map(|at| f64::from(at + 1)).to_vec())));
    assert!(
        rows("v ").zip(&mesh.vertices).all(|(row, at)| row.len() == 6 && (0..3).all(|a| (row[a] - at[a]).abs() < 1e-4))
    );

    let glb = export(&folder, "a.glb", "").await;
    let [length, text] = [8, 12].map(|at| (&glb[at..]).get_u32_le() as usize);
    assert!(glb.starts_with(b"glTF\x02\0\0\0") && length == glb.len());
    let gltf: serde_json::Value = serde_json::from_slice(&glb[20..20 + text]).unwrap();
    let number = |value: &serde_json::Value| value.as_u64().unwrap_or(0) as usize;
    let items = |accessor: &serde_json::Value, size: usize| {
        let accessor = &gltf["accessors"][number(accessor)];
        let view = &gltf["bufferViews"][number(&accessor["bufferView"])];
        let start = 28 + text + number(&view["byteOffset"]) + number(&accessor["byteOffset"]);
        glb[start..].chunks(number(&view["byteStride"]).max(size)).take(number(&accessor["count"]))
    };
    let primitive = &gltf["meshes"][0]["primitives"][0];
    assert!(items(&primitive["attributes"]["POSITION"], 12).map(position).eq(mesh.vertices.iter().copied()));
    assert!(items(&primitive["indices"], 4).map(|mut it| it.get_u32_le()).eq(mesh.triangles.concat()));

    for (name, flags, end, size) in [("a.pcd", "", "DATA binary\n", 16), ("b.ply", "--as cloud", "end_header\n", 15)] {
        let file = export(&folder, name, flags).await;
        assert!(split(&file, end).1.chunks(size).map(position).eq(mesh.vertices.iter().copied()), "{name}");
    }

    let left = Mesh::from_ply(&export(&folder, "left.ply", "--region -9,-9,-9,0,9,9").await);
    assert!(left.span(0).1 < 0.05 && (0.4..0.5).contains(&(left.triangles.len() as f64 / mesh.triangles.len() as f64)));
    folder.voxeld("export out --out a.ply --region 50,50,50,60,60,60").fails(2, &["no surface in that region"]).await;
    folder.voxeld("export out --out a.stl").fails(2, &["a.stl", ".glb"]).await;
    folder.voxeld("export in --out a.ply").fails(2, &["holds no map"]).await;
}

#[tokio::test]
async fn a_running_service_exports_what_its_stored_map_does() {
    let daemon = Daemon::start("--map out").await;
    daemon.fuse(sweep(0..3)).await;
    let folder = daemon.folder.clone();
    daemon.client("export --out live.glb --regularize").succeeds().await;
    daemon.stop().await;
    assert!(folder.read("live.glb") == export(&folder, "stored.glb", "--regularize").await);
    assert!(folder.read("live.glb") != export(&folder, "raw.glb", "").await);
}

#[tokio::test]
async fn regularising_leaves_the_stored_map_raw() {
    let ((plain, raw), (folder, smooth)) = (mapped("").await, mapped("--regularize").await);
    assert_ne!(raw, smooth);
    for folder in [plain, folder] {
        assert_eq!(Mesh::from_ply(&export(&folder, "a.ply", "").await), raw);
        assert_eq!(Mesh::from_ply(&export(&folder, "b.ply", "--regularize").await), smooth);
    }
}

#[tokio::test]
async fn the_distance_field_and_the_grid_for_nav2_lie_where_the_wall_does() {
    let (folder, _) = mapped("").await;
    let file = export(&folder, "a.nrrd", "--region -2,-0.2,0,6,0.2,2").await;
    let (head, body) = split(&file, "\n\n");
    assert!(head.starts_with("NRRD0004\n") && numbers(head, "sizes:") == [100.0, 6.0, 25.0] && body.len() == 60_000);
    let (origin, mut known) = (numbers(head, "space origin:"), 0);
    for (index, distance) in body.chunks(4).map(|mut it| f64::from(it.get_f32_le())).enumerate() {
        let [x, y, z] =
            [(0, index % 100), (1, index / 100 % 6), (2, index / 600)].map(|(a, at)| origin[a] + at as f64 * 0.08);
        assert!(
            distance.is_nan() || (distance - (wall(x, y) - z)).abs() < 0.03 + 0.25 * distance.abs(),
            "{x} {y} {z}: {distance}"
        );
        known += usize::from(!distance.is_nan());
    }
    assert!((1300..1800).contains(&known), "{known}");

    // At this height the wall's waves cross the grid.
    let file = export(&folder, "a_b.pgm", "--height 1.45 --region -2,-0.16,0,6,5.6,0").await;
    let ((head, pixels), yaml) = (split(&file, "\n255\n"), folder.text("a_b.yaml"));
    assert_eq!(
        (head, numbers(&yaml, "origin:"), numbers(&yaml, "resolution:")),
        ("P5\n100 72\n255\n", vec![-2.0, -0.16, 0.0], vec![0.08])
    );
    let shade = |x: f64, y: f64| pixels[(71 - ((y + 0.16) / 0.08) as usize) * 100 + ((x + 2.0) / 0.08) as usize];
    assert!(yaml.contains(r#"image: "a_b.pgm""#));
    assert_eq!([shade(-0.5, 0.01), shade(0.5, 0.01), shade(0.5, 3.0), shade(4.0, 0.01)], [0, 254, 205, 205]);
    folder.voxeld("export out --out a.nrrd --region 0,0,0,1e4,1e4,1e4").fails(2, &["limit", "--region"]).await;
}
