//! Fuses posed frames into the atlas, and decides when a submap ends.

use std::collections::HashMap;
use std::sync::Arc;

use nalgebra::Vector3;

use super::motion::Motion;
use super::{Atlas, Submap, Waypoint};
use crate::frame::Sweep;
use crate::paging::{PageKey, Patience};
use crate::volume::{BrickSet, CameraFusion, ChunkKey, View, Volume};
use crate::{Config, Pose, Result, Stamp};

/// How many seconds ahead motion is foreseen.
const FORESEEN: f64 = 0.5;

/// A frame that is ready to fuse.
#[derive(Clone)]
pub(crate) struct PosedFrame {
    pub sensor: Arc<str>,
    pub stamp: Stamp,
    /// At the stamp.
    pub odom_from_sensor: Pose,
    pub observation: Observation,
}

/// What a sensor saw, in its own frame.
#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "it is moved a few times a frame")]
pub(crate) enum Observation {
    View(View),
    Sweep(Sweep),
}

/// Why a submap ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Break {
    /// It has its share of travel or frames.
    Full,
    PoseJump,
    ClockJump,
}

/// Whoever keeps the map within its memory.
pub(crate) trait Room: Sync {
    /// Whether a frame may wait for room, and for its bricks.
    fn patience(&self) -> Patience;

    /// The most bytes to ask for at once.
    fn portion(&self) -> usize;

    /// Succeeds once the map may grow by so many bytes.
    fn reserve(&self, bytes: usize) -> Result<()>;
}

/// What a sensor will see next if it goes on as it does.
#[derive(Clone)]
pub(crate) struct Foresight {
    pub submap: Arc<Submap>,
    submap_from_sensor: Pose,
    /// From the z axis, in radians.
    half_angle: f64,
    range: f64,
}

impl Foresight {
    /// How far a chunk of voxels will be, if it will be in view.
    pub fn distance(&self, key: PageKey) -> Option<f64> {
        let side = self.submap.place.settings.chunk() * f64::from(1 << key.level);
        let centre = self.submap_from_sensor.inverse().transform(key.at.map(|at| (f64::from(at) + 0.5) * side));
        let (centre, radius) = (Vector3::from(centre), side * 3_f64.sqrt() / 2.0);
        let spread = (radius / centre.norm()).min(1.0).asin();
        let seen = centre.norm() < radius || centre.angle(&Vector3::z()) < self.half_angle + spread;
        (seen && centre.norm() < self.range + radius).then(|| centre.norm())
    }
}

struct Sensor {
    camera: Option<CameraFusion>,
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

    /// Follows a frame's motion. If that ends the active submap, says why.
    pub fn follow(&mut self, frame: &PosedFrame) -> Option<Break> {
        let ended = self.ends_submap(frame);
        if ended.is_some() {
            self.jumped = ended == Some(Break::PoseJump);
            self.finish();
        }
        ended
    }

    /// Fuses the frame that was last [followed](Self::follow). It fails only for want of room.
    pub fn fuse(&mut self, frame: &PosedFrame, room: &dyn Room) -> Result<()> {
        let (Config { volume: settings, depth, .. }, atlas) = (&self.config, &self.atlas);
        let begin = || atlas.begin_submap(*settings, &frame.odom_from_sensor, self.jumped);
        let submap = self.active.get_or_insert_with(begin);
        let sensor = self.sensors.get_mut(&frame.sensor).expect("`follow` has met the sensor");
        let submap_from_odom = submap.place.map_from_submap.inverse();
        let pose = submap_from_odom * frame.odom_from_sensor;
        atlas.pool.advance(1);

        let (half_angle, range) = match &frame.observation {
            Observation::View(view) => {
                let fusion = sensor.camera.get_or_insert_with(|| CameraFusion::new(&view.camera, *settings, *depth));
                let mut bricks = fusion.prepare(view, &pose);
                bricks.extend(bricks.ancestors(settings.levels).within(&*submap.voxels.read()?).chunks());
                submap.change_voxels(&bricks, room, |volume, bricks| fusion.update(volume, bricks, room.patience()))?;
                (view.camera.half_angle(), depth.max_range / view.camera.half_angle().cos())
            }
            Observation::Sweep(_) => return Err(crate::Error::other("clouds are not fused")),
        };
        sensor.start.get_or_insert(frame.odom_from_sensor);
        let submap_from_sensor = submap_from_odom * sensor.motion.foresee(FORESEEN).unwrap_or(frame.odom_from_sensor);
        *atlas.foresight.lock() = Some(Foresight { submap: Arc::clone(submap), submap_from_sensor, half_angle, range });
        submap.add_waypoint(Waypoint { sensor: Arc::clone(&frame.sensor), stamp: frame.stamp, pose })
    }

    fn ends_submap(&mut self, frame: &PosedFrame) -> Option<Break> {
        let limits = &self.config.submap;
        let sensor = self.sensors.entry(Arc::clone(&frame.sensor)).or_insert_with(|| Sensor {
            camera: None,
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
        let travelled = sensor.start.is_some_and(|start| start.separation(&frame.odom_from_sensor).0 > limits.travel);
        // A sensor that joins far from the others would lose precision in their submap.
        let remote =
            submap.place.map_from_submap.separation(&frame.odom_from_sensor).0 > 1e5 * self.config.volume.voxel;
        let full = travelled || remote || submap.waypoint_count() >= limits.frames.into();
        [(clock_jumped, Break::ClockJump), (pose_jumped, Break::PoseJump), (full, Break::Full)]
            .into_iter()
            .find_map(|(holds, why)| holds.then_some(why))
    }
}

impl Submap {
    /// Updates bricks in portions that there is room for.
    fn change_voxels(
        &self,
        bricks: &BrickSet,
        room: &dyn Room,
        update: impl Fn(&mut Volume, &[(ChunkKey, u64)]),
    ) -> Result<()> {
        let chunks: Vec<_> = bricks.chunks().collect();
        let mut rest = &chunks[..];
        while !rest.is_empty() {
            let (volume, mut bytes, mut count) = (self.voxels.read()?, 0, 0);
            while count < rest.len() && bytes < room.portion() {
                (bytes, count) = (bytes + BrickSet::growth(&volume, rest[count]), count + 1);
            }
            drop(volume);
            room.reserve(bytes)?;
            let portion = rest.split_off(..count).unwrap_or_default();
            self.voxels.edit(|volume| {
                self.progress.lock().changed.extend(portion.iter().copied());
                update(volume, portion);
            })?;
        }
        Ok(())
    }
}
