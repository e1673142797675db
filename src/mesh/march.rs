//! Marching cubes over one brick's samples.

use rustc_hash::FxHashMap;

use super::cases::{CASES, Edge};
use super::patch::{Patch, STEPS};
use super::samples::{COUNT, Samples, UNUSABLE, WIDTH, place};
use crate::volume::{BrickKey, Volume};

/// The colour of a surface that no colour camera saw.
const GREY: [u8; 3] = [180; 3];
const NONE: u16 = u16::MAX;

struct Vertex {
    position: [i16; 3],
    color: [u8; 3],
    /// Its index in the patch, once a triangle uses it.
    index: u16,
}

/// Holds the buffers that are used again from brick to brick.
pub(super) struct Marcher<'a> {
    samples: Samples<'a>,
    vertices: Vec<Vertex>,
    /// The vertex on each edge, by its low sample and its axis.
    by_edge: Box<[[u16; 3]; COUNT]>,
    /// Several edges may join the same two voxels where one of them is coarser.
    by_position: FxHashMap<[i16; 3], u16>,
    patch: Patch,
}

impl<'a> Marcher<'a> {
    pub fn new() -> Self {
        let (by_edge, by_position) = (Box::new([[NONE; 3]; COUNT]), FxHashMap::default());
        Self { samples: Samples::new(), vertices: Vec::new(), by_edge, by_position, patch: Patch::default() }
    }

    pub fn march(&mut self, volume: &'a Volume, key: BrickKey) -> &Patch {
        self.reset();
        self.samples.load(volume, key);
        let (usable, behind) = self.row_masks();
        for z in 0..WIDTH - 1 {
            for y in 0..WIDTH - 1 {
                let rows = [0, 1, WIDTH, WIDTH + 1].map(|step| z * WIDTH + y + step);
                let all = |masks: &[u16]| rows.iter().fold(!0, |all, &row| all & masks[row] & masks[row] >> 1);
                let any_behind = rows.iter().fold(0, |any, &row| any | behind[row] | behind[row] >> 1);
                let mut crossed = all(&usable) & any_behind & !all(&behind);
                while crossed != 0 {
                    let x = crossed.trailing_zeros();
                    crossed &= crossed - 1;
                    let case = rows.iter().rev().fold(0, |case, &row| case << 2 | usize::from(behind[row] >> x & 3));
                    self.cube([x as i32, y as i32, z as i32], case);
                }
            }
        }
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
        for (row, distances) in self.samples.distances().as_chunks::<WIDTH>().0.iter().enumerate() {
            for (x, &distance) in distances.iter().enumerate() {
                usable[row] |= u16::from(distance != UNUSABLE) << x;
                behind[row] |= u16::from(distance < 0) << x;
            }
        }
        (usable, behind)
    }

    fn cube(&mut self, low: [i32; 3], case: usize) {
        let case = &CASES[case];
        let mut found = [0; 12];
        for (found, &edge) in found.iter_mut().zip(&case.edges) {
            *found = self.vertex(low, edge);
        }
        for triangle in &case.triangles {
            let [a, b, c] = triangle.map(|corner| found[usize::from(corner)]);
            if a != b && b != c && c != a {
                let triangle = [self.emit(a), self.emit(b), self.emit(c)];
                self.patch.triangles.push(triangle);
            }
        }
    }

    fn emit(&mut self, vertex: u16) -> u16 {
        let vertex = &mut self.vertices[usize::from(vertex)];
        if vertex.index == NONE {
            vertex.index = self.patch.vertices.len() as u16;
            self.patch.vertices.push(vertex.position);
            self.patch.colors.push(vertex.color);
        }
        vertex.index
    }

    fn vertex(&mut self, cube: [i32; 3], Edge { corner, axis }: Edge) -> u16 {
        let low: [i32; 3] = std::array::from_fn(|a| cube[a] + i32::from(corner >> a & 1));
        let (slot, axis) = (place(low), usize::from(axis));
        if self.by_edge[slot][axis] == NONE {
            let high = std::array::from_fn(|a| low[a] + i32::from(a == axis));
            let (vertex, coarse) = self.crossing(low, high);
            let next = self.vertices.len() as u16;
            self.by_edge[slot][axis] =
                if coarse { *self.by_position.entry(vertex.position).or_insert(next) } else { next };
            if self.by_edge[slot][axis] == next {
                self.vertices.push(vertex);
            }
        }
        self.by_edge[slot][axis]
    }

    /// Where the distance crosses zero between the centres of two samples' voxels, and whether either is coarser.
    fn crossing(&self, low: [i32; 3], high: [i32; 3]) -> (Vertex, bool) {
        let [(a, a_distance, a_rise), (b, b_distance, b_rise)] = [low, high]
            .map(|at| (at.map(|at| at - 1), self.samples.distances()[place(at)], self.samples.rises()[place(at)]));
        // Off the ends, so that no two edges' vertices fall together.
        let part = (STEPS as f32 * a_distance as f32 / (a_distance - b_distance) as f32 + 0.5) as i32;
        let part = part.clamp(1, STEPS - 1);
        let centre = |voxel: i32, rise: u8| ((voxel >> rise) * STEPS + STEPS / 2) << rise;
        // Rounded to the steps of the finer voxel, which every patch that holds this vertex can express.
        let finer = a_rise.min(b_rise);
        let position = std::array::from_fn(|axis| {
            let (from, to) = (centre(a[axis], a_rise), centre(b[axis], b_rise));
            (from + ((((to - from) >> finer) * part + STEPS / 2).div_euclid(STEPS) << finer)) as i16
        });
        let color = self.samples.color(a, a_rise).mix(self.samples.color(b, b_rise), part, STEPS);
        (Vertex { position, color: color.get().unwrap_or(GREY), index: NONE }, a_rise > 0 || b_rise > 0)
    }
}
