//! The errors of a structured-light depth camera such as the first Kinect, and of a laser.

use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use rand_distr::StandardNormal;

/// Focal length times baseline, over the step of disparity: 580 px x 75 mm / (1/8 px).
const DISPARITY_STEPS_AT_1M: f32 = 348.0;
/// The most that a ray strays along each image axis, in pixels.
const JITTER: f32 = 0.7;
/// Readings begin to drop out at 75° from the normal, and all have at 84°. These are the squared cosines.
const GRAZING: (f32, f32) = (0.067, 0.011);
/// A step between neighbouring pixels of this share of the depth is an edge.
const EDGE: f32 = 0.08;

/// The standard deviation of a laser's range, in metres.
const RANGE_SIGMA: f32 = 0.015;
/// The share of a laser's beams that are lost, whatever they meet.
const LOST_BEAMS: f32 = 0.01;
/// More are lost from 87° from the normal on, and all at 90°. This is the squared cosine.
const LASER_GRAZING: f32 = 0.0027;

/// Which noise a frame gets.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Noise {
    pub seed: u64,
    pub frame: u64,
}

/// Each use of noise draws its own numbers, so that none changes another.
#[derive(Clone, Copy)]
pub(super) enum Stream {
    Jitter,
    Depth,
    Color,
}

impl Noise {
    /// The noise of one row, the same in whatever order rows and frames are rendered.
    pub(super) fn row(self, stream: Stream, row: usize) -> RowNoise {
        let mix = |state: u64, part: u64| SmallRng::seed_from_u64(state).next_u64() ^ part;
        RowNoise(SmallRng::seed_from_u64([self.frame, stream as u64, row as u64].into_iter().fold(self.seed, mix)))
    }
}

pub(super) struct RowNoise(SmallRng);

impl RowNoise {
    /// How far a pixel's ray strays, in pixels.
    pub fn jitter(&mut self) -> [f32; 2] {
        let [x, y, ..] = self.triangular();
        [x * JITTER, y * JITTER]
    }

    /// What is added to red, green and blue, of 255.
    pub fn color(&mut self) -> [f32; 3] {
        let [red, green, blue, _] = self.triangular();
        [red * 5.0, green * 5.0, blue * 5.0]
    }

    /// The reading of a surface, if there is one. `facing` is the squared cosine of the angle of incidence, and `step`
    /// the largest difference in depth to a neighbouring pixel.
    pub fn depth(&mut self, depth: f32, facing: f32, step: f32) -> Option<f32> {
        let grazing = (GRAZING.0 - facing) / (GRAZING.0 - GRAZING.1);
        let dropout = if step > EDGE * depth { grazing.max(0.6) } else { grazing };
        if dropout > 0.0 && self.0.random::<f32>() < dropout {
            return None;
        }
        let tangent_squared = 1.0 / facing - 1.0;
        let sigma = 0.0012 + 0.0019 * (depth - 0.4).powi(2) + 0.0002 * tangent_squared;
        let noisy = depth + sigma * self.0.sample::<f32, _>(StandardNormal);
        let steps = (DISPARITY_STEPS_AT_1M / noisy + 0.5) as i32;
        (steps > 0).then(|| DISPARITY_STEPS_AT_1M / steps as f32)
    }

    /// A laser's reading of a surface, if there is one.
    pub fn range(&mut self, range: f32, facing: f32) -> Option<f32> {
        let lost = self.0.random::<f32>() < LOST_BEAMS.max(1.0 - facing / LASER_GRAZING);
        (!lost).then(|| range + RANGE_SIGMA * self.0.sample::<f32, _>(StandardNormal))
    }

    /// Four numbers from -1 to 1 with a peak at 0, for the price of one draw.
    fn triangular(&mut self) -> [f32; 4] {
        let bytes = self.0.next_u64().to_le_bytes();
        std::array::from_fn(|index| (f32::from(bytes[index]) - f32::from(bytes[index + 4])) * (1.0 / 255.0))
    }
}
