//! The distances that a brick's cubes join: its own voxels and one layer round them, each from the finest data there.
//!
//! A row of samples is one vector. A sample holds a distance in the stored units of level 0, above two bits that say
//! how many levels above the meshed brick its voxel is.

use std::ops::Range;

use fearless_simd::{f32x16, i32x8, i32x16, mask32x16, prelude::*};

use crate::paging::slots;
use crate::volume::{Brick, BrickKey, MAX_LEVELS, Rgb, SIDE, Voxel, Window, gather};

/// Samples along a block's edge.
pub(super) const WIDTH: usize = SIDE + 2;
pub(super) const ROWS: usize = WIDTH * WIDTH;
/// From a sample to the next along each axis. What a row holds beyond its samples means nothing.
pub(super) const STRIDES: [usize; 3] = [1, LANES, WIDTH * LANES];
pub(super) const LANES: usize = 16;
/// A sample that no cube of this brick may use.
const UNUSABLE: i32 = i32::MIN;

/// Samples along the edge of the block that is 0, 1, 2 and 3 levels above the brick: what interpolation reaches.
const WIDTHS: [usize; MAX_LEVELS as usize] = [WIDTH, 6, 4, 3];

/// For each sample, its voxel counted from the brick's low corner, the brick that holds it, and its index there.
static PLACES: [([i8; 3], u8, u16); ROWS * LANES] = {
    let (mut places, mut sample) = ([([0; 3], 0, 0); _], 0);
    while sample < places.len() {
        let (x, y, z) = (sample % LANES, sample / LANES % WIDTH, sample / LANES / WIDTH);
        let (x, y, z) = (x as i32 - 1, y as i32 - 1, z as i32 - 1);
        let index = (z & 7) << 6 | (y & 7) << 3 | x & 7;
        places[sample] = ([x as i8, y as i8, z as i8], neighbour([x >> 3, y >> 3, z >> 3]) as u8, index as u16);
        sample += 1;
    }
    places
};

/// The two bricks of which meshing one reads every cache line: itself, and the next along x.
pub(super) fn read_whole(volume: &Window, key: Option<BrickKey>) -> [&Brick; 2] {
    let mut bricks = [Brick::unobserved(); 2];
    if let Some(BrickKey { level, at: [x, y, z] }) = key {
        volume.visit_box(level, [x, y, z], [x + 1, y, z], |at, brick| bricks[usize::from(at[0] != x)] = brick);
    }
    bricks
}

/// A sample's voxel, counted from the brick's low corner.
#[inline(always)]
pub(super) fn voxel_of(sample: usize) -> [i32; 3] {
    let [x, y, z] = PLACES[sample].0;
    [x.into(), y.into(), z.into()]
}

/// Likewise.
#[inline(always)]
pub(super) fn voxels_of<S: Simd>(samples: i32x16<S>) -> [i32x16<S>; 3] {
    let rows = samples >> LANES.ilog2();
    // A division by `WIDTH`, exact for so few rows.
    let z = (rows * 2048_usize.div_ceil(WIDTH) as i32) >> 11;
    [(samples & (LANES as i32 - 1)) - 1, rows - z * WIDTH as i32 - 1, z - 1]
}

const fn neighbour([x, y, z]: [i32; 3]) -> usize {
    (z * 9 + y * 3 + x + 13) as usize
}

/// For each row, one bit a sample.
pub(super) type Masks = [u16; ROWS];

/// A cube of samples at one level. Coordinates count that level's voxels from the low corner of the brick that holds
/// the meshed one, so they stay small however far the brick is from the origin.
#[repr(C, align(64))]
struct Block<'a> {
    rows: [[i32; LANES]; ROWS],
    /// The holding brick and its neighbours, x fastest.
    bricks: [&'a Brick; 27],
    /// One bit for each of those that exists.
    present: u32,
    /// The meshed brick's low corner. The first sample lies diagonally before it.
    corner: [i32; 3],
}

/// What loading a block works in.
#[repr(C, align(64))]
struct Bench {
    /// For each row of the coarser block, the samples nearest to those of a finer row, and their interpolation along
    /// x: a weighted sum above seven bits that sum the weights.
    coarser: [[[i32; LANES]; 2]; WIDTHS[1] * WIDTHS[1]],
    /// For each row, those of the three bricks that it may cross. One more lets a vector be read from any of them.
    voxels: [[[Voxel; SIDE]; 3]; ROWS + 1],
}

pub(super) struct Samples<'a> {
    /// The brick's level first, then each coarser one.
    blocks: Box<[Block<'a>; MAX_LEVELS as usize]>,
    /// How many of them are in use. The last has a brick, unless it is the first.
    depth: usize,
    bench: Box<Bench>,
    pub usable: Masks,
    /// Of the usable samples, those that lie behind the surface.
    pub behind: Masks,
}

impl<'a> Samples<'a> {
    pub fn new() -> Self {
        let block = |_| Block { rows: [[0; _]; _], bricks: [Brick::unobserved(); _], present: 0, corner: [0; 3] };
        let bench = Box::new(Bench { coarser: [[[0; _]; _]; _], voxels: [Default::default(); _] });
        Self { blocks: Box::new(std::array::from_fn(block)), depth: 1, bench, usable: [0; _], behind: [0; _] }
    }

    /// How many levels above the brick a sample's voxel is.
    pub fn rise(&self, sample: usize) -> u8 {
        self.blocks[0].rows.as_flattened()[sample] as u8 & 3
    }

    /// The distances of sixteen samples, negative behind the surface, and their rises.
    #[inline(always)]
    pub fn distances<S: Simd>(&self, samples: i32x16<S>) -> (i32x16<S>, i32x16<S>) {
        let [values] = gather(self.blocks[0].rows.as_flattened(), samples);
        (values >> 2, values & 3)
    }

    /// The finest colour at each of sixteen samples.
    #[inline(always)]
    pub fn colors<S: Simd>(&self, samples: i32x16<S>) -> i32x16<S> {
        let (simd, samples, mut colors) = (samples.simd, samples.to_array(), [0; 16]);
        // From memory, a sample is a plain load and not an extraction from a vector.
        for (color, &sample) in colors.iter_mut().zip(std::hint::black_box(&samples)) {
            let (_, brick, index) = PLACES[sample as usize];
            *color = bytemuck::cast(self.blocks[0].bricks[usize::from(brick)].colors[usize::from(index) % SIDE.pow(3)]);
        }
        if self.depth > 1 {
            for lane in slots(i32x16::load_array(simd, colors).simd_ge(0).to_bitmask()) {
                colors[lane] = bytemuck::cast(self.coarser_color(samples[lane] as usize));
            }
        }
        i32x16::load_array(simd, colors)
    }

    #[inline(always)]
    pub fn prefetch_color(&self, sample: usize) {
        let (_, brick, index) = PLACES[sample];
        self.blocks[0].bricks[usize::from(brick)].prefetch_color(index.into());
    }

    fn coarser_color(&self, sample: usize) -> Rgb {
        let (voxel, rise) = (voxel_of(sample), self.rise(sample));
        for (rise, block) in self.blocks[..self.depth].iter().enumerate().skip(rise.max(1).into()) {
            let at: [i32; 3] = std::array::from_fn(|a| block.corner[a] + (voxel[a] >> rise));
            let color = block.bricks[neighbour(at.map(|at| at >> 3))].colors[Brick::index(at)];
            if color.get().is_some() {
                return color;
            }
        }
        Rgb::default()
    }

    #[inline(always)]
    pub fn load<S: Simd>(&mut self, simd: S, volume: &'a Window, levels: u8, key: BrickKey) {
        self.depth = 0;
        for rise in (0..usize::from(levels - key.level)).rev() {
            let has_coarser = self.depth > 0;
            // With no coarser data, the cubes on the low faces are a neighbour's or have an unobserved corner.
            let span = usize::from(rise == 0 && !has_coarser)..WIDTHS[rise];
            self.blocks[rise].find_bricks(volume, key, rise as u8, &span);
            if has_coarser {
                self.bench.spread(simd, &self.blocks[rise + 1], WIDTHS[rise + 1]);
            } else if rise == 0 || self.blocks[rise].present != 0 {
                self.depth = rise + 1;
            } else {
                continue;
            }
            self.blocks[rise].fill(simd, &mut self.bench, (key.level, rise as u8), span, has_coarser);
        }
        let known = u16::MAX >> (LANES - WIDTH);
        for (row, samples) in self.blocks[0].rows.iter().enumerate() {
            let samples = i32x16::load_array_ref(simd, samples);
            self.usable[row] = samples.simd_gt(UNUSABLE).to_bitmask() as u16 & known;
            self.behind[row] = samples.simd_lt(0).to_bitmask() as u16;
        }
        if self.depth == 1 {
            self.usable[..WIDTH].fill(0);
            self.usable.iter_mut().step_by(WIDTH).for_each(|row| *row = 0);
        }
        self.leave_out_finer(volume, key);
    }

    /// Cubes that touch a finer brick are that brick's.
    fn leave_out_finer(&mut self, volume: &Window, key: BrickKey) {
        for drop in 1..=key.level {
            let (low, high) = (key.at.map(|at| (at << drop) - 1), key.at.map(|at| (at + 1) << drop));
            volume.visit_known(key.level - drop, low, high, |at| {
                let side = SIDE as i32 >> drop;
                let [xs, ys, zs] = std::array::from_fn(|a| {
                    let start = (at[a] - low[a] - 1) * side + 1;
                    start.max(0) as usize..WIDTH.min((start + side) as usize)
                });
                for z in zs {
                    self.usable[z * WIDTH..][ys.clone()].iter_mut().for_each(|row| *row &= !bits(&xs));
                }
            });
        }
    }
}

#[inline(always)]
fn bits(lanes: &Range<usize>) -> u16 {
    (1 << lanes.end) - (1 << lanes.start)
}

impl Bench {
    /// Takes the rows of a coarser block to the resolution of the next finer one along x.
    #[inline(always)]
    fn spread<S: Simd>(&mut self, simd: S, coarser: &Block, width: usize) {
        for z in 0..width {
            for y in 0..width {
                let (row, [nearest, sums]) = (&coarser.rows[z * WIDTH + y], &mut self.coarser[z * WIDTHS[1] + y]);
                let (own, next) = (i32x8::from_slice(simd, &row[..8]), i32x8::from_slice(simd, &row[1..9]));
                let near = own.zip_low(next).combine(own.zip_high(next));
                let far = next.zip_low(own).combine(next.zip_high(own));
                near.store_array(nearest);
                (thrice(summand(near)) + summand(far)).store_array(sums);
            }
        }
    }

    /// Trilinear interpolation over the coarser samples that are known, and the nearest of those samples.
    #[inline(always)]
    fn interpolate<S: Simd>(&self, simd: S, y: usize, z: usize) -> (i32x16<S>, i32x16<S>) {
        let sides = |at: usize| [at.div_ceil(2), (at ^ 1).div_ceil(2)];
        let ([near_y, far_y], [near_z, far_z]) = (sides(y), sides(z));
        let (near, far) = (&self.coarser[near_z * WIDTHS[1]..], &self.coarser[far_z * WIDTHS[1]..]);
        let beside = i32x16::load_array_ref(simd, &near[far_y][1]) + i32x16::load_array_ref(simd, &far[near_y][1]);
        let sums = thrice(thrice(i32x16::load_array_ref(simd, &near[near_y][1])) + beside)
            + i32x16::load_array_ref(simd, &far[far_y][1]);
        // The sum is below 2²⁴ and the weight at most 64, so this is the quotient of the integers.
        let mean = (sums >> 7).to_float::<f32x16<S>>() / (sums & 127).to_float::<f32x16<S>>().max(1.0);
        (mean.to_int(), i32x16::load_array_ref(simd, &near[near_y][0]))
    }
}

#[inline(always)]
fn summand<S: Simd>(samples: i32x16<S>) -> i32x16<S> {
    samples.simd_eq(UNUSABLE).select(i32x16::splat(samples.simd, 0), samples >> 2 << 7 | 1)
}

#[inline(always)]
fn thrice<S: Simd>(values: i32x16<S>) -> i32x16<S> {
    values + values + values
}

impl<'a> Block<'a> {
    /// Those that hold the samples of `span` on each axis.
    fn find_bricks(&mut self, volume: &'a Window, key: BrickKey, rise: u8, span: &Range<usize>) {
        let holder = key.at.map(|at| at >> rise);
        self.corner = std::array::from_fn(|a| ((key.at[a] - (holder[a] << rise)) * SIDE as i32) >> rise);
        let brick_of = |sample: usize| std::array::from_fn(|a| holder[a] + ((self.corner[a] + sample as i32 - 1) >> 3));
        (self.bricks, self.present) = ([Brick::unobserved(); _], 0);
        volume.visit_box(key.level + rise, brick_of(span.start), brick_of(span.end - 1), |at, brick| {
            let place = neighbour(std::array::from_fn(|a| at[a] - holder[a]));
            (self.bricks[place], self.present) = (brick, self.present | 1 << place);
            // The processor then finds the pages of all side by side.
            brick.prefetch_voxel(0);
        });
    }

    /// The samples of `span` along an axis that lie in the brick before the holding one, in that, and in the next.
    #[inline(always)]
    fn parts(&self, axis: usize, span: &Range<usize>) -> [Range<usize>; 3] {
        let border = |at: i32| ((at + 1 - self.corner[axis]).max(0) as usize).clamp(span.start, span.end);
        let (first, second) = (border(0), border(SIDE as i32));
        [span.start..first, first..second, second..span.end]
    }

    /// A voxel that was never observed falls back on the coarser level's interpolation. Where this level has no brick,
    /// the coarser voxel itself stands in for each sample inside it.
    #[inline(always)]
    fn fill<S: Simd>(
        &mut self,
        simd: S,
        bench: &mut Bench,
        (level, rise): (u8, u8),
        span: Range<usize>,
        has_coarser: bool,
    ) {
        let ([xs, ys, zs], corner) = ([self.parts(0, &span), self.parts(1, &span), self.parts(2, &span)], self.corner);
        // Of the bricks of one level that a cube touches, the first owns it.
        let ceded = if rise == 0 { self.present & ((1 << neighbour([0; 3])) - 1) } else { 0 };
        let mut lanes = [[0; 2]; 9];
        for place in slots(self.present.into()) {
            lanes[place / 3][0] |= bits(&xs[place % 3]);
            if ceded >> place & 1 == 1 {
                continue;
            }
            lanes[place / 3][1] |= bits(&xs[place % 3]);
            let rows = self.bricks[place].voxels.as_chunks().0;
            for z in zs[place / 9].clone() {
                let layer = &rows[(z + corner[2] as usize + SIDE - 1) % SIDE * SIDE..][..SIDE];
                for y in ys[place / 3 % 3].clone() {
                    bench.voxels[z * WIDTH + y][place % 3] = layer[(y + corner[1] as usize + SIDE - 1) % SIDE];
                }
            }
        }
        let voxels: &[i32] = bytemuck::cast_slice(bench.voxels.as_flattened().as_flattened());
        let (voxels, unusable) = (&voxels[corner[0] as usize + SIDE - 1..], i32x16::splat(simd, UNUSABLE));
        for (line, [present, own]) in lanes.into_iter().enumerate() {
            let (present, own) =
                (mask32x16::from_bitmask(simd, present.into()), mask32x16::from_bitmask(simd, own.into()));
            for z in zs[line / 3].clone() {
                for y in ys[line % 3].clone() {
                    let row = z * WIDTH + y;
                    let voxels = i32x16::from_slice(simd, &voxels[row * 3 * SIDE..][..LANES]);
                    let mut otherwise = unusable;
                    if has_coarser {
                        let (mean, nearest) = bench.interpolate(simd, y, z);
                        let mean = (own & nearest.simd_gt(UNUSABLE)).select(mean << 2 | i32::from(rise), unusable);
                        otherwise = present.select(mean, nearest);
                    }
                    let observed = own & (voxels & Voxel::MAX_WEIGHT).simd_gt(0);
                    let samples = voxels >> 16 << u32::from(level + rise + 2) | i32::from(rise);
                    observed.select(samples, otherwise).store_array(&mut self.rows[row]);
                }
            }
        }
    }
}
