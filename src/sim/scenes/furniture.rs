//! Furniture and its palette.
//!
//! A piece stands on z = 0, centred on x = 0, and faces +y. One that goes against a wall has its back at y = 0; any
//! other is centred on y = 0. Parts are at least 4 cm thick, so that they survive in a map of 2 cm voxels.

use nalgebra::{Isometry3, Vector3};

use crate::sim::paint::scatter;
use crate::sim::{Paint, Solid};

pub(super) const PLASTER: u32 = 0xf6f0e4;
pub(super) const LINEN: u32 = 0xf4ecdc;
pub(super) const OAK: u32 = 0xd9ae78;
pub(super) const WALNUT: u32 = 0x8a5c3c;
pub(super) const SLATE: u32 = 0x414a54;
pub(super) const TEAL: u32 = 0x35858f;
pub(super) const MUSTARD: u32 = 0xebb441;
pub(super) const CLAY: u32 = 0xd06e4b;
pub(super) const SAGE: u32 = 0x9db99a;
pub(super) const NAVY: u32 = 0x3c5a87;
pub(super) const ACCENTS: [u32; 5] = [TEAL, MUSTARD, CLAY, SAGE, NAVY];

/// Turns a piece anticlockwise, then moves it to a spot on the floor.
pub(super) fn place(piece: Vec<Solid>, [x, y]: [f64; 2], degrees: f64) -> Vec<Solid> {
    moved(piece, Isometry3::new(Vector3::new(x, y, 0.0), Vector3::z() * degrees.to_radians()))
}

/// Lifts a piece onto something.
pub(super) fn raise(piece: Vec<Solid>, height: f64) -> Vec<Solid> {
    moved(piece, Isometry3::translation(0.0, 0.0, height))
}

fn moved(piece: Vec<Solid>, by: Isometry3<f64>) -> Vec<Solid> {
    piece.into_iter().map(|solid| Solid { world_from_solid: by * solid.world_from_solid, ..solid }).collect()
}

pub(super) fn block(min: [f64; 3], max: [f64; 3], color: u32) -> Solid {
    Solid::cuboid(min, max, Paint::Plain(color))
}

fn post(base: [f64; 3], radius: f64, height: f64, color: u32) -> Solid {
    Solid::cylinder(base, radius, height, Paint::Plain(color))
}

/// The left and right edges of `count` equal parts of a width, each `gap` short of the next.
fn parts(width: f64, count: u32, gap: f64) -> impl Iterator<Item = (f64, f64)> {
    let edge = move |index: u32| width * (f64::from(index) / f64::from(count) - 0.5);
    (0..count).map(move |index| (edge(index) + gap / 2.0, edge(index + 1) - gap / 2.0))
}

pub(super) fn rug(width: f64, depth: f64, field: u32, trim: u32) -> Vec<Solid> {
    vec![Solid::cuboid([-width / 2.0, -depth / 2.0, -0.1], [width / 2.0, depth / 2.0, 0.015], Paint::Rug(field, trim))]
}

/// Against a wall. With one seat it is an armchair.
pub(super) fn sofa(seats: u32, cloth: u32, cushion: u32) -> Vec<Solid> {
    let half = 0.31 * f64::from(seats);
    let mut piece = vec![
        block([-half, 0.0, 0.0], [half, 0.85, 0.3], cloth),
        block([-half - 0.16, 0.0, 0.0], [half + 0.16, 0.2, 0.82], cloth),
    ];
    for x in [-half - 0.08, half + 0.08] {
        piece.push(block([x - 0.08, 0.1, 0.0], [x + 0.08, 0.86, 0.54], cloth));
        piece.push(post([x, 0.48, 0.16], 0.1, 0.78, cloth).turned([90_f64.to_radians(), 0.0, 0.0]));
    }
    for (seat, (left, right)) in parts(2.0 * half, seats, 0.03).enumerate() {
        piece.push(block([left, 0.15, 0.2], [right, 0.88, 0.44], cloth));
        if seat % 2 == 0 {
            piece.push(block([left + 0.1, 0.22, 0.42], [right - 0.1, 0.35, 0.78], cushion).turned([0.35, 0.0, 0.0]));
        }
    }
    piece
}

pub(super) fn table(width: f64, depth: f64, height: f64, wood: u32) -> Vec<Solid> {
    let (x, y) = (width / 2.0, depth / 2.0);
    let leg = |(sx, sy): (f64, f64)| post([sx * (x - 0.05), sy * (y - 0.05), 0.0], 0.03, height - 0.02, wood);
    let legs = [(-1.0, -1.0), (-1.0, 1.0), (1.0, -1.0), (1.0, 1.0)].map(leg);
    legs.into_iter().chain([block([-x, -y, height - 0.06], [x, y, height], wood)]).collect()
}

pub(super) fn round_table(radius: f64, height: f64, top: u32) -> Vec<Solid> {
    vec![
        post([0.0; 3], radius * 0.5, 0.04, SLATE),
        post([0.0; 3], 0.06, height - 0.02, SLATE),
        post([0.0, 0.0, height - 0.06], radius, 0.06, top),
    ]
}

pub(super) fn chair(color: u32) -> Vec<Solid> {
    let mut piece = table(0.42, 0.42, 0.46, color);
    piece.push(block([-0.21, -0.22, 0.42], [0.21, -0.16, 0.88], color));
    piece
}

/// Against a wall, with a top of its own colour and a door for about each half metre.
pub(super) fn cabinet(width: f64, depth: f64, height: f64, body: u32, top: u32) -> Vec<Solid> {
    let half = width / 2.0;
    let mut piece = vec![
        block([-half, -0.05, 0.0], [half, depth - 0.03, height - 0.02], body),
        block([-half - 0.01, -0.05, height - 0.05], [half + 0.01, depth + 0.01, height], top),
    ];
    for (left, right) in parts(width, (width / 0.5).round().max(1.0) as u32, 0.04) {
        piece.push(block([left, 0.0, 0.08], [right, depth - 0.01, height - 0.08], body));
        piece.push(Solid::sphere([(left + right) / 2.0, depth - 0.01, height * 0.7], 0.025, Paint::Plain(SLATE)));
    }
    piece
}

/// Against a wall. `seed` picks the books.
pub(super) fn bookcase(width: f64, shelves: i32, seed: i32) -> Vec<Solid> {
    const SPACING: f64 = 0.38;
    let (half, height) = (width / 2.0, f64::from(shelves) * SPACING + 0.05);
    let mut piece = vec![block([-half, -0.05, 0.0], [half, 0.04, height], WALNUT)];
    piece.extend([-half, half].map(|x| block([x - 0.025, 0.0, 0.0], [x + 0.025, 0.33, height + 0.005], WALNUT)));
    for shelf in 0..=shelves {
        let z = f64::from(shelf) * SPACING + 0.05;
        piece.push(block([-half, 0.0, z - 0.05], [half, 0.32, z], WALNUT));
        let books = parts(width - 0.06, (width / 0.08) as u32, 0.0).zip(0..).filter(|_| shelf < shelves);
        for ((left, right), book) in books {
            let chance = |salt| f64::from(scatter(seed * 16 + shelf, book * 4 + salt));
            let color = ACCENTS.get((chance(0) * 6.0) as usize).copied().unwrap_or(LINEN);
            if chance(1) > 0.15 {
                let corner = [right, 0.25 + 0.04 * chance(2), z + 0.2 + 0.09 * chance(3)];
                piece.push(block([left, 0.0, z - 0.01], corner, color));
            }
        }
    }
    piece
}

/// A bush in a pot.
pub(super) fn plant(height: f64) -> Vec<Solid> {
    let mut piece =
        vec![post([0.0; 3], 0.14 * height, 0.28 * height, CLAY), post([0.0; 3], 0.03 * height, 0.6 * height, WALNUT)];
    piece.extend((0..8).map(|clump| {
        // The golden angle spreads clumps evenly round the stem.
        let (rise, (sin, cos)) = (f64::from(clump) / 7.0, (2.4 * f64::from(clump)).sin_cos());
        let out = 0.12 - 0.08 * rise;
        let centre = [out * cos, out * sin, 0.5 + 0.38 * rise].map(|part| part * height);
        Solid::sphere(centre, (0.14 - 0.03 * rise) * height, Paint::Mottled(0x3f7d45, 0x8cc068))
    }));
    piece
}

pub(super) fn lamp(height: f64) -> Vec<Solid> {
    let shade = 0.08 + 0.08 * height;
    vec![
        post([0.0; 3], 0.8 * shade, 0.04, SLATE),
        post([0.0; 3], 0.025, height - 0.05, SLATE),
        post([0.0, 0.0, height - 1.4 * shade], shade, 1.4 * shade, 0xffe9b0),
    ]
}

pub(super) fn fruit_bowl() -> Vec<Solid> {
    let fruit = |(x, y, color)| Solid::sphere([x, y, 0.08], 0.05, Paint::Plain(color));
    let fruits = [(-0.05, -0.03, 0xf08c2e), (0.05, -0.03, 0xc9402f), (0.0, 0.06, 0xa6c24a)].map(fruit);
    fruits.into_iter().chain([post([0.0; 3], 0.15, 0.06, LINEN)]).collect()
}

/// On a wall, with its middle at height `z`. The colours are those of [`Paint::Picture`].
pub(super) fn picture(width: f64, height: f64, z: f64, colors: [u32; 3]) -> Vec<Solid> {
    let (x, up) = (width / 2.0, height / 2.0);
    vec![
        block([-x - 0.04, -0.05, z - up - 0.04], [x + 0.04, 0.03, z + up + 0.04], SLATE),
        Solid::cuboid([-x, -0.05, z - up], [x, 0.035, z + up], Paint::Picture(colors)),
    ]
}

/// With its head against a wall.
pub(super) fn bed(cover: u32, throw: u32) -> Vec<Solid> {
    let mut piece = vec![
        block([-0.8, -0.05, 0.0], [0.8, 0.08, 1.0], WALNUT),
        block([-0.78, 0.0, 0.0], [0.78, 2.05, 0.26], WALNUT),
        block([-0.73, 0.0, 0.2], [0.73, 2.0, 0.48], LINEN),
        block([-0.76, 0.7, 0.2], [0.76, 2.03, 0.52], cover),
        block([-0.77, 1.45, 0.2], [0.77, 1.85, 0.54], throw),
    ];
    let pillow = |(left, right)| block([left, 0.14, 0.48], [right, 0.54, 0.6], 0xffffff).turned([-0.25, 0.0, 0.0]);
    piece.extend(parts(1.4, 2, 0.12).map(pillow));
    piece
}
