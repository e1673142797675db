//! ICL-NUIM (Handa et al. 2014) in its TUM-compatible form: another camera, and frame numbers for stamps.

use super::folder::{Folder, has_word};
use super::{Layout, PoseSource, tum};
use crate::Error;

/// The renderer's y axis points up, and the poses go with that, so fy is negative.
const INTRINSICS: [f64; 4] = [481.2, -480.0, 319.5, 239.5];
const FRAME_RATE: f64 = 30.0;

/// Corrects a TUM layout if the folder is ICL-NUIM's.
pub(super) fn refine(folder: &Folder, layout: Layout) -> Layout {
    let pose_files: Vec<&str> = folder.names().filter(|name| name.ends_with(".gt.freiburg")).collect();
    let title = folder.title();
    let named = title.contains("frei_png") || title.contains("nuim") || has_word(&title, "icl");
    // A folder that names one of TUM's Kinects is TUM's, whatever else its name says.
    if pose_files.is_empty() && (!named || layout.calibration.is_ok()) {
        return layout;
    }
    let poses = match (layout.poses, pose_files.as_slice()) {
        (Ok(PoseSource::None), [name]) => Ok(PoseSource::File(folder.path.join(name))),
        (Ok(PoseSource::None), [_, _, ..]) => {
            let problem = format_args!("has several pose files ({})", pose_files.join(", "));
            Err(Error::input(folder.path.display(), problem, "choose one with --poses FILE"))
        }
        (own, _) => own,
    };
    // Some copies have had their stamps converted to seconds.
    let numbered = layout.frames.iter().all(|frame| frame.stamp.nanos() % 1_000_000_000 == 0);
    Layout {
        kind: "ICL-NUIM",
        poses,
        calibration: tum::built_in("ICL-NUIM", INTRINSICS),
        seconds_per_stamp_second: if numbered { 1.0 / FRAME_RATE } else { 1.0 },
        ..layout
    }
}
