//! Brings each submap's patches up to date with its voxels. An update that is cut short is simply done again.

use super::{Atlas, Submap};
use crate::Result;
use crate::mesh::{EncodedPatch, MeshSize, Tile, mesh_bricks, stale_patches};
use crate::volume::{BrickKey, BrickSet, Volume, Window};

impl Atlas {
    /// Meshes what has changed in the finished submaps, and if asked in the active one, holding about `room` bytes of
    /// voxels open. `progressed` is called after each batch.
    pub fn update_mesh(&self, active_too: bool, room: usize, progressed: &(dyn Fn() + Sync)) -> Result<()> {
        let due = |submap: &&std::sync::Arc<Submap>| submap.settled().is_none() && (active_too || submap.is_finished());
        self.submaps().iter().filter(due).try_for_each(|submap| self.remesh(submap, room, progressed))
    }

    fn remesh(&self, submap: &Submap, room: usize, progressed: &(dyn Fn() + Sync)) -> Result<()> {
        let (finished, placed, changed) = {
            let progress = &mut *submap.progress.lock();
            progress.in_hand.extend(std::mem::take(&mut progress.changed).chunks());
            (progress.finished, progress.placed.is_some(), progress.in_hand.clone())
        };
        let (volume, levels) = (submap.voxels.read()?, submap.place.settings.levels);
        let stale = if placed { stale_patches(&changed, levels).within(&volume) } else { self.place(submap, &volume)? };
        submap.progress.lock().meshed = volume.extent().revision;
        let publish = |patches| self.publish(|version| submap.put_patches(version, patches)).map(|()| progressed());
        mesh_bricks((&*volume, levels), &stale, &mut Window::new(room), |_, patch| patch.into(), publish)?;

        let mut progress = submap.progress.lock();
        (progress.in_hand, progress.settled) = (BrickSet::default(), finished);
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
