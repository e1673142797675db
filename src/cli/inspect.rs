//! `voxeld inspect`

use std::io::Write;
use std::path::PathBuf;

use super::flags::{Settings, Source};
use super::progress::Progress;
use super::report::to_json;
use crate::formats::{inspect, write_atomically};
use crate::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A recording, a ROS bag, a calibration, a pose file, a cloud, a mesh or a stored map
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write settings that suit the recording, to pass with --config; a file that is there is kept
    #[arg(long, value_name = "FILE")]
    write_config: Option<PathBuf>,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(args: Args) -> Result<()> {
    if let Some(file) = args.write_config.as_ref().filter(|file| file.exists()) {
        return Err(Error::input(file.display(), "is there already", "give --write-config a new name"));
    }
    let mut config = args.settings.load()?;
    let (options, progress) = (args.source.options(&mut config.poses)?, Progress::new("reading"));
    let inspection = inspect(&args.path, &options, &config, move |done, total| progress.show(done, total))?;
    super::say(if args.json { to_json(&inspection) } else { inspection.to_string() });
    if inspection.is_damaged_map() {
        return Err(Error::input(args.path.display(), "the map is damaged", "the problems above say where"));
    }
    let Some(file) = &args.write_config else { return Ok(()) };
    let settings = inspection.starting_settings(&config)?;
    write_atomically(file, |out| out.write_all(settings.as_bytes()))?;
    tracing::info!("wrote {}", file.display());
    Ok(())
}
