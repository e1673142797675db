//! An inspection as text.

use std::collections::BTreeSet;
use std::fmt::{Display, Formatter, Result};

use super::cloud::CloudTally;
use super::recording::{Depth, Frames, Summary, Timing};
use super::{CameraValues, Cameras, Contents, Inspection, Offset, Sensor, Trajectory};

/// Of the warnings, and of the problems. The JSON holds them all.
const MAX_LISTED: usize = 40;

impl Display for Inspection {
    fn fmt(&self, f: &mut Formatter) -> Result {
        write!(f, "{}: ", self.path)?;
        match &self.contents {
            Contents::Recording(summary) => {
                writeln!(f, "{} recording", summary.layout)?;
                recording(f, summary)?;
            }
            Contents::Bag { bag, mapping } => {
                write!(f, "{}\n{bag}", bag.storage)?;
                mapping.iter().try_for_each(|summary| recording(f, summary))?;
            }
            Contents::Calibration(values) => {
                writeln!(f, "calibration")?;
                values.fmt(f)?;
            }
            Contents::Poses { format, path } => {
                writeln!(f, "{format} pose file")?;
                line(f, "poses", path)?;
            }
            Contents::Cloud(tally) => {
                writeln!(f, "cloud")?;
                clouds(f, tally)?;
            }
            Contents::Map(summary) => summary.fmt(f)?,
            Contents::Mesh { vertices, triangles } => {
                writeln!(f, "mesh")?;
                line(f, "vertices", vertices)?;
                line(f, "triangles", triangles)?;
            }
        }
        list(f, "warning", &self.warnings)?;
        list(f, "problem", &self.problems)?;
        match self.problems.len() {
            0 => write!(f, "No problems found."),
            1 => write!(f, "1 problem found."),
            count => write!(f, "{count} problems found."),
        }
    }
}

pub(super) fn line(f: &mut Formatter, label: &str, value: impl Display) -> Result {
    writeln!(f, "  {label:<15}{value}")
}

fn list(f: &mut Formatter, label: &str, items: &[String]) -> Result {
    items.iter().take(MAX_LISTED).try_for_each(|item| writeln!(f, "{label}: {item}"))?;
    match items.len().saturating_sub(MAX_LISTED) {
        0 => Ok(()),
        more => writeln!(f, "and {more} more, which --json lists"),
    }
}

fn recording(f: &mut Formatter, summary: &Summary) -> Result {
    let others: Vec<_> = summary.sensors.iter().copied().filter(|&other| other != summary.sensor).collect();
    match others.join(" or ").as_str() {
        "" => line(f, "sensor", summary.sensor)?,
        others => line(f, "sensor", format_args!("{}; --sensor also takes {others}", summary.sensor))?,
    }
    line(f, "frames", format_args!("{}, {} damaged", summary.frames, summary.damaged_frames))?;
    if let Some(Timing { duration_s, rate_hz, gaps, longest_interval_s }) = summary.timing {
        line(f, "duration", format_args!("{duration_s:.2} s at {rate_hz:.1} Hz"))?;
        line(f, "gaps", format_args!("{gaps}; the longest interval is {longest_interval_s:.3} s"))?;
    }
    frames(f, &summary.contents)?;
    line(f, "calibration", &summary.calibration_source)?;
    sensor(f, &summary.calibration)?;
    line(f, "poses", &summary.poses)?;
    line(f, "without a pose", format_args!("{} of {} frames", summary.frames_without_pose, summary.frames))
}

fn frames(f: &mut Formatter, frames: &Frames) -> Result {
    match frames {
        Frames::Depth { depth_sizes, depth, color_frames, color_sizes } => {
            line(f, "depth images", sizes(depth_sizes))?;
            if let Some(Depth { min_m, mean_m, max_m, valid_share, in_range_share, .. }) = depth {
                let (valid, in_range) = (100.0 * valid_share, 100.0 * in_range_share);
                line(f, "depth", format_args!("{min_m:.2} to {max_m:.2} m, mean {mean_m:.2} m"))?;
                line(f, "valid", format_args!("{valid:.1} % of pixels, {in_range:.1} % of those in range"))?;
            }
            match color_frames {
                0 => line(f, "colour images", "none"),
                count => line(f, "colour images", format_args!("{}, in {count} frames", sizes(color_sizes))),
            }
        }
        Frames::Stereo { image_sizes, largest_skew_s } => {
            line(f, "images", format_args!("{}, at most {:.1} ms apart", sizes(image_sizes), largest_skew_s * 1e3))
        }
        Frames::Clouds(tally) => clouds(f, tally),
    }
}

fn clouds(f: &mut Formatter, tally: &CloudTally) -> Result {
    let [valid, invalid] = [tally.valid_points, tally.invalid_points].map(|points| points / tally.clouds.max(1));
    let shade = if tally.colored { "with" } else { "without" };
    line(f, "points", format_args!("{valid} valid and {invalid} invalid a cloud, {shade} colour or intensity"))?;
    if let Some((nearest, farthest)) = tally.min_range_m.zip(tally.max_range_m) {
        let in_range = 100.0 * tally.points_in_range as f64 / tally.valid_points as f64;
        line(f, "ranges", format_args!("{nearest:.2} to {farthest:.2} m, {in_range:.1} % in range"))?;
    }
    match tally.longest_sweep_s {
        Some(seconds) => line(f, "point times", format_args!("over up to {:.1} ms", seconds * 1e3)),
        None => line(f, "point times", "none"),
    }
}

fn sizes(sizes: &BTreeSet<(u32, u32)>) -> String {
    let each: Vec<String> = sizes.iter().map(|(width, height)| format!("{width} x {height}")).collect();
    if each.is_empty() { "none".into() } else { each.join(" and ") }
}

pub(super) fn sensor(f: &mut Formatter, sensor: &Sensor) -> Result {
    match &sensor.cameras {
        Cameras::Rgbd { depth, units_per_metre, color } => {
            line(f, "depth camera", depth)?;
            if let Some(units) = *units_per_metre {
                line(f, "depth unit", format_args!("{} a metre", units as f32))?;
            }
            if let Some(color) = color {
                line(f, "colour camera", &color.camera)?;
                line(f, "from depth", &color.offset)?;
            }
        }
        Cameras::Stereo { left, right, baseline_m } => {
            line(f, "left camera", left)?;
            line(f, "right camera", &right.camera)?;
            line(f, "from left", &right.offset)?;
            line(f, "baseline", format_args!("{baseline_m:.4} m"))?;
        }
        Cameras::Lidar => line(f, "laser", "needs no intrinsics")?,
    }
    sensor.body_from_sensor.iter().try_for_each(|offset| line(f, "on the body", offset))
}

impl Display for Offset {
    fn fmt(&self, f: &mut Formatter) -> Result {
        let (translation, rotation) = (self.translation.map(|v| v as f32), self.rotation_xyzw.map(|v| v as f32));
        write!(f, "translation {translation:?}, rotation {rotation:?}")
    }
}

impl Display for CameraValues {
    fn fmt(&self, f: &mut Formatter) -> Result {
        if let Some((width, height)) = self.size {
            write!(f, "{width} x {height}, ")?;
        }
        // Single precision hides the noise that scaling leaves in the last digits.
        let [fx, fy, cx, cy] = [self.fx, self.fy, self.cx, self.cy].map(|value| value as f32);
        write!(f, "fx {fx}, fy {fy}, cx {cx}, cy {cy}, {}", self.lens)?;
        if self.distortion.is_empty() { Ok(()) } else { write!(f, " {:?}", self.distortion) }
    }
}

impl Display for Trajectory {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match (self.count, self.span_s) {
            (0, _) => write!(f, "none"),
            (count, Some(span)) => write!(f, "{count} over {span:.2} s, along {:.2} m", self.length_m),
            (count, None) => write!(f, "{count} along {:.2} m", self.length_m),
        }
    }
}
