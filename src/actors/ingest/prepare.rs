//! Decodes each kind of frame and holds it against its sensor's calibration.

use super::sensor::Sensor;
use super::{Observation, Placement};
use crate::actors::DropReason;
use crate::config::{DepthSettings, LidarSettings};
use crate::frame::{
    BodyBox, ColorImage, DepthRig, Doubt, DroppedPoints, Modality, Points, SensorKind, StereoRig, Sweep,
};
use crate::volume::View;
use crate::{Calibration, Camera, Config, DepthFrame, Error, Measurement, Pose, StereoFrame};

/// Why a frame is not fused.
pub(super) type Refusal = (DropReason, Error);

/// A frame that waits for its pose, with the cameras that were in force when it came.
pub(super) enum Content {
    Depth(DepthFrame, Box<DepthRig>),
    Stereo(StereoFrame, Box<StereoRig>),
    /// Decoded already, since the points' times say which poses it needs.
    Cloud(Points),
}

/// What is learnt of a frame on the way, whether or not it is then fused.
#[derive(Default)]
pub(super) struct Remarks {
    pub doubts: Vec<Doubt>,
    pub dropped: DroppedPoints,
}

impl Content {
    pub fn of(frame: Measurement, calibration: &Calibration) -> Result<Self, Refusal> {
        let sent = match (frame, calibration.kind) {
            (Measurement::Depth(frame), SensorKind::Depth(rig)) => return Ok(Self::Depth(frame, rig.into())),
            (Measurement::Stereo(frame), SensorKind::Stereo(rig)) => return Ok(Self::Stereo(frame, rig.into())),
            (Measurement::Cloud(cloud), SensorKind::Lidar) => return Ok(Self::Cloud(cloud.decode())),
            (Measurement::Stereo(_), _) => Modality::Stereo,
            (Measurement::Cloud(_), _) => Modality::Lidar,
            _ => Modality::Rgbd,
        };
        let problem =
            format!("{:?} is calibrated as {}, but the frame is {sent}", calibration.sensor, calibration.modality());
        Err((DropReason::NoCalibration, Error::input("sensor", problem, "give each device a name of its own")))
    }

    pub fn prepare(
        self,
        sensor: &mut Sensor,
        placement: &Placement,
        config: &Config,
        with_color: bool,
        remarks: &mut Remarks,
    ) -> Result<Observation, Refusal> {
        let body = config.robot.body.map(|corners| BodyBox::new(corners, &placement.body_from_sensor));
        let mut view = match self {
            Self::Depth(mut frame, rig) => {
                frame.color.take_if(|_| !with_color);
                depth_view(&frame, &rig, &config.depth, &mut remarks.doubts)?
            }
            Self::Stereo(frame, rig) => stereo_view(&frame, &rig)?,
            Self::Cloud(mut points) => {
                points.colors.take_if(|_| !with_color);
                return sweep(points, placement, &config.lidar, body, remarks).map(Observation::Sweep);
            }
        };
        remarks.dropped.body = body.map_or(0, |body| sensor.cut_body(&mut view, body));
        Ok(Observation::View(view))
    }
}

fn invalid(error: Error) -> Refusal {
    (DropReason::Invalid, error)
}

fn depth_view(
    frame: &DepthFrame,
    rig: &DepthRig,
    settings: &DepthSettings,
    doubts: &mut Vec<Doubt>,
) -> Result<View, Refusal> {
    let camera = fit(&rig.depth, "depth", frame.depth.checked_size("depth").map_err(invalid)?).map_err(invalid)?;
    let depth = frame.depth.decode_depth().map_err(invalid)?;
    let metres_per_unit = settings.scale.or(rig.depth_scale).unwrap_or(depth.default_scale());
    let doubt = depth.check_range(metres_per_unit, settings).map_err(|error| (DropReason::NoDepth, error))?;
    doubts.extend(doubt.map(|doubt| ("depth_scale", doubt)));

    let mut color = None;
    if let Some(image) = &frame.color {
        let image = image.decode_color().map_err(invalid)?;
        let (color_camera, color_from_depth) = rig.color.unwrap_or((rig.depth, Pose::identity()));
        match fit(&color_camera, "color", (image.width, image.height)) {
            Ok(color_camera) => color = Some((image, color_camera, color_from_depth)),
            Err(doubt) => doubts.push(("color_size", doubt.within("the map stays grey"))),
        }
    }
    Ok(View { depth, camera, metres_per_unit, color })
}

fn stereo_view(frame: &StereoFrame, rig: &StereoRig) -> Result<View, Refusal> {
    decode_pair(frame, rig).map_err(invalid)?;
    Err(invalid(Error::input("stereo", "this version does not match stereo pairs", "send depth images or clouds")))
}

/// The left and the right image, and the rig with its cameras at their size.
fn decode_pair(frame: &StereoFrame, rig: &StereoRig) -> Result<([ColorImage; 2], StereoRig), Error> {
    let size = frame.checked_size()?;
    let rig = StereoRig { left: fit(&rig.left, "left", size)?, right: fit(&rig.right, "right", size)?, ..*rig };
    let (left, right) = rayon::join(|| frame.left.decode_color(), || frame.right.decode_color());
    Ok(([left?, right?], rig))
}

fn fit(camera: &Camera, field: &str, (width, height): (u32, u32)) -> Result<Camera, Error> {
    camera.resized(width, height).ok_or_else(|| {
        let problem =
            format_args!("the image is {width} x {height}, but its camera is {} x {}", camera.width, camera.height);
        Error::input(field, problem, format_args!("give a calibration whose {field} camera has this size"))
    })
}

fn sweep(
    mut points: Points,
    placement: &Placement,
    ranges: &LidarSettings,
    body: Option<BodyBox>,
    remarks: &mut Remarks,
) -> Result<Sweep, Refusal> {
    let (doubt, valid) = (points.doubt.take(), points.len() as u64);
    let sweep;
    (sweep, remarks.dropped) = Sweep::new(points, &placement.motion, ranges, body.as_ref());
    let DroppedPoints { near, far, body, .. } = remarks.dropped;
    let few_left = || {
        let LidarSettings { min_range, max_range } = ranges;
        let problem = format!(
            "of {valid}, {near} are nearer than {min_range} m, {far} farther than {max_range} m and {body} in \
             robot.body"
        );
        Error::input("points", problem, "check that they are in metres, or change lidar.min_range or --max-range")
    };
    // If every return is out of range, the unit is likelier wrong than all that space empty.
    if sweep.x.is_empty() && sweep.open.iter().all(|beam| beam.returned) {
        let empty = || Error::input("points", "there are none", "check that the sensor sees something");
        let why = if valid > 0 { few_left() } else { doubt.map_or_else(empty, |(_, why)| why) };
        return Err((DropReason::NoDepth, why));
    }
    remarks.doubts.extend(doubt.into_iter().chain((2 * near > valid).then(|| ("lidar_range", few_left()))));
    Ok(sweep)
}
