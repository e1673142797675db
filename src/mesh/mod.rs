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
    for ((chunk, mask), level) in changed.chunks().flat_map(|chunk| (0..levels).map(move |level| (chunk, level))) {
        let (side, margin) = ((SIDE as i64) << chunk.level, INFLUENCE << level.max(chunk.level));
        let brick = |voxel: i64| (voxel >> (SIDE.ilog2() + u32::from(level))) as i32;
        let [xs, ys, zs] = chunk.at.map(|at| {
            let starts = [0, 1, 2, 3].map(|place| (4 * i64::from(at) + place) * side);
            starts.map(|start| [brick(start - margin), brick(start + side + margin - 1)])
        });
        for (x, mask) in spread(mask, 0, xs) {
            for (y, mask) in spread(mask, 1, ys) {
                near.extend(spread(mask, 2, zs).map(|(z, mask)| (ChunkKey { level, at: [x, y, z] }, mask)));
            }
        }
    }
    near
}

/// Takes each of a chunk's four slices across an axis to its run of bricks, from a first to a last. Yields the chunks
/// along that axis that get any, with their masks.
fn spread(mask: u64, axis: usize, runs: [[i32; 2]; 4]) -> impl Iterator<Item = (i32, u64)> {
    const FIRST_SLICES: [u64; 3] = [0x1111_1111_1111_1111, 0x000f_000f_000f_000f, 0xffff];
    let step = 1 << (2 * axis);
    let within = move |chunk: i32| {
        let moved = runs.iter().zip(0..).flat_map(|(&[first, last], place)| {
            let slice = mask >> (place * step) & FIRST_SLICES[axis];
            ((first - 4 * chunk).max(0)..(last + 1 - 4 * chunk).min(4)).map(move |to| slice << (to * step))
        });
        (chunk, moved.fold(0, |all, slice| all | slice))
    };
    (runs[0][0] >> 2..=runs[3][1] >> 2).map(within).filter(|&(_, mask)| mask != 0)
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
        let march = |marcher: &mut Marcher<'_>, (at, &key): (usize, _)| {
            (key, finish(key, marcher.march(levels, key, keys.get(at + 1).copied())))
        };
        take(keys.par_iter().enumerate().with_min_len(16).map_init(|| Marcher::new(window), march).collect())?;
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
