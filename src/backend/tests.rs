//! Whole runs with drifting poses, against the simulator's true paths and scenes.

use nalgebra::{Isometry3, Matrix3, Vector3, Vector6};

use super::GraphSize;
use crate::actors::Reach;
use crate::geometry::{Normal, best_rotation, transform};
use crate::sim::Simulation;
use crate::{Config, Mapper, Measurement, Pose, Stamp, StampedPose};

struct Outcome {
    /// The root mean square errors of the path and of the mesh's vertices, each after a rigid alignment, in metres.
    path: f64,
    surface: f64,
    bricks: u64,
    graph: GraphSize,
}

/// Odometry that turns about z by so many degrees a metre, and is longer along x by a share. Frames within `gap` are
/// left out, and the drift there is so many times as large.
#[derive(Clone, Default)]
struct Drift {
    degrees: f64,
    stretch: f64,
    gap: (std::ops::Range<f64>, f64),
}

fn run(simulation: &Simulation, drift: Option<&Drift>, settings: &str) -> Outcome {
    let (mapper, mut last, mut odom) =
        (Mapper::new(&Config::from_toml(settings).unwrap()).unwrap(), None, Pose::identity());
    let seconds = |stamp: Stamp| stamp.since(Stamp::from_nanos(0));
    for reading in simulation.clone().readings().map(Result::unwrap) {
        let in_gap = |stamp| drift.is_some_and(|drift| drift.gap.0.contains(&seconds(stamp)));
        match (reading, drift) {
            (Measurement::Pose(StampedPose { sensor, stamp, pose, .. }), Some(drift)) if drift.degrees > 0.0 => {
                let before = last.replace(pose);
                odom = before.map_or(pose, |before| {
                    let length = before.separation(&pose).0 * if in_gap(stamp) { drift.gap.1 } else { 1.0 };
                    let mut next = odom * before.inverse() * pose;
                    next.0.append_rotation_wrt_center_mut(
                        &Isometry3::rotation(Vector3::z() * length * drift.degrees.to_radians()).rotation,
                    );
                    Pose::at(Vector3::x() * length * drift.stretch) * next
                });
                mapper.push(StampedPose::of_sensor(sensor, stamp, odom));
            }
            (reading, _) if reading.frame().is_some_and(|frame| in_gap(frame.stamp)) => {}
            (reading, _) => mapper.push(reading),
        }
    }
    mapper.wait_for(Reach::End);
    let (atlas, mut pairs) = (&mapper.pipeline.shared.atlas, Vec::<[Vector3<f64>; 2]>::new());
    let pair = |it: crate::atlas::Waypoint| {
        pairs.push([simulation.pose_at(seconds(it.stamp)), it.pose].map(|pose| pose.translation().into()));
        Ok(())
    };
    atlas.trajectory(Default::default(), pair).unwrap();
    let [truth, found] =
        [0, 1].map(|side| pairs.iter().map(|pair| pair[side]).sum::<Vector3<f64>>() / pairs.len() as f64);
    let turn = best_rotation(&pairs.iter().map(|[a, b]| (a - truth) * (b - found).transpose()).sum::<Matrix3<f64>>());
    let mut pose = Isometry3::from_parts((truth - turn * found).into(), turn);
    let path = (pairs.iter().map(|[a, b]| (turn * (b - found) - (a - truth)).norm_squared()).sum::<f64>()
        / pairs.len() as f64)
        .sqrt();

    let (mesh, mut surface) = (mapper.mesh().unwrap(), 0.0);
    let vertices = Vec::from_iter(mesh.vertices().iter().step_by(mesh.vertices().len() / 8000 + 1));
    for _ in 0..6 {
        let (mut normal, mut squares) = (Normal::default(), 0.0);
        for at in vertices.iter().map(|&&vertex| Vector3::from(Pose(pose).transform(vertex))) {
            let distance = |at: Vector3<f64>| simulation.scene().signed_distance(at.into());
            let (own, along) =
                (distance(at), Vector3::from_fn(|a, _| (distance(at + Vector3::ith(a, 1e-4)) - distance(at)) / 1e-4));
            let turn = at.cross(&along);
            normal.add(&Vector6::new(along.x, along.y, along.z, turn.x, turn.y, turn.z), own, 1.0);
            squares += own * own;
        }
        (pose, surface) = (transform(&normal.solve()) * pose, (squares / vertices.len() as f64).sqrt());
    }
    let outcome = Outcome { path, surface, bricks: atlas.size().bricks, graph: GraphSize::of(atlas) };
    println!("{settings:?}: path {path:.4} m, surface {surface:.4} m, {} bricks, {:?}", outcome.bricks, outcome.graph);
    outcome
}

fn hall(laps: f64, width: u32) -> Simulation {
    Simulation::named("hall").unwrap().with_resolution(width).with_frames((laps * 377.0) as usize)
}

#[test]
#[ignore = "takes a minute"]
fn a_lasers_flight_of_400_m_is_mended_to_a_quarter_of_a_metre() {
    let flight = Simulation::named("campus").unwrap().with_lidar(32).with_resolution(512).with_frames(500);
    let drift = Drift { degrees: 0.03, stretch: 0.01, ..Drift::default() };
    let error =
        |settings| run(&flight, Some(&drift), &format!("volume.voxel = 0.2\nposes.level = true\n{settings}")).path;
    assert!((2.0..5.0).contains(&error("backend.correct = false\nsubmap.fuse = false")));
    assert!(["", "backend.sampling = 1", "backend.loops = false"].map(error).iter().all(|&error| error < 0.25));
}

/// The hall with true poses, and then with drift: with loops and without. The camera is blind for 2.5 s from `start` on,
/// and odometry then drifts so many `times` as much. `declared` is `poses.drift`.
fn cameras_loop(start: f64, times: f64, declared: f64) -> [Outcome; 3] {
    let (flight, drift) = (hall(1.4, 320), Drift { degrees: 0.5, stretch: 0.02, gap: (start..start + 2.5, times) });
    let truth = run(&flight, Some(&Drift { degrees: 0.0, ..drift.clone() }), "volume.voxel = 0.02");
    let [closed, open] = [true, false].map(|loops| {
        run(&flight, Some(&drift), &format!("volume.voxel = 0.02\nposes.drift = {declared}\nbackend.loops = {loops}"))
    });
    assert!(open.path > 0.16 && open.graph.closures == 0 && closed.graph.closures > 0);
    [truth, closed, open]
}

#[test]
#[ignore = "takes half a minute"]
fn a_cameras_loop_with_drift_far_beyond_the_band_is_closed_by_recognition() {
    let [truth, closed, _] = cameras_loop(2.0, 20.0, 0.1);
    assert!(closed.surface < 1.2 * truth.surface);
}

/// Tracking sees no drift along the bare wall either, and the loop cannot tell how much of the whole arose there.
#[test]
#[ignore = "takes half a minute"]
fn a_loop_with_two_stretches_that_tracking_cannot_hold_is_closed_too() {
    let [truth, closed, open] = cameras_loop(7.5, 10.0, 0.06);
    assert!(closed.path < open.path / 10.0 && closed.surface < 2.0 * truth.surface);
}

#[test]
#[ignore = "takes a minute"]
fn ten_laps_take_little_more_room_than_one() {
    let drift = Drift { degrees: 0.5, stretch: 0.01, ..Drift::default() };
    let run = |laps, fuse| run(&hall(laps, 160), Some(&drift), &format!("volume.voxel = 0.04\nsubmap.fuse = {fuse}"));
    let (one, ten, apart) = (run(1.0, true), run(10.0, true), run(10.0, false));
    assert!(2 * ten.bricks <= 3 * one.bricks && ten.surface <= 1.1 * apart.surface);
}
