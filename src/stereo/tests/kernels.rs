//! Each kernel at each SIMD level against a plain reference, on sizes that fill no whole tile.

use fearless_simd::Level;
use nalgebra::{Matrix2, Vector2};

use super::{levels, noise};
use crate::frame::ColorImage;
use crate::stereo::plane::{Plane, TILE};
use crate::stereo::prepare::{CENSUS, Picture};
use crate::stereo::refine::{CELL, Refinement};
use crate::stereo::remap::Remap;
use crate::stereo::simd::dispatch;
use crate::stereo::speckle::{LINK, Speckles};
use crate::stereo::tgv::{ALPHA_1, ALPHA_2, GAMMA, SIGMA_P, SIGMA_Q, TAU_D, TAU_W, Tgv};
use crate::stereo::tile::{DISSENT, Entry, JUMP, STEP, Task, UNSEEN, Volume};
use crate::stereo::transpose::Line;
use crate::stereo::variational::{LAMBDA, SAMPLES, SPACING, aim};
use crate::stereo::{Disparities, NONE, ONE, filter, search};

const SIZE: [usize; 2] = [75, 37];

fn random(seed: u64, x: usize, y: usize, below: u32) -> u32 {
    (noise(seed, [x as i64, y as i64]) * f64::from(below)) as u32
}

fn pixels([width, height]: [usize; 2]) -> impl Iterator<Item = (isize, isize)> {
    (0..height as isize).flat_map(move |y| (0..width as isize).map(move |x| (x, y)))
}

fn square(reach: isize) -> impl Iterator<Item = (isize, isize)> {
    (-reach..=reach).flat_map(move |dy| (-reach..=reach).map(move |dx| (dx, dy)))
}

fn plane<T: Copy + Send + Sync>(blank: T, value: impl Fn(usize, usize) -> T + Sync) -> Plane<T> {
    let mut plane = Plane::new(SIZE, blank);
    plane.write_rows(|y, row| row.iter_mut().enumerate().for_each(|(x, out)| *out = value(x, y)));
    plane
}

fn assert_plane<T: Copy + Send + Sync + PartialEq + std::fmt::Debug>(
    found: &Plane<T>,
    expected: impl Fn(isize, isize) -> T,
) {
    pixels(found.size()).for_each(|(x, y)| assert_eq!(found.at(x, y), expected(x, y), "at {x}, {y}"));
}

fn colors(seed: u64) -> ColorImage {
    let pixels = pixels(SIZE).map(|(x, y)| random(seed, x as usize, y as usize, 1 << 24) | 0xab00_0000).collect();
    ColorImage { width: SIZE[0] as u32, height: SIZE[1] as u32, pixels }
}

fn picture(level: Level, seed: u64) -> Picture {
    let mut picture = Picture::default();
    picture.load(level, &colors(seed));
    picture
}

/// Noisy terraces with holes.
fn terraces() -> Disparities {
    plane(NONE, |x, y| {
        let value = 70 * random(1, x / 7, y / 5, 5) + random(2, x, y, 50);
        if random(3, x, y, 6) == 0 { NONE } else { value as i16 }
    })
}

/// Patches that are flat, or nearly, or rough.
fn patchy_greys() -> Plane<u8> {
    let mut grey = plane(0, |x, y| (100 + random(4, x, y, 1 + random(5, x / 9, y / 9, 4).pow(3))) as u8);
    grey.extend_edges();
    grey
}

#[test]
fn grey_census_halving_and_detail_match_their_definitions() {
    for level in levels() {
        let (full, colors, mut half, mut detail) = (picture(level, 1), colors(1), Picture::default(), Plane::default());
        let grey = |x: isize, y: isize| {
            let at = y.clamp(0, SIZE[1] as isize - 1) * SIZE[0] as isize + x.clamp(0, SIZE[0] as isize - 1);
            let [red, green, blue, _] = colors.pixels[at as usize].to_le_bytes().map(i32::from);
            (77 * red + 150 * green + 29 * blue + 128) / 256
        };
        assert_plane(&full.grey, |x, y| grey(x, y) as u8);
        for ((x, y), byte) in pixels(SIZE).flat_map(|at| [0, 1, 2].map(|byte| (at, byte))) {
            let bits =
                CENSUS[byte].iter().fold(0, |bits, [dx, dy]| 2 * bits + u8::from(grey(x + dx, y + dy) < grey(x, y)));
            assert_eq!(full.census.shifted(byte, y as usize, [0, 0])[x as usize], bits);
        }
        half.halve(level, &full);
        assert_plane(&half.grey, |x, y| {
            ((pixels([2, 2]).map(|(i, j)| grey(2 * x + i, 2 * y + j)).sum::<i32>() + 2) / 4) as u8
        });
        full.detail(level, 1.5, &mut detail);
        assert_plane(&detail, |x, y| {
            let band: i32 = (-3..).zip([-1, -1, 1, 2, 1, -1, -1]).map(|(dx, tap)| tap * grey(x + dx, y)).sum();
            ((f64::from(band) * 0.75 + 0.5).floor().clamp(-127.0, 127.0) + 128.0) as u8
        });
    }
}

/// The sums of the four paths, by row, column and candidate.
fn plain_sums([left, right]: &[Picture; 2], task: &Task) -> Vec<Vec<Vec<u32>>> {
    let cost = |x: usize, y: usize, disparity: usize| {
        let bits = |of: &Picture, byte, x: usize| of.census.shifted(byte, y, [0, 0])[x];
        let differing = |byte| (bits(left, byte, x) ^ bits(right, byte, x - disparity)).count_ones();
        if (disparity..SIZE[0]).contains(&x) { (0..3).map(differing).sum() } else { u32::from(UNSEEN) }
    };
    let mut sums = vec![vec![vec![0; task.candidates.len()]; TILE]; TILE];
    for (axis, back, lane) in (0..4 * TILE).map(|path| (path % 2, path / 2 % 2, path / 4)) {
        let Entry { disparity, known } = task.entries[axis][back];
        let dissent = |&candidate: &u16| {
            let apart = (disparity.0[lane].wrapping_sub(candidate as u8) as i8).unsigned_abs();
            u32::from(known.0[lane] & (apart.saturating_sub(1).min(8) * DISSENT))
        };
        let (mut path, mut last_grey) = (task.candidates.iter().map(dissent).collect::<Vec<_>>(), None);
        for step in (0..TILE).map(|step| if back == 1 { TILE - 1 - step } else { step }) {
            let (column, row) = if axis == 0 { (lane, step) } else { (step, lane) };
            let (x, y) = (task.corner[0] + column, task.corner[1] + row);
            let (grey, least) = (left.grey.row(y)[x], *path.iter().min().unwrap());
            let edge = u32::from(grey.abs_diff(last_grey.replace(grey).unwrap_or(grey)));
            let jump = u32::from(JUMP[0]).saturating_sub(2 * edge).max(JUMP[1].into());
            let next = task.candidates.iter().enumerate().map(|(k, &disparity)| {
                let near = [k.wrapping_sub(1), k + 1].into_iter().filter_map(|k| Some(path.get(k)? + u32::from(STEP)));
                cost(x, y, disparity.into()) + near.fold(path[k].min(least + jump), u32::min) - least
            });
            path = next.collect();
            sums[row][column].iter_mut().zip(&path).for_each(|(sum, cost)| *sum += cost);
        }
    }
    sums
}

#[test]
fn a_tiles_sums_match_plain_semi_global_matching() {
    let entry = |seed| Entry {
        disparity: Line(std::array::from_fn(|lane| random(seed, lane, 0, 40) as u8)),
        known: Line(std::array::from_fn(|lane| 255 * random(seed, lane, 1, 2) as u8)),
    };
    for (level, corner) in levels().into_iter().flat_map(|level| [(level, [0, 0]), (level, [64, 32])]) {
        let mut pictures = [picture(level, 1), picture(level, 2)];
        pictures[0].grey = patchy_greys();
        let task = Task {
            corner,
            candidates: vec![0, 1, 2, 3, 20, 21, 22, 70, 300],
            entries: [[1, 2].map(entry), [3, 4].map(entry)],
        };
        let (mut volume, expected) = (Volume::default(), plain_sums(&pictures, &task));
        let sums = dispatch!(level, simd => volume.aggregate(simd, &pictures, &task).to_vec());
        for (at, line) in sums.iter().enumerate() {
            let (row, k) = (at / task.candidates.len(), at % task.candidates.len());
            assert_eq!(line.0, std::array::from_fn(|column| expected[row][column][k].min(255) as u8));
        }
    }
}

#[test]
fn the_choice_is_the_tip_of_the_lowest_unique_valley() {
    let candidates = [0, 1, 2, 3, 9, 10, 11, 299, 300, 301];
    for (level, seed) in levels().into_iter().flat_map(|level| (0..8).map(move |seed| (level, seed))) {
        let sums: [_; 10] = std::array::from_fn(|k| Line(std::array::from_fn(|x| random(seed, x, k, 60) as u8)));
        let mut row = [0; TILE];
        dispatch!(level, simd => search::choose(simd, &candidates, &sums, &mut row));
        for (x, found) in row.into_iter().enumerate() {
            let costs = || candidates.iter().zip(&sums).map(|(&at, sum)| (i32::from(at), i32::from(sum.0[x])));
            let (best, least) = costs().min_by_key(|&(_, cost)| cost).unwrap();
            let unique = costs().all(|(at, cost)| (at - best).abs() < 2 || cost - least >= search::MARGIN.into());
            let [below, above] = [best - 1, best + 1].map(|next| Some(costs().find(|&(at, _)| at == next)?.1 - least));
            let lean =
                below.zip(above).map_or(0.0, |(below, above)| (below - above) as f32 / below.max(above).max(1) as f32);
            assert_eq!(found, if unique { best as i16 * ONE + (15.0 * lean).round_ties_even() as i16 } else { NONE });
        }
    }
}

#[test]
fn a_match_stays_only_if_the_right_image_returns_to_it() {
    let (from, returned) = (terraces(), (0..4 * TILE).map(|x| random(9, x, 0, 10) as u8).collect::<Vec<_>>());
    for level in levels() {
        let mut found = terraces();
        found.write_rows(|_, row| dispatch!(level, simd => search::cross_check(simd, row, &returned)));
        assert_plane(&found, |x, y| {
            let whole = (f32::from(from.at(x, y)) / f32::from(ONE)).round() as isize;
            let returns = || (isize::from(returned[TILE + (x - whole) as usize]) - whole).abs() <= 1;
            if (0..=x).contains(&whole) && returns() { from.at(x, y) } else { NONE }
        });
    }
}

#[test]
fn the_median_the_smoothing_and_the_sieve_match_their_definitions() {
    let (from, grey, mut to) = (terraces(), patchy_greys(), Disparities::default());
    for level in levels() {
        filter::median(level, &from, &mut to);
        assert_plane(&to, |x, y| {
            let mut around: Vec<_> = square(1).map(|(dx, dy)| from.at(x + dx, y + dy)).collect();
            *around.select_nth_unstable(4).1
        });
        for [dx, dy] in [[1, 0], [0, 1]] {
            filter::smooth(level, &from, [dx, dy], &mut to);
            assert_plane(&to, |x, y| {
                let rise = |far: isize| i32::from(from.at(x + far * dx, y + far * dy)) - i32::from(from.at(x, y));
                let near = (1..=4).filter(|&far| rise(far).abs() <= filter::RISE.into());
                let bends = near.map(|far| rise(far) + rise(-far)).filter(|bend| bend.abs() <= filter::BEND.into());
                from.at(x, y) + ((bends.sum::<i32>() * 28 + 128) >> 8) as i16
            });
        }
        filter::sift(level, &from, &grey, &mut to);
        assert_plane(&to, |x, y| {
            let greys = || square(1).map(|(dx, dy)| grey.at(x + 2 * dx, y + 2 * dy));
            let neighbours = [from.at(x - 2, y), from.at(x + 2, y), from.at(x, y - 2), from.at(x, y + 2)];
            let rim = neighbours.iter().any(|&other| other != NONE && other + filter::RISE < from.at(x, y));
            if rim || greys().max().unwrap() - greys().min().unwrap() <= 1 { NONE } else { from.at(x, y) }
        });
    }
}

#[test]
fn snapping_takes_the_weighted_median() {
    let (matched, grey) = (terraces(), patchy_greys());
    let from = plane(NONE, |x, y| matched.row(y)[x].max(7));
    for level in levels() {
        assert_plane(&filter::snap(level, &from, &matched, &grey), |x, y| {
            let vote = |(dx, dy)| {
                let likeness =
                    u32::from(filter::UNLIKE.saturating_sub(grey.at(x + dx, y + dy).abs_diff(grey.at(x, y))));
                (from.at(x + dx, y + dy), likeness.pow(2) / if matched.at(x + dx, y + dy) == NONE { 8 } else { 1 })
            };
            let mut votes: Vec<_> = square(filter::SNAP_REACH).map(vote).filter(|vote| vote.0 != NONE).collect();
            votes.sort_unstable();
            let (total, mut below) = (votes.iter().map(|vote| vote.1).sum::<u32>(), 0);
            let half = votes.iter().find(|vote| {
                below += vote.1;
                2 * below >= total
            });
            half.map(|vote| vote.0).filter(|median| (median - from.at(x, y)).abs() > ONE / 2).unwrap_or(from.at(x, y))
        });
    }
}

#[test]
fn the_islands_removed_are_those_that_a_flood_fill_finds_small() {
    let from = terraces();
    let is_large = |start| {
        let (mut island, mut next) = (vec![start], 0);
        while next < island.len() && island.len() < 20 {
            let (x, y) = island[next];
            for (u, v) in [(x - 1, y), (x + 1, y), (x, y - 1), (x, y + 1)] {
                if from.at(u, v) != NONE
                    && from.at(u, v).abs_diff(from.at(x, y)) <= LINK as u16
                    && !island.contains(&(u, v))
                {
                    island.push((u, v));
                }
            }
            next += 1;
        }
        island.len() >= 20
    };
    for level in levels() {
        let mut found = terraces();
        Speckles::default().remove(level, &mut found, 20);
        assert_plane(&found, |x, y| if is_large((x, y)) { from.at(x, y) } else { NONE });
    }
}

#[test]
fn a_cells_sums_are_those_of_its_matched_pixels() {
    let (found, details) = (terraces(), [1, 2].map(|seed| plane(128, |x, y| 1 + random(seed, x, y, 255) as u8)));
    let terms = |x: isize, y: isize| {
        let [left, right] = details.each_ref().map(|detail| move |x| f32::from(detail.at(x, y)) - 128.0);
        let at = x as f32 - f32::from(found.at(x, y)) / f32::from(ONE);
        let (column, part) = (at.floor() as isize, at - at.floor());
        let warped = (right(column) * (1.0 - part) + right(column + 1) * part + 0.5).floor();
        let (slope, error) = (left(x + 1) - left(x - 1), warped - left(x));
        [slope * slope, slope * error, error * error, left(x) * warped, 1.0]
    };
    for level in levels() {
        let mut refinement = Refinement::default();
        refinement.correct(level, &details, &mut terraces());
        for ((x, y), sum) in pixels(refinement.sums.size()).flat_map(|cell| (0..5).map(move |sum| (cell, sum))) {
            let cell = pixels([CELL; 2]).map(|(dx, dy)| (x * CELL as isize + dx, y * CELL as isize + dy));
            let expected: f32 = cell.filter(|&(x, y)| found.at(x, y) != NONE).map(|(x, y)| terms(x, y)[sum]).sum();
            assert_eq!(refinement.sums.shifted(sum, y as usize, [0, 0])[x as usize], expected);
        }
    }
}

/// Primal-dual steps in which the adjoint is built by scattering each term's dual, and not as a divergence.
fn plain_tgv(grey: &Plane<u8>, start: &Plane<f32>, target: &Plane<f32>, theta: f32, steps: usize) -> Vec<[f32; 3]> {
    let [width, height] = SIZE;
    let mut primal: Vec<_> = pixels(SIZE).map(|(x, y)| [start.at(x, y), 0.0, 0.0]).collect();
    let (mut ahead, mut duals) = (primal.clone(), vec![(Vector2::zeros(), Matrix2::zeros()); primal.len()]);
    for _ in 0..steps {
        let mut gradient = vec![[0.0; 3]; primal.len()];
        for (x, y) in pixels([width - 1, height - 1]) {
            let at = y as usize * width + x as usize;
            let edge =
                Vector2::new(grey.at(x + 1, y), grey.at(x, y + 1)).cast::<f32>().add_scalar(-f32::from(grey.at(x, y)))
                    / 255.0;
            let n = edge.try_normalize(0.0).unwrap_or(Vector2::x());
            let along = Vector2::new(-n.y, n.x);
            let tensor = (-GAMMA * edge.norm()).exp() * n * n.transpose() + along * along.transpose();
            let (next, (p, q)) = ([at + 1, at + width], &mut duals[at]);
            let difference = |field: usize, axis: usize| ahead[next[axis]][field] - ahead[at][field];
            *p += SIGMA_P * tensor * Vector2::from_fn(|axis, _| difference(0, axis) - ahead[at][1 + axis]);
            *q += SIGMA_Q * Matrix2::from_fn(|part, axis| difference(1 + part, axis));
            (*p, *q) = (p.cap_magnitude(ALPHA_1), q.cap_magnitude(ALPHA_2));
            for axis in 0..2 {
                let pulls = [(tensor * *p)[axis], q[(0, axis)], q[(1, axis)]];
                for (field, pull) in pulls.into_iter().enumerate() {
                    gradient[next[axis]][field] += pull;
                    gradient[at][field] -= pull;
                }
                gradient[at][1 + axis] -= pulls[0];
            }
        }
        for (at, (x, y)) in pixels(SIZE).enumerate() {
            let ([d, u, v], [gd, gu, gv]) = (primal[at], gradient[at]);
            primal[at] = [
                (d - TAU_D * gd + TAU_D / theta * target.at(x, y)) / (1.0 + TAU_D / theta),
                u - TAU_W * gu,
                v - TAU_W * gv,
            ];
            ahead[at] = [2.0 * primal[at][0] - d, 2.0 * primal[at][1] - u, 2.0 * primal[at][2] - v];
        }
    }
    primal
}

#[test]
fn tgv_steps_match_a_plain_reference() {
    let [start, target] =
        [1, 2].map(|seed| plane(0.0, |x, y| (random(seed, x, y, 40) + 600 * random(3, x / 9, y / 9, 2)) as f32 / 10.0));
    let grey = patchy_greys();
    let expected = plain_tgv(&grey, &start, &target, 2.0, 12);
    for level in levels() {
        let mut tgv = Tgv::new(&grey, &start);
        (0..12).for_each(|_| tgv.step(level, &target, 2.0));
        for ((x, y), expected) in pixels(SIZE).zip(&expected) {
            assert!((tgv.row(y as usize)[x as usize] - expected[0]).abs() < 1e-3, "at {x}, {y}");
        }
    }
}

#[test]
fn no_value_on_a_fine_grid_beats_the_target() {
    let costs: [[u8; 64]; SAMPLES] = std::array::from_fn(|k| std::array::from_fn(|x| random(1, x, k, 25) as u8));
    let disparities: [f32; 64] = std::array::from_fn(|x| 7.0 + random(2, x, 0, 600) as f32 / 100.0);
    let first = 10.0 - (SAMPLES / 2) as f32 * SPACING;
    let energy = |x: usize, target: f32| {
        let at = (target - first) / SPACING;
        let cost: f32 = (0..SAMPLES).map(|k| f32::from(costs[k][x]) * (1.0 - (at - k as f32).abs()).max(0.0)).sum();
        LAMBDA * cost + (target - disparities[x]).powi(2) / (2.0 * 0.4)
    };
    for level in levels() {
        let mut targets = [0.0; 64];
        dispatch!(level, simd => aim(simd, costs.each_ref().map(|row| &row[..]), &[10.0; 64], &disparities, 0.4, &mut targets));
        for (x, target) in targets.into_iter().enumerate() {
            let grid = (0..=50 * (SAMPLES - 1)).map(|step| energy(x, first + step as f32 * SPACING / 50.0));
            assert!((energy(x, target) - grid.fold(f32::MAX, f32::min)).abs() < 1e-3, "at {x}");
        }
    }
}

#[test]
fn remapping_is_bilinear_and_knows_what_lies_outside() {
    let source = colors(1);
    // With the first, neighbours stay neighbours.
    for (level, zoom) in levels().into_iter().flat_map(|level| [(level, 1.0), (level, 1.37)]) {
        let place = |[x, y]: [usize; 2]| [x as f64 * zoom - 3.3, y as f64 * zoom + 0.01 * x as f64 + 0.4];
        let remap = Remap::new([70, 30], SIZE, |pixel| Some(place(pixel)));
        for ((x, y), found) in pixels([70, 30]).zip(&remap.apply(level, &source).pixels) {
            let at = place([x as usize, y as usize]);
            let [u, v] = [0, 1].map(|axis| at[axis].clamp(0.0, (SIZE[axis] - 1) as f64));
            let inside = (u - at[0]).abs().max((v - at[1]).abs()) <= 0.5;
            assert_eq!(remap.seen[y as usize].contains(&(x as usize)), inside);
            for channel in 0..3 {
                let corners = pixels([2, 2]).map(|(dx, dy)| (u.floor() + dx as f64, v.floor() + dy as f64));
                let shares = corners.map(|(x, y)| {
                    let color = source.pixels.get(y as usize * SIZE[0] + x as usize).unwrap_or(&0);
                    f64::from(color.to_le_bytes()[channel]) * (1.0 - (x - u).abs()) * (1.0 - (y - v).abs())
                });
                // Two roundings of the value, and two of the position.
                assert!((f64::from(found.to_le_bytes()[channel]) - shares.sum::<f64>()).abs() < 3.0);
            }
        }
    }
}
