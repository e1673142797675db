//! `voxeld serve`

use std::path::PathBuf;
use std::sync::Arc;

use super::access::Guard;
use super::flags::{Rig, Settings};
use super::report::Output;
use super::signals::stop_requested;
use super::systemd;
use crate::actors::{Pace, Pipeline};
use crate::api::{Port, Server};
use crate::config::{PoseSource, SensorSet};
use crate::formats::OpenOptions;
use crate::volume::instruction_set;
use crate::{Config, Result};

#[derive(clap::Args)]
#[command(mut_group("Rig", |group| group.requires("ros2")))]
pub(super) struct Args {
    /// Take the poses that are sent, estimate them, or refine those that are sent
    #[arg(long, value_name = "given|estimate|refine")]
    poses: Option<String>,
    /// What poses are estimated from, of imu, camera, stereo, depth and lidar [default: the best set that there is]
    #[arg(long, value_name = "LIST")]
    odometry_sensors: Option<SensorSet>,
    /// Also take sensors and poses from ROS 2, and publish the map there; ROS_DOMAIN_ID names the domain
    #[arg(long)]
    ros2: bool,
    #[command(flatten)]
    service: Service,
    #[command(flatten)]
    rig: Rig,
    #[command(flatten)]
    settings: Settings,
}

#[derive(clap::Args)]
pub(super) struct Service {
    /// The address and port to listen on; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7700")]
    listen: String,
    /// The folder that keeps the map; one that is there is resumed. It gets mesh.ply when the service stops
    #[arg(long, value_name = "DIR")]
    map: Option<PathBuf>,
    /// This run's poses are in the coordinate frame of the last run's, so their surfaces join
    #[arg(long)]
    same_frame: bool,
    #[command(flatten)]
    guard: Guard,
}

pub(super) fn run(args: Args) -> Result<()> {
    let mut config = args.settings.load()?;
    if let Some(sensors) = args.odometry_sensors {
        config.poses.sensors = sensors;
        if config.poses.source == PoseSource::Given {
            config.poses.source = PoseSource::Estimate;
        }
    }
    args.poses.map(|source| config.set("poses.source", &source)).transpose()?;
    let options = args.rig.options(&config.poses);
    match args.ros2 {
        true => with_ros2(&args.service, config, options),
        false => args.service.run(config, |_| {}),
    }
}

#[cfg(feature = "ros2")]
fn with_ros2(service: &Service, config: Config, options: OpenOptions) -> Result<()> {
    let node = crate::ros2::Node::join(options)?;
    service.run(config, |pipeline| node.start(pipeline))
}

#[cfg(not(feature = "ros2"))]
fn with_ros2(_: &Service, _: Config, _: OpenOptions) -> Result<()> {
    Err(crate::Error::input("--ros2", "this build has no ROS 2", "build it with `--features ros2`"))
}

impl Service {
    /// Serves until a signal comes. `started` is called on the runtime once the port is open.
    pub fn run(&self, mut config: Config, started: impl FnOnce(&Arc<Pipeline>)) -> Result<()> {
        config.store.folder = self.map.clone().or(config.store.folder);
        config.store.same_frame |= self.same_frame;
        super::block_on(async {
            let stop = stop_requested()?;
            let port = Port::open(&self.listen, self.guard.access()?, self.guard.tls()).await?;
            let pipeline = Arc::new(Pipeline::start(&config, Pace::Live).await?);
            let output = config.store.folder.as_deref().map(|folder| Output::prepare("--map", folder)).transpose()?;
            if let submaps @ 1.. = pipeline.shared.atlas.size().submaps {
                let frame = if config.store.same_frame {
                    "in their last frame"
                } else {
                    "apart from them, without --same-frame"
                };
                tracing::info!("resuming a map of {submaps} submaps; this run's are kept {frame}");
            }
            let server = Server::start(port, Arc::clone(&pipeline))?;
            tracing::info!(
                "fusing at {} m with {} on {} threads",
                config.volume.voxel,
                instruction_set(),
                rayon::current_num_threads()
            );
            super::say(format_args!("listening on {}", server.url));
            tracing::info!("open {}/ in a browser to watch the map", server.url);
            systemd::ready(&pipeline);
            started(&pipeline);

            stop.await;
            tracing::info!("stopping");
            systemd::stopping();
            server.drain().await;
            let (frames, keeper) = (pipeline.shared.ledger.counts(), &pipeline.shared.keeper);
            let outcome = match output {
                Some(output) if frames.integrated > 0 && config.store.final_mesh => output.write(&pipeline),
                Some(_) => keeper.save(&|| ()).map(|()| super::say(frames)),
                None => {
                    super::say(frames);
                    Ok(())
                }
            };
            keeper.close();
            outcome
        })
    }
}
