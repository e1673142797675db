//! Fuses posed frames into the atlas, and decides when a submap ends.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::fusing::Fuser;
use super::motion::Motion;
use super::{Atlas, Foresight, Observation, Room, Submap, Waypoint};
use crate::{Config, Pose, Result, Stamp};

/// How many seconds ahead motion is foreseen.
const FORESEEN: f64 = 0.5;
/// Unless it is set, a submap's travel is this share of the sensor's range, and at least so many metres.
const TRAVEL: (f64, f64) = (0.6, 3.0);

/// A frame that is ready to fuse.
#[derive(Clone)]
pub(crate) struct PosedFrame {
    pub sensor: Arc<str>,
    pub stamp: Stamp,
    /// At the stamp.
    pub odom_from_sensor: Pose,
    pub observation: Observation,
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
    fuser: Fuser,
    motion: Motion,
    last_stamp: Stamp,
    /// Where the active submap first saw it.
    start: Option<Pose>,
}

pub(crate) struct MapWriter {
    config: Config,
    atlas: Arc<Atlas>,
    sensors: HashMap<Arc<str>, Sensor>,
    active: Option<Arc<Submap>>,
    /// Whether a pose jump comes before the next submap.
    jumped: bool,
}

impl MapWriter {
    pub fn new(config: &Config, atlas: Arc<Atlas>) -> Self {
        Self { config: config.clone(), atlas, sensors: HashMap::new(), active: None, jumped: false }
    }

    pub fn reset(&mut self) {
        self.finish();
        self.sensors.clear();
        self.atlas.clear();
    }

    /// Ends the active submap.
    pub fn finish(&mut self) {
        self.active.take().inspect(|submap| submap.progress.lock().finished = true);
        self.sensors.values_mut().for_each(|sensor| sensor.start = None);
    }

    /// Ends it because nothing ties the next frame's pose to those before.
    pub fn break_off(&mut self) {
        self.finish();
        self.jumped = true;
    }

    /// Follows a frame's motion. If that ends the active submap, says why.
    pub fn follow(&mut self, frame: &PosedFrame) -> Option<Break> {
        let ended = self.ends_submap(frame);
        if ended.is_some() {
            self.jumped = ended == Some(Break::PoseJump);
            self.finish();
        }
        ended
    }

    /// Fuses the surface of the frame that was last [followed](Self::follow), using this share of a cloud's points. It
    /// fails only for want of room.
    pub fn fuse(&mut self, frame: &PosedFrame, share: f32, room: &dyn Room) -> Result<()> {
        let (config, atlas) = (&self.config, &self.atlas);
        let submap =
            self.active.get_or_insert_with(|| atlas.begin_submap(config, &frame.odom_from_sensor, self.jumped));
        let sensor = self.sensors.get_mut(&frame.sensor).expect("`follow` has met the sensor");
        let submap_from_odom = submap.place.map_from_submap.inverse();
        let pose = submap_from_odom * frame.odom_from_sensor;
        atlas.pool.advance(1);
        sensor.fuser.fuse(submap, (&frame.observation, &pose), config, share, room)?;

        sensor.start.get_or_insert(frame.odom_from_sensor);
        let submap_from_sensor = submap_from_odom * sensor.motion.foresee(FORESEEN).unwrap_or(frame.odom_from_sensor);
        let half_angle = frame.observation.half_angle();
        let range = frame.observation.max_range(config) / half_angle.cos().abs();
        *atlas.foresight.lock() = Some(Foresight { submap: Arc::clone(submap), submap_from_sensor, half_angle, range });
        submap.add_waypoint(Waypoint { sensor: Arc::clone(&frame.sensor), stamp: frame.stamp, pose })
    }

    /// Marks the space that the frame last [fused](Self::fuse) shows to be free, and clears what has left it.
    pub fn carve(&mut self, frame: &PosedFrame, room: &dyn Room) -> Result<()> {
        let (Some(submap), Some(sensor)) = (&self.active, self.sensors.get_mut(&frame.sensor)) else { return Ok(()) };
        let pose = submap.place.map_from_submap.inverse() * frame.odom_from_sensor;
        let carved = sensor.fuser.carve(submap, (&frame.observation, &pose), &self.config, room);
        *self.atlas.whereabouts.lock() = Some(frame.odom_from_sensor.translation());
        self.atlas.space_version.fetch_add(1, SeqCst);
        carved
    }

    fn ends_submap(&mut self, frame: &PosedFrame) -> Option<Break> {
        let limits = &self.config.submap;
        let sensor = self.sensors.entry(Arc::clone(&frame.sensor)).or_insert_with(|| Sensor {
            fuser: Fuser::default(),
            motion: Motion::new(),
            last_stamp: frame.stamp,
            start: None,
        });
        let clock_jumped = frame.stamp < std::mem::replace(&mut sensor.last_stamp, frame.stamp);
        if clock_jumped {
            sensor.motion = Motion::new();
        }
        let pose_jumped = sensor.motion.jumps(frame.stamp, frame.odom_from_sensor, limits);
        let submap = self.active.as_ref()?;
        let travel = limits.travel.unwrap_or((TRAVEL.0 * frame.observation.max_range(&self.config)).max(TRAVEL.1));
        let travelled = sensor.start.is_some_and(|start| start.separation(&frame.odom_from_sensor).0 > travel);
        // A sensor that joins far from the others would lose precision in their submap.
        let remote =
            submap.place.map_from_submap.separation(&frame.odom_from_sensor).0 > 1e5 * self.config.volume.voxel;
        let full = travelled || remote || submap.waypoint_count() >= limits.frames.into();
        [(clock_jumped, Break::ClockJump), (pose_jumped, Break::PoseJump), (full, Break::Full)]
            .into_iter()
            .find_map(|(holds, why)| holds.then_some(why))
    }
}
