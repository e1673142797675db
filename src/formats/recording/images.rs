//! Plain folders of numbered images, with no index: depth and colour, or left and right.

use super::clouds::{Names, numbers, pose_file, timed};
use super::files::nearest;
use super::folder::Folder;
use super::index::Entry;
use super::sensor::first_size;
use super::{FrameFiles, Layout};
use crate::formats::calibration::{CalibrationFile, Calibrations, FORMATS, Hints};
use crate::formats::table::Table;
use crate::frame::Modality;
use crate::{Error, Result};

const DEPTH: [&str; 5] = ["depth", "depths", "depth_images", "depth_maps", "aligned_depth"];
const COLOR: [&str; 7] = ["color", "colour", "rgb", "image", "images", "color_images", "rgb_images"];
const SIDES: [&str; 2] = ["left", "right"];
/// In seconds, for images whose times nothing tells.
const USUAL_INTERVAL: f64 = 1.0 / 30.0;
/// In seconds. Colour from farther off would be smeared across the surface.
const MAX_COLOR_OFFSET: f64 = 0.1;

/// Those in the first of these folders that has any, or else those at the top that `is_meant` picks by their names.
fn images(folder: &Folder, inner: &[&str], is_meant: impl Fn(&str) -> bool) -> Names {
    let inner = folder.names().filter(|name| inner.contains(&&*name.to_lowercase())).map(|name| folder.files_in(name));
    let top = folder.names().filter(|name| is_meant(&name.to_lowercase())).map(str::to_owned).collect();
    Names::first_of(inner.chain([top]), &["png", "jpg", "jpeg"])
}

fn depths(folder: &Folder) -> Names {
    images(folder, &DEPTH, |name| name.contains("depth") && name.ends_with(".png"))
}

fn side(folder: &Folder, side: &str) -> Names {
    images(folder, &[side], |name| name.contains(side))
}

pub(super) fn has_depth(folder: &Folder) -> bool {
    !depths(folder).0.is_empty()
}

pub(super) fn has_stereo(folder: &Folder) -> bool {
    SIDES.iter().all(|name| !side(folder, name).0.is_empty())
}

/// For each first image, the second that has its numbers, or else is nearest by the times in their names, or else
/// has its place in a list as long.
fn partners(firsts: &[Entry], seconds: Names) -> Vec<Option<Entry>> {
    let key = |name: &str| numbers(name.rsplit('/').next().unwrap_or(name));
    let by_number: std::collections::HashMap<_, _> = seconds.0.iter().map(|name| (key(name), name)).collect();
    let same = |(stamp, name): &Entry| Some((*stamp, (*by_number.get(&key(name))?).clone()));
    match seconds.stamps() {
        Some(stamps) if firsts.iter().any(|first| same(first).is_none()) => {
            let mut entries: Vec<_> = stamps.into_iter().zip(seconds.0.iter().cloned()).collect();
            entries.sort();
            let near = |first: &Entry| same(first).or_else(|| nearest(&entries, first.0).cloned());
            firsts.iter().map(near).collect()
        }
        _ if firsts.len() == seconds.0.len() && firsts.iter().all(|first| same(first).is_none()) => {
            firsts.iter().zip(&seconds.0).map(|(first, name)| Some((first.0, name.clone()))).collect()
        }
        _ => firsts.iter().map(same).collect(),
    }
}

pub(super) fn depth_layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let (entries, untimed) = timed(folder, depths(folder), USUAL_INTERVAL, warnings)?;
    let colors = images(folder, &COLOR, |name| !name.contains("depth"));
    let (has_color, colors) = (!colors.0.is_empty(), partners(&entries, colors));
    let frame = |((stamp, depth), color): (Entry, Option<Entry>)| {
        let color = color.filter(|color| color.0.since(stamp).abs() <= MAX_COLOR_OFFSET);
        FrameFiles::depth(stamp, depth, color.map(|color| color.1))
    };
    let frames: Vec<_> = entries.into_iter().zip(colors).map(frame).collect();
    if let grey @ 1.. = frames.iter().filter(|frame| has_color && frame.second_image().is_none()).count() {
        warnings.push(format!("{grey} of {} depth images have no colour image of their number or time", frames.len()));
    }
    Ok(layout(folder, Modality::Rgbd, frames, untimed))
}

pub(super) fn stereo_layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let (lefts, untimed) = timed(folder, side(folder, SIDES[0]), USUAL_INTERVAL, warnings)?;
    let rights = partners(&lefts, side(folder, SIDES[1]));
    // A missing image is named in its turn.
    let right = |(left, right): (&Entry, Option<Entry>)| right.unwrap_or((left.0, left.1.replace(SIDES[0], SIDES[1])));
    let rights: Vec<_> = lefts.iter().zip(rights).map(right).collect();
    Ok(layout(folder, Modality::Stereo, FrameFiles::pairs(lefts, &rights), untimed))
}

fn layout(folder: &Folder, modality: Modality, frames: Vec<FrameFiles>, untimed: bool) -> Layout {
    let hints = Hints { size: first_size(folder, frames.iter().map(FrameFiles::name)), rectified: false };
    let calibration = calibration(folder, modality, hints);
    Layout { untimed, ..Layout::new("image folder", frames, Ok(pose_file(folder)), calibration) }
}

/// From the files in the folder that are meant as calibrations.
fn calibration(folder: &Folder, modality: Modality, hints: Hints) -> Result<(CalibrationFile, String)> {
    let is_named = |name: &str| ["calib", "cam", "intrinsic"].iter().any(|word| name.to_lowercase().contains(word));
    let is_text = |name: &&str| [".yaml", ".yml", ".json", ".txt"].iter().any(|ending| name.ends_with(ending));
    let is_meant = |name: &&str| {
        let path = [folder.path.join(name)];
        let is_sound = || Calibrations::read(&path).is_ok();
        Table::read(&path[0]).is_ok_and(|table| CalibrationFile::is_meant(&table)) && (is_named(name) || is_sound())
    };
    let paths: Vec<_> =
        folder.names().filter(is_text).take(16).filter(is_meant).map(|it| folder.path.join(it)).collect();
    let files = Calibrations::read(&paths)?;
    let lacking = || {
        let problem = match files.source.as_str() {
            "" => "has no calibration".into(),
            source => format!("has no single {modality} calibration in {source}"),
        };
        Err(Error::input(folder.path.display(), problem, format_args!("pass --calibration with {FORMATS}")))
    };
    Ok((files.sensor(modality, hints).unwrap_or_else(lacking)?, files.source))
}
