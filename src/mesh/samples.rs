//! The distances that a brick's cubes join: its own voxels and one layer round them, each from the finest data there.

use std::ops::Range;

use crate::volume::{Brick, BrickKey, MAX_LEVELS, Rgb, SIDE, Volume};

/// Samples along a block's edge.
pub(super) const WIDTH: usize = SIDE + 2;
pub(super) const COUNT: usize = WIDTH * WIDTH * WIDTH;
/// A sample that no cube of this brick may use.
pub(super) const UNUSABLE: i32 = i32::MIN;

/// Samples along the edge of the block that is 0, 1, 2 and 3 levels above the brick: what interpolation reaches.
const WIDTHS: [i32; MAX_LEVELS as usize] = [WIDTH as i32, 6, 4, 3];

pub(super) fn place([x, y, z]: [i32; 3]) -> usize {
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
    pub fn color(&self, voxel: [i32; 3], rise: u8) -> Rgb {
        for (rise, block) in self.blocks[..self.depth].iter().enumerate().skip(rise.into()) {
            let at: [i32; 3] = std::array::from_fn(|a| block.corner[a] + (voxel[a] >> rise));
            let color = block.bricks[neighbour(at.map(|at| at >> 3))].map(|brick| brick.colors[Brick::index(at)]);
            if let Some(color) = color.filter(|color| color.get().is_some()) {
                return color;
            }
        }
        Rgb::default()
    }

    pub fn load(&mut self, volume: &'a Volume, key: BrickKey) {
        self.depth = usize::from(volume.settings().levels - key.level);
        for rise in (0..self.depth).rev() {
            let (finer, coarser) = self.blocks[..self.depth].split_at_mut(rise + 1);
            let coarser = coarser.first().filter(|block| block.filled);
            finer[rise].load(volume, key, rise as u8, coarser);
        }
        self.leave_out_finer(volume, key);
    }

    /// Cubes that touch a finer brick are that brick's.
    fn leave_out_finer(&mut self, volume: &Volume, key: BrickKey) {
        for drop in 1..=key.level {
            let (low, high) = (key.at.map(|at| (at << drop) - 1), key.at.map(|at| (at + 1) << drop));
            volume.visit_box(key.level - drop, low, high, |at, _| {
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
    fn load(&mut self, volume: &'a Volume, key: BrickKey, rise: u8, coarser: Option<&Block>) {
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
                        (Some(brick), _) => self.copy(brick, level, &span, coarser),
                        (None, Some(coarser)) => self.inherit(&span, coarser),
                        (None, None) => {}
                    }
                }
            }
        }
    }

    fn index(&self, at: [i32; 3]) -> usize {
        place(std::array::from_fn(|a| at[a] - self.low[a]))
    }

    /// Where a voxel of this block lies, in voxels of its own level from the corner of `coarser`'s holding brick.
    fn within(&self, coarser: &Block, at: [i32; 3]) -> [i32; 3] {
        std::array::from_fn(|a| at[a] - self.corner[a] + 2 * coarser.corner[a])
    }

    /// Takes a brick's voxels. Those never observed fall back on the coarser level.
    fn copy(&mut self, brick: &Brick, level: u8, [xs, ys, zs]: &[Range<i32>; 3], coarser: Option<&Block>) {
        for z in zs.clone() {
            for y in ys.clone() {
                let start = self.index([xs.start, y, z]);
                let voxels = &brick.voxels[Brick::index([xs.start, y, z])..][..xs.len()];
                for (distance, voxel) in self.distances[start..][..xs.len()].iter_mut().zip(voxels) {
                    *distance = if voxel.weight() > 0 { voxel.distance() << level } else { UNUSABLE };
                }
                let Some(coarser) = coarser else { continue };
                for (at, x) in (start..).zip(xs.clone()) {
                    if self.distances[at] == UNUSABLE {
                        self.distances[at] = coarser.interpolate(self.within(coarser, [x, y, z]));
                    }
                }
            }
        }
    }

    /// Where this level has no brick, the coarser voxel itself stands in for each sample inside it.
    fn inherit(&mut self, [xs, ys, zs]: &[Range<i32>; 3], coarser: &Block) {
        for z in zs.clone() {
            for y in ys.clone() {
                for x in xs.clone() {
                    let (to, from) =
                        (self.index([x, y, z]), coarser.index(self.within(coarser, [x, y, z]).map(|at| at >> 1)));
                    (self.distances[to], self.rises[to]) = (coarser.distances[from], coarser.rises[from]);
                }
            }
        }
    }

    /// Trilinear interpolation at a voxel of the next finer level, over the samples that are known.
    fn interpolate(&self, finer: [i32; 3]) -> i32 {
        let nearest = self.index(finer.map(|at| at >> 1));
        if self.distances[nearest] == UNUSABLE {
            return UNUSABLE;
        }
        let [x, y, z]: [isize; 3] =
            std::array::from_fn(|a| (2 * (finer[a] & 1) - 1) as isize * WIDTH.pow(a as u32) as isize);
        let (mut sum, mut total) = (0, 0);
        for (step, weight) in [(0, 27), (x, 9), (y, 9), (z, 9), (x + y, 3), (x + z, 3), (y + z, 3), (x + y + z, 1)] {
            let distance = self.distances[nearest.wrapping_add_signed(step)];
            if distance != UNUSABLE {
                (sum, total) = (sum + weight * distance, total + weight);
            }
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
