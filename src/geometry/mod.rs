//! Poses, camera models, and the sums that align things.
//!
//! A value of a type here is valid: its constructor has checked it. Transforms are named `a_from_b` and take a point
//! in frame `b` to frame `a`. Cameras use optical axes: x right, y down, z forward.

mod camera;
mod groups;
mod normal;
mod pose;
mod region;
mod warp;

pub(crate) use camera::check_image_size;
pub use camera::{Camera, Lens};
pub(crate) use groups::Groups;
pub(crate) use normal::{Constrained, Normal, best_rotation, motion, part_of, transform};
pub use pose::Pose;
pub(crate) use pose::check_position;
pub(crate) use region::Region;
pub(crate) use warp::{Correction, Warp};
