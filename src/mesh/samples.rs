//! The distances that a brick's cubes join: its own voxels and one layer round them, each from the finest data there.

use std::ops::Range;

use crate::volume::{Brick, BrickKey, MAX_LEVELS, Rgb, SIDE, Voxel, Window};

/// Samples along a block's edge.
pub(super) const WIDTH: usize = SIDE + 2;
pub(super) const COUNT: usize = WIDTH * WIDTH * WIDTH;
/// A sample that no cube of this brick may use.
pub(super) const UNUSABLE: i32 = i32::MIN;

/// Samples along the edge of the block that is 0, 1, 2 and 3 levels above the brick: what interpolation reaches.
const WIDTHS: [i32; MAX_LEVELS as usize] = [WIDTH as i32, 6, 4, 3];

#[inline(always)]
fn place([x, y, z]: [i32; 3]) -> usize {
    (z as usize * WIDTH + y as usize) * WIDTH + x as usize
}

/// A cube of samples at one level. Coordinates count that level's voxels from the low corner of the brick that holds
/// the meshed one, so they stay small however far the brick is from the origin.
struct Block<'a> {
    /// The coordinates of the first sample.
    low: [i32; 3],
    /// The meshed brick's low corner.
    corner: [i32; 3],
    /// The holding brick and its neighbours, x fastest.
    bricks: [Option<&'a Brick>; 27],
    /// Whether this block or a coarser one has any brick. If not, the arrays below mean nothing.
    filled: bool,
    /// In the stored units of level 0.
    distances: [i32; COUNT],
    /// How many levels above the meshed brick each sample's voxel is.
    rises: [u8; COUNT],
}

pub(super) struct Samples<'a> {
    /// The brick's level first, then each coarser one.
    blocks: Box<[Block<'a>; MAX_LEVELS as usize]>,
    depth: usize,
}

impl<'a> Samples<'a> {
    pub fn new() -> Self {
        let (distances, rises) = ([UNUSABLE; COUNT], [0; COUNT]);
        let block = |_| Block { low: [0; 3], corner: [0; 3], bricks: [None; 27], filled: false, distances, rises };
        Self { blocks: Box::new(std::array::from_fn(block)), depth: 1 }
    }

    /// Negative behind the surface. The sample at `[0, 0, 0]` is the voxel diagonally before the brick's first.
    pub fn distances(&self) -> &[i32; COUNT] {
        &self.blocks[0].distances
    }

    pub fn rises(&self) -> &[u8; COUNT] {
        &self.blocks[0].rises
    }

    /// The finest colour at a voxel, counted from the brick's low corner, whose sample is `rise` levels up.
    #[inline(always)]
    pub fn color(&self, voxel: [i32; 3], rise: u8) -> Rgb {
        let own = self.blocks[0].color(voxel);
        if own.is_seen() { own } else { self.coarser_color(voxel, rise.max(1)) }
    }

    fn coarser_color(&self, voxel: [i32; 3], rise: u8) -> Rgb {
        for (rise, block) in self.blocks[..self.depth].iter().enumerate().skip(rise.into()) {
            let at: [i32; 3] = std::array::from_fn(|a| block.corner[a] + (voxel[a] >> rise));
            let color = block.color(at);
            if color.is_seen() {
                return color;
            }
        }
        Rgb::default()
    }

    pub fn load(&mut self, volume: &'a Window, levels: u8, key: BrickKey) {
        self.depth = usize::from(levels - key.level);
        for rise in (0..self.depth).rev() {
            let (finer, coarser) = self.blocks[..self.depth].split_at_mut(rise + 1);
            let coarser = coarser.first().filter(|block| block.filled);
            finer[rise].load(volume, key, rise as u8, coarser);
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
                    start.max(0)..(start + side).min(WIDTH as i32)
                });
                self.blocks[0].clear([xs, ys, zs]);
            });
        }
    }
}

fn neighbour([x, y, z]: [i32; 3]) -> usize {
    (z * 9 + y * 3 + x + 13) as usize
}

impl<'a> Block<'a> {
    fn load(&mut self, volume: &'a Window, key: BrickKey, rise: u8, coarser: Option<&Block>) {
        let (level, holder) = (key.level + rise, key.at.map(|at| at >> rise));
        self.corner = std::array::from_fn(|a| ((key.at[a] - (holder[a] << rise)) * SIDE as i32) >> rise);
        // With no coarser data, the cubes on the low faces are a neighbour's or have an unobserved corner.
        let skipped = i32::from(rise == 0 && coarser.is_none());
        self.low = self.corner.map(|at| at - 1);
        let (first, end) = (self.low.map(|at| at + skipped), self.low.map(|at| at + WIDTHS[usize::from(rise)]));
        let (low, high) = (first.map(|at| at >> 3), end.map(|at| (at - 1) >> 3));

        self.bricks = [None; 27];
        let absolute = |offset: [i32; 3]| std::array::from_fn(|a| holder[a] + offset[a]);
        volume.visit_box(level, absolute(low), absolute(high), |at, brick| {
            self.bricks[neighbour(std::array::from_fn(|a| at[a] - holder[a]))] = Some(brick);
        });
        self.filled = coarser.is_some() || self.bricks.iter().any(Option::is_some);
        if !self.filled {
            return;
        }
        self.distances.fill(UNUSABLE);
        self.rises.fill(rise);
        for z in low[2]..=high[2] {
            for y in low[1]..=high[1] {
                for x in low[0]..=high[0] {
                    let offset = [x, y, z];
                    let span = std::array::from_fn(|a| (offset[a] * 8).max(first[a])..(offset[a] * 8 + 8).min(end[a]));
                    match (self.bricks[neighbour(offset)], coarser) {
                        // Of the bricks of one level that a cube touches, the first owns it.
                        (Some(_), _) if rise == 0 && neighbour(offset) < neighbour([0; 3]) => {}
                        (Some(brick), _) => {
                            if let (false, Some(coarser)) = (self.copy(brick, level, &span), coarser) {
                                self.fall_back(&span, coarser);
                            }
                        }
                        (None, Some(coarser)) => self.inherit(&span, coarser),
                        (None, None) => {}
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn color(&self, [x, y, z]: [i32; 3]) -> Rgb {
        self.bricks[neighbour([x >> 3, y >> 3, z >> 3])]
            .map_or(Rgb::default(), |brick| brick.colors[Brick::index([x, y, z])])
    }

    #[inline(always)]
    fn index(&self, [x, y, z]: [i32; 3]) -> usize {
        place([x - self.low[0], y - self.low[1], z - self.low[2]])
    }

    /// Takes a brick's voxels, and says whether all were observed.
    fn copy(&mut self, brick: &Brick, level: u8, [xs, ys, zs]: &[Range<i32>; 3]) -> bool {
        let mut unobserved = 0;
        let mut copy_row = |distances: &mut [i32], voxels: &[Voxel]| {
            for (distance, voxel) in distances.iter_mut().zip(voxels) {
                *distance = if voxel.weight() > 0 { voxel.distance() << level } else { UNUSABLE };
                unobserved |= i32::from(voxel.weight() == 0);
            }
        };
        for z in zs.clone() {
            for y in ys.clone() {
                let start = self.index([xs.start, y, z]);
                let (distances, voxels) =
                    (&mut self.distances[start..], &brick.voxels[Brick::index([xs.start, y, z])..]);
                // Fixed lengths let the common rows compile to straight SIMD.
                match xs.len() {
                    SIDE => copy_row(&mut distances[..SIDE], &voxels[..SIDE]),
                    1 => copy_row(&mut distances[..1], &voxels[..1]),
                    length => copy_row(&mut distances[..length], &voxels[..length]),
                }
            }
        }
        unobserved == 0
    }

    /// Calls `visit` with each sample's index, and its voxel counted from the corner of `coarser`'s holding brick.
    #[inline(always)]
    fn visit(
        &mut self,
        [xs, ys, zs]: &[Range<i32>; 3],
        coarser: &Block,
        mut visit: impl FnMut(&mut Self, usize, [i32; 3]),
    ) {
        let [dx, dy, dz] = std::array::from_fn(|a| 2 * coarser.corner[a] - self.corner[a]);
        for z in zs.clone() {
            for y in ys.clone() {
                for (at, x) in (self.index([xs.start, y, z])..).zip(xs.clone()) {
                    visit(self, at, [x + dx, y + dy, z + dz]);
                }
            }
        }
    }

    /// Voxels that were never observed fall back on the coarser level.
    fn fall_back(&mut self, span: &[Range<i32>; 3], coarser: &Block) {
        self.visit(span, coarser, |block, at, voxel| {
            if block.distances[at] == UNUSABLE {
                block.distances[at] = coarser.interpolate(voxel);
            }
        });
    }

    /// Where this level has no brick, the coarser voxel itself stands in for each sample inside it.
    fn inherit(&mut self, span: &[Range<i32>; 3], coarser: &Block) {
        self.visit(span, coarser, |block, at, [x, y, z]| {
            let from = coarser.index([x >> 1, y >> 1, z >> 1]);
            (block.distances[at], block.rises[at]) = (coarser.distances[from], coarser.rises[from]);
        });
    }

    /// Trilinear interpolation at a voxel of the next finer level, over the samples that are known.
    #[inline(always)]
    fn interpolate(&self, [x, y, z]: [i32; 3]) -> i32 {
        let nearest = self.index([x >> 1, y >> 1, z >> 1]);
        if self.distances[nearest] == UNUSABLE {
            return UNUSABLE;
        }
        let toward = |at: i32, step: usize| (2 * (at & 1) - 1) as isize * step as isize;
        let (x, y, z) = (toward(x, 1), toward(y, WIDTH), toward(z, WIDTH * WIDTH));
        let (mut sum, mut total) = (0, 0);
        for (step, weight) in [(0, 27), (x, 9), (y, 9), (z, 9), (x + y, 3), (x + z, 3), (y + z, 3), (x + y + z, 1)] {
            let distance = self.distances[nearest.wrapping_add_signed(step)];
            let weight = weight * i32::from(distance != UNUSABLE);
            (sum, total) = (sum + weight * distance, total + weight);
        }
        sum / total
    }

    /// Makes samples unusable, by their place in the block.
    fn clear(&mut self, [xs, ys, zs]: [Range<i32>; 3]) {
        for z in zs {
            for y in ys.clone() {
                self.distances[place([xs.start, y, z])..][..xs.len()].fill(UNUSABLE);
            }
        }
    }
}
