//! Casts a camera's rays into the map.
//!
//! The camera is the one whose frame was fused last, so each ray need not march: it starts at that frame's reading, and
//! two samples of the distance field find the surface. Where the map has none, the reading stands in for it. That is
//! what carries tracking into a new submap, and over bricks that are on disk.

use std::sync::Arc;

use nalgebra::{Isometry3, Vector3};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::images::{Images, Plane, brightness};
use crate::Pose;
use crate::config::VolumeSettings;
use crate::paging::Patience;
use crate::volume::{Brick, BrickKey, Chunk, ChunkKey, SIDE, Volume, Voxel};

/// One submap's voxels at one moment.
pub(crate) struct Snapshot {
    pub volume: Arc<Volume>,
    pub odom_from_volume: Pose,
    pub settings: VolumeSettings,
}

/// What a ray meets, and the weight of the voxels there.
#[derive(Clone, Copy)]
struct Hit {
    depth: f32,
    grey: f32,
    weight: f32,
}

/// The part of a snapshot round a frame's readings.
struct Field {
    chunks: FxHashMap<ChunkKey, Option<Arc<Chunk>>>,
    /// In the finest voxels.
    volume_from_camera: nalgebra::Matrix3x4<f32>,
    /// In metres, at the finest level.
    band: f32,
    coarsest: i32,
}

/// The last brick that was looked up, since the next sample mostly needs the same.
type Recent<'a> = (BrickKey, Option<&'a Brick>);

impl Field {
    fn open(snapshot: &Snapshot, odom_from_camera: &Isometry3<f64>, depth: &Plane, patience: Patience) -> Self {
        let Snapshot { volume, odom_from_volume, settings } = snapshot;
        let matrix = odom_from_volume.0.inv_mul(odom_from_camera).to_matrix() / settings.voxel;
        let mut field = Self {
            chunks: FxHashMap::default(),
            volume_from_camera: matrix.fixed_rows::<3>(0).into_owned().cast(),
            band: (settings.band * settings.voxel) as f32,
            coarsest: i32::from(settings.levels) - 1,
        };
        for (x, y) in (0..depth.height).step_by(2).flat_map(|y| (0..depth.width).step_by(2).map(move |x| (x, y))) {
            let reading = depth.values[y * depth.width + x];
            if reading > 0.0 {
                let level = field.level(reading);
                let (voxel, _) = field.locate(&depth.point(x, y, reading), level);
                let (key, _) = BrickKey { level, at: voxel.map(|at| at >> 3) }.in_chunk();
                let at_hand = || volume.get(key).filter(|entry| patience == Patience::Wait || entry.is_open());
                // A chunk that cannot be read is the store's to tell of.
                field.chunks.entry(key).or_insert_with(|| at_hand()?.load().ok());
            }
        }
        field
    }

    /// The one that a reading was fused at.
    fn level(&self, depth: f32) -> u8 {
        ((depth.to_bits() >> 23) as i32 - 127).clamp(0, self.coarsest) as u8
    }

    /// The first of the eight voxels round a point, and how far the point is on the way to the last.
    #[inline]
    fn locate(&self, point: &Vector3<f32>, level: u8) -> ([i32; 3], [f32; 3]) {
        let at = (self.volume_from_camera * point.push(1.0) / (1 << level) as f32).add_scalar(-0.5);
        let first = at.map(|at| (at as i32).saturating_sub(i32::from(at < 0.0)));
        (first.into(), (at - first.cast()).into())
    }

    #[inline]
    fn brick<'a>(&'a self, level: u8, voxel: [i32; 3], recent: &mut Recent<'a>) -> Option<&'a Brick> {
        let key = BrickKey { level, at: voxel.map(|at| at >> 3) };
        if key != recent.0 {
            let (chunk, slot) = key.in_chunk();
            *recent = (key, self.chunks.get(&chunk).and_then(|chunk| chunk.as_ref()?.brick(slot)));
        }
        recent.1
    }

    /// By trilinear interpolation, with the distance in bands as its `depth`.
    #[inline]
    fn sample<'a, const COLOR: bool>(
        &'a self,
        point: &Vector3<f32>,
        level: u8,
        recent: &mut Recent<'a>,
    ) -> Option<Hit> {
        let (first, [x, y, z]) = self.locate(point, level);
        let home = self.brick(level, first, recent)?;
        let inside = first.iter().all(|&at| at as usize % SIDE < SIDE - 1);
        let mut sum = Hit { depth: 0.0, grey: 0.0, weight: f32::INFINITY };
        for corner in 0..8 {
            let offset = [corner & 1, corner >> 1 & 1, corner >> 2];
            let at = [first[0] + offset[0], first[1] + offset[1], first[2] + offset[2]];
            let (brick, index) = (if inside { home } else { self.brick(level, at, recent)? }, Brick::index(at));
            let part = |along: f32, offset: i32| if offset == 0 { 1.0 - along } else { along };
            let (share, voxel) = (part(x, offset[0]) * part(y, offset[1]) * part(z, offset[2]), brick.voxels[index]);
            sum.depth += share * voxel.distance() as f32;
            let weight = voxel.weight() as f32;
            sum.weight = if weight < sum.weight { weight } else { sum.weight };
            if COLOR {
                let color = brick.colors[index];
                sum.grey += if color.is_seen() { share * brightness(bytemuck::cast(color)) } else { f32::NAN };
            }
        }
        (sum.weight > 0.0).then_some(Hit { depth: sum.depth / Voxel::BAND as f32, ..sum })
    }

    /// The surface within a band of a reading along the ray `(x, y, 1)`.
    #[inline]
    fn hit<'a>(&'a self, ray: &Vector3<f32>, reading: f32, recent: &mut Recent<'a>) -> Option<Hit> {
        let level = self.level(reading);
        let band = self.band * (1 << level) as f32;
        let first = self.sample::<false>(&(ray * reading), level, recent)?.depth;
        let next = reading + first * band;
        let second = self.sample::<true>(&(ray * next), level, recent).filter(|second| second.depth.abs() < 0.5)?;
        // Seen from elsewhere, the field is steeper or flatter along this ray than distance is.
        let slope = if first.abs() > 0.02 { (1.0 - second.depth / first).clamp(0.5, 3.0) } else { 1.0 };
        Some(Hit { depth: next + second.depth * band / slope, ..second })
    }
}

/// The depth and the brightness of the map, at the pixels of a frame's finest depth. Submaps count by their weights.
pub(super) fn cast(
    map: &[Snapshot],
    odom_from_camera: &Isometry3<f64>,
    frame: &Images,
    patience: Patience,
) -> [Plane; 2] {
    let (mut depth, mut grey) = (frame.depth[0].clone(), frame.depth[0].clone());
    let readings = &frame.depth[0];
    let fields: Vec<_> =
        map.iter().map(|snapshot| Field::open(snapshot, odom_from_camera, readings, patience)).collect();
    let color = frame.grey.as_ref().map(|(grey, color_from_depth)| (&grey[0], color_from_depth.cast::<f32>()));
    let rows =
        depth.values.par_chunks_mut(readings.width.max(1)).zip(grey.values.par_chunks_mut(readings.width.max(1)));
    rows.enumerate().with_min_len(8).for_each(|(y, (depths, greys))| {
        let mut recent = vec![(BrickKey { level: u8::MAX, at: [0; 3] }, None); fields.len()];
        for (x, (depth, grey)) in depths.iter_mut().zip(greys).enumerate().filter(|(_, (depth, _))| **depth > 0.0) {
            let (ray, mut sum) = (readings.point(x, y, 1.0), Hit { depth: 0.0, grey: 0.0, weight: 0.0 });
            for hit in fields.iter().zip(&mut recent).filter_map(|(field, recent)| field.hit(&ray, *depth, recent)) {
                sum.depth += hit.depth * hit.weight;
                sum.grey += hit.grey * hit.weight;
                sum.weight += hit.weight;
            }
            *grey = sum.grey / sum.weight;
            if sum.weight > 0.0 {
                *depth = sum.depth / sum.weight;
            }
            if let Some((image, color_from_depth)) = color.filter(|_| grey.is_nan()) {
                *grey = image.at(&color_from_depth.transform_point(&(ray * *depth).into()).coords);
            }
        }
    });
    [depth, grey]
}
