//! Casts a camera's rays into the map.
//!
//! The camera is the one whose frame was fused last, so each ray need not march: it starts at that frame's reading, and
//! two samples of the distance field find the surface. Where the map has none, the reading stands in for it. That is
//! what carries tracking into a new submap, and over bricks that are on disk.

use std::sync::Arc;

use fearless_simd::{Level, dispatch, f32x16, i32x16, mask32x16, prelude::*};
use nalgebra::{Isometry3, Matrix3x4};
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::images::{Images, Plane, brightnesses, padded};
use crate::Pose;
use crate::config::VolumeSettings;
use crate::paging::{Patience, slots};
use crate::volume::{Brick, CHUNK_VOXELS, Chunk, ChunkKey, SIDE, Volume, Voxel};

/// One submap's voxels at one moment.
pub(crate) struct Snapshot {
    pub volume: Arc<Volume>,
    pub odom_from_volume: Pose,
    pub settings: VolumeSettings,
}

/// Where a cast takes its brightness from.
#[derive(Clone, Copy)]
pub(super) enum Colors {
    /// It holds a camera that stays in one place. But it is blurred, which misleads a little, and the same way each frame.
    Map,
    Frame,
}

/// The bricks of a chunk and the next ones along each axis, 5³ with x fastest: all that its samples reach. The rest
/// only round it up.
type Reach<'a> = [&'a Brick; 128];

/// What sixteen rays meet, and the weight of the voxels there. That is 0 where they meet nothing.
#[derive(Clone, Copy)]
struct Hits<S: Simd> {
    depth: f32x16<S>,
    grey: f32x16<S>,
    weight: f32x16<S>,
}

/// Where sixteen points lie among the voxels.
struct Places<S: Simd> {
    levels: i32x16<S>,
    /// The first of the eight voxels round each.
    first: [i32x16<S>; 3],
    /// How far each is on the way to the last.
    along: [f32x16<S>; 3],
    /// Points near each other have the same tag only if their first voxels are in the same chunk.
    tags: i32x16<S>,
}

impl<S: Simd> Places<S> {
    #[inline(always)]
    fn chunk(&self, lane: usize) -> ChunkKey {
        let [x, y, z] = &self.first;
        ChunkKey {
            level: self.levels[lane] as u8,
            at: [x[lane], y[lane], z[lane]].map(|at| at.div_euclid(CHUNK_VOXELS)),
        }
    }
}

/// How a camera lies in a snapshot.
#[derive(Clone, Copy)]
struct Placement {
    /// In the finest voxels.
    volume_from_camera: Matrix3x4<f32>,
    /// In metres, at the finest level.
    band: f32,
    coarsest: i32,
}

impl Placement {
    fn new(Snapshot { odom_from_volume, settings, .. }: &Snapshot, odom_from_camera: &Isometry3<f64>) -> Self {
        let matrix = odom_from_volume.0.inv_mul(odom_from_camera).to_matrix() / settings.voxel;
        Self {
            volume_from_camera: matrix.fixed_rows::<3>(0).into_owned().cast(),
            band: (settings.band * settings.voxel) as f32,
            coarsest: i32::from(settings.levels) - 1,
        }
    }

    /// Those that readings were fused at.
    #[inline(always)]
    fn levels<S: Simd>(&self, readings: f32x16<S>) -> i32x16<S> {
        ((readings.bitcast::<i32x16<S>>() >> 23) - 127).max(0).min(self.coarsest)
    }

    /// Of the points at some depths along the rays `(x, y, 1)`.
    #[inline(always)]
    fn locate<S: Simd>(&self, [x, y]: [f32x16<S>; 2], depths: f32x16<S>, levels: i32x16<S>) -> Places<S> {
        let (matrix, shrink) = (&self.volume_from_camera, ((-levels + 127) << 23).bitcast::<f32x16<S>>());
        let (mut first, mut along) = ([levels; 3], [depths; 3]);
        for axis in 0..3 {
            let ray = x.mul_add(matrix[(axis, 0)], y.mul_add(matrix[(axis, 1)], matrix[(axis, 2)]));
            let at = ray.mul_add(depths, matrix[(axis, 3)]).mul_sub(shrink, 0.5);
            (first[axis], along[axis]) = (at.floor().to_int(), at - at.floor());
        }
        let shift = CHUNK_VOXELS.ilog2();
        let tags = (first[0] >> shift) + (first[1] >> shift << 10) + (first[2] >> shift << 20) + (levels << 30);
        Places { levels, first, along, tags }
    }

    /// The chunks round a frame's readings.
    fn open(
        &self,
        level: Level,
        volume: &Volume,
        depth: &Plane,
        patience: Patience,
    ) -> FxHashMap<ChunkKey, Arc<Chunk>> {
        let mut keys = FxHashSet::default();
        dispatch!(level, simd => for y in (0..depth.height).step_by(2) {
            for (x, readings) in (0..).step_by(16).zip(depth.values[y * depth.width..][..depth.width].chunks(16)) {
                let readings = padded(simd, readings);
                let places = self.locate(depth.rays(simd, x, y), readings, self.levels(readings));
                let usable = readings.simd_gt(0.0).to_bitmask();
                let repeated = places.tags.simd_eq(places.tags.shift_elements_right::<1>(0)).to_bitmask() & usable << 1;
                keys.extend(slots(usable & !repeated).map(|lane| places.chunk(lane)));
            }
        });
        let at_hand = |key| volume.get(key).filter(|entry| patience == Patience::Wait || entry.is_open());
        // A chunk that cannot be read is the store's to tell of.
        keys.into_iter().filter_map(|key| Some((key, at_hand(key)?.load().ok()?))).collect()
    }
}

/// The part of a snapshot round a frame's readings.
struct Field<'a> {
    placement: Placement,
    colors: Colors,
    reaches: FxHashMap<ChunkKey, Box<Reach<'a>>>,
    nothing: Reach<'a>,
}

impl<'a> Field<'a> {
    fn new(placement: Placement, colors: Colors, chunks: &'a FxHashMap<ChunkKey, Arc<Chunk>>) -> Self {
        let nothing = [Brick::unobserved(); _];
        let reach = |&key: &ChunkKey| {
            let mut reach = Box::new(nothing);
            for next in 0..8 {
                let offset = [next & 1, next >> 1 & 1, next >> 2];
                let at = std::array::from_fn(|a| key.at[a] + offset[a] as i32);
                let Some(chunk) = chunks.get(&ChunkKey { at, ..key }) else { continue };
                let firsts = [0x1111_1111_1111_1111, 0x000f_000f_000f_000f, 0xffff];
                let reached = (0..3).filter(|&a| offset[a] == 1).fold(chunk.mask(), |mask, a| mask & firsts[a]);
                for (slot, brick) in slots(reached).filter_map(|slot| Some((slot, chunk.brick(slot)?))) {
                    let [x, y, z] = [0, 1, 2].map(|a| 4 * offset[a] + (slot >> (2 * a) & 3));
                    reach[25 * z + 5 * y + x] = brick;
                }
            }
            (key, reach)
        };
        Self { placement, colors, reaches: chunks.keys().map(reach).collect(), nothing }
    }

    /// By trilinear interpolation, with the distance in bands as its `depth`.
    #[inline(always)]
    fn sample<S: Simd, const COLOR: bool>(&self, places: &Places<S>, wanted: mask32x16<S>) -> Hits<S> {
        let simd = places.tags.simd;
        // For the first and the last voxel on each axis: its brick in the reach, above nine bits for its index there.
        let mut parts = [[places.tags; 2]; 3];
        for (axis, stride) in [1, 5, 25].into_iter().enumerate() {
            for (last, part) in (0..2i32).zip(&mut parts[axis]) {
                let at = (places.first[axis] & (CHUNK_VOXELS - 1)) + last;
                *part = (at >> 3) * (stride << 9) + ((at & 7) << (3 * axis as u32));
            }
        }
        let [mut indices, mut voxels, mut colors] = [[[0; 16]; 8]; 3];
        for (corner, indices) in indices.iter_mut().enumerate() {
            (parts[0][corner & 1] + parts[1][corner >> 1 & 1] + parts[2][corner >> 2]).store_array(indices);
        }
        let (mut left, zero) = (wanted.to_bitmask(), f32x16::splat(simd, 0.0));
        while left != 0 {
            let first = left.trailing_zeros() as usize % 16;
            let reach = self.reaches.get(&places.chunk(first)).map_or(&self.nothing, |reach| reach);
            let alike = places.tags.simd_eq(places.tags[first]).to_bitmask() & left;
            for lane in slots(alike).map(|lane| lane % 16) {
                for corner in 0..8 {
                    let index = indices[corner][lane] as usize;
                    let (brick, index) = (reach[index / SIDE.pow(3) % reach.len()], index % SIDE.pow(3));
                    voxels[corner][lane] = bytemuck::cast(brick.voxels[index]);
                    if COLOR {
                        colors[corner][lane] = bytemuck::cast(brick.colors[index]);
                    }
                }
            }
            left &= !alike;
        }
        let (mut distances, mut greys, mut weight) = ([zero; 8], [zero; 8], i32x16::splat(simd, Voxel::MAX_WEIGHT));
        for corner in 0..8 {
            let (voxels, colors) =
                (i32x16::load_array_ref(simd, &voxels[corner]), i32x16::load_array_ref(simd, &colors[corner]));
            (distances[corner], weight) = ((voxels >> 16).to_float(), weight.min(voxels & Voxel::MAX_WEIGHT));
            greys[corner] = colors.simd_lt(0).select(brightnesses(colors), zero + f32::NAN);
        }
        let depth = interpolate(distances, &places.along) * (Voxel::BAND as f32).recip();
        let grey = if COLOR { interpolate(greys, &places.along) } else { zero + f32::NAN };
        Hits { depth, grey, weight: weight.to_float() }
    }

    /// The surface within a band of each reading along the rays `(x, y, 1)`.
    #[inline(always)]
    fn hits<S: Simd>(&self, rays: [f32x16<S>; 2], readings: f32x16<S>) -> Hits<S> {
        let (placement, one) = (&self.placement, f32x16::splat(readings.simd, 1.0));
        let levels = placement.levels(readings);
        let band = ((levels + 127) << 23).bitcast::<f32x16<S>>() * placement.band;
        let first = self.sample::<S, false>(&placement.locate(rays, readings, levels), readings.simd_gt(0.0));
        let next = first.depth.mul_add(band, readings);
        let (places, met) = (placement.locate(rays, next, levels), first.weight.simd_gt(0.0));
        let second = match self.colors {
            Colors::Map => self.sample::<S, true>(&places, met),
            Colors::Frame => self.sample::<S, false>(&places, met),
        };
        // Seen from elsewhere, the field is steeper or flatter along a ray than distance is.
        let slope = first.depth.abs().simd_gt(0.02).select((one - second.depth / first.depth).max(0.5).min(3.0), one);
        let weight = second.depth.abs().simd_lt(0.5).select(second.weight, f32x16::splat(readings.simd, 0.0));
        Hits { depth: next + second.depth * band / slope, grey: second.grey, weight }
    }
}

#[inline(always)]
fn interpolate<S: Simd>(mut corners: [f32x16<S>; 8], along: &[f32x16<S>; 3]) -> f32x16<S> {
    for (axis, &along) in along.iter().enumerate() {
        for at in 0..4 >> axis {
            corners[at] = (corners[2 * at + 1] - corners[2 * at]).mul_add(along, corners[2 * at]);
        }
    }
    corners[0]
}

/// The depth and the brightness that the fields show of sixteen readings. Fields count by their weights.
#[inline(always)]
fn mean_hits<S: Simd>(fields: &[Field], rays: [f32x16<S>; 2], readings: f32x16<S>) -> [f32x16<S>; 2] {
    let zero = f32x16::splat(readings.simd, 0.0);
    let mut sum = Hits { depth: zero, grey: zero, weight: zero };
    for field in fields {
        let Hits { depth, grey, weight } = field.hits(rays, readings);
        sum.depth += weight.simd_gt(0.0).select(depth * weight, zero);
        sum.grey += weight.simd_gt(0.0).select(grey * weight, zero);
        sum.weight += weight;
    }
    [sum.weight.simd_gt(0.0).select(sum.depth / sum.weight, readings), sum.grey / sum.weight]
}

/// The depth and the brightness of the map, at the pixels of a frame's finest depth.
pub(super) fn cast(
    level: Level,
    map: &[Snapshot],
    odom_from_camera: &Isometry3<f64>,
    (frame, colors): (&Images, Colors),
    patience: Patience,
) -> [Plane; 2] {
    let (mut depth, mut grey, readings) = (frame.depth[0].clone(), frame.depth[0].clone(), &frame.depth[0]);
    let open = |snapshot: &Snapshot| {
        let placement = Placement::new(snapshot, odom_from_camera);
        (placement, placement.open(level, &snapshot.volume, readings, patience))
    };
    let opened: Vec<_> = map.iter().map(open).collect();
    let fields: Vec<_> = opened.iter().map(|(placement, chunks)| Field::new(*placement, colors, chunks)).collect();
    let color = frame.grey.as_ref().map(|(grey, color_from_depth)| (&grey[0], color_from_depth.cast::<f32>()));
    let rows =
        depth.values.par_chunks_mut(readings.width.max(1)).zip(grey.values.par_chunks_mut(readings.width.max(1)));
    rows.enumerate().with_min_len(8).for_each(|(y, (depths, greys))| {
        dispatch!(level, simd => {
            for (x, (depths, greys)) in (0..).step_by(16).zip(depths.chunks_mut(16).zip(greys.chunks_mut(16))) {
                let [depth, grey] = mean_hits(&fields, readings.rays(simd, x, y), padded(simd, depths));
                depths.copy_from_slice(&depth.to_array()[..depths.len()]);
                greys.copy_from_slice(&grey.to_array()[..greys.len()]);
            }
        });
        let Some((image, color_from_depth)) = color else { return };
        for (x, (&depth, grey)) in depths.iter().zip(greys).enumerate() {
            if grey.is_nan() & (depth > 0.0) {
                *grey = image.at(&color_from_depth.transform_point(&readings.point(x, y, depth).into()).coords);
            }
        }
    });
    [depth, grey]
}
