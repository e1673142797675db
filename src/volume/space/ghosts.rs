//! Takes the surface of something that has left out of the voxels.
//!
//! Only voxels behind a surface are erased, near cells whose sites have gone and clear of those that stay. So the floor
//! that it stood on and the wall beside it lose nothing.

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Reader, Space};
use crate::Result;
use crate::config::VolumeSettings;
use crate::paging::{Patience, slots};
use crate::volume::beams::Point;
use crate::volume::{Brick, CHUNK_VOXELS, Chunk, ChunkKey, Volume};

/// How far a surface's voxels reach beyond its cells: in voxels, and in cells on top.
const REACH: [f32; 2] = [2.5, 0.5];
/// How far the voxels that a site's surface needs lie from it, likewise.
const SPARED: [f32; 2] = [1.0, 0.75];

/// A bit for each voxel of a chunk: a word is a row along x.
pub(crate) struct Stencil(Box<[u32; 1024]>);

impl Stencil {
    /// Sets or clears the voxels whose centres lie within `reach` of a point, on each axis.
    fn paint(&mut self, at: Point, reach: f32, set: bool) {
        let count = |at: f32| ((at + 0.5).max(0.0) as usize).min(32);
        let [xs, ys, zs] = [at.x, at.y, at.z].map(|at| count(at - reach)..count(at + reach));
        let bits = ((1_u64 << xs.end) - (1 << xs.start)) as u32;
        for z in zs {
            self.0[z * 32..][ys.clone()].iter_mut().for_each(|row| *row = if set { *row | bits } else { *row & !bits });
        }
    }

    /// The bricks that it touches.
    pub fn mask(&self) -> u64 {
        let bricks = |row: u32| (0..4).fold(0, |mask, x| mask | u64::from(row >> (8 * x) & 255 != 0) << x);
        self.0.iter().enumerate().fold(0, |mask, (at, &row)| mask | bricks(row) << (at / 256 * 16 + at % 32 / 8 * 4))
    }

    pub fn erase(&self, chunk: &mut Chunk) {
        for (at, &row) in self.0.iter().enumerate() {
            for x in slots(row.into()) {
                let (y, z) = (at % 32, at / 32);
                let (slot, index) = (z / 8 * 16 + y / 8 * 4 + x / 8, Brick::index([x, y, z].map(|at| at as i32)));
                if chunk.brick(slot).is_some_and(|brick| brick.voxels[index].distance() < 0) {
                    let brick = chunk.edit(slot);
                    (brick.voxels[index], brick.colors[index]) = Default::default();
                }
            }
        }
    }
}

/// What to erase in each chunk of `volume` when the sites in the cells of `gone` have left `space`, or count as having.
pub(crate) fn stencils(
    gone: &[[i32; 3]],
    (space, cell): (&Space, f64),
    (volume, settings): (&Volume, &VolumeSettings),
    patience: Patience,
) -> Vec<Result<(ChunkKey, Stencil)>> {
    let voxels_a_cell = |level: u8| (cell / settings.voxel) as f32 / f32::from(1_u8 << level);
    let mut chunks = FxHashMap::<ChunkKey, Vec<[i32; 3]>>::default();
    for (level, &cell) in (0..settings.levels).flat_map(|level| gone.iter().map(move |cell| (level, cell))) {
        let (scale, reach) = (voxels_a_cell(level), REACH[0] + (0.5 + REACH[1]) * voxels_a_cell(level));
        let [low, high] = [-reach, reach].map(|side| cell.map(|at| ((at as f32 + 0.5) * scale + side).floor() as i32));
        let keys = Reader::keys(low, high).map(|key| ChunkKey { level, ..key });
        keys.filter(|&key| volume.mask(key) != 0).for_each(|key| chunks.entry(key).or_default().push(cell));
    }
    let gone: FxHashSet<_> = gone.iter().collect();
    let stencil = |(key, cells): (ChunkKey, Vec<[i32; 3]>)| {
        let (scale, corner) = (voxels_a_cell(key.level), Point::from(key.at.map(|at| (at * CHUNK_VOXELS) as f32)));
        let (reach, spared) = (REACH[0] + (0.5 + REACH[1]) * scale, SPARED[0] + SPARED[1] * scale);
        let (mut stencil, mut low, mut high) = (Stencil(Box::new([0; _])), [i32::MAX; 3], [i32::MIN; 3]);
        let margin = ((reach + spared) / scale).ceil() as i32;
        for cell in cells {
            stencil.paint(Point::from(cell.map(|at| at as f32 + 0.5)) * scale - corner, reach, true);
            low = std::array::from_fn(|a| low[a].min(cell[a] - margin));
            high = std::array::from_fn(|a| high[a].max(cell[a] + margin));
        }
        let mut reader = Reader::new(space, patience);
        reader.sites(low, high, |page, site| {
            if !gone.contains(&std::array::from_fn(|a| page[a] + site.cell()[a])) {
                stencil.paint(
                    (Point::from(page.map(|at| at as f32)) + site.position()) * scale - corner,
                    spared,
                    false,
                );
            }
        });
        reader.finish().map(|()| (key, stencil))
    };
    Vec::from_iter(chunks).into_par_iter().with_min_len(4).map(stencil).collect()
}
