//! `sensor_msgs/CameraInfo`, which a calibration file of ROS holds too.

use serde::Serialize;

use super::messages::few;
use super::wire::Wire;
use crate::formats::table::quoted;
use crate::{Camera, Error, Lens, Pose, Result};

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(in crate::formats) struct CameraInfo {
    pub width: u32,
    pub height: u32,
    pub distortion_model: String,
    pub d: Vec<f64>,
    pub k: [f64; 9],
    pub r: [f64; 9],
    pub p: [f64; 12],
    pub binning: [u32; 2],
    /// x, y, width and height of the part of the sensor that is read out; zeros for all of it.
    pub roi: [u32; 4],
}

/// The lens of a model as ROS, Kalibr, OpenCV's users or the RealSense recorder name it.
pub(in crate::formats) fn lens_named(model: &str, coefficients: &[f64]) -> Result<Lens> {
    let name = model.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "");
    match name.as_str() {
        "equidistant" | "equi" | "fisheye" | "kannalabrandt" | "kannalabrandt4" | "kannalabrandt8" => {
            Lens::equidistant(coefficients)
        }
        "" | "plumbbob" | "rationalpolynomial" | "radtan" | "radialtangential" | "pinhole" => {
            Lens::radial_tangential(coefficients)
        }
        _ if name.ends_with("brownconrady") => Lens::radial_tangential(coefficients),
        _ if name == "none" || coefficients.iter().all(|&k| k == 0.0) => Ok(Lens::Pinhole),
        _ => {
            let mend = "calibrate with a radial-tangential (plumb_bob, radtan) or an equidistant lens";
            Err(Error::input("distortion_model", format_args!("{} is not supported", quoted(model)), mend))
        }
    }
}

impl CameraInfo {
    pub(super) fn read(wire: &mut Wire) -> Result<Self> {
        let (height, width, distortion_model) = (wire.u32()?, wire.u32()?, wire.text()?);
        let d = (0..few(wire.count(8)?)?).map(|_| wire.f64()).collect::<Result<_>>()?;
        let (k, r, p, binning) = (wire.f64s()?, wire.f64s()?, wire.f64s()?, [wire.u32()?, wire.u32()?]);
        let (x, y, roi_height, roi_width) = (wire.u32()?, wire.u32()?, wire.u32()?, wire.u32()?);
        Ok(Self { width, height, distortion_model, d, k, r, p, binning, roi: [x, y, roi_width, roi_height] })
    }

    /// The camera of the images as they are published: raw, or after rectification.
    pub fn camera(&self, rectified: bool) -> Result<Camera> {
        let Self { k, p, .. } = self;
        if k[0] == 0.0 && p[0] == 0.0 {
            let mend = "calibrate the camera, and pass the result with --calibration FILE";
            return Err(Error::input("K", "is zero, which marks a camera that is not calibrated", mend));
        }
        let ([fx, fy, cx, cy], lens) = match (rectified || k[0] == 0.0, p[0] == 0.0) {
            (true, false) => ([p[0], p[5], p[2], p[6]], Lens::Pinhole),
            _ => ([k[0], k[4], k[2], k[5]], lens_named(&self.distortion_model, &self.d)?),
        };
        let [x, y, width, height] = if self.roi[2..].contains(&0) { [0, 0, self.width, self.height] } else { self.roi };
        let [across, down] = self.binning.map(|pixels| pixels.max(1));
        let centre = |centre: f64, offset: u32, bin: u32| match (offset, bin) {
            (0, 1) => centre,
            _ => (centre - f64::from(offset) + 0.5) / f64::from(bin) - 0.5,
        };
        let intrinsics = [fx / f64::from(across), fy / f64::from(down), centre(cx, x, across), centre(cy, y, down)];
        Camera::new(width / across, height / down, intrinsics, lens)
    }

    /// Where the projection puts the first camera of a stereo pair along this one's x, in metres.
    pub fn shift(&self) -> f64 {
        if self.p[0] == 0.0 { 0.0 } else { self.p[3] / self.p[0] }
    }

    /// `right_from_left`, if the projections state a baseline.
    pub fn stereo(left: &Self, right: &Self, rectified: bool) -> Option<Result<Pose>> {
        let rectified_from_raw = |info: &Self| match info.r {
            [a, b, c, d, e, f, g, h, i] if !rectified && info.r != [0.0; 9] => {
                Pose::from_rows([[a, b, c, 0.0], [d, e, f, 0.0], [g, h, i, 0.0]]).map_err(|error| error.within("R"))
            }
            _ => Ok(Pose::identity()),
        };
        let shift = Some(right.shift() - left.shift()).filter(|&shift| shift != 0.0)?;
        Some(
            Pose::new([shift, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0])
                .and_then(|across| Ok(rectified_from_raw(right)?.inverse() * across * rectified_from_raw(left)?)),
        )
    }
}
