//! Merges one submap into another (Millane et al., 2018).
//!
//! The result is made aside from snapshots, and committed in one step. The guest keeps its trajectory and its links,
//! and from then on moves with its host.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rayon::prelude::*;

use super::union::{Part, Recent, Union};
use super::{Atlas, Forgotten, Mark, Pulse, Room, Situation, Submap};
use crate::paging::{AnyShelf, Content, PageKey, Staged};
use crate::place::Keyframe;
use crate::volume::{Brick, Cells, Chunk, PAGE, Source, Voxel, pages_met};
use crate::{Pose, Result};

/// The pages that are made at a time.
const BATCH: usize = 16;
/// A keyframe is kept if none of the host's is within this share of its depth, a turn counting as the way that it
/// moves what was seen.
const NOVEL: f64 = 0.35;

/// One submap of a merge, as it was when that began.
struct Side {
    submap: Arc<Submap>,
    situation: Arc<Situation>,
    revision: u64,
    /// The cells whose surface later submaps have seen to be gone.
    gone: Vec<[i32; 3]>,
}

pub(crate) struct Merge {
    host: Side,
    guest: Side,
    voxels: Vec<Staged<Chunk>>,
    space: Vec<Staged<Cells>>,
    keyframes: Vec<(Mark, Arc<Keyframe>)>,
}

/// Why a merge was not committed.
pub(crate) enum Rebuff {
    /// A save, an export or meshing is reading the map.
    Busy(Box<Merge>),
    /// One of the two has changed or gone.
    Outdated,
}

impl Atlas {
    /// The two must be finished, and have the same settings and cells. About `window` bytes of voxels are open at a time.
    pub fn prepare_merge(
        &self,
        pair: [&Arc<Submap>; 2],
        (room, window): (&dyn Room, usize),
        pulse: Pulse,
    ) -> Result<Merge> {
        // What a merge leaves out is gone for good, so only submaps that the backend has placed bear witness.
        let mut witnesses = self.survey();
        witnesses.retain(|(_, situation)| situation.linked);
        let [host, guest] = pair.map(|submap| {
            let (situation, revision) = (submap.situation(), submap.voxels.extent().revision);
            Ok(Side { submap: Arc::clone(submap), gone: submap.vacated(&situation, &witnesses)?, situation, revision })
        });
        let (host, guest) = (host?, guest?);
        let voxels = self.merged_voxels(&host, &guest, (room, window), pulse)?;
        let space = self.merged_space(&host, &guest, room, pulse)?;
        let keyframes = novel_keyframes(&host.situation, &guest)?;
        Ok(Merge { host, guest, voxels, space, keyframes })
    }

    fn merged_voxels(
        &self,
        host: &Side,
        guest: &Side,
        (room, window): (&dyn Room, usize),
        pulse: Pulse,
    ) -> Result<Vec<Staged<Chunk>>> {
        let (place, recent, own) = (host.submap.place, Recent::new(window), host.submap.voxels.read()?);
        let [host_ghosts, guest_ghosts] =
            [host, guest].map(|side| side.submap.ghosts(&side.gone, &*side.submap.voxels.read()?));
        let (host_ghosts, target) = (host_ghosts?, &host.situation.placement.warp);
        let arriving = Part::new(&guest.situation, (guest.submap.voxels.read()?, guest_ghosts?), target, &recent);
        let mut changed = arriving.bricks();
        changed.extend(host_ghosts.keys().map(|&key| (key, own.mask(key))));
        let parts = vec![
            Arc::new(Part::new(&host.situation, (Arc::clone(&own), host_ghosts), target, &recent)),
            Arc::new(arriving),
        ];
        let (union, mut staged) = (Union { parts, band: place.settings.band }, Vec::new());
        // Else each merge would leave a wider shell of bricks.
        let near = (f64::from(Voxel::BAND) * (1.25 / place.settings.band).min(1.0)) as i32;
        for batch in changed.sorted().chunks(BATCH) {
            room.reserve(
                batch.iter().map(|&(key, _)| union.mask(key).count_ones() as usize * size_of::<Brick>() / 2).sum(),
            )?;
            let merged = |&(key, _): &(PageKey, u64)| {
                let chunk = Arc::unwrap_or_clone(union.load(key)?).pruned(own.mask(key), near);
                Ok((chunk.mask() != 0).then(|| Staged::new(&self.pool, place.serial, (key, chunk.mask()), chunk)))
            };
            staged.extend(batch.par_iter().map(merged).collect::<Result<Vec<_>>>()?.into_iter().flatten());
            pulse();
        }
        Ok(staged)
    }

    /// The result counts as new as the newer of the two, so only that one's beams may still prove a surface gone.
    fn merged_space(&self, host: &Side, guest: &Side, room: &dyn Room, pulse: Pulse) -> Result<Vec<Staged<Cells>>> {
        let (place, own, other) = (host.submap.place, host.submap.space.read()?, guest.submap.space.read()?);
        let [to, from] = [host, guest].map(|side| &side.situation.placement.warp);
        let [own_gone, other_gone] = [host, guest].map(|side| side.gone.iter().copied().collect::<BTreeSet<_>>());
        let arriving = pages_met(&other, place.cell, &|at| to.undo(from.apply(at)));
        let keys = Vec::from_iter(
            own.entries().iter().map(|entry| entry.key).chain(arriving.clone()).collect::<BTreeSet<_>>(),
        );
        let merged = |&key: &PageKey| {
            let old = own.get(key).map(|entry| entry.load()).transpose()?.unwrap_or_default();
            let mut sides = [Cells::clone(&old), Cells::default()];
            sides[0]
                .sites
                .retain(|site| !own_gone.contains(&std::array::from_fn(|a| key.at[a] * PAGE + site.cell()[a])));
            if arriving.binary_search(&key).is_ok() {
                sides[1] = Cells::resampled(key, place.cell, (&other, &other_gone), &|at| from.undo(to.apply(at)))?;
            }
            let [own_age, other_age] = [host, guest].map(|side| (side.situation.recency(), side.situation.newest));
            sides.rotate_left(usize::from(own_age > other_age));
            let [mut cells, newer] = sides;
            cells.age();
            cells.absorb(&newer);
            Ok((cells != *old).then(|| Staged::new(&self.pool, place.serial, (key, 1), cells)))
        };
        let mut staged = Vec::new();
        for batch in keys.chunks(BATCH) {
            room.reserve(BATCH * Cells::default().bytes())?;
            staged.extend(batch.par_iter().map(merged).collect::<Result<Vec<_>>>()?.into_iter().flatten());
            pulse();
        }
        Ok(staged)
    }

    /// No save, export or query sees a part of it. Subscribers hear of it once the host is meshed, so they see no hole.
    pub fn commit(&self, merge: Merge) -> Result<Result<(), Rebuff>> {
        let is_meshing = [&merge.host, &merge.guest]
            .iter()
            .any(|side| side.submap.progress.lock().in_hand.chunks().next().is_some());
        let Some(_alone) = self.steady.try_write().filter(|_| !is_meshing) else {
            return Ok(Err(Rebuff::Busy(Box::new(merge))));
        };
        let is_current = |Side { submap, situation, revision, .. }: &Side| {
            let now = submap.situation();
            self.submap_from(submap.place.serial).is_some_and(|listed| Arc::ptr_eq(&listed, submap))
                && (submap.voxels.extent().revision, &now.placement, now.host)
                    == (*revision, &situation.placement, None)
        };
        if !is_current(&merge.host) || !is_current(&merge.guest) {
            return Ok(Err(Rebuff::Outdated));
        }
        let (host, guest) = (&merge.host.submap, &merge.guest.submap);
        // With every index in memory, nothing below can fail.
        let _open = [host, guest]
            .map(|it| it.shelves().map(AnyShelf::pin))
            .into_iter()
            .flatten()
            .collect::<Result<Vec<_>>>()?;
        host.progress.lock().changed.extend(merge.voxels.iter().map(|page| (page.key, page.mask)));
        host.voxels.edit(|layer| layer.take(layer.extent().revision + 1, merge.voxels))?;
        host.space.edit(|layer| layer.take(layer.extent().revision + 1, merge.space))?;
        for (number, (mark, keyframe)) in (merge.host.situation.marks.len()..).zip(&merge.keyframes) {
            if !mark.is_laser {
                host.keyframes.set_nth(number, number as u64 + 1, Keyframe::clone(keyframe))?;
            }
        }
        guest
            .shelves()
            .into_iter()
            .filter(|shelf| shelf.kind() != crate::paging::Kind::Trajectory)
            .try_for_each(AnyShelf::clear)?;

        let host_from_guest = merge.host.situation.pose().inverse() * merge.guest.situation.pose();
        self.publish(|version| {
            let mut roster = self.roster.write();
            host.amend(|situation| {
                situation.newest = situation.newest.max(merge.guest.situation.newest);
                situation.merged_up_to = situation.merged_up_to.max(merge.guest.situation.recency());
                situation.marks.extend(merge.keyframes.iter().map(|(mark, _)| *mark));
            });
            guest.amend(|situation| {
                situation.marks.retain(|mark| mark.waypoint.is_some());
                situation.host = Some((host.place.id, host_from_guest));
            });
            for submap in &roster.submaps {
                if let Some((_, pose)) = submap.situation().host.filter(|(old, _)| *old == guest.place.id) {
                    submap.amend(|situation| situation.host = Some((host.place.id, host_from_guest * pose)));
                }
            }
            for (serial, _) in roster.lingering.iter_mut().filter(|(serial, _)| *serial == guest.place.serial) {
                *serial = host.place.serial;
            }
            let redirect = Forgotten { id: guest.place.id, into: Some((host.place.id, host_from_guest)) };
            roster.lingering.push((host.place.serial, redirect));
            // A reset or the quota may have taken the host meanwhile, and then it is never meshed.
            if !roster.submaps.iter().any(|listed| Arc::ptr_eq(listed, host)) {
                roster.forget_guests(version, &host.place);
            }
            let (mut own, mut other) = (host.progress.lock(), guest.progress.lock());
            (own.shown, own.settled, other.shown, other.settled) = (false, false, true, true);
            (other.placed, other.mesh, other.changed, other.in_hand) = Default::default();
            self.space_version.fetch_add(1, SeqCst);
        });
        Ok(Ok(()))
    }
}

/// The guest's keyframes whose view the host lacks, in the host's frame.
fn novel_keyframes(host: &Situation, guest: &Side) -> Result<Vec<(Mark, Arc<Keyframe>)>> {
    let (to, from, mut novel) = (&host.placement.warp, &guest.situation.placement.warp, Vec::<(Mark, _)>::new());
    for (number, mark) in guest.situation.marks.iter().enumerate() {
        let rigid = to.pose.inverse() * from.pose * mark.pose;
        let shift = nalgebra::Vector3::from(to.undo(from.apply(mark.anchor())))
            - nalgebra::Vector3::from(Mark { pose: rigid, ..*mark }.anchor());
        let pose = Pose::at(shift) * rigid;
        let is_known = |other: &Mark| {
            let (distance, angle) = other.pose.separation(&pose);
            other.is_laser == mark.is_laser
                && if mark.is_laser { 3.0 * distance } else { distance + angle * mark.depth } < NOVEL * mark.depth
        };
        if !host.marks.iter().chain(novel.iter().map(|(mark, _)| mark)).any(is_known) {
            let nearest = host
                .own_marks()
                .iter()
                .min_by(|a, b| a.pose.separation(&pose).0.total_cmp(&b.pose.separation(&pose).0));
            let adjustment = nearest.map_or(Pose::identity(), |nearest| nearest.adjustment);
            novel.push((Mark { waypoint: None, pose, adjustment, ..*mark }, guest.submap.keyframes.nth(number)?));
        }
    }
    Ok(novel)
}
