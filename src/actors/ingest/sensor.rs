//! Decodes a frame and holds it against its sensor's calibration.

use std::sync::Arc;

use crate::actors::DropReason;
use crate::config::DepthSettings;
use crate::volume::View;
use crate::{Calibration, Camera, DepthFrame, Error, Pose};

/// Something that looks wrong in a frame that can still be fused, under the name of its kind.
type Doubt = (&'static str, Error);

pub(super) struct Sensor {
    pub name: Arc<str>,
    pub calibration: Arc<Calibration>,
    /// The kinds of doubt that were told since it was calibrated.
    told: Vec<&'static str>,
}

impl Sensor {
    pub fn new(calibration: Calibration) -> Self {
        Self { name: calibration.sensor.as_str().into(), calibration: Arc::new(calibration), told: Vec::new() }
    }

    /// True the first time for each kind.
    pub fn is_news(&mut self, kind: &'static str) -> bool {
        let news = !self.told.contains(&kind);
        self.told.extend(news.then_some(kind));
        news
    }
}

pub(super) fn prepare_view(
    frame: &DepthFrame,
    calibration: &Calibration,
    settings: &DepthSettings,
) -> Result<(View, Vec<Doubt>), (DropReason, Error)> {
    let invalid = |error| (DropReason::Invalid, error);
    let camera = fit(&calibration.depth, "depth", frame.depth.checked_size().map_err(invalid)?).map_err(invalid)?;
    let depth = frame.depth.decode_depth().map_err(invalid)?;
    let metres_per_unit = settings.scale.or(calibration.depth_scale).unwrap_or(depth.default_scale());
    let mut doubts = Vec::new();
    let doubt = depth.check_range(metres_per_unit, settings).map_err(|error| (DropReason::NoDepth, error))?;
    doubts.extend(doubt.map(|doubt| ("depth_scale", doubt)));

    let mut color = None;
    if let Some(image) = frame.color.as_ref().filter(|_| settings.color) {
        let image = image.decode_color().map_err(invalid)?;
        let (color_camera, color_from_depth) = calibration.color.unwrap_or((calibration.depth, Pose::identity()));
        match fit(&color_camera, "color", (image.width, image.height)) {
            Ok(color_camera) => color = Some((image, color_camera, color_from_depth)),
            Err(doubt) => doubts.push(("color_size", doubt.within("the map stays grey"))),
        }
    }
    Ok((View { depth, camera, metres_per_unit, color }, doubts))
}

fn fit(camera: &Camera, field: &str, (width, height): (u32, u32)) -> Result<Camera, Error> {
    camera.resized(width, height).ok_or_else(|| {
        let problem =
            format_args!("the image is {width} x {height}, but its camera is {} x {}", camera.width, camera.height);
        Error::input(field, problem, format_args!("give a calibration whose {field} camera has this size"))
    })
}
