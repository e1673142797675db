//! Chooses a recording's calibration and fits it to the images.

use std::path::{Path, PathBuf};

use super::folder::Folder;
use super::{FrameFiles, Layout};
use crate::formats::calibration::{CalibrationFile, Calibrations, DepthFile, Described, Hints, Intrinsics};
use crate::frame::Modality;
use crate::{Calibration, Error, Result};

pub(super) const CALIBRATION_FILE: &str = "calibration.toml";

/// What is said of the sensor, and where: in the files that are `given`, the folder's, or by the layout.
pub(super) fn choose(
    folder: &Folder,
    layout: &Layout,
    modality: Modality,
    given: &[PathBuf],
) -> Result<(CalibrationFile, String)> {
    let read = |path: &Path| Ok((CalibrationFile::read(path)?, path.display().to_string()));
    let own = match folder.find(CALIBRATION_FILE).map(|path| read(&path)) {
        // In a folder of several sensors, it is about one of them.
        Some(Ok((file, _))) if file.modality() != modality && layout.calibration.is_ok() => layout.calibration.clone(),
        found => found.unwrap_or_else(|| layout.calibration.clone()),
    };
    let given = Calibrations::read(given)?;
    let size = given.modality().filter(|_| modality != Modality::Lidar);
    let size = size.and_then(|_| first_size(folder, layout.frames.iter().map(FrameFiles::name)));
    let hints = Hints { size, rectified: false };
    let (mut file, source) = match given.modality() {
        Some(_) => (given.sensor(modality, hints).unwrap_or_else(|| given.likeliest(hints))?, given.source),
        None => own.clone()?,
    };
    if file.modality() != modality {
        let problem = format_args!("describes a {} sensor, but the frames are {modality}", file.modality());
        return Err(Error::input(source, problem, "give that sensor's calibration, or choose with --sensor"));
    }
    // A matrix speaks of the depth camera alone, so the rest stays as it would be without it.
    if let Described::Depth(rig @ DepthFile { depth: Intrinsics::Matrix(_), .. }) = &mut file.sensor
        && let Ok((CalibrationFile { sensor: Described::Depth(own), .. }, _)) = own
    {
        *rig = DepthFile { depth: rig.depth, ..own };
    }
    let placed = |other: &Result<(CalibrationFile, String)>| other.as_ref().ok()?.0.body_from_sensor;
    file.body_from_sensor = file.body_from_sensor.or(placed(&own)).or(placed(&layout.calibration));
    Ok((file, source))
}

pub(super) fn calibrate(
    folder: &Folder,
    layout: &Layout,
    mut file: CalibrationFile,
    source: &str,
    warnings: &mut Vec<String>,
) -> Result<Calibration> {
    if file.modality() == Modality::Lidar {
        return file.fitted([None; 2], source, warnings);
    }
    let first = first_size(folder, layout.frames.iter().map(FrameFiles::name));
    if let Described::Depth(rig) = &mut file.sensor {
        rig.units_per_metre.get_or_insert(layout.units_per_metre);
        if first.is_none() && matches!(rig.depth, Intrinsics::Matrix(_)) {
            return Err(no_depth_image(folder, layout));
        }
    }
    file.fitted(
        [first, first_size(folder, layout.frames.iter().filter_map(FrameFiles::second_image))],
        source,
        warnings,
    )
}

fn no_depth_image(folder: &Folder, layout: &Layout) -> Error {
    let first = layout.frames.iter().find_map(|frame| folder.image(frame.name()).ok()?.checked_size("depth").err());
    let problem = format!("no depth image can be read{}", first.map_or(String::new(), |error| format!(" ({error})")));
    Error::input(folder.path.display(), problem, "copy the recording again")
}

pub(super) fn first_size<'a>(folder: &Folder, mut names: impl Iterator<Item = &'a String>) -> Option<(u32, u32)> {
    names.find_map(|name| folder.image(name).and_then(|image| image.checked_size(name)).ok())
}
