//! Decodes each kind of frame and holds it against its sensor's calibration.

use super::sensor::Sensor;
use super::{Observation, Placement};
use crate::actors::DropReason;
use crate::atlas::StereoView;
use crate::config::LidarSettings;
use crate::frame::{
    BodyBox, ColorImage, DepthImage, DepthPixels, DepthRig, Doubt, DroppedPoints, Modality, Points, SensorKind,
    StereoRig, Sweep,
};
use crate::stereo::{Resolution, StereoDepth};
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

pub(super) enum Prepared {
    Ready(Observation),
    /// Still to be matched.
    Pair(Pair),
}

/// The left and the right image, and the rig with its cameras at their size.
pub(super) struct Pair {
    images: [ColorImage; 2],
    rig: StereoRig,
}

/// What is learnt of a frame on the way, whether or not it is then fused.
#[derive(Default)]
pub(super) struct Remarks {
    pub doubts: Vec<Doubt>,
    pub dropped: DroppedPoints,
    /// Why a depth image has nothing to fuse.
    pub no_depth: Option<Error>,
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
    ) -> Result<Prepared, Refusal> {
        let body = config.robot.body.map(|corners| BodyBox::new(corners, &placement.body_from_sensor));
        let mut view = match self {
            Self::Depth(mut frame, rig) => {
                frame.color.take_if(|_| !with_color);
                depth_view(&frame, &rig, config, remarks)?
            }
            Self::Stereo(frame, rig) => return decode_pair(&frame, &rig).map(Prepared::Pair).map_err(invalid),
            Self::Cloud(mut points) => {
                points.colors.take_if(|_| !with_color);
                return sweep(points, placement, config, body, remarks).map(Observation::Sweep).map(Prepared::Ready);
            }
        };
        remarks.dropped.body = body.map_or(0, |body| sensor.cut_body(&mut view, body));
        Ok(Prepared::Ready(Observation::View(view)))
    }
}

impl Pair {
    pub fn matched(
        self,
        sensor: &mut Sensor,
        placement: &Placement,
        config: &Config,
        resolution: Resolution,
        remarks: &mut Remarks,
    ) -> Result<Observation, Refusal> {
        let matcher = sensor.matcher(&self.rig, config.stereo).map_err(invalid)?;
        let StereoDepth { depth, deviation, color, camera, left_from_rectified, doubt } =
            matcher.depth(self.images.each_ref(), resolution).map_err(invalid)?;
        remarks.doubts.extend(doubt.map(|doubt| ("stereo", doubt)));
        let depth = DepthImage { width: camera.width, height: camera.height, pixels: DepthPixels::F32(depth) };
        if config.space.open_range == 0.0 && depth.check_range(1.0, &config.depth).is_err() {
            let problem = format_args!("nothing was matched within {} m", config.depth.max_range);
            let mend = "check the light and that the baseline is in metres, or raise --max-range";
            return Err((DropReason::NoDepth, Error::input("stereo", problem, mend)));
        }
        let color = config.depth.color.then_some((color, camera, Pose::identity()));
        let mut view = View { depth, camera, metres_per_unit: 1.0, color };
        let body =
            config.robot.body.map(|corners| BodyBox::new(corners, &(placement.body_from_sensor * left_from_rectified)));
        remarks.dropped.body = body.map_or(0, |body| sensor.cut_body(&mut view, body));
        Ok(Observation::Stereo(StereoView { view, deviations: deviation, left_from_rectified }))
    }
}

fn invalid(error: Error) -> Refusal {
    (DropReason::Invalid, error)
}

fn depth_view(
    frame: &DepthFrame,
    rig: &DepthRig,
    Config { depth: settings, space, .. }: &Config,
    Remarks { doubts, no_depth, .. }: &mut Remarks,
) -> Result<View, Refusal> {
    let camera = fit(&rig.depth, "depth", frame.depth.checked_size("depth").map_err(invalid)?).map_err(invalid)?;
    let depth = frame.depth.decode_depth().map_err(invalid)?;
    let metres_per_unit = settings.scale.or(rig.depth_scale).unwrap_or(depth.default_scale());
    let doubt = match depth.check_range(metres_per_unit, settings) {
        // Seeing nothing is then a reading too.
        Err(error) if space.open_range > 0.0 => Some(error),
        checked => checked.map_err(|error| *no_depth = Some(error)).unwrap_or_default(),
    };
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

fn decode_pair(frame: &StereoFrame, rig: &StereoRig) -> Result<Pair, Error> {
    let size = frame.checked_size()?;
    let rig = StereoRig { left: fit(&rig.left, "left", size)?, right: fit(&rig.right, "right", size)?, ..*rig };
    let (left, right) = rayon::join(|| frame.left.decode_color(), || frame.right.decode_color());
    Ok(Pair { images: [left?, right?], rig })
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
    Config { lidar: ranges, space, .. }: &Config,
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
    if space.open_range == 0.0 && sweep.x.is_empty() && sweep.open.iter().all(|beam| beam.returned) {
        let empty = || Error::input("points", "there are none", "check that the sensor sees something");
        let why = if valid > 0 { few_left() } else { doubt.map_or_else(empty, |(_, why)| why) };
        return Err((DropReason::NoDepth, why));
    }
    remarks.doubts.extend(doubt.into_iter().chain((2 * near > valid).then(|| ("lidar_range", few_left()))));
    Ok(sweep)
}
