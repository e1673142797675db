//! The live mesh as markers for RViz: a list of triangles for each chunk of each submap.
//!
//! As with any subscriber, what is owed is the newest state. A new subscriber makes all start afresh.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rustdds::GUID;

use super::cdr::Cdr;
use super::dds::{Dds, Delivery, Publication};
use super::{NAMESPACE, Outlet};
use crate::actors::Pipeline;
use crate::atlas::{Atlas, Change, Cursor, Situation, Submap, SubmapId};
use crate::formats::FrameNames;
use crate::geometry::Warp;
use crate::mesh::{Patch, Welder};
use crate::volume::ChunkKey;
use crate::{Mesh, Pose, Result, Stamp};

const PERIOD: Duration = Duration::from_millis(500);
/// A message is closed once it has this many bytes. A triangle takes 120.
const MESSAGE_BYTES: usize = 256 << 10;
const BYTES_PER_SECOND: f64 = 8e6;

const TRIANGLE_LIST: usize = 11;
const ADD: usize = 0;
const DELETE: usize = 2;
const DELETE_ALL: usize = 3;

pub(super) struct Markers {
    frame: String,
    publication: Publication,
    subscribers: BTreeSet<GUID>,
    /// The number of the coordinate frame whose submaps are drawn.
    map_frame: u64,
    /// `None` until the subscribers have been told to forget all.
    cursor: Option<Cursor>,
    /// By the submap's serial number.
    owed: BTreeSet<(u64, ChunkKey)>,
    ids: BTreeMap<(SubmapId, ChunkKey), usize>,
    next_id: usize,
}

/// A `MarkerArray` in the making.
struct Batch(Cdr, usize);

impl Batch {
    /// In the layout of Humble and later.
    fn add(&mut self, frame: &str, id: usize, action: usize, pose: &Pose, mesh: &Mesh) {
        let (cdr, corners) = (&mut self.0, mesh.triangles.as_flattened());
        // A stamp of zero stands for the newest transform.
        let never = Stamp::from_nanos(0);
        cdr.header(never, frame).text("mesh").count(id).count(TRIANGLE_LIST).count(action).pose(pose);
        let (scale, color, is_frame_locked) = ([1.0; 3], [1.0; 4], 1);
        cdr.f64s(scale).f32s(color).time(never).put([is_frame_locked]);
        cdr.count(corners.len()).f64s(corners.iter().flat_map(|&at| mesh.vertices[at as usize]));
        let colors = corners.iter().flat_map(|&at| mesh.colors[at as usize].into_iter().chain([255]));
        cdr.count(corners.len()).f32s(colors.map(|channel| f32::from(channel) / 255.0));
        // It has no texture, coordinates in one, text or mesh file.
        cdr.text("").header(never, "").text("").count(0).count(0).text("").text("").text("").count(0).put([0]);
        self.1 += 1;
    }
}

impl Markers {
    pub fn new(dds: &Dds, names: &FrameNames) -> Result<Self> {
        let topic = format!("{NAMESPACE}/mesh");
        let publication = dds.advertise(&topic, "visualization_msgs/MarkerArray", Delivery::Complete(16))?;
        let (subscribers, owed, ids) = Default::default();
        Ok(Self {
            frame: names.map.clone(),
            publication,
            subscribers,
            map_frame: 0,
            cursor: None,
            owed,
            ids,
            next_id: 0,
        })
    }

    /// Notes the chunks that have changed, and deletes the markers of submaps that have gone.
    fn sweep(&mut self, atlas: &Atlas, cursor: &mut Cursor, batch: &mut Batch) -> Result<()> {
        let (owed, mut gone) = (RefCell::new(&mut self.owed), BTreeSet::new());
        let note = |situation: &Situation, chunk| {
            owed.borrow_mut().insert((situation.place.serial, chunk));
            false
        };
        atlas.changes(cursor, (note, true), |change| {
            match change {
                Change::Forgotten(submap) => _ = gone.insert(submap.id),
                // A marker has the submap's pose and corrections baked in.
                Change::Placed(Situation { place, .. }) => {
                    let drawn = self.ids.keys().filter(|(id, _)| *id == place.id);
                    owed.borrow_mut().extend(drawn.map(|&(_, chunk)| (place.serial, chunk)));
                }
                Change::Patch(..) => {}
            }
            false
        })?;
        for (_, id) in self.ids.extract_if(.., |(submap, _), _| gone.contains(submap)) {
            batch.add(&self.frame, id, DELETE, &Pose::identity(), &Mesh::default());
        }
        Ok(())
    }

    fn draw(&mut self, atlas: &Atlas, situation: &Situation, chunk: ChunkKey, batch: &mut Batch) -> Result<()> {
        let (place, bend) = (&situation.place, Warp { pose: Pose::identity(), ..situation.placement.warp.clone() });
        // A sweep from nothing that starts at the chunk, and ends at the next submap.
        let (ceiling, serial, next) = (atlas.version(), place.serial, Some((chunk, 0)));
        let (mut cursor, mut patches) = (Cursor { ceiling, serial, next, ..atlas.first_cursor() }, Vec::new());
        atlas.changes(
            &mut cursor,
            (|at: &Situation, key| (at.place.serial, key) == (serial, chunk), false),
            |change| {
                let Change::Patch(_, _, key, patch) = change else { return true };
                patches.push((key, patch.clone()));
                false
            },
        )?;
        let mut welder = Welder::default();
        for (key, patch) in patches {
            welder.add(key, &Patch::decode(&patch.0)?, |at| bend.apply(at.map(|at| at * place.settings.voxel)));
        }
        let (key, mesh) = ((place.id, chunk), welder.piece);
        if !mesh.triangles.is_empty() {
            self.next_id += 1;
            batch.add(&self.frame, *self.ids.entry(key).or_insert(self.next_id), ADD, &situation.pose(), &mesh);
        } else if let Some(id) = self.ids.remove(&key) {
            batch.add(&self.frame, id, DELETE, &situation.pose(), &mesh);
        }
        Ok(())
    }
}

impl Outlet for Markers {
    fn publish(&mut self, pipeline: &Pipeline) -> Result<Duration> {
        let (atlas, subscribers) = (&pipeline.shared.atlas, self.publication.subscribers());
        let has_newcomer = !subscribers.is_subset(&self.subscribers);
        self.subscribers = subscribers;
        // It is put back only once the message is sent, so a failure starts afresh too.
        let map_frame = atlas.frame();
        let has_relocalised = std::mem::replace(&mut self.map_frame, map_frame) != map_frame;
        let cursor = self.cursor.take().filter(|cursor| atlas.knows(cursor) && !has_newcomer && !has_relocalised);
        // A newcomer needs a moment to find this side in turn.
        if self.subscribers.is_empty() || has_newcomer {
            return Ok(PERIOD);
        }
        let mut batch = Batch(Cdr(vec![0; 4]), 0);
        let mut cursor = cursor.unwrap_or_else(|| {
            (self.owed, self.ids, self.next_id) = Default::default();
            batch.add(&self.frame, 0, DELETE_ALL, &Pose::identity(), &Mesh::default());
            atlas.first_cursor()
        });
        if self.owed.is_empty() {
            self.sweep(atlas, &mut cursor, &mut batch)?;
        }
        while batch.0.0.len() < MESSAGE_BYTES
            && let Some((serial, chunk)) = self.owed.pop_first()
        {
            // A resumed map's submaps in other coordinate frames have no place in this run's.
            let is_meant =
                |submap: &Submap| submap.place.serial == serial && submap.situation().placement.frame == map_frame;
            if let Some(submap) = atlas.submap_from(serial).filter(|submap| is_meant(submap)) {
                self.draw(atlas, &submap.situation(), chunk, &mut batch)?;
            }
        }
        let Batch(mut message, count) = batch;
        let pause = Duration::from_secs_f64(message.0.len() as f64 / BYTES_PER_SECOND);
        if count > 0 {
            message.0[..4].copy_from_slice(&(count as u32).to_le_bytes());
            self.publication.send(message)?;
        }
        self.cursor = Some(cursor);
        Ok(if self.owed.is_empty() { PERIOD } else { pause })
    }
}
