//! `voxeld demo`

use std::path::PathBuf;
use std::sync::Arc;

use super::flags::Settings;
use super::playback::play;
use super::progress::Progress;
use super::serve::{Part, Service};
use crate::Result;
use crate::actors::{Pace, Pipeline, Reach};
use crate::sim::Simulation;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Fly to the end as fast as possible, write what `voxeld map` writes to this folder, and exit
    #[arg(long, value_name = "DIR", conflicts_with = "map")]
    out: Option<PathBuf>,
    /// Replace the map that the folder of --out holds
    #[arg(long, requires = "out")]
    overwrite: bool,
    #[command(flatten)]
    service: Service,
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(args: Args) -> Result<()> {
    let config = args.settings.load_over(&[("volume.voxel", "2cm")])?;
    let flight = Simulation::named("flat")?;
    match args.out {
        Some(out) => super::map::map(config, flight.frames(), flight.readings(), &out, args.overwrite),
        None => args
            .service
            .run(config, Part::Robot(None), |pipeline| drop(tokio::spawn(fly(flight, Arc::clone(pipeline))))),
    }
}

async fn fly(flight: Simulation, pipeline: Arc<Pipeline>) {
    let ((feed, _), frames) = (pipeline.open_feed(Pace::Live), flight.frames());
    let readings = play(Progress::new("flying").follow(flight.readings(), frames), 1.0);
    while let (Ok(reading), true) = (readings.recv_async().await, pipeline.takes_frames()) {
        pipeline.submit(&feed, 0, reading).await;
    }
    pipeline.wait_for(Reach::Swapped).await;
    if pipeline.takes_frames() {
        tracing::info!("the flight is over: {}; still serving, until Ctrl-C", pipeline.shared.ledger.counts());
    }
}
