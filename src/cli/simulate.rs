//! `voxeld simulate`

use std::path::PathBuf;

use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::value_parser;

use super::progress::Progress;
use crate::Result;
use crate::formats::write_recording;
use crate::sim::{SCENES, Simulation};

#[derive(clap::Args)]
pub(super) struct Args {
    #[arg(value_parser = PossibleValuesParser::new(SCENES.iter().map(|scene| PossibleValue::new(scene.name).help(scene.description))))]
    scene: String,
    /// The folder for the recording, in the TUM RGB-D layout
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The number of frames, in place of 30 a second
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    frames: Option<u32>,
    /// The width of the images, in place of the scene's own
    #[arg(long, value_name = "PIXELS", value_parser = value_parser!(u32).range(16..=4096))]
    width: Option<u32>,
    /// The seed of the sensor's noise
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Leave the sensor's noise out
    #[arg(long)]
    no_noise: bool,
}

pub(super) fn run(args: Args) -> Result<()> {
    let mut simulation = Simulation::named(&args.scene)?.with_seed(args.seed);
    if let Some(frames) = args.frames {
        simulation = simulation.with_frames(frames as usize);
    }
    if let Some(width) = args.width {
        simulation = simulation.with_resolution(width);
    }
    if args.no_noise {
        simulation = simulation.without_noise();
    }
    let frames = simulation.frames();
    write_recording(&args.out, Progress::new("simulating").follow(simulation.readings(), frames))?;
    super::say(format_args!("{frames} frames in {}", args.out.display()));
    Ok(())
}
