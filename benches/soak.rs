//! Two hours of a mission through the real daemon, as fast as it takes them: `cargo bench --bench soak`.
//!
//! A camera with drifting odometry goes up and down a corridor, and a little farther each time. One run is left in peace.
//! The other has viewers that come and go, queries, malformed messages, panics in all eight actors, and kills.
//! `MINUTES` sets another length. It fails if a check does, or if it takes more than an hour.

// Messages are built with `..Default::default()`, so that a new field breaks nothing.
#![allow(clippy::needless_update)]

#[path = "support/steal.rs"]
mod steal;
#[allow(dead_code, unused_imports)]
#[path = "../tests/e2e/support/mod.rs"]
mod support;
#[allow(dead_code)]
#[path = "support/tape.rs"]
mod tape;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use nalgebra::{Isometry3, Point3, Vector3};
use rand::prelude::*;
use tokio::time::sleep;

use crate::steal::Steal;
use crate::support::{Daemon, Feed, Flight, Folder, Item, Mesh, Subscriber, Trajectory, dial, wire};
use crate::tape::{raw, tape};

/// Frames come at 2 Hz and 10 cm apart, in legs of five minutes.
const STEP_NS: i64 = 500_000_000;
const LEG: usize = 600;
/// The frames forward, and then back.
const SWING: [usize; 2] = [300, 240];
const MEMORY_MIB: f64 = 128.0;
const VOXEL: f64 = 0.05;
const FAULTS: &str = "odometry:panic:701:99,ingest:panic:709:99,tracking:panic:719:99,integration:panic:727:99,\
                      meshing:panic:53:99,backend:panic:37:99,fusion:panic:17:99,swapping:panic:911:99";

struct Mission {
    calibration: wire::Calibration,
    /// For each step.
    frames: Vec<wire::DepthFrame>,
    truth: Trajectory,
    odometry: Trajectory,
}

#[derive(Default)]
struct Record {
    /// For each leg, less what a hypervisor took.
    milliseconds: Vec<f64>,
    open_files: Vec<f64>,
    resident_mib: f64,
    restarts: BTreeMap<String, u64>,
    dropped: BTreeMap<String, u64>,
    kills: usize,
}

#[tokio::main]
async fn main() {
    if support::is_asked("soak") {
        tokio::time::timeout(Duration::from_secs(3600), soak()).await.expect("the soak took more than an hour");
    }
}

async fn soak() {
    let mission = Mission::new(std::env::var("MINUTES").map_or(120, |minutes| minutes.parse().unwrap()) * 120).await;
    let (record, disturbed) = mission.run(true).await;
    let (_, peaceful) = mission.run(false).await;
    println!("{} kills; restarts {:?}; dropped {:?}", record.kills, record.restarts, record.dropped);
    assert!(record.kills > 0 && record.restarts.values().filter(|&&restarts| restarts > 0).count() == 8);
    assert!(record.dropped.keys().all(|reason| ["crash", "invalid"].contains(&reason.as_str())));
    assert!(record.resident_mib <= MEMORY_MIB, "memory");
    println!("ms a frame in each leg: {:.1?}", record.milliseconds);
    for (name, values, slack) in [("ms a frame", &record.milliseconds, 1.3), ("open files", &record.open_files, 1.1)] {
        let [early, late] = [&values[..values.len() / 3], &values[2 * values.len() / 3..]].map(median);
        println!("{name}: {early:.1} in the first third, and {late:.1} in the last");
        assert!(late <= slack * early, "{name}");
    }
    assert!(disturbed <= 1.1 * peaceful, "accuracy");
}

fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2]
}

impl Mission {
    async fn new(steps: usize) -> Self {
        let place = |step: usize| {
            let (swings, within) = (step / (SWING[0] + SWING[1]), step % (SWING[0] + SWING[1]));
            swings * (SWING[0] - SWING[1]) + within.min(2 * SWING[0] - within)
        };
        let flight =
            Flight::of(&format!("corridor --width 160 --frames {}", 3 * (0..steps).map(place).max().unwrap() + 1))
                .await;
        let items = tape(&flight.recording, "").await;
        let Item::Calibration(calibration) = items[0].clone() else { panic!("no calibration comes first") };
        let shots = Vec::from_iter(
            items.into_iter().filter_map(|item| if let Item::Depth(frame) = item { Some(frame) } else { None }),
        );
        let stamp = |step: usize| (step as i64 + 1) * STEP_NS;
        let frames = (0..steps)
            .map(|step| wire::DepthFrame { stamp_ns: stamp(step), ..shots[3 * place(step)].clone() })
            .collect();
        let truth =
            Trajectory((0..steps).map(|step| (stamp(step) as f64 / 1e9, flight.truth.0[3 * place(step)].1)).collect());
        Self { calibration, frames, odometry: truth.drifted(Vector3::z() * 0.1, Vector3::x() * 0.005), truth }
    }

    fn items(&self, step: usize) -> [Item; 2] {
        let (frame, Isometry3 { translation, rotation }) = (&self.frames[step], self.odometry.0[step].1);
        let rotation = Some(wire::Quaternion { x: rotation.i, y: rotation.j, z: rotation.k, w: rotation.w });
        let odom_from_frame =
            Some(wire::Transform { translation: support::scene::vector(translation.into()), rotation });
        [
            Item::Pose(wire::Pose { stamp_ns: frame.stamp_ns, odom_from_frame, ..Default::default() }),
            Item::Depth(frame.clone()),
        ]
    }

    /// With the mean distance of the measured points from the final mesh.
    async fn run(&self, disturbed: bool) -> (Record, f64) {
        let (folder, random, mut record, start) =
            (Folder::new(), &mut SmallRng::seed_from_u64(1), Record::default(), Instant::now());
        let line = format!(
            "serve --poses refine --voxel {VOXEL} --memory {MEMORY_MIB}MiB --map map --same-frame --set store.save_interval=200ms"
        );
        let serve =
            async || folder.voxeld(&line).env("VOXELD_FAULTS", if disturbed { FAULTS } else { "" }).listen().await;
        let mut daemon = serve().await;
        for (leg, first) in (0..self.frames.len()).step_by(LEG).enumerate() {
            let (mut steps, mut visitors) = (first..self.frames.len().min(first + LEG), tokio::task::JoinSet::new());
            if disturbed && leg % 5 == 3 {
                let feed = Feed::lossless(&daemon).await;
                feed.send([Item::Calibration(self.calibration.clone())]).await;
                feed.send(steps.by_ref().take(random.random_range(50..LEG / 2)).flat_map(|step| self.items(step)))
                    .await;
                record.count(&daemon).await;
                drop(daemon);
                (daemon, record.kills) = (serve().await, record.kills + 1);
            }
            if disturbed {
                (0..2).for_each(|_| _ = visitors.spawn(visit(daemon.url.clone(), random.random())));
            }
            self.leg(&daemon, steps, disturbed, &mut record).await;
            visitors.abort_all();
            while let Some(ended) = visitors.join_next().await {
                assert!(ended.unwrap_err().is_cancelled(), "a visitor failed");
            }
            // A robot would have had five minutes for it.
            while daemon.status().await.backend.unwrap().waiting_submaps > 0 {
                record.weigh(&daemon).await;
            }
            record.weigh(&daemon).await;
            record.open_files.push(daemon.open_files() as f64);
        }
        let (map, backend) = (daemon.at_rest().await, daemon.status().await.backend.unwrap());
        record.count(&daemon).await;
        daemon.stop().await;
        let (mesh, poses) = (folder.mesh("map/mesh.ply"), Trajectory::parse(&folder.text("map/trajectory.txt")));
        let error = self.error(&mesh, &poses);
        println!(
            "{} run, {:.0} s: {} frames in {} submaps after {} merges; {:.0} MiB at most; a solve takes {:.2} s\n  points lie {:.2} mm from the mesh, and the path {:.2} m from the true one",
            if disturbed { "disturbed" } else { "peaceful" },
            start.elapsed().as_secs_f64(),
            poses.0.len(),
            map.submaps,
            backend.merged_submaps,
            record.resident_mib,
            backend.solve_s,
            1e3 * error,
            poses.error(&self.truth),
        );
        (record, error)
    }

    /// Sends some steps over one stream, and checks that each frame is accounted for.
    async fn leg(&self, daemon: &Daemon, steps: std::ops::Range<usize>, disturbed: bool, record: &mut Record) {
        let busy = async || daemon.status().await.actors.iter().take(4).map(|actor| actor.busy_s).sum::<f64>();
        let (feed, before, mut sent) = (Feed::lossless(daemon).await, busy().await, 0);
        let clock = Steal::begin();
        feed.send([Item::Calibration(self.calibration.clone())]).await;
        for step in steps {
            feed.send(self.items(step)).await;
            sent += 1;
            if disturbed && step % 97 == 0 {
                let cut = support::scene::file_image(self.frames[step].depth.as_ref().unwrap().data[..99].into());
                let frame = wire::DepthFrame {
                    stamp_ns: self.frames[step].stamp_ns + 1000,
                    depth: Some(cut),
                    ..self.frames[step].clone()
                };
                feed.send([None, Some(Item::Pose(wire::Pose::default())), Some(Item::Depth(frame))]).await;
                sent += 1;
            }
            if step % 50 == 0 {
                record.weigh(daemon).await;
            }
        }
        let counts = feed.finish().await.unwrap().counts;
        for counts in [&counts, &daemon.frames().await] {
            assert_eq!(counts.received, counts.integrated + counts.dropped.values().sum::<u64>());
        }
        assert_eq!(counts.received, sent);
        counts.dropped.into_iter().for_each(|(reason, count)| *record.dropped.entry(reason).or_default() += count);
        record.milliseconds.push(1e3 * (busy().await - before) * (1.0 - clock.share()) / sent as f64);
    }

    /// Each point counts with its distance from the plane of the nearest triangle, and with a voxel at the most.
    fn error(&self, mesh: &Mesh, poses: &Trajectory) -> f64 {
        let (cell, mut faces) =
            (|at: Point3<f64>| at.map(|at| (at / (2.0 * VOXEL)).floor() as i32), HashMap::<_, Vec<_>>::new());
        for [a, b, c] in mesh.triangles.iter().map(|corners| corners.map(|at| Point3::from(mesh.vertices[at as usize])))
        {
            let (centre, normal) =
                (Point3::from((a.coords + b.coords + c.coords) / 3.0), (b - a).cross(&(c - a)).try_normalize(0.0));
            faces.entry(cell(centre)).or_default().extend(normal.map(|normal| (centre, normal)));
        }
        let Some(wire::calibration::Kind::DepthCamera(wire::DepthCamera { depth: Some(camera), depth_scale, .. })) =
            &self.calibration.kind
        else {
            panic!("no camera")
        };
        let mut errors = Vec::new();
        for (seconds, pose) in poses.0.iter().step_by(11) {
            let depth = raw(self.frames[(seconds * 1e9 / STEP_NS as f64).round() as usize - 1].depth.as_ref().unwrap());
            for (pixel, &units) in (0..).zip(depth.data.as_chunks().0).step_by(173) {
                let (z, [u, v]) = (
                    f64::from(u16::from_le_bytes(units)) * depth_scale,
                    [pixel % camera.width, pixel / camera.width].map(f64::from),
                );
                let at = pose * Point3::new((u - camera.cx) / camera.fx * z, (v - camera.cy) / camera.fy * z, z);
                let near = (0..27)
                    .filter_map(|n| faces.get(&(cell(at) + Vector3::new(n % 3 - 1, n / 3 % 3 - 1, n / 9 - 1))))
                    .flatten();
                let nearest = near.min_by(|a, b| (a.0 - at).norm().total_cmp(&(b.0 - at).norm()));
                errors.extend(
                    (0.1..3.0)
                        .contains(&z)
                        .then(|| nearest.map_or(VOXEL, |(centre, normal)| (at - centre).dot(normal).abs().min(VOXEL))),
                );
            }
        }
        errors.iter().sum::<f64>() / errors.len() as f64
    }
}

impl Record {
    async fn weigh(&mut self, daemon: &Daemon) {
        sleep(Duration::from_millis(50)).await;
        self.resident_mib = self.resident_mib.max(daemon.metric("process_resident_memory_bytes").await / 1048576.0);
    }

    /// Of a daemon that is about to end.
    async fn count(&mut self, daemon: &Daemon) {
        daemon
            .status()
            .await
            .actors
            .into_iter()
            .for_each(|actor| *self.restarts.entry(actor.name).or_default() += actor.restarts);
    }
}

/// A viewer that stays for a few deltas, and a planner that asks round the robot, over and over.
async fn visit(url: String, seed: u64) {
    let mut random = SmallRng::seed_from_u64(seed);
    loop {
        let mut rpc = dial(&url);
        let mut viewer = Subscriber::open(rpc.clone(), wire::WatchMeshRequest::default()).await.unwrap();
        for _ in 0..random.random_range(1..12) {
            viewer.advance().await.unwrap();
        }
        let graph = rpc.get_graph(wire::GetGraphRequest::default()).await.unwrap().into_inner();
        let wire::Vector3 { x, y, z } =
            graph.nodes.choose(&mut random).and_then(|node| node.position).unwrap_or_default();
        let points = Vec::from_iter((0..600).map(|at| [x, y, z][at % 3] + random.random_range(-1.5..1.5)));
        let answer = rpc.get_distances(wire::GetDistancesRequest { points, ..Default::default() }).await.unwrap();
        assert_eq!(answer.into_inner().occupancy.len(), 200);
        sleep(Duration::from_millis(random.random_range(100..1500))).await;
    }
}
