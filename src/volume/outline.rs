//! Weighted points on a volume's surface, about one for each grain of it: what submaps are registered by.

use bytes::Bytes;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::beams::Point;
use super::space::cell_of;
use super::{Brick, ChunkKey, SIDE, Volume, Voxel};
use crate::Result;
use crate::config::VolumeSettings;
use crate::paging::{Content, Kind, columns, slots};

/// A voxel's weight at which it counts half.
const HALF_WEIGHT: f32 = 64.0;
/// Normals whose mean is shorter belong to no one plane.
const FLAT: f32 = 0.85;
/// The chunks that are open at once.
const BATCH: usize = 32;
/// A surface that is no higher, in voxels, may be what a 2D scanner saw.
const THIN: f32 = 8.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SurfacePoint {
    /// In metres.
    pub at: Point,
    normal: [i8; 3],
    pub weight: u8,
}

impl SurfacePoint {
    pub fn new(at: Point, normal: Point, weight: u8) -> Self {
        Self { at, normal: normal.map(|part| (part * 127.0).round() as i8).into(), weight }
    }

    /// It points into free space.
    pub fn normal(&self) -> Point {
        Point::from(self.normal.map(f32::from)).try_normalize(0.0).unwrap_or(Point::z())
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Outline {
    /// In metres.
    pub grain: f32,
    pub points: Vec<SurfacePoint>,
}

#[derive(Clone, Copy, Default)]
struct Sum {
    /// From the cell's corner.
    offset: Point,
    normal: Point,
    weight: f32,
}

/// By cell, and by the axis and sign that the normal is nearest to. So each face of a corner gets a point.
type Sums = FxHashMap<([i32; 3], u8), Sum>;

impl Outline {
    /// In square metres, where what was hardly seen counts for less.
    pub fn area(&self) -> f64 {
        self.points.iter().map(|point| f64::from(point.weight)).sum::<f64>() / 255.0 * f64::from(self.grain).powi(2)
    }

    pub fn of(volume: &Volume, settings: &VolumeSettings, grain: f32) -> Result<Self> {
        let outline = Self::along(3, volume, settings, grain)?;
        let heights = || outline.points.iter().map(|point| point.at.z);
        if heights().fold(f32::MIN, f32::max) - heights().fold(f32::MAX, f32::min) > THIN * settings.voxel as f32 {
            return Ok(outline);
        }
        // A level 2D scanner's voxels mostly have no neighbour above or below. A bare floor has no slope but that.
        let upright = Self::along(2, volume, settings, grain)?;
        Ok(if upright.points.len() > outline.points.len() { upright } else { outline })
    }

    /// With normals from the slopes along so many axes.
    fn along(axes: usize, volume: &Volume, settings: &VolumeSettings, grain: f32) -> Result<Self> {
        let (mut keys, mut all) = (Vec::from_iter(volume.entries().iter().map(|entry| entry.key)), Sums::default());
        keys.sort_unstable();
        for batch in keys.chunks(BATCH) {
            let sums: Vec<_> =
                batch.par_iter().map(|&key| sums_of(volume, key, settings, grain, axes)).collect::<Result<_>>()?;
            for (key, Sum { offset, normal, weight }) in sums.into_iter().flatten() {
                let sum = all.entry(key).or_default();
                *sum = Sum { offset: sum.offset + offset, normal: sum.normal + normal, weight: sum.weight + weight };
            }
        }
        let mut all = Vec::from_iter(all);
        all.sort_unstable_by_key(|&(key, _)| key);
        // Half of the voxels are looked at, in a layer two deep.
        let whole = (grain / settings.voxel as f32).powi(2) / 2.0;
        let point = |((cell, _), Sum { offset, normal, weight }): (([i32; 3], u8), Sum)| {
            let at = Point::from(cell.map(|at| at as f32)) * grain + offset / weight;
            let share = (weight / whole).min(1.0).sqrt();
            (normal.norm() > FLAT * weight && share > 0.05)
                .then(|| SurfacePoint::new(at, normal.normalize(), (255.0 * share) as u8))
        };
        Ok(Self { grain, points: all.into_iter().filter_map(point).collect() })
    }
}

fn sums_of(volume: &Volume, key: ChunkKey, settings: &VolumeSettings, grain: f32, axes: usize) -> Result<Sums> {
    let (chunk, mut sums) = (super::Source::load(volume, key)?, Sums::default());
    let (voxel, per_unit) =
        (settings.voxel as f32 * f32::from(1_u8 << key.level), settings.band as f32 / Voxel::BAND as f32);
    for (slot, brick) in slots(chunk.mask()).filter_map(|slot| Some((slot, chunk.brick(slot)?))) {
        let corner = Point::from(key.brick(slot).at.map(|at| (at * SIDE as i32) as f32 + 0.5));
        for index in (0..brick.voxels.len()).step_by(2).map(|index| index + (index / SIDE + index / (SIDE * SIDE)) % 2)
        {
            let Some((at, normal)) = crossing(brick, index, per_unit, axes) else { continue };
            let (at, seen) = ((corner + at) * voxel, brick.voxels[index].weight() as f32);
            let (cell, axis, weight) = (cell_of(at / grain), normal.iamax(), seen / (seen + HALF_WEIGHT));
            let sum = sums.entry((cell, 2 * axis as u8 + u8::from(normal[axis] < 0.0))).or_default();
            sum.offset += (at - Point::from(cell.map(|at| at as f32)) * grain) * weight;
            (sum.normal, sum.weight) = (sum.normal + normal * weight, sum.weight + weight);
        }
    }
    Ok(sums)
}

/// The surface within a voxel of this one, in voxels from the brick's first, and its normal.
#[inline(always)]
fn crossing(brick: &Brick, index: usize, per_unit: f32, axes: usize) -> Option<(Point, Point)> {
    let distance =
        |index: usize| Some(brick.voxels[index]).filter(|it| it.weight() > 0).map(|it| it.distance() as f32 * per_unit);
    let own = distance(index).filter(|distance| distance.abs() < 2.0)?;
    let (mut gradient, mut at) = (Point::zeros(), Point::zeros());
    for (axis, step) in [1, SIDE, SIDE * SIDE].into_iter().enumerate() {
        let place = index / step % SIDE;
        let before = (place > 0).then(|| distance(index - step)).flatten();
        let after = (place < SIDE - 1).then(|| distance(index + step)).flatten();
        let span = u8::from(before.is_some()) + u8::from(after.is_some());
        if axis < axes {
            gradient[axis] = (span > 0).then(|| (after.unwrap_or(own) - before.unwrap_or(own)) / f32::from(span))?;
        }
        at[axis] = place as f32;
    }
    let slope = gradient.norm();
    (slope > 0.4 && own.abs() < slope).then(|| (at - gradient * (own / (slope * slope)), gradient / slope))
}

impl Content for Outline {
    const KIND: Kind = Kind::Outline;

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.points.capacity() * size_of::<SurfacePoint>()
    }

    fn pack(&self) -> Vec<u8> {
        let point = |it: &SurfacePoint| {
            let position = <[f32; 3]>::from(it.at).into_iter().flat_map(f32::to_le_bytes);
            position.chain(it.normal.map(|part| part as u8)).chain([it.weight])
        };
        self.grain.to_le_bytes().into_iter().chain(self.points.iter().flat_map(point)).collect()
    }

    fn unpack(packed: &Bytes) -> Option<Self> {
        let input = &mut &packed[..];
        let grain = f32::from_le_bytes(columns::take(input)?);
        let (points, []) = input.as_chunks::<16>() else { return None };
        let point = |&[at @ .., x, y, z, weight]: &[u8; 16]| SurfacePoint {
            at: bytemuck::cast::<_, [[u8; 4]; 3]>(at).map(f32::from_le_bytes).into(),
            normal: [x, y, z].map(|part| part as i8),
            weight,
        };
        Some(Self { grain, points: points.iter().map(point).collect() })
    }

    fn absorb(&mut self, newer: &Self) {
        self.clone_from(newer);
    }
}
