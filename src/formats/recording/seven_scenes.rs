//! The layout of 7-Scenes (Shotton et al. 2013): numbered depth, colour and pose files, and no stamps.

use std::collections::BTreeMap;

use super::folder::Folder;
use super::{FrameFiles, Layout, PoseSource, tum};
use crate::formats::calibration::{CalibrationFile, Described, Intrinsics};
use crate::{Camera, Lens, Pose, Result, Stamp};

const FRAME_RATE: f64 = 30.0;
const INTRINSICS_FILE: &str = "camera-intrinsics.txt";
const DEPTH_INTRINSICS: [f64; 4] = [585.0, 585.0, 320.0, 240.0];
const COLOR_INTRINSICS: [f64; 4] = [525.0, 525.0, 320.0, 240.0];

const DEPTH: &str = "depth.png";
const COLORS: [&str; 3] = ["color.png", "color.jpg", "color.jpeg"];
const POSE: &str = "pose.txt";

/// The number, stem and ending of a name such as `frame-000012.depth.png`.
fn parts(name: &str) -> Option<(u32, &str, &str)> {
    let (stem, ending) = name.split_once('.')?;
    let number = stem.strip_prefix("frame-")?.parse().ok()?;
    (ending == DEPTH || ending == POSE || COLORS.contains(&ending)).then_some((number, stem, ending))
}

fn has_any(folder: &Folder, ending: &str) -> bool {
    folder.names().filter_map(parts).any(|found| found.2 == ending)
}

pub(super) fn recognises(folder: &Folder) -> bool {
    has_any(folder, DEPTH)
}

pub(super) fn layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    // Any of its files makes a frame, so that a missing depth image is named and not passed over.
    let stems: BTreeMap<u32, &str> = folder.names().filter_map(parts).map(|(number, stem, _)| (number, stem)).collect();
    let frame = |(&number, stem): (&u32, &&str)| {
        let color = COLORS.iter().map(|ending| format!("{stem}.{ending}")).find(|name| folder.find(name).is_some());
        FrameFiles::depth(Stamp::from_seconds(f64::from(number) / FRAME_RATE), format!("{stem}.{DEPTH}"), color)
    };
    let frames: Vec<_> = stems.iter().map(frame).collect();
    let grey: Vec<_> = frames.iter().filter(|frame| frame.second_image().is_none()).collect();
    if (1..frames.len()).contains(&grey.len()) {
        let (count, all, first) = (grey.len(), frames.len(), grey[0].name());
        warnings.push(format!("{count} of {all} frames have no colour image, the first being {first}"));
    }
    let poses = if has_any(folder, POSE) {
        PoseSource::Matrices(stems.values().map(|stem| folder.path.join(format!("{stem}.{POSE}"))).collect())
    } else {
        PoseSource::None
    };
    Ok(Layout::new("7-Scenes", frames, Ok(poses), calibration(folder)))
}

fn calibration(folder: &Folder) -> Result<(CalibrationFile, String)> {
    let above = || Some(folder.path.canonicalize().ok()?.with_file_name(INTRINSICS_FILE)).filter(|path| path.is_file());
    let (mut file, source) = match folder.find(INTRINSICS_FILE).or_else(above) {
        Some(path) => (CalibrationFile::read(&path)?, path.display().to_string()),
        None => tum::built_in("7-Scenes", DEPTH_INTRINSICS)?,
    };
    // Other data sets borrow this layout for depth that is registered to colour. The field of view tells them from
    // the Kinect's own depth camera, at any resolution.
    let Described::Depth(rig) = &mut file.sensor else { return Ok((file, source)) };
    let (Intrinsics::Camera(Camera { fx, cx, .. }) | Intrinsics::Matrix([fx, _, cx, _])) = rig.depth;
    if rig.color.is_none() && (fx / cx * DEPTH_INTRINSICS[2] / DEPTH_INTRINSICS[0] - 1.0).abs() < 0.005 {
        rig.color = Some((Camera::new(640, 480, COLOR_INTRINSICS, Lens::Pinhole)?, Pose::identity()));
    }
    Ok((file, source))
}
