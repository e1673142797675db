//! `voxeld map`

use std::path::{Path, PathBuf};

use super::flags::{Settings, Source};
use super::progress::Progress;
use super::report::{Output, Report};
use crate::actors::Reach;
use crate::frame::Reading;
use crate::store::Folder;
use crate::{Config, Error, Mapper, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A ROS bag, a TUM RGB-D, ICL-NUIM, 7-Scenes, KITTI or EuRoC folder, or a folder of images or clouds
    input: PathBuf,
    /// The folder for the results
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Replace the map that the folder holds, once the new one is made
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(args: Args) -> Result<()> {
    let (recording, config) = args.settings.open(&args.source, &args.input)?;
    map(config, recording.frames(), recording.readings(), &args.out, args.overwrite)
}

pub(super) fn map(
    mut config: Config,
    frames: usize,
    readings: impl Iterator<Item = Reading>,
    out: &Path,
    overwrite: bool,
) -> Result<()> {
    let output = Output::prepare("--out", out)?;
    let old = match Folder::find(out) {
        Some(old) if overwrite => Some(Folder::to_replace(&old)?),
        Some(old) => return Err(Error::input(old.display(), "holds a map", "give another --out, or --overwrite")),
        None => None,
    };
    let new = out.join(if old.is_some() { "map.new" } else { "map" });
    // A run that was killed may have left one.
    Folder::to_replace(&new)?.replace_map(None)?;
    config.store.folder = Some(new.clone());

    let mapper = Mapper::new(&config)?;
    Progress::new("mapping").follow(readings, frames).for_each(|reading| mapper.push_reading(reading));
    mapper.wait_for(Reach::End);
    if let Err(nothing) = Report::of(&mapper.pipeline).expect_frames() {
        drop(mapper);
        return Folder::to_replace(&new)?.replace_map(None).and(Err(nothing));
    }
    let written = output.write(&mapper.pipeline);
    drop(mapper);
    written.and_then(|()| old.map_or(Ok(()), |old| old.replace_map(Some(Folder::to_replace(&new)?))))
}
