//! Settings to start from, by what a recording's sensor saw.

use std::fmt::Write;

use super::recording::{Frames, Summary};
use crate::Config;

/// The text of a settings file. Of `config`, only the depth scale is carried over.
pub(super) fn settings(name: &str, summary: &Summary, config: &Config) -> String {
    let mut text = format!("# A start for {name:?}. config/default.toml lists every setting.\n");
    let mut section = |name: &str, why: String, keys: String| _ = write!(text, "\n[{name}]\n# {why}\n{keys}\n");
    match &summary.contents {
        Frames::Depth { depth: Some(depth), .. } => {
            let voxels = [(0.8, "5mm"), (2.5, "1cm"), (4.0, "2cm")];
            let voxel = voxels.iter().find(|(limit, _)| depth.mean_m < *limit).map_or("5cm", |found| found.1);
            section("volume", format!("The mean depth is {:.2} m.", depth.mean_m), format!("voxel = \"{voxel}\""));
            // The farthest readings are few, and the noisiest.
            let far = depth.max_m.min(2.5 * depth.mean_m + 1.0).ceil().clamp(1.0, 30.0);
            let scale = config.depth.scale.map_or(String::new(), |scale| format!("\nscale = \"{scale}m\""));
            let why = format!("Readings run from {:.2} to {:.2} m.", depth.min_m, depth.max_m);
            section("depth", why, format!("max_range = \"{far}m\"{scale}"));
        }
        Frames::Clouds(tally) if let Some((near, far)) = tally.min_range_m.zip(tally.max_range_m) => {
            let (voxel, least) = if far < 30.0 { ("5cm", "30cm") } else { ("10cm", "1m") };
            section("volume", format!("The laser sees up to {far:.1} m."), format!("voxel = \"{voxel}\""));
            let keys = format!("min_range = \"{least}\"\nmax_range = \"{}m\"", far.ceil().clamp(2.0, 80.0));
            section("lidar", format!("Ranges run from {near:.2} to {far:.2} m."), keys);
        }
        Frames::Stereo { .. } if let Some(focal_baseline) = summary.calibration.focal_baseline() => {
            let far = (focal_baseline / 10.0).ceil().clamp(2.0, 30.0);
            let voxel = if far < 10.0 { "4cm" } else { "10cm" };
            section("volume", format!("The rig sees about {far} m."), format!("voxel = \"{voxel}\""));
            let why = "Beyond this, disparities are under 10 pixels.".into();
            section("depth", why, format!("max_range = \"{far}m\""));
        }
        _ => {}
    }
    let usual = summary.poses.span_s.map_or(0.0, |span| span / summary.poses.count.saturating_sub(1).max(1) as f64);
    if 2.0 * usual > Config::default().poses.max_gap.as_secs_f64() {
        let millis = (2e3 * usual).ceil().min(60e3);
        let keys = format!("max_gap = \"{millis}ms\"\nwait = \"{millis}ms\"");
        section("poses", format!("Poses come every {usual:.2} s."), keys);
    }
    text
}
