//! A running daemon, and the calls that most tests make to it.

use std::net::SocketAddr;

use futures_util::TryStreamExt;
use tonic::transport::{Channel, Endpoint};

use super::command::{Invocation, Output, Process};
use super::feed::Receipt;
use super::wire::{self, mapping_client::MappingClient};
use super::{Feed, Folder, Http, Item, Mesh, Subscriber, eventually, patiently, until};

/// A client with a connection of its own, which it makes at the first call.
pub fn dial(url: &str) -> MappingClient<Channel> {
    MappingClient::new(Endpoint::from_shared(url.to_owned()).unwrap().connect_lazy())
}

/// The mesh that a fresh daemon makes of these items. It must fuse every frame.
pub async fn mesh_of(flags: &str, items: impl IntoIterator<Item = Item>) -> Mesh {
    let daemon = Daemon::start(flags).await;
    daemon.fuse(items).await;
    daemon.export().await
}

impl Folder {
    /// `voxeld serve` with coarse voxels, submaps that stay as they are fused, and times that a loaded computer keeps too.
    /// `flags` may replace them.
    pub fn serve(&self, flags: &str) -> Invocation {
        let times = "--set live.ingest_budget=1min --set live.integration_budget=1min --set live.frozen_after=1h";
        let fixed = "--set backend.correct=off --set submap.fuse=false";
        self.voxeld(&format!("serve --set volume.voxel=4cm {fixed} {times} {flags}"))
    }
}

impl Invocation {
    /// Starts a service on a free port, and waits until it listens.
    pub async fn listen(self) -> Daemon {
        let mut process = self.arg("--listen=127.0.0.1:0").spawn();
        let url = eventually("the daemon to listen", async || {
            assert!(process.is_running(), "the daemon ended at its start");
            Some(process.output().stdout.split_once("listening on ")?.1.split_once('\n')?.0.to_owned())
        });
        let url = url.await;
        let address = url.split_once("://").unwrap().1.parse().unwrap();
        Daemon { url, address, folder: process.folder.clone(), process }
    }
}

/// Its calls use neither a token nor TLS.
pub struct Daemon {
    pub url: String,
    pub address: SocketAddr,
    pub folder: Folder,
    process: Process,
}

impl Daemon {
    pub async fn start(flags: &str) -> Self {
        Folder::new().serve(flags).listen().await
    }

    pub async fn with_faults(faults: &str, flags: &str) -> Self {
        Folder::new().serve(flags).env("VOXELD_FAULTS", faults).listen().await
    }

    pub fn log(&self) -> String {
        self.process.output().log
    }

    /// The processor's time that it has used.
    #[allow(dead_code, reason = "only benchmarks ask")]
    pub fn cpu_seconds(&self) -> f64 {
        let text = std::fs::read_to_string(self.process.in_proc().join("stat")).unwrap();
        let ticks =
            text.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2).map(|it| it.parse::<f64>().unwrap());
        ticks.sum::<f64>() / rustix::param::clock_ticks_per_second() as f64
    }

    #[allow(dead_code, reason = "only benchmarks ask")]
    pub fn open_files(&self) -> usize {
        std::fs::read_dir(self.process.in_proc().join("fd")).unwrap().count()
    }

    /// Sends SIGTERM, and expects the exit status 0.
    pub async fn stop(self) -> Output {
        self.process.stop().await
    }

    /// A command in the daemon's folder, with its address as the last argument.
    pub fn client(&self, line: &str) -> Invocation {
        self.folder.voxeld(line).arg(&self.url)
    }

    pub fn rpc(&self) -> MappingClient<Channel> {
        dial(&self.url)
    }

    pub fn get(&self, path: &str) -> Http {
        Http::get(self.address, path)
    }

    pub async fn status(&self) -> wire::Status {
        patiently("the status", self.rpc().get_status(wire::GetStatusRequest::default())).await.unwrap().into_inner()
    }

    pub async fn frames(&self) -> wire::FrameCounts {
        self.status().await.frames.unwrap()
    }

    pub async fn actor(&self, name: &str) -> wire::ActorStatus {
        self.status().await.actors.into_iter().find(|actor| actor.name == name).unwrap()
    }

    /// The value of one series, named with its labels as `/metrics` prints it.
    pub async fn metric(&self, series: &str) -> f64 {
        self.get("/metrics").send().await.unwrap().metric(series)
    }

    /// Sends items over one lossless stream, which must end well. The first item is request 1.
    pub async fn feed(&self, items: impl IntoIterator<Item = Item>) -> Receipt {
        let feed = Feed::lossless(self).await;
        feed.send(items).await;
        feed.finish().await.unwrap()
    }

    /// Like [`Self::feed`], but every frame must be fused.
    pub async fn fuse(&self, items: impl IntoIterator<Item = Item>) {
        let receipt = self.feed(items).await;
        assert_eq!(receipt.counts.integrated, receipt.counts.received, "{receipt:#?}");
    }

    pub async fn subscribe(&self) -> Subscriber {
        Subscriber::open(self.rpc(), wire::WatchMeshRequest::default()).await.unwrap()
    }

    /// The size of the live mesh once it shows every frame that is fused by now.
    pub async fn settled(&self) -> wire::MapSize {
        self.subscribe().await.catch_up().await;
        self.status().await.map.unwrap()
    }

    /// Waits until the backend has linked, solved and merged all that it can.
    pub async fn corrected(&self) {
        until("the backend", async || !self.status().await.backend.unwrap().busy).await;
    }

    /// The size of the live mesh after that.
    pub async fn at_rest(&self) -> wire::MapSize {
        self.corrected().await;
        self.settled().await
    }

    pub async fn export(&self) -> Mesh {
        let chunks = self.rpc().export_mesh(wire::ExportMeshRequest::default()).await.unwrap().into_inner();
        let file = chunks.map_ok(|chunk| chunk.data.to_vec()).try_concat();
        Mesh::from_ply(&patiently("the export", file).await.unwrap())
    }

    pub async fn distances(&self, points: &[[f64; 3]]) -> wire::Distances {
        let request = wire::GetDistancesRequest { points: points.as_flattened().into(), ..Default::default() };
        patiently("the distances", self.rpc().get_distances(request)).await.unwrap().into_inner()
    }

    /// The first poses of the map.
    pub async fn poses(&self, count: usize) -> Vec<wire::FusedPose> {
        let request = wire::WatchPosesRequest { history: true, ..Default::default() };
        let (mut batches, mut poses) = (self.rpc().watch_poses(request).await.unwrap().into_inner(), Vec::new());
        while poses.len() < count {
            poses.extend(patiently("poses", batches.message()).await.unwrap().unwrap().poses);
        }
        poses
    }
}
