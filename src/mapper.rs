//! The pipeline behind a blocking interface, for programs that embed it.

use std::sync::Arc;
use std::time::Duration;

use pollster::block_on;
use tokio::runtime::{Builder, Runtime};

use crate::actors::{Feed, Pace, Pipeline, Reach};
use crate::atlas::{Probe, Selection};
use crate::frame::Reading;
use crate::geometry::Region;
use crate::{Config, Error, FrameCounts, Grid, Measurement, Mesh, PathCheck, Pose, RayCast, Result, Sample};

const MOST_SAMPLES: usize = 1 << 26;

/// A mapper in your own process: the daemon's pipeline, on threads of its own, with no network.
///
/// A faulty frame is dropped and counted, and mapping goes on. The cause is logged through `tracing` and kept in
/// [`Self::warnings`].
pub struct Mapper {
    pub(crate) pipeline: Arc<Pipeline>,
    feed: Arc<Feed>,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
}

impl Mapper {
    /// For recorded data: [`Self::push`] waits while the mapper is behind, and every run gives the same map.
    pub fn new(config: &Config) -> Result<Self> {
        Self::start(config, Pace::Lossless)
    }

    /// For live sensors: frames are shed while the mapper is behind.
    pub fn live(config: &Config) -> Result<Self> {
        Self::start(config, Pace::Live)
    }

    fn start(config: &Config, pace: Pace) -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_time().build().map_err(Error::other)?;
        let config = config.clone();
        // Nobody subscribes to its mesh, so that need not follow each frame.
        match block_on(runtime.spawn(async move { Pipeline::start(&config, Pace::Lossless).await }))
            .map_err(Error::other)?
        {
            Ok(pipeline) => {
                Ok(Self { feed: pipeline.open_feed(pace).0, pipeline: Arc::new(pipeline), runtime: Some(runtime) })
            }
            Err(error) => {
                runtime.shutdown_background();
                Err(error)
            }
        }
    }

    /// Takes a calibration, a pose or a frame.
    pub fn push(&self, measurement: impl Into<Measurement>) {
        self.push_reading(Ok(measurement.into()));
    }

    pub(crate) fn push_reading(&self, reading: Reading) {
        block_on(self.pipeline.submit(&self.feed, 0, reading));
    }

    pub(crate) fn wait_for(&self, reach: Reach) {
        block_on(self.pipeline.wait_for(reach));
    }

    /// Waits until each frame pushed so far is in the map, is dropped, or only lacks its pose. Unless the mapper
    /// is live, it waits for the corrections that they lead to as well.
    pub fn flush(&self) -> FrameCounts {
        self.wait_for(if self.feed.pace == Pace::Live { Reach::Fused } else { Reach::Corrected });
        self.pipeline.shared.ledger.counts()
    }

    /// Takes the poses that are pushed now to the map's frame. It changes as they are corrected.
    pub fn map_from_odom(&self) -> Pose {
        self.pipeline.shared.atlas.map_from_odom()
    }

    /// The whole map as one surface, after a [flush](Self::flush). The result is not bound by `memory.limit`.
    ///
    /// A resumed map's earlier runs are in it too. Without `store.same_frame`, they keep coordinates of their own until
    /// this run has found its place among them.
    pub fn mesh(&self) -> Result<Mesh> {
        self.flush();
        let keeper = &self.pipeline.shared.keeper;
        keeper.prepare_snapshot();
        keeper.atlas.mesh(Selection::all(&self.pipeline.shared.config), keeper.budget.window())
    }

    fn probe(&self) -> Result<Probe<'_>> {
        self.pipeline.shared.field.probe(MOST_SAMPLES)
    }

    /// The distance field at points in the map's frame.
    ///
    /// Each query shows the frames that were fused before it, and does not wait for others; [`Self::flush`] does. It
    /// may take up to 2²⁶ samples.
    pub fn distances(&self, points: &[[f64; 3]]) -> Result<Vec<Sample>> {
        self.probe()?.points(points)
    }

    /// Whether a sphere is free along each path. A path is one or more points, joined by straight lines.
    pub fn check_paths(&self, paths: &[impl AsRef<[[f64; 3]]>], radius: f64) -> Result<Vec<PathCheck>> {
        self.probe()?.paths(paths, radius)
    }

    /// How far each ray, given by its start and its end, is free, and where it meets a surface.
    pub fn cast_rays(&self, rays: &[[[f64; 3]; 2]]) -> Result<Vec<RayCast>> {
        self.probe()?.rays(rays)
    }

    /// Cuts a box into cubes with an edge of `spacing`, or with 0 that of the map's cells, and samples each in its middle.
    pub fn block(&self, min: [f64; 3], max: [f64; 3], spacing: f64) -> Result<Grid> {
        self.probe()?.block(Region::new(min, max)?, spacing)
    }

    /// A [block](Self::block) seen from above. A square has its column's least distance. It is occupied if a surface may
    /// pass through the column, and free only if all of the column is. The box may have no height.
    pub fn slice(&self, min: [f64; 3], max: [f64; 3], spacing: f64) -> Result<Grid> {
        self.probe()?.slice(Region::new(min, max)?, spacing)
    }

    /// Writes all that was pushed to the folder of the setting `store.folder`. That also happens every few seconds,
    /// and when the mapper is dropped.
    pub fn save(&self) -> Result<()> {
        if self.pipeline.shared.config.store.folder.is_none() {
            return Err(Error::input("store.folder", "is not set, so the map is not kept", "set it to a folder"));
        }
        self.flush();
        self.pipeline.shared.keeper.save(&|| ())
    }

    /// The latest warning of each kind, with its cause and mend.
    pub fn warnings(&self) -> Vec<String> {
        self.pipeline.status().warnings
    }
}

impl std::fmt::Debug for Mapper {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Mapper").field("frames", &self.pipeline.shared.ledger.counts()).finish_non_exhaustive()
    }
}

impl Drop for Mapper {
    fn drop(&mut self) {
        let Some(runtime) = self.runtime.take() else { return };
        let (pipeline, keeper) = (Arc::clone(&self.pipeline), &self.pipeline.shared.keeper);
        let lasting = pipeline.shared.config.store.folder.is_some();
        let _ = block_on(runtime.spawn(async move {
            if lasting {
                pipeline.drain().await;
            }
            tokio::time::timeout(Duration::from_secs(5), pipeline.stop()).await
        }));
        if lasting {
            // The keeper logs a failure.
            let _ = keeper.save(&|| ());
        }
        keeper.close();
        // Unlike a plain drop, this is allowed inside the caller's own runtime.
        runtime.shutdown_background();
    }
}
