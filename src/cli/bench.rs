//! `voxeld bench`
//!
//! Frames go through the real pipeline one at a time, each read before its turn, so that every stage has the computer
//! to itself. The mesh is updated as often as it would be live.

use std::path::PathBuf;

use serde::Serialize;

use super::flags::{Settings, Source};
use super::progress::Progress;
use super::report::{Report, to_json};
use crate::actors::Reach;
use crate::{Mapper, Measurement, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A recording, as for `voxeld map`
    input: PathBuf,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Serialize)]
struct Verdict {
    #[serde(flatten)]
    report: Report,
    /// `None` for a single frame.
    recording_hz: Option<f64>,
    /// The rate at which the stages would take all of the time if they never overlapped.
    sustainable_hz: f64,
    keeps_up: bool,
}

pub(super) fn run(args: Args) -> Result<()> {
    let (recording, mut config) = args.settings.open(&args.source, &args.input)?;
    config.store.folder = None;
    let (frames, pace) = (recording.frames(), recording.seconds_per_stamp_second());
    let mapper = Mapper::new(&config)?;
    let (mut first, mut seconds, mut updates) = (None, 0.0, 0);
    for reading in Progress::new("timing").follow(recording.readings(), frames) {
        let stamp = reading.as_ref().ok().and_then(Measurement::frame).map(|frame| frame.stamp);
        mapper.push_reading(reading);
        let Some(stamp) = stamp else { continue };
        seconds = stamp.since(*first.get_or_insert(stamp)) * pace;
        let due = seconds >= config.live.mesh_interval.as_secs_f64() * f64::from(updates);
        updates += u32::from(due);
        mapper.wait_for(if due { Reach::Swapped } else { Reach::Fused });
    }
    mapper.wait_for(Reach::End);

    let report = Report::of(&mapper.pipeline);
    report.expect_frames()?;
    let recording_hz = (seconds > 0.0).then(|| (report.frames.received - 1) as f64 / seconds);
    let sustainable_hz = 1e3 / report.stages.values().map(|stage| stage.ms_per_frame).sum::<f64>();
    let keeps_up = recording_hz.is_none_or(|hz| hz <= sustainable_hz);
    super::say(to_json(&Verdict { report, recording_hz, sustainable_hz, keeps_up }));
    Ok(())
}
