//! A folder of PCD or PLY files, one for each sweep, and how numbered files get their times.

use super::folder::Folder;
use super::index::{Entry, read_times};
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
    !clouds(folder).0.is_empty()
}

fn clouds(folder: &Folder) -> Names {
    let inner = INNER.iter().map(|inner| folder.files_in(inner));
    Names::first_of(inner.chain([folder.names().map(str::to_owned).collect()]), &["pcd", "ply"])
}

/// The files of frames, in the order of the numbers in their names.
pub(super) struct Names(pub Vec<String>);

impl Names {
    /// From the first list that has any with these extensions. One with no number, such as `map.pcd`, is no frame.
    pub(super) fn first_of(mut lists: impl Iterator<Item = Vec<String>>, extensions: &[&str]) -> Self {
        let is_frame = |name: &String| {
            let is_known = |extension: &str| extensions.iter().any(|known| known.eq_ignore_ascii_case(extension));
            name.rsplit('.').next().is_some_and(is_known) && stem(name).is_some_and(|stem| !digits(stem).is_empty())
        };
        let frames =
            |names: Vec<String>| Some(Vec::from_iter(names.into_iter().filter(is_frame))).filter(|it| !it.is_empty());
        let mut names = lists.find_map(frames).unwrap_or_default();
        names.sort_by_cached_key(|name| numbers(name));
        Self(names)
    }

    /// If each name ends in a time.
    pub(super) fn stamps(&self) -> Option<Vec<Stamp>> {
        self.0.iter().map(|name| named_stamp(name)).collect()
    }
}

fn stem(name: &str) -> Option<&str> {
    Some(name.rsplit('/').next()?.rsplit_once('.')?.0)
}

fn digits(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect()
}

pub(super) fn numbers(text: &str) -> Vec<u128> {
    digits(text).iter().map(|digits| digits.parse().unwrap_or(u128::MAX)).collect()
}

/// The time that ends a name: seconds with a point, or a time since 1970, whose digits tell its unit.
fn named_stamp(name: &str) -> Option<Stamp> {
    let stem = stem(name)?;
    let seconds = match digits(stem)[..] {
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

/// With times from a file or from the names. Else they are `interval` seconds apart, and the flag is set.
pub(super) fn timed(
    folder: &Folder,
    names: Names,
    interval: f64,
    warnings: &mut Vec<String>,
) -> Result<(Vec<Entry>, bool)> {
    let (mut stamps, Names(mut names)) = (names.stamps(), names);
    if let Some(file) = TIMES.iter().find_map(|name| folder.find(name)) {
        let times = read_times(&file)?;
        if times.len() != names.len() {
            let problem = format_args!("has {} times for {} frames", times.len(), names.len());
            return Err(Error::input(file.display(), problem, "give one row for each frame"));
        }
        // As decimals, 0.25 comes before 0.5.
        names.sort_by_cached_key(|name| stamps.as_ref().and_then(|_| named_stamp(name)));
        stamps = Some(times);
    }
    let untimed = stamps.is_none();
    let counted = || (0..names.len()).map(|index| Stamp::from_seconds(index as f64 * interval)).collect();
    let mut entries: Vec<_> = stamps.unwrap_or_else(counted).into_iter().zip(names).collect();
    in_time_order(&mut entries, &folder.path, warnings);
    Ok((entries, untimed))
}

pub(super) fn pose_file(folder: &Folder) -> PoseSource {
    POSES.iter().find_map(|name| folder.find(name)).map_or(PoseSource::None, PoseSource::File)
}

pub(super) fn layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let (entries, untimed) = timed(folder, clouds(folder), USUAL_INTERVAL, warnings)?;
    let layout = Layout::new(
        "cloud folder",
        entries.into_iter().map(|entry| FrameFiles::cloud(entry, CloudFormat::Described)).collect(),
        Ok(pose_file(folder)),
        Ok((CalibrationFile::lidar(None), "none is needed".into())),
    );
    Ok(Layout { untimed, ..layout })
}
