//! The newest version of every patch, in the order in which they last changed.
//!
//! Deltas are state, not a log: a subscriber is only a position in that order. So a slow one skips versions, and
//! costs no queue.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use parking_lot::RwLock;
use rustc_hash::FxHashMap;
use tokio::sync::watch;

use crate::atlas::{Submap, SubmapId};
use crate::mesh::Patch;
use crate::volume::{BrickKey, Volume};
use crate::{Pose, Stamp};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct EncodedPatch {
    pub data: Bytes,
    checksum: u32,
}

impl EncodedPatch {
    pub fn new(data: Bytes) -> Self {
        Self { checksum: crc32fast::hash(&data), data }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MeshSize {
    pub patches: u64,
    pub triangles: u64,
    pub bytes: u64,
    pub checksum: u32,
}

impl MeshSize {
    /// Counts a patch in (`sign` 1) or out (-1).
    pub fn count(&mut self, patch: &EncodedPatch, sign: i64) {
        self.patches = self.patches.wrapping_add_signed(sign);
        self.triangles = self.triangles.wrapping_add_signed(sign * Patch::triangle_count(&patch.data) as i64);
        self.bytes = self.bytes.wrapping_add_signed(sign * patch.data.len() as i64);
        self.checksum = self.checksum.wrapping_add(patch.checksum.wrapping_mul(sign as u32));
    }
}

/// A submap as subscribers know it.
#[derive(Clone, Debug)]
pub(crate) struct Placement {
    pub id: SubmapId,
    pub map_from_submap: Pose,
    pub voxel: f64,
    pub revision: u64,
}

pub(crate) enum Change<'a> {
    Placed,
    /// `None` removes it.
    Patch(BrickKey, Option<&'a Bytes>),
}

/// A subscriber has all changes of the board `epoch` up to `position`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cursor {
    pub epoch: u64,
    pub position: u64,
}

/// What the patches show.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    /// They hold at least this many integrated frames.
    pub frames: u64,
    /// The stamp of the last of them.
    pub stamp: Option<Stamp>,
}

struct Item {
    /// An index into `State::placements`.
    submap: usize,
    /// `None` is the submap itself.
    key: Option<BrickKey>,
    patch: Option<EncodedPatch>,
}

#[derive(Default)]
struct State {
    epoch: u64,
    placements: Vec<Placement>,
    by_position: BTreeMap<u64, Item>,
    positions: FxHashMap<(usize, Option<BrickKey>), u64>,
    newest: u64,
    size: MeshSize,
}

impl State {
    fn put(&mut self, item: Item) {
        let old = self.positions.get(&(item.submap, item.key)).copied();
        if item.key.is_some() && old.and_then(|at| self.by_position[&at].patch.as_ref()) == item.patch.as_ref() {
            return;
        }
        let old = old.and_then(|at| self.by_position.remove(&at)?.patch);
        for (patch, sign) in [(&old, -1), (&item.patch, 1)] {
            patch.iter().for_each(|patch| self.size.count(patch, sign));
        }
        self.newest += 1;
        self.positions.insert((item.submap, item.key), self.newest);
        self.by_position.insert(self.newest, item);
    }
}

pub(crate) struct Board {
    state: RwLock<State>,
    progress: watch::Sender<Progress>,
}

impl Board {
    pub fn new(epoch: u64) -> Self {
        Self { state: RwLock::new(State { epoch, ..State::default() }), progress: watch::Sender::default() }
    }

    pub(super) fn clear(&self) {
        let mut state = self.state.write();
        *state = State { epoch: state.epoch + 1, ..State::default() };
    }

    pub fn size(&self) -> MeshSize {
        self.state.read().size
    }

    /// Replaces patches of a submap with those made from `volume`. One that is unchanged keeps its position.
    pub(super) fn publish(
        &self,
        submap: &Submap,
        volume: &Volume,
        patches: impl Iterator<Item = (BrickKey, Option<EncodedPatch>)>,
    ) {
        let mut state = self.state.write();
        let index = state.placements.iter().rposition(|placement| placement.id == submap.id).unwrap_or_else(|| {
            let (index, voxel) = (state.placements.len(), volume.settings().voxel);
            state.placements.push(Placement {
                id: submap.id,
                map_from_submap: submap.map_from_submap,
                voxel,
                revision: 0,
            });
            state.put(Item { submap: index, key: None, patch: None });
            index
        });
        state.placements[index].revision = volume.revision();
        patches.for_each(|(key, patch)| state.put(Item { submap: index, key: Some(key), patch }));
    }

    /// Wakes the subscribers.
    pub(super) fn announce(&self, progress: Progress) {
        self.progress.send_modify(|old| *old = Progress { stamp: progress.stamp.or(old.stamp), ..progress });
    }

    pub fn progress(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    /// The cursor of a subscriber that has nothing.
    pub fn start(&self) -> Cursor {
        Cursor { epoch: self.state.read().epoch, position: 0 }
    }

    pub fn knows(&self, cursor: Cursor) -> bool {
        let state = self.state.read();
        cursor.epoch == state.epoch && cursor.position <= state.newest
    }

    /// Offers the changes after `cursor` to `take`, moving the cursor, until `take` says that it has enough. True if
    /// none is left.
    pub fn read(&self, cursor: &mut Cursor, mut take: impl FnMut(&Placement, Change) -> bool) -> bool {
        let state = self.state.read();
        for (&position, item) in state.by_position.range((Bound::Excluded(cursor.position), Bound::Unbounded)) {
            cursor.position = position;
            let change =
                item.key.map_or(Change::Placed, |key| Change::Patch(key, item.patch.as_ref().map(|patch| &patch.data)));
            if take(&state.placements[item.submap], change) {
                break;
            }
        }
        cursor.position == state.newest
    }
}
