//! What a run leaves behind: its report, its mesh and its trajectory.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::actors::{Pipeline, Timing, Work};
use crate::formats::{write_atomically, write_trajectory};
use crate::volume::instruction_set;
use crate::{Error, FrameCounts, Result};

#[derive(Serialize)]
pub(super) struct Report {
    pub frames: FrameCounts,
    pub stages: BTreeMap<&'static str, Timing>,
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
    bricks: usize,
    /// Of the live mesh, in which submaps overlap.
    triangles: u64,
    patch_bytes: u64,
}

#[derive(Serialize)]
struct Machine {
    threads: usize,
    simd: &'static str,
}

impl Report {
    pub fn of(pipeline: &Pipeline) -> Self {
        let status = pipeline.status();
        let (triangles, patch_bytes) = (status.mesh.triangles, status.mesh.bytes);
        Self {
            stages: pipeline.shared.timings.report(status.frames.integrated),
            frames: status.frames,
            map: MapSize { submaps: status.submaps, bricks: status.bricks, triangles, patch_bytes },
            loop_closures: 0,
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

    /// Writes `mesh.ply`, `trajectory.txt` and `report.json`, and says so. Earlier results stay if there are no new.
    pub fn write(&self, pipeline: &Pipeline) -> Result<()> {
        Report::of(pipeline).expect_frames()?;
        let shared = &pipeline.shared;
        let (mesh, _) = shared.timings.time(Work::Mesh, || shared.atlas.mesh());
        if mesh.triangles().is_empty() {
            tracing::warn!("the mesh is empty; check that volume.voxel suits the size of the scene");
        }
        let path = self.0.join("mesh.ply");
        mesh.write_ply(&path)?;
        write_trajectory(
            self.0.join("trajectory.txt"),
            shared.atlas.trajectory().iter().map(|point| (point.stamp, point.pose)),
        )?;
        let report = Report::of(pipeline);
        write_atomically(self.0.join("report.json"), |out| writeln!(out, "{}", to_json(&report)))?;
        let (frames, triangles) = (&report.frames, mesh.triangles().len());
        super::say(format_args!("{frames}; {triangles} triangles in {} after {:.1} s", path.display(), report.wall_s));
        Ok(())
    }
}
