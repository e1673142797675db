//! A city street under an open sky, in which all but the glass has a grain that a stereo rig can match.

use std::f64::consts::FRAC_PI_2;

use super::furniture::{ACCENTS, SLATE, place};
use super::{NARROW, Scenario};
use crate::Pose;
use crate::sim::motion::heading;
use crate::sim::paint::scatter;
use crate::sim::{Paint, Scene, Solid};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "street",
    description: "a street of houses, cars, trees and poles, driven for 60 m at 6 m/s",
    scene,
    path,
    seconds: 10.0,
    endless: false,
    width: 640,
    focal: NARROW,
    baseline: 0.54,
};

/// The street runs along x, and is cut into plots of this length.
const PLOT: f64 = 10.0;
const PLOTS: std::ops::Range<i32> = -2..10;
/// From the middle of the road to each kerb.
const KERB: f64 = 4.6;
const WALLS: [u32; 5] = [0xc9a583, 0xb5654a, 0xd8d0bd, 0x9aa5a8, 0xc4b06e];

fn scene() -> Scene {
    let (start, end) = (f64::from(PLOTS.start) * PLOT, f64::from(PLOTS.end) * PLOT);
    let mut solids = vec![
        Solid::cuboid([start - 20.0, -40.0, -1.0], [end + 20.0, 40.0, 0.0], Paint::Rough(0x707275)),
        Solid::cuboid([start, KERB, -0.5], [end, 20.0, 0.12], Paint::Rough(0xa8a49a)),
        Solid::cuboid([start, -20.0, -0.5], [end, -KERB, 0.12], Paint::Rough(0xa8a49a)),
        Solid::cuboid([end, -20.0, -0.5], [end + 10.0, 20.0, 12.0], Paint::Facade(WALLS[1])),
    ];
    for index in PLOTS {
        let middle = (f64::from(index) + 0.5) * PLOT;
        solids.extend(place(plot(2 * index), [middle, 0.0], 0.0));
        solids.extend(place(plot(2 * index + 1), [middle, 0.0], 180.0));
    }
    Scene::new(solids)
}

/// One side of the street, towards +y: a house, a lamp or a sign or a tree, and mostly a car.
fn plot(number: i32) -> Vec<Solid> {
    let chance = |salt| f64::from(scatter(number, salt));
    let (front, alley) = (KERB + 2.5 + 2.0 * chance(0), if chance(1) < 0.3 { 2.5 } else { 0.0 });
    let (height, wall) = (3.0 * (2.0 + (3.0 * chance(2)).floor()), WALLS[(chance(3) * 5.0) as usize]);
    let house = Solid::cuboid([alley - PLOT / 2.0, front, 0.0], [PLOT / 2.0, front + 9.0, height], Paint::Facade(wall));
    let upright = match number.rem_euclid(3) {
        0 => lamp_post(),
        1 => sign(),
        _ => tree(),
    };
    let mut solids = [vec![house], place(upright, [6.0 * chance(4) - 3.0, KERB + 0.6], 0.0)].concat();
    if chance(5) < 0.7 {
        let paint = ACCENTS[(chance(6) * 5.0) as usize];
        solids.extend(place(car(paint), [4.0 * chance(7) - 2.0, KERB - 1.1], 6.0 * chance(8) - 3.0));
    }
    solids
}

/// Along x.
pub(super) fn car(color: u32) -> Vec<Solid> {
    let wheel = |[x, y]: [f64; 2]| {
        Solid::cylinder([x, y, 0.2], 0.32, 0.24, Paint::Rough(0x303032)).turned([FRAC_PI_2, 0.0, 0.0])
    };
    let shell = [
        Solid::cuboid([-2.1, -0.85, 0.25], [2.1, 0.85, 0.9], Paint::Rough(color)),
        Solid::cuboid([-1.4, -0.75, 0.9], [0.8, 0.75, 1.38], Paint::Plain(SLATE)),
        Solid::cuboid([-1.45, -0.78, 1.38], [0.85, 0.78, 1.46], Paint::Rough(color)),
    ];
    [[-1.3, -0.76], [-1.3, 0.76], [1.3, -0.76], [1.3, 0.76]].map(wheel).into_iter().chain(shell).collect()
}

/// A pole 16 cm thick, whose arm reaches towards -y.
pub(super) fn lamp_post() -> Vec<Solid> {
    let metal = Paint::Rough(0x59636b);
    vec![Solid::cylinder([0.0; 3], 0.08, 6.0, metal), Solid::cuboid([-0.1, -1.6, 5.9], [0.1, 0.0, 6.05], metal)]
}

/// On a pole 8 cm thick.
fn sign() -> Vec<Solid> {
    let plate = Solid::cuboid([-0.05, -0.3, 2.2], [0.05, 0.3, 2.8], Paint::Rough(0x2f62b0));
    vec![Solid::cylinder([0.0; 3], 0.04, 2.3, Paint::Rough(0xc0c4c8)), plate]
}

fn tree() -> Vec<Solid> {
    let leaves = Paint::Rough(0x55803f);
    let trunk = Solid::cylinder([0.0; 3], 0.16, 3.2, Paint::Rough(0x6b5039));
    vec![trunk, Solid::sphere([0.0, 0.0, 4.2], 1.4, leaves), Solid::sphere([0.7, -0.4, 5.1], 1.0, leaves)]
}

fn path(seconds: f64) -> Pose {
    let (sin, cos) = (0.6 * seconds).sin_cos();
    heading([6.0 * seconds, 0.8 * sin, 1.65 + 0.02 * (3.0 * seconds).sin(), (0.08 * cos).atan().to_degrees(), -3.0])
}
