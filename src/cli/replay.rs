//! `voxeld replay`

use std::path::PathBuf;

use super::access::Credentials;
use super::flags::Source;
use super::playback::play;
use super::progress::Progress;
use crate::actors::{DropReason, Warnings};
use crate::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A recording, as for `voxeld map`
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
    credentials: Credentials,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (0.0..=1e6).contains(rate)).ok_or("give 0 or a factor such as 1 or 2.5")
}

pub(super) fn run(args: Args) -> Result<()> {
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
