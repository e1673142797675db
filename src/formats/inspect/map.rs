//! What a stored map holds. Every page of it is read and checked.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};
use std::path::Path;

use serde::Serialize;

use super::Findings;
use super::display::line;
use crate::Result;
use crate::backend::GraphSize;
use crate::store::{FORMAT, StoredMap};

#[derive(Debug, Serialize)]
pub(super) struct MapSummary {
    format: u32,
    submaps: usize,
    /// Those that were merged into others.
    merged_submaps: u64,
    loop_closures: u64,
    bricks: u64,
    /// Of the live mesh, in which submaps overlap. Those that a crash left unfinished count as none.
    triangles: u64,
    /// Fused frames.
    frames: u64,
    runs: usize,
    /// At a station, the submaps of each robot, the merged ones too.
    robots: BTreeMap<String, usize>,
    /// The number of submaps in each coordinate frame.
    coordinate_frames: BTreeMap<u64, usize>,
    voxels_m: Vec<f64>,
    /// As in a calibration file, by sensor. A later run's replaces an earlier one's.
    calibrations: BTreeMap<String, String>,
    disk_bytes: u64,
}

pub(super) fn summarise(path: &Path, progress: impl Fn(usize, usize), findings: &mut Findings) -> Result<MapSummary> {
    let map = StoredMap::open(path)?;
    map.verify(progress)?;
    let (submaps, size, mut coordinate_frames) = (map.atlas.submaps(), map.atlas.size(), BTreeMap::new());
    for situation in submaps.iter().map(|submap| submap.situation()).filter(|situation| situation.host.is_none()) {
        *coordinate_frames.entry(situation.placement.frame).or_default() += 1;
    }
    let mut robots = BTreeMap::new();
    submaps
        .iter()
        .filter(|it| it.place.id.robot > 0)
        .for_each(|it| *robots.entry(it.situation().robot.to_string()).or_default() += 1);
    let graph = GraphSize::of(&map.atlas);
    let voxels: BTreeSet<_> = submaps.iter().map(|submap| submap.place.settings.voxel.to_bits()).collect();
    findings.problems = map.damage();
    if !findings.problems.is_empty() {
        let place = path.display();
        findings.warnings.push(format!(
            "what is intact can be exported; `voxeld export {place} --as map --out NEW` makes a sound copy"
        ));
    }
    Ok(MapSummary {
        format: FORMAT,
        submaps: size.submaps,
        merged_submaps: graph.merged,
        loop_closures: graph.closures,
        bricks: size.bricks,
        triangles: size.mesh.triangles,
        frames: submaps.iter().map(|submap| submap.waypoint_count()).sum(),
        runs: submaps.iter().map(|submap| submap.place.id.run).collect::<BTreeSet<_>>().len(),
        robots,
        coordinate_frames,
        voxels_m: voxels.into_iter().map(f64::from_bits).collect(),
        calibrations: map.calibrations.iter().map(|it| (it.sensor.clone(), it.toml.clone())).collect(),
        disk_bytes: map.disk_bytes,
    })
}

impl Display for MapSummary {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let listed = |items: Vec<String>| if items.is_empty() { "none".into() } else { items.join(", ") };
        writeln!(f, "map of format {}", self.format)?;
        line(f, "submaps", format_args!("{}, from {} runs", self.submaps, self.runs))?;
        line(f, "loops closed", format_args!("{}, and {} submaps merged", self.loop_closures, self.merged_submaps))?;
        let frames =
            self.coordinate_frames.iter().map(|(frame, submaps)| format!("frame {frame} with {submaps} submaps"));
        line(f, "coordinates", listed(frames.collect()))?;
        if !self.robots.is_empty() {
            line(
                f,
                "robots",
                listed(self.robots.iter().map(|(name, submaps)| format!("{name} with {submaps} submaps")).collect()),
            )?;
        }
        line(f, "frames fused", self.frames)?;
        line(f, "voxel", listed(self.voxels_m.iter().map(|voxel| format!("{voxel} m")).collect()))?;
        line(f, "bricks", self.bricks)?;
        line(f, "triangles", self.triangles)?;
        line(f, "sensors", listed(self.calibrations.keys().cloned().collect()))?;
        line(f, "on disk", format_args!("{:.1} MB", self.disk_bytes as f64 / 1e6))
    }
}
