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
        let [r, g, b, _] = self.0.to_le_bytes();
        self.is_seen().then_some([r, g, b])
    }

    pub fn is_seen(self) -> bool {
        self.0 < 0
    }

    /// The colour `part` 256ths of the way to `other`. Where only one was seen, that one.
    #[inline]
    pub fn mix(self, other: Self, part: u32) -> Self {
        let (a, b) = (if self.is_seen() { self } else { other }, if other.is_seen() { other } else { self });
        // Two channels at a time, each with eight bits of room above it.
        let pair = |shift: u32| {
            let spread = |color: Self| color.0 as u32 >> shift & 0x00ff_00ff;
            (spread(a) * (256 - part) + spread(b) * part + 0x0080_0080) >> 8 & 0x00ff_00ff
        };
        Self((pair(0) | pair(8) << 8) as i32)
    }
}

/// 8³ voxels; x runs fastest, then y.
#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Brick {
    pub voxels: [Voxel; VOXELS],
    pub colors: [Rgb; VOXELS],
}

impl Brick {
    /// Where a voxel of the brick's level is stored, if the brick holds it.
    #[inline]
    pub fn index([x, y, z]: [i32; 3]) -> usize {
        (z as usize % SIDE * SIDE + y as usize % SIDE) * SIDE + x as usize % SIDE
    }
}
