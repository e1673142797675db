//! The names under which what is mapped goes back to ROS.

use super::{Plan, Survey};
use crate::Pose;

#[derive(Clone, Debug)]
pub(crate) struct FrameNames {
    /// The same as `fixed` if that is the map's already, or hangs from another.
    pub map: String,
    /// That of the poses.
    pub fixed: String,
    pub body: String,
    pub body_from_sensor: Pose,
    /// voxeld's own name for the sensor.
    pub sensor: String,
}

impl Plan {
    pub fn frame_names(&self, survey: &Survey) -> FrameNames {
        let route = self.route.as_ref().and_then(|route| route.as_ref().ok());
        let fixed = route.and_then(|route| route.fixed_frame()).unwrap_or("odom");
        let is_taken = fixed == "map" || survey.tree.root(fixed) != fixed || survey.tree.frames().contains("map");
        let (body, body_from_sensor) = self.mount.on_body(&survey.tree);
        let (map, sensor) = (if is_taken { fixed } else { "map" }.into(), self.calibration.sensor.clone());
        FrameNames { map, fixed: fixed.into(), body: body.into(), body_from_sensor, sensor }
    }
}
