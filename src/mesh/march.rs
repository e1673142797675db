//! Marching cubes over one brick's samples.
//!
//! It goes in passes that take almost no branch on the data: the cubes name the edges at their triangles' corners, the
//! edges are numbered as they are first named, and each then gets its vertex.

use fearless_simd::{Level, dispatch, f32x16, i32x16, prelude::*, u16x16, u16x32};
use rustc_hash::FxHashMap;

use super::cases::{CASES, Edge, MOST_CORNERS};
use super::patch::{Patch, STEPS};
use super::samples::{LANES, Masks, ROWS, STRIDES, Samples, WIDTH, read_whole, voxel_of, voxels_of};
use crate::paging::slots;
use crate::volume::{Brick, BrickKey, Window};

/// The colour of a surface that no colour camera saw.
const GREY: i32 = i32::from_le_bytes([180, 180, 180, 0]);
const NONE: u16 = u16::MAX;
/// There are no more edges. It is a power of two, so that an index is cheaply kept below it.
const EDGES: usize = (4 * ROWS * LANES).next_power_of_two();

/// Holds the buffers that are used again from brick to brick.
pub(super) struct Marcher<'a> {
    pub simd: Level,
    window: &'a Window,
    samples: Samples<'a>,
    /// The edge at each corner of each triangle.
    corners: Vec<Edge>,
    /// The edge of each vertex.
    edges: Box<[Edge; EDGES]>,
    /// The vertex on each edge. All are [`NONE`] between bricks.
    by_edge: Box<[u16; EDGES]>,
    /// Several edges may join the same two voxels where one of them is coarser.
    by_position: FxHashMap<[i16; 3], u16>,
    /// Each vertex that repeats another, with that one.
    twins: Vec<(u16, u16)>,
    patch: Patch,
    spare: Patch,
}

impl<'a> Marcher<'a> {
    pub fn new(window: &'a Window) -> Self {
        let (by_position, twins, patch, spare) = Default::default();
        Self {
            simd: Level::new(),
            window,
            samples: Samples::new(),
            corners: vec![0; (WIDTH - 1).pow(3) * MOST_CORNERS],
            edges: Box::new([0; _]),
            by_edge: Box::new([NONE; _]),
            by_position,
            twins,
            patch,
            spare,
        }
    }

    /// The voxels of `next` are fetched into the cache meanwhile.
    pub fn march(&mut self, levels: u8, key: BrickKey, next: Option<BrickKey>) -> &Patch {
        dispatch!(self.simd, simd => {
            self.samples.load(simd, self.window, levels, key);
            let corners = self.name_corners(simd);
            let vertices = self.number_edges(corners);
            self.place_vertices(simd, vertices, read_whole(self.window, next.filter(|_| vertices > 0)));
        });
        if !self.by_position.is_empty() {
            self.join_twins();
        }
        &self.patch
    }

    /// Returns how many corners there are.
    #[inline(always)]
    fn name_corners<S: Simd>(&mut self, simd: S) -> usize {
        let (Samples { usable, behind, .. }, cases, mut count) = (&self.samples, &*CASES, 0);
        let mut crossed: Masks = [0; _];
        for (row, crossed) in crossed[..ROWS - WIDTH - 1].iter_mut().enumerate() {
            let all = |masks: &Masks| masks[row] & masks[row + 1] & masks[row + WIDTH] & masks[row + WIDTH + 1];
            let (usable, all) = (all(usable), all(behind));
            let any = behind[row] | behind[row + 1] | behind[row + WIDTH] | behind[row + WIDTH + 1];
            *crossed = usable & usable >> 1 & (any | any >> 1) & !(all & all >> 1);
        }
        crossed[WIDTH - 1..].iter_mut().step_by(WIDTH).for_each(|last| *last = 0);
        for (word, rows) in crossed.as_chunks::<4>().0.iter().enumerate() {
            for bit in slots(rows.iter().rev().fold(0, |word, &row| word << LANES | u64::from(row))) {
                let (low, x) = (64 * word + bit, bit % LANES);
                let behind = &behind[low / LANES..][..WIDTH + 2];
                let pair = |row: usize| usize::from(behind[row]) >> x & 3;
                let case = &cases[pair(0) | pair(1) << 2 | pair(WIDTH) << 4 | pair(WIDTH + 1) << 6];
                (u16x16::load_array_ref(simd, &case.corners) + 4 * low as u16)
                    .store_slice(&mut self.corners[count..][..MOST_CORNERS]);
                count += case.count;
                self.samples.prefetch_color(low);
                self.samples.prefetch_color(low + STRIDES[1] + STRIDES[2]);
            }
        }
        count
    }

    /// Makes the triangles, and returns how many vertices they have.
    #[inline(always)]
    fn number_edges(&mut self, corners: usize) -> usize {
        self.patch.triangles.resize(corners / 3, [0; 3]);
        let (by_edge, edges, mut count) = (&mut *self.by_edge, &mut *self.edges, 0_u32);
        for (index, &edge) in self.patch.triangles.as_flattened_mut().iter_mut().zip(&self.corners) {
            let known = &mut by_edge[usize::from(edge) % EDGES];
            let is_new = *known == NONE;
            *known = count.min((*known).into()) as u16;
            (*index, edges[count as usize % EDGES]) = (*known, edge);
            count += u32::from(is_new);
        }
        count as usize
    }

    /// Each lies where the distance crosses zero between the centres of two neighbouring samples' voxels.
    #[inline(always)]
    fn place_vertices<S: Simd>(&mut self, simd: S, count: usize, next: [&Brick; 2]) {
        let Self { samples, edges, by_edge, by_position, twins, patch: Patch { vertices, colors, .. }, .. } = self;
        edges[..count].iter().for_each(|&edge| by_edge[usize::from(edge) % EDGES] = NONE);
        // Any edge serves to fill the last vector up.
        let (whole, any) = (count.next_multiple_of(16), edges[0]);
        edges[count..whole].fill(any);
        vertices.resize(whole, [0; 3]);
        colors.resize(whole, [0; 3]);
        let outputs = vertices.as_chunks_mut::<16>().0.iter_mut().zip(colors.as_chunks_mut::<16>().0);
        for (first, ((vertices, colors), edges)) in (0..).step_by(16).zip(outputs.zip(edges.as_chunks::<16>().0)) {
            (first..64.min(first + 16)).for_each(|line| next[line / 32].prefetch_voxel(line % 32 * LANES));
            let edges = i32x16::from_fn(simd, |lane| edges[lane].into());
            let (low, axes, zero) = (edges >> 2, edges & 3, i32x16::splat(simd, 0));
            let strides = axes.simd_eq(1).select(zero + STRIDES[1] as i32, zero + STRIDES[2] as i32);
            let high = low + axes.simd_eq(0).select(zero + 1, strides);
            let ((a, a_rises), (b, b_rises)) = (samples.distances(low), samples.distances(high));
            let parts = a.to_float::<f32x16<S>>() * STEPS as f32 / (a - b).to_float::<f32x16<S>>() + 0.5;
            // Off the ends, so that no two edges' vertices fall together.
            let parts = parts.to_int::<i32x16<S>>().max(1).min(STEPS - 1);
            let mut position = voxels_of(low);
            for (axis, at) in position.iter_mut().enumerate() {
                *at = *at * STEPS + STEPS / 2 + axes.simd_eq(axis as i32).select(parts, zero);
            }
            let mixed = mix(samples.colors(low), samples.colors(high), parts * (256 / STEPS));
            for (lane, (vertex, color)) in vertices.iter_mut().zip(colors).enumerate() {
                let [red, green, blue, _] = mixed[lane].to_le_bytes();
                *vertex = [position[0][lane] as i16, position[1][lane] as i16, position[2][lane] as i16];
                *color = [red, green, blue];
            }
            for lane in slots((a_rises | b_rises).simd_ne(0).to_bitmask()).take_while(|lane| first + lane < count) {
                let end = |sample: i32| (voxel_of(sample as usize), samples.rise(sample as usize));
                vertices[lane] = between_levels(end(low[lane]), end(high[lane]), parts[lane]);
                let index = (first + lane) as u16;
                let earliest = *by_position.entry(vertices[lane]).or_insert(index);
                twins.extend((earliest != index).then_some((index, earliest)));
            }
        }
        vertices.truncate(count);
        colors.truncate(count);
    }

    /// Drops the triangles that have twins for corners, and numbers the vertices anew as the others first use them.
    fn join_twins(&mut self) {
        self.by_position.clear();
        let Self { edges: firsts, by_edge: numbers, patch, spare, .. } = self;
        let count = patch.vertices.len();
        firsts[..count].iter_mut().zip(0..).for_each(|(first, own)| *first = own);
        self.twins.drain(..).for_each(|(twin, first)| firsts[usize::from(twin)] = first);
        let (mut kept, mut used) = (0, 0);
        for at in 0..patch.triangles.len() {
            let [a, b, c] = patch.triangles[at].map(|corner| firsts[usize::from(corner) % EDGES]);
            patch.triangles[kept] = [a, b, c];
            kept += usize::from((a != b) & (b != c) & (c != a));
        }
        patch.triangles.truncate(kept);
        for corner in patch.triangles.as_flattened_mut() {
            let number = &mut numbers[usize::from(*corner) % EDGES];
            let is_new = *number == NONE;
            *number = used.min(*number);
            (firsts[usize::from(used) % EDGES], *corner) = (*corner, *number);
            used += u16::from(is_new);
        }
        numbers[..count].fill(NONE);
        let order = firsts[..usize::from(used)].iter().map(|&vertex| usize::from(vertex));
        spare.vertices.clear();
        spare.vertices.extend(order.clone().map(|vertex| patch.vertices[vertex]));
        spare.colors.clear();
        spare.colors.extend(order.map(|vertex| patch.colors[vertex]));
        std::mem::swap(&mut patch.vertices, &mut spare.vertices);
        std::mem::swap(&mut patch.colors, &mut spare.colors);
    }
}

/// The colours `parts` 256ths of the way from `a` to `b`. Where only one was seen it is that one, and else grey.
#[inline(always)]
fn mix<S: Simd>(a: i32x16<S>, b: i32x16<S>, parts: i32x16<S>) -> i32x16<S> {
    let a = a.simd_lt(0).select(a, b.simd_lt(0).select(b, i32x16::splat(a.simd, GREY)));
    let (a, b): (u16x32<S>, u16x32<S>) = (a.bitcast(), b.simd_lt(0).select(b, a).bitcast());
    let parts: u16x32<S> = (parts << 16 | parts).bitcast();
    let rest = u16x32::splat(a.simd, 256) - parts;
    let red_and_blue = ((a & 255) * rest + (b & 255) * parts + 128) >> 8;
    (red_and_blue | ((a >> 8) * rest + (b >> 8) * parts + 128) & 0xff00).bitcast()
}

/// The point `part` steps of the way between the centres of two voxels, each so many levels up.
fn between_levels((a, a_rise): ([i32; 3], u8), (b, b_rise): ([i32; 3], u8), part: i32) -> [i16; 3] {
    let centre = |voxel: i32, rise: u8| ((voxel >> rise) * STEPS + STEPS / 2) << rise;
    // Rounded to the steps of the finer voxel, which every patch that holds this vertex can express.
    let finer = a_rise.min(b_rise);
    std::array::from_fn(|at| {
        let (from, to) = (centre(a[at], a_rise), centre(b[at], b_rise));
        (from + ((((to - from) >> finer) * part + STEPS / 2).div_euclid(STEPS) << finer)) as i16
    })
}
