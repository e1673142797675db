//! Lasers and stereo rigs, from simulated recordings through the command line and the service.

use crate::support::{Daemon, Folder, Mesh, assert_mentions, until};

/// The median height of the vertices of the open ground in a box, without its sign, and their number.
fn ground(mesh: &Mesh, [xs, ys]: [std::ops::Range<f64>; 2]) -> (f64, usize) {
    let inside = mesh.vertices.iter().filter(|[x, y, z]| xs.contains(x) && ys.contains(y) && *z < 1.0);
    let mut errors: Vec<_> = inside.map(|vertex| vertex[2].abs()).collect();
    errors.sort_by(f64::total_cmp);
    (errors[errors.len() / 2], errors.len())
}

#[tokio::test]
async fn a_lasers_recording_maps_with_no_flag_and_the_same_over_grpc_and_in_little_memory() {
    let daemon = Daemon::start("--voxel 0.1").await;
    let folder = &daemon.folder;
    folder.voxeld("simulate yard --sensor lidar --beams 32 --frames 12 --out in").succeeds().await;
    for (out, flags) in [("out", ""), ("tight", "--memory 64MiB")] {
        folder.voxeld(&format!("map in --out {out} {flags}")).succeeds().await;
    }
    let (mesh, report) = (folder.mesh("out/mesh.ply"), folder.json("out/report.json"));
    let (error, count) = ground(&mesh, [9.0..13.0, -5.0..5.0]);
    assert!(error < 0.01 && count > 3500, "{error} m over {count} vertices");
    assert!(report["frames"]["integrated"] == 12 && report["stages"]["free_space"]["total_s"].as_f64() > Some(0.0));
    assert_eq!(folder.mesh("tight/mesh.ply"), mesh);

    daemon.client("replay in --rate 0 --to").succeeds().await;
    assert!(daemon.export().await.share_near(&mesh.vertices, 0.01) > 0.999);
    let found = daemon.distances(&[[11.0, 0.0, 1.0], [24.5, -3.0, 1.5]]).await;
    assert!(found.distances.iter().zip([1.0, 0.5]).all(|(found, exact)| (found - exact).abs() < 0.05), "{found:?}");
}

#[tokio::test]
async fn a_stereo_rig_maps_a_street_with_nothing_in_the_sky_and_swapped_cameras_are_named() {
    let folder = Folder::new();
    folder.voxeld("simulate street --sensor stereo --width 480 --frames 10 --out in").succeeds().await;
    folder.voxeld("map in --out out --max-range 15").succeeds().await;
    let (mesh, report) = (folder.mesh("out/mesh.ply"), folder.json("out/report.json"));
    let (error, count) = ground(&mesh, [10.0..50.0, -2.0..2.0]);
    assert!(error < 0.02 && count > 14_000, "{error} m over {count} vertices");
    assert_eq!(mesh.vertices.iter().filter(|[_, y, z]| y.abs() < 2.0 && *z > 0.5).count(), 0);
    assert!(report["frames"]["integrated"] == 10 && report["stages"]["stereo"]["total_s"].as_f64() > Some(0.0));

    let [left, right] = ["in/left.txt", "in/right.txt"].map(|name| folder.read(name));
    folder.write("in/left.txt", right);
    folder.write("in/right.txt", left);
    assert_mentions(&folder.voxeld("map in --out swapped").fails(2, &["nothing was mapped"]).await.log, &["swapped"]);
}

#[tokio::test]
async fn a_service_regularises_finished_submaps_in_the_background_and_subscribers_get_the_result() {
    let flags = "--set submap.frames=4 --set live.regularize_budget=1us";
    let (raw, daemon) = (Daemon::start(flags).await, Daemon::start(&format!("{flags} --regularize")).await);
    let (mut subscriber, folder) = (daemon.subscribe().await, &daemon.folder);
    folder.voxeld("simulate room --width 80 --frames 5 --out in").succeeds().await;
    for service in [&raw, &daemon] {
        folder.voxeld("replay in --rate 0 --to").arg(&service.url).succeeds().await;
    }
    let before = raw.settled().await;
    let spells = r#"voxeld_stage_duration_seconds_count{stage="regularize"}"#;
    until("several spells", async || daemon.metric(spells).await > 2.0).await;
    until("other patches", async || subscriber.advance().await.unwrap().caught_up && !subscriber.holds(&before)).await;
    assert_eq!((daemon.status().await.map.unwrap().bricks, raw.metric(spells).await), (before.bricks, 0.0));
}
