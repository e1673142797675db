//! The store under crashes and at size: `cargo bench --bench store -- [kills|resume]`.

// Messages are built with `..Default::default()`, so that a new field breaks nothing.
#![allow(clippy::needless_update)]

#[allow(dead_code, unused_imports)]
#[path = "../tests/e2e/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::prelude::*;

use crate::support::scene::{STEP, Shot, calibrated, sweep};
use crate::support::{Feed, Folder};

#[tokio::main]
async fn main() {
    if support::is_asked("kills") {
        let lost = join_all((0..5).map(kills)).await.concat();
        println!(
            "{} kills: the map opened each time, and lost at most {:.1} s",
            lost.len(),
            lost.iter().fold(0.0, |a: f64, b| a.max(*b))
        );
    }
    if support::is_asked("resume") {
        resume().await;
    }
}

/// Kills the daemon of one map 20 times, while it is fed at 10 Hz. Gives the seconds that each kill lost.
async fn kills(seed: u64) -> Vec<f64> {
    let (folder, random, mut saved, mut lost) = (Folder::new(), &mut SmallRng::seed_from_u64(seed), 0, Vec::new());
    for _ in 0..20 {
        let daemon = folder.voxeld("serve --map map --same-frame --set submap.frames=25").listen().await;
        let (feed, mut ticks, mut sent) =
            (Feed::live(&daemon).await, tokio::time::interval(Duration::from_millis(100)), 0);
        feed.send(calibrated([])).await;
        // Half of the kills fall round a save.
        let seconds = if random.random() { random.random_range(0.0..8.0) } else { random.random_range(2.95..3.3) };
        let feeding = async {
            loop {
                ticks.tick().await;
                feed.send(Shot::number(sent).items()).await;
                sent += 1;
            }
        };
        let _: Result<(), _> = tokio::time::timeout(Duration::from_secs_f64(seconds), feeding).await;
        drop(daemon);
        let frames = folder.inspect("map").await["frames"].as_i64().unwrap();
        assert!(frames >= saved, "frames that had been saved are gone");
        lost.push((sent - (frames - std::mem::replace(&mut saved, frames))) as f64 / 10.0);
    }
    lost
}

/// Makes a map of 1 GB, kills its daemon, and times the next one from its start until a frame is fused.
async fn resume() {
    let folder = Folder::new();
    let serve = || folder.voxeld("serve --map map --voxel 0.005 --levels 1 --memory 256MiB").listen();
    let (daemon, mut strides) = (serve().await, 0_i64..);
    while daemon.status().await.store.unwrap().bytes < 1_000_000_000 {
        let shot = |number: i64| Shot { stamp_ns: number * 10 * STEP, position: [1.5 * number as f64, 0.0, 0.0] };
        daemon.fuse(calibrated(strides.by_ref().take(10).map(shot).flat_map(Shot::items))).await;
    }
    drop(daemon);
    let start = Instant::now();
    let daemon = serve().await;
    daemon.fuse(sweep(0..1)).await;
    let (seconds, map) = (start.elapsed().as_secs_f64(), daemon.status().await.map.unwrap());
    println!("resumed {} submaps of 1 GB after a kill, and fused a frame, in {seconds:.2} s", map.submaps);
    let (start, mut subscriber) = (Instant::now(), daemon.subscribe().await);
    subscriber.catch_up().await;
    let (megabytes, resident) =
        (subscriber.bytes as f64 / 1e6, daemon.metric("process_resident_memory_bytes").await / 1e6);
    println!(
        "a subscriber got {megabytes:.0} MB in {:.1} s; the daemon then held {resident:.0} MB",
        start.elapsed().as_secs_f64()
    );
}
