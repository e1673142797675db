//! The `Mapping` service, and what its calls share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures_util::stream::{BoxStream, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tonic::{Request, Response, Status, Streaming};

use super::mesh_stream::MeshStream;
use super::wire::{self, mapping_server::Mapping};
use super::{convert, feed, pose_stream};
use crate::actors::Pipeline;

/// The most `Feed` streams at once.
const MAX_FEEDS: usize = 64;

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
    fn new(limit: usize, mend: &'static str) -> Self {
        Self { free: Arc::new(Semaphore::new(limit)), limit, mend }
    }

    fn take(&self) -> Result<OwnedSemaphorePermit, Status> {
        let full = |_| {
            Status::resource_exhausted(format!("the limit of {} such streams is reached; {}", self.limit, self.mend))
        };
        Arc::clone(&self.free).try_acquire_owned().map_err(full)
    }

    pub fn taken(&self) -> usize {
        self.limit - self.free.available_permits()
    }
}

pub(super) struct Hub {
    pub pipeline: Arc<Pipeline>,
    pub phase: watch::Sender<Phase>,
    pub feeds: Seats,
    pub mesh_subscribers: Seats,
    pub pose_subscribers: Seats,
    pub mesh_bytes_sent: AtomicU64,
}

impl Hub {
    pub fn new(pipeline: Arc<Pipeline>) -> Self {
        let limit = pipeline.shared.config.server.max_subscribers as usize;
        let subscribers = || Seats::new(limit, "close one, or raise server.max_subscribers");
        Self {
            pipeline,
            phase: watch::Sender::new(Phase::Serving),
            feeds: Seats::new(MAX_FEEDS, "send several sensors over one stream"),
            mesh_subscribers: subscribers(),
            pose_subscribers: subscribers(),
            mesh_bytes_sent: AtomicU64::new(0),
        }
    }

    pub async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|&now| now >= phase).await;
    }
}

pub(super) fn stopping() -> Status {
    Status::unavailable("the daemon is stopping")
}

type Streamed<T> = BoxStream<'static, Result<T, Status>>;

/// A response stream that holds its seat until it is dropped.
fn seated<T: 'static>(seat: OwnedSemaphorePermit, stream: Streamed<T>) -> Response<Streamed<T>> {
    Response::new(
        stream
            .inspect(move |_| {
                let _held = &seat;
            })
            .boxed(),
    )
}

pub(super) struct Service(pub Arc<Hub>);

#[tonic::async_trait]
impl Mapping for Service {
    type FeedStream = Streamed<wire::FeedResponse>;
    type WatchMeshStream = Streamed<wire::MeshDelta>;
    type WatchPosesStream = Streamed<wire::PoseBatch>;

    async fn feed(&self, request: Request<Streaming<wire::FeedRequest>>) -> Result<Response<Self::FeedStream>, Status> {
        Ok(Response::new(feed::serve(Arc::clone(&self.0), self.0.feeds.take()?, request.into_inner()).boxed()))
    }

    async fn watch_mesh(
        &self,
        request: Request<wire::WatchMeshRequest>,
    ) -> Result<Response<Self::WatchMeshStream>, Status> {
        let stream = MeshStream::new(Arc::clone(&self.0), request.get_ref());
        let stream = stream.map_err(|error| Status::invalid_argument(error.to_string()))?;
        Ok(seated(self.0.mesh_subscribers.take()?, stream.deltas().boxed()))
    }

    async fn watch_poses(
        &self,
        request: Request<wire::WatchPosesRequest>,
    ) -> Result<Response<Self::WatchPosesStream>, Status> {
        Ok(seated(
            self.0.pose_subscribers.take()?,
            pose_stream::batches(Arc::clone(&self.0), request.get_ref().history).boxed(),
        ))
    }

    async fn get_status(&self, _: Request<wire::GetStatusRequest>) -> Result<Response<wire::Status>, Status> {
        Ok(Response::new(convert::status(self.0.pipeline.status(), self.0.mesh_subscribers.taken())))
    }
}
