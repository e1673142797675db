//! Finds a square of one image in another (Lucas and Kanade, 1981), whatever their exposures.

use nalgebra::{Matrix2, Vector2};

use super::pyramid::{Level, MARGIN};

const ITERATIONS: usize = 12;
/// The longest patch, and a pixel each side for its gradients.
const FRAME: usize = 18;

type Square<const N: usize> = [[f32; N]; N];

pub(super) struct Patch<const N: usize> {
    /// With a mean of 0 and a length of 1.
    values: Square<N>,
    /// The gradients, less what a change of brightness or contrast would explain.
    slopes: [Square<N>; 2],
    inverse_normal: Matrix2<f32>,
}

/// Where a patch fits, and its normalised correlation there.
#[derive(Clone, Copy, Debug)]
pub(super) struct Match {
    pub at: Vector2<f32>,
    pub likeness: f32,
}

/// By columns, so that it compiles to vector instructions.
fn dot<const N: usize>(a: &Square<N>, b: &Square<N>) -> f32 {
    let mut sums = [0.0; N];
    for (a, b) in a.iter().zip(b) {
        (0..N).for_each(|x| sums[x] += a[x] * b[x]);
    }
    sums.iter().sum()
}

/// Takes the mean out, and returns the length of what is left.
fn centre<const N: usize>(square: &mut Square<N>) -> f32 {
    let mean = dot(square, &[[1.0; N]; N]) / (N * N) as f32;
    square.as_flattened_mut().iter_mut().for_each(|value| *value -= mean);
    dot(square, square).sqrt()
}

/// The square round a point that the level holds.
fn read<const N: usize>(level: &Level, at: Vector2<f32>) -> Square<N> {
    let corner = at.add_scalar(MARGIN as f32 - (N - 1) as f32 / 2.0);
    let (x, y) = (corner.x as usize, corner.y as usize);
    let (across, down) = (corner.x - x as f32, corner.y - y as f32);
    let row = |y: usize| -> [f32; N] {
        let run = &level.pixels[y * level.stride + x..][..=N];
        std::array::from_fn(|x| f32::from(run[x]) * (1.0 - across) + f32::from(run[x + 1]) * across)
    };
    let (mut square, mut above) = ([[0.0; N]; N], row(y));
    for (values, y) in square.iter_mut().zip(y + 1..) {
        let below = row(y);
        *values = std::array::from_fn(|x| above[x] + (below[x] - above[x]) * down);
        above = below;
    }
    square
}

impl<const N: usize> Patch<N> {
    /// What lies round `at`, as it will look: `warp` takes an offset in the other image to one in this.
    pub fn cut(level: &Level, at: Vector2<f32>, warp: &Matrix2<f32>) -> Option<Self> {
        let last = [level.width, level.height].map(|side| (side + 2 * MARGIN - 2) as f32);
        let corner = at.add_scalar(MARGIN as f32) - warp * Vector2::repeat((N + 1) as f32 / 2.0);
        let mut framed = [[0.0; FRAME]; FRAME];
        for (y, row) in framed.iter_mut().enumerate().take(N + 2) {
            let start = corner + warp.column(1) * y as f32;
            for (x, value) in row.iter_mut().enumerate().take(N + 2) {
                let u = (start.x + warp.m11 * x as f32).clamp(0.0, last[0]);
                let v = (start.y + warp.m21 * x as f32).clamp(0.0, last[1]);
                let (column, row) = (u as i32, v as i32);
                let (across, down) = (u - column as f32, v - row as f32);
                let near = &level.pixels[row as usize * level.stride + column as usize..][..level.stride + 2];
                let mix = |at: usize| f32::from(near[at]) * (1.0 - across) + f32::from(near[at + 1]) * across;
                *value = mix(0) * (1.0 - down) + mix(level.stride) * down;
            }
        }
        let shifted = |dx: usize, dy: usize| -> Square<N> {
            std::array::from_fn(|y| std::array::from_fn(|x| framed[y + dy][x + dx]))
        };
        let mut values = shifted(1, 1);
        let length = Some(centre(&mut values)).filter(|&length| length > 1.0)?;
        values.as_flattened_mut().iter_mut().for_each(|value| *value /= length);
        let slopes = [(shifted(2, 1), shifted(0, 1)), (shifted(1, 2), shifted(1, 0))].map(|(ahead, behind)| {
            let mut slope: Square<N> =
                std::array::from_fn(|y| std::array::from_fn(|x| (ahead[y][x] - behind[y][x]) * (0.5 / length)));
            centre(&mut slope);
            let along = dot(&slope, &values);
            std::array::from_fn(|y| std::array::from_fn(|x| slope[y][x] - along * values[y][x]))
        });
        let (xx, xy, yy) = (dot(&slopes[0], &slopes[0]), dot(&slopes[0], &slopes[1]), dot(&slopes[1], &slopes[1]));
        // Along an edge, the guess is better than the noise.
        let damping = 0.01 * (xx + yy);
        let inverse_normal = Matrix2::new(xx + damping, xy, xy, yy + damping).try_inverse()?;
        Some(Self { values, slopes, inverse_normal })
    }

    pub fn likeness(&self, level: &Level, at: Vector2<f32>) -> Option<f32> {
        let mut seen = level.holds(at, 0.0).then(|| read::<N>(level, at))?;
        let length = centre(&mut seen).max(1.0);
        Some(dot(&seen, &self.values) / length)
    }

    /// Goes downhill from a guess, until a step is shorter than `enough` pixels.
    pub fn find(&self, level: &Level, mut at: Vector2<f32>, enough: f32) -> Option<Match> {
        let (mut likeness, mut last) = (0.0, Vector2::zeros());
        for _ in 0..ITERATIONS {
            let mut seen = level.holds(at, -1.0).then(|| read::<N>(level, at))?;
            let length = centre(&mut seen).max(1.0);
            likeness = dot(&seen, &self.values) / length;
            let step = self.inverse_normal * Vector2::from(self.slopes.each_ref().map(|it| dot(it, &seen))) / length;
            // Differences understate the gradient of fine detail, and the steps then swing.
            last = step.cap_magnitude(2.0) * if step.dot(&last) < 0.0 { 0.5 } else { 1.0 };
            at -= last;
            if last.norm() < enough {
                break;
            }
        }
        Some(Match { at, likeness })
    }
}
