//! The encoded patches of one chunk of bricks: a page of the live mesh.

use bytes::Bytes;

use super::Patch;
use crate::paging::{Content, Kind, columns};

/// No data stands for a patch that was removed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct EncodedPatch(pub Bytes);

impl From<&Patch> for EncodedPatch {
    fn from(patch: &Patch) -> Self {
        Self(if patch.triangles.is_empty() { Bytes::new() } else { patch.encode().into() })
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
    pub fn count(&mut self, EncodedPatch(data): &EncodedPatch, sign: i64) {
        *self = *self
            + Self {
                patches: (sign * i64::from(!data.is_empty())) as u64,
                triangles: (sign * Patch::triangle_count(data) as i64) as u64,
                bytes: (sign * data.len() as i64) as u64,
                checksum: crc32fast::hash(data).wrapping_mul(sign as u32),
            };
    }
}

impl std::ops::Add for MeshSize {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            patches: self.patches.wrapping_add(other.patches),
            triangles: self.triangles.wrapping_add(other.triangles),
            bytes: self.bytes.wrapping_add(other.bytes),
            checksum: self.checksum.wrapping_add(other.checksum),
        }
    }
}

/// By slot, each with the version of the mesh in which it last changed.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Tile(Vec<(u8, u64, EncodedPatch)>);

impl Tile {
    pub fn patches(&self) -> &[(u8, u64, EncodedPatch)] {
        &self.0
    }

    /// Replaces a patch, counts that in `change`, and says whether it differs from the one before.
    pub fn set(&mut self, slot: u8, version: u64, patch: EncodedPatch, change: &mut MeshSize) -> bool {
        let found = self.0.binary_search_by_key(&slot, |&(slot, ..)| slot);
        let old = found.map(|at| self.0[at].2.clone()).unwrap_or_default();
        if old == patch {
            return false;
        }
        change.count(&old, -1);
        change.count(&patch, 1);
        match found {
            Ok(at) => self.0[at] = (slot, version, patch),
            Err(at) => self.0.insert(at, (slot, version, patch)),
        }
        true
    }
}

impl Content for Tile {
    const KIND: Kind = Kind::Patches;

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.0.iter().map(|(.., patch)| 96 + patch.0.len()).sum::<usize>()
    }

    fn pack(&self) -> Vec<u8> {
        let mut out = vec![self.0.len() as u8];
        for (slot, version, EncodedPatch(data)) in &self.0 {
            out.push(*slot);
            out.extend(version.to_le_bytes());
            out.extend((data.len() as u32).to_le_bytes());
            out.extend_from_slice(data);
        }
        out
    }

    fn unpack(packed: &Bytes) -> Option<Self> {
        let (&count, mut rest) = packed.split_first()?;
        let input = &mut rest;
        let patch = |_| {
            let (slot, version) = (*input.split_off_first().filter(|&&slot| slot < 64)?, columns::take(input)?);
            let length = u32::from_le_bytes(columns::take(input)?) as usize;
            // A copy, or one patch would keep the whole of an old page in memory.
            Some((slot, u64::from_le_bytes(version), EncodedPatch(Bytes::copy_from_slice(input.split_off(..length)?))))
        };
        (0..count).map(patch).collect::<Option<_>>().map(Self)
    }

    fn absorb(&mut self, newer: &Self) {
        self.clone_from(newer);
    }
}
