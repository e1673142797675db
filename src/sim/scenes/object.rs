//! A closed object in empty space, to show that a mesh closes across resolution levels.

use std::f64::consts::{PI, TAU};

use super::{NARROW, Scenario};
use crate::Pose;
use crate::sim::{Paint, Scene, Solid, look_at};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "object",
    description: "a closed object 0.6 m across, circled from 1.2 m above to 3.2 m below",
    scene,
    path,
    seconds: 10.0,
    endless: false,
    width: 320,
    focal: NARROW,
    baseline: 0.12,
};

/// A ball on a thick axle, centred on the origin. It has no hollow that a view could miss.
fn scene() -> Scene {
    Scene::new(vec![
        Solid::sphere([0.0; 3], 0.27, Paint::Tiles(0x3f7f8c, 0xeadfc8, 0.15)),
        Solid::cylinder([0.0, 0.0, -0.3], 0.15, 0.6, Paint::Plain(0xd9822b)).turned([1.2, 0.5, 0.0]),
    ])
}

/// A spiral that widens as it falls, so the underside is seen only from beyond 2 m.
fn path(seconds: f64) -> Pose {
    let progress = seconds / SCENARIO.seconds;
    let (azimuth, elevation) = (4.0 * TAU * progress, 75_f64.to_radians() * (PI * progress).cos());
    let distance = 2.2 - (PI * progress).cos();
    let direction = [azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()];
    look_at(direction.map(|part| part * distance), [0.0; 3])
}
