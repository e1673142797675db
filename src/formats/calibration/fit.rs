//! Fits what a file says of a sensor to the size of its images.

use super::{CalibrationFile, Described, Intrinsics};
use crate::{Calibration, Camera, Error, Lens, Pose, Result};

impl CalibrationFile {
    /// `sizes` are those of the depth or left images, and of the colour or right ones. Each kind of sensor has a name
    /// of its own, so that two replays can feed one map.
    pub(in crate::formats) fn fitted(
        self,
        [first, second]: [Option<(u32, u32)>; 2],
        source: &str,
        warnings: &mut Vec<String>,
    ) -> Result<Calibration> {
        let calibration = match self.sensor {
            Described::Depth(rig) => {
                let depth = match (rig.depth, first) {
                    (Intrinsics::Camera(camera), size) => fit(camera, "depth", size, source, warnings)?,
                    (Intrinsics::Matrix(matrix), size) => {
                        size_matrix(matrix, size.unwrap_or_default(), source, warnings)?
                    }
                };
                let mut calibration = Calibration::depth_camera("camera", depth)?;
                if let Some(units) = rig.units_per_metre {
                    calibration = calibration.with_depth_scale(1.0 / units)?;
                }
                match rig.color {
                    Some((camera, pose)) => {
                        calibration.with_color(fit(camera, "color", second, source, warnings)?, pose)
                    }
                    None => Ok(calibration),
                }
            }
            Described::Stereo(rig) => {
                let left = fit(rig.left, "left", first, source, warnings)?;
                let right = fit(rig.right, "right", second, source, warnings)?;
                Calibration::stereo("stereo", left, right, rig.right_from_left)
            }
            Described::Lidar { .. } => Calibration::lidar("lidar"),
        };
        Ok(calibration?.with_body_from_sensor(self.body_from_sensor.unwrap_or(Pose::identity())))
    }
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
             is for another size, state that size in a calibration.toml"
        ));
    }
    Ok(camera)
}
