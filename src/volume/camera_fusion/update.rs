//! The inner loop: the bricks of a chunk take in one frame, sixteen voxels at a time.
//!
//! It would wait for memory as long as it computes. So a brick is projected, measured and blended in turns with its
//! neighbours, and each pass asks for what a later one needs.

use fearless_simd::{f32x16, i32x16, prelude::*};
use nalgebra::{Matrix3, Matrix4, Vector3, Vector4};

use super::readings::{FULL_WEIGHT, depth_of, weight_of};
use crate::config::VolumeSettings;
use crate::paging::slots;
use crate::volume::blend::{LINE, LINES, Lines, average, tint};
use crate::volume::brick::VOXELS;
use crate::volume::lanes::{PairLookup, Projector};
use crate::volume::{Brick, BrickKey, CHUNK_VOXELS, Chunk, ChunkKey, SIDE};

/// Voxels up to this many voxels from a reading take its colour.
pub(super) const COLOR_BAND: f32 = 2.0;
/// A reading of full weight moves a colour at least this far. Eight bits would stall on smaller steps.
pub(super) const COLOR_STEP: f32 = 0.125;

/// Real poses leave frames about this many metres apart, however good the sensor.
const MISALIGNMENT: f64 = 0.01;

pub(super) struct Updater {
    pub settings: VolumeSettings,
    /// The standard deviation of a reading at 1 m.
    pub noise: f64,
    pub camera_from_volume: Matrix4<f64>,
    pub projector: Projector,
}

/// What a frame says of one brick.
#[repr(C, align(64))]
struct Evidence {
    /// First each voxel's depth, then its distance from its reading in bands.
    distances: Lines<f32>,
    /// First the reading's weight, then how far its colour counts.
    weights: Lines<f32>,
    colors: Lines<i32>,
    /// One bit for each line that gets any weight, and for each that gets any colour.
    seen: u64,
    colored: u64,
}

pub(super) struct Scratch<'a> {
    /// Of the brick that is measured and of the one before it, in turn.
    evidence: [Evidence; 2],
    pixels: PairLookup<'a, LINES>,
}

impl<'a> Scratch<'a> {
    /// `pixels` holds a reading and a colour for each pixel.
    pub fn new(pixels: &'a [u64]) -> Self {
        let zeros = [[0.0; _]; _];
        let evidence = |_| Evidence { distances: zeros, weights: zeros, colors: [[0; _]; _], seen: 0, colored: 0 };
        Self { evidence: std::array::from_fn(evidence), pixels: PairLookup::new(pixels) }
    }
}

impl Updater {
    /// An order in which chunks that follow each other need much the same pixels: to and fro in bands of the image.
    pub fn place_in_image(&self, key: ChunkKey) -> (i32, i32) {
        let side = self.settings.voxel * f64::from(CHUNK_VOXELS << key.level);
        let centre = self.camera_from_volume * (Vector3::from(key.at).cast::<f64>().add_scalar(0.5) * side).push(1.0);
        let (band, across) = ((5.0 * centre.y / centre.z + 1000.0) as i32, (1000.0 * centre.x / centre.z) as i32);
        (band, if band % 2 == 0 { across } else { !across })
    }

    #[inline(always)]
    pub fn update<S: Simd>(&self, simd: S, (key, mask): (ChunkKey, u64), chunk: &mut Chunk, scratch: &mut Scratch) {
        let voxel = self.settings.voxel * f64::from(1 << key.level);
        let (pixels, [mut own, mut earlier]) = (&mut scratch.pixels, scratch.evidence.each_mut());
        // The processor then finds the pages of all bricks side by side.
        for brick in slots(mask).filter_map(|slot| chunk.brick(slot)) {
            brick.prefetch_voxel(0);
            brick.prefetch_color(VOXELS - 1);
        }
        let mut waiting = None;
        for slot in slots(mask) {
            let colored = if waiting.is_some() { earlier.colored } else { 0 };
            let before = chunk.edit(waiting.unwrap_or(slot));
            self.project(simd, (key.brick(slot), voxel), (pixels, own), (before, colored));
            (0..LINES).for_each(|line| pixels.prefetch(line));
            if waiting.is_some() {
                earlier.blend_into(simd, before);
            }
            self.measure(simd, voxel, (pixels, own), chunk.edit(slot));
            (waiting, own, earlier) = (Some(slot), earlier, own);
        }
        if let Some(brick) = waiting.map(|slot| chunk.edit(slot)) {
            slots(earlier.colored).for_each(|line| brick.prefetch_color(line * LINE));
            earlier.blend_into(simd, brick);
        }
    }

    /// The pixel and depth of each voxel, walking the brick by constant steps in the camera's frame. Meanwhile
    /// it asks for some lines of another brick's colours.
    #[inline(always)]
    fn project<S: Simd>(
        &self,
        simd: S,
        (key, voxel): (BrickKey, f64),
        (pixels, evidence): (&mut PairLookup<LINES>, &mut Evidence),
        (other, lines): (&Brick, u64),
    ) {
        // With no branch: for a line that is not wanted, the first is asked for again.
        let fetch = |line: usize| other.prefetch_color((lines >> line & 1) as usize * line * LINE);
        let centre = |axis: usize| (f64::from(key.at[axis]) * SIDE as f64 + 0.5) * voxel;
        let first = (self.camera_from_volume * Vector4::new(centre(0), centre(1), centre(2), 1.0)).xyz().cast::<f32>();
        let steps = (self.camera_from_volume.fixed_view::<3, 3>(0, 0) * voxel).cast::<f32>();
        match self.projector.inner_matrix(simd, &first, &(steps * (SIDE - 1) as f32)) {
            Some(matrix) => walk(
                simd,
                matrix * first,
                matrix * steps,
                #[inline(always)]
                |line, point| {
                    fetch(line);
                    pixels.aim(line, self.projector.inner_pixel(point));
                    point[2].store_array(&mut evidence.distances[line]);
                },
            ),
            None => walk(
                simd,
                first,
                steps,
                #[inline(always)]
                |line, point| {
                    fetch(line);
                    pixels.aim(line, self.projector.pixel(point));
                    point[2].store_array(&mut evidence.distances[line]);
                },
            ),
        }
    }

    /// The share of the band that is filled behind a reading. A deep one averages errors out without bias, but draws a
    /// silhouette out into a flap. So it is whole only where errors reach a voxel.
    #[inline(always)]
    fn behind(&self, voxel: f64, depth: f32) -> f32 {
        let error = MISALIGNMENT.max(self.noise * f64::from(depth).powi(2));
        (error / voxel).max((2.0 / self.settings.band).max(0.5)).min(1.0) as f32
    }

    /// Turns readings into distances and weights. Meanwhile it asks for the brick's voxels.
    #[inline(always)]
    fn measure<S: Simd>(
        &self,
        simd: S,
        voxel: f64,
        (pixels, evidence): (&PairLookup<LINES>, &mut Evidence),
        brick: &Brick,
    ) {
        let behind = self.behind(voxel, evidence.distances[LINES / 2][0]);
        let per_band = (1.0 / (self.settings.band * voxel)) as f32;
        let color_band = (COLOR_BAND / self.settings.band as f32).min(1.0);
        let (mut seen_lines, mut colored_lines, zero) = (0, 0, i32x16::splat(simd, 0));
        for line in 0..LINES {
            brick.prefetch_voxel(line * LINE);
            let (readings, colors) = pixels.fetch(simd, line);
            let distance = (depth_of(readings) - f32x16::load_array_ref(simd, &evidence.distances[line])) * per_band;
            let seen = distance.simd_gt(-behind);
            let colors = distance.abs().simd_lt(color_band).select(colors, zero);
            distance.min(1.0).store_array(&mut evidence.distances[line]);
            weight_of(seen.select(readings, zero)).store_array(&mut evidence.weights[line]);
            colors.store_array(&mut evidence.colors[line]);
            seen_lines |= u64::from(seen.any_true()) << line;
            colored_lines |= u64::from(colors.simd_lt(0).any_true()) << line;
        }
        (evidence.seen, evidence.colored) = (seen_lines, colored_lines);
    }
}

impl Evidence {
    #[inline(always)]
    fn blend_into<S: Simd>(&mut self, simd: S, brick: &mut Brick) {
        let voxels: &mut Lines<i32> = bytemuck::cast_mut(&mut brick.voxels);
        for line in slots(self.seen) {
            let weight = f32x16::load_array_ref(simd, &self.weights[line]);
            let share = average(&mut voxels[line], f32x16::load_array_ref(simd, &self.distances[line]), weight);
            share.max(weight * (COLOR_STEP / FULL_WEIGHT as f32)).store_array(&mut self.weights[line]);
        }
        let colors: &mut Lines<i32> = bytemuck::cast_mut(&mut brick.colors);
        for line in slots(self.colored) {
            let seen = i32x16::load_array_ref(simd, &self.colors[line]);
            tint(&mut colors[line], seen, f32x16::load_array_ref(simd, &self.weights[line]));
        }
    }
}

/// Calls `visit` with each line of a brick, and the points of its voxels.
#[inline(always)]
fn walk<S: Simd>(simd: S, first: Vector3<f32>, steps: Matrix3<f32>, mut visit: impl FnMut(usize, [f32x16<S>; 3])) {
    let (x, y) =
        (f32x16::from_fn(simd, |lane| (lane % SIDE) as f32), f32x16::from_fn(simd, |lane| (lane / SIDE) as f32));
    let mut slab = [x; 3];
    for axis in 0..3 {
        slab[axis] = x.mul_add(steps[(axis, 0)], y.mul_add(steps[(axis, 1)], first[axis]));
    }
    for z in 0..SIDE {
        let mut point = slab;
        for line in z * LINES / SIDE..(z + 1) * LINES / SIDE {
            visit(line, point);
            for axis in 0..3 {
                point[axis] += 2.0 * steps[(axis, 1)];
            }
        }
        for axis in 0..3 {
            slab[axis] += steps[(axis, 2)];
        }
    }
}
