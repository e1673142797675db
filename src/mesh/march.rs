//! Marching cubes over one brick's samples.

use fearless_simd::{Level, dispatch, i32x8, prelude::*};
use rustc_hash::FxHashMap;

use super::cases::CASES;
use super::patch::{Patch, STEPS};
use super::samples::{COUNT, Samples, UNUSABLE, WIDTH};
use crate::volume::{BrickKey, Window};

/// The colour of a surface that no colour camera saw.
const GREY: [u8; 3] = [180; 3];
/// From a cube's first sample to each of its corners.
const CORNERS: [usize; 8] = {
    let (y, z) = (WIDTH, WIDTH * WIDTH);
    [0, 1, y, y + 1, z, z + 1, z + y, z + y + 1]
};
const NONE: u16 = u16::MAX;

struct Vertex {
    position: [i16; 3],
    color: [u8; 3],
    /// Its index in the patch, once a triangle uses it.
    index: u16,
}

/// Holds the buffers that are used again from brick to brick.
pub(super) struct Marcher<'a> {
    simd: Level,
    window: &'a Window,
    samples: Samples<'a>,
    vertices: Vec<Vertex>,
    /// The vertex on each edge, by its low sample and its axis.
    by_edge: Box<[[u16; 3]; COUNT]>,
    /// Several edges may join the same two voxels where one of them is coarser.
    by_position: FxHashMap<[i16; 3], u16>,
    patch: Patch,
}

impl<'a> Marcher<'a> {
    pub fn new(window: &'a Window) -> Self {
        let (by_edge, by_position) = (Box::new([[NONE; 3]; COUNT]), FxHashMap::default());
        Self {
            simd: Level::new(),
            window,
            samples: Samples::new(),
            vertices: Vec::new(),
            by_edge,
            by_position,
            patch: Patch::default(),
        }
    }

    pub fn march(&mut self, levels: u8, key: BrickKey) -> &Patch {
        self.reset();
        self.samples.load(self.window, levels, key);
        let (usable, behind) = self.row_masks();
        for z in 0..WIDTH - 1 {
            for y in 0..WIDTH - 1 {
                let row = z * WIDTH + y;
                let rows = [row, row + 1, row + WIDTH, row + WIDTH + 1];
                let all = |masks: &[u16]| rows.iter().fold(!0, |all, &row| all & masks[row] & masks[row] >> 1);
                let any_behind = rows.iter().fold(0, |any, &row| any | behind[row] | behind[row] >> 1);
                let mut crossed = all(&usable) & any_behind & !all(&behind);
                while crossed != 0 {
                    let x = crossed.trailing_zeros();
                    crossed &= crossed - 1;
                    let case = rows.iter().rev().fold(0, |case, &row| case << 2 | usize::from(behind[row] >> x & 3));
                    self.cube(row * WIDTH + x as usize, case);
                }
            }
        }
        self.order_vertices();
        &self.patch
    }

    fn reset(&mut self) {
        if !self.vertices.is_empty() {
            self.by_edge.fill([NONE; 3]);
        }
        self.vertices.clear();
        self.by_position.clear();
        self.patch.vertices.clear();
        self.patch.colors.clear();
        self.patch.triangles.clear();
    }

    /// For each row along x, one bit a sample: whether it is usable, and whether it lies behind the surface.
    fn row_masks(&self) -> ([u16; WIDTH * WIDTH], [u16; WIDTH * WIDTH]) {
        let (mut usable, mut behind) = ([0; WIDTH * WIDTH], [0; WIDTH * WIDTH]);
        dispatch!(self.simd, simd => {
            for (row, distances) in self.samples.distances().as_chunks::<WIDTH>().0.iter().enumerate() {
                for start in [0, WIDTH - 8] {
                    let distances = i32x8::from_slice(simd, &distances[start..start + 8]);
                    usable[row] |= (distances.simd_gt(UNUSABLE).to_bitmask() as u16) << start;
                    behind[row] |= (distances.simd_lt(0).to_bitmask() as u16) << start;
                }
            }
        });
        (usable, behind)
    }

    fn cube(&mut self, low: usize, case: usize) {
        let case = &CASES[case];
        let mut found = [0; 12];
        for (found, edge) in found.iter_mut().zip(&case.edges) {
            let (sample, axis) = (low + CORNERS[usize::from(edge.corner)], usize::from(edge.axis));
            if self.by_edge[sample][axis] == NONE {
                self.by_edge[sample][axis] = self.add_vertex(sample, axis);
            }
            *found = self.by_edge[sample][axis];
        }
        for &[a, b, c] in &case.triangles {
            let (a, b, c) = (found[usize::from(a)], found[usize::from(b)], found[usize::from(c)]);
            if a != b && b != c && c != a {
                self.patch.triangles.push([a, b, c]);
            }
        }
    }

    /// Adds the vertex where the distance crosses zero between the centres of two neighbouring samples' voxels.
    fn add_vertex(&mut self, low: usize, axis: usize) -> u16 {
        let high = low + CORNERS[1 << axis];
        let (a, b) = (voxel_of(low), voxel_of(high));
        let (a_distance, b_distance) = (self.samples.distances()[low], self.samples.distances()[high]);
        let (a_rise, b_rise) = (self.samples.rises()[low], self.samples.rises()[high]);
        // Off the ends, so that no two edges' vertices fall together.
        let part =
            ((STEPS as f32 * a_distance as f32 / (a_distance - b_distance) as f32 + 0.5) as i32).clamp(1, STEPS - 1);
        let next = self.vertices.len() as u16;
        let mut position = [0; 3];
        if a_rise | b_rise == 0 {
            for at in 0..3 {
                position[at] = (a[at] * STEPS + STEPS / 2 + (b[at] - a[at]) * part) as i16;
            }
        } else {
            let centre = |voxel: i32, rise: u8| ((voxel >> rise) * STEPS + STEPS / 2) << rise;
            // Rounded to the steps of the finer voxel, which every patch that holds this vertex can express.
            let finer = a_rise.min(b_rise);
            for at in 0..3 {
                let (from, to) = (centre(a[at], a_rise), centre(b[at], b_rise));
                position[at] = (from + ((((to - from) >> finer) * part + STEPS / 2).div_euclid(STEPS) << finer)) as i16;
            }
            let known = *self.by_position.entry(position).or_insert(next);
            if known != next {
                return known;
            }
        }
        let color = self.samples.color(a, a_rise).mix(self.samples.color(b, b_rise), (part * (256 / STEPS)) as u32);
        self.vertices.push(Vertex { position, color: color.get().unwrap_or(GREY), index: NONE });
        next
    }

    /// Puts the vertices into the patch in the order in which the triangles first use them.
    fn order_vertices(&mut self) {
        for corner in self.patch.triangles.as_flattened_mut() {
            let vertex = &mut self.vertices[usize::from(*corner)];
            if vertex.index == NONE {
                vertex.index = self.patch.vertices.len() as u16;
                self.patch.vertices.push(vertex.position);
                self.patch.colors.push(vertex.color);
            }
            *corner = vertex.index;
        }
    }
}

/// A sample's voxel, counted from the brick's low corner.
#[inline(always)]
fn voxel_of(sample: usize) -> [i32; 3] {
    let (sample, width) = (sample as u32, WIDTH as u32);
    [(sample % width) as i32 - 1, (sample / width % width) as i32 - 1, (sample / (width * width)) as i32 - 1]
}
