//! The message types that are read. Decoding copies no pixel and no point, and looks at none.

use super::Record;
use super::camera_info::CameraInfo;
use super::picture::Picture;
use super::wire::Wire;
use crate::{Cloud, CloudLayout, Error, FieldType, LaserScan, Pose, Result, Stamp};

/// More than any robot has in one message.
const MAX_ITEMS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Image,
    CompressedImage,
    CameraInfo,
    PointCloud,
    Livox,
    LaserScan,
    Imu,
    Fix,
    Odometry,
    PoseStamped,
    TransformStamped,
    Tf,
    /// Where the RealSense recorder puts a stream.
    Extrinsics,
    /// Its depth scale.
    DepthUnits,
}

impl Kind {
    pub(super) fn of(topic: &str, type_name: &str) -> Option<Self> {
        let (package, name) = type_name.split_once('/')?;
        Some(match (package, name) {
            ("sensor_msgs", "Image") => Self::Image,
            ("sensor_msgs", "CompressedImage") => Self::CompressedImage,
            ("sensor_msgs", "CameraInfo") => Self::CameraInfo,
            ("sensor_msgs", "PointCloud2") => Self::PointCloud,
            ("sensor_msgs", "LaserScan") => Self::LaserScan,
            ("sensor_msgs", "Imu") => Self::Imu,
            ("sensor_msgs", "NavSatFix") => Self::Fix,
            ("nav_msgs", "Odometry") => Self::Odometry,
            ("geometry_msgs", "PoseStamped" | "PoseWithCovarianceStamped") => Self::PoseStamped,
            ("geometry_msgs", "TransformStamped") => Self::TransformStamped,
            ("tf2_msgs", "TFMessage") | ("tf", "tfMessage") => Self::Tf,
            (_, "CustomMsg") if package.starts_with("livox") => Self::Livox,
            ("geometry_msgs", "Transform") if realsense_stream(topic).is_some() => Self::Extrinsics,
            ("std_msgs", "Float32") if topic.replace('_', " ").ends_with("/Depth Units/value") => Self::DepthUnits,
            _ => return None,
        })
    }

    pub(super) fn is_pose(self) -> bool {
        matches!(self, Self::Odometry | Self::PoseStamped | Self::TransformStamped)
    }
}

/// `device_0/sensor_0/Depth_0`, for a topic of the RealSense recorder. It writes no frames, so this serves as one.
fn realsense_stream(topic: &str) -> Option<&str> {
    let path = topic.strip_prefix('/').filter(|path| path.starts_with("device_") && path.contains("/sensor_"))?;
    Some(&path[..path.match_indices('/').nth(2)?.0])
}

pub(super) struct Message {
    /// The header's, or the time of recording where that is zero or absent.
    pub stamp: Stamp,
    pub frame: String,
    pub body: Body,
}

pub(super) enum Body {
    Picture(Picture),
    Camera(Box<CameraInfo>),
    /// Its sensor has no name yet.
    Cloud(Cloud),
    Imu {
        angular_velocity: [f64; 3],
        acceleration: [f64; 3],
    },
    /// Latitude and longitude in degrees and altitude in metres, unless the receiver has no fix.
    Fix(Option<[f64; 3]>),
    /// From a topic of its own. The child may have no name.
    Pose(Link),
    /// Part of the frame tree.
    Links(Vec<Link>),
    DepthUnits(f32),
}

pub(super) struct Link {
    pub stamp: Stamp,
    pub parent: String,
    pub child: String,
    pub parent_from_child: Result<Pose>,
}

impl Record {
    /// `None` for a type that is not read.
    pub(super) fn decode(&self) -> Option<Result<Message>> {
        let kind = self.topic.kind?;
        let message = Wire::new(&self.data, self.topic.encoding).and_then(|mut wire| self.read(kind, &mut wire));
        Some(message.map_err(|error| error.within(self.place())))
    }

    fn header(&self, wire: &mut Wire) -> Result<(Stamp, String)> {
        wire.header().map(|(stamp, frame)| (if stamp.nanos() == 0 { self.time } else { stamp }, frame))
    }

    fn link(&self, (stamp, parent): (Stamp, String), child: String, wire: &mut Wire) -> Result<Link> {
        let blame = |error: Error| error.within(format_args!("{}: {parent} to {child}", self.place()));
        Ok(Link { stamp, parent_from_child: wire.pose()?.map_err(blame), parent, child })
    }

    fn read(&self, kind: Kind, wire: &mut Wire) -> Result<Message> {
        let (stamp, mut frame) = match kind {
            Kind::Tf | Kind::Extrinsics | Kind::DepthUnits => (self.time, String::new()),
            _ => self.header(wire)?,
        };
        if let Some(stream) = realsense_stream(&self.topic.name) {
            stream.clone_into(&mut frame);
        }
        let body = match kind {
            Kind::Image => Body::Picture(Picture::raw(wire)?),
            Kind::CompressedImage => Body::Picture(Picture::compressed(wire)?),
            Kind::CameraInfo => Body::Camera(Box::new(CameraInfo::read(wire)?)),
            Kind::PointCloud => Body::Cloud(point_cloud(stamp, wire)?),
            Kind::Livox => Body::Cloud(livox(stamp, wire)?),
            Kind::LaserScan => Body::Cloud(laser_scan(stamp, wire)?),
            Kind::Imu => {
                let (_orientation, angular_velocity) = (wire.f64s::<13>()?, wire.f64s()?);
                let (_covariance, acceleration) = (wire.f64s::<9>()?, wire.f64s()?);
                Body::Imu { angular_velocity, acceleration }
            }
            Kind::Fix => {
                let (status, _service, position) = (wire.u8()?.cast_signed(), wire.u16()?, wire.f64s()?);
                Body::Fix((status >= 0).then_some(position))
            }
            Kind::PoseStamped => Body::Pose(self.link((stamp, frame.clone()), String::new(), wire)?),
            Kind::Odometry | Kind::TransformStamped => {
                Body::Pose(self.link((stamp, frame.clone()), wire.frame()?, wire)?)
            }
            Kind::Tf => {
                let links = 0..few(wire.count(72)?)?;
                Body::Links(links.map(|_| self.link(self.header(wire)?, wire.frame()?, wire)).collect::<Result<_>>()?)
            }
            Kind::Extrinsics => {
                // It holds `stream_from_reference`, and ends its topic with the number of that reference.
                let (device, reference) = (frame.split('/').next(), self.topic.name.rsplit('/').next());
                let parent = format!("{}/reference_{}", device.unwrap_or_default(), reference.unwrap_or_default());
                let link = self.link((stamp, parent), frame.clone(), wire)?;
                Body::Links(vec![Link { parent_from_child: link.parent_from_child.map(|it| it.inverse()), ..link }])
            }
            Kind::DepthUnits => Body::DepthUnits(wire.f32()?),
        };
        Ok(Message { stamp, frame, body })
    }
}

pub(super) fn few(count: usize) -> Result<usize> {
    let too_many = || Error::input("message", format_args!("has a list of {count}"), "it is damaged");
    Some(count).filter(|&count| count <= MAX_ITEMS).ok_or_else(too_many)
}

fn point_cloud(stamp: Stamp, wire: &mut Wire) -> Result<Cloud> {
    use FieldType::*;
    let (height, width) = (wire.u32()?, wire.u32()?);
    let mut layout = CloudLayout::new(width, height, 0);
    for _ in 0..few(wire.count(13)?)? {
        let (name, offset, kind, _count) = (wire.text()?, wire.u32()?, wire.u8()?, wire.u32()?);
        if let Some(&kind) = [I8, U8, I16, U16, I32, U32, F32, F64, I64, U64].get(usize::from(kind).wrapping_sub(1)) {
            layout = layout.with_field(name, offset, kind);
        }
    }
    (layout.big_endian, layout.point_bytes, layout.row_bytes) = (wire.u8()? != 0, wire.u32()?, wire.u32()?);
    Cloud::from_bytes("", stamp, layout, wire.bytes()?)
}

fn livox(stamp: Stamp, wire: &mut Wire) -> Result<Cloud> {
    let (_time_base, _points, _id_and_spare) = (wire.u64()?, wire.u32()?, wire.up_to(4));
    // CDR pads each point but the last.
    let (count, step) = (wire.count(19)?, 19 + usize::from(wire.is_cdr));
    let mut data = wire.up_to(count * step);
    if data.len() + 1 == count * step {
        data = [&data[..], &[0]].concat().into();
    }
    let layout = CloudLayout::new(count as u32, 1, step as u32).with_big_endian(wire.big_endian);
    let layout = layout.with_field("offset_time", 0, FieldType::U32).with_field("reflectivity", 16, FieldType::U8);
    let axes = [("x", 4), ("y", 8), ("z", 12)].into_iter();
    Cloud::from_bytes("", stamp, axes.fold(layout, |it, (axis, at)| it.with_field(axis, at, FieldType::F32)), data)
}

fn laser_scan(stamp: Stamp, wire: &mut Wire) -> Result<Cloud> {
    let (first, _last, step, time_step) = (wire.f32()?, wire.f32()?, wire.f32()?, wire.f32()?);
    let (_period, nearest, farthest) = (wire.f32()?, wire.f32()?, wire.f32()?);
    let count = crate::frame::check_count("ranges", wire.count(4)? as u64)?;
    let ranges = (0..count).map(|_| wire.f32()).collect::<Result<_>>()?;
    let scan = LaserScan::new(first.into(), step.into(), ranges).with_time_increment(time_step.into());
    // Some drivers leave both limits at zero.
    Cloud::from_scan("", stamp, if farthest == 0.0 { scan } else { scan.with_range_limits(nearest, farthest) })
}
