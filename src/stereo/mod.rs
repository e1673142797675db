//! Depth from two cameras.
//!
//! `fast` is semi-global matching of census costs, coarse to fine, with a left-right check and a sub-pixel step on the
//! images themselves. `best` goes on from there with second-order TGV. A result depends neither on the number of
//! threads nor on the SIMD level. Nothing here reads a file, and no input causes a panic.

mod filter;
mod matcher;
mod pair;
mod plane;
mod prepare;
mod rectify;
mod refine;
mod remap;
mod rig;
mod search;
mod simd;
mod speckle;
mod survey;
#[cfg(test)]
mod tests;
mod tgv;
mod tile;
mod transpose;
mod variational;

pub(crate) use pair::match_pair;
pub(crate) use rig::{Resolution, StereoDepth, StereoMatcher};

pub(crate) use crate::config::{MAX_DISPARITY, Quality};

/// For each pixel of the left image, how far to the left it appears in the right one, or [`NONE`].
type Disparities = plane::Plane<i16>;
/// A disparity of one pixel.
const ONE: i16 = 32;
const NONE: i16 = i16::MIN;

/// Rounds in a way that compilers vectorise: in a sum with 1.5 * 2²³, a float's low bits are the nearest integer.
#[inline(always)]
fn nearest(value: f32) -> i16 {
    (value + 12_582_912.0).to_bits() as i16
}
