//! The backend at size, and the station under load: `cargo bench --bench fleet -- [graph|robots|link]`.

// Messages are built with `..Default::default()`, so that a new field breaks nothing.
#![allow(clippy::needless_update)]

#[allow(dead_code, unused_imports)]
#[path = "../tests/e2e/support/mod.rs"]
mod support;
#[path = "support/uplink.rs"]
mod uplink;

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use nalgebra::Vector3;
use tokio::time::sleep;

use crate::support::{Daemon, Flight, Folder, Proxy, Trajectory, wire};
use crate::uplink::Uplink;

#[tokio::main]
async fn main() {
    if support::is_asked("graph") {
        graph().await;
    }
    if support::is_asked("robots") {
        robots().await;
    }
    if support::is_asked("link") {
        link().await;
    }
}

async fn caught_up(daemon: &Daemon) -> wire::BackendStatus {
    loop {
        match daemon.status().await.backend.unwrap() {
            status if status.waiting_submaps == 0 => return status,
            _ => sleep(Duration::from_millis(500)).await,
        }
    }
}

/// Eight laps in 1000 submaps that are never merged, and then a ninth at its own pace.
async fn graph() {
    let (flight, folder) = (Flight::of("hall --width 128 --frames 3300").await, Folder::new());
    let odometry = flight.truth.drifted(Vector3::z() * 0.3, Vector3::zeros());
    let daemon = folder.voxeld("serve --voxel 0.08 --set submap.frames=3 --set submap.fuse=false").listen().await;
    flight.feed(&daemon, &odometry.between(0.0, 100.0)).await;
    caught_up(&daemon).await;
    let edges = daemon.rpc().get_graph(wire::GetGraphRequest::default()).await.unwrap().into_inner();
    flight.cut(&folder, "more", &odometry.between(100.0, 200.0));
    let (mut replay, mut longest) = (daemon.client("replay more --poses more.txt --to").spawn(), 0.0);
    while replay.is_running() {
        longest = daemon.status().await.backend.unwrap().solve_s.max(longest);
        sleep(Duration::from_millis(50)).await;
    }
    println!(
        "{} submaps and {} edges: the longest solve took {longest:.2} s; {:?}",
        edges.nodes.len(),
        edges.edges.len(),
        daemon.frames().await
    );
}

/// One robot's uplink from the flat, sent 16 times at its own pace. All share one place, so all are joined and merged.
async fn robots() {
    let (flight, folder) = (Flight::of("flat --width 320").await, Folder::new());
    let voxel = std::env::var("VOXEL").unwrap_or("0.04".into());
    folder
        .voxeld(&format!("map --out own --voxel {voxel} --correct on --set submap.fuse=false"))
        .arg(&flight.recording)
        .succeeds()
        .await;
    let uplink = Uplink::record(&folder, "own").await;
    let (station, start) = (
        folder.voxeld("station --map site --memory 256MiB --set store.final_mesh=false").listen().await,
        Instant::now(),
    );
    let delays = Vec::from_iter((0..16).map(|robot| robot * Duration::from_millis(500)));
    let robots = join_all(delays.iter().map(async |&delay| {
        sleep(delay).await;
        uplink.play(&station.url, format!("robot-{}", delay.as_millis())).await;
    }));
    let (mut backlogs, mut resident) = (Vec::new(), 0.0);
    let watch = async {
        loop {
            sleep(Duration::from_millis(500)).await;
            let made: u64 = delays.iter().map(|&delay| uplink.made(start.elapsed().saturating_sub(delay))).sum();
            let status = station.status().await;
            let arrived: u64 = status.station.unwrap().robots.iter().map(|robot| robot.submaps).sum();
            backlogs.push(made.saturating_sub(arrived) + status.backend.unwrap().waiting_submaps);
            resident = station.metric("process_resident_memory_bytes").await.max(resident);
        }
    };
    tokio::select! { _ = robots => {}, () = watch => {} }
    let (backend, status, seconds) =
        (caught_up(&station).await, station.status().await, flight.truth.0.last().unwrap().0);
    let robots = status.station.unwrap().robots;
    let [submaps, bytes, joined] = robots
        .iter()
        .fold([0; 3], |sums, it| [sums[0] + it.submaps, sums[1] + it.received_bytes, sums[2] + u64::from(it.joined)]);
    println!(
        "the most submaps that waited, in each 5 s: {:?}",
        Vec::from_iter(backlogs.chunks(10).map(|some| some.iter().max().unwrap()))
    );
    println!(
        "{submaps} submaps in {:.0} s, {} merged; {joined} of 16 robots joined; at most {:.0} MiB",
        start.elapsed().as_secs_f64(),
        backend.merged_submaps,
        resident / 1048576.0
    );
    println!(
        "a robot takes {:.1} % of a core and {:.0} kbit/s",
        station.cpu_seconds() / 0.16 / seconds,
        bytes as f64 / 2e3 / seconds
    );
    println!("the site takes {:.1} MB on disk", status.store.unwrap().bytes as f64 / 1e6);
    station.stop().await;
    folder.voxeld("export site --out paths.txt").succeeds().await;
    let error = Trajectory::parse(&folder.text("paths.txt")).error(&flight.truth);
    println!("all paths together lie {:.1} cm from the true one", 100.0 * error);
}

/// A live robot behind 2 Mbit/s and 200 ms each way, with an outage of 60 s and a kill of each side.
async fn link() {
    let (flight, folder) = (Flight::of("corridor --width 320 --frames 3000").await, Folder::new());
    let station = async || folder.voxeld("station --map site").listen().await;
    let mut site = station().await;
    let proxy = Proxy::with_delay(site.address, 2.5e5, Duration::from_millis(200)).await;
    let line = format!(
        "serve --voxel 0.04 --map own --same-frame --name one --station {} --set uplink.farewell=100s",
        proxy.url
    );
    let robot = folder.voxeld(&line).listen().await;
    flight.cut(&folder, "first", &flight.truth.between(0.0, 90.0));
    let mut replay = robot.client("replay first --poses first.txt --to").spawn();
    sleep(Duration::from_secs(15)).await;
    proxy.set_broken(true);
    sleep(Duration::from_secs(60)).await;
    proxy.set_broken(false);
    sleep(Duration::from_secs(8)).await;
    drop(site);
    site = station().await;
    proxy.lead_to(site.address);
    while replay.is_running() {
        sleep(Duration::from_millis(100)).await;
    }
    println!("before its kill: {:?}; {:?}", robot.frames().await, robot.status().await.uplink.unwrap().backlog_submaps);
    drop(robot);

    let robot = folder.voxeld(&line).listen().await;
    flight.cut(&folder, "second", &flight.truth.between(90.0, 100.0));
    robot.client("replay second --poses second.txt --to").succeeds().await;
    println!("after it: {:?}", robot.frames().await);
    robot.stop().await;
    site.stop().await;
    let [own, site] = [folder.inspect("own").await, folder.inspect("site").await];
    println!(
        "the robot has {} submaps with {} frames, and the station {} with {}",
        own["submaps"], own["frames"], site["robots"]["one"], site["frames"]
    );
    assert_eq!([&own["submaps"], &own["frames"]], [&site["robots"]["one"], &site["frames"]]);
}
