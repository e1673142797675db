//! The live path: `cargo bench --bench live -- [xyz|fast|pinned]`. `xyz` needs that recording in `VOXELD_DATA`.
//!
//! Each part plays a recording at its own pace into a daemon with 1 cm voxels. A frame's latency runs from the start of its
//! sending to a subscriber's receipt of a delta whose stamp covers it. Sender and subscribers share the daemon's computer.

// Messages are built with `..Default::default()`, so that a new field breaks nothing.
#![allow(clippy::needless_update)]

#[allow(dead_code)]
#[path = "../tests/e2e/support/dataset.rs"]
mod dataset;
#[allow(dead_code, unused_imports)]
#[path = "../tests/e2e/support/mod.rs"]
mod support;
#[path = "support/tape.rs"]
mod tape;

use std::time::Duration;

use futures_util::future::join_all;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::support::{Daemon, Feed, Flight, Folder, Item, Proxy, Subscriber, Trajectory, dial, is_asked, wire};
use crate::tape::{raw, stamp_of, tape};

/// 1 Mbit/s, in bytes.
const THROTTLE: f64 = 1e6 / 8.0;

const SETTLING_NS: i64 = 500_000_000;

/// When a stamp was sent, or was first shown.
type Event = (i64, Instant);

#[tokio::main]
async fn main() {
    let flags = std::env::var("FLAGS").unwrap_or_default();
    let serve = |poses: &str| Folder::new().voxeld(&format!("serve --voxel 0.01 --poses {poses} {flags}"));
    if is_asked("xyz") {
        let items = tape(&dataset::folder("rgbd_dataset_freiburg1_xyz"), "").await;
        for (direct, throttled) in [(1, 0), (19, 1)] {
            run(&serve("given").listen().await, &items, direct, throttled).await;
        }
    }
    if is_asked("fast") {
        let (daemon, (flight, items)) = (serve("estimate").listen().await, room(60).await);
        run(&daemon, &items, 1, 0).await;
        report_tracking(&daemon, &flight).await;
        sleep(Duration::from_secs(30)).await;
        let before = daemon.cpu_seconds();
        sleep(Duration::from_secs(20)).await;
        println!("  idle afterwards: {:.2} % of a core", (daemon.cpu_seconds() - before) * 5.0);
    }
    if is_asked("pinned") {
        // The daemon inherits the one core from this thread.
        let (all, mut one) = (sched_getaffinity(None).unwrap(), CpuSet::new());
        one.set((0..CpuSet::MAX_CPU).find(|&core| all.is_set(core)).unwrap());
        sched_setaffinity(None, &one).unwrap();
        let daemon = serve("estimate").listen().await;
        sched_setaffinity(None, &all).unwrap();
        let (flight, items) = room(30).await;
        run(&daemon, &items, 1, 0).await;
        report_tracking(&daemon, &flight).await;
    }
}

/// 20 s in the simulated room: raw 640 x 480 depth and colour at this rate, and an IMU with its own camera at 20 Hz.
async fn room(rate: u32) -> (Flight, Vec<Item>) {
    let flight = Flight::of(&format!("room --width 640 --frames {} --odometry-sensors imu,camera", 20 * rate)).await;
    let mut items = tape(&flight.recording, "--poses estimate").await;
    for item in &mut items {
        let images = match item {
            Item::Depth(frame) => vec![&mut frame.depth, &mut frame.color],
            Item::Odometry(wire::OdometryFrame { frame: Some(wire::odometry_frame::Frame::Image(frame)) }) => {
                vec![&mut frame.image]
            }
            _ => Vec::new(),
        };
        images.into_iter().flatten().for_each(|image| *image = raw(image));
    }
    (flight, items)
}

async fn report_tracking(daemon: &Daemon, flight: &Flight) {
    let status = daemon.status().await;
    let error = Trajectory::of(&daemon.poses(status.frames.unwrap().integrated as usize).await).error(&flight.truth);
    println!(
        "  tracking: {:?}, {:.1} cm from the true path; {:?}",
        status.tracking.unwrap().frames,
        100.0 * error,
        status.backend.map(|it| it.closures)
    );
    let load = |it: &wire::ActorStatus| format!("{} {:.1} s, {} over budget", it.name, it.busy_s, it.overruns);
    println!(
        "  {:.1} s of processor time; {}",
        daemon.cpu_seconds(),
        Vec::from_iter(status.actors.iter().map(load)).join("; ")
    );
}

async fn run(daemon: &Daemon, items: &[Item], direct: usize, throttled: usize) {
    let (proxy, (ending, end)) = (Proxy::to(daemon.address, THROTTLE).await, watch::channel(None));
    let mut followers = Vec::new();
    for url in [vec![&daemon.url; direct], vec![&proxy.url; throttled]].concat() {
        let subscriber = Subscriber::open(dial(url), wire::WatchMeshRequest::default()).await.unwrap();
        followers.push(tokio::spawn(follow(subscriber, end.clone())));
    }

    let (mut sent, counts) = replay(items, daemon).await;
    let fused = daemon.poses(counts.integrated as usize).await;
    // The frames that waited for odometry's start say nothing of the pace afterwards.
    let started = fused[0].stamp_ns + if counts.dropped.contains_key("no_pose") { SETTLING_NS } else { 0 };
    sent.retain(|&(stamp, _)| stamp >= started && fused.iter().any(|pose| pose.stamp_ns == stamp));
    ending.send_replace(Some(fused.last().unwrap().stamp_ns));
    let mut followed: Vec<_> = join_all(followers).await.into_iter().map(Result::unwrap).collect();

    println!("{} subscribers, {throttled} of them at 1 Mbit/s", direct + throttled);
    let shed = counts.dropped.get("overload").unwrap_or(&0);
    println!(
        "  frames: {} sent, {} fused, {shed} shed; dropped: {:?}",
        counts.received, counts.integrated, counts.dropped
    );
    report("direct", &sent, &followed[..direct]);
    report("throttled", &sent, &followed[direct..]);
    // The backend may still be merging.
    let map = daemon.at_rest().await;
    for (subscriber, _) in &mut followed {
        subscriber.reach(&map).await;
    }
    println!("  each replica ends with the daemon's {} triangles", map.triangles);
}

/// Sends each frame when it is due, after all that comes before it.
async fn replay(items: &[Item], daemon: &Daemon) -> (Vec<Event>, wire::FrameCounts) {
    let (feed, start, mut first, mut sent) = (Feed::live(daemon).await, Instant::now(), None, Vec::new());
    for item in items {
        if let Some(stamp) = stamp_of(item).filter(|_| !matches!(item, Item::Pose(_))) {
            sleep_until(start + Duration::from_nanos((stamp - *first.get_or_insert(stamp)).max(0) as u64)).await;
            sent.extend(matches!(item, Item::Depth(_)).then(|| (stamp, Instant::now())));
        }
        feed.send([item.clone()]).await;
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
