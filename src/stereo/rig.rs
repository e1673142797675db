//! Depth from the pairs of one calibrated rig.

use std::borrow::Cow;

use fearless_simd::Level;
use rayon::prelude::*;

use super::matcher::Matcher;
use super::pair::check_equal_sizes;
use super::rectify::Rectification;
use super::refine::CELL;
use super::remap::Remap;
use super::simd::dispatch;
use super::survey::Finding;
use super::{MAX_DISPARITY, ONE, Quality};
use crate::frame::{ColorImage, StereoRig};
use crate::{Camera, Error, Pose, Result};

/// How many pairs are taken on trust after a check, and after one that had too little to go by.
const TRUSTED_PAIRS: u32 = 29;
const UNCHECKED_PAIRS: u32 = 4;
/// The standard deviation of a disparity that the images leave no doubt about, in pixels.
const LEAST_DEVIATION: f32 = 0.15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Resolution {
    Full,
    /// Half the width and the height, and always [`Quality::Fast`]: for when time is short.
    Half,
}

/// What the rectified left camera sees. The images have its size, and run row by row.
pub(crate) struct StereoDepth {
    /// In metres along the optical axis, or 0.
    pub depth: Vec<f32>,
    /// The depth's standard deviation in metres, or 0 where there is no depth.
    pub deviation: Vec<f32>,
    pub color: ColorImage,
    /// A pinhole. It is the same for all pairs at one [`Resolution`].
    pub camera: Camera,
    pub left_from_rectified: Pose,
    /// What seems wrong with the pair, though not enough to refuse it.
    pub doubt: Option<Error>,
}

/// Holds a rig's tables and buffers. Make it once, and give it each pair.
pub(crate) struct StereoMatcher {
    rig: StereoRig,
    quality: Quality,
    full: View,
    /// Made when it is first needed.
    half: Option<View>,
    pairs_until_check: u32,
}

impl StereoMatcher {
    /// Disparities are searched up to a quarter of the image's width, unless `max_disparity` says otherwise.
    pub fn new(rig: &StereoRig, quality: Quality, max_disparity: Option<u16>) -> Result<Self> {
        let rectification = Rectification::new(rig)?;
        let range = max_disparity.unwrap_or(rectification.camera.width as u16 / 4).min(MAX_DISPARITY);
        let full = View::new(rig, rectification, range.into());
        Ok(Self { rig: *rig, quality, full, half: None, pairs_until_check: 0 })
    }

    /// Takes the left and the right image. The first pair and every thirtieth are checked against the calibration; so
    /// is each one after a refusal.
    pub fn depth(&mut self, images: [&ColorImage; 2], resolution: Resolution) -> Result<StereoDepth> {
        // From outside the pool, each of some fifty parallel steps would put this thread to sleep and wake another.
        rayon::scope(|_| self.depth_in_pool(images, resolution))
    }

    fn depth_in_pool(&mut self, images: [&ColorImage; 2], resolution: Resolution) -> Result<StereoDepth> {
        self.check_sizes(images)?;
        let doubt = self.check_now_and_then(images)?;
        let Self { rig, full, half, .. } = self;
        let (view, quality) = match resolution {
            Resolution::Full => (full, self.quality),
            Resolution::Half => {
                let halved = || View::new(rig, full.rectification.halved(), full.range.div_ceil(2));
                (half.get_or_insert_with(halved), Quality::Fast)
            }
        };
        let color = view.load(images).into_owned();
        let [depth, deviation] = view.measure(quality, rig.baseline());
        let (camera, left_from_rectified) = (view.rectification.camera, view.rectification.left_from_rectified());
        Ok(StereoDepth { depth, deviation, color, camera, left_from_rectified, doubt })
    }

    fn check_sizes(&self, images: [&ColorImage; 2]) -> Result<()> {
        check_equal_sizes(images)?;
        let (width, height) = (images[0].width, images[0].height);
        for (name, camera) in [("left", &self.rig.left), ("right", &self.rig.right)] {
            if (camera.width, camera.height) != (width, height) {
                let problem =
                    format!("the image is {width} x {height}, but its camera is {} x {}", camera.width, camera.height);
                return Err(Error::input(name, problem, "give a calibration for this size"));
            }
        }
        Ok(())
    }

    fn check_now_and_then(&mut self, images: [&ColorImage; 2]) -> Result<Option<Error>> {
        if self.pairs_until_check > 0 {
            self.pairs_until_check -= 1;
            return Ok(None);
        }
        let finding = self.full.survey(images);
        let doubt = finding.map(|finding| finding.verdict(mend(finding))).transpose()?;
        self.pairs_until_check = if finding == Some(Finding::Unmatched) { UNCHECKED_PAIRS } else { TRUSTED_PAIRS };
        Ok(doubt)
    }
}

fn mend(finding: Finding) -> &'static str {
    match finding {
        Finding::Swapped => "exchange the images, or the cameras in the calibration",
        Finding::Identical => "give one image from each camera",
        Finding::RowsApart(_) => {
            "the calibration does not fit them: calibrate the rig again, give rectified images a rectified \
             calibration, and check that the cameras fire together"
        }
        Finding::OutOfRange(_) => "it gets no depth or a wrong one, so keep the cameras farther from it",
        Finding::Unmatched => "check the light, the calibration, and that the cameras fire together",
    }
}

/// The rig at one resolution.
struct View {
    level: Level,
    rectification: Rectification,
    range: usize,
    remaps: [Remap; 2],
    matcher: Matcher,
}

impl View {
    fn new(rig: &StereoRig, rectification: Rectification, range: usize) -> Self {
        let size = |camera: &Camera| [camera.width as usize, camera.height as usize];
        let remaps = [(0, &rig.left), (1, &rig.right)].map(|(side, source)| {
            Remap::new(size(&rectification.camera), size(source), |at| rectification.source_pixel(side, source, at))
        });
        let level = Level::new();
        Self { level, rectification, range, remaps, matcher: Matcher::new(level) }
    }

    /// Gives the rectified left image.
    fn load<'a>(&mut self, images: [&'a ColorImage; 2]) -> Cow<'a, ColorImage> {
        let remap = |side: usize| self.remaps[side].apply(self.level, images[side]);
        let (left, right) = rayon::join(|| remap(0), || remap(1));
        self.matcher.load([&left, &right], self.range);
        left
    }

    /// Swapped images that go through each other's lenses have their rows apart too, so the other order is tried.
    fn survey(&mut self, [left, right]: [&ColorImage; 2]) -> Option<Finding> {
        self.load([left, right]);
        let finding = self.matcher.survey()?;
        if matches!(finding, Finding::RowsApart(_) | Finding::Unmatched) {
            self.load([right, left]);
            if matches!(self.matcher.survey(), None | Some(Finding::OutOfRange(_))) {
                return Some(Finding::Swapped);
            }
        }
        Some(finding)
    }

    /// The depth and its deviation. A pixel gets them if both cameras see it, at a disparity of a pixel or more.
    fn measure(&mut self, quality: Quality, baseline: f64) -> [Vec<f32>; 2] {
        let (found, refinement) = self.matcher.trusted(quality);
        let focal_baseline = (self.rectification.camera.fx * baseline) as f32;
        let [mut depth, mut deviation] = [(); 2].map(|()| vec![0.0; found.width * found.height]);
        let rows = depth.par_chunks_mut(found.width).zip(deviation.par_chunks_mut(found.width));
        rows.enumerate().with_min_len(8).for_each(|(y, (depth, deviation))| {
            let [left, right] =
                self.remaps.each_ref().map(|remap| [remap.seen[y].start as f32, remap.seen[y].end as f32]);
            let total = |cell: &f32| (cell * cell + LEAST_DEVIATION * LEAST_DEVIATION).sqrt();
            let ((whole, rest), cells) = (deviation.as_chunks_mut::<CELL>(), refinement.deviations(y));
            whole.iter_mut().zip(cells).for_each(|(pixels, cell)| *pixels = [total(cell); CELL]);
            rest.fill(cells.get(whole.len()).map_or(0.0, total));
            let pixels = depth.iter_mut().zip(deviation).zip(found.row(y));
            dispatch!(self.level, _ => for (x, ((depth, deviation), &found)) in pixels.enumerate() {
                let (x, disparity) = (x as i32 as f32, f32::from(found) / f32::from(ONE));
                let seen = (x >= left[0]) & (x < left[1]) & (x - disparity >= right[0]) & (x - disparity < right[1]);
                let inverse = disparity.recip();
                let metres = focal_baseline * inverse;
                let kept = seen & (found >= ONE);
                *deviation = if kept { metres * inverse * *deviation } else { 0.0 };
                *depth = if kept { metres } else { 0.0 };
            });
        });
        [depth, deviation]
    }
}
