//! The subcommands, as a newcomer runs them, and their exit statuses.

use serde_json::json;
use tokio::net::TcpSocket;

use crate::support::scene::*;
use crate::support::{Daemon, Folder, assert_mentions, mesh_of, tally, until};

#[tokio::test]
async fn simulate_writes_a_seeded_recording_that_inspect_reads() {
    let folder = Folder::new();
    let mut images = Vec::new();
    for (out, seed) in [("first", 1), ("again", 1), ("other", 2)] {
        folder.voxeld(&format!("simulate room --frames 10 --width 64 --out {out} --seed {seed}")).succeeds().await;
        let index = folder.text(&format!("{out}/depth.txt"));
        images.push(folder.read(&format!("{out}/{}", index.split_whitespace().last().unwrap())));
    }
    assert!(images[0] == images[1] && images[0] != images[2]);

    let found = folder.voxeld("inspect first --json").succeeds().await.json();
    let facts =
        ["kind", "frames", "color_frames", "frames_without_pose", "depth_sizes", "problems"].map(|it| &found[it]);
    assert_eq!(json!(facts), json!(["recording", 10, 10, 0, [[64, 48]], []]));
    assert_mentions(&folder.voxeld("inspect first").succeeds().await.stdout, &["TUM", "64 x 48"]);
}

#[tokio::test]
async fn inspect_counts_the_mesh_that_map_wrote() {
    let folder = Folder::new();
    record(&folder, "wall", 0..2);
    folder.voxeld("map wall --out out --voxel 0.04").succeeds().await;
    let (mesh, found) =
        (folder.mesh("out/mesh.ply"), folder.voxeld("inspect out/mesh.ply --json").succeeds().await.json());
    assert_eq!(json!([found["vertices"], found["triangles"]]), json!([mesh.vertices.len(), mesh.triangles.len()]));
}

#[tokio::test]
async fn bench_times_each_stage_and_judges_by_their_sum() {
    let folder = Folder::new();
    record(&folder, "wall", 0..6);
    let report = folder.voxeld("bench wall --voxel 0.04").succeeds().await.json();
    assert_eq!(report["frames"], json!({"received": 6, "integrated": 6, "dropped": {}}));
    let stages = report["stages"].as_object().unwrap();
    let time = |stage: &str| stages[stage]["ms_per_frame"].as_f64().unwrap();
    assert!(["decode", "integrate", "mesh"].into_iter().all(|stage| time(stage) > 0.0), "{stages:?}");

    let [needed, reached] = ["recording_hz", "sustainable_hz"].map(|rate| report[rate].as_f64().unwrap());
    assert!((needed - 10.0).abs() < 1e-6, "{needed}");
    assert!((reached * stages.keys().map(|stage| time(stage)).sum::<f64>() - 1e3).abs() < 1e-3, "{report:#}");
    assert_eq!(report["keeps_up"], reached >= needed);
}

#[tokio::test]
async fn the_demo_maps_the_whole_flat_with_no_file() {
    let folder = Folder::new();
    folder.voxeld("demo --out out --voxel 0.1 --levels 1").succeeds().await;
    let frames = &folder.json("out/report.json")["frames"];
    assert_eq!((&frames["integrated"], &frames["dropped"]), (&frames["received"], &json!({})));
    // The flat measures 9 x 6 m.
    let mesh = folder.mesh("out/mesh.ply");
    for (axis, length) in [9.0, 6.0].into_iter().enumerate() {
        let (low, high) = mesh.span(axis);
        assert!((-0.5..0.1).contains(&low) && (-0.1..0.5).contains(&(high - length)), "{mesh:?}");
    }
    assert!(mesh.colors.iter().filter(|color| is_grey(color)).count() < mesh.colors.len() / 10);
}

#[tokio::test]
async fn the_demo_serves_its_flight_and_stops_on_request() {
    let demo = Folder::new().voxeld("demo --voxel 0.1").listen().await;
    until("a mesh", async || demo.status().await.map.unwrap().triangles > 100).await;
    assert_mentions(&demo.stop().await.stdout, &["frames integrated"]);
}

#[tokio::test]
async fn replay_gives_the_service_the_whole_recording_at_any_pace() {
    // Of more live frames, three might queue and lose their colour.
    for (rate, count) in [(0, 5), (4, 3)] {
        let (daemon, expected) = (Daemon::start("").await, mesh_of("", sweep(0..count)).await);
        record(&daemon.folder, "wall", 0..count);
        let output = daemon.client(&format!("replay wall --rate {rate} --to")).succeeds().await;
        assert_eq!(output.stdout, format!("{count} of {count} frames integrated\n"));
        assert_eq!((daemon.frames().await, &daemon.export().await), (tally(count as u64, &[]), &expected));
    }
}

#[tokio::test]
async fn replay_shows_the_services_notices_and_fails_if_nothing_is_mapped() {
    let daemon = Daemon::start("--max-range 1").await;
    record(&daemon.folder, "wall", 0..2);
    daemon.client("replay wall --rate 0 --to").fails(2, &["nothing was mapped", "no_depth", "--max-range"]).await;
}

#[tokio::test]
async fn bad_usage_and_bad_input_exit_with_2() {
    let folder = Folder::new();
    record(&folder, "wall", 0..1);
    folder.write("notes/readme.txt", "no recording");
    for (line, word) in [
        ("", "Usage"),
        ("mop", "map"),
        ("map wall", "--out"),
        ("map absent --out out", "absent"),
        ("map notes --out out", "TUM"),
        ("map wall --out out --poses absent.txt", "absent.txt"),
        ("map wall --out out --voxel -1", "volume.voxel"),
        ("map wall --out notes/readme.txt/out", "notes/readme.txt/out"),
        ("bench absent", "absent"),
        ("inspect notes/readme.txt", "readme.txt"),
        ("simulate moon --out out", "room"),
        ("serve --listen 127.0.0.1", "--listen"),
    ] {
        assert_eq!(folder.voxeld(line).fails(2, &[word]).await.stdout, "", "{line}");
    }
}

#[tokio::test]
async fn a_service_that_cannot_be_reached_exits_with_1() {
    // A socket that is bound but does not listen keeps the port for this test, and refuses every connection.
    let (folder, socket) = (Folder::new(), TcpSocket::new_v4().unwrap());
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    record(&folder, "wall", 0..1);
    for line in ["status", "pause", "resume", "reset", "watch --once --out mesh.ply", "replay wall --to"] {
        folder.voxeld(&format!("{line} http://{address}")).fails(1, &[&address]).await;
    }
}

#[tokio::test]
async fn every_subcommand_has_help_and_completions() {
    let folder = Folder::new();
    assert_eq!(folder.voxeld("--version").succeeds().await.stdout, concat!("voxeld ", env!("CARGO_PKG_VERSION"), "\n"));
    let help = folder.voxeld("--help").succeeds().await.stdout;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed.filter_map(|line| line[2..].split(' ').next().filter(|it| !it.is_empty())).collect();
    assert!(commands.contains(&"serve") && commands.contains(&"completions"), "{help}");
    for command in &commands {
        assert_mentions(&folder.voxeld(&format!("help {command}")).succeeds().await.stdout, &["Usage:", command]);
    }
    for (shell, mark) in [("bash", "complete -F"), ("zsh", "#compdef voxeld"), ("fish", "complete -c voxeld")] {
        let script = folder.voxeld("completions").arg(shell).succeeds().await.stdout;
        assert_mentions(&script, &commands);
        assert_mentions(&script, &[mark, "write-token-file"]);
    }
}
