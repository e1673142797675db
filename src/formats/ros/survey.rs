//! What a run of records holds: its topics, their timing and first values, and the frame tree.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::frames::{Edge, Tree};
use super::messages::{Body, Kind, Message};
use super::picture::{Picture, Shade};
use super::{Cadence, CameraInfo, MAX_TOPICS, Record, Topic};
use crate::frame::{CloudContent, DepthPixels};
use crate::{Error, Stamp};

/// In seconds. Recorders write within this of the order of time.
const DISORDER: f64 = 1.0;

#[derive(Debug, Default)]
pub(crate) struct Survey {
    pub(in crate::formats) topics: BTreeMap<String, Facts>,
    pub(in crate::formats) tree: Tree,
    /// When the records were made.
    pub(in crate::formats) times: Cadence,
    /// Converters write one topic after the other.
    pub(in crate::formats) is_by_topic: bool,
    newest: Option<Stamp>,
}

#[derive(Debug)]
pub(in crate::formats) struct Facts {
    pub topic: Arc<Topic>,
    pub count: u64,
    /// Of the headers, or of the records where there are none.
    pub stamps: Cadence,
    pub frame: String,
    /// How many messages cannot be used, and why the first cannot.
    pub faults: Option<(u64, Error)>,
    pub first: Option<Sample>,
    /// The sum of the seconds from each stamp to its recording.
    delays: f64,
    recorded: Stamp,
    /// For a topic of poses.
    pub(super) edge: Option<Edge>,
    pub(super) camera_changes: bool,
}

/// The values of a topic's first message.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(in crate::formats) enum Sample {
    Picture(Look),
    Camera(Box<CameraInfo>),
    Cloud { points: usize, fields: Vec<String> },
    Scan { beams: usize },
    Imu { angular_velocity: [f64; 3], acceleration: [f64; 3] },
    Fix { latitude: f64, longitude: f64, altitude: f64 },
    Pose { child: String, translation: [f64; 3], rotation_xyzw: [f64; 4] },
    DepthUnits { metres_per_unit: f32 },
}

#[derive(Clone, Debug, Serialize)]
pub(in crate::formats) struct Look {
    pub encoding: String,
    pub size: (u32, u32),
    /// Of the readings, in the image's own unit, if it can hold depth.
    pub median: Option<f32>,
    #[serde(skip)]
    pub(super) shade: Shade,
    #[serde(skip)]
    pub(super) is_compressed: bool,
    #[serde(skip)]
    pub(super) is_float: bool,
}

impl Look {
    fn of(picture: &Picture) -> Result<Self, Error> {
        let (size, shade, is_compressed) = (picture.size()?, picture.shade(), picture.is_compressed());
        let depth = matches!(shade, Shade::Depth | Shade::Wide).then(|| picture.depth()?.decode_depth()).transpose()?;
        let mut readings: Vec<_> = depth.iter().flat_map(|depth| depth.units().flatten()).collect();
        let middle = readings.len() / 2;
        let median = (!readings.is_empty()).then(|| *readings.select_nth_unstable_by(middle, f32::total_cmp).1);
        let is_float = depth.is_some_and(|depth| matches!(depth.pixels, DepthPixels::F32(_)));
        Ok(Self { encoding: picture.encoding.clone(), size, median, shade, is_compressed, is_float })
    }
}

impl Survey {
    pub fn add(&mut self, record: &Record) {
        let Record { topic, time, .. } = record;
        if !self.topics.contains_key(&topic.name) && self.topics.len() < MAX_TOPICS {
            self.topics.insert(topic.name.clone(), Facts::new(record));
        }
        let Some(facts) = self.topics.get_mut(&topic.name) else { return };
        facts.count += 1;
        // A latched message keeps the time at which it first came.
        if topic.kind.is_some_and(|kind| !matches!(kind, Kind::CameraInfo | Kind::DepthUnits)) && !topic.is_static() {
            // If the topic itself steps back, it is the clock that did.
            self.newest.take_if(|_| facts.recorded.since(*time) > DISORDER);
            self.is_by_topic |= self.newest.is_some_and(|newest| newest.since(*time) > DISORDER);
            self.newest = self.newest.max(Some(*time));
            self.times.add(*time);
        }
        facts.recorded = *time;
        match record.decode() {
            None => facts.stamps.add(*time),
            Some(Ok(message)) => facts.add(record, message, &mut self.tree),
            Some(Err(error)) => facts.fault(error),
        }
    }

    pub(super) fn of_kind(&self, is_wanted: impl Fn(Kind) -> bool) -> impl Iterator<Item = &Facts> {
        self.topics.values().filter(move |facts| facts.topic.kind.is_some_and(&is_wanted))
    }

    /// What cannot be read, and what is doubtful.
    pub fn warnings(&self) -> Vec<String> {
        let faults = self.topics.values().filter_map(|facts| {
            let (count, first) = facts.faults.as_ref()?;
            Some(format!("{first} ({count} of the topic's {} messages cannot be used)", facts.count))
        });
        let rivals = self.tree.edges().filter_map(|Edge { parent, child, .. }| {
            let rival = self.tree.rivals.get(child)?;
            Some(format!("the frame {child} has two parents, {parent} and {rival}; the first is followed"))
        });
        faults.chain(rivals).collect()
    }
}

impl Facts {
    fn new(record: &Record) -> Self {
        Self {
            topic: Arc::clone(&record.topic),
            count: 0,
            stamps: Cadence::default(),
            frame: String::new(),
            faults: None,
            first: None,
            delays: 0.0,
            recorded: record.time,
            edge: None,
            camera_changes: false,
        }
    }

    pub fn name(&self) -> &str {
        &self.topic.name
    }

    /// The mean seconds from a stamp to its recording: the latency, and the offset of the sensor's clock.
    pub fn delay(&self) -> Option<f64> {
        let is_stamped = self.topic.kind.is_some() && !self.topic.is_static() && self.stamps.count > 0;
        is_stamped.then(|| self.delays / self.stamps.count as f64)
    }

    pub(super) fn look(&self) -> Option<&Look> {
        if let Some(Sample::Picture(look)) = &self.first { Some(look) } else { None }
    }

    pub(super) fn camera(&self) -> Option<&CameraInfo> {
        if let Some(Sample::Camera(info)) = &self.first { Some(info) } else { None }
    }

    fn fault(&mut self, error: Error) {
        self.faults.get_or_insert((0, error)).0 += 1;
    }

    fn add(&mut self, record: &Record, Message { mut stamp, frame, body }: Message, tree: &mut Tree) {
        let sample = match body {
            Body::Links(links) => {
                for link in links {
                    stamp = link.stamp;
                    match link.parent_from_child {
                        Ok(pose) => tree.add(&self.topic, stamp, (&link.parent, &link.child), pose),
                        Err(error) => self.fault(error),
                    }
                }
                None
            }
            Body::Pose(link) => link.parent_from_child.map_err(|error| self.fault(error)).ok().map(|pose| {
                let first = || Edge::new(&self.topic.name, &link.parent, &link.child, pose, false);
                self.edge.get_or_insert_with(first).add(stamp, pose);
                Sample::Pose { child: link.child, translation: pose.translation(), rotation_xyzw: pose.rotation_xyzw() }
            }),
            Body::Camera(info) => {
                self.camera_changes |= self.camera().is_some_and(|first| first.k != info.k || first.p != info.p);
                Some(Sample::Camera(info))
            }
            _ if self.first.is_some() => None,
            Body::Picture(picture) => {
                Look::of(&picture).map_err(|error| self.fault(error.within(record.place()))).ok().map(Sample::Picture)
            }
            Body::Cloud(cloud) => Some(match cloud.content {
                CloudContent::Packed(layout, _) => Sample::Cloud {
                    points: layout.width as usize * layout.height as usize,
                    fields: layout.fields.into_iter().map(|field| field.name).collect(),
                },
                CloudContent::Scan(scan) => Sample::Scan { beams: scan.ranges.len() },
            }),
            Body::Imu { angular_velocity, acceleration } => Some(Sample::Imu { angular_velocity, acceleration }),
            Body::Fix(fix) => fix.map(|[latitude, longitude, altitude]| Sample::Fix { latitude, longitude, altitude }),
            Body::DepthUnits(metres_per_unit) => Some(Sample::DepthUnits { metres_per_unit }),
        };
        if self.first.is_none() {
            (self.first, self.frame) = (sample, frame);
        }
        self.stamps.add(stamp);
        self.delays += record.time.since(stamp);
    }
}
