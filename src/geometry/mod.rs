//! Poses and camera models.
//!
//! A value of a type here is valid: its constructor has checked it. Transforms are named `a_from_b` and take a point
//! in frame `b` to frame `a`. Cameras use optical axes: x right, y down, z forward.

mod camera;
mod pose;
mod region;

pub(crate) use camera::check_image_size;
pub use camera::{Camera, Lens};
pub use pose::Pose;
pub(crate) use pose::check_position;
pub(crate) use region::Region;
