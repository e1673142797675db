//! What a planner gets from a LiDAR: `cargo bench --bench planning`.
//!
//! A simulated 128-beam laser flies round a yard at 10 Hz, into a daemon with 20 cm voxels and one subscriber. Then
//! queries are timed on that map, and last how soon a new obstacle shows while the laser goes on.

// Messages are built with `..Default::default()`, so that a new field breaks nothing.
#![allow(clippy::needless_update)]

#[allow(dead_code, unused_imports)]
#[path = "../tests/e2e/support/mod.rs"]
mod support;

use std::f32::consts::TAU;
use std::time::{Duration, Instant};

use rand::prelude::*;
use voxeld::{Calibration, Client, Cloud, Config, Mapper, Pose, Stamp, StampedPose};

use crate::support::{Daemon, Folder};

const POINTS: usize = 1 << 20;

#[tokio::main]
async fn main() -> voxeld::Result<()> {
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let folder = Folder::new();
    folder.voxeld("simulate yard --sensor lidar --beams 128 --out in").succeeds().await;
    let daemon = folder.voxeld("serve --voxel 0.2 --map map --set store.final_mesh=false").listen().await;
    let mut subscriber = daemon.subscribe().await;
    tokio::spawn(async move { while subscriber.advance().await.is_ok() {} });
    print!("live: {}", daemon.client("replay in --to").succeeds().await.stdout);
    let status = daemon.status().await;
    status
        .actors
        .iter()
        .for_each(|it| println!("  {}: busy for {:.1} s of 30, {} overruns", it.name, it.busy_s, it.overruns));

    let random = &mut SmallRng::seed_from_u64(1);
    let points: Vec<_> =
        (0..POINTS).map(|_| [-25.0..25.0, -18.0..18.0, 0.0..4.0].map(|it| random.random_range(it))).collect();
    let client = Client::connect(&daemon.url).await?;
    for state in ["first", "resident"] {
        let start = Instant::now();
        client.distances(&points).await?;
        println!("RPC, {state}: {:.2} million points a second", POINTS as f64 / 1e6 / start.elapsed().as_secs_f64());
    }
    daemon.stop().await;

    let mut config = Config::from_toml("volume.voxel = 0.2\nstore.same_frame = true")?;
    config.set("store.folder", &folder.path("map").to_string_lossy())?;
    let mapper = Mapper::new(&config)?;
    for state in ["first", "resident"] {
        let start = Instant::now();
        mapper.distances(&points)?;
        println!(
            "library, {state}: {:.2} million points a second",
            POINTS as f64 / 1e6 / start.elapsed().as_secs_f64()
        );
    }
    obstacles(&folder.voxeld("serve --voxel 0.2").listen().await).await
}

/// A sweep of 128 x 1024 beams in a round hall, with a panel 5 m off in one of 32 directions.
fn hall(direction: usize) -> Vec<[f32; 3]> {
    let beam = |index: usize| {
        let ((sin, cos), slope) =
            (((index / 128) as f32 * TAU / 1024.0).sin_cos(), (index % 128) as f32 / 175.0 - 0.47);
        let wall = if index / 128 / 32 == direction { 5.0 } else { 20.0 };
        let level = if slope < 0.0 { f32::min(wall, -1.8 / slope) } else { wall };
        [level * cos, level * sin, level * slope]
    };
    (0..128 * 1024).map(beam).collect()
}

/// Each frame has the panel somewhere else. The time runs from the start of its sending until a query shows it.
async fn obstacles(daemon: &Daemon) -> voxeld::Result<()> {
    let client = Client::connect(&daemon.url).await?;
    let (mut feed, halls, mut waits) = (client.feed().await?, Vec::from_iter((0..32).map(hall)), Vec::new());
    feed.send(Calibration::lidar("laser")?).await?;
    let mut ticks = tokio::time::interval(Duration::from_millis(100));
    for frame in 0..300 {
        let (direction, stamp) = (frame * 5 % 32, Stamp::from_seconds(frame as f64 / 10.0));
        let (sin, cos) = ((direction as f64 + 0.5) * f64::from(TAU) / 32.0).sin_cos();
        let is_near = async || client.distances(&[[4.8 * cos, 4.8 * sin, 0.0]]).await.map(|it| it[0].distance < 0.3);
        assert!(!is_near().await?, "the last panel there has not been cleared");
        ticks.tick().await;
        let start = Instant::now();
        feed.send(StampedPose::of_body(stamp, Pose::identity())).await?;
        feed.send(Cloud::from_points("laser", stamp, &halls[direction], None)?).await?;
        while !is_near().await? {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        waits.push(start.elapsed().as_secs_f64() * 1e3);
    }
    waits.sort_by(f64::total_cmp);
    println!("a new obstacle: p50 {:.0} ms, p99 {:.0} ms, max {:.0} ms", waits[149], waits[296], waits[299]);
    feed.finish().await.map(|counts| println!("  {counts}"))
}
