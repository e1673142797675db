//! Procedural colours. Each is a function of the point in its solid's own frame.

use nalgebra::Vector3;

/// A colour is `0xRRGGBB`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Paint {
    Plain(u32),
    /// Boards along x, each in a slightly different tone.
    Planks(u32),
    /// A chequer in x and y, with the edge of a tile in metres.
    Tiles(u32, u32, f32),
    /// A field, and a trim that makes its border and diamonds.
    Rug(u32, u32),
    /// Soft blotches of two colours, as on foliage.
    Mottled(u32, u32),
    /// In the x-z plane: a sun over two lines of hills, in a white mount. The colours are sky, far and near hills.
    Picture([u32; 3]),
    /// With a grain at every scale from 2 cm to 1.3 m, which never repeats.
    Rough(u32),
    /// A rough wall with rows of bare windows, one storey every 3 m.
    Facade(u32),
}

impl Paint {
    /// Red, green and blue from 0 to 255, at a point of a solid that reaches `half` from its centre. A pixel
    /// spans `footprint` metres there.
    pub(super) fn at(self, point: Vector3<f32>, half: Vector3<f32>, footprint: f32) -> Vector3<f32> {
        match self {
            Self::Plain(color) => rgb(color),
            Self::Planks(color) => {
                let row = cell(point.y / 0.16);
                let board = cell(point.x / 1.3 + scatter(row, 0));
                rgb(color) * (0.88 + 0.18 * scatter(row, board))
            }
            Self::Tiles(even, odd, edge) => {
                rgb(if (cell(point.x / edge) ^ cell(point.y / edge)) & 1 == 0 { even } else { odd })
            }
            Self::Rug(field, trim) => {
                let margin = (half.x - point.x.abs()).min(half.y - point.y.abs());
                let diamond = zigzag(point.x / 0.5) + zigzag(point.y / 0.5) < 0.5;
                rgb(if (0.07..0.16).contains(&margin) || (margin > 0.24 && diamond) { trim } else { field })
            }
            Self::Mottled(dark, light) => {
                let blotch = zigzag(7.0 * point.x + zigzag(5.0 * point.z)) * zigzag(6.0 * point.y + 4.0 * point.z);
                rgb(dark).lerp(&rgb(light), blotch)
            }
            Self::Picture(colors) => rgb(picture(point.x, point.z, half, colors)),
            Self::Facade(_) if is_window(point, half) => rgb(0x46566a),
            Self::Rough(color) | Self::Facade(color) => rgb(color) * (1.0 + grain(point, footprint)),
        }
    }
}

fn is_window(point: Vector3<f32>, half: Vector3<f32>) -> bool {
    let inside = half - point.abs();
    let (along, to_corner) = if inside.x < inside.y { (point.y, inside.y) } else { (point.x, inside.x) };
    to_corner > 0.5 && zigzag(along / 2.5) < 0.42 && zigzag((point.z + half.z - 0.2) / 3.0) > 0.55
}

/// About 0, and within 0.6 of it. Each scale fades out as its cells shrink from three pixels to one and a half.
fn grain(point: Vector3<f32>, footprint: f32) -> f32 {
    let scale = |(cell, salt): (f32, i32)| {
        let shown = (cell / (1.5 * footprint) - 1.0).min(1.0);
        if shown > 0.0 { 0.3 * shown * (smooth_scatter(point / cell, salt) - 0.5) } else { 0.0 }
    };
    [(0.02, 0), (0.08, 1), (0.32, 2), (1.28, 3)].into_iter().map(scale).sum()
}

/// From 0 to 1: [`scatter`] at whole coordinates, and linear between them.
fn smooth_scatter(point: Vector3<f32>, salt: i32) -> f32 {
    let [(x, across), (y, along), (z, up)] =
        [point.x, point.y, point.z].map(|part| (cell(part), part - cell(part) as f32));
    let mix = |share: f32, at: &dyn Fn(i32) -> f32| at(0) * (1.0 - share) + at(1) * share;
    let layer = |k: i32| (z + k).wrapping_mul(7919).wrapping_add(salt * 1_000_003);
    mix(up, &|k| mix(along, &|j| mix(across, &|i| scatter(x + i, layer(k).wrapping_add(y + j)))))
}

fn picture(x: f32, z: f32, half: Vector3<f32>, [sky, far, near]: [u32; 3]) -> u32 {
    let (across, up) = (x / half.z, z / half.z);
    if (half.x - x.abs()).min(half.z - z.abs()) < 0.04 {
        0xf7f3ea
    } else if up < 0.2 * (1.7 * across + 2.5).sin() - 0.4 {
        near
    } else if up < 0.25 * (2.3 * across).sin() {
        far
    } else if (across + 0.4).hypot(up - 0.35) < 0.24 {
        0xfbe3a1
    } else {
        sky
    }
}

fn rgb(color: u32) -> Vector3<f32> {
    let [_, red, green, blue] = color.to_be_bytes();
    Vector3::new(red.into(), green.into(), blue.into())
}

/// `floor`, which is a library call on baseline x86-64.
fn cell(value: f32) -> i32 {
    (value as i32).saturating_sub(i32::from(value < 0.0))
}

/// 0 at whole numbers and 1 halfway between them.
fn zigzag(value: f32) -> f32 {
    1.0 - (2.0 * (value - cell(value) as f32) - 1.0).abs()
}

/// A fixed number from 0 to 1 for each pair, unrelated to that of its neighbours.
pub(super) fn scatter(a: i32, b: i32) -> f32 {
    let mut bits = (a as u32).wrapping_mul(0x9e37_79b1).wrapping_add((b as u32).wrapping_mul(0x85eb_ca6b)) ^ 0x5bd1;
    bits = (bits ^ (bits >> 15)).wrapping_mul(0xc2b2_ae35);
    bits = (bits ^ (bits >> 13)).wrapping_mul(0x9e37_79b1);
    (bits >> 16) as f32 / 65_536.0
}
