//! Spots that can be told from their surroundings in every direction (Shi and Tomasi, 1994).

use nalgebra::Vector2;

use super::pyramid::{Pyramid, up};

/// The least mean squared gradient in a corner's weaker direction, in grey values a pixel.
const FAINTEST: f32 = 1.5;
/// Gradients are summed over squares of this many pixels each way, and a corner spans two of them.
const BLOCK: usize = 3;

/// The best corner of each cell of a grid, best first. `cell` is in pixels.
pub(super) fn corners(image: &Pyramid, cell: f32) -> Vec<Vector2<f32>> {
    // Half the resolution has less noise and costs less, if there is enough of it.
    let number = usize::from(image.0[0].width > 400).min(image.0.len() - 1);
    let level = &image.0[number];
    let (columns, rows) = (level.width / BLOCK, level.height / BLOCK);
    let (mut blocks, width) = (Vec::with_capacity(columns * rows), columns * BLOCK);
    let mut sums = [(); 3].map(|()| vec![0.0_f32; width]);
    for row in 0..rows {
        let [xx, xy, yy] = sums.each_mut().map(|sums| &mut sums[..width]);
        for y in (row * BLOCK..).take(BLOCK).map(|y| y as isize) {
            let [left, right, above, below] =
                [(-1, 0), (1, 0), (0, -1), (0, 1)].map(|(across, down)| level.run(across, y + down, width));
            for x in 0..width {
                let (gx, gy) = (f32::from(right[x]) - f32::from(left[x]), f32::from(below[x]) - f32::from(above[x]));
                (xx[x], xy[x], yy[x]) = (xx[x] + gx * gx, xy[x] + gx * gy, yy[x] + gy * gy);
            }
        }
        blocks.extend((0..columns).map(|x| sums.each_ref().map(|sums| sums[x * BLOCK..][..BLOCK].iter().sum::<f32>())));
        sums.iter_mut().for_each(|sums| sums.fill(0.0));
    }

    let span = ((cell / (BLOCK << number) as f32) as usize).max(1);
    let mut best = vec![(FAINTEST, None); columns.div_ceil(span) * rows.div_ceil(span)];
    for (x, y) in (2..rows.saturating_sub(3)).flat_map(|y| (2..columns.saturating_sub(3)).map(move |x| (x, y))) {
        let four = [0, 1, columns, columns + 1].map(|offset| blocks[y * columns + x + offset]);
        let [xx, xy, yy] = [0, 1, 2].map(|part| four.iter().map(|block| block[part]).sum::<f32>());
        let weaker = (xx + yy - ((xx - yy).powi(2) + 4.0 * xy * xy).sqrt()) / 2.0;
        // The steps of a slanted edge look like corners, but weak ones beside the edge itself.
        let strength = (weaker - 0.05 * (xx + yy)) / (16 * BLOCK * BLOCK) as f32;
        let best = &mut best[y / span * columns.div_ceil(span) + x / span];
        if strength > best.0 {
            *best = (strength, Some(Vector2::new(x + 1, y + 1).map(|at| (at * BLOCK) as f32 - 0.5)));
        }
    }
    best.sort_by(|a, b| b.0.total_cmp(&a.0));
    best.into_iter().filter_map(|(_, at)| Some(up(at?, number))).collect()
}
