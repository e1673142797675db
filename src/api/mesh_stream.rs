//! One `WatchMesh` subscriber. A delta is built only when the link asks for the next, so nothing queues.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{Stream, stream};
use prost::Message;
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Status;

use super::convert::point;
use super::hub::{Hub, Phase, stopping};
use super::wire;
use crate::actors::{Change, Cursor, Placement, Progress};
use crate::volume::{BrickKey, SIDE};
use crate::{Error, Result};

/// A delta is closed once it has this many bytes. That bounds what a subscriber that never reads can hold.
const DELTA_BYTES: usize = 256 << 10;
/// What a patch's key and framing take at the most.
const PATCH_OVERHEAD: usize = 32;

pub(super) struct MeshStream {
    hub: Arc<Hub>,
    progress: watch::Receiver<Progress>,
    cursor: Cursor,
    /// The low and high corner in the map's frame.
    region: Option<([f64; 3], [f64; 3])>,
    /// Stands for the region in the cursor.
    region_tag: u32,
    bytes_per_second: u64,
    /// The frames that were integrated when the stream began.
    frames_owed: u64,
    reset: bool,
    /// What the last delta said; `None` before the first.
    caught_up: Option<bool>,
    not_before: Instant,
}

impl MeshStream {
    pub fn new(hub: Arc<Hub>, request: &wire::WatchMeshRequest) -> Result<Self> {
        let region = request.region.map(|region| (point(region.min), point(region.max)));
        if region.is_some_and(|(low, high)| !(0..3).all(|axis| low[axis] <= high[axis])) {
            return Err(Error::input(
                "region",
                "min is not below max on every axis",
                "give two corners in metres, the lower first",
            ));
        }
        let region_tag = request.region.map_or(0, |region| crc32fast::hash(&region.encode_length_delimited_to_vec()));
        let shared = &hub.pipeline.shared;
        let resumed = read_cursor(&request.cursor, region_tag).filter(|&cursor| shared.board.knows(cursor));
        Ok(Self {
            progress: shared.board.progress(),
            cursor: resumed.unwrap_or(shared.board.start()),
            region,
            region_tag,
            bytes_per_second: request.max_bytes_per_second,
            frames_owed: shared.ledger.counts().integrated,
            reset: resumed.is_none(),
            caught_up: None,
            not_before: Instant::now(),
            hub,
        })
    }

    pub fn deltas(self) -> impl Stream<Item = Result<wire::MeshDelta, Status>> {
        stream::try_unfold(self, |mut this| async { Ok(Some((this.next().await?, this))) })
    }

    async fn next(&mut self) -> Result<wire::MeshDelta, Status> {
        if self.bytes_per_second > 0 {
            tokio::time::sleep_until(self.not_before).await;
        }
        loop {
            let drained = *self.hub.phase.borrow() == Phase::Drained;
            let delta = self.collect();
            let changed = delta.reset || !delta.submaps.is_empty() || !delta.patches.is_empty();
            if self.caught_up.replace(delta.caught_up) != Some(delta.caught_up) || changed {
                let bytes = delta.encoded_len();
                self.hub.mesh_bytes_sent.fetch_add(bytes as u64, Relaxed);
                self.not_before =
                    Instant::now() + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.max(1) as f64);
                return Ok(delta);
            }
            if drained {
                return Err(stopping());
            }
            tokio::select! {
                _ = self.progress.changed() => {}
                () = self.hub.reached(Phase::Drained) => {}
            }
        }
    }

    /// Takes the next changes off the board.
    fn collect(&mut self) -> wire::MeshDelta {
        let board = &self.hub.pipeline.shared.board;
        if !board.knows(self.cursor) {
            (self.cursor, self.reset) = (board.start(), true);
        }
        let progress = *self.progress.borrow_and_update();
        // Under a rate limit a delta is a quarter second's worth, so that the limit holds over short spans too.
        let mut room =
            if self.bytes_per_second == 0 { DELTA_BYTES } else { DELTA_BYTES.min(self.bytes_per_second as usize / 4) };
        let mut delta = wire::MeshDelta { reset: std::mem::take(&mut self.reset), ..Default::default() };
        let region = self.region;
        let all = self.hub.pipeline.shared.board.read(&mut self.cursor, |submap, change| {
            let bytes = match change {
                Change::Placed => add_submap(&mut delta, submap),
                Change::Patch(key, _) if region.is_some_and(|region| !reaches(submap, key, region)) => return false,
                Change::Patch(key, data) => add_patch(&mut delta, submap, key, data),
            };
            room = room.saturating_sub(bytes);
            room == 0
        });
        delta.cursor = write_cursor(self.cursor, self.region_tag).into();
        delta.caught_up = all && progress.frames >= self.frames_owed;
        delta.stamp_ns = progress.stamp.filter(|_| all).map(|stamp| stamp.nanos());
        delta
    }
}

fn add_submap(delta: &mut wire::MeshDelta, submap: &Placement) -> usize {
    let (id, map_from_submap) = (Some(submap.id.into()), Some(submap.map_from_submap.into()));
    delta
        .submaps
        .push_mut(wire::Submap { id, map_from_submap, voxel: submap.voxel, corrections: Vec::new() })
        .encoded_len()
}

fn add_patch(delta: &mut wire::MeshDelta, submap: &Placement, key: BrickKey, data: Option<&bytes::Bytes>) -> usize {
    let id = Some(submap.id.into());
    let group = match delta.patches.last_mut() {
        Some(group) if group.id == id => group,
        _ => delta.patches.push_mut(wire::SubmapPatches { id, revision: submap.revision, ..Default::default() }),
    };
    let [x, y, z] = key.at;
    let list = if data.is_some() { &mut group.changed } else { &mut group.removed };
    list.push(wire::Patch { level: key.level.into(), x, y, z, data: data.cloned().unwrap_or_default() });
    PATCH_OVERHEAD + data.map_or(0, |data| data.len())
}

/// Whether a ball round all that a patch can hold meets a box.
fn reaches(submap: &Placement, key: BrickKey, (low, high): ([f64; 3], [f64; 3])) -> bool {
    let side = submap.voxel * f64::from((SIDE as u32) << key.level);
    let centre = submap.map_from_submap.transform(key.at.map(|at| (f64::from(at) + 0.5) * side));
    (0..3).map(|axis| (centre[axis] - centre[axis].clamp(low[axis], high[axis])).powi(2)).sum::<f64>()
        <= 3.0 * side * side
}

fn write_cursor(cursor: Cursor, region_tag: u32) -> Vec<u8> {
    [&cursor.epoch.to_le_bytes()[..], &cursor.position.to_le_bytes(), &region_tag.to_le_bytes()].concat()
}

fn read_cursor(bytes: &[u8], region_tag: u32) -> Option<Cursor> {
    let (epoch, rest) = bytes.split_first_chunk()?;
    let (position, tag) = rest.split_first_chunk()?;
    (tag == region_tag.to_le_bytes())
        .then(|| Cursor { epoch: u64::from_le_bytes(*epoch), position: u64::from_le_bytes(*position) })
}
