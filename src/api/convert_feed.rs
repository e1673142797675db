//! Between the messages of a feed and measurements. Each refusal names the field by its path in the message.

use super::convert::{optional, required};
use super::wire::{self, Encoding, calibration::Kind, feed_request::Item, odometry_frame::Frame};
use crate::frame::{
    CloudContent, DepthRig, Field, ImuNoise, RawLayout, SensorKind, StereoRig, Unfused, check_sensor_name,
};
use crate::{
    Calibration, Camera, CameraCalibration, Cloud, CloudLayout, DepthFrame, Error, FieldType, Image, ImuCalibration,
    ImuSample, LaserScan, Lens, Measurement, OdometryFrame, PixelFormat, Pose, Result, Stamp, StampedPose, StereoFrame,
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

const FIELD_TYPES: [(wire::FieldType, FieldType); 10] = [
    (wire::FieldType::I8, FieldType::I8),
    (wire::FieldType::U8, FieldType::U8),
    (wire::FieldType::I16, FieldType::I16),
    (wire::FieldType::U16, FieldType::U16),
    (wire::FieldType::I32, FieldType::I32),
    (wire::FieldType::U32, FieldType::U32),
    (wire::FieldType::I64, FieldType::I64),
    (wire::FieldType::U64, FieldType::U64),
    (wire::FieldType::F32, FieldType::F32),
    (wire::FieldType::F64, FieldType::F64),
];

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

impl From<Calibration> for wire::Calibration {
    fn from(Calibration { sensor, body_from_sensor, kind }: Calibration) -> Self {
        let kind = match kind {
            SensorKind::Depth(DepthRig { depth, depth_scale, color }) => Kind::DepthCamera(wire::DepthCamera {
                depth: Some(depth.into()),
                depth_scale: depth_scale.unwrap_or(0.0),
                color: color.map(|(camera, _)| camera.into()),
                color_from_depth: color.map(|(_, pose)| pose.into()),
            }),
            SensorKind::Stereo(StereoRig { left, right, right_from_left }) => Kind::StereoRig(wire::StereoRig {
                left: Some(left.into()),
                right: Some(right.into()),
                right_from_left: Some(right_from_left.into()),
            }),
            SensorKind::Lidar => Kind::Lidar(wire::Lidar {}),
        };
        Self { sensor, body_from_sensor: Some(body_from_sensor.into()), kind: Some(kind) }
    }
}

impl TryFrom<wire::Calibration> for Measurement {
    type Error = Error;

    fn try_from(message: wire::Calibration) -> Result<Self> {
        let body_from_sensor = placed("body_from_sensor", message.body_from_sensor)?;
        let calibration = match message.kind {
            Some(Kind::Imu(noise)) => {
                return Ok(imu(message.sensor, noise)?.with_body_from_sensor(body_from_sensor).into());
            }
            Some(Kind::Camera(camera)) => {
                let calibration = CameraCalibration::new(message.sensor, required("camera", Some(camera))?)?;
                return Ok(calibration.with_body_from_sensor(body_from_sensor).into());
            }
            Some(Kind::DepthCamera(cameras)) => depth_camera(message.sensor, cameras),
            Some(Kind::StereoRig(rig)) => Calibration::stereo(
                message.sensor,
                required("stereo_rig.left", rig.left)?,
                required("stereo_rig.right", rig.right)?,
                required("stereo_rig.right_from_left", rig.right_from_left)?,
            ),
            Some(Kind::Lidar(wire::Lidar {})) => Calibration::lidar(message.sensor),
            None => Err(Error::input("kind", "is missing", "set depth_camera, stereo_rig, lidar, imu or camera")),
        };
        Ok(calibration?.with_body_from_sensor(body_from_sensor).into())
    }
}

fn imu(sensor: String, noise: wire::Imu) -> Result<ImuCalibration> {
    let (usual, or) = (ImuNoise::default(), |given: f64, usual: f64| if given == 0.0 { usual } else { given });
    ImuCalibration::new(sensor)?
        .with_gyroscope_noise(
            or(noise.gyroscope_noise_density, usual.gyroscope),
            or(noise.gyroscope_random_walk, usual.gyroscope_walk),
        )?
        .with_accelerometer_noise(
            or(noise.accelerometer_noise_density, usual.accelerometer),
            or(noise.accelerometer_random_walk, usual.accelerometer_walk),
        )
}

impl From<ImuCalibration> for wire::Calibration {
    fn from(ImuCalibration { sensor, body_from_sensor, noise }: ImuCalibration) -> Self {
        let noise = wire::Imu {
            gyroscope_noise_density: noise.gyroscope,
            gyroscope_random_walk: noise.gyroscope_walk,
            accelerometer_noise_density: noise.accelerometer,
            accelerometer_random_walk: noise.accelerometer_walk,
        };
        Self { sensor, body_from_sensor: Some(body_from_sensor.into()), kind: Some(Kind::Imu(noise)) }
    }
}

impl From<CameraCalibration> for wire::Calibration {
    fn from(CameraCalibration { sensor, body_from_sensor, camera }: CameraCalibration) -> Self {
        Self { sensor, body_from_sensor: Some(body_from_sensor.into()), kind: Some(Kind::Camera(camera.into())) }
    }
}

impl TryFrom<wire::ImuSample> for ImuSample {
    type Error = Error;

    fn try_from(message: wire::ImuSample) -> Result<Self> {
        let vector = |field, given: Option<wire::Vector3>| {
            given.map(|it| [it.x, it.y, it.z]).ok_or_else(|| Error::input(field, "is missing", "set it"))
        };
        let turn = vector("angular_velocity", message.angular_velocity)?;
        let acceleration = vector("acceleration", message.acceleration)?;
        Self::new(message.sensor, Stamp::from_nanos(message.stamp_ns), turn, acceleration)
    }
}

impl TryFrom<wire::OdometryFrame> for OdometryFrame {
    type Error = Error;

    fn try_from(message: wire::OdometryFrame) -> Result<Self> {
        Ok(match message.frame {
            Some(Frame::Image(frame)) => {
                check_sensor_name(&frame.sensor)?;
                Self::image(frame.sensor, Stamp::from_nanos(frame.stamp_ns), required("image", frame.image)?)
            }
            Some(Frame::Stereo(pair)) => Self::stereo(pair.try_into()?),
            Some(Frame::Cloud(cloud)) => Self::cloud(cloud.try_into()?),
            Some(Frame::Scan(scan)) => Self::cloud(scan.try_into()?),
            None => return Err(Error::input("frame", "is missing", "set image, stereo, cloud or scan")),
        })
    }
}

impl From<OdometryFrame> for wire::OdometryFrame {
    fn from(frame: OdometryFrame) -> Self {
        let frame = match frame.0 {
            Unfused::Image { sensor, stamp, image } => {
                Frame::Image(wire::CameraFrame { sensor, stamp_ns: stamp.nanos(), image: Some(image.into()) })
            }
            Unfused::Stereo(pair) => Frame::Stereo(pair.into()),
            Unfused::Cloud(cloud) => cloud_message(cloud, Frame::Cloud, Frame::Scan),
        };
        Self { frame: Some(frame) }
    }
}

impl From<StereoFrame> for wire::StereoFrame {
    fn from(StereoFrame { sensor, stamp, left, right, right_stamp }: StereoFrame) -> Self {
        let (left, right, right_stamp_ns) = (Some(left.into()), Some(right.into()), Some(right_stamp.nanos()));
        Self { sensor, stamp_ns: stamp.nanos(), left, right, right_stamp_ns }
    }
}

fn depth_camera(sensor: String, cameras: wire::DepthCamera) -> Result<Calibration> {
    let mut calibration = Calibration::depth_camera(sensor, required("depth_camera.depth", cameras.depth)?)?;
    if cameras.depth_scale != 0.0 {
        calibration = calibration.with_depth_scale(cameras.depth_scale)?;
    }
    if cameras.color.is_some() || cameras.color_from_depth.is_some() {
        let color_from_depth = placed("depth_camera.color_from_depth", cameras.color_from_depth)?;
        calibration = calibration.with_color(required("depth_camera.color", cameras.color)?, color_from_depth)?;
    }
    Ok(calibration)
}

fn placed(name: &str, transform: Option<wire::Transform>) -> Result<Pose> {
    Ok(optional(name, transform)?.unwrap_or(Pose::identity()))
}

impl TryFrom<wire::Pose> for StampedPose {
    type Error = Error;

    fn try_from(message: wire::Pose) -> Result<Self> {
        if !message.sensor.is_empty() {
            check_sensor_name(&message.sensor)?;
        }
        let pose = required("odom_from_frame", message.odom_from_frame)?;
        Ok(Self { exact: message.exact, ..Self::of_sensor(message.sensor, Stamp::from_nanos(message.stamp_ns), pose) })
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

impl TryFrom<wire::StereoFrame> for StereoFrame {
    type Error = Error;

    fn try_from(message: wire::StereoFrame) -> Result<Self> {
        check_sensor_name(&message.sensor)?;
        let (left, right) = (required("left", message.left)?, required("right", message.right)?);
        let frame = Self::new(message.sensor, Stamp::from_nanos(message.stamp_ns), left, right);
        Ok(frame.with_right_stamp(Stamp::from_nanos(message.right_stamp_ns.unwrap_or(message.stamp_ns))))
    }
}

impl From<Field> for wire::PointField {
    fn from(Field { name, offset, kind }: Field) -> Self {
        let (kind, _) = FIELD_TYPES.into_iter().find(|&(_, known)| known == kind).expect("every type is listed");
        Self { name, offset, r#type: kind.into() }
    }
}

impl TryFrom<wire::PointField> for Field {
    type Error = Error;

    fn try_from(field: wire::PointField) -> Result<Self> {
        let Some((_, kind)) = FIELD_TYPES.into_iter().find(|&(known, _)| known == field.r#type()) else {
            let problem = format_args!("{} is no known type", field.r#type);
            return Err(Error::input("fields.type", problem, "set it for each field, such as to FIELD_TYPE_F32"));
        };
        Ok(Self { name: field.name, offset: field.offset, kind })
    }
}

impl TryFrom<wire::Cloud> for Cloud {
    type Error = Error;

    fn try_from(message: wire::Cloud) -> Result<Self> {
        let wire::Cloud { width, height, point_bytes, row_bytes, big_endian, deskewed, .. } = message;
        check_sensor_name(&message.sensor)?;
        let fields = message.fields.into_iter().map(Field::try_from).collect::<Result<_>>()?;
        let layout = CloudLayout { width, height: height.max(1), point_bytes, row_bytes, big_endian, fields };
        let cloud = Self::from_bytes(message.sensor, Stamp::from_nanos(message.stamp_ns), layout, message.data)?;
        Ok(Self { deskewed, ..cloud })
    }
}

impl TryFrom<wire::LaserScan> for Cloud {
    type Error = Error;

    fn try_from(message: wire::LaserScan) -> Result<Self> {
        let wire::LaserScan { first_angle, angle_increment, time_increment, min_range, ranges, deskewed, .. } = message;
        check_sensor_name(&message.sensor)?;
        let max_range = if message.max_range == 0.0 { f32::INFINITY } else { message.max_range };
        let scan = LaserScan { first_angle, angle_increment, time_increment, min_range, max_range, ranges };
        Ok(Self { deskewed, ..Self::from_scan(message.sensor, Stamp::from_nanos(message.stamp_ns), scan)? })
    }
}

fn cloud_message<T>(cloud: Cloud, packed: fn(wire::Cloud) -> T, fan: fn(wire::LaserScan) -> T) -> T {
    let Cloud { sensor, stamp, content, deskewed } = cloud;
    let stamp_ns = stamp.nanos();
    match content {
        CloudContent::Packed(CloudLayout { width, height, point_bytes, row_bytes, big_endian, fields }, data) => {
            let fields = fields.into_iter().map(Into::into).collect();
            packed(wire::Cloud {
                sensor,
                stamp_ns,
                width,
                height,
                fields,
                point_bytes,
                row_bytes,
                big_endian,
                data,
                deskewed,
            })
        }
        CloudContent::Scan(scan) => {
            let LaserScan { first_angle, angle_increment, time_increment, min_range, max_range, ranges } = scan;
            fan(wire::LaserScan {
                sensor,
                stamp_ns,
                first_angle,
                angle_increment,
                time_increment,
                min_range,
                max_range,
                ranges,
                deskewed,
            })
        }
    }
}

impl From<Measurement> for Item {
    fn from(measurement: Measurement) -> Self {
        match measurement {
            Measurement::Calibration(calibration) => Self::Calibration((*calibration).into()),
            Measurement::Pose(StampedPose { sensor, stamp, pose, exact }) => {
                Self::Pose(wire::Pose { stamp_ns: stamp.nanos(), sensor, odom_from_frame: Some(pose.into()), exact })
            }
            Measurement::Depth(DepthFrame { sensor, stamp, depth, color }) => {
                let (depth, color) = (Some(depth.into()), color.map(Into::into));
                Self::Depth(wire::DepthFrame { sensor, stamp_ns: stamp.nanos(), depth, color })
            }
            Measurement::Stereo(pair) => Self::Stereo(pair.into()),
            Measurement::Cloud(cloud) => cloud_message(cloud, Self::Cloud, Self::Scan),
            Measurement::ImuCalibration(calibration) => Self::Calibration((*calibration).into()),
            Measurement::CameraCalibration(calibration) => Self::Calibration((*calibration).into()),
            Measurement::Imu(ImuSample { sensor, stamp, angular_velocity, acceleration }) => {
                let [angular_velocity, acceleration] =
                    [angular_velocity, acceleration].map(|vector| Some(<[f64; 3]>::from(vector).into()));
                Self::Imu(wire::ImuSample { sensor, stamp_ns: stamp.nanos(), angular_velocity, acceleration })
            }
            Measurement::Odometry(frame) => Self::Odometry((*frame).into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    fn received(item: Item) -> Result<Measurement> {
        let bytes = wire::FeedRequest { item: Some(item) }.encode_to_vec();
        Ok(match wire::FeedRequest::decode(&bytes[..]).unwrap().item.unwrap() {
            Item::Calibration(item) => Measurement::try_from(item)?,
            Item::Imu(item) => ImuSample::try_from(item)?.into(),
            Item::Odometry(item) => OdometryFrame::try_from(item)?.into(),
            Item::Pose(item) => StampedPose::try_from(item)?.into(),
            Item::Depth(item) => DepthFrame::try_from(item)?.into(),
            Item::Stereo(item) => StereoFrame::try_from(item)?.into(),
            Item::Cloud(item) => Cloud::try_from(item)?.into(),
            Item::Scan(item) => Cloud::try_from(item)?.into(),
            Item::Options(_) => panic!("options are no measurement"),
        })
    }

    #[test]
    fn every_measurement_crosses_the_wire_unchanged() {
        let camera = |fx| Camera::new(2, 1, [fx, 3.0, 0.5, 0.0], Lens::equidistant(&[0.01]).unwrap()).unwrap();
        let (pose, stamp) = (Pose::new([-0.1, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0]).unwrap(), Stamp::from_nanos(7));
        let image = |grey| Image::raw(2, 1, PixelFormat::Mono8, 0, vec![grey; 2]).unwrap();
        let layout = CloudLayout { height: 2, ..CloudLayout::of_floats(1, &["z", "y", "x"]) }.with_row_bytes(16);
        let layout = FIELD_TYPES.iter().fold(layout.with_big_endian(true), |all, new| all.with_field("_", 1, new.1));
        let scan = LaserScan::new(-1.0, 0.5, vec![1.0, f32::INFINITY]).with_time_increment(0.01);
        let depth = Calibration::depth_camera("a", camera(3.0)).unwrap().with_depth_scale(0.01).unwrap();
        let imu = ImuCalibration::new("d").unwrap().with_gyroscope_noise(0.1, 0.2).unwrap();
        let all: [Measurement; 14] = [
            imu.with_accelerometer_noise(0.3, 0.4).unwrap().with_body_from_sensor(pose).into(),
            ImuSample::new("d", stamp, [1.0, 2.0, 3.0], [4.0, 5.0, 6.0]).unwrap().into(),
            CameraCalibration::new("e", camera(3.0)).unwrap().with_body_from_sensor(pose).into(),
            OdometryFrame::image("e", stamp, image(3)).into(),
            OdometryFrame::stereo(StereoFrame::new("b", stamp, image(1), image(2))).into(),
            OdometryFrame::cloud(Cloud::from_scan("c", stamp, scan.clone()).unwrap()).into(),
            depth.with_color(camera(4.0), pose).unwrap().into(),
            Calibration::stereo("b", camera(3.0), camera(4.0), pose).unwrap().into(),
            Calibration::lidar("c").unwrap().with_body_from_sensor(pose).into(),
            StampedPose::of_sensor("c", stamp, pose).into(),
            DepthFrame::new("a", stamp, Image::encoded(vec![1])).with_color(image(1)).into(),
            StereoFrame::new("b", stamp, image(1), image(2)).with_right_stamp(Stamp::from_nanos(0)).into(),
            Cloud::new("c", stamp, layout, (0..32).collect()).unwrap().deskewed().into(),
            Cloud::from_scan("c", stamp, scan.with_range_limits(0.1, 30.0)).unwrap().into(),
        ];
        for sent in all {
            assert_eq!(format!("{:?}", received(sent.clone().into()).unwrap()), format!("{sent:?}"));
        }
    }

    #[test]
    fn faults_are_named_by_their_field() {
        let sensor = || "s".to_owned();
        let rig = Some(Kind::StereoRig(wire::StereoRig::default()));
        let fields = vec![wire::PointField::default()];
        for (item, field) in [
            (Item::Calibration(wire::Calibration { sensor: sensor(), ..Default::default() }), "kind: "),
            (Item::Calibration(wire::Calibration { kind: rig, ..Default::default() }), "stereo_rig.left: "),
            (Item::Stereo(wire::StereoFrame { sensor: sensor(), ..Default::default() }), "left: "),
            (Item::Cloud(wire::Cloud { sensor: sensor(), fields, ..Default::default() }), "fields.type: "),
            (Item::Cloud(wire::Cloud { sensor: sensor(), width: 1 << 30, ..Default::default() }), "width and height: "),
            (Item::Scan(wire::LaserScan::default()), "sensor: "),
            (Item::Imu(wire::ImuSample::default()), "angular_velocity: "),
            (Item::Odometry(wire::OdometryFrame::default()), "frame: "),
        ] {
            let message = received(item).unwrap_err().to_string();
            assert!(message.starts_with(field), "{message}");
        }
    }
}
