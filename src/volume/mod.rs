//! The truncated signed distance volume and the free space beside it, fusion into both, and the distance field.
//!
//! Bricks of 8³ voxels exist only near surfaces. Each level's voxels are twice as large as the last's, and voxel `i`
//! of any level has its centre at `i + 0.5` voxels. A chunk of 4³ bricks is one page of a [`Volume`].

mod beams;
mod blend;
mod brick;
mod buckets;
mod camera_fusion;
mod chunk;
mod cloud_fusion;
mod coarse;
mod field;
mod key;
mod lanes;
mod outline;
mod rays;
mod regularize;
mod resample;
mod slab;
mod space;
mod window;

pub(crate) use beams::{Beams, Density, FieldOfView, Returns, Sampler};
pub(crate) use brick::{Brick, Rgb, SIDE, Voxel};
pub(crate) use camera_fusion::{CameraFusion, View};
pub(crate) use chunk::Chunk;
pub(crate) use cloud_fusion::CloudFusion;
pub(crate) use field::{FieldTile, Member, OwnField, Witness};
pub use field::{Occupancy, Sample};
pub(crate) use key::{BrickKey, BrickSet, CHUNK_VOXELS, ChunkKey};
pub(crate) use lanes::{gather, instruction_set};
pub(crate) use outline::{Outline, SurfacePoint};
pub(crate) use regularize::Regularized;
pub(crate) use resample::{footprint, resample};
pub(crate) use space::{Carver, Cells, PAGE, Reader, Space, Stencil, pages_met, stencils};
pub(crate) use window::{Source, Window};

use crate::config::VolumeSettings;
use crate::paging::Layer;

/// The most levels. With no more, a brick covers whole voxels of every coarser level, which meshing relies on.
pub(crate) const MAX_LEVELS: u8 = 4;

/// A sparse multi-resolution volume in its own frame.
pub(crate) type Volume = Layer<Chunk>;

impl VolumeSettings {
    /// The edge of a chunk of the finest level, in metres.
    pub fn chunk(&self) -> f64 {
        self.voxel * f64::from(CHUNK_VOXELS)
    }
}

#[cfg(test)]
impl Volume {
    pub fn empty() -> Self {
        Self::new(&crate::paging::tests::pool(), 0, &[])
    }

    pub fn brick(&self, key: BrickKey) -> Option<Brick> {
        let (chunk, slot) = key.in_chunk();
        self.get(chunk)?.load().unwrap().brick(slot).copied()
    }

    /// Sets every voxel of a brick from its centre in metres, as distance in metres and colour.
    pub fn paint(&mut self, settings: &VolumeSettings, key: BrickKey, field: impl Fn([f64; 3]) -> Option<(f64, Rgb)>) {
        let voxel = settings.voxel * f64::from(1 << key.level);
        let (band, (chunk, slot)) = (settings.band * voxel, key.in_chunk());
        let turn = self.turns(self.extent().revision + 1, [(chunk, 1 << slot)]).remove(0);
        turn.edit(crate::paging::Patience::Wait, |chunk| {
            chunk.grow(1 << slot);
            let brick = chunk.edit(slot);
            for index in 0..brick::VOXELS {
                let local = [index % SIDE, index / SIDE % SIDE, index / (SIDE * SIDE)];
                let centre = std::array::from_fn(|a| (f64::from(key.at[a]) * 8.0 + local[a] as f64 + 0.5) * voxel);
                (brick.voxels[index], brick.colors[index]) =
                    field(centre).map_or_else(Default::default, |(distance, color)| {
                        let stored = (distance / band).clamp(-1.0, 1.0) * f64::from(Voxel::BAND);
                        (Voxel::new(stored as i32, 1000), color)
                    });
            }
        });
    }
}
