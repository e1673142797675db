//! More frames than the daemon can take, budgets that it cannot keep, and subscribers that lag.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use tonic::transport::Endpoint;

use crate::support::scene::*;
use crate::support::wire::{self, mapping_client::MappingClient};
use crate::support::{Daemon, Feed, Item, Proxy, Subscriber, assert_mentions, dial, tally, until};

const MIB: f64 = (1 << 20) as f64;

#[tokio::test]
async fn overload_sheds_frames_by_name_and_leaves_memory_bounded() {
    // 400 frames take 470 MiB, and a queue of them 2.4 MiB.
    let (frames, large) = (400, pinhole(640, 640.0));
    let data = 1.5_f32.to_le_bytes().repeat((large.width * large.height) as usize).into();
    let depth = wire::Image { data, ..raw_image(&large, wire::Encoding::F32Le, []) };
    for actor in ["ingest", "integration"] {
        let daemon = Daemon::with_faults(&format!("{actor}:200:1:1000"), "--set live.queue=2").await;
        let memory = async || daemon.metric("process_resident_memory_bytes").await / MIB;
        let (feed, start) = (Feed::live(&daemon).await, memory().await);
        feed.send(calibrated([])).await;
        for number in 0..frames {
            let shot = Shot { position: [0.0; 3], ..Shot::number(number) };
            feed.send([Item::Pose(shot.pose()), Item::Depth(shot.frame_of(depth.clone(), None))]).await;
            if number % 50 == 49 {
                let grown = memory().await - start;
                assert!(grown < 100.0, "{grown:.0} MiB more after {number} frames");
            }
        }
        let counts = feed.finish().await.unwrap().counts;
        let shed = frames as u64 - counts.integrated;
        assert!(counts.integrated > 0 && shed > 0, "{counts:?}");
        assert_eq!(
            [counts.clone(), daemon.frames().await],
            [(); 2].map(|()| tally(counts.integrated, &[("overload", shed)]))
        );
        assert_eq!(daemon.metric(r#"voxeld_frames_dropped_total{reason="overload"}"#).await, shed as f64);
        assert_eq!(daemon.metric(r#"voxeld_frames_dropped_total{reason="no_pose"}"#).await, 0.0);
        assert_mentions(&daemon.log(), &["dropped as overload", "does not keep up"]);
    }
}

#[tokio::test]
async fn a_lossless_sender_is_made_to_wait() {
    let daemon = Daemon::with_faults("integration:20:1:1000", "--set live.queue=1").await;
    assert_eq!(daemon.feed(sweep(0..12)).await.counts, tally(12, &[]));
}

#[tokio::test]
async fn a_subscriber_that_never_reads_is_owed_no_backlog() {
    let daemon = Daemon::start("--voxel 0.01 --set live.mesh_interval=0s").await;
    // With a small window, what it does not read stays with the daemon.
    let link = Endpoint::from_shared(daemon.url.clone()).unwrap().initial_stream_window_size(16 << 10).connect_lazy();
    let mut asleep = Subscriber::open(MappingClient::new(link), wire::WatchMeshRequest::default()).await.unwrap();
    let (mut awake, mut frames, mut map) = (daemon.subscribe().await, 0, wire::MapSize::default());
    while (awake.bytes as f64) < 5.0 * MIB {
        daemon.fuse(sweep([frames])).await;
        (frames, map) = (frames + 1, daemon.settled().await);
        awake.reach(&map).await;
    }
    assert_eq!(daemon.frames().await, tally(frames as u64, &[]));
    asleep.reach(&map).await;
    let backlog = asleep.bytes as f64 - map.patch_bytes as f64;
    assert!(backlog < MIB, "{backlog} bytes were kept for it");
}

/// Which of eight frames, each of its own stretch of the wall, gave it colour.
async fn colored_frames(daemon: &Daemon, feed: Feed) -> Vec<i64> {
    let shot = |number| Shot { stamp_ns: 100 * STEP * number, position: [2.0 * number as f64, 0.0, 0.0] };
    feed.send(calibrated([])).await;
    // One at a time, since frames that queue put integration over its budget too.
    for number in 0..8 {
        feed.send(shot(number).items()).await;
        until("the frame", async || daemon.frames().await.integrated > number as u64).await;
    }
    assert_eq!(feed.finish().await.unwrap().counts, tally(8, &[]));
    let mesh = daemon.export().await;
    let colored = mesh.vertices.iter().zip(&mesh.colors).filter(|(_, color)| !is_grey(color));
    Vec::from_iter(BTreeSet::from_iter(colored.map(|([x, ..], _)| (x / 2.0).round() as i64)))
}

#[tokio::test]
async fn over_budget_only_every_fourth_live_frame_keeps_its_colour() {
    for actor in ["ingest", "integration"] {
        let flags = format!("--set live.queue=16 --set live.{actor}_budget=1us");
        let overruns = format!(r#"voxeld_budget_overruns_total{{actor="{actor}"}}"#);

        let daemon = Daemon::start(&flags).await;
        assert_eq!(colored_frames(&daemon, Feed::live(&daemon).await).await, [0, 4]);
        assert_eq!((daemon.actor(actor).await.overruns, daemon.metric(&overruns).await), (8, 8.0));

        let daemon = Daemon::start(&flags).await;
        assert_eq!(colored_frames(&daemon, Feed::lossless(&daemon).await).await, Vec::from_iter(0..8));
        assert_eq!(daemon.metric(&overruns).await, 0.0);
    }
}

#[tokio::test]
async fn slow_meshing_covers_more_frames_at_once_and_holds_none_up() {
    let daemon = Daemon::with_faults("meshing:300:1:1000", "--set live.mesh_interval=0s").await;
    let sound = Daemon::start("").await;
    let items = sweep(0..30);
    daemon.fuse(items.clone()).await;
    sound.fuse(items).await;
    assert_eq!(daemon.settled().await.checksum, sound.settled().await.checksum);
    assert!(daemon.metric(r#"voxeld_stage_duration_seconds_count{stage="mesh"}"#).await < 30.0);
    until("an overrun", async || daemon.actor("meshing").await.overruns > 0).await;
}

#[tokio::test]
async fn twenty_subscribers_of_which_one_is_throttled_end_with_the_same_mesh() {
    let daemon = Daemon::start("--set live.mesh_interval=0s").await;
    let slow = Proxy::to(daemon.address, 1e6 / 8.0).await;
    let mut subscribers = join_all((1..20).map(|_| daemon.subscribe())).await;
    subscribers.push(Subscriber::open(dial(&slow.url), wire::WatchMeshRequest::default()).await.unwrap());
    assert_eq!(daemon.status().await.subscribers, 20);

    let feed = Feed::live(&daemon).await;
    let mapping = async {
        feed.send(calibrated([])).await;
        // The sender waits for each frame's mesh, so that the subscribers get many versions of it.
        for number in 0..20 {
            feed.send(Shot::number(number).items()).await;
            until("the frame", async || daemon.frames().await.integrated > number as u64).await;
            daemon.settled().await;
        }
        assert_eq!(feed.finish().await.unwrap().counts, tally(20, &[]));
        daemon.settled().await
    };
    let map = tokio::select! {
        map = mapping => map,
        _ = join_all(subscribers.iter_mut().map(async |it| while it.advance().await.is_ok() {})) => panic!("all ended"),
    };
    join_all(subscribers.iter_mut().map(|subscriber| subscriber.reach(&map))).await;
    assert!(subscribers.iter().all(|subscriber| subscriber.patches == subscribers[0].patches));
    assert_is_painted(&subscribers[19].mesh());
}
