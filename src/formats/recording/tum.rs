//! The layout of the TUM RGB-D benchmark (Sturm et al. 2012), which many other data sets borrow.

use std::path::{Path, PathBuf};

use super::files::nearest;
use super::folder::{Folder, has_word};
use super::index::{Entry, read_index, read_sorted_index};
use super::{FrameFiles, Layout, PoseSource};
use crate::formats::calibration::{CalibrationFile, EXAMPLE, Intrinsics};
use crate::formats::table::{Table, in_time_order};
use crate::{Camera, Error, Lens, Result, Stamp};

pub(super) const DEPTH_INDEX: &str = "depth.txt";
pub(super) const COLOR_INDEX: &str = "rgb.txt";
pub(super) const POSES: &str = "groundtruth.txt";
const ASSOCIATIONS: [&str; 4] = ["associations.txt", "associate.txt", "association.txt", "associated.txt"];

/// In seconds. Colour from farther off would be smeared across the surface.
const MAX_COLOR_OFFSET: f64 = 0.1;

/// The long and short name of each Kinect, and its fx, fy, cx and cy.
const KINECTS: [(&str, &str, [f64; 4]); 3] = [
    ("freiburg1", "fr1", [517.3, 516.5, 318.6, 255.3]),
    ("freiburg2", "fr2", [520.9, 521.0, 325.1, 249.7]),
    ("freiburg3", "fr3", [535.4, 539.2, 320.1, 247.6]),
];

pub(super) fn recognises(folder: &Folder) -> bool {
    folder.find(DEPTH_INDEX).or_else(|| associations(folder)).is_some()
}

fn associations(folder: &Folder) -> Option<PathBuf> {
    ASSOCIATIONS.iter().find_map(|name| folder.find(name))
}

pub(super) fn layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let has_both_indexes = folder.find(DEPTH_INDEX).and(folder.find(COLOR_INDEX)).is_some();
    let (frames, index) = match associations(folder) {
        Some(index) if !has_both_indexes => (associated_frames(folder, &index, warnings)?, index),
        _ => (indexed_frames(folder, warnings)?, folder.path.join(DEPTH_INDEX)),
    };
    if frames.is_empty() {
        return Err(Error::input(index.display(), "lists no frame", "give a row for each, with its time and file"));
    }
    let poses = Ok(folder.find(POSES).map_or(PoseSource::None, PoseSource::File));
    Ok(Layout { units_per_metre: 5000.0, ..Layout::new("TUM RGB-D", frames, poses, calibration(folder)) })
}

fn indexed_frames(folder: &Folder, warnings: &mut Vec<String>) -> Result<Vec<FrameFiles>> {
    let mut read = |name| folder.find(name).map_or(Ok(Vec::new()), |path| read_sorted_index(&path, warnings));
    let (depths, colors) = (read(DEPTH_INDEX)?, read(COLOR_INDEX)?);
    let frame = |(stamp, depth)| FrameFiles::depth(stamp, depth, color_near(&colors, stamp));
    let frames: Vec<_> = depths.into_iter().map(frame).collect();
    let grey = frames.iter().filter(|frame| frame.second_image().is_none()).count();
    if grey > 0 && !colors.is_empty() {
        let all = frames.len();
        warnings.push(format!("{COLOR_INDEX}: {grey} of {all} frames have no colour within {MAX_COLOR_OFFSET} s"));
    }
    Ok(frames)
}

fn color_near(colors: &[Entry], stamp: Stamp) -> Option<String> {
    nearest(colors, stamp).filter(|best| best.0.since(stamp).abs() <= MAX_COLOR_OFFSET).map(|best| best.1.clone())
}

fn associated_frames(folder: &Folder, index: &Path, warnings: &mut Vec<String>) -> Result<Vec<FrameFiles>> {
    let rows = read_index::<2>(index, warnings)?;
    let depth_first = is_depth_first(folder, &rows);
    let pair = |[a, b]: [Entry; 2]| if depth_first { (a.0, (a.1, b.1)) } else { (b.0, (b.1, a.1)) };
    let mut pairs = rows.into_iter().map(pair).collect();
    in_time_order(&mut pairs, index, warnings);
    let frame = |(stamp, (depth, color))| FrameFiles::depth(stamp, depth, Some(color));
    Ok(pairs.into_iter().map(frame).collect())
}

/// The columns are in the order in which their maker named the indexes. The names tell, or else the pixels.
fn is_depth_first(folder: &Folder, rows: &[[Entry; 2]]) -> bool {
    let by_name = |entry: &Entry| entry.1.to_lowercase().contains("depth");
    let by_pixels = |entry: &Entry| folder.image(&entry.1).and_then(|image| image.decode_depth()).is_ok();
    let decide = |is_depth: &dyn Fn(&Entry) -> bool| {
        rows.iter().take(10).find_map(|[a, b]| Some(is_depth(a)).filter(|&first| first != is_depth(b)))
    };
    decide(&by_name).or_else(|| decide(&by_pixels)).unwrap_or(false)
}

fn calibration(folder: &Folder) -> Result<(CalibrationFile, String)> {
    let kinect = |text: &str| KINECTS.iter().find(|(long, short, _)| text.contains(long) || has_word(text, short));
    // The indexes name the bag that they came from, which outlives a renaming of the folder.
    let in_comment = |name| {
        let table = Table::read(&folder.find(name)?).ok()?;
        table.preamble().filter(|line| line.contains("file:")).find_map(kinect)
    };
    match kinect(&folder.title()).or_else(|| [DEPTH_INDEX, COLOR_INDEX, POSES].into_iter().find_map(in_comment)) {
        Some((name, _, intrinsics)) => built_in(name, *intrinsics),
        None => Err(Error::input(
            folder.path.display(),
            "has no calibration, and its name does not tell the camera",
            format_args!("pass --calibration FILE, or put calibration.toml in the folder, like this:\n{EXAMPLE}"),
        )),
    }
}

/// The published intrinsics of a 640 x 480 camera.
pub(super) fn built_in(name: &str, intrinsics: [f64; 4]) -> Result<(CalibrationFile, String)> {
    let camera = Camera::new(640, 480, intrinsics, Lens::Pinhole)?;
    Ok((CalibrationFile::of(Intrinsics::Camera(camera)), format!("the built-in values for {name}")))
}
