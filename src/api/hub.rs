//! What all connections and calls share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::http::HeaderMap;
use axum::response::Response;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tonic::Status;

use super::fleet::Fleet;
use super::refusal::Refusal;
use super::{Role, Uplink};
use crate::actors::Pipeline;

/// The most `Feed` streams at once.
const MAX_FEEDS: usize = 64;
/// The most queries that are worked on at once. Others wait.
const MAX_QUERIES: usize = 4;

/// How far a shutdown has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Serving,
    /// No more input is taken.
    Draining,
    /// The map is final. Streams end once they have sent the rest.
    Drained,
}

/// A limit on the open streams of one kind.
pub(super) struct Seats {
    free: Arc<Semaphore>,
    limit: usize,
    mend: &'static str,
}

impl Seats {
    pub fn new(limit: usize, mend: &'static str) -> Self {
        Self { free: Arc::new(Semaphore::new(limit)), limit, mend }
    }

    pub fn take(&self) -> Result<OwnedSemaphorePermit, Status> {
        let full = |_| {
            Status::resource_exhausted(format!("the limit of {} such streams is reached; {}", self.limit, self.mend))
        };
        Arc::clone(&self.free).try_acquire_owned().map_err(full)
    }

    pub async fn wait(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.free).acquire_owned().await.ok()
    }

    pub fn taken(&self) -> usize {
        self.limit - self.free.available_permits()
    }
}

pub(super) struct Hub {
    pub pipeline: Arc<Pipeline>,
    /// At a station.
    pub fleet: Option<Arc<Fleet>>,
    pub uplink: Option<Arc<Uplink>>,
    pub phase: watch::Sender<Phase>,
    pub connections: Seats,
    pub exports: Seats,
    pub feeds: Seats,
    pub queries: Seats,
    pub mesh_subscribers: Seats,
    pub pose_subscribers: Seats,
    pub mesh_bytes_sent: AtomicU64,
    /// In the order of [`Refusal::ALL`].
    pub refused: [AtomicU64; Refusal::ALL.len()],
}

impl Hub {
    pub fn new(pipeline: Arc<Pipeline>, role: Role) -> Self {
        let (fleet, uplink) = match role {
            Role::Robot(uplink) => (None, uplink),
            Role::Station => (Some(Arc::new(Fleet::new(&pipeline.shared.atlas))), None),
        };
        let limit = pipeline.shared.config.server.max_subscribers as usize;
        let subscribers = || Seats::new(limit, "close one, or raise server.max_subscribers");
        Self {
            connections: Seats::new(pipeline.shared.config.server.max_connections as usize, ""),
            exports: Seats::new(1, "wait for the export that is running"),
            refused: Default::default(),
            pipeline,
            fleet,
            uplink,
            phase: watch::Sender::new(Phase::Serving),
            feeds: Seats::new(MAX_FEEDS, "send several sensors over one stream"),
            queries: Seats::new(MAX_QUERIES, ""),
            mesh_subscribers: subscribers(),
            pose_subscribers: subscribers(),
            mesh_bytes_sent: AtomicU64::new(0),
        }
    }

    pub fn warn(&self, kind: &str, text: String) {
        self.pipeline.shared.ledger.warnings.warn(kind, text);
    }

    pub fn refuse(&self, refusal: Refusal, request: &HeaderMap) -> Response {
        let (name, .., text) = refusal.parts();
        self.refused[refusal as usize].fetch_add(1, Relaxed);
        self.warn(name, format!("a request was refused: {text}"));
        refusal.answer(request)
    }

    pub fn is_serving(&self) -> bool {
        *self.phase.borrow() == Phase::Serving && self.pipeline.is_healthy()
    }

    pub async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|&now| now >= phase).await;
    }
}

/// Runs work that may wait for the disk or a submap's lock. Its failure may pass, so the client is to try again.
pub(super) async fn off_runtime<T: Send + 'static>(
    work: impl FnOnce() -> crate::Result<T> + Send + 'static,
) -> Result<T, Status> {
    let outcome = tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))?;
    outcome.map_err(|error| match error.kind() {
        crate::ErrorKind::Input => Status::invalid_argument(error.to_string()),
        _ => Status::unavailable(error.to_string()),
    })
}

pub(super) fn stopping() -> Status {
    Status::unavailable("the daemon is stopping")
}
