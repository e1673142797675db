//! From a rectified pair to disparities, coarse to fine.

use fearless_simd::Level;
use parking_lot::Mutex;

use super::plane::Plane;
use super::prepare::Picture;
use super::refine::Refinement;
use super::search::{Scratch, Search, is_exhaustive};
use super::speckle::Speckles;
use super::survey::{COARSE_WIDTH, Finding, survey};
use super::{Disparities, NONE, Quality, filter, variational};
use crate::frame::ColorImage;

/// The fewest pixels in an island of disparity that is kept, at the finest scale and at the others.
const LEAST_ISLAND: [u32; 2] = [40, 12];

/// Holds the buffers of a fast match, so that the next pair of the same size takes none anew.
pub(super) struct Matcher {
    level: Level,
    /// The largest disparity.
    range: usize,
    /// The finest first.
    scales: Vec<Scale>,
    details: [Plane<u8>; 2],
    scratch: Mutex<Vec<Scratch>>,
    refinement: Refinement,
    filled: Disparities,
}

#[derive(Default)]
struct Scale {
    pictures: [Picture; 2],
    found: Disparities,
    /// The other side of each filter.
    spare: Disparities,
    speckles: Speckles,
}

impl Matcher {
    pub fn new(level: Level) -> Self {
        let (scales, details, scratch, refinement, filled) = Default::default();
        Self { level, range: 0, scales, details, scratch, refinement, filled }
    }

    /// Takes two images of one size, to be searched up to a disparity of `range`.
    pub fn load(&mut self, images: [&ColorImage; 2], range: usize) {
        let small = |&halvings: &usize| {
            is_exhaustive(range, halvings) && images[0].width as usize >> halvings <= 2 * COARSE_WIDTH
        };
        // One scale more tells the paths of the first full search how they enter each tile.
        self.scales.resize_with((0..).take_while(|halvings| !small(halvings)).count() + 2, Scale::default);
        self.range = range;
        let (level, pairs) = (self.level, self.scales.iter_mut().map(|scale| scale.pictures.each_mut().into()));
        let (lefts, rights): (Vec<&mut Picture>, Vec<&mut Picture>) = pairs.unzip();
        rayon::join(|| load_pyramid(level, images[0], lefts), || load_pyramid(level, images[1], rights));
        let [left, right] = &self.scales[0].pictures;
        // Both images meet at one contrast, whatever their exposures.
        let ratio = (left.contrast().max(0.1) / right.contrast().max(0.1)).clamp(1.0 / 16.0, 16.0).sqrt();
        let [of_left, of_right] = &mut self.details;
        rayon::join(|| left.detail(level, ratio.recip(), of_left), || right.detail(level, ratio, of_right));
    }

    pub fn survey(&self) -> Option<Finding> {
        survey(self.level, &self.scales.iter().map(|scale| &scale.pictures).collect::<Vec<_>>(), self.range)
    }

    /// A disparity for every pixel. Where nothing was matched, it is a guess.
    pub fn dense(&mut self, quality: Quality) -> &Disparities {
        self.search();
        self.fill(quality);
        &self.filled
    }

    /// The disparities that the images bear out, and what is known of their precision.
    pub fn trusted(&mut self, quality: Quality) -> (&Disparities, &Refinement) {
        self.search();
        if quality == Quality::Best {
            self.fill(quality);
            let found = &mut self.scales[0].found;
            found.write_rows(|y, row| {
                row.iter_mut()
                    .zip(self.filled.row(y))
                    .filter(|(old, _)| **old != NONE)
                    .for_each(|(old, new)| *old = *new);
            });
        }
        let Scale { pictures: [left, _], found, spare, .. } = &mut self.scales[0];
        filter::sift(self.level, found, &left.grey, spare);
        self.refinement.drop_doubtful(self.level, spare);
        (spare, &self.refinement)
    }

    fn search(&mut self) {
        let (level, mut coarser) = (self.level, None);
        for (halvings, Scale { pictures, found, spare, speckles }) in self.scales.iter_mut().enumerate().rev() {
            let (range, exhaustive) = (self.range.div_ceil(1 << halvings), is_exhaustive(self.range, halvings));
            Search { pictures, range, coarser, exhaustive }.run(level, &self.scratch, spare);
            filter::median(level, spare, found);
            speckles.remove(level, found, LEAST_ISLAND[halvings.min(1)]);
            coarser = Some(&*found);
        }
        let Scale { found, spare, .. } = &mut self.scales[0];
        smooth(level, found, spare);
        self.refinement.correct(level, &self.details, found);
        smooth(level, found, spare);
    }

    fn fill(&mut self, quality: Quality) {
        let (level, Scale { pictures, found, .. }) = (self.level, &self.scales[0]);
        filter::median(level, &filter::filled(found), &mut self.filled);
        if quality == Quality::Best {
            let start = filter::snap(level, &self.filled, found, &pictures[0].grey);
            filter::median(level, &variational::minimise(level, pictures, found, &start), &mut self.filled);
        }
    }
}

/// The finest picture comes first.
fn load_pyramid(level: Level, image: &ColorImage, pictures: Vec<&mut Picture>) {
    let mut finer = None;
    for picture in pictures {
        match finer {
            Some(finer) => picture.halve(level, finer),
            None => picture.load(level, image),
        }
        finer = Some(&*picture);
    }
}

fn smooth(level: Level, found: &mut Disparities, spare: &mut Disparities) {
    filter::smooth(level, found, [1, 0], spare);
    filter::smooth(level, spare, [0, 1], found);
}
