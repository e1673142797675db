//! Disparities of one rectified pair.

use fearless_simd::Level;

use super::matcher::Matcher;
use super::survey::Finding;
use super::{ONE, Quality};
use crate::frame::ColorImage;
use crate::{Error, Result};

/// A disparity for each pixel of the left image, row by row, and any doubt about the pair. `max_disparity` is at most
/// [`super::MAX_DISPARITY`].
pub(crate) fn match_pair(
    images: [&ColorImage; 2],
    max_disparity: u16,
    quality: Quality,
) -> Result<(Vec<f32>, Option<Error>)> {
    check_equal_sizes(images)?;
    let mut matcher = Matcher::new(Level::new());
    matcher.load(images, max_disparity.into());
    let doubt = matcher.survey().map(|finding| finding.verdict(mend(finding))).transpose()?;
    let found = matcher.dense(quality);
    let pixels = (0..found.height).flat_map(|y| &found.row(y)[..found.width]);
    Ok((pixels.map(|&found| f32::from(found.max(0)) / f32::from(ONE)).collect(), doubt))
}

pub(super) fn check_equal_sizes([left, right]: [&ColorImage; 2]) -> Result<()> {
    if (left.width, left.height) == (right.width, right.height) {
        return Ok(());
    }
    let problem = format_args!(
        "their sizes differ: the left is {} x {} and the right {} x {}",
        left.width, left.height, right.width, right.height
    );
    Err(Error::input("images", problem, "give both at the size that they were calibrated at"))
}

fn mend(finding: Finding) -> &'static str {
    match finding {
        Finding::Swapped => "give the left camera's image first",
        Finding::Identical | Finding::Unmatched => "give one image from each camera, taken at the same time",
        Finding::RowsApart(_) => "rectify the pair, or give --calibration; if it is rectified, calibrate again",
        Finding::OutOfRange(_) => "raise --max-disparity",
    }
}
