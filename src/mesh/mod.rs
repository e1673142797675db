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
pub(crate) mod tests;
mod tile;
mod triangle_mesh;

use rayon::prelude::*;

use self::march::Marcher;
pub(crate) use self::patch::Patch;
pub(crate) use self::tile::{EncodedPatch, MeshSize, Tile};
pub use self::triangle_mesh::Mesh;
pub(crate) use self::triangle_mesh::Welder;
use crate::Result;
use crate::paging::slots;
use crate::volume::{Brick, BrickKey, BrickSet, ChunkKey, SIDE, Source, Window};

/// Voxels of the coarser level by which a brick's influence passes its border: one for the cube, one for fallback.
const INFLUENCE: i64 = 2;

/// The places of the bricks whose patches a change to `changed` may alter.
pub(crate) fn stale_patches(changed: &BrickSet, levels: u8) -> BrickSet {
    let mut near = BrickSet::default();
    for changed in changed.chunks().flat_map(bricks_of) {
        for level in 0..levels {
            let (side, margin) = ((SIDE as i64) << changed.level, INFLUENCE << level.max(changed.level));
            let brick = |voxel: i64| voxel.div_euclid((SIDE as i64) << level) as i32;
            let start = changed.at.map(|at| i64::from(at) * side);
            near.insert_box(level, start.map(|at| brick(at - margin)), start.map(|at| brick(at + side + margin - 1)));
        }
    }
    near
}

fn bricks_of((chunk, mask): (ChunkKey, u64)) -> impl Iterator<Item = BrickKey> {
    slots(mask).map(move |slot| chunk.brick(slot))
}

/// Meshes bricks in batches that fit `window`, on rayon's threads.
///
/// Each patch, empty ones too, passes through `finish`. `take` then gets each batch of whole chunks, in order.
pub(crate) fn mesh_bricks<T: Send>(
    (source, levels): (&impl Source, u8),
    bricks: &BrickSet,
    window: &mut Window,
    finish: impl Fn(BrickKey, &Patch) -> T + Sync,
    mut take: impl FnMut(Vec<(BrickKey, T)>) -> Result<()>,
) -> Result<()> {
    let mut chunks = bricks.sorted().into_iter().peekable();
    while chunks.peek().is_some() {
        let (mut keys, mut open, mut known) = (Vec::new(), BrickSet::default(), BrickSet::default());
        // The chunks round a batch take about twice as much again.
        let mut room = window.room() / size_of::<Brick>() / 3 + 1;
        while let Some((chunk, mask)) = chunks.next_if(|_| room > 0) {
            room = room.saturating_sub(source.mask(chunk).count_ones() as usize);
            surroundings((chunk, mask), levels, &mut open, &mut known);
            keys.extend(bricks_of((chunk, mask)));
        }
        window.show(source, &open, &known)?;
        let window = &*window;
        let march = |marcher: &mut Marcher<'_>, key| (key, finish(key, marcher.march(levels, key)));
        take(keys.into_par_iter().with_min_len(16).map_init(|| Marcher::new(window), march).collect())?;
    }
    Ok(())
}

/// Adds what the patches of some bricks are made from: the voxels of their level and above, and the places of finer.
fn surroundings(bricks: (ChunkKey, u64), levels: u8, open: &mut BrickSet, known: &mut BrickSet) {
    let (own, mut low, mut high) = (bricks.0.level, [i32::MAX; 3], [i32::MIN; 3]);
    for BrickKey { at, .. } in bricks_of(bricks) {
        (low, high) = (std::array::from_fn(|a| low[a].min(at[a])), std::array::from_fn(|a| high[a].max(at[a])));
    }
    for level in own..levels {
        open.insert_box(level, low.map(|at| (at >> (level - own)) - 1), high.map(|at| (at >> (level - own)) + 1));
    }
    for level in 0..own {
        known.insert_box(level, low.map(|at| (at << (own - level)) - 1), high.map(|at| (at + 1) << (own - level)));
    }
}
