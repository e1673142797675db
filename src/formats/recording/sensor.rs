//! Chooses a recording's calibration and fits it to the images.

use super::folder::Folder;
use super::{Layout, OpenOptions, SENSOR};
use crate::formats::calibration::{CalibrationFile, Intrinsics};
use crate::{Calibration, Camera, Error, Lens, Result};

pub(super) const CALIBRATION_FILE: &str = "calibration.toml";

/// The calibration, and where it came from.
pub(super) fn calibrate(
    folder: &Folder,
    layout: &Layout,
    options: &OpenOptions,
    warnings: &mut Vec<String>,
) -> Result<(Calibration, String)> {
    let (file, source) = choose(folder, layout, options)?;
    let depth_size = first_size(folder, layout.frames.iter().map(|frame| &frame.depth));
    let depth = match (file.depth, depth_size) {
        (Intrinsics::Camera(camera), size) => fit(camera, "depth", size, &source, warnings)?,
        (Intrinsics::Matrix(matrix), Some(size)) => size_matrix(matrix, size, &source, warnings)?,
        (Intrinsics::Matrix(_), None) => {
            let first = layout.frames.iter().find_map(|frame| folder.image(&frame.depth).ok()?.checked_size().err());
            let problem =
                format_args!("no depth image can be read{}", first.map_or(String::new(), |e| format!(" ({e})")));
            return Err(Error::input(folder.path.display(), problem, "copy the recording again"));
        }
    };
    let scale = 1.0 / file.units_per_metre.unwrap_or(layout.units_per_metre);
    let mut calibration = Calibration::new(SENSOR, depth)?.with_depth_scale(scale)?;
    if let Some((camera, color_from_depth)) = file.color {
        let size = first_size(folder, layout.frames.iter().filter_map(|frame| frame.color.as_ref()));
        calibration = calibration.with_color(fit(camera, "color", size, &source, warnings)?, color_from_depth);
    }
    Ok((calibration, source))
}

fn choose(folder: &Folder, layout: &Layout, options: &OpenOptions) -> Result<(CalibrationFile, String)> {
    let Some(path) = options.calibration.clone().or_else(|| folder.find(CALIBRATION_FILE)) else {
        return layout.calibration.clone();
    };
    let mut file = CalibrationFile::read(&path)?;
    // A matrix speaks of the depth camera alone, so the rest stays as it would be without it.
    if matches!(file.depth, Intrinsics::Matrix(_)) {
        let own = match folder.find(CALIBRATION_FILE) {
            Some(path) => CalibrationFile::read(&path).ok(),
            None => layout.calibration.as_ref().ok().map(|own| own.0),
        };
        file = CalibrationFile { depth: file.depth, ..own.unwrap_or(file) };
    }
    Ok((file, path.display().to_string()))
}

fn first_size<'a>(folder: &Folder, mut names: impl Iterator<Item = &'a String>) -> Option<(u32, u32)> {
    names.find_map(|name| folder.image(name).and_then(|image| image.checked_size()).ok())
}

fn fit(
    camera: Camera,
    role: &str,
    size: Option<(u32, u32)>,
    source: &str,
    warnings: &mut Vec<String>,
) -> Result<Camera> {
    let Some((width, height)) = size.filter(|&size| size != (camera.width, camera.height)) else { return Ok(camera) };
    let mismatch = format!("is for {} x {}, but the images are {width} x {height}", camera.width, camera.height);
    let Some(resized) = camera.resized(width, height) else {
        let mend = "their aspects differ, so calibrate at the images' size and pass that with --calibration FILE";
        return Err(Error::input(role, mismatch, mend).within(source));
    };
    warnings.push(format!("{source}: {role}: {mismatch}; it is scaled to them"));
    Ok(resized)
}

fn size_matrix(
    matrix: [f64; 4],
    (width, height): (u32, u32),
    source: &str,
    warnings: &mut Vec<String>,
) -> Result<Camera> {
    let camera = Camera::new(width, height, matrix, Lens::Pinhole).map_err(|error| error.within(source))?;
    // A matrix does not say what size it is for; a centre far from the middle is the only sign of another.
    let Camera { cx, cy, .. } = camera;
    if [cx / f64::from(width), cy / f64::from(height)].iter().any(|share| (share - 0.5).abs() > 0.1) {
        warnings.push(format!(
            "{source}: the centre ({cx}, {cy}) is far from the middle of the {width} x {height} images; if the matrix \
             is for another size, state that size in a {CALIBRATION_FILE}"
        ));
    }
    Ok(camera)
}
