//! A walled freight yard, for a laser that goes round in a loop.

use std::f64::consts::TAU;

use super::furniture::{ACCENTS, OAK, place};
use super::street::{car, lamp_post};
use super::{Scenario, WIDE};
use crate::Pose;
use crate::sim::motion::heading;
use crate::sim::{Paint, Scene, Solid};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "yard",
    description: "a walled yard of 50 x 36 m with containers and a shed, flown in one loop",
    scene,
    path,
    seconds: 30.0,
    endless: false,
    width: 640,
    focal: WIDE,
    baseline: 0.3,
};

/// x and y, the turn in degrees, and how many are stacked.
const CONTAINERS: [(f64, f64, f64, u8); 7] = [
    (-5.0, 1.5, 0.0, 2),
    (-4.0, -1.5, 4.0, 1),
    (5.0, 0.0, 65.0, 1),
    (-21.0, -11.0, 90.0, 2),
    (-10.0, -15.0, 0.0, 1),
    (9.0, -15.0, -8.0, 2),
    (21.5, 3.0, 90.0, 1),
];

fn scene() -> Scene {
    let concrete = Paint::Rough(0xb3afa4);
    let mut solids = vec![
        Solid::cuboid([-40.0, -40.0, -1.0], [40.0, 40.0, 0.0], Paint::Rough(0x8a8984)),
        Solid::cuboid([-25.4, -18.4, 0.0], [25.4, -18.0, 3.0], concrete),
        Solid::cuboid([-25.4, 18.0, 0.0], [25.4, 18.4, 3.0], concrete),
        Solid::cuboid([-25.4, -18.0, 0.0], [-25.0, 18.0, 3.0], concrete),
        Solid::cuboid([25.0, -18.0, 0.0], [25.4, 18.0, 3.0], concrete),
        Solid::cuboid([-25.0, 11.0, 0.0], [-12.0, 18.0, 6.0], Paint::Facade(0xb5654a)),
        Solid::cuboid([2.0, 12.0, 4.0], [18.0, 18.0, 4.3], concrete),
        Solid::cylinder([20.0, -13.0, 0.0], 2.0, 7.0, Paint::Rough(0xd0d4d6)),
    ];
    solids.extend([2.3, 7.4, 12.6, 17.7].map(|x| Solid::cylinder([x, 12.3, 0.0], 0.15, 4.0, concrete)));
    for (index, (x, y, degrees, stacked)) in CONTAINERS.into_iter().enumerate() {
        let container = |tier: u8| {
            let (floor, paint) = (2.6 * f64::from(tier), Paint::Rough(ACCENTS[(index + usize::from(tier)) % 5]));
            Solid::cuboid([-3.0, -1.2, floor], [3.0, 1.2, floor + 2.6], paint)
        };
        solids.extend(place((0..stacked).map(container).collect(), [x, y], degrees));
    }
    let case = || vec![Solid::cuboid([-0.6, -0.5, 0.0], [0.6, 0.5, 1.1], Paint::Rough(OAK))];
    solids.extend(
        [(5.0, 15.0), (7.0, 15.5), (14.0, 14.0), (0.5, -4.0)]
            .into_iter()
            .flat_map(|(x, y)| place(case(), [x, y], 9.0 * x)),
    );
    solids.extend([[-20.0, 3.0], [0.0, -13.0], [-5.0, 14.0]].into_iter().flat_map(|at| place(lamp_post(), at, 0.0)));
    solids.extend(place(car(ACCENTS[2]), [-8.0, 14.5], 80.0));
    Scene::new(solids)
}

fn path(seconds: f64) -> Pose {
    let lap = TAU * seconds / SCENARIO.seconds;
    let (sin, cos) = lap.sin_cos();
    heading([15.0 * cos, 8.5 * sin, 1.8 + 0.3 * (2.0 * lap).sin(), lap.to_degrees() + 90.0, -8.0])
}
