//! Takes voxels into another frame by trilinear interpolation, each level on its own.

use std::sync::Arc;

use nalgebra::Vector3;

use super::beams::Point;
use super::brick::VOXELS;
use super::{Brick, BrickKey, BrickSet, Chunk, ChunkKey, Rgb, SIDE, Volume, Voxel};
use crate::Result;
use crate::paging::slots;

/// Between two frames, in metres. It must be nearly rigid.
pub(crate) type Mapping<'a> = &'a (dyn Fn([f64; 3]) -> [f64; 3] + Sync);

/// The source bricks that one brick may draw on, along each axis.
const SPAN: usize = 4;

/// The bricks of the other frame that a volume's own reach into. `voxel` is the finest, in metres.
pub(crate) fn footprint(volume: &Volume, voxel: f64, target_from_source: Mapping) -> BrickSet {
    let mut bricks = BrickSet::default();
    for entry in volume.entries() {
        let side = voxel * (SIDE << entry.key.level) as f64;
        let moved = |at: Vector3<f64>| Vector3::from(target_from_source((at * side).into())) / side;
        let centre = |slot| Vector3::from(entry.key.brick(slot).at.map(|at| f64::from(at) + 0.5));
        // From the first voxel's centre to the last's.
        let axes = (0..3).map(|axis| (moved(centre(0) + Vector3::ith(axis, 1.0)) - moved(centre(0))).abs());
        let half = axes.sum::<Vector3<f64>>() * (0.5 - 0.5 / SIDE as f64);
        for at in slots(entry.mask).map(|slot| moved(centre(slot))) {
            let [low, high] = [at - half, at + half].map(|corner| corner.map(|at| at.floor() as i32).into());
            bricks.insert_box(entry.key.level, low, high);
        }
    }
    bricks
}

/// Some bricks of a chunk of the other frame.
pub(crate) fn resample(
    (key, mask): (ChunkKey, u64),
    voxel: f64,
    source_from_target: Mapping,
    load: impl Fn(ChunkKey) -> Result<Arc<Chunk>>,
) -> Result<Chunk> {
    let (voxel, mut chunk) = (voxel * f64::from(1 << key.level), Chunk::default());
    let (mut lattice, mut open) = ([None; 125], Vec::<(ChunkKey, Arc<Chunk>)>::new());
    chunk.grow(mask);
    for slot in slots(mask) {
        // In source voxels, whose centres lie at whole numbers. Bricks share their corners, so no seam opens.
        let corners: [Vector3<f64>; 8] = std::array::from_fn(|n| {
            let at: [usize; 3] = std::array::from_fn(|a| (slot >> (2 * a) & 3) + (n >> a & 1));
            *lattice[(at[2] * 5 + at[1]) * 5 + at[0]].get_or_insert_with(|| {
                let at = std::array::from_fn(|a| (f64::from(key.at[a]) * 4.0 + at[a] as f64) * SIDE as f64 * voxel);
                (Vector3::from(source_from_target(at)) / voxel).add_scalar(-0.5)
            })
        });
        let [low, high] =
            [Vector3::inf, Vector3::sup].map(|pick| corners.iter().fold(corners[0], |all, at| pick(&all, at)));
        let [low, high] = [low, high.add_scalar(1.0)].map(|at| at.map(|at| (at / SIDE as f64).floor() as i32));
        let source = |n: usize| {
            let at = low + Vector3::new(n % SPAN, n / SPAN % SPAN, n / (SPAN * SPAN)).cast();
            (at <= high).then(|| BrickKey { level: key.level, at: at.into() }.in_chunk())
        };
        for (key, _) in (0..SPAN.pow(3)).filter_map(source) {
            if !open.iter().any(|(known, _)| *known == key) {
                open.push((key, load(key)?));
            }
        }
        let brick = |(key, slot)| open.iter().find(|(known, _)| *known == key)?.1.brick(slot);
        let sources = std::array::from_fn(|n| source(n).and_then(brick));
        fill(chunk.edit(slot), corners.map(|at| (at - low.cast() * SIDE as f64).cast()), &sources);
    }
    Ok(chunk)
}

type Sources<'a> = [Option<&'a Brick>; SPAN * SPAN * SPAN];

fn fill(brick: &mut Brick, corners: [Point; 8], sources: &Sources) {
    let share = |at: usize| (at as f32 + 0.5) / SIDE as f32;
    for row in 0..VOXELS / SIDE {
        let (y, z) = (share(row % SIDE), share(row / SIDE));
        let [start, end] =
            [0, 1].map(|x| corners[x].lerp(&corners[x + 2], y).lerp(&corners[x + 4].lerp(&corners[x + 6], y), z));
        for x in 0..SIDE {
            if let Some(found) = interpolate(start.lerp(&end, share(x)), sources) {
                (brick.voxels[row * SIDE + x], brick.colors[row * SIDE + x]) = found;
            }
        }
    }
}

/// Over the observed voxels round a point, if they include the nearest and make up half of it. So the observed space
/// neither grows nor shrinks.
#[inline(always)]
fn interpolate(at: Point, sources: &Sources) -> Option<(Voxel, Rgb)> {
    let fetch = |[x, y, z]: [usize; 3]| {
        let brick = sources[((z / SIDE * SPAN + y / SIDE) * SPAN + x / SIDE) % sources.len()]?;
        let index = (z % SIDE * SIDE + y % SIDE) * SIDE + x % SIDE;
        (brick.voxels[index].weight() > 0).then(|| (brick.voxels[index], brick.colors[index]))
    };
    let whole = |offset: f32| [at.x, at.y, at.z].map(|at| (at + offset) as i32 as usize % (SPAN * SIDE));
    fetch(whole(0.5))?;
    let low = whole(0.0);
    let [xs, ys, zs] = [0, 1, 2].map(|a| at[a] - low[a] as i32 as f32).map(|part| [1.0 - part, part]);
    let (mut total, mut distance, mut weight, mut color) = (0.0, 0.0, 0.0, 0_u64);
    for [x, y, z] in [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1]] {
        let Some((voxel, seen)) = fetch([low[0] + x, low[1] + y, low[2] + z]) else { continue };
        let share = xs[x] * ys[y] * zs[z];
        (total, distance, weight) =
            (total + share, distance + share * voxel.distance() as f32, weight + share * voxel.weight() as f32);
        // Four sums of 16 bits: red, green, blue and the shares.
        let spread = seen.get().map_or(0, |[r, g, b]| u64::from(r) | u64::from(g) << 16 | u64::from(b) << 32 | 1 << 48);
        color += spread * u64::from((share * 255.0) as u8);
    }
    let mean = |shift: u32| ((color >> shift & 0xffff) as f32 / (color >> 48) as f32 + 0.5) as u8;
    let color = if color >> 48 > 0 { Rgb::new([0, 16, 32].map(mean)) } else { Rgb::default() };
    (total >= 0.5).then(|| (Voxel::new((distance / total) as i32, (weight as i32).max(1)), color))
}

#[cfg(test)]
mod tests {
    use nalgebra::Isometry3;
    use rand::prelude::*;

    use super::*;
    use crate::Pose;
    use crate::config::VolumeSettings;
    use crate::volume::Source;

    #[test]
    fn a_linear_field_is_the_same_field_in_any_frame_and_none_of_it_is_lost() {
        let (random, settings) =
            (&mut SmallRng::seed_from_u64(1), VolumeSettings { voxel: 0.1, levels: 2, band: 40.0 });
        let field = |[x, y, z]: [f64; 3]| (0.6 * x - 0.8 * z + 0.1, [(100.0 + 20.0 * y) as u8, 7, 250]);
        for level in [0, 1, 0, 1] {
            let (mut volume, voxel) = (Volume::empty(), 0.1 * f64::from(1 << level));
            for n in 0..8 {
                let key = BrickKey { level, at: [0, 1, 2].map(|a| (n >> a & 1) - 1) };
                volume.paint(&settings, key, |at| Some((field(at).0, Rgb::new(field(at).1))));
            }
            let [shift, turn] = [1e5, 2.0].map(|size| Vector3::from_fn(|_, _| random.random_range(-size..size)));
            let (pose, mut count) = (Pose(Isometry3::new(shift, turn)), 0);
            let back = |at| pose.inverse().transform(at);
            for (key, mask) in footprint(&volume, 0.1, &|at| pose.transform(at)).chunks() {
                let chunk = resample((key, mask), 0.1, &back, |key| volume.load(key)).unwrap();
                for (slot, index) in slots(mask).flat_map(|slot| (0..VOXELS).map(move |index| (slot, index))) {
                    let place = |a: usize| f64::from(key.brick(slot).at[a] * 8 + (index as i32 >> (3 * a) & 7)) + 0.5;
                    let (at, brick) = (back(std::array::from_fn(|a| place(a) * voxel)), chunk.brick(slot).unwrap());
                    let (depth, found) =
                        (8.0 - at.iter().fold(0.0, |most, at| at.abs().max(most)) / voxel, brick.voxels[index]);
                    count += usize::from(found.weight() > 0);
                    assert!(depth > -1e-3 || found.weight() == 0);
                    if depth > 0.5 {
                        let distance = f64::from(found.distance()) / f64::from(Voxel::BAND) * 40.0 * voxel;
                        assert!((distance - field(at).0).abs() < 1e-3 && (999..=1000).contains(&found.weight()));
                        let color = brick.colors[index].get().unwrap();
                        assert!(color[0].abs_diff(field(at).1[0]) <= 1 && color[1..] == [7, 250]);
                    }
                }
            }
            assert!((3950..4150).contains(&count), "{count} of 4096 voxels");
        }
    }
}
