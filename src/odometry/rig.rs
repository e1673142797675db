//! The sensors that are calibrated, and which of them poses are estimated from.

use super::features::Cameras;
use crate::config::SensorSet;
use crate::frame::SensorKind;
use crate::{Calibration, CameraCalibration, Error, ImuCalibration, Measurement, Pose};

/// The most of each kind that are kept.
const MAX_SENSORS: usize = 64;

/// Each kind in the order in which they were first calibrated. The first of a kind is the one that is used.
#[derive(Default)]
pub(super) struct Rig {
    imus: Vec<ImuCalibration>,
    cameras: Vec<CameraCalibration>,
    others: Vec<Calibration>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Eyes {
    pub sensor: String,
    pub cameras: Cameras,
    pub body_from_camera: Pose,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Plan {
    pub sensors: SensorSet,
    pub imu: Option<ImuCalibration>,
    pub eyes: Option<Eyes>,
    pub laser: Option<Calibration>,
    /// Why no pose is estimated at all.
    pub refusal: Option<Error>,
    /// Why the IMU is left out.
    pub remark: Option<Error>,
}

fn replace<T: Clone>(all: &mut Vec<T>, new: &T, name: fn(&T) -> &String) {
    match all.iter().position(|known| name(known) == name(new)) {
        Some(at) => all[at] = new.clone(),
        None => all.extend((all.len() < MAX_SENSORS).then(|| new.clone())),
    }
}

impl Rig {
    pub fn calibrate(&mut self, calibration: &Measurement) {
        match calibration {
            Measurement::Calibration(new) => replace(&mut self.others, &**new, |it| &it.sensor),
            Measurement::ImuCalibration(new) => replace(&mut self.imus, &**new, |it| &it.sensor),
            Measurement::CameraCalibration(new) => replace(&mut self.cameras, &**new, |it| &it.sensor),
            _ => {}
        }
    }

    /// Of a sensor that can be fused.
    pub fn calibration(&self, sensor: &str) -> Option<&Calibration> {
        self.others.iter().find(|known| known.sensor == sensor)
    }

    pub fn knows(&self, sensor: &str) -> bool {
        self.calibration(sensor).is_some()
            || self.imus.iter().any(|known| known.sensor == sensor)
            || self.cameras.iter().any(|known| known.sensor == sensor)
    }

    /// With `outside` poses, cameras and an IMU have nothing to add.
    pub fn plan(&self, wish: SensorSet, outside: bool) -> Plan {
        let pair = self.others.iter().find_map(|known| {
            let SensorKind::Stereo(rig) = known.kind else { return None };
            let cameras = Cameras { left: rig.left, right: Some((rig.right, rig.right_from_left.0)) };
            Some(Eyes { sensor: known.sensor.clone(), cameras, body_from_camera: known.body_from_sensor })
        });
        let single = self.cameras.first().map(|known| {
            let cameras = Cameras { left: known.camera, right: None };
            Eyes { sensor: known.sensor.clone(), cameras, body_from_camera: known.body_from_sensor }
        });
        let laser = self.others.iter().find(|known| known.kind == SensorKind::Lidar);
        let depth = self.others.iter().find(|known| matches!(known.kind, SensorKind::Depth(_)));
        let rig = SensorSet::IMU.when(!self.imus.is_empty() && !outside)
            | SensorSet::CAMERA.when((single.is_some() || pair.is_some()) && !outside)
            | SensorSet::STEREO.when(pair.is_some() && !outside)
            | SensorSet::DEPTH.when(depth.is_some())
            | SensorSet::LIDAR.when(laser.is_some());
        let sensors = wish.on(rig);
        let left = pair.clone().map(|pair| Eyes { cameras: Cameras { right: None, ..pair.cameras }, ..pair });
        let mut plan = Plan {
            sensors,
            imu: self.imus.first().filter(|_| sensors.has(SensorSet::IMU)).cloned(),
            eyes: if sensors.has(SensorSet::STEREO) {
                pair
            } else {
                single.or(left).filter(|_| sensors.has(SensorSet::CAMERA))
            },
            laser: laser.filter(|_| sensors.has(SensorSet::LIDAR)).cloned(),
            refusal: None,
            remark: None,
        };
        if wish.without(rig) != SensorSet::NONE && !outside {
            let problem = format_args!("asks for {}, but no such sensor is calibrated", wish.without(rig));
            plan.refusal = Some(Error::input("poses.sensors", problem, "send its calibration before the first frame"));
        }

        let aided = (plan.eyes.as_ref().map(|eyes| (&eyes.sensor, eyes.body_from_camera))).or(plan
            .laser
            .as_ref()
            .or(depth)
            .map(|it| (&it.sensor, it.body_from_sensor)));
        if let Some((imu, (other, placed))) = plan.imu.as_ref().zip(aided)
            && [imu.body_from_sensor, placed] == [Pose::identity(); 2]
        {
            let problem = format_args!(
                "is given for neither {other} nor {}, so nothing says how it sits against the IMU",
                imu.sensor
            );
            let error =
                Error::input("body_from_sensor", problem, "calibrate the two, or leave imu out of --odometry-sensors");
            if plan.eyes.is_some() || wish.has(SensorSet::IMU) {
                plan.refusal = Some(error);
            } else {
                (plan.imu, plan.sensors) = (None, sensors.without(SensorSet::IMU));
                plan.remark = Some(error.within("the IMU is left out"));
            }
        }
        plan
    }
}
