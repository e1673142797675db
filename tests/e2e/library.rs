//! The public Rust API: the embedded mapper, and the client against the real daemon.

use std::mem::ManuallyDrop;

use futures_util::FutureExt;
use voxeld::{
    Calibration, Camera, Client, Config, ConnectOptions, DepthFrame, ErrorKind, Image, Lens, Mapper, Measurement,
    MeshFollower, PixelFormat, Pose, Stamp, StampedPose, WatchOptions,
};

use crate::support::scene::{self, SENSOR, Shot, assert_is_painted, sweep};
use crate::support::{Daemon, Folder, Mesh, Proxy, assert_mentions, mesh_of, patiently, until, wire};
use crate::tls::Authority;

impl From<voxeld::Mesh> for Mesh {
    fn from(mesh: voxeld::Mesh) -> Self {
        Self { vertices: mesh.vertices().into(), colors: mesh.colors().into(), triangles: mesh.triangles().into() }
    }
}

fn config() -> Config {
    Config::from_toml("[volume]\nvoxel = \"4cm\"\n[backend]\ncorrect = \"off\"").unwrap()
}

/// What [`sweep`] sends, in the library's types.
fn measurements(numbers: impl IntoIterator<Item = i64>) -> Vec<Measurement> {
    measurements_of(numbers.into_iter().map(Shot::number))
}

fn measurements_of(shots: impl Iterator<Item = Shot>) -> Vec<Measurement> {
    let wire::Camera { width, height, fx, fy, cx, cy, .. } = scene::camera();
    let camera = Camera::new(width, height, [fx, fy, cx, cy], Lens::Pinhole).unwrap();
    let mut measurements = vec![Calibration::depth_camera(SENSOR, camera).unwrap().into()];
    for shot in shots {
        let (stamp, [depth, _]) = (Stamp::from_nanos(shot.stamp_ns), shot.files());
        let color = Image::raw(width, height, PixelFormat::Rgb8, 0, shot.colors(&scene::camera()).into_flattened());
        measurements.push(StampedPose::of_body(stamp, Pose::new(shot.position, [0.0, 0.0, 0.0, 1.0]).unwrap()).into());
        measurements.push(DepthFrame::new(SENSOR, stamp, Image::encoded(depth)).with_color(color.unwrap()).into());
    }
    measurements
}

async fn feed(client: &Client, numbers: impl IntoIterator<Item = i64>) -> voxeld::Result<String> {
    let mut stream = client.feed_lossless().await?;
    for measurement in measurements(numbers) {
        stream.send(measurement).await?;
    }
    Ok(patiently("the summary", stream.finish()).await?.to_string())
}

/// Follows, through errors of the link, until the replica holds the daemon's patches.
async fn reach(follower: &mut MeshFollower, daemon: &Daemon) {
    let checksum = daemon.settled().await.checksum;
    until("the replica", async || match follower.advance().await {
        Ok(replica) => replica.checksum() == checksum,
        Err(error) if error.kind() == ErrorKind::Link => false,
        Err(error) => panic!("{error}"),
    })
    .await;
}

#[tokio::test]
async fn a_mapper_makes_the_daemons_mesh_even_inside_a_runtime() {
    let (mapper, folder) = (Mapper::new(&config()).unwrap(), Folder::new());
    assert_eq!(mapper.mesh().unwrap(), voxeld::Mesh::default());
    measurements(0..5).into_iter().for_each(|measurement| mapper.push(measurement));
    mapper.mesh().unwrap().write_ply(folder.path("mesh.ply")).unwrap();
    assert_eq!((mapper.flush().to_string(), mapper.warnings()), ("5 of 5 frames integrated".into(), vec![]));
    assert_is_painted(&mapper.mesh().unwrap().into());
    assert_eq!(folder.mesh("mesh.ply"), mesh_of("", sweep(0..5)).await);
}

#[test]
fn a_mapper_counts_and_names_a_faulty_frame_and_goes_on() {
    let mapper = Mapper::new(&config()).unwrap();
    measurements(0..1).into_iter().for_each(|measurement| mapper.push(measurement));
    let stamp = Stamp::from_nanos(Shot::number(1).stamp_ns);
    mapper.push(StampedPose::of_body(stamp, Pose::identity()));
    mapper.push(DepthFrame::new(SENSOR, stamp, Image::encoded(b"no image".into())));
    measurements(2..3).into_iter().for_each(|measurement| mapper.push(measurement));
    assert_eq!(mapper.flush().to_string(), "2 of 3 frames integrated, 1 dropped as invalid");
    assert_mentions(&mapper.warnings().concat(), &["100.100000 s", "depth: data:", "PNG"]);
    assert_is_painted(&mapper.mesh().unwrap().into());
}

#[test]
fn a_live_mapper_accounts_for_a_burst_of_frames() {
    let mut config = config();
    config.set("live.queue", "1").unwrap();
    let mapper = Mapper::live(&config).unwrap();
    measurements(0..50).into_iter().for_each(|measurement| mapper.push(measurement));
    let counts = mapper.flush();
    let shed = counts.dropped.get("overload").copied().unwrap_or(0);
    assert!(counts.received == 50 && counts.integrated > 0 && counts.integrated + shed == 50, "{counts}");
}

#[tokio::test]
async fn a_live_mapper_that_loses_its_track_waits_for_no_earlier_submap() {
    if std::env::var_os("VOXELD_FAULTS").is_none() {
        let stalled = Folder::new().this_test().env("VOXELD_FAULTS", "meshing:3600000:1:1");
        return assert_mentions(&stalled.succeeds().await.stdout, &["1 passed"]);
    }
    let mut config = config();
    config.set("poses.source", "estimate").unwrap();
    // Dropped, it would wait for the actor that sleeps.
    let mapper = ManuallyDrop::new(Mapper::live(&config).unwrap());
    for burst in 0..4 {
        let shots =
            (0..3).map(|number| Shot { stamp_ns: Shot::number(100 * burst + number).stamp_ns, ..Shot::number(number) });
        for measurement in measurements_of(shots).into_iter().filter(|it| !matches!(it, Measurement::Pose { .. })) {
            mapper.push(measurement);
            mapper.flush();
        }
    }
    assert_eq!(mapper.flush().to_string(), "12 of 12 frames integrated");
    assert_mentions(&mapper.warnings().concat(), &["the track was lost"]);
}

#[tokio::test]
async fn a_client_feeds_controls_and_follows_the_daemon() {
    let daemon = Daemon::start("").await;
    let client = Client::connect(&daemon.address.to_string()).await.unwrap();
    assert_eq!(feed(&client, 0..3).await.unwrap(), "3 of 3 frames integrated");
    client.pause().await.unwrap();
    assert_eq!(feed(&client, 3..4).await.unwrap(), "0 of 1 frames integrated, 1 dropped as paused");
    client.resume().await.unwrap();
    feed(&client, 4..5).await.unwrap();

    let mut follower = client.follow_mesh(WatchOptions::default());
    while !patiently("a delta", follower.advance()).await.unwrap().is_caught_up() {}
    let (replica, map) = (follower.replica(), daemon.settled().await);
    assert_eq!((replica.triangle_count(), replica.checksum()), (map.triangles, map.checksum));
    assert_eq!(replica.stamp(), Some(Stamp::from_nanos(Shot::number(4).stamp_ns)));
    let mesh = Mesh::from(replica.mesh().unwrap());
    assert_is_painted(&mesh);
    mesh.assert_matches(&mesh_of("", sweep([0, 1, 2, 4])).await, 1e-5);

    client.reset().await.unwrap();
    let replica = patiently("the reset", follower.advance()).await.unwrap();
    assert_eq!(replica.mesh().unwrap(), voxeld::Mesh::default());
}

#[tokio::test]
async fn a_follower_loses_nothing_to_a_dropped_future_or_a_broken_link() {
    let daemon = Daemon::start("").await;
    let link = Proxy::to(daemon.address, 1e6).await;
    let mut follower = Client::connect(&link.url).await.unwrap().follow_mesh(WatchOptions::default());
    daemon.fuse(sweep(0..3)).await;
    let checksum = daemon.settled().await.checksum;
    until("the mesh", async || follower.advance().now_or_never().is_some_and(|it| it.unwrap().checksum() == checksum))
        .await;

    link.set_broken(true);
    until("the break", async || follower.advance().await.is_err_and(|error| error.kind() == ErrorKind::Link)).await;
    assert_eq!(follower.replica().checksum(), checksum);
    daemon.fuse(sweep(20..23)).await;
    link.set_broken(false);
    reach(&mut follower, &daemon).await;
}

#[tokio::test]
async fn a_follower_waits_for_a_free_place() {
    let daemon = Daemon::start("--set server.max_subscribers=1").await;
    daemon.fuse(sweep(0..1)).await;
    let mut other = daemon.subscribe().await;
    other.catch_up().await;
    let mut follower = Client::connect(&daemon.url).await.unwrap().follow_mesh(WatchOptions::default());
    let refusal = follower.advance().await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Link);
    assert_mentions(&refusal.to_string(), &["server.max_subscribers"]);

    drop(other);
    until("a place", async || follower.advance().await.is_ok_and(|replica| replica.triangle_count() > 0)).await;
}

#[tokio::test]
async fn a_feed_says_why_it_ended() {
    let daemon = Daemon::start("--set server.max_message=1KiB").await;
    let error = feed(&Client::connect(&daemon.url).await.unwrap(), 0..20).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Input, "{error}");
    assert_mentions(&error.to_string(), &["server.max_message"]);
}

#[tokio::test]
async fn a_client_shows_its_token_and_certificate_and_prints_neither() {
    let (folder, token) = (Folder::new(), "secret-for-writing-1");
    let authority = Authority::new(&folder, "ca");
    ["server", "client"].into_iter().for_each(|name| authority.issue(name));
    let serve = folder.serve("--tls-cert server.pem --tls-key server.key --tls-client-ca ca.pem");
    let daemon = serve.env("VOXELD_WRITE_TOKEN", token).listen().await;
    let options = ConnectOptions::default()
        .with_ca(folder.read("ca.pem"))
        .with_identity(folder.read("client.pem"), folder.read("client.key"));

    let refusal = feed(&Client::connect_with(&daemon.url, &options).await.unwrap(), 0..1).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Input, "{refusal}");
    let options = options.with_token(token);
    let client = Client::connect_with(&daemon.url, &options).await.unwrap();
    assert_eq!(feed(&client, 0..1).await.unwrap(), "1 of 1 frames integrated");
    let printed = format!("{options:?} {client:?} {:?}", client.follow_mesh(WatchOptions::default()));
    assert!(!printed.contains(token) && !printed.contains("PRIVATE"), "{printed}");
}
