//! The surface of one brick.

/// A vertex's coordinates count in this fraction of a voxel of its patch's level.
pub(super) const STEPS: i32 = 64;

/// Triangles use the vertices in order: each index is at most one more than the highest before it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Patch {
    /// From the brick's low corner, in [`STEPS`]. Where levels meet they reach half a brick beyond it.
    pub vertices: Vec<[i16; 3]>,
    pub colors: Vec<[u8; 3]>,
    /// Anticlockwise as seen from free space.
    pub triangles: Vec<[u16; 3]>,
}
