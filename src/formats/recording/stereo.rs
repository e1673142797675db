//! Stereo pairs in the manner of the TUM layout: an index for each camera.

use super::folder::Folder;
use super::index::read_sorted_index;
use super::{FrameFiles, Layout, PoseSource, tum};
use crate::formats::calibration::STEREO_EXAMPLE;
use crate::{Error, Result};

pub(super) const INDEXES: [&str; 2] = ["left.txt", "right.txt"];

pub(super) fn recognises(folder: &Folder) -> bool {
    folder.find(INDEXES[0]).is_some()
}

pub(super) fn layout(folder: &Folder, warnings: &mut Vec<String>) -> Result<Layout> {
    let [lefts, rights] = INDEXES.map(|name| read_sorted_index(&folder.path.join(name), warnings));
    let mend = format!("pass --calibration FILE, or put calibration.toml in the folder, like this:\n{STEREO_EXAMPLE}");
    Ok(Layout::new(
        "stereo folder",
        FrameFiles::pairs(lefts?, &rights?),
        Ok(folder.find(tum::POSES).map_or(PoseSource::None, PoseSource::File)),
        Err(Error::input(folder.path.display(), "has no calibration", mend)),
    ))
}
