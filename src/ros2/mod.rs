//! A node in a live ROS 2 system, over DDS with no ROS installed.
//!
//! Messages are surveyed, chosen and decoded by the code that reads bags. Each thread here only offers to the pipeline
//! or reads from the map, so a slow or absent peer never holds up mapping. What nobody subscribes to is not made.

mod cdr;
mod dds;
mod grid;
mod listen;
mod markers;
mod odometry;

use std::sync::Arc;
use std::time::Duration;

use self::dds::Dds;
use crate::Result;
use crate::actors::Pipeline;
use crate::formats::{FrameNames, OpenOptions};

/// In front of every topic that is published, but for `/tf`.
const NAMESPACE: &str = "/voxeld";

pub(crate) struct Node {
    dds: Dds,
    options: OpenOptions,
}

/// Something that is published whenever the map has changed.
trait Outlet: Send + 'static {
    /// Gives the time until it should be asked again.
    fn publish(&mut self, pipeline: &Pipeline) -> Result<Duration>;
}

impl Node {
    /// Joins the domain that the environment names.
    pub fn join(options: OpenOptions) -> Result<Self> {
        options.check_calibration()?;
        Ok(Self { dds: Dds::join()?, options })
    }

    /// Runs on threads of its own, until the pipeline takes no more frames.
    pub fn start(self, pipeline: &Arc<Pipeline>) {
        let pipeline = Arc::clone(pipeline);
        spawn("ros2-in", move || {
            let Self { dds, options } = &self;
            listen::run(dds, options, &pipeline, |names| open_outlets(dds, names, &pipeline))
        });
    }
}

fn open_outlets(dds: &Dds, names: &FrameNames, pipeline: &Arc<Pipeline>) -> Result<()> {
    keep_publishing("ros2-odom", odometry::Odometry::new(dds, names)?, pipeline);
    keep_publishing("ros2-mesh", markers::Markers::new(dds, names)?, pipeline);
    keep_publishing("ros2-grid", grid::Grid::new(dds, names)?, pipeline);
    Ok(())
}

fn keep_publishing(name: &'static str, mut outlet: impl Outlet, pipeline: &Arc<Pipeline>) {
    let (pipeline, mut told) = (Arc::clone(pipeline), None);
    spawn(name, move || {
        while pipeline.takes_frames() {
            std::thread::sleep(outlet.publish(&pipeline).unwrap_or_else(|error| {
                if told.replace(error.clone()).as_ref() != Some(&error) {
                    tracing::warn!("{name}: {error}");
                }
                Duration::from_secs(1)
            }));
        }
        Ok(())
    });
}

fn spawn(name: &'static str, work: impl FnOnce() -> Result<()> + Send + 'static) {
    let logged = move || work().unwrap_or_else(|error| tracing::error!("{name} has stopped: {error}"));
    if let Err(error) = std::thread::Builder::new().name(name.into()).spawn(logged) {
        tracing::error!("{name} cannot start: {error}");
    }
}
