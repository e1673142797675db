//! The `Mapping` service.

use std::sync::Arc;

use futures_util::stream::{BoxStream, StreamExt};
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Request, Response, Status, Streaming};

use super::hub::{Hub, off_runtime};
use super::mesh_stream::MeshStream;
use super::wire::{self, mapping_server::Mapping};
use super::{convert, download, feed, pose_stream};
use crate::actors::Reach;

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
    async fn save_now(&self) -> Result<(), Status> {
        let shared = Arc::clone(&self.0.pipeline.shared);
        off_runtime(move || shared.keeper.save(&|| ())).await
    }

    fn status(&self) -> Response<wire::Status> {
        let Hub { pipeline, mesh_subscribers, fleet, uplink, .. } = &*self.0;
        let mut status = convert::status(pipeline.status(), mesh_subscribers.taken());
        status.station = fleet.as_ref().map(|fleet| wire::StationStatus { robots: fleet.status() });
        status.uplink = uplink.as_ref().map(|uplink| uplink.status());
        status.warnings.extend(uplink.iter().flat_map(|uplink| uplink.warnings.latest()));
        Response::new(status)
    }
}

#[tonic::async_trait]
impl Mapping for Service {
    type FeedStream = Streamed<wire::FeedResponse>;
    type WatchMeshStream = Streamed<wire::MeshDelta>;
    type ExportMeshStream = Streamed<wire::FileChunk>;
    type WatchOdometryStream = Streamed<wire::BodyPose>;
    type WatchPosesStream = Streamed<wire::PoseBatch>;

    async fn feed(&self, request: Request<Streaming<wire::FeedRequest>>) -> Result<Response<Self::FeedStream>, Status> {
        if self.0.fleet.is_some() {
            return Err(Status::failed_precondition(
                "a station takes no frames; send them to `voxeld serve --station URL`",
            ));
        }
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

    async fn watch_odometry(
        &self,
        _: Request<wire::WatchOdometryRequest>,
    ) -> Result<Response<Self::WatchOdometryStream>, Status> {
        if !self.0.pipeline.shared.estimates_poses() {
            return Err(Status::failed_precondition("this daemon estimates no poses; start it with --poses estimate"));
        }
        Ok(seated(self.0.pose_subscribers.take()?, pose_stream::odometry(Arc::clone(&self.0)).boxed()))
    }

    async fn get_status(&self, _: Request<wire::GetStatusRequest>) -> Result<Response<wire::Status>, Status> {
        Ok(self.status())
    }

    async fn export_mesh(
        &self,
        request: Request<wire::ExportMeshRequest>,
    ) -> Result<Response<Self::ExportMeshStream>, Status> {
        let file = download::mesh(Arc::clone(&self.0), self.0.exports.take()?, request.into_inner());
        Ok(Response::new(file.map_err(|error| Status::invalid_argument(error.to_string()))?.boxed()))
    }

    async fn get_distances(
        &self,
        request: Request<wire::GetDistancesRequest>,
    ) -> Result<Response<wire::Distances>, Status> {
        self.0.distances(request.into_inner()).await
    }

    async fn check_paths(
        &self,
        request: Request<wire::CheckPathsRequest>,
    ) -> Result<Response<wire::PathChecks>, Status> {
        self.0.check_paths(request.into_inner()).await
    }

    async fn cast_rays(&self, request: Request<wire::CastRaysRequest>) -> Result<Response<wire::RayCasts>, Status> {
        self.0.cast_rays(request.into_inner()).await
    }

    async fn get_block(&self, request: Request<wire::GridRequest>) -> Result<Response<wire::Grid>, Status> {
        self.0.grid(request.into_inner(), false).await
    }

    async fn get_slice(&self, request: Request<wire::GridRequest>) -> Result<Response<wire::Grid>, Status> {
        self.0.grid(request.into_inner(), true).await
    }

    async fn add_closure(
        &self,
        request: Request<wire::AddClosureRequest>,
    ) -> Result<Response<wire::LinkAdded>, Status> {
        self.0.add_closure(request.into_inner()).await
    }

    async fn add_position(
        &self,
        request: Request<wire::AddPositionRequest>,
    ) -> Result<Response<wire::LinkAdded>, Status> {
        self.0.add_position(request.into_inner()).await
    }

    async fn get_graph(&self, _: Request<wire::GetGraphRequest>) -> Result<Response<wire::Graph>, Status> {
        self.0.graph().await
    }

    async fn get_previews(&self, _: Request<wire::GetPreviewsRequest>) -> Result<Response<wire::Previews>, Status> {
        // So many fit into a message.
        Ok(Response::new(wire::Previews {
            previews: self.0.fleet.iter().flat_map(|fleet| fleet.previews()).take(100).collect(),
        }))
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
        // If the disk fails, the status says so, and the first save that succeeds empties it.
        let _ = self.save_now().await;
        Ok(self.status())
    }

    async fn save(&self, _: Request<wire::SaveRequest>) -> Result<Response<wire::Status>, Status> {
        if self.0.pipeline.shared.config.store.folder.is_none() {
            return Err(Status::failed_precondition("this daemon keeps no map; start it with --map DIR"));
        }
        self.0.pipeline.wait_unless_frozen(Reach::Fused).await;
        self.save_now().await.map(|()| self.status())
    }
}
