//! Brings each submap's patches up to date with its voxels. An update that is cut short is simply done again.

use std::sync::Arc;

use super::{Atlas, Pulse, Submap};
use crate::Result;
use crate::mesh::{EncodedPatch, MeshSize, Tile, mesh_bricks, stale_patches};
use crate::paging::AnyShelf;
use crate::volume::{BrickKey, BrickSet, ChunkKey, Regularized, Volume, Window};

/// The chunks that one step of smoothing meshes.
const STEP: usize = 4;

/// A finished submap whose patches are being replaced by those of its regularised voxels.
pub(crate) struct Smoothing {
    submap: Arc<Submap>,
    /// Of its voxels.
    revision: u64,
    window: Window,
    /// The last comes next.
    chunks: Vec<(ChunkKey, u64)>,
}

impl Smoothing {
    /// Of the oldest submap that waits for it.
    pub fn next(atlas: &Atlas, room: usize) -> Result<Option<Self>> {
        let waits = |submap: &Arc<Submap>| Some(submap.progress.lock()).is_some_and(|it| it.shown && !it.settled);
        let Some(submap) = atlas.submaps().into_iter().find(waits) else { return Ok(None) };
        let revision = submap.voxels.extent().revision;
        let all: BrickSet = submap.voxels.read()?.entries().iter().map(|entry| (entry.key, entry.mask)).collect();
        Ok(Some(Self { submap, revision, window: Window::new(room), chunks: all.sorted() }))
    }

    /// Does a little of the work, and says whether that is over: the submap is settled, or a merge has changed it.
    pub fn step(&mut self, atlas: &Atlas, strength: f64) -> Result<bool> {
        let (settings, Self { submap, revision, window, chunks }) = (self.submap.place.settings, self);
        let _steady = atlas.steady();
        if submap.voxels.extent().revision != *revision
            || Some(submap.progress.lock()).is_some_and(|it| it.settled || !it.shown)
        {
            return Ok(true);
        }
        let (volume, rest) = (submap.voxels.read()?, chunks.len().saturating_sub(STEP));
        let source = Regularized { source: &*volume, band: settings.band, strength };
        let publish = |patches| atlas.publish(|version| submap.put_patches(version, patches));
        let bricks = chunks[rest..].iter().copied().collect();
        mesh_bricks((&source, settings.levels), &bricks, window, |_, patch| patch.into(), publish)?;
        chunks.truncate(rest);
        submap.progress.lock().settled = rest == 0;
        Ok(rest == 0)
    }
}

impl Atlas {
    /// Meshes what has changed in the finished submaps, and if asked in the active one, holding about `room` bytes of
    /// voxels open. A finished one is then settled, unless it is `to_smooth`. `progressed` is called after each batch.
    pub fn update_mesh(&self, active_too: bool, to_smooth: bool, room: usize, progressed: Pulse) -> Result<()> {
        let due = |submap: &&Arc<Submap>| !submap.progress.lock().shown && (active_too || submap.is_finished());
        self.submaps().iter().filter(due).try_for_each(|submap| self.remesh(submap, to_smooth, room, progressed))
    }

    fn remesh(&self, submap: &Submap, to_smooth: bool, room: usize, progressed: Pulse) -> Result<()> {
        let mut steady = Some(self.steady());
        let (finished, placed, changed) = {
            let progress = &mut *submap.progress.lock();
            if progress.shown {
                return Ok(());
            }
            progress.in_hand.extend(std::mem::take(&mut progress.changed).chunks());
            (progress.finished, progress.placed.is_some(), progress.in_hand.clone())
        };
        // The active submap is never merged, and is meshed so often that it would keep others from it.
        steady.take_if(|_| !finished);
        let (volume, levels) = (submap.voxels.read()?, submap.place.settings.levels);
        let stale = if placed { stale_patches(&changed, levels).within(&volume) } else { self.place(submap, &volume)? };
        submap.progress.lock().meshed = volume.extent().revision;
        let publish = |patches| self.publish(|version| submap.put_patches(version, patches)).map(|()| progressed());
        mesh_bricks((&*volume, levels), &stale, &mut Window::new(room), |_, patch| patch.into(), publish)?;
        if self.roster.read().lingering.iter().any(|&(host, _)| host == submap.place.serial) {
            self.publish(|version| self.roster.write().forget_guests(version, &submap.place));
        }

        let mut progress = submap.progress.lock();
        (progress.in_hand, progress.shown, progress.settled) = (BrickSet::default(), finished, finished && !to_smooth);
        Ok(())
    }

    /// Tells subscribers of a submap with no patches, and returns all its bricks.
    fn place(&self, submap: &Submap, volume: &Volume) -> Result<BrickSet> {
        submap.patches.edit(|patches| patches.clear())?;
        let all: BrickSet = volume.entries().iter().map(|entry| (entry.key, entry.mask)).collect();
        self.publish(|version| {
            let mut progress = submap.progress.lock();
            (progress.placed, progress.in_hand) = (Some(version), all.clone());
        });
        Ok(all)
    }
}

impl Submap {
    /// A patch that is as it was keeps its version, so it is not sent again.
    fn put_patches(&self, version: u64, patches: Vec<(BrickKey, EncodedPatch)>) -> Result<()> {
        let (layer, mut change, mut tiles) = (self.patches.read()?, MeshSize::default(), Vec::new());
        for patches in patches.chunk_by(|a, b| a.0.in_chunk().0 == b.0.in_chunk().0) {
            let (key, mut mask) = (patches[0].0.in_chunk().0, 0);
            let mut tile = Tile::clone(&layer.get(key).map(|entry| entry.load()).transpose()?.unwrap_or_default());
            for (slot, patch) in patches.iter().map(|(brick, patch)| (brick.in_chunk().1, patch)) {
                mask |= u64::from(tile.set(slot as u8, version, patch.clone(), &mut change)) << slot;
            }
            tiles.extend((mask != 0).then_some((key, mask, tile)));
        }
        drop(layer);
        self.patches.edit(|layer| {
            for (key, mask, tile) in tiles {
                layer.turns(version, [(key, mask)]).remove(0).replace(tile);
            }
        })?;
        let mut progress = self.progress.lock();
        progress.mesh = progress.mesh + change;
        Ok(())
    }
}
