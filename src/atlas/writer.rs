//! Fuses posed frames into the atlas, and decides when a submap ends.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::fusing::Fuser;
use super::motion::Motion;
use super::{Atlas, Foresight, Observation, Place, Room, Submap, Waypoint};
use crate::config::Correct;
use crate::{Config, Pose, Result, Stamp};

/// How many seconds ahead motion is foreseen.
const FORESEEN: f64 = 0.5;
/// Where poses are to be corrected, a submap ends with this many keyframes of a sensor, since drift within it blurs it.
/// The second holds for frames that are aligned with it.
const KEYFRAMES: [u32; 2] = [8, 14];
/// One that has yet to find its place in the map ends with this many keyframes, or this many frames.
const SEARCHING: (u32, u64) = (5, 60);
/// It also ends at a gap of this many strides between two frames, so that the drift there lies between two submaps.
const GAP: f64 = 6.0;

/// What is known of a frame's pose.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sureness {
    /// What tracking has made of the pose that was given.
    pub refined_from_given: Pose,
    /// The share of the way since the last frame by which it may be wrong. 0 for ground truth.
    pub drift: f64,
    /// It was aligned with the map, so it does not drift while it sees what the submap has.
    pub aligned: bool,
    /// Its frame's z axis is up.
    pub level: bool,
}

impl Sureness {
    pub fn given(drift: f64, level: bool) -> Self {
        Self { refined_from_given: Pose::identity(), drift, aligned: false, level }
    }
}

/// A frame that is ready to fuse.
#[derive(Clone)]
pub(crate) struct PosedFrame {
    pub sensor: Arc<str>,
    pub stamp: Stamp,
    /// At the stamp.
    pub odom_from_sensor: Pose,
    pub sureness: Sureness,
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
    /// Of the poses that were given.
    given_motion: Motion,
    last: (Stamp, Pose),
    /// Its poses at its keyframes in the active submap.
    keyframes: Vec<Pose>,
    /// What it saw at its last keyframe was about this far away.
    depth: f64,
    /// Where the active submap first saw it.
    start: Option<Pose>,
}

impl Sensor {
    /// A frame's strides from the last keyframe, or from the nearest if it does not drift in between.
    fn novelty(&self, frame: &PosedFrame, config: &Config) -> f64 {
        let steady = frame.sureness.aligned || frame.sureness.drift == 0.0;
        let others = self.keyframes.iter().rev().take(if steady { usize::MAX } else { 1 });
        others.map(|pose| frame.strides_from(pose, config)).fold(f64::INFINITY, f64::min)
    }
}

pub(crate) struct MapWriter {
    config: Config,
    atlas: Arc<Atlas>,
    sensors: HashMap<Arc<str>, Sensor>,
    active: Option<Arc<Submap>>,
    /// Whether a pose jump comes before the next submap.
    jumped: bool,
    /// Nothing ties the active submap to those before, and there are some.
    searching: bool,
    /// How far odometry may have drifted in this run, in metres.
    doubt: f64,
}

impl MapWriter {
    pub fn new(config: &Config, atlas: Arc<Atlas>) -> Self {
        Self {
            config: config.clone(),
            atlas,
            sensors: HashMap::new(),
            active: None,
            jumped: false,
            searching: false,
            doubt: 0.0,
        }
    }

    pub fn reset(&mut self) {
        self.finish();
        self.sensors.clear();
        self.atlas.clear();
    }

    /// Ends the active submap.
    pub fn finish(&mut self) {
        self.active.take().inspect(|submap| submap.progress.lock().finished = true);
        self.sensors.values_mut().for_each(|sensor| (sensor.start, sensor.keyframes) = (None, Vec::new()));
    }

    /// Ends it because nothing ties the next frame's pose to those before.
    pub fn break_off(&mut self) {
        self.finish();
        self.jumped = true;
    }

    /// Follows a frame's motion. If that ends the active submap, says why.
    pub fn follow(&mut self, frame: &PosedFrame) -> Option<Break> {
        let (ended, jumped) = self.ends_submap(frame).unzip();
        if ended.is_some() {
            self.jumped = jumped == Some(true);
            self.finish();
        }
        ended
    }

    /// Fuses the surface of the frame that was last [followed](Self::follow), using this share of a cloud's points. It
    /// fails only for want of room.
    pub fn fuse(&mut self, frame: &PosedFrame, share: f32, room: &dyn Room) -> Result<()> {
        let submap = &self.active.take().unwrap_or_else(|| self.begin(frame));
        let (config, atlas, submap) = (&self.config, &self.atlas, self.active.insert(Arc::clone(submap)));
        *atlas.refined_from_given.lock() = frame.sureness.refined_from_given;
        let sensor = self.sensors.get_mut(&frame.sensor).expect("`follow` has met the sensor");
        let submap_from_odom = submap.place.odom_from_submap.inverse();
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

    fn begin(&mut self, frame: &PosedFrame) -> Arc<Submap> {
        let (Config { volume: settings, space, backend, .. }, Sureness { refined_from_given, drift, level, .. }) =
            (&self.config, frame.sureness);
        let submap = self.atlas.begin_submap(|serial, id| Place {
            serial,
            id,
            frame: self.atlas.own_frame,
            odom_from_submap: Place::on_lattice(settings, &frame.odom_from_sensor),
            refined_from_given,
            held: drift == 0.0 || matches!(backend.correct, Correct::Off | Correct::Station),
            level,
            after_jump: self.jumped,
            settings: *settings,
            cell: space.cell,
        });
        let has_others = self.atlas.submap_from(0).is_some_and(|first| first.place.serial < submap.place.serial);
        self.searching = has_others && (self.jumped || submap.place.id.number == 0);
        submap
    }

    /// Whether the frame last [fused](Self::fuse) is to be a keyframe.
    pub fn wants_keyframe(&self, frame: &PosedFrame) -> bool {
        let strides = if frame.lacks_color(&self.config) { 1.5 } else { 1.0 };
        self.sensors[&frame.sensor].novelty(frame, &self.config) >= strides
    }

    pub fn add_keyframe(&mut self, frame: &PosedFrame) -> Result<()> {
        let (Some(submap), Some(sensor)) = (&self.active, self.sensors.get_mut(&frame.sensor)) else { return Ok(()) };
        sensor.depth = submap.add_keyframe(frame, self.doubt, &self.config)?.depth;
        sensor.keyframes.push(frame.odom_from_sensor);
        Ok(())
    }

    /// Marks the space that the frame last [fused](Self::fuse) shows to be free, and clears what has left it.
    pub fn carve(&mut self, frame: &PosedFrame, room: &dyn Room) -> Result<()> {
        let (Some(submap), Some(sensor)) = (&self.active, self.sensors.get_mut(&frame.sensor)) else { return Ok(()) };
        let pose = submap.place.odom_from_submap.inverse() * frame.odom_from_sensor;
        let carved = sensor.fuser.carve(submap, (&frame.observation, &pose), &self.config, room);
        *self.atlas.whereabouts.lock() = Some((submap.situation().pose() * pose).translation());
        self.atlas.space_version.fetch_add(1, SeqCst);
        carved
    }

    /// With the cause comes whether the frame's pose jumps. Tracking may have bridged a jump of the given ones.
    fn ends_submap(&mut self, frame: &PosedFrame) -> Option<(Break, bool)> {
        let (config, pose, sensors) = (&self.config, frame.odom_from_sensor, self.sensors.len().max(1));
        let sensor = self.sensors.entry(Arc::clone(&frame.sensor)).or_insert_with(|| Sensor {
            fuser: Fuser::default(),
            motion: Motion::new(),
            given_motion: Motion::new(),
            last: (frame.stamp, pose),
            keyframes: Vec::new(),
            depth: 0.0,
            start: None,
        });
        let (last_stamp, last_pose) = std::mem::replace(&mut sensor.last, (frame.stamp, pose));
        let clock_jumped = frame.stamp < last_stamp;
        if clock_jumped {
            (sensor.motion, sensor.given_motion) = (Motion::new(), Motion::new());
        }
        let jumped = sensor.motion.jumps(frame.stamp, pose, &config.submap);
        let given_jumped =
            sensor.given_motion.jumps(frame.stamp, frame.sureness.refined_from_given.inverse() * pose, &config.submap);
        let way = if jumped { 0.0 } else { last_pose.way_to(&pose, sensor.depth) };
        self.doubt += frame.sureness.drift * way / sensors as f64;

        let submap = self.active.as_ref()?;
        let travel = config.submap.travel(frame.observation.max_range(config));
        let travelled = sensor.start.is_some_and(|start| start.separation(&pose).0 > travel);
        // A sensor that joins far from the others would lose precision in their submap.
        let remote = submap.place.odom_from_submap.separation(&pose).0 > 1e5 * config.volume.voxel;
        let (keyframes, frames) =
            if self.searching { SEARCHING } else { (KEYFRAMES[usize::from(frame.sureness.aligned)], u64::MAX) };
        let worn = sensor.keyframes.len() >= keyframes as usize && sensor.novelty(frame, config) >= 1.0
            || submap.waypoint_count() >= frames
            || frame.strides_from(&last_pose, config) > GAP && submap.waypoint_count() >= KEYFRAMES[0].into();
        let drifts = frame.sureness.drift > 0.0 && config.backend.correct != Correct::Off || config.uplink.linked;
        let full = travelled || remote || submap.waypoint_count() >= config.submap.frames.into() || drifts && worn;
        [(clock_jumped, Break::ClockJump), (jumped || given_jumped, Break::PoseJump), (full, Break::Full)]
            .into_iter()
            .find_map(|(holds, why)| holds.then_some((why, jumped)))
    }
}
