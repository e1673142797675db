//! Fuses posed frames into the atlas, and decides when a submap ends.

use std::collections::HashMap;
use std::sync::Arc;

use super::motion::Motion;
use super::{Atlas, Submap, Waypoint};
use crate::volume::{CameraFusion, View};
use crate::{Config, Pose, Stamp};

/// A frame that is ready to fuse.
#[derive(Clone)]
pub(crate) struct PosedView {
    pub sensor: Arc<str>,
    pub stamp: Stamp,
    pub odom_from_camera: Pose,
    pub view: View,
}

/// Why a submap ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Break {
    /// It has its share of travel or frames.
    Full,
    PoseJump,
    ClockJump,
}

struct Sensor {
    fusion: CameraFusion,
    motion: Motion,
    last_stamp: Stamp,
    /// Where the active submap first saw it.
    start: Option<Pose>,
}

pub(crate) struct MapWriter {
    config: Config,
    atlas: Arc<Atlas>,
    sensors: HashMap<Arc<str>, Sensor>,
    /// With the number of its frames.
    active: Option<(Arc<Submap>, u32)>,
}

impl MapWriter {
    pub fn new(config: &Config, atlas: Arc<Atlas>) -> Self {
        Self { config: config.clone(), atlas, sensors: HashMap::new(), active: None }
    }

    pub fn reset(&mut self) {
        self.active = None;
        self.sensors.clear();
        self.atlas.clear();
    }

    /// Fuses a frame. If that ended a submap, says why.
    pub fn fuse(&mut self, frame: &PosedView) -> Option<Break> {
        let ended = self.ends_submap(frame);
        if ended.is_some() {
            self.active = None;
            self.sensors.values_mut().for_each(|sensor| sensor.start = None);
        }
        let begin = || (self.atlas.begin_submap(&frame.odom_from_camera, ended == Some(Break::PoseJump)), 0);
        let (submap, frames) = self.active.get_or_insert_with(begin);
        *frames += 1;
        let sensor = self.sensors.get_mut(&frame.sensor).expect("`ends_submap` has met the sensor");
        sensor.start.get_or_insert(frame.odom_from_camera);
        let pose = submap.map_from_submap.inverse() * frame.odom_from_camera;
        let waypoint = Waypoint { sensor: Arc::clone(&frame.sensor), stamp: frame.stamp, pose };
        submap.add_frame(waypoint, |volume| sensor.fusion.fuse(volume, &frame.view, &pose));
        ended
    }

    fn ends_submap(&mut self, frame: &PosedView) -> Option<Break> {
        let limits = &self.config.submap;
        let sensor = self.sensors.entry(Arc::clone(&frame.sensor)).or_insert_with(|| Sensor {
            fusion: CameraFusion::new(&frame.view.camera, self.config.depth),
            motion: Motion::new(),
            last_stamp: frame.stamp,
            start: None,
        });
        let clock_jumped = frame.stamp < std::mem::replace(&mut sensor.last_stamp, frame.stamp);
        if clock_jumped {
            sensor.motion = Motion::new();
        }
        let pose_jumped = sensor.motion.jumps(frame.stamp, frame.odom_from_camera, limits);
        let (submap, frames) = self.active.as_ref()?;
        let travelled = sensor.start.is_some_and(|start| start.separation(&frame.odom_from_camera).0 > limits.travel);
        // A sensor that joins far from the others would lose precision in their submap.
        let remote = submap.map_from_submap.separation(&frame.odom_from_camera).0 > 1e5 * self.config.volume.voxel;
        let full = travelled || remote || *frames >= limits.frames;
        [(clock_jumped, Break::ClockJump), (pose_jumped, Break::PoseJump), (full, Break::Full)]
            .into_iter()
            .find_map(|(holds, why)| holds.then_some(why))
    }
}
