//! Loops, links that a user gives, and merging.

use std::f64::consts::TAU;

use nalgebra::{Isometry3, Vector3};
use tonic::Code;

use crate::support::scene::{SENSOR, Shot, calibrated, shift, sweep, vector};
use crate::support::{Daemon, Flight, Folder, LAP, Trajectory, assert_mentions, eventually, until, wire};

const FLAGS: &str = "--voxel 0.04 --correct on --set submap.fuse=true";

/// With a gap in the frames, over which odometry turns by 14°.
fn blind(truth: &Trajectory) -> Trajectory {
    truth.between(0.0, 7.5).then(&truth.drifted(Vector3::z() * 1.0, Vector3::zeros()).between(10.0, 99.0))
}

async fn backend(daemon: &Daemon) -> wire::BackendStatus {
    daemon.status().await.backend.unwrap()
}

#[tokio::test]
async fn a_loop_mends_the_map_alike_on_any_number_of_threads_and_its_graph_is_exported() {
    let (flight, folder) = (Flight::hall().await, Folder::new());
    let odometry = blind(&flight.truth);
    flight.cut(&folder, "run", &odometry);
    for (out, threads, flags) in [("one", "1", ""), ("three", "3", ""), ("off", "2", "--correct off")] {
        let line = format!("map run --poses run.txt --voxel 0.04 --set poses.drift=0.06 --out {out} {flags}");
        folder.voxeld(&line).env("RAYON_NUM_THREADS", threads).succeeds().await;
    }
    let [mended, off] = ["one", "off"].map(|out| Trajectory::parse(&folder.text(&format!("{out}/trajectory.txt"))));
    let errors = [mended.error(&flight.truth), off.error(&flight.truth), off.error(&odometry)];
    assert!(errors[0] < 0.02 && errors[1] > 0.3 && errors[2] < 1e-5, "{errors:?}");
    let report = folder.json("one/report.json");
    assert!(
        report["loop_closures"].as_u64() > Some(0) && report["map"]["merged_submaps"].as_u64() > Some(0),
        "{report}"
    );
    assert!(
        ["trajectory.txt", "mesh.ply"]
            .iter()
            .all(|file| folder.read(&format!("one/{file}")) == folder.read(&format!("three/{file}")))
    );

    for (file, copy) in [("mesh.ply", "again.ply"), ("trajectory.txt", "again.txt")] {
        folder.voxeld(&format!("export one --out {copy}")).succeeds().await;
        assert!(folder.read(copy) == folder.read(&format!("one/{file}")), "the stored map has another {file}");
    }
    folder.voxeld("export one --out graph.g2o").succeeds().await;
    let solved = folder.voxeld("bench graph.g2o").succeeds().await.json();
    assert!(
        solved["nodes"] == report["map"]["submaps"] && solved["edges"].as_u64() >= solved["nodes"].as_u64(),
        "{solved}"
    );
    assert!(solved["initial_cost"].as_f64() < solved["final_cost"].as_f64().map(|cost| cost + 1.0), "{solved}");
    for (length, words) in [(25, ["line 1", "7 finite numbers"]), (40, ["line 2", "begins with"])] {
        folder.write("cut.g2o", &folder.text("graph.g2o")[..length]);
        folder.voxeld("bench cut.g2o").fails(2, &words).await;
    }
}

#[tokio::test]
async fn ground_truth_is_left_as_it_is_unless_correcting_is_asked_for() {
    let (flight, folder) = (Flight::of("hall --width 96 --frames 30").await, Folder::new());
    for (flags, moved) in [("", false), ("--correct on", true)] {
        folder
            .voxeld(&format!("map --out out --overwrite --voxel 0.04 {flags}"))
            .arg(&flight.recording)
            .succeeds()
            .await;
        assert_eq!(Trajectory::parse(&folder.text("out/trajectory.txt")).drift(&flight.truth) > 1e-6, moved);
    }
    folder
        .voxeld("map --out out --correct maybe")
        .arg(&flight.recording)
        .fails(2, &["backend.correct", "\"off\""])
        .await;
    folder.voxeld("serve --listen 127.0.0.1:0 --correct station").fails(2, &["--station URL"]).await;
}

#[tokio::test]
async fn a_resumed_map_is_found_again_from_another_frame_despite_panics() {
    let (flight, folder) = (Flight::hall().await, Folder::new());
    let first = folder.serve(&format!("{FLAGS} --map map")).listen().await;
    flight.feed(&first, &flight.truth.between(4.0, 11.0)).await;
    first.stop().await;

    let elsewhere = Isometry3::new(Vector3::new(30.0, -8.0, 2.0), Vector3::new(0.4, -1.0, 2.0));
    let second = folder
        .serve(&format!("{FLAGS} --map map"))
        .env("VOXELD_FAULTS", "backend:panic:2:1,fusion:panic:1:1")
        .listen()
        .await;
    flight.feed(&second, &flight.truth.between(6.0, 12.0).moved(&elsewhere)).await;
    until("a merge", async || backend(&second).await.merged_submaps > 0 && second.actor("fusion").await.restarts == 1)
        .await;
    second.corrected().await;
    let (status, known) = (backend(&second).await, flight.truth.at(9.0).unwrap());
    let found = Vector3::from(status.map_from_odom.unwrap().apply((elsewhere * known).translation.vector.into()));
    assert!(status.frame == 0 && status.closures > 0 && (found - known.translation.vector).norm() < 0.05, "{status:?}");
    let ahead = (known * nalgebra::Point3::new(0.0, 0.0, 0.5)).into();
    assert_eq!(second.distances(&[ahead]).await.occupancy[0], wire::Occupancy::Free as i32);
    assert_eq!(second.actor("backend").await.restarts, 1);
    second.stop().await;
    assert_eq!(folder.inspect("map").await["coordinate_frames"].as_object().unwrap().len(), 1);
}

#[tokio::test]
async fn after_the_track_is_lost_the_map_is_found_again() {
    let (flight, folder) = (Flight::hall().await, Folder::new());
    flight.cut(&folder, "run", &flight.truth.between(0.0, 2.0).then(&flight.truth.between(7.0, 14.5)));
    folder.voxeld("map run --poses estimate --voxel 0.04 --out out").succeeds().await;
    let report = folder.json("out/report.json");
    assert!(report["warnings"].to_string().contains("the track was lost"), "{report}");
    let found = Trajectory::parse(&folder.text("out/trajectory.txt"));
    assert!(found.between(0.0, 2.0).then(&found.between(LAP, 14.5)).error(&flight.truth) < 0.03);
}

fn moment(number: i64) -> Option<wire::SensorTime> {
    Some(wire::SensorTime {
        sensor: SENSOR.into(),
        stamp_ns: Shot::number(number).stamp_ns + 1_000_000 * (number % 2),
        ..Default::default()
    })
}

fn diagonal(size: usize, variance: f64) -> Vec<f64> {
    (0..size * size).map(|at| if at % (size + 1) == 0 { variance } else { 0.0 }).collect()
}

/// A sweep of 6 m along the wall, in submaps that nothing else ties.
async fn wall(folder: &Folder) -> Daemon {
    let daemon = folder.serve("--voxel 0.01 --correct on --map map --set poses.drift=0.1").listen().await;
    daemon.fuse(sweep((0..=300).step_by(5))).await;
    daemon.corrected().await;
    daemon
}

#[tokio::test]
async fn a_users_closure_reaches_a_viewer_as_poses_and_faulty_ones_are_refused_by_name() {
    let folder = Folder::new();
    let daemon = wall(&folder).await;
    let closure = |y: f64| wire::AddClosureRequest {
        first: moment(0),
        second: moment(300),
        first_from_second: shift([6.0, y, 0.0]),
        covariance: diagonal(6, 1e-6),
        ..Default::default()
    };
    let mut singular = diagonal(6, 1e-4);
    (singular[1], singular[6]) = (2e-4, 2e-4);
    for (request, words) in [
        (wire::AddClosureRequest { second: moment(900), ..closure(0.0) }, ["second", "stamp_ns", "190.000000 s"]),
        (wire::AddClosureRequest { first: moment(-7), ..closure(0.0) }, ["first", "stamp_ns", SENSOR]),
        (
            wire::AddClosureRequest { first: moment(0).map(|it| wire::SensorTime { robot: 2, ..it }), ..closure(0.0) },
            ["first", "no submap of robot 2", "give 0"],
        ),
        (
            wire::AddClosureRequest { first: moment(300), second: moment(0), ..closure(5e4) },
            ["first_from_second", "million voxels", "metres"],
        ),
        (
            wire::AddClosureRequest { covariance: singular, ..closure(0.0) },
            ["covariance", "positive definite", "6 x 6"],
        ),
        (
            wire::AddClosureRequest { covariance: diagonal(6, f64::NAN), ..closure(0.0) },
            ["covariance", "finite", "6 x 6"],
        ),
        (
            wire::AddClosureRequest { covariance: diagonal(3, 1.0), ..closure(0.0) },
            ["covariance", "9 numbers", "6 x 6"],
        ),
    ] {
        let refusal = daemon.rpc().add_closure(request).await.unwrap_err();
        assert_eq!(refusal.code(), Code::InvalidArgument);
        assert_mentions(refusal.message(), &words);
    }
    daemon.rpc().add_closure(closure(40.0)).await.unwrap();
    until("a wild closure to be dropped", async || backend(&daemon).await.dropped_closures == 1).await;

    let mut viewer = daemon.subscribe().await;
    viewer.catch_up().await;
    let (before, whole) = (viewer.mesh(), viewer.bytes);
    daemon.rpc().add_closure(closure(0.03)).await.unwrap();
    until("the closure", async || backend(&daemon).await.closures == 1).await;
    assert!(
        viewer.catch_up().await.iter().all(|delta| delta.patches.is_empty()) && 100 * (viewer.bytes - whole) < whole,
        "{} of {whole}",
        viewer.bytes - whole
    );
    let mut fresh = daemon.subscribe().await;
    fresh.catch_up().await;
    let after = viewer.mesh();
    assert!(after == fresh.mesh() && (after.span(1).1 - before.span(1).1) > 0.01, "{before:?} {after:?}");
    let graph = daemon.rpc().get_graph(wire::GetGraphRequest::default()).await.unwrap().into_inner();
    assert_eq!(
        Vec::from_iter(graph.edges.iter().filter(|edge| edge.kind == "outside").map(|edge| edge.dropped)),
        [false, true]
    );

    daemon.rpc().save(wire::SaveRequest::default()).await.unwrap();
    let poses = daemon.poses(61).await;
    drop(daemon);
    let resumed = folder.serve("--correct off --map map").listen().await;
    assert!(resumed.poses(61).await == poses && backend(&resumed).await.closures == 1);
    resumed.fuse(calibrated(Shot::number(400).items())).await;
    let held = wire::AddClosureRequest { first: moment(400), second: moment(400), ..closure(0.0) };
    assert_mentions(resumed.rpc().add_closure(held).await.unwrap_err().message(), &["--correct on"]);
}

#[tokio::test]
async fn positions_take_the_map_and_its_queries_into_their_frame() {
    let daemon = wall(&Folder::new()).await;
    // The sweep runs north there.
    let utm = |[x, y, z]: [f64; 3]| [4e5 - y, 5e6 + x, 100.0 + z];
    for number in [3, 101, 199, 297] {
        let position = vector(utm([0.02 * number as f64, 0.0, 0.0]));
        let request = wire::AddPositionRequest {
            time: moment(number),
            position,
            covariance: diagonal(3, 1e-3),
            ..Default::default()
        };
        daemon.rpc().add_position(request).await.unwrap();
    }
    let error = async || {
        Vector3::from(backend(&daemon).await.map_from_odom.unwrap().apply([6.0, 0.5, 1.0]))
            - Vector3::from(utm([6.0, 0.5, 1.0]))
    };
    eventually("the map to move", async || (error().await.norm() < 0.1).then_some(())).await;
    let found = daemon.distances(&[utm([3.0, 0.0, 1.0]), [3.0, 0.0, 1.0]]).await;
    assert_eq!(found.occupancy[..], [wire::Occupancy::Free as i32, wire::Occupancy::Unknown as i32]);
    let (low, high) = daemon.export().await.span(1);
    assert!((low - 5e6 + 0.75).abs() < 0.2 && (high - 5e6 - 6.75).abs() < 0.2, "{low} {high}");
}

#[tokio::test]
async fn what_lies_across_a_jump_of_the_pose_goes_along_into_a_new_frame() {
    let daemon = Daemon::start("--correct on --set backend.loops=false --set poses.drift=0.01").await;
    let leap = |number| Shot { position: [30.0 * (number / 10) as f64, 0.0, 0.0], ..Shot::number(number) };
    daemon.fuse(calibrated((0..30).map(leap).flat_map(|shot| shot.items()))).await;
    let (position, covariance) = (vector([1030.0, 2000.0, 0.0]), diagonal(3, 1e-3));
    let request = wire::AddPositionRequest { time: moment(14), position, covariance, ..Default::default() };
    daemon.rpc().add_position(request).await.unwrap();
    let errors = async || {
        let error = |(number, pose): (i64, wire::FusedPose)| {
            let goal = Vector3::from(leap(number).position) + Vector3::new(1000.0, 2000.0, 0.0);
            (Vector3::from(pose.map_from_sensor.unwrap().position()) - goal).norm()
        };
        Vec::from_iter((0..).zip(daemon.poses(30).await).map(error))
    };
    until("the middle to move", async || errors().await[14] < 0.05).await;
    assert!(errors().await.iter().all(|&error| error < 0.05), "{:?}", errors().await);
}

/// Its bays have the same floor, pillars and doors, and every few the same furniture.
#[tokio::test]
async fn along_a_corridor_that_repeats_itself_no_loop_is_closed_and_good_poses_come_to_no_harm() {
    let (flight, folder) = (Flight::of("corridor --width 320 --frames 600").await, Folder::new());
    let odometry = flight.truth.drifted(Vector3::z() * 0.05, Vector3::zeros());
    folder.write("poses.txt", odometry.text());
    folder.voxeld("map --poses poses.txt --voxel 0.03 --out out").arg(&flight.recording).succeeds().await;
    let [given, found] =
        [odometry, Trajectory::parse(&folder.text("out/trajectory.txt"))].map(|poses| poses.error(&flight.truth));
    assert!(folder.json("out/report.json")["loop_closures"] == 0 && found < given + 0.015, "{given} {found}");
}

/// Two laps of a level 2D scanner in a room of 10 x 7 m, as the cloud folder `scans`. Returns its path at a height of 0.
fn scan_room(folder: &Folder) -> Trajectory {
    let step = |number: u32| {
        let (seconds, angle) = (0.2 * f64::from(number), f64::from(number) * TAU / 80.0);
        let (at, heading) = (Vector3::new(3.5 * angle.cos(), 2.0 * angle.sin(), 0.0), angle + TAU / 4.0);
        let point = |beam: u32| {
            let own = f64::from(beam) * TAU / 720.0;
            let (y, x) = (own + heading).sin_cos();
            let range = ((5.0_f64.copysign(x) - at.x) / x).min((3.5_f64.copysign(y) - at.y) / y);
            format!("{:.3} {:.3} 0\n", range * own.cos(), range * own.sin())
        };
        let head = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\nWIDTH 720\nHEIGHT 1\nPOINTS 720\nDATA ascii";
        let points = String::from_iter((0..720).map(point));
        folder.write(&format!("scans/clouds/{seconds:.6}.pcd"), format!("VERSION 0.7\n{head}\n{points}"));
        (seconds, Isometry3::new(at, Vector3::z() * heading))
    };
    Trajectory((0..160).map(step).collect())
}

#[tokio::test]
async fn a_2d_scanner_is_mended_within_its_plane_at_any_height_and_its_grid_is_free() {
    let folder = Folder::new();
    let truth = scan_room(&folder);
    let map = async |poses: &str| {
        let flags = "--voxel 0.05 --max-range 12 --set lidar.min_range=0.15 --out out --overwrite";
        folder.voxeld(&format!("map scans --poses {poses} {flags}")).succeeds().await;
        folder.voxeld("export out --out grid.pgm").succeeds().await;
        let free = folder.read("grid.pgm").iter().filter(|&&grey| grey == 254).count() as f64 * 0.1 * 0.1;
        assert!((60.0..70.0).contains(&free), "{poses}: {free} m² are free");
        Trajectory::parse(&folder.text("out/trajectory.txt"))
    };
    map("estimate").await;
    // On a face of a brick, within a voxel, and on a face of one.
    for height in [0.0, 0.17, 0.5] {
        let wheels =
            truth.drifted(Vector3::z() * 0.5, Vector3::zeros()).moved(&Isometry3::translation(0.0, 0.0, height));
        folder.write("wheels.txt", wheels.text());
        let mended = map("wheels.txt").await;
        let errors = [&wheels, &mended].map(|path| path.error(&truth));
        assert!(errors[0] > 0.15 && errors[1] < 0.05, "{height}: {errors:?}");
        assert!(mended.0.iter().all(|(_, pose)| (pose.translation.z - height).abs() < 1e-3), "{height}");
    }
}
