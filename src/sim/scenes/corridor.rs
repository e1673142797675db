//! An endless corridor along x, for long runs.

use super::furniture::{self, ACCENTS, OAK, PLASTER, WALNUT, place};
use super::{Scenario, WIDE};
use crate::Pose;
use crate::sim::motion::heading;
use crate::sim::paint::scatter;
use crate::sim::{Paint, Scene, Solid};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "corridor",
    description: "a straight corridor, flown at 1 m/s for as long as is asked",
    scene: || Scene::endless(between),
    path,
    seconds: 30.0,
    endless: true,
    width: 320,
    focal: WIDE,
    baseline: 0.12,
};

/// The length of one bay. It is a multiple of four tiles, so the floor's pattern is the same whichever bays are made.
const BAY: f64 = 4.0;
const HALF_WIDTH: f64 = 1.2;
const HEIGHT: f64 = 2.6;

fn between(from: f64, to: f64) -> Vec<Solid> {
    let (first, last) = ((from / BAY).floor() - 1.0, (to / BAY).ceil());
    let (start, end) = (first * BAY, (last + 1.0) * BAY);
    let mut solids = vec![
        Solid::room([start, -HALF_WIDTH, -0.1], [end, HALF_WIDTH, HEIGHT], Paint::Plain(PLASTER)),
        Solid::cuboid([start, -1.5, -0.3], [end, 1.5, 0.0], Paint::Tiles(0xd8d2c4, 0x8f9c9a, 0.5)),
    ];
    solids.extend((first as i32..=last as i32).flat_map(bay));
    solids
}

/// A pillar, a door, a picture and something on the floor, placed differently in each bay.
fn bay(index: i32) -> Vec<Solid> {
    let chance = |salt| f64::from(scatter(index, salt));
    let accent = |salt| ACCENTS[(chance(salt) * ACCENTS.len() as f64) as usize];
    let x = f64::from(index) * BAY;
    let (wall, facing) = if chance(0) < 0.5 { (-HALF_WIDTH, 0.0) } else { (HALF_WIDTH, 180.0) };
    let standing = match (chance(1) * 3.0) as u32 {
        0 => place(furniture::plant(1.2), [x + 3.2, wall * 0.72], 0.0),
        1 => place(furniture::cabinet(0.9, 0.4, 0.8, accent(2), OAK), [x + 3.2, wall], facing),
        _ => place(furniture::chair(accent(2)), [x + 3.2, wall * 0.78], facing),
    };
    let pillar = |y| Solid::cylinder([x, y, -0.1], 0.15, HEIGHT + 0.2, Paint::Plain(accent(3)));
    let door = Solid::cuboid([-0.45, -0.1, 0.0], [0.45, 0.05, 2.05], Paint::Plain(WALNUT));
    let picture = furniture::picture(0.9, 0.6, 1.5, [0xbcd7e0, accent(4), accent(5)]);
    [
        vec![pillar(-HALF_WIDTH), pillar(HALF_WIDTH)],
        place(vec![door], [x + 0.9 + chance(6), wall], facing),
        place(picture, [x + 1.0 + 2.0 * chance(7), -wall], facing + 180.0),
        standing,
    ]
    .concat()
}

fn path(seconds: f64) -> Pose {
    let sway = |rate: f64| (rate * seconds).sin();
    heading([seconds, 0.15 * sway(0.5), 1.4 + 0.08 * sway(0.8), 20.0 * sway(0.9), -10.0])
}
