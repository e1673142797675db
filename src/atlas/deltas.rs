//! What a subscriber is owed of the live mesh.
//!
//! Deltas are state, not a log. A subscriber sweeps the map in the order of its keys for patches newer than its last
//! whole sweep, and is only a position in that sweep. So a slow one skips versions and costs no queue, and a new one
//! gets a map larger than memory a page at a time.

use super::{Atlas, Situation, Submap, SubmapId};
use crate::mesh::EncodedPatch;
use crate::paging::AnyShelf;
use crate::volume::{BrickKey, ChunkKey};
use crate::{Pose, Result};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cursor {
    pub epoch: u64,
    /// The subscriber has all changes up to this version.
    pub floor: u64,
    /// It will have all up to this one when the sweep ends. Between sweeps it is `floor`.
    pub ceiling: u64,
    /// The submap that the sweep has come to.
    pub serial: u64,
    /// The next patch there, by chunk and slot; `None` before the submap itself.
    pub next: Option<(ChunkKey, u8)>,
}

/// A submap that subscribers are to forget.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Forgotten {
    pub id: SubmapId,
    /// The one that it was merged into, and `host_from_own`.
    pub into: Option<(SubmapId, Pose)>,
}

pub(crate) enum Change<'a> {
    /// It is new, or has moved.
    Placed(&'a Situation),
    /// With the revision of the submap that it shows.
    Patch(&'a Situation, u64, BrickKey, &'a EncodedPatch),
    Forgotten(Forgotten),
}

impl Atlas {
    /// The cursor of a subscriber that has nothing.
    pub fn first_cursor(&self) -> Cursor {
        Cursor { epoch: self.epoch(), ..Cursor::default() }
    }

    pub fn knows(&self, cursor: &Cursor) -> bool {
        let (roster, Cursor { epoch, floor, ceiling, .. }) = (self.roster.read(), *cursor);
        let oldest = if floor == 0 && ceiling == 0 {
            u64::MAX
        } else if floor == 0 {
            ceiling
        } else {
            floor
        };
        epoch == roster.epoch && floor <= ceiling && ceiling <= roster.version && oldest >= roster.horizon
    }

    pub fn version(&self) -> u64 {
        self.roster.read().version
    }

    /// Whether [`Self::changes`] would find nothing.
    pub fn is_current(&self, cursor: &Cursor) -> bool {
        cursor.floor == self.version()
    }

    /// Whether a subscriber has what each merge so far made of its guest. Till then it may have neither.
    pub fn has_merges(&self, cursor: &Cursor) -> bool {
        let roster = self.roster.read();
        roster.lingering.is_empty() && roster.forgotten.back().is_none_or(|&(version, _)| version <= cursor.floor)
    }

    /// Offers changes to `take` and moves the cursor past them, until `take` says that it has enough or a sweep ends.
    /// Patches are looked at only in chunks that are `wanted`. If that depends on where they lie, it is `regional`,
    /// and the patches of a submap that has strayed are offered again.
    pub fn changes(
        &self,
        cursor: &mut Cursor,
        (wanted, regional): (impl Fn(&Situation, ChunkKey) -> bool, bool),
        mut take: impl FnMut(Change) -> bool,
    ) -> Result<()> {
        if cursor.ceiling == cursor.floor {
            cursor.ceiling = self.version();
        }
        while let Some(submap) = self.submap_from(cursor.serial) {
            if submap.place.serial > cursor.serial {
                (cursor.serial, cursor.next) = (submap.place.serial, None);
            }
            if submap.offer(cursor, (&wanted, regional), &mut take)? {
                return Ok(());
            }
            (cursor.serial, cursor.next) = (cursor.serial + 1, None);
        }
        // Last, so that a guest goes only when its host's patches have come.
        for &(version, submap) in &self.roster.read().forgotten {
            if cursor.floor > 0 && (cursor.floor + 1..=cursor.ceiling).contains(&version) {
                take(Change::Forgotten(submap));
            }
        }
        *cursor = Cursor { floor: cursor.ceiling, serial: 0, next: None, ..*cursor };
        Ok(())
    }
}

impl Submap {
    /// True if `take` has enough.
    fn offer(
        &self,
        cursor: &mut Cursor,
        (wanted, regional): (impl Fn(&Situation, ChunkKey) -> bool, bool),
        mut take: impl FnMut(Change) -> bool,
    ) -> Result<bool> {
        let (placed, revision, moved, strayed) =
            Some(self.progress.lock()).map(|it| (it.placed, it.meshed, it.moved, it.strayed.0)).unwrap_or_default();
        let Some(placed) = placed.filter(|&placed| placed <= cursor.ceiling) else { return Ok(false) };
        let (situation, news) = (self.situation(), placed > cursor.floor);
        let floor = if regional && strayed > cursor.floor { 0 } else { cursor.floor };
        if cursor.next.is_none() {
            cursor.next = Some((ChunkKey { level: 0, at: [i32::MIN; 3] }, 0));
            if (news || moved > cursor.floor) && take(Change::Placed(&situation)) {
                return Ok(true);
            }
        }
        let Some(start) = cursor.next.filter(|_| self.patches.extent().revision > floor) else { return Ok(false) };
        let layer = self.patches.read()?;
        let owed = layer.entries().iter().filter(|entry| entry.revision > floor && entry.key >= start.0);
        let mut owed: Vec<_> = owed.filter(|entry| wanted(&situation, entry.key)).collect();
        owed.sort_unstable_by_key(|entry| entry.key);
        for entry in owed {
            for (slot, version, patch) in entry.load()?.patches() {
                // Nothing need be removed from a submap that the subscriber is only now getting.
                if *version > floor && (entry.key, *slot) >= start && !(news && patch.0.is_empty()) {
                    cursor.next = Some((entry.key, slot + 1));
                    if take(Change::Patch(&situation, revision, entry.key.brick(usize::from(*slot)), patch)) {
                        return Ok(true);
                    }
                }
            }
        }
        Ok(false)
    }
}
