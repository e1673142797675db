//! One furnished room, for measuring accuracy.

use std::f64::consts::TAU;

use super::furniture::*;
use super::{Scenario, WIDE};
use crate::Pose;
use crate::sim::motion::heading;
use crate::sim::{Paint, Scene, Solid};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "room",
    description: "a furnished room of 6 x 5 x 2.6 m, seen in two turns",
    scene,
    path,
    seconds: 20.0,
    endless: false,
    width: 320,
    focal: WIDE,
    baseline: 0.12,
};

fn scene() -> Scene {
    let shell = vec![
        Solid::room([0.0, 0.0, -0.1], [6.0, 5.0, 2.6], Paint::Plain(PLASTER)),
        Solid::cuboid([-0.3, -0.3, -0.3], [6.3, 5.3, 0.0], Paint::Planks(OAK)),
    ];
    let pieces = [
        shell,
        place(rug(2.4, 1.7, NAVY, LINEN), [2.6, 3.3], 0.0),
        place(sofa(3, CLAY, LINEN), [2.6, 5.0], 180.0),
        place(picture(1.3, 0.7, 1.5, [0xbcd7e0, SAGE, TEAL]), [2.6, 5.0], 180.0),
        place(round_table(0.45, 0.42, WALNUT), [2.6, 3.2], 0.0),
        place(plant(1.4), [0.55, 4.4], 0.0),
        place(lamp(1.5), [4.3, 4.6], 0.0),
        place(bookcase(1.4, 4, 1), [0.0, 2.2], -90.0),
        place(cabinet(1.6, 0.45, 0.85, TEAL, OAK), [2.0, 0.0], 0.0),
        place(picture(0.8, 0.6, 1.5, [0xf3cfa8, CLAY, NAVY]), [2.0, 0.0], 0.0),
        place(table(1.3, 0.8, 0.75, WALNUT), [4.8, 1.3], 20.0),
        place(raise(fruit_bowl(), 0.75), [4.8, 1.3], 0.0),
        place(chair(MUSTARD), [5.0, 0.65], 20.0),
        place(chair(MUSTARD), [4.55, 1.95], 200.0),
        place(cabinet(1.1, 0.55, 1.8, SAGE, SAGE), [6.0, 3.4], 90.0),
    ];
    Scene::new(pieces.concat()).with_floor_shade([6.0, 5.0])
}

/// Turns twice in one lap, so each wall is seen from two sides of the room: first looking down, then nearly level.
fn path(seconds: f64) -> Pose {
    let lap = TAU * seconds / SCENARIO.seconds;
    let [x, y, z] = [3.0 + 0.9 * lap.cos(), 2.5 + 0.7 * lap.sin(), 1.55 + 0.1 * (3.0 * lap).sin()];
    heading([x, y, z, 2.0 * lap.to_degrees() + 90.0, -22.0 - 16.0 * (lap / 2.0).cos()])
}
