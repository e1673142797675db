//! A hall with one bare wall, flown fast, for odometry.

use std::f64::consts::TAU;

use super::furniture::{ACCENTS, PLASTER, place};
use super::{Scenario, WIDE};
use crate::Pose;
use crate::sim::motion::heading;
use crate::sim::{Paint, Scene, Solid};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "hall",
    description: "a hall of 10 x 9 m with one bare wall, flown in circles at 1.5 m/s and up to 90°/s",
    scene,
    path,
    seconds: 25.0,
    endless: true,
    width: 320,
    focal: WIDE,
    baseline: 0.12,
};

/// Of the circle, in metres and in metres a second.
const RADIUS: f64 = 3.0;
const SPEED: f64 = 1.5;

/// x and y, the turn in degrees, and the height.
const CRATES: [(f64, f64, f64, f64); 11] = [
    (0.0, 0.0, 20.0, 1.8),
    (1.0, -0.7, 65.0, 0.9),
    (-0.9, 0.8, 0.0, 0.6),
    (4.4, -3.2, 10.0, 2.2),
    (4.5, -0.4, 35.0, 1.1),
    (4.4, 1.6, 0.0, 1.7),
    (1.9, -4.0, 50.0, 1.4),
    (-1.2, -4.0, 5.0, 2.0),
    (-4.2, -3.0, 30.0, 1.0),
    (-4.5, -0.3, 75.0, 2.4),
    (-4.4, 1.9, 15.0, 1.3),
];

fn scene() -> Scene {
    let mut solids = vec![
        Solid::room([-5.0, -4.5, 0.0], [5.0, 4.6, 3.5], Paint::Rough(0xb3afa4)),
        Solid::cuboid([-5.1, 4.5, -0.1], [5.1, 4.7, 3.6], Paint::Plain(PLASTER)),
    ];
    for (index, (x, y, degrees, height)) in CRATES.into_iter().enumerate() {
        let paint = Paint::Rough(ACCENTS[index % ACCENTS.len()]);
        solids.extend(place(vec![Solid::cuboid([-0.5, -0.4, 0.0], [0.5, 0.4, height], paint)], [x, y], degrees));
    }
    Scene::new(solids)
}

/// It looks from side to side as it goes, and once a lap straight at the bare wall, from 1.5 m.
fn path(seconds: f64) -> Pose {
    let lap = SPEED / RADIUS * seconds;
    let ((sin, cos), look) = (lap.sin_cos(), (3.0 * (lap - TAU / 4.0)).cos());
    let ahead = lap.to_degrees() + 41.0 - 41.0 * look;
    heading([RADIUS * cos, RADIUS * sin, 1.6 + 0.2 * (4.0 * lap).sin(), ahead, -10.0 + 10.0 * look])
}
