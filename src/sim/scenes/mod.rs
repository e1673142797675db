//! The named simulations: each is a scene and a camera path through it.
//!
//! Every path is smooth and stays clear of all surfaces. Floors are at z = 0.

mod campus;
mod corridor;
mod flat;
mod furniture;
mod hall;
mod object;
pub(super) mod relief;
mod room;
mod street;
mod yard;

use super::Scene;
use crate::Pose;

/// Focal lengths in pixels at 640 x 480: the first Kinect's 63° across, and a newer camera's 77°.
const NARROW: f64 = 525.0;
const WIDE: f64 = 400.0;

/// What a name stands for.
#[derive(Debug)]
pub(crate) struct Scenario {
    pub name: &'static str,
    /// One line, for a list of scenes.
    pub description: &'static str,
    pub(super) scene: fn() -> Scene,
    /// `world_from_camera` at a time in seconds.
    pub(super) path: fn(f64) -> Pose,
    pub(super) seconds: f64,
    /// Whether the path and the scene go on after `seconds`.
    pub(super) endless: bool,
    /// The default image width.
    pub(super) width: u32,
    /// In pixels, at a width of 640.
    pub(super) focal: f64,
    /// Of a stereo rig, in metres.
    pub(super) baseline: f64,
}

/// Every named simulation.
pub(crate) const SCENES: &[Scenario] = &[
    room::SCENARIO,
    flat::SCENARIO,
    relief::SCENARIO,
    object::SCENARIO,
    corridor::SCENARIO,
    street::SCENARIO,
    yard::SCENARIO,
    hall::SCENARIO,
    campus::SCENARIO,
];
