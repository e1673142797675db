//! Aligns a frame with the model, from coarse images to fine ones.

use fearless_simd::Level;
use nalgebra::{Isometry3, Matrix6};

use super::images::{EDGE, Images, LEVELS};
use super::model::Model;
use super::terms::{DepthError, Exposure, Term, geometric, photometric};
use crate::geometry::{Constrained, Normal, motion, transform};

/// The level of each stage, its most iterations, and the standard deviation of a depth in the model's mean depths. A
/// large one reaches far, and a small one sheds outliers.
const STAGES: [(usize, usize, f32); 4] = [(2, 8, 0.05), (2, 6, 0.016), (1, 5, 0.007), (0, 5, 0.0035)];
/// Averaging takes most of a camera's noise out, but not the warp of its depth, which is about this many times as large.
const WARP: f32 = 2.0;
/// The least share of a term's weight that constrains a direction.
const FAINT: f64 = 2e-3;
/// The residuals of neighbouring points are not independent: a whole image's count as this many.
const INDEPENDENT: f64 = 200.0;
/// A term with a smaller share of the image says nothing.
const SCANT: f64 = 0.02;

#[derive(Clone, Copy, Debug)]
pub(super) struct Alignment {
    pub camera_from_model: Isometry3<f64>,
    /// The share of the image in which the frame meets the model, and the share of that in which they agree.
    pub overlap: f64,
    pub agreement: f64,
    /// Of the colours, where there is texture: from about 0 by chance to 1.
    pub likeness: Option<f64>,
    /// The number of directions of motion that the frame constrains.
    pub constrained: usize,
    /// What it says of the motion from the prior.
    pub information: Matrix6<f64>,
}

impl Alignment {
    /// For choosing among the results of several seeds.
    pub fn score(&self) -> f64 {
        self.agreement * self.overlap.sqrt() * (0.5 + self.likeness.unwrap_or(0.0).max(0.0))
    }
}

pub(super) struct Aligner<'a> {
    pub level: Level,
    pub model: &'a Model,
    pub frame: &'a Images,
    /// Whether the geometric term is used.
    pub with_depth: bool,
    pub color_weight: f64,
    /// The standard deviation of a reading at 1 m.
    pub noise: f32,
    /// The expected `camera_from_model`, and its standard deviations of translation and rotation.
    pub prior: (Isometry3<f64>, [f64; 2]),
}

impl Aligner<'_> {
    /// Through the coarse stages only, for choosing among seeds.
    pub fn approach(&self, seed: Isometry3<f64>) -> Alignment {
        self.through(&STAGES[..2], seed)
    }

    pub fn refine(&self, near: Isometry3<f64>) -> Alignment {
        self.through(&STAGES[2..], near)
    }

    fn through(&self, stages: &[(usize, usize, f32)], mut pose: Isometry3<f64>) -> Alignment {
        let mut exposure = Exposure { gain: 1.0, offset: 0.0, error: 20.0, likeness: 0.0 };
        // The coarsest normals have the least noise, so they tell best what the shape leaves open.
        let shape =
            self.geometric(LEVELS - 1, &pose, STAGES[1].2.max(stages[0].2)).normal.constrained(self.model.reach, FAINT);
        for _ in 0..2 {
            self.photometric(LEVELS - 1, &pose, &mut exposure);
        }
        let mut found = None;
        for &(level, iterations, slack) in stages {
            let pixels = self.frame.depth[level].values.len().max(1) as f64;
            for _ in 0..iterations {
                let terms = [self.geometric(level, &pose, slack), self.photometric(level, &pose, &mut exposure)];
                let [depth, color] =
                    terms.map(|term| if term.landed < SCANT * pixels { Term::default() } else { term });
                let texture = color.normal.constrained(self.model.reach, FAINT);
                let by_color = color.normal.within(&texture).scaled(self.color_weight);
                let measured = (depth.normal.within(&shape) + by_color).scaled(INDEPENDENT / pixels);
                let step = (measured + Normal::prior(&motion(&(pose * self.prior.0.inverse())), self.prior.1)).solve();
                pose = transform(&step) * pose;
                found = Some(([depth, color], pixels, measured, texture));
                let moved = step.xyz().norm() / self.model.reach + step.fixed_rows::<3>(3).norm();
                if moved < 0.03 * f64::from(slack) {
                    break;
                }
            }
        }
        pose.rotation.renormalize();
        let ([depth, color], pixels, measured, texture) = found.expect("there is a stage");
        let judge = if depth.landed > 0.0 { depth } else { color };
        Alignment {
            camera_from_model: pose,
            overlap: judge.landed / pixels,
            agreement: judge.agreeing / judge.landed.max(1.0),
            likeness: (color.landed > 0.0).then_some(exposure.likeness),
            constrained: Constrained::either(&shape, &texture),
            information: measured.matrix,
        }
    }

    fn geometric(&self, level: usize, pose: &Isometry3<f64>, slack: f32) -> Term {
        let error = DepthError {
            floor: slack * self.model.reach as f32,
            noise: WARP * self.noise,
            edge: EDGE * (1 + level) as f32,
        };
        if !self.with_depth {
            return Term::default();
        }
        geometric(self.level, &self.model.levels[level].shape, pose, &self.frame.depth[level], error)
    }

    fn photometric(&self, level: usize, pose: &Isometry3<f64>, exposure: &mut Exposure) -> Term {
        let Some((grey, color_from_depth)) = &self.frame.grey else { return Term::default() };
        let term;
        (term, *exposure) = photometric(
            self.level,
            &self.model.levels[level].texture,
            pose,
            (&grey[level], color_from_depth),
            *exposure,
        );
        term
    }
}
