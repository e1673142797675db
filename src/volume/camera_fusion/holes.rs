//! Fills small holes in a depth image (Vempati et al., 2017).

use crate::frame::{DepthImage, DepthPixels};

/// The two sides of a hole lie on one surface if their depths differ by at most this share for each pixel between.
const MAX_SLOPE: f32 = 0.01;

/// Bridges gaps of up to `widest` pixels along rows, then along columns. A gap at a depth edge stays open.
pub(super) fn fill(image: &DepthImage, widest: usize) -> DepthImage {
    let mut depths: Vec<f32> = image.units().map(|unit| unit.unwrap_or(0.0)).collect();
    let (width, height) = (image.width as usize, image.height as usize);
    for (lines, line_step, length, step) in [(height, width, width, 1), (width, 1, height, width)] {
        for line in 0..lines {
            bridge(&mut depths[line * line_step..], length, step, widest);
        }
    }
    DepthImage { pixels: DepthPixels::F32(depths), ..*image }
}

fn bridge(depths: &mut [f32], length: usize, step: usize, widest: usize) {
    let mut last: Option<(usize, f32)> = None;
    for end in 0..length {
        let after = depths[end * step];
        if after == 0.0 {
            continue;
        }
        if let Some((start, before)) = last.replace((end, after))
            && (2..=widest + 1).contains(&(end - start))
            && (after - before).abs() <= MAX_SLOPE * (end - start) as f32 * before.min(after)
        {
            for at in start + 1..end {
                // Across the image of a plane it is the inverse depth that is linear.
                let part = (at - start) as f32 / (end - start) as f32;
                depths[at * step] = 1.0 / ((1.0 - part) / before + part / after);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_holes_in_a_surface_are_filled_but_not_wide_ones_or_edges() {
        let line = [1000, 0, 65535, 1000, 0, 0, 0, 1000, 0, 2000, 0];
        for (width, height) in [(11, 1), (1, 11)] {
            let filled = fill(&DepthImage { width, height, pixels: DepthPixels::U16(line.into()) }, 2);
            let found: Vec<_> = filled.units().map(|unit| unit.unwrap_or(0.0).round() as i32).collect();
            assert_eq!(found, [1000, 1000, 1000, 1000, 0, 0, 0, 1000, 0, 2000, 0]);
        }
    }
}
