//! What a run leaves behind: its report, its mesh and its trajectory.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::actors::{Pipeline, Shared, Timing, Work};
use crate::atlas::Selection;
use crate::formats::{Surface, SurfaceFormat, write_atomically, write_map_trajectory};
use crate::volume::instruction_set;
use crate::{Error, FrameCounts, Result};

#[derive(Serialize)]
pub(super) struct Report {
    pub frames: FrameCounts,
    pub stages: BTreeMap<&'static str, Timing>,
    /// The frames in each state, where poses are estimated.
    #[serde(skip_serializing_if = "Option::is_none")]
    tracking: Option<BTreeMap<&'static str, u64>>,
    map: MapSize,
    loop_closures: u64,
    wall_s: f64,
    machine: Machine,
    /// The latest of each kind.
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct MapSize {
    submaps: usize,
    /// Those that were merged into the others.
    merged_submaps: u64,
    bricks: u64,
    /// Of the live mesh, in which submaps overlap.
    triangles: u64,
    patch_bytes: u64,
    /// As the quota counts them.
    stored_bytes: u64,
}

#[derive(Serialize)]
struct Machine {
    threads: usize,
    simd: &'static str,
}

impl Report {
    pub fn of(pipeline: &Pipeline) -> Self {
        let status = pipeline.status();
        let (map, triangles, patch_bytes) = (status.map, status.map.mesh.triangles, status.map.mesh.bytes);
        Self {
            stages: pipeline.shared.timings.report(status.frames.integrated),
            frames: status.frames,
            tracking: status.tracking.map(|tracking| tracking.by_name().collect()),
            map: MapSize {
                submaps: map.submaps,
                merged_submaps: status.graph.merged,
                bricks: map.bricks,
                triangles,
                patch_bytes,
                stored_bytes: map.stored,
            },
            loop_closures: status.graph.closures,
            wall_s: status.uptime.as_secs_f64(),
            machine: Machine { threads: rayon::current_num_threads(), simd: instruction_set() },
            warnings: status.warnings,
        }
    }

    /// A run that integrates nothing fails, and says why.
    pub fn expect_frames(&self) -> Result<()> {
        if self.frames.integrated > 0 {
            return Ok(());
        }
        let causes: String = self.warnings.iter().map(|warning| format!("\n  {warning}")).collect();
        Err(Error::new(crate::ErrorKind::Input, format_args!("nothing was mapped: {}{causes}", self.frames)))
    }
}

pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).expect("reports have only text for keys")
}

/// The folder that a run's results go to.
pub(super) struct Output(PathBuf);

impl Output {
    /// Makes sure before the work starts that its results can be written.
    pub fn prepare(flag: &str, folder: &Path) -> Result<Self> {
        let probe = folder.join(format!(".voxeld-{}.tmp", std::process::id()));
        let tried = std::fs::create_dir_all(folder)
            .and_then(|()| std::fs::write(&probe, []))
            .and_then(|()| std::fs::remove_file(&probe));
        tried.map_err(|error| {
            Error::input(format_args!("{flag} {}", folder.display()), error, "give a folder that you can write to")
        })?;
        Ok(Self(folder.into()))
    }

    /// Saves the map, writes `mesh.ply`, `trajectory.txt` and `report.json`, and says so.
    pub fn write(&self, pipeline: &Pipeline) -> Result<()> {
        let Shared { config, atlas, keeper, timings, .. } = &*pipeline.shared;
        timings.time(Work::Swap, || keeper.save(&|| ())).0?;
        super::export::check_frames(atlas, None)?;
        let (all, path) = (Selection::all(config), self.0.join("mesh.ply"));
        let work = if all.regularize.is_some() { Work::Regularize } else { Work::Mesh };
        let mut surface = timings.time(work, || Surface::of(atlas, all, keeper.budget.window(), &self.0)).0?;
        if surface.triangles == 0 {
            tracing::warn!("the mesh is empty; check that volume.voxel suits the size of the scene");
        }
        write_atomically(&path, |out| surface.write(SurfaceFormat::Ply, out))?;
        write_map_trajectory(&self.0.join("trajectory.txt"), atlas, all)?;
        let report = Report::of(pipeline);
        write_atomically(self.0.join("report.json"), |out| writeln!(out, "{}", to_json(&report)))?;
        let (frames, triangles) = (&report.frames, surface.triangles);
        super::say(format_args!("{frames}; {triangles} triangles in {} after {:.1} s", path.display(), report.wall_s));
        Ok(())
    }
}
