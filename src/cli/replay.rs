//! `voxeld replay`

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::access::Credentials;
use super::flags::Source;
use super::playback::play;
use super::progress::Progress;
use super::uplink::Identity;
use crate::actors::{DropReason, Warnings, in_background};
use crate::api::Uplink;
use crate::atlas::Atlas;
use crate::store::{Folder, Keeper, StoredMap};
use crate::{Config, Error, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A recording, as for `voxeld map`; or a robot's stored map, for a station
    input: PathBuf,
    /// The service, such as http://127.0.0.1:7700
    #[arg(long, value_name = "URL")]
    to: String,
    /// Times the recording's own pace; 0 is lossless, and as fast as the service takes it
    #[arg(long, value_name = "X", default_value_t = 1.0, value_parser = rate, allow_negative_numbers = true)]
    rate: f64,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    identity: Identity,
    #[command(flatten)]
    credentials: Credentials,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (0.0..=1e6).contains(rate)).ok_or("give 0 or a factor such as 1 or 2.5")
}

pub(super) fn run(args: Args) -> Result<()> {
    if Folder::find(&args.input).is_some() {
        return super::block_on(send_map(&args));
    } else if args.identity.is_given() {
        return Err(Error::input(
            "--name and --start-pose",
            "are for a station, to which only a stored map goes",
            "give them to `voxeld serve --station` instead",
        ));
    }
    let recording = args.source.open(&args.input, &mut Default::default())?;
    let (frames, speed) = (recording.frames(), args.rate / recording.seconds_per_stamp_second());
    let counts = super::block_on(async {
        let client = args.credentials.connect(&args.to).await?;
        let mut feed = if speed == 0.0 { client.feed_lossless().await? } else { client.feed().await? };
        let readings = play(Progress::new("replaying").follow(recording.readings(), frames), speed);
        let (warnings, invalid, mut unreadable) = (Warnings::default(), DropReason::Invalid.name(), 0);
        while let Ok(reading) = readings.recv_async().await {
            match reading {
                Ok(measurement) => feed.send(measurement).await?,
                Err(error) => {
                    unreadable += 1;
                    warnings.warn(invalid, format!("frame dropped as {invalid}: {error}"));
                }
            }
        }
        let mut counts = feed.finish().await?;
        if unreadable > 0 {
            counts.received += unreadable;
            *counts.dropped.entry(invalid.into()).or_default() += unreadable;
        }
        Ok(counts)
    })?;
    if counts.integrated == 0 {
        return Err(Error::input("nothing was mapped", counts, "the warnings above say why"));
    }
    super::say(counts);
    Ok(())
}

/// With a keeper, if it has submaps to mark as handed over and can be written.
fn open_map(path: &Path) -> Result<(Arc<Atlas>, Option<Keeper>)> {
    let (map, place) = (StoredMap::open(path)?, path.display());
    if let Some(fault) = map.faults().first() {
        let mend = format_args!("send a sound copy, or what `voxeld export {place} --as map --out NEW` keeps of this");
        return Err(Error::input(fault, "a station never replaces a submap", mend));
    } else if map.atlas.submaps().iter().any(|submap| submap.place.id.robot > 0) {
        return Err(Error::input(place, "is a station's map", "give the robots' own"));
    } else if map.atlas.survey().iter().all(|(_, situation)| situation.handed_over) {
        return Ok((map.atlas, None));
    }
    drop(map);
    let mut config = Config::default();
    (config.store.folder, config.store.same_frame) = (Some(path.into()), true);
    match Keeper::open(&config, 0, in_background("save")?) {
        Ok(keeper) => Ok((Arc::clone(&keeper.atlas), Some(keeper))),
        Err(error) => {
            tracing::warn!("{error}; so it cannot note what was sent, and must be resumed only with --station");
            Ok((StoredMap::open(path)?.atlas, None))
        }
    }
}

/// Sends each submap when it would have been finished, as the robot would have.
async fn send_map(args: &Args) -> Result<()> {
    let options = args.identity.options(&args.to, args.credentials.options()?, &Config::default());
    let (atlas, keeper) = open_map(&args.input)?;
    // Nothing moves, so all that it tells is that submaps are marked. The keeper logs a failure.
    let uplink = Uplink::new(&atlas, options, move |_| keeper.iter().for_each(|keeper| drop(keeper.save(&|| ()))))?;
    let submaps = atlas.submaps();
    uplink.hold_back(0);
    tokio::spawn(Arc::clone(&uplink).run());
    let sent = async {
        let mut due = tokio::time::Instant::now();
        for submap in submaps.iter().filter(|_| args.rate > 0.0) {
            let ends = [0, submap.waypoint_count().saturating_sub(1)]
                .map(|mut number| Some(submap.waypoints(&mut number).ok()?.first()?.stamp));
            let seconds = ends[0].zip(ends[1]).map_or(0.0, |(first, last)| last.since(first));
            due += Duration::try_from_secs_f64(seconds / args.rate).unwrap_or_default();
            tokio::time::sleep_until(due).await;
            uplink.hold_back(submap.place.serial + 1);
        }
        uplink.hold_back(u64::MAX);
        uplink.emptied().await;
    };
    tokio::select! {
        () = sent => {}
        error = uplink.given_up() => return Err(error),
    }
    let status = uplink.status();
    super::say(format_args!(
        "{} submaps are at the station, after {} bytes",
        submaps.len() as u64 - status.refused_submaps,
        status.sent_bytes
    ));
    match status.refused_submaps {
        0 => Ok(()),
        refused => Err(Error::input(
            args.input.display(),
            format_args!("{refused} submaps were refused"),
            "the warnings above say why",
        )),
    }
}
