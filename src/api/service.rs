//! The `Mapping` service.

use std::sync::Arc;

use futures_util::stream::{BoxStream, StreamExt};
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Request, Response, Status, Streaming};

use super::hub::Hub;
use super::mesh_stream::MeshStream;
use super::wire::{self, mapping_server::Mapping};
use super::{convert, download, feed, pose_stream};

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

impl Service {
    fn status(&self) -> Response<wire::Status> {
        Response::new(convert::status(self.0.pipeline.status(), self.0.mesh_subscribers.taken()))
    }
}

#[tonic::async_trait]
impl Mapping for Service {
    type FeedStream = Streamed<wire::FeedResponse>;
    type WatchMeshStream = Streamed<wire::MeshDelta>;
    type ExportMeshStream = Streamed<wire::FileChunk>;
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
        Ok(self.status())
    }

    async fn export_mesh(
        &self,
        _: Request<wire::ExportMeshRequest>,
    ) -> Result<Response<Self::ExportMeshStream>, Status> {
        Ok(Response::new(download::mesh(Arc::clone(&self.0), self.0.exports.take()?).boxed()))
    }

    async fn pause(&self, _: Request<wire::PauseRequest>) -> Result<Response<wire::Status>, Status> {
        self.0.pipeline.set_paused(true).await;
        Ok(self.status())
    }

    async fn resume(&self, _: Request<wire::ResumeRequest>) -> Result<Response<wire::Status>, Status> {
        self.0.pipeline.set_paused(false).await;
        Ok(self.status())
    }

    async fn reset(&self, _: Request<wire::ResetRequest>) -> Result<Response<wire::Status>, Status> {
        self.0.pipeline.reset().await;
        Ok(self.status())
    }
}
