//! Voxels, laid out so that one row of a brick is one SIMD vector for each field.

use bytemuck::{Pod, Zeroable};

/// Voxels along a brick's edge.
pub(crate) const SIDE: usize = 8;
pub(super) const ROWS: usize = SIDE * SIDE;
pub(super) const VOXELS: usize = SIDE * ROWS;

/// Signed distance in the upper 16 bits, and weight in the lower. A weight of zero means never observed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Voxel(i32);

impl Voxel {
    /// The stored distance of a voxel one band in front of a surface.
    pub const BAND: i32 = i16::MAX as i32;
    /// Weights stop here, so that old evidence fades and a changed scene shows.
    pub const MAX_WEIGHT: i32 = u16::MAX as i32;

    pub fn new(distance: i32, weight: i32) -> Self {
        Self(distance << 16 | weight.min(Self::MAX_WEIGHT))
    }

    /// From `-BAND` behind a surface to `BAND` in front of it.
    pub fn distance(self) -> i32 {
        self.0 >> 16
    }

    pub fn weight(self) -> i32 {
        self.0 & Self::MAX_WEIGHT
    }
}

/// Red in the lowest byte, then green and blue. The top byte is 255 once a colour has been seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Rgb(i32);

impl Rgb {
    pub(super) const SEEN: i32 = -1 << 24;

    pub fn new([r, g, b]: [u8; 3]) -> Self {
        Self(i32::from_le_bytes([r, g, b, 255]))
    }

    pub fn get(self) -> Option<[u8; 3]> {
        let [r, g, b, seen] = self.0.to_le_bytes();
        (seen != 0).then_some([r, g, b])
    }

    /// The colour `part / whole` of the way to `other`. Where only one was seen, that one.
    pub fn mix(self, other: Self, part: i32, whole: i32) -> Self {
        match (self.get(), other.get()) {
            (Some(a), Some(b)) => Self::new(std::array::from_fn(|c| {
                ((i32::from(a[c]) * (whole - part) + i32::from(b[c]) * part + whole / 2) / whole) as u8
            })),
            (Some(_), None) => self,
            (None, _) => other,
        }
    }
}

/// 8³ voxels; x runs fastest, then y.
#[derive(Clone, PartialEq)]
#[repr(C, align(32))]
pub(crate) struct Brick {
    pub voxels: [Voxel; VOXELS],
    pub colors: [Rgb; VOXELS],
}

impl Brick {
    pub(super) const UNSEEN: Self = Self { voxels: [Voxel(0); VOXELS], colors: [Rgb(0); VOXELS] };

    /// Where a voxel of the brick's level is stored, if the brick holds it.
    pub fn index(voxel: [i32; 3]) -> usize {
        let [x, y, z] = voxel.map(|at| at as usize % SIDE);
        (z * SIDE + y) * SIDE + x
    }
}
