//! Surfaces: marching cubes over a volume, one patch a brick, and the patches' compact encoding.
//!
//! Cubes join the centres of the finest voxels present, so they lie on the dual grid (Schaefer and Warren, 2004) and
//! degenerate into wedges and pyramids where levels meet. Each cube belongs to one brick, and a vertex is a function
//! of its two voxels alone, in integers. So patches meet exactly, and a patch depends only on the voxels near it.

mod cases;
mod codec;
mod march;
mod patch;
mod samples;
#[cfg(test)]
mod tests;
mod triangle_mesh;

use rayon::prelude::*;

use self::march::Marcher;
pub(crate) use self::patch::Patch;
pub use self::triangle_mesh::Mesh;
pub(crate) use self::triangle_mesh::Welder;
use crate::volume::{BrickKey, BrickSet, SIDE, Volume};

/// Voxels of the coarser level by which a brick's influence passes its border: one for the cube, one for fallback.
const INFLUENCE: i64 = 2;

/// The bricks whose patches may differ from what they were at `revision`.
pub(crate) fn stale_patches(volume: &Volume, revision: u64) -> Vec<BrickKey> {
    let mut near = BrickSet::default();
    for changed in volume.changed_since(revision) {
        for level in 0..volume.settings().levels {
            let (side, margin) = ((SIDE as i64) << changed.level, INFLUENCE << level.max(changed.level));
            let brick = |voxel: i64| voxel.div_euclid((SIDE as i64) << level) as i32;
            let start = changed.at.map(|at| i64::from(at) * side);
            near.insert_box(level, start.map(|at| brick(at - margin)), start.map(|at| brick(at + side + margin - 1)));
        }
    }
    volume.existing(&near).sorted()
}

/// Meshes bricks on rayon's threads and passes each patch, empty ones too, through `finish`.
pub(crate) fn mesh_bricks<T: Send>(volume: &Volume, keys: &[BrickKey], finish: impl Fn(&Patch) -> T + Sync) -> Vec<T> {
    keys.par_iter()
        .with_min_len(16)
        .map_init(Marcher::new, |marcher, &key| finish(marcher.march(volume, key)))
        .collect()
}

/// The whole surface of a volume.
pub(crate) fn mesh_volume(volume: &Volume) -> Mesh {
    let mut keys: Vec<_> = volume.changed_since(0).collect();
    keys.sort_unstable();
    let (mut mesh, mut welder) = (Mesh::default(), Welder::new(volume.settings().voxel));
    for keys in keys.chunks(4096) {
        for (&key, patch) in keys.iter().zip(mesh_bricks(volume, keys, Patch::clone)) {
            welder.add(&mut mesh, key, &patch, |point| point);
        }
    }
    mesh
}
