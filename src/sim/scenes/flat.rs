//! The demo: a flat of 9 x 6 m. The living room lies below x = 5; beyond it are the kitchen, below y = 3, and the
//! bedroom. Three doorways join them in a ring.

use super::furniture::*;
use super::{Scenario, WIDE};
use crate::Pose;
use crate::sim::motion::{Waypoint, along};
use crate::sim::{Paint, Scene, Solid};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "flat",
    description: "a drone's round of a living room, a kitchen and a bedroom",
    scene: || Scene::new([shell(), living_room(), kitchen(), bedroom()].concat()).with_floor_shade([9.0, 6.0]),
    path,
    seconds: 45.0,
    endless: false,
    width: 320,
    focal: WIDE,
    baseline: 0.12,
};

fn shell() -> Vec<Solid> {
    // Partitions are thick enough that the distance bands of their two faces do not meet.
    let across = |from, to, bottom| block([4.9, from, bottom], [5.1, to, 2.8], PLASTER);
    let lengthwise = |from, to, bottom| block([from, 2.9, bottom], [to, 3.1, 2.8], PLASTER);
    vec![
        Solid::room([0.0, 0.0, -0.1], [9.0, 6.0, 2.7], Paint::Plain(PLASTER)),
        Solid::cuboid([-0.3, -0.3, -0.3], [5.0, 6.3, 0.0], Paint::Planks(OAK)),
        Solid::cuboid([5.0, -0.3, -0.3], [9.3, 3.0, 0.0], Paint::Tiles(0xece6d8, 0x8fa9ad, 0.4)),
        Solid::cuboid([5.0, 3.0, -0.3], [9.3, 6.3, 0.0], Paint::Planks(0xc0905f)),
        across(-0.1, 0.95, -0.1),
        across(2.15, 3.65, -0.1),
        across(4.8, 6.1, -0.1),
        across(-0.1, 6.1, 2.3),
        lengthwise(5.0, 5.65, -0.1),
        lengthwise(6.75, 9.1, -0.1),
        lengthwise(5.0, 9.1, 2.3),
        // Coloured walls.
        block([-0.1, 5.98, -0.1], [5.0, 6.3, 2.8], 0xb9d0c0),
        block([8.98, 3.0, -0.1], [9.3, 6.1, 2.8], 0xb4c7de),
        block([8.98, -0.1, -0.1], [9.3, 3.0, 2.8], 0xf3d9a4),
    ]
}

fn living_room() -> Vec<Solid> {
    [
        place(rug(2.8, 2.0, LINEN, CLAY), [2.3, 4.2], 0.0),
        place(sofa(3, TEAL, MUSTARD), [2.3, 5.98], 180.0),
        place(picture(1.4, 0.6, 1.4, [0xf3cfa8, CLAY, NAVY]), [2.3, 5.98], 180.0),
        place(sofa(1, MUSTARD, LINEN), [0.3, 3.9], -80.0),
        place(round_table(0.48, 0.42, WALNUT), [2.4, 4.15], 0.0),
        place(raise(fruit_bowl(), 0.42), [2.5, 4.2], 0.0),
        place(lamp(1.45), [0.65, 5.5], 0.0),
        place(plant(1.45), [4.25, 5.45], 0.0),
        place(bookcase(1.6, 4, 2), [0.0, 2.1], -90.0),
        place(plant(1.2), [0.5, 0.55], 40.0),
        place(rug(2.3, 1.7, NAVY, SAGE), [2.5, 1.35], 0.0),
        place(table(1.5, 0.8, 0.75, WALNUT), [2.5, 1.35], 0.0),
        place(raise(plant(0.4), 0.75), [2.5, 1.35], 0.0),
        place(chair(CLAY), [2.15, 0.75], 0.0),
        place(chair(LINEN), [2.85, 0.72], 8.0),
        place(chair(LINEN), [2.15, 1.98], 170.0),
        place(chair(CLAY), [2.85, 1.95], 180.0),
        place(picture(0.7, 0.55, 1.4, [0xbcd7e0, SAGE, TEAL]), [2.0, 0.0], 0.0),
        place(picture(0.7, 0.55, 1.4, [0xf3cfa8, MUSTARD, CLAY]), [3.0, 0.0], 0.0),
        place(picture(0.6, 0.6, 1.4, [0xdfe8e0, TEAL, NAVY]), [0.0, 4.1], -90.0),
        place(cabinet(1.1, 0.4, 0.7, NAVY, OAK), [4.9, 2.9], 90.0),
        place(raise(lamp(0.45), 0.7), [4.68, 3.15], 0.0),
    ]
    .concat()
}

fn kitchen() -> Vec<Solid> {
    let hob = [(-0.14, -0.12), (-0.14, 0.12), (0.14, -0.12), (0.14, 0.12)]
        .map(|(x, y)| Solid::cylinder([x, y, 0.88], 0.09, 0.04, Paint::Plain(SLATE)));
    [
        place(cabinet(2.1, 0.6, 0.9, SAGE, LINEN), [8.98, 1.07], 90.0),
        place(cabinet(2.0, 0.6, 0.9, SAGE, LINEN), [7.36, 0.0], 0.0),
        place(cabinet(0.7, 0.65, 1.4, 0xdfe5e8, 0xdfe5e8), [8.98, 2.52], 90.0),
        place(hob.to_vec(), [8.68, 1.3], 0.0),
        place(raise(vec![Solid::cylinder([0.0; 3], 0.11, 0.14, Paint::Plain(CLAY))], 0.92), [8.8, 1.42], 0.0),
        vec![block([7.0, 0.12, 0.8], [7.6, 0.5, 0.905], 0x9aa5ad)],
        place(raise(plant(0.45), 0.9), [8.65, 0.3], 0.0),
        place(round_table(0.42, 0.74, OAK), [7.3, 2.2], 0.0),
        place(raise(fruit_bowl(), 0.74), [7.3, 2.2], 0.0),
        place(chair(MUSTARD), [6.75, 1.85], -60.0),
        place(chair(MUSTARD), [7.8, 1.8], 50.0),
        place(picture(0.8, 0.5, 1.4, [0xdfe8e0, SAGE, CLAY]), [7.5, 2.9], 180.0),
        place(plant(1.0), [5.55, 0.42], 0.0),
    ]
    .concat()
}

fn bedroom() -> Vec<Solid> {
    let bedside = || [cabinet(0.42, 0.4, 0.5, LINEN, OAK), place(raise(lamp(0.4), 0.5), [0.0, 0.2], 0.0)].concat();
    [
        place(rug(1.5, 2.1, SAGE, LINEN), [6.75, 4.55], 0.0),
        place(bed(NAVY, MUSTARD), [8.98, 4.55], 90.0),
        place(bedside(), [8.98, 3.43], 90.0),
        place(bedside(), [8.98, 5.67], 90.0),
        place(picture(1.1, 0.45, 1.45, [0xf3cfa8, CLAY, TEAL]), [8.98, 4.55], 90.0),
        place(bookcase(1.1, 3, 3), [6.6, 6.0], 180.0),
        place(plant(1.15), [5.52, 5.55], 70.0),
        place(picture(0.6, 0.5, 1.4, [0xbcd7e0, NAVY, SAGE]), [7.9, 6.0], 180.0),
    ]
    .concat()
}

/// The x, y and heading of each waypoint. Flying along walls fills in what furniture hides from the middle of a room.
const FLIGHT: &[[f64; 3]] = &[
    [1.1, 2.7, 95.0],
    [0.9, 3.7, 75.0],
    [1.4, 4.4, 45.0],
    [2.6, 4.3, 35.0],
    [3.8, 4.0, 70.0],
    [4.2, 4.4, 120.0],
    [3.5, 4.5, 165.0],
    [2.3, 4.2, 205.0],
    [1.3, 3.5, 250.0],
    [1.1, 2.5, 290.0],
    [1.3, 1.5, 330.0],
    [2.4, 1.1, 370.0],
    [3.7, 1.5, 375.0],
    // Into the kitchen.
    [5.0, 1.55, 365.0],
    [6.0, 1.7, 335.0],
    [6.9, 2.1, 295.0],
    [7.6, 2.1, 245.0],
    [7.9, 1.5, 195.0],
    [7.6, 0.8, 145.0],
    [6.8, 0.7, 95.0],
    [6.1, 1.1, 55.0],
    [6.1, 2.1, 75.0],
    // Into the bedroom.
    [6.2, 3.0, 80.0],
    [6.1, 3.9, 45.0],
    [6.1, 4.7, 0.0],
    [6.7, 5.3, -50.0],
    [7.6, 5.2, -105.0],
    [8.1, 4.5, -165.0],
    [7.5, 3.8, -220.0],
    [6.2, 4.1, -205.0],
    // Back into the living room.
    [5.0, 4.25, -175.0],
    [4.0, 4.1, -140.0],
    [3.6, 3.3, -105.0],
    [3.7, 2.1, -130.0],
    [3.0, 1.0, -180.0],
    [1.8, 0.8, -235.0],
    [1.4, 1.6, -285.0],
    [1.7, 2.6, -305.0],
];

/// The camera flies high and tilts down until the top of its view is about level: it sees the tops of the furniture,
/// and walls up to an even height.
fn path(seconds: f64) -> Pose {
    let waypoints: Vec<Waypoint> = FLIGHT.iter().map(|&[x, y, heading]| [x, y, 1.95, heading, -30.0]).collect();
    along(&waypoints, seconds / SCENARIO.seconds)
}
