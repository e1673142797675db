//! Chooses a recording's calibration and fits it to the images.

use std::path::Path;

use super::folder::Folder;
use super::{FrameFiles, Layout};
use crate::formats::calibration::{CalibrationFile, DepthFile, Described, Intrinsics};
use crate::frame::Modality;
use crate::{Calibration, Camera, Error, Lens, Pose, Result};

pub(super) const CALIBRATION_FILE: &str = "calibration.toml";

/// What is said of the sensor, and where: in the file that is `given`, the folder's, or by the layout.
pub(super) fn choose(
    folder: &Folder,
    layout: &Layout,
    modality: Modality,
    given: Option<&Path>,
) -> Result<(CalibrationFile, String)> {
    let read = |path: &Path| Ok((CalibrationFile::read(path)?, path.display().to_string()));
    let own = match folder.find(CALIBRATION_FILE).map(|path| read(&path)) {
        // In a folder of several sensors, it is about one of them.
        Some(Ok((file, _))) if file.modality() != modality && layout.calibration.is_ok() => layout.calibration.clone(),
        found => found.unwrap_or_else(|| layout.calibration.clone()),
    };
    let (mut file, source) = given.map_or_else(|| own.clone(), read)?;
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

/// Each kind of sensor has a name of its own, so that two replays can feed one map.
pub(super) fn calibrate(
    folder: &Folder,
    layout: &Layout,
    file: CalibrationFile,
    source: &str,
    warnings: &mut Vec<String>,
) -> Result<Calibration> {
    let first = || first_size(folder, layout.frames.iter().map(FrameFiles::name));
    let second = || first_size(folder, layout.frames.iter().filter_map(FrameFiles::second_image));
    let calibration = match file.sensor {
        Described::Depth(rig) => {
            let depth = match (rig.depth, first()) {
                (Intrinsics::Camera(camera), size) => fit(camera, "depth", size, source, warnings)?,
                (Intrinsics::Matrix(matrix), Some(size)) => size_matrix(matrix, size, source, warnings)?,
                (Intrinsics::Matrix(_), None) => return Err(no_depth_image(folder, layout)),
            };
            let scale = 1.0 / rig.units_per_metre.unwrap_or(layout.units_per_metre);
            let calibration = Calibration::depth_camera("camera", depth)?.with_depth_scale(scale)?;
            match rig.color {
                Some((camera, pose)) => calibration.with_color(fit(camera, "color", second(), source, warnings)?, pose),
                None => Ok(calibration),
            }
        }
        Described::Stereo(rig) => {
            let left = fit(rig.left, "left", first(), source, warnings)?;
            Calibration::stereo(
                "stereo",
                left,
                fit(rig.right, "right", second(), source, warnings)?,
                rig.right_from_left,
            )
        }
        Described::Lidar { .. } => Calibration::lidar("lidar"),
    };
    Ok(calibration?.with_body_from_sensor(file.body_from_sensor.unwrap_or(Pose::identity())))
}

fn no_depth_image(folder: &Folder, layout: &Layout) -> Error {
    let first = layout.frames.iter().find_map(|frame| folder.image(frame.name()).ok()?.checked_size("depth").err());
    let problem = format!("no depth image can be read{}", first.map_or(String::new(), |error| format!(" ({error})")));
    Error::input(folder.path.display(), problem, "copy the recording again")
}

pub(super) fn first_size<'a>(folder: &Folder, mut names: impl Iterator<Item = &'a String>) -> Option<(u32, u32)> {
    names.find_map(|name| folder.image(name).and_then(|image| image.checked_size(name)).ok())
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
