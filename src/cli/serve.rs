//! `voxeld serve`

use std::path::PathBuf;
use std::sync::Arc;

use super::access::Guard;
use super::flags::{Rig, Settings};
use super::report::Output;
use super::signals::stop_requested;
use super::systemd;
use super::uplink::Station;
use crate::actors::{Pace, Pipeline};
use crate::api::{Access, Port, Role, Server, Token, Uplink, UplinkEvent, UplinkOptions};
use crate::config::{PoseSource, SensorSet};
use crate::formats::OpenOptions;
use crate::volume::instruction_set;
use crate::{Config, Error, Result};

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
    /// This run's poses are in the coordinate frame of the last run's, so their surfaces join
    #[arg(long, help_heading = None)]
    same_frame: bool,
    #[command(flatten)]
    station: Station,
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
    #[command(flatten)]
    guard: Guard,
}

/// What a service is to be.
pub(super) enum Part {
    Robot(Option<Box<UplinkOptions>>),
    /// With its robots' names and tokens.
    Station(Vec<(String, Token)>),
}

pub(super) fn run(args: Args) -> Result<()> {
    let mut config = args.settings.load()?;
    config.store.same_frame |= args.same_frame;
    if let Some(sensors) = args.odometry_sensors {
        config.poses.sensors = sensors;
        if config.poses.source == PoseSource::Given {
            config.poses.source = PoseSource::Estimate;
        }
    }
    args.poses.map(|source| config.set("poses.source", &source)).transpose()?;
    let (options, part) = (args.rig.options(&config.poses), args.station.part(&mut config)?);
    match args.ros2 {
        true => with_ros2(&args.service, config, part, options),
        false => args.service.run(config, part, |_| {}),
    }
}

#[cfg(feature = "ros2")]
fn with_ros2(service: &Service, config: Config, part: Part, options: OpenOptions) -> Result<()> {
    let node = crate::ros2::Node::join(options)?;
    service.run(config, part, |pipeline| node.start(pipeline))
}

#[cfg(not(feature = "ros2"))]
fn with_ros2(_: &Service, _: Config, _: Part, _: OpenOptions) -> Result<()> {
    Err(Error::input("--ros2", "this build has no ROS 2", "build it with `--features ros2`"))
}

impl Service {
    /// Serves until a signal comes. `started` is called on the runtime once the port is open.
    pub fn run(&self, mut config: Config, part: Part, started: impl FnOnce(&Arc<Pipeline>)) -> Result<()> {
        config.store.folder = self.map.clone().or(config.store.folder);
        super::block_on(async {
            let stop = stop_requested()?;
            let (is_station, robot_tokens, link) = match part {
                Part::Robot(link) => (false, Vec::new(), link),
                Part::Station(tokens) => (true, tokens, None),
            };
            let port =
                Port::open(&self.listen, Access { robot_tokens, ..self.guard.access()? }, self.guard.tls()).await?;
            let pipeline = Arc::new(Pipeline::start(&config, Pace::Live).await?);
            let output = config.store.folder.as_deref().map(|folder| Output::prepare("--map", folder)).transpose()?;
            let shared = Arc::clone(&pipeline.shared);
            let tell = move |event| match event {
                UplinkEvent::Moved => shared.meshed.send_modify(|_| ()),
                // The keeper logs a failure, and the station may then hold the only copy.
                UplinkEvent::Marked => drop(shared.config.store.folder.is_some().then(|| shared.keeper.save(&|| ()))),
            };
            let uplink = link.map(|link| Uplink::new(&pipeline.shared.atlas, *link, tell)).transpose()?;
            uplink.iter().for_each(|uplink| drop(tokio::spawn(Arc::clone(uplink).run())));
            greet(&pipeline, is_station)?;
            let server = Server::start(
                port,
                Arc::clone(&pipeline),
                if is_station { Role::Station } else { Role::Robot(uplink.clone()) },
            )?;
            super::say(format_args!("listening on {}", server.url));
            tracing::info!("open {}/ in a browser to watch the map", server.url);
            systemd::ready(&pipeline);
            started(&pipeline);

            stop.await;
            tracing::info!("stopping");
            systemd::stopping();
            server.drain().await;
            if let Some(uplink) = uplink
                && tokio::time::timeout(config.uplink.farewell, uplink.emptied()).await.is_err()
            {
                let fate =
                    if output.is_some() { "they go when this map is resumed" } else { "with no --map they are lost" };
                tracing::warn!("the station may lack {} submaps; {fate}", uplink.status().backlog_submaps);
            }
            let (frames, keeper) = (pipeline.shared.ledger.counts(), &pipeline.shared.keeper);
            let has_mapped = if is_station { keeper.atlas.size().submaps > 0 } else { frames.integrated > 0 };
            let outcome = match output {
                Some(output) if has_mapped && config.store.final_mesh => output.write(&pipeline),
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

/// Says how the service goes on, unless its map is of the other kind.
fn greet(pipeline: &Pipeline, is_station: bool) -> Result<()> {
    let (atlas, config) = (&pipeline.shared.atlas, &pipeline.shared.config);
    if let Some(first) = atlas.submap_from(0) {
        let frame = match (is_station, first.place.id.robot > 0) {
            (true, true) => "",
            (false, false) if config.store.same_frame => "; this run's are kept in their last frame",
            (false, false) => "; without --same-frame, this run's are kept apart until it finds its place",
            (true, false) => {
                return Err(Error::input(
                    "--map",
                    "holds a robot's map",
                    "give a new folder, and send that one with `voxeld replay`",
                ));
            }
            (false, true) => {
                return Err(Error::input("--map", "holds a station's map", "resume it with `voxeld station`"));
            }
        };
        tracing::info!("resuming a map of {} submaps{frame}", atlas.size().submaps);
    }
    if !is_station {
        tracing::info!(
            "fusing at {} m with {} on {} threads",
            config.volume.voxel,
            instruction_set(),
            rayon::current_num_threads()
        );
    }
    Ok(())
}
