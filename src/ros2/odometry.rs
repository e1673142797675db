//! The robot's pose at each fused frame, and the transform from the map's frame to the odometry's.

use std::time::Duration;

use super::cdr::Cdr;
use super::dds::{Dds, Delivery, Publication};
use super::{NAMESPACE, Outlet};
use crate::actors::Pipeline;
use crate::formats::FrameNames;
use crate::{Pose, Result, Stamp};

const PERIOD: Duration = Duration::from_millis(5);
/// In seconds. The transform is dated ahead, as localisers do, so that it serves data newer than the last fused frame.
const POSTDATING: f64 = 0.5;

pub(super) struct Odometry {
    names: FrameNames,
    poses: Publication,
    /// `None` where another node places the fixed frame.
    tf: Option<Publication>,
    /// The map's epoch, a submap's serial number, and the next waypoint in it.
    next: Option<(u64, u64, u64)>,
    last: Option<(Stamp, Pose)>,
}

impl Odometry {
    pub fn new(dds: &Dds, names: &FrameNames) -> Result<Self> {
        let poses = dds.advertise(&format!("{NAMESPACE}/odom"), "nav_msgs/Odometry", Delivery::Reliable(50))?;
        let tf =
            (names.map != names.fixed).then(|| dds.advertise("/tf", "tf2_msgs/TFMessage", Delivery::Reliable(100)));
        Ok(Self { names: names.clone(), poses, tf: tf.transpose()?, next: None, last: None })
    }

    fn send(&mut self, stamp: Stamp, fixed_from_sensor: Pose, map_from_fixed: &Pose) -> Result<()> {
        let FrameNames { map, fixed, body, body_from_sensor, .. } = &self.names;
        let pose = fixed_from_sensor * body_from_sensor.inverse();
        // In the body's axes, as ROS has it.
        let twist = self.last.replace((stamp, pose)).filter(|last| last.0 < stamp).map(|(before, last)| {
            let (step, seconds) = ((pose.inverse() * last).0, stamp.since(before));
            [step.translation.vector, step.rotation.scaled_axis()].map(|part| (-part / seconds).into())
        });
        let [linear, angular]: [[f64; 3]; 2] = twist.unwrap_or_default();
        let mut message = Cdr::default();
        message.header(stamp, fixed).text(body).pose(&pose).f64s([0.0; 36]).f64s(linear).f64s(angular).f64s([0.0; 36]);
        self.poses.send(message)?;

        let mut message = Cdr::default();
        message.count(1).header(stamp.after(POSTDATING), map).text(fixed).pose(map_from_fixed);
        self.tf.as_ref().map_or(Ok(()), |tf| tf.send(message))
    }
}

impl Outlet for Odometry {
    fn publish(&mut self, pipeline: &Pipeline) -> Result<Duration> {
        let atlas = &pipeline.shared.atlas;
        let fresh = || (atlas.epoch(), atlas.submaps().last().map_or(0, |last| last.place.serial), 0);
        let (epoch, mut serial, mut index) = self.next.filter(|next| next.0 == atlas.epoch()).unwrap_or_else(fresh);
        while let Some(submap) = atlas.submap_from(serial) {
            let (place, is_finished) = (&submap.place, submap.is_finished());
            if place.serial > serial {
                (serial, index) = (place.serial, 0);
            }
            // A resumed map ends in a submap of the run before.
            if self.next.is_none() && is_finished {
                index = submap.waypoint_count();
            }
            if index < submap.waypoint_count() {
                self.last.take_if(|_| index == 0 && place.after_jump);
                let waypoints = submap.waypoints(&mut index)?;
                self.next = Some((epoch, serial, index));
                for waypoint in waypoints {
                    if *waypoint.sensor == self.names.sensor {
                        let given = atlas.refined_from_given().inverse() * place.odom_from_submap * waypoint.pose;
                        self.send(waypoint.stamp, given, &atlas.map_from_odom())?;
                    }
                }
            } else if is_finished {
                (serial, index) = (serial + 1, 0);
            } else {
                break;
            }
        }
        self.next = Some((epoch, serial, index));
        Ok(PERIOD)
    }
}
