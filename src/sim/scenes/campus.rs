//! Buildings on open ground, for a laser on a long flight.

use super::furniture::{ACCENTS, place};
use super::street::{car, lamp_post};
use super::{Scenario, WIDE};
use crate::Pose;
use crate::sim::motion::along;
use crate::sim::paint::scatter;
use crate::sim::{Paint, Scene, Solid};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "campus",
    description: "buildings on 120 x 80 m of open ground, flown round for 400 m",
    scene,
    path,
    seconds: 100.0,
    endless: false,
    width: 640,
    focal: WIDE,
    baseline: 0.3,
};

/// Once round, and on for a quarter more.
const WAY: [[f64; 5]; 18] = [
    [-30.0, -34.0, 3.0, 0.0, -10.0],
    [0.0, -34.0, 4.0, 0.0, -10.0],
    [30.0, -34.0, 5.0, 0.0, -10.0],
    [55.0, -34.0, 4.0, 45.0, -10.0],
    [55.0, -10.0, 3.0, 90.0, -10.0],
    [55.0, 10.0, 4.0, 90.0, -10.0],
    [55.0, 34.0, 5.0, 135.0, -10.0],
    [30.0, 34.0, 4.0, 180.0, -10.0],
    [0.0, 34.0, 3.0, 180.0, -10.0],
    [-30.0, 34.0, 4.0, 180.0, -10.0],
    [-55.0, 34.0, 5.0, 225.0, -10.0],
    [-55.0, 10.0, 4.0, 270.0, -10.0],
    [-55.0, -10.0, 3.0, 270.0, -10.0],
    [-55.0, -33.0, 4.0, 315.0, -10.0],
    [-30.0, -33.0, 5.0, 360.0, -10.0],
    [-10.0, -33.0, 4.0, 360.0, -10.0],
    [10.0, -33.0, 3.0, 360.0, -10.0],
    [32.0, -33.0, 3.0, 360.0, -10.0],
];

fn scene() -> Scene {
    let mut solids = vec![Solid::cuboid([-110.0, -90.0, -1.0], [110.0, 90.0, 0.0], Paint::Rough(0x8a8984))];
    let inner = [-36.0, -12.0, 12.0, 36.0].into_iter().flat_map(|x| [[x, -15.0], [x, 15.0]]);
    let outer = [[-40.0, -52.0], [15.0, -52.0], [73.0, -15.0], [73.0, 25.0], [30.0, 52.0], [-20.0, 52.0], [-73.0, 5.0]];
    for (number, at) in (0..).zip(inner.chain(outer)) {
        let chance = |salt| f64::from(scatter(number, salt));
        let [x, y, height] = [4.0 + 5.0 * chance(0), 4.0 + 5.0 * chance(1), 3.0 + 10.0 * chance(2)];
        let (paint, accent) =
            (Paint::Facade(0xb5654a + 0x081010 * (number as u32 % 7)), ACCENTS[number as usize % ACCENTS.len()]);
        let beside =
            place(if chance(3) < 0.5 { car(accent) } else { lamp_post() }, [x + 2.0, y * (chance(4) - 0.5)], 90.0);
        solids.extend(place(
            [vec![Solid::cuboid([-x, -y, 0.0], [x, y, height], paint)], beside].concat(),
            at,
            360.0 * chance(5),
        ));
    }
    Scene::new(solids)
}

fn path(seconds: f64) -> Pose {
    along(&WAY, seconds / SCENARIO.seconds)
}
