//! The files of one frame, and how they are read.

use super::folder::Folder;
use super::index::Entry;
use crate::formats::cloud::{CloudFormat, read_cloud};
use crate::{Calibration, DepthFrame, Error, Measurement, Result, Stamp, StereoFrame};

#[derive(Debug)]
pub(in crate::formats) struct FrameFiles {
    pub stamp: Stamp,
    pub files: Files,
    /// Why the pose that belongs to this very frame is unusable. A tracker that lost it was not moving smoothly, so
    /// the neighbours' poses are no stand-in.
    pub lost_pose: Option<Error>,
}

/// Names are relative to the folder.
#[derive(Debug)]
pub(in crate::formats) enum Files {
    Depth { depth: String, color: Option<String> },
    Stereo { left: String, right: Entry },
    Cloud { name: String, format: CloudFormat, deskewed: bool },
}

impl FrameFiles {
    pub(super) fn depth(stamp: Stamp, depth: String, color: Option<String>) -> Self {
        Self { stamp, files: Files::Depth { depth, color }, lost_pose: None }
    }

    pub(super) fn cloud((stamp, name): Entry, format: CloudFormat) -> Self {
        Self { stamp, files: Files::Cloud { name, format, deskewed: false }, lost_pose: None }
    }

    /// Each left image with the right one nearest in time. If that is not near enough, the frame says so in its turn.
    pub(super) fn pairs(lefts: Vec<Entry>, rights: &[Entry]) -> Vec<Self> {
        let pair = |(stamp, left)| {
            Some(Self { stamp, files: Files::Stereo { left, right: nearest(rights, stamp)?.clone() }, lost_pose: None })
        };
        lefts.into_iter().filter_map(pair).collect()
    }

    /// The file that stands for the frame: its depth image, its left image or its cloud.
    pub(in crate::formats) fn name(&self) -> &String {
        let (Files::Depth { depth: name, .. } | Files::Stereo { left: name, .. } | Files::Cloud { name, .. }) =
            &self.files;
        name
    }

    /// The colour image of a depth camera, or the right one of a pair.
    pub(super) fn second_image(&self) -> Option<&String> {
        match &self.files {
            Files::Depth { color, .. } => color.as_ref(),
            Files::Stereo { right, .. } => Some(&right.1),
            Files::Cloud { .. } => None,
        }
    }

    pub(in crate::formats) fn read(&self, folder: &Folder, calibration: &Calibration) -> Result<Measurement> {
        let (sensor, stamp) = (&calibration.sensor, self.stamp);
        Ok(match &self.files {
            Files::Depth { depth, color } => {
                let frame = DepthFrame::new(sensor, stamp, folder.image(depth)?);
                DepthFrame { color: color.as_ref().map(|name| folder.image(name)).transpose()?, ..frame }.into()
            }
            Files::Stereo { left, right: (right_stamp, right) } => {
                let frame = StereoFrame::new(sensor, stamp, folder.image(left)?, folder.image(right)?);
                frame.with_right_stamp(*right_stamp).into()
            }
            Files::Cloud { name, format, deskewed } => {
                let cloud = read_cloud(&folder.path.join(name), *format, sensor, stamp).map_err(|e| e.within(name))?;
                if *deskewed { cloud.deskewed() } else { cloud }.into()
            }
        })
    }
}

/// Of entries in time order.
pub(super) fn nearest(entries: &[Entry], stamp: Stamp) -> Option<&Entry> {
    let offset = |entry: &Entry| entry.0.since(stamp).abs();
    let after = entries.partition_point(|entry| entry.0 < stamp);
    entries[after.saturating_sub(1)..].iter().take(2).min_by(|a, b| offset(a).total_cmp(&offset(b)))
}
