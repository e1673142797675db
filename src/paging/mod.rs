//! Data that may be open in memory, packed in memory, or only on disk (Vempati et al., 2017).
//!
//! A [`Layer`] is an index of pages, and a [`Shelf`] holds a layer or only knows where it is stored. A page never
//! changes: an edit makes a new one under a new id. So a clone of a layer is a snapshot, wherever its pages go
//! meanwhile. Nothing here knows a file format or decides what to swap.

pub(crate) mod columns;
mod layer;
mod page;
mod pool;
mod shelf;
#[cfg(test)]
pub(crate) mod tests;

use bytes::Bytes;

pub(crate) use self::layer::{Extent, Layer, Patience, Row, Staged, Turn};
pub(crate) use self::page::{AnyPage, Standing};
pub(crate) use self::pool::{Address, Backing, Pool};
pub(crate) use self::shelf::{AnyShelf, Draft, Home, Shelf};

/// What a layer holds. The numbers are part of the map format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Voxels = 1,
    Patches = 2,
    Trajectory = 3,
    Space = 4,
    Keyframes = 5,
    Outline = 6,
    Signatures = 7,
}

impl Kind {
    pub const ALL: [Self; 7] =
        [Self::Voxels, Self::Patches, Self::Trajectory, Self::Space, Self::Keyframes, Self::Outline, Self::Signatures];

    pub fn name(self) -> &'static str {
        match self {
            Self::Voxels => "voxels",
            Self::Patches => "patches",
            Self::Trajectory => "trajectory",
            Self::Space => "space",
            Self::Keyframes => "keyframes",
            Self::Outline => "outline",
            Self::Signatures => "signatures",
        }
    }
}

/// What a page holds: up to 64 items, such as bricks.
pub(crate) trait Content: Clone + Default + Send + Sync + 'static {
    const KIND: Kind;

    /// The memory that it takes while it is open.
    fn bytes(&self) -> usize;

    /// Loses nothing. The result is part of the map format.
    fn pack(&self) -> Vec<u8>;

    fn unpack(packed: &Bytes) -> Option<Self>;

    /// Takes in what was gathered in its place while it was away.
    fn absorb(&mut self, newer: &Self);
}

/// A page's place, counted in pages of its level. Each level is twice as coarse as the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PageKey {
    pub level: u8,
    pub at: [i32; 3],
}

impl std::hash::Hash for PageKey {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        let [x, y, z] = self.at.map(|at| u64::from(at as u32));
        state.write_u64(x << 32 | y);
        state.write_u64(z << 8 | u64::from(self.level));
    }
}

impl PageKey {
    /// In a layer that is a list.
    pub fn nth(number: usize) -> Self {
        Self { level: 0, at: [number as i32, 0, 0] }
    }
}

/// The set bits of a mask, lowest first.
pub(crate) fn slots(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let slot = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        slot
    })
}
