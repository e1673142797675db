//! One `WatchMesh` subscriber. A delta is built only when the link asks for the next, so nothing queues.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{Stream, stream};
use prost::Message;
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Status;

use super::convert::optional;
use super::hub::{Hub, Phase, off_runtime, stopping};
use super::wire;
use crate::Result;
use crate::actors::Meshed;
use crate::atlas::{Atlas, Change, Cursor, Forgotten, Situation, SubmapId};
use crate::geometry::Region;
use crate::mesh::EncodedPatch;
use crate::paging::columns::take;
use crate::volume::{BrickKey, CHUNK_VOXELS, ChunkKey, SIDE};

/// A delta is closed once it has this many bytes. That bounds what a subscriber that never reads can hold.
const DELTA_BYTES: usize = 256 << 10;
/// What a patch's key and framing take at the most.
const PATCH_OVERHEAD: usize = 32;

pub(super) struct MeshStream {
    hub: Arc<Hub>,
    meshed: watch::Receiver<Meshed>,
    cursor: Cursor,
    region: Option<Region>,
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
        let region_tag = request.region.map_or(0, |region| crc32fast::hash(&region.encode_length_delimited_to_vec()));
        let shared = &hub.pipeline.shared;
        let resumed = read_cursor(&request.cursor, region_tag).filter(|cursor| shared.atlas.knows(cursor));
        Ok(Self {
            meshed: shared.meshed.subscribe(),
            cursor: resumed.unwrap_or(shared.atlas.first_cursor()),
            region: optional("region", request.region)?,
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
            let delta = self.collect().await?;
            let changed = delta.reset || delta.submaps.len() + delta.patches.len() + delta.redirects.len() > 0;
            if self.caught_up.replace(delta.caught_up) != Some(delta.caught_up) || changed {
                let bytes = delta.encoded_len();
                self.hub.mesh_bytes_sent.fetch_add(bytes as u64, Relaxed);
                self.not_before =
                    Instant::now() + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.max(1) as f64);
                return Ok(delta);
            }
            if !self.hub.pipeline.shared.atlas.is_current(&self.cursor) {
                continue;
            }
            if drained {
                return Err(stopping());
            }
            tokio::select! {
                _ = self.meshed.changed() => {}
                () = self.hub.reached(Phase::Drained) => {}
            }
        }
    }

    async fn collect(&mut self) -> Result<wire::MeshDelta, Status> {
        let (atlas, meshed) = (Arc::clone(&self.hub.pipeline.shared.atlas), *self.meshed.borrow_and_update());
        if !atlas.knows(&self.cursor) {
            (self.cursor, self.reset) = (atlas.first_cursor(), true);
        }
        let (mut delta, owed) = (wire::MeshDelta::default(), atlas.version());
        if !atlas.is_current(&self.cursor) {
            // Under a rate limit a delta is a quarter second's worth, so that the limit holds over short spans too.
            let room =
                Some(self.bytes_per_second as usize).filter(|&rate| rate > 0).map_or(DELTA_BYTES, |rate| rate / 4);
            let (atlas, cursor, region) = (Arc::clone(&atlas), self.cursor, self.region);
            (delta, self.cursor) = off_runtime(move || gather(&atlas, cursor, region, room.min(DELTA_BYTES))).await?;
        }
        let all = self.cursor.floor >= owed;
        delta.reset = std::mem::take(&mut self.reset);
        delta.cursor = write_cursor(self.cursor, self.region_tag).into();
        delta.caught_up = all && meshed.frames >= Some(self.frames_owed) && atlas.has_merges(&self.cursor);
        delta.stamp_ns = meshed.stamp.filter(|_| all).map(|stamp| stamp.nanos());
        Ok(delta)
    }
}

fn gather(
    atlas: &Atlas,
    mut cursor: Cursor,
    region: Option<Region>,
    mut room: usize,
) -> Result<(wire::MeshDelta, Cursor)> {
    let mut delta = wire::MeshDelta::default();
    // Whether a ball round all that the patches of a cube of voxels can hold meets the region.
    let reaches = |situation: &Situation, level: u8, at: [i32; 3], voxels: i32| {
        let side = situation.place.settings.voxel * f64::from(voxels << level);
        let centre = || situation.placement.warp.apply(at.map(|at| (f64::from(at) + 0.5) * side));
        region.is_none_or(|region| region.distance_squared(centre()) <= 3.0 * side * side)
    };
    let wanted = |situation: &Situation, chunk: ChunkKey| reaches(situation, chunk.level, chunk.at, CHUNK_VOXELS);
    atlas.changes(&mut cursor, (wanted, region.is_some()), |change| {
        room = room.saturating_sub(match change {
            Change::Placed(situation) => delta.submaps.push_mut(situation.into()).encoded_len(),
            Change::Forgotten(Forgotten { id, into }) => {
                let (into, into_from_merged) = into.map(|(id, pose)| (id.into(), pose.into())).unzip();
                delta.redirects.push_mut(wire::Redirect { from: Some(id.into()), into, into_from_merged }).encoded_len()
            }
            Change::Patch(situation, _, key, _) if !reaches(situation, key.level, key.at, SIDE as i32) => return false,
            Change::Patch(situation, revision, key, patch) => {
                add_patch(&mut delta, situation.place.id, revision, key, patch)
            }
        });
        room == 0
    })?;
    Ok((delta, cursor))
}

fn add_patch(delta: &mut wire::MeshDelta, id: SubmapId, revision: u64, key: BrickKey, patch: &EncodedPatch) -> usize {
    let id = Some(id.into());
    let group = match delta.patches.last_mut() {
        Some(group) if group.id == id => group,
        _ => delta.patches.push_mut(wire::SubmapPatches { id, revision, ..Default::default() }),
    };
    let ([x, y, z], data) = (key.at, patch.0.clone());
    let list = if data.is_empty() { &mut group.removed } else { &mut group.changed };
    PATCH_OVERHEAD + list.push_mut(wire::Patch { level: key.level.into(), x, y, z, data }).data.len()
}

fn write_cursor(Cursor { epoch, floor, ceiling, serial, next }: Cursor, region_tag: u32) -> Vec<u8> {
    let mut bytes = [epoch, floor, ceiling, serial].map(u64::to_le_bytes).concat();
    bytes.extend(region_tag.to_le_bytes());
    if let Some((ChunkKey { level, at }, slot)) = next {
        bytes.extend([level, slot].into_iter().chain(at.into_iter().flat_map(i32::to_le_bytes)));
    }
    bytes
}

fn read_cursor(mut bytes: &[u8], region_tag: u32) -> Option<Cursor> {
    let input = &mut bytes;
    let [epoch, floor, ceiling, serial] =
        bytemuck::cast::<[u8; 32], [[u8; 8]; 4]>(take(input)?).map(u64::from_le_bytes);
    let same_region = take(input)? == region_tag.to_le_bytes();
    let next = take(input).zip(take::<12>(input)).map(|([level, slot], at)| {
        (ChunkKey { level, at: bytemuck::cast::<_, [[u8; 4]; 3]>(at).map(i32::from_le_bytes) }, slot)
    });
    (same_region && input.is_empty()).then_some(Cursor { epoch, floor, ceiling, serial, next })
}
