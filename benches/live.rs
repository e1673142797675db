//! The live path on a TUM RGB-D recording: `cargo bench --bench live -- FOLDER`. With no folder, it takes
//! `rgbd_dataset_freiburg1_xyz` from `VOXELD_DATA`.
//!
//! It replays the recording at its own pace into a daemon with 1 cm voxels, first with one subscriber and then with
//! twenty. A frame's latency runs from the start of its sending to a subscriber's receipt of a delta whose stamp covers
//! it. Sender and subscribers share the daemon's computer.

// Messages are built with `..Default::default()`, so that a new field breaks nothing.
#![allow(clippy::needless_update)]

#[path = "../tests/e2e/support/dataset.rs"]
mod dataset;
#[allow(dead_code, unused_imports)]
#[path = "../tests/e2e/support/mod.rs"]
mod support;

use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use crate::dataset::Tum;
use crate::support::scene::{SENSOR, calibration};
use crate::support::{Daemon, Feed, Folder, Item, Proxy, Subscriber, dial, wire};

/// 1 Mbit/s, in bytes.
const THROTTLE: f64 = 1e6 / 8.0;

/// When a stamp was sent, or was first shown.
type Event = (i64, Instant);

#[tokio::main]
async fn main() {
    // `cargo test --all-targets` runs this too, without the flag and perhaps without the data.
    if std::env::args().any(|argument| argument == "--bench") {
        let folder = std::env::args().skip(1).find(|argument| !argument.starts_with("--"));
        let recording = folder.map_or_else(Tum::xyz, |folder| Tum::open(folder.into()));
        run(&recording, 1, 0).await;
        run(&recording, 19, 1).await;
    }
}

async fn run(recording: &Tum, direct: usize, throttled: usize) {
    let daemon = Folder::new().voxeld("serve --voxel 0.01").listen().await;
    let (proxy, (ending, end)) = (Proxy::to(daemon.address, THROTTLE).await, watch::channel(None));
    let mut followers = Vec::new();
    for url in [vec![&daemon.url; direct], vec![&proxy.url; throttled]].concat() {
        let subscriber = Subscriber::open(dial(url), wire::WatchMeshRequest::default()).await.unwrap();
        followers.push(tokio::spawn(follow(subscriber, end.clone())));
    }

    let (mut sent, counts) = replay(recording, &daemon).await;
    let fused = daemon.poses(counts.integrated as usize).await;
    sent.retain(|&(stamp, _)| fused.iter().any(|pose| pose.stamp_ns == stamp));
    let map = daemon.settled().await;
    ending.send_replace(Some(fused.last().unwrap().stamp_ns));
    let followed: Vec<_> = join_all(followers).await.into_iter().map(Result::unwrap).collect();

    println!("{} subscribers, {throttled} of them at 1 Mbit/s", direct + throttled);
    let shed = counts.dropped.get("overload").unwrap_or(&0);
    println!(
        "  frames: {} sent, {} fused, {shed} shed; dropped: {:?}",
        counts.received, counts.integrated, counts.dropped
    );
    report("direct", &sent, &followed[..direct]);
    report("throttled", &sent, &followed[direct..]);
    let equal = followed.iter().all(|(subscriber, _)| subscriber.holds(&map));
    println!("  all checksums equal the daemon's: {equal} ({} triangles)", map.triangles);
    daemon.stop().await;
    assert!(equal);
}

/// Sends each frame when it is due, after the poses that bracket it.
async fn replay(recording: &Tum, daemon: &Daemon) -> (Vec<Event>, wire::FrameCounts) {
    let frames: Vec<_> = (0..recording.depth.len()).map(|number| recording.frame(number)).collect();
    let feed = Feed::live(daemon).await;
    feed.send([Item::Calibration(calibration(SENSOR, recording.rig()))]).await;
    let (start, first, mut posed, mut sent) = (Instant::now(), frames[0].stamp_ns, 0, Vec::new());
    for frame in frames {
        sleep_until(start + Duration::from_nanos(frame.stamp_ns.abs_diff(first))).await;
        sent.push((frame.stamp_ns, Instant::now()));
        let needed =
            recording.poses.len().min(recording.poses.partition_point(|pose| pose.stamp_ns < frame.stamp_ns) + 1);
        feed.send(recording.poses[posed..needed].iter().cloned().map(Item::Pose).chain([Item::Depth(frame)])).await;
        posed = needed;
    }
    (sent, feed.finish().await.unwrap().counts)
}

/// Applies deltas until one shows the stamp that `end` comes to hold.
async fn follow(mut subscriber: Subscriber, mut end: watch::Receiver<Option<i64>>) -> (Subscriber, Vec<Event>) {
    let mut shown = Vec::<Event>::new();
    loop {
        let newest = shown.last().map(|&(stamp, _)| stamp);
        tokio::select! {
            _ = end.wait_for(|&last| last.is_some() && last <= newest) => return (subscriber, shown),
            delta = subscriber.advance() => shown.extend(delta.unwrap().stamp_ns.map(|stamp| (stamp, Instant::now()))),
        }
    }
}

fn report(kind: &str, sent: &[Event], followed: &[(Subscriber, Vec<Event>)]) {
    let mut latencies = Vec::new();
    for (_, shown) in followed {
        let covered = |stamp| shown.iter().find(|&&(newest, _)| newest >= stamp).unwrap().1;
        latencies.extend(sent.iter().map(|&(stamp, at)| (covered(stamp) - at).as_secs_f64() * 1e3));
    }
    latencies.sort_by(f64::total_cmp);
    if let Some(most) = latencies.last() {
        let [p50, p99] = [50, 99].map(|percent| latencies[(latencies.len() * percent).div_ceil(100) - 1]);
        let megabytes = followed.iter().map(|(it, _)| it.bytes as f64 / 1e6).sum::<f64>() / followed.len() as f64;
        println!(
            "  {kind}: p50 {p50:.0} ms, p99 {p99:.0} ms, max {most:.0} ms from frame to delta; {megabytes:.1} MB each"
        );
    }
}
