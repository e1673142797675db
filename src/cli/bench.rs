//! `voxeld bench`
//!
//! Frames go through the real pipeline one at a time, each read before its turn, so that every stage has the computer
//! to itself. The mesh is updated as often as it would be live.

use std::path::{Path, PathBuf};
use std::time::Instant;

use serde::Serialize;

use super::flags::{Settings, Source};
use super::progress::Progress;
use super::report::{Report, to_json};
use crate::actors::Reach;
use crate::formats::read_g2o;
use crate::{Mapper, Measurement, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A recording, as for `voxeld map`; or a pose graph that ends in .g2o, to time its solution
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
    if args.input.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("g2o")) {
        return solve(&args.input);
    }
    let (recording, mut config) = args.settings.open(&args.source, &args.input)?;
    config.store.folder = None;
    let (frames, pace) = (recording.frames(), recording.seconds_per_stamp_second());
    let mapper = Mapper::new(&config)?;
    let (mut first, mut seconds, mut updates, mut begun) = (None, 0.0, 0, 1);
    for reading in Progress::new("timing").follow(recording.readings(), frames) {
        let stamp = reading.as_ref().ok().and_then(Measurement::frame).map(|frame| frame.stamp);
        mapper.push_reading(reading);
        let Some(stamp) = stamp else { continue };
        seconds = stamp.since(*first.get_or_insert(stamp)) * pace;
        let due = seconds >= config.live.mesh_interval.as_secs_f64() * f64::from(updates);
        updates += u32::from(due);
        // As a planner would, so that the distance field is kept current. With no free space there is none.
        let _ = mapper.pipeline.shared.field.probe(0);
        mapper.wait_for(if due { Reach::Swapped } else { Reach::Fused });
        if std::mem::replace(&mut begun, mapper.pipeline.shared.atlas.roll().1) < begun {
            mapper.wait_for(Reach::Settled);
        }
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

fn solve(path: &Path) -> Result<()> {
    let mut graph = read_g2o(path)?;
    let (initial_cost, start) = (graph.cost(), Instant::now());
    graph.solve();
    let (solve_s, nodes, edges) = (start.elapsed().as_secs_f64(), graph.nodes.len(), graph.factors.len());
    let report = serde_json::json!({"nodes": nodes, "edges": edges, "solve_s": solve_s, "initial_cost": initial_cost, "final_cost": graph.cost()});
    super::say(to_json(&report));
    Ok(())
}
