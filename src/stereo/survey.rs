//! Checks from the images alone that a pair is what matching takes it for: left then right, with rows that line up.
//!
//! A grid of patches is sought in both directions and across rows at a coarse scale, and each distinct match is
//! followed down to the finest.

use fearless_simd::Level;
use rayon::prelude::*;

use super::prepare::Picture;
use super::simd::dispatch;
use crate::{Error, Result};

/// A patch's width, which fills a `u128` with census bytes, and its height.
const PATCH: [isize; 2] = [16, 8];
const GRID: [isize; 2] = [12, 8];
/// The search starts at the first scale that is no wider than this.
pub(super) const COARSE_WIDTH: usize = 400;
/// The rows tried above and below, at that scale.
const ROWS: isize = 8;
/// Fewer patches than this decide nothing.
const QUORUM: usize = 8;
/// From this median offset between rows, in pixels, matches thin out; from the second, most are lost or wrong.
const DOUBTFUL_OFFSET: f32 = 0.75;
const FATAL_OFFSET: f32 = 2.0;

/// What is wrong with a pair.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Finding {
    Swapped,
    Identical,
    /// By this many pixels, in the median.
    RowsApart(f32),
    /// A good part of the scene has about this disparity, which is more than is searched.
    OutOfRange(usize),
    Unmatched,
}

impl Finding {
    /// An error if the pair is of no use, and else a doubt.
    pub fn verdict(self, mend: &str) -> Result<Error> {
        let problem = match self {
            Self::Swapped => "left and right are swapped: things appear further right in the right image".into(),
            Self::Identical => "left and right are the same image".into(),
            Self::RowsApart(offset) => {
                format!("their rows do not line up: matches lie {offset:.1} pixels above or below")
            }
            Self::OutOfRange(near) => format!("part of the scene is too near, at a disparity of about {near} pixels"),
            Self::Unmatched => "next to nothing in them matches: they are bare, or show different scenes".into(),
        };
        let fault = Error::input("images", problem, mend);
        if matches!(self, Self::Swapped | Self::Identical | Self::RowsApart(FATAL_OFFSET..)) {
            Err(fault)
        } else {
            Ok(fault)
        }
    }
}

/// `pyramid` holds the finest pair first.
pub(super) fn survey(level: Level, pyramid: &[&[Picture; 2]], range: usize) -> Option<Finding> {
    let coarse = pyramid.iter().position(|[left, _]| left.grey.width <= COARSE_WIDTH).unwrap_or(pyramid.len() - 1);
    let places = (0..GRID[0] * GRID[1]).into_par_iter().map(|index| [index % GRID[0], index / GRID[0]]);
    let (mut disparities, mut offsets): (Vec<_>, Vec<_>) =
        places.filter_map(|place| dispatch!(level, _ => follow(&pyramid[..=coarse], place))).unzip();
    if disparities.len() < QUORUM {
        return Some(Finding::Unmatched);
    }
    let [left, right] = pyramid[0].each_ref().map(|picture| &picture.grey);
    if (0..left.height).all(|y| left.row(y) == right.row(y)) {
        return Some(Finding::Identical);
    }
    disparities.sort_unstable();
    offsets.sort_by(f32::total_cmp);
    let (offset, near) = (offsets[offsets.len() / 2], disparities[disparities.len() * 9 / 10]);
    let [behind, ahead] = [-1, 1].map(|sign| disparities.iter().filter(|&disparity| sign * disparity > 1).count());
    if offset < FATAL_OFFSET && behind >= QUORUM.max(4 * ahead) {
        Some(Finding::Swapped)
    } else if offset >= DOUBTFUL_OFFSET {
        Some(Finding::RowsApart(offset))
    } else {
        (near > range as isize).then_some(Finding::OutOfRange(near as usize))
    }
}

/// The disparity of the patch at a place in the grid, and how many rows away its match lies.
#[inline(always)]
fn follow(pyramid: &[&[Picture; 2]], place: [isize; 2]) -> Option<(isize, f32)> {
    let (coarse, finer) = pyramid.split_last()?;
    let size = coarse[0].grey.size().map(|side| side as isize);
    let corner = [0, 1].map(|axis| (size[axis] - PATCH[axis]) * (2 * place[axis] + 1) / (2 * GRID[axis]));
    let mut patch = Patch::new(coarse, corner)?;
    let (mut shift, least, rival) = patch.seek([0, 0], [size[0] / 3, ROWS]);
    if 4 * least >= 3 * rival {
        return None;
    }
    for pictures in finer.iter().rev() {
        patch = Patch::new(pictures, [0, 1].map(|axis| 2 * patch.corner[axis] + PATCH[axis] / 2))?;
        shift = patch.seek(shift.map(|shift| 2 * shift), [2, 2]).0;
    }
    let [x, y] = shift;
    let (above, here, below) = (patch.cost([x, y - 1])?, patch.cost(shift)?, patch.cost([x, y + 1])?);
    let fraction = (above - below) as f32 / (2 * (above.max(below) - here)).max(1) as f32;
    Some((-x, (y as f32 + fraction.clamp(-0.5, 0.5)).abs()))
}

struct Patch<'a> {
    corner: [isize; 2],
    bits: Bits,
    right: &'a Picture,
}

/// The second byte of the census, which reaches two pixels out, for each row of a patch.
type Bits = [u128; PATCH[1] as usize];

impl<'a> Patch<'a> {
    #[inline(always)]
    fn new([left, right]: &'a [Picture; 2], corner: [isize; 2]) -> Option<Self> {
        Some(Self { corner, bits: bits(left, corner)?, right })
    }

    #[inline(always)]
    fn cost(&self, [dx, dy]: [isize; 2]) -> Option<i32> {
        let mut cost = 0;
        for (own, other) in self.bits.iter().zip(bits(self.right, [self.corner[0] + dx, self.corner[1] + dy])?) {
            cost += (own ^ other).count_ones() as i32;
        }
        Some(cost)
    }

    /// The cheapest shift within `reach` of a guess, its cost, and the lowest cost that is not next to it.
    #[inline(always)]
    fn seek(&self, guess: [isize; 2], reach: [isize; 2]) -> ([isize; 2], i32, i32) {
        const WORST: i32 = 8 * (PATCH[0] * PATCH[1]) as i32;
        let mut costs = Vec::with_capacity(((2 * reach[0] + 1) * (2 * reach[1] + 1)) as usize);
        for dy in guess[1] - reach[1]..guess[1] + reach[1] + 1 {
            for dx in guess[0] - reach[0]..guess[0] + reach[0] + 1 {
                costs.push((self.cost([dx, dy]).unwrap_or(WORST), [dx, dy]));
            }
        }
        let (least, [x, y]) = costs.iter().copied().min_by_key(|&(cost, _)| cost).unwrap_or((WORST, guess));
        let rivals = costs.iter().filter(|(_, [dx, dy])| dx.abs_diff(x).max(dy.abs_diff(y)) > 2);
        ([x, y], least, rivals.map(|&(cost, _)| cost).min().unwrap_or(WORST))
    }
}

#[inline(always)]
fn bits(picture: &Picture, [x, y]: [isize; 2]) -> Option<Bits> {
    let [width, height] = picture.grey.size().map(|side| side as isize);
    if x < 0 || y < 0 || x + PATCH[0] > width || y + PATCH[1] > height {
        return None;
    }
    let mut bits = Bits::default();
    for (row, bits) in bits.iter_mut().enumerate() {
        *bits = u128::from_le_bytes(*picture.census.shifted(1, y as usize + row, [0, 0])[x as usize..].first_chunk()?);
    }
    Some(bits)
}
