//! What a stored map holds. Every page of it is read and checked.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};
use std::path::Path;

use serde::Serialize;

use super::Findings;
use super::display::line;
use crate::Result;
use crate::store::{FORMAT, StoredMap};

#[derive(Debug, Serialize)]
pub(super) struct MapSummary {
    format: u32,
    submaps: usize,
    bricks: u64,
    /// Of the live mesh, in which submaps overlap. Those that a crash left unfinished count as none.
    triangles: u64,
    /// Fused frames.
    frames: u64,
    runs: usize,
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
    submaps.iter().for_each(|submap| *coordinate_frames.entry(submap.place.frame).or_default() += 1);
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
        bricks: size.bricks,
        triangles: size.mesh.triangles,
        frames: submaps.iter().map(|submap| submap.waypoint_count()).sum(),
        runs: submaps.iter().map(|submap| submap.place.id.run).collect::<BTreeSet<_>>().len(),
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
        let frames =
            self.coordinate_frames.iter().map(|(frame, submaps)| format!("frame {frame} with {submaps} submaps"));
        line(f, "coordinates", listed(frames.collect()))?;
        line(f, "frames fused", self.frames)?;
        line(f, "voxel", listed(self.voxels_m.iter().map(|voxel| format!("{voxel} m")).collect()))?;
        line(f, "bricks", self.bricks)?;
        line(f, "triangles", self.triangles)?;
        line(f, "sensors", listed(self.calibrations.keys().cloned().collect()))?;
        line(f, "on disk", format_args!("{:.1} MB", self.disk_bytes as f64 / 1e6))
    }
}
