//! Between wire types and the crate's own. Each refusal names the field by its path in the message.

use super::wire::{self, Encoding, feed_request::Item};
use crate::actors::Status;
use crate::atlas::SubmapId;
use crate::frame::{RawLayout, check_sensor_name};
use crate::{
    Calibration, Camera, DepthFrame, Error, FrameCounts, Image, Lens, Measurement, PixelFormat, Pose, Result, Stamp,
    StampedPose,
};

const RAW_ENCODINGS: [(Encoding, PixelFormat); 9] = [
    (Encoding::U16Le, PixelFormat::U16Le),
    (Encoding::U16Be, PixelFormat::U16Be),
    (Encoding::F32Le, PixelFormat::F32Le),
    (Encoding::F32Be, PixelFormat::F32Be),
    (Encoding::Rgb8, PixelFormat::Rgb8),
    (Encoding::Bgr8, PixelFormat::Bgr8),
    (Encoding::Rgba8, PixelFormat::Rgba8),
    (Encoding::Bgra8, PixelFormat::Bgra8),
    (Encoding::Mono8, PixelFormat::Mono8),
];

/// Converts a field that may be absent.
pub(super) fn optional<W, T: TryFrom<W, Error = Error>>(name: &str, field: Option<W>) -> Result<Option<T>> {
    field.map(T::try_from).transpose().map_err(|error| error.within(name))
}

pub(super) fn required<W, T: TryFrom<W, Error = Error>>(name: &str, field: Option<W>) -> Result<T> {
    optional(name, field)?.ok_or_else(|| Error::input(name, "is missing", "set it"))
}

impl From<[f64; 3]> for wire::Vector3 {
    fn from([x, y, z]: [f64; 3]) -> Self {
        Self { x, y, z }
    }
}

pub(super) fn point(vector: Option<wire::Vector3>) -> [f64; 3] {
    vector.map_or([0.0; 3], |vector| [vector.x, vector.y, vector.z])
}

impl From<Pose> for wire::Transform {
    fn from(pose: Pose) -> Self {
        let [x, y, z, w] = pose.rotation_xyzw();
        Self { translation: Some(pose.translation().into()), rotation: Some(wire::Quaternion { x, y, z, w }) }
    }
}

impl TryFrom<wire::Transform> for Pose {
    type Error = Error;

    fn try_from(transform: wire::Transform) -> Result<Self> {
        Self::new(
            point(transform.translation),
            transform.rotation.map_or([0.0, 0.0, 0.0, 1.0], |q| [q.x, q.y, q.z, q.w]),
        )
    }
}

impl From<Camera> for wire::Camera {
    fn from(Camera { width, height, fx, fy, cx, cy, lens, .. }: Camera) -> Self {
        let model = match lens {
            Lens::Pinhole => wire::Lens::Pinhole,
            Lens::RadialTangential(_) => wire::Lens::RadialTangential,
            Lens::Equidistant(_) => wire::Lens::Equidistant,
        };
        Self { width, height, fx, fy, cx, cy, lens: model.into(), distortion: lens.coefficients().into() }
    }
}

impl TryFrom<wire::Camera> for Camera {
    type Error = Error;

    fn try_from(camera: wire::Camera) -> Result<Self> {
        let mend = "choose LENS_RADIAL_TANGENTIAL or LENS_EQUIDISTANT";
        let lens = match wire::Lens::try_from(camera.lens) {
            Ok(wire::Lens::Pinhole) if camera.distortion.iter().all(|&k| k == 0.0) => Lens::Pinhole,
            Ok(wire::Lens::Pinhole) => return Err(Error::input("lens", "a pinhole has no distortion", mend)),
            Ok(wire::Lens::RadialTangential) => Lens::radial_tangential(&camera.distortion)?,
            Ok(wire::Lens::Equidistant) => Lens::equidistant(&camera.distortion)?,
            Err(_) => return Err(Error::input("lens", format_args!("{} is no known model", camera.lens), mend)),
        };
        Self::new(camera.width, camera.height, [camera.fx, camera.fy, camera.cx, camera.cy], lens)
    }
}

impl From<Image> for wire::Image {
    fn from(Image { data, raw, .. }: Image) -> Self {
        let Some(RawLayout { width, height, row_bytes, format }) = raw else {
            return Self { encoding: Encoding::File.into(), data, ..Self::default() };
        };
        let (encoding, _) =
            RAW_ENCODINGS.into_iter().find(|&(_, known)| known == format).expect("every format is listed");
        Self { encoding: encoding.into(), data, width, height, row_bytes: row_bytes as u32 }
    }
}

impl TryFrom<wire::Image> for Image {
    type Error = Error;

    fn try_from(image: wire::Image) -> Result<Self> {
        if image.encoding() == Encoding::File {
            return Ok(Self::from_file_bytes(image.data));
        }
        let Some((_, format)) = RAW_ENCODINGS.into_iter().find(|&(known, _)| known == image.encoding()) else {
            let mend = "set it, to ENCODING_FILE for a PNG or JPEG or to the layout of raw pixels";
            return Err(Error::input("encoding", format_args!("{} is no known encoding", image.encoding), mend));
        };
        let layout =
            RawLayout { width: image.width, height: image.height, row_bytes: image.row_bytes as usize, format };
        Self::from_raw_bytes(layout, image.data)
    }
}

impl TryFrom<wire::Calibration> for Calibration {
    type Error = Error;

    fn try_from(message: wire::Calibration) -> Result<Self> {
        let Some(wire::calibration::Kind::DepthCamera(cameras)) = message.kind else {
            return Err(Error::input(
                "depth_camera",
                "is missing",
                "set it; this daemon knows no other kind of sensor",
            ));
        };
        let placed = |name, transform| Ok(optional(name, transform)?.unwrap_or(Pose::identity()));
        let mut calibration = Self::new(message.sensor, required("depth_camera.depth", cameras.depth)?)?
            .with_body_from_depth(placed("body_from_sensor", message.body_from_sensor)?);
        if cameras.depth_scale != 0.0 {
            calibration = calibration.with_depth_scale(cameras.depth_scale)?;
        }
        if cameras.color.is_some() || cameras.color_from_depth.is_some() {
            let color_from_depth = placed("depth_camera.color_from_depth", cameras.color_from_depth)?;
            calibration = calibration.with_color(required("depth_camera.color", cameras.color)?, color_from_depth);
        }
        Ok(calibration)
    }
}

impl TryFrom<wire::Pose> for StampedPose {
    type Error = Error;

    fn try_from(message: wire::Pose) -> Result<Self> {
        if !message.sensor.is_empty() {
            check_sensor_name(&message.sensor)?;
        }
        let pose = required("odom_from_frame", message.odom_from_frame)?;
        Ok(Self::of_sensor(message.sensor, Stamp::from_nanos(message.stamp_ns), pose))
    }
}

impl TryFrom<wire::DepthFrame> for DepthFrame {
    type Error = Error;

    fn try_from(message: wire::DepthFrame) -> Result<Self> {
        check_sensor_name(&message.sensor)?;
        let (depth, color) = (required("depth", message.depth)?, optional("color", message.color)?);
        Ok(Self { sensor: message.sensor, stamp: Stamp::from_nanos(message.stamp_ns), depth, color })
    }
}

impl From<Measurement> for Item {
    fn from(measurement: Measurement) -> Self {
        match measurement {
            Measurement::Calibration(calibration) => Self::Calibration(wire::Calibration {
                body_from_sensor: Some(calibration.body_from_depth.into()),
                kind: Some(wire::calibration::Kind::DepthCamera(wire::DepthCamera {
                    depth: Some(calibration.depth.into()),
                    depth_scale: calibration.depth_scale.unwrap_or(0.0),
                    color: calibration.color.map(|(camera, _)| camera.into()),
                    color_from_depth: calibration.color.map(|(_, pose)| pose.into()),
                })),
                sensor: calibration.sensor,
            }),
            Measurement::Pose(StampedPose { sensor, stamp, pose }) => {
                Self::Pose(wire::Pose { stamp_ns: stamp.nanos(), sensor, odom_from_frame: Some(pose.into()) })
            }
            Measurement::Depth(DepthFrame { sensor, stamp, depth, color }) => {
                let (depth, color) = (Some(depth.into()), color.map(Into::into));
                Self::Depth(wire::DepthFrame { sensor, stamp_ns: stamp.nanos(), depth, color })
            }
        }
    }
}

impl From<SubmapId> for wire::SubmapId {
    fn from(SubmapId { robot, run, number }: SubmapId) -> Self {
        Self { robot, run, number }
    }
}

impl TryFrom<wire::SubmapId> for SubmapId {
    type Error = Error;

    fn try_from(wire::SubmapId { robot, run, number }: wire::SubmapId) -> Result<Self> {
        Ok(Self { robot, run, number })
    }
}

impl From<FrameCounts> for wire::FrameCounts {
    fn from(FrameCounts { received, integrated, dropped }: FrameCounts) -> Self {
        Self { received, integrated, dropped: dropped.into_iter().collect() }
    }
}

impl From<wire::FrameCounts> for FrameCounts {
    fn from(wire::FrameCounts { received, integrated, dropped }: wire::FrameCounts) -> Self {
        Self { received, integrated, dropped: dropped.into_iter().collect() }
    }
}

pub(super) fn status(status: Status, subscribers: usize) -> wire::Status {
    let actors = status.actors.iter().map(|actor| wire::ActorStatus {
        name: actor.name.into(),
        state: actor.state.name().into(),
        restarts: actor.totals.restarts,
        queued: actor.queued as u64,
        busy_s: actor.totals.busy.as_secs_f64(),
        overruns: actor.totals.overruns,
    });
    wire::Status {
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_s: status.uptime.as_secs_f64(),
        healthy: status.healthy,
        frames: Some(status.frames.into()),
        actors: actors.collect(),
        map: Some(wire::MapSize {
            submaps: status.submaps as u64,
            bricks: status.bricks as u64,
            patches: status.mesh.patches,
            triangles: status.mesh.triangles,
            patch_bytes: status.mesh.bytes,
            checksum: status.mesh.checksum,
        }),
        warnings: status.warnings,
        paused: status.paused,
        sensors: status
            .sensors
            .into_iter()
            .map(|(name, [horizontal_fov, vertical_fov])| wire::SensorStatus { name, horizontal_fov, vertical_fov })
            .collect(),
        subscribers: subscribers as u32,
    }
}
