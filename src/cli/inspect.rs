//! `voxeld inspect`

use std::path::PathBuf;

use super::flags::{Settings, Source};
use super::progress::Progress;
use super::report::to_json;
use crate::formats::inspect;
use crate::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A recording, a calibration, a pose file, a cloud, a mesh or a stored map
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(args: Args) -> Result<()> {
    let (options, config, progress) = (args.source.options()?, args.settings.load()?, Progress::new("reading"));
    let inspection = inspect(&args.path, &options, &config, move |done, total| progress.show(done, total))?;
    super::say(if args.json { to_json(&inspection) } else { inspection.to_string() });
    if inspection.is_damaged_map() {
        return Err(Error::input(args.path.display(), "the map is damaged", "the problems above say where"));
    }
    Ok(())
}
