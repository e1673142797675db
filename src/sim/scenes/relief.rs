//! Fine ridges on a wall, to measure how much detail a map keeps.

use std::f64::consts::TAU;

use super::{NARROW, Scenario};
use crate::Pose;
use crate::sim::motion::heading;
use crate::sim::{Paint, Scene, Solid};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "relief",
    description: "a wall with ridges 1 cm high and 3 cm wide, seen from 1.5 m",
    scene,
    path,
    seconds: 2.0,
    endless: false,
    width: 640,
    focal: NARROW,
    baseline: 0.12,
};

/// Upright ridges of rectangular section on a wall in the plane y = 0. They and the camera are on its +y side, so a
/// point's y is its height over the wall.
pub(crate) struct Relief {
    pub height: f64,
    pub width: f64,
    /// The x of the middle of each ridge. The spacing is no multiple of a usual voxel, so no grid favours them all.
    pub centres: [f64; 7],
    /// Ridges reach this far up and down from z = 0.
    pub half_length: f64,
}

pub(crate) const RELIEF: Relief =
    Relief { height: 0.01, width: 0.03, centres: [-0.369, -0.246, -0.123, 0.0, 0.123, 0.246, 0.369], half_length: 0.4 };

fn scene() -> Scene {
    let Relief { height, width, centres, half_length } = RELIEF;
    let ridge = |x: f64| {
        let (min, max) = ([x - width / 2.0, -0.1, -half_length], [x + width / 2.0, height, half_length]);
        Solid::cuboid(min, max, Paint::Plain(0xc9714f))
    };
    let wall = Solid::cuboid([-2.0, -0.3, -1.5], [2.0, 0.0, 1.5], Paint::Plain(0xe8e0d0));
    Scene::new(centres.into_iter().map(ridge).chain([wall]).collect())
}

fn path(seconds: f64) -> Pose {
    let phase = TAU * seconds / SCENARIO.seconds;
    // The slight sway in depth keeps the steps of disparity from falling alike in every frame.
    heading([0.1 * phase.sin(), 1.5 + 0.01 * (2.0 * phase).sin(), 0.02 * phase.cos(), -90.0, 0.0])
}
