//! `voxeld map`

use std::path::{Path, PathBuf};

use super::flags::{Settings, Source};
use super::progress::Progress;
use super::report::Output;
use crate::actors::Reach;
use crate::frame::Reading;
use crate::{Config, Mapper, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A TUM RGB-D, ICL-NUIM, 7-Scenes, KITTI or EuRoC folder, one of PCD or PLY clouds, or one that `voxeld simulate` wrote
    input: PathBuf,
    /// The folder for the results
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(args: Args) -> Result<()> {
    let config = args.settings.load()?;
    let recording = args.source.open(&args.input)?;
    map(&config, recording.frames(), recording.readings(), &args.out)
}

pub(super) fn map(config: &Config, frames: usize, readings: impl Iterator<Item = Reading>, out: &Path) -> Result<()> {
    let output = Output::prepare("--out", out)?;
    let mapper = Mapper::new(config)?;
    Progress::new("mapping").follow(readings, frames).for_each(|reading| mapper.push_reading(reading));
    mapper.wait_for(Reach::End);
    output.write(&mapper.pipeline)
}
