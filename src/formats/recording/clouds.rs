//! A folder of PCD or PLY files, one for each sweep.

use super::folder::Folder;
use super::index::read_times;
use super::{FrameFiles, Layout, PoseSource, tum};
use crate::formats::calibration::CalibrationFile;
use crate::formats::cloud::CloudFormat;
use crate::formats::table::{in_time_order, parse_stamp};
use crate::{Error, Result, Stamp};

/// Where the clouds may be, if not in the folder itself.
pub(super) const INNER: [&str; 8] = ["clouds", "scans", "pcd", "pcds", "ply", "lidar", "points", "pointclouds"];
const POSES: [&str; 4] = [tum::POSES, "poses.txt", "poses.csv", "trajectory.txt"];
const TIMES: [&str; 2] = ["times.txt", "timestamps.txt"];
/// In seconds, for clouds whose times nothing tells.
const USUAL_INTERVAL: f64 = 0.1;

pub(super) fn recognises(folder: &Folder) -> bool {
    !clouds(folder).is_empty()
}

/// In the order of the numbers in their names. One with none, such as `map.pcd`, is no sweep.
fn clouds(folder: &Folder) -> Vec<String> {
    let inner = INNER.iter().map(|inner| folder.files_in(inner));
    let sweeps = |mut names: Vec<String>| {
        names.retain(|name| stem(name).is_some_and(|stem| !numbers(stem).is_empty()));
        (!names.is_empty()).then_some(names)
    };
    let mut names = inner.chain([folder.names().map(str::to_owned).collect()]).find_map(sweeps).unwrap_or_default();
    let value = |digits: &&str| digits.parse().unwrap_or(u128::MAX);
    names.sort_by_cached_key(|name| numbers(name).iter().map(value).collect::<Vec<u128>>());
    names
}

fn stem(name: &str) -> Option<&str> {
    let (stem, extension) = name.rsplit('/').next()?.rsplit_once('.')?;
    ["pcd", "ply"].iter().any(|known| known.eq_ignore_ascii_case(extension)).then_some(stem)
}

fn numbers(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect()
}

/// The time that ends a name: seconds with a point, or a time since 1970, whose digits tell its unit.
fn named_stamp(name: &str) -> Option<Stamp> {
    let stem = stem(name)?;
    let seconds = match numbers(stem)[..] {
        [.., whole, fraction] if stem.ends_with(&format!("{whole}.{fraction}")) => format!("{whole}.{fraction}"),
        // Nanoseconds after the seconds, which not every writer pads.
        [.., whole, nanos] if whole.len() == 10 && nanos.len() <= 9 => format!("{whole}.{nanos:0>9}"),
        [.., digits] if [10, 13, 16, 19].contains(&digits.len()) && !digits.starts_with('0') => {
            format!("{}.{}", &digits[..10], &digits[10..])
        }
        _ => return None,
    };
    parse_stamp(&seconds).ok()
}

pub(super) fn layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let mut names = clouds(folder);
    let mut stamps: Option<Vec<_>> = names.iter().map(|name| named_stamp(name)).collect();
    if let Some(file) = TIMES.iter().find_map(|name| folder.find(name)) {
        let times = read_times(&file)?;
        if times.len() != names.len() {
            let problem = format_args!("has {} times for {} clouds", times.len(), names.len());
            return Err(Error::input(file.display(), problem, "give one row for each cloud"));
        }
        // As decimals, 0.25 comes before 0.5.
        names.sort_by_cached_key(|name| stamps.as_ref().and_then(|_| named_stamp(name)));
        stamps = Some(times);
    }
    let untimed = stamps.is_none();
    let counted = || (0..names.len()).map(|index| Stamp::from_seconds(index as f64 * USUAL_INTERVAL)).collect();
    let mut entries: Vec<_> = stamps.unwrap_or_else(counted).into_iter().zip(names).collect();
    in_time_order(&mut entries, &folder.path, warnings);
    let layout = Layout::new(
        "cloud folder",
        entries.into_iter().map(|entry| FrameFiles::cloud(entry, CloudFormat::Described)).collect(),
        Ok(POSES.iter().find_map(|name| folder.find(name)).map_or(PoseSource::None, PoseSource::File)),
        Ok((CalibrationFile::lidar(None), "none is needed".into())),
    );
    Ok(Layout { untimed, ..layout })
}
