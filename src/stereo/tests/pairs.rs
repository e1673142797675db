//! Rectified pairs with known disparity.

use fearless_simd::Level;

use super::{image, levels, noise, quantile, texture};
use crate::frame::ColorImage;
use crate::stereo::matcher::Matcher;
use crate::stereo::{Disparities, MAX_DISPARITY, NONE, ONE, Quality, match_pair};

const SIZE: [usize; 2] = [250, 130];
const BOX_DISPARITY: f64 = 41.3;

fn in_box(x: f64, y: f64) -> bool {
    (120.0..180.0).contains(&x) && (30.0..80.0).contains(&y)
}

fn truth(x: f64, y: f64) -> f64 {
    if in_box(x, y) { BOX_DISPARITY } else { 5.0 + 0.02 * x + 0.15 * y }
}

/// A box in front of a slanted plane, in the left (0) or the right (1) image.
fn scene(side: usize, x: f64, y: f64) -> f64 {
    let [on_box, on_plane] = if side == 0 { [x; 2] } else { [x + BOX_DISPARITY, (x + 5.0 + 0.15 * y) / 0.98] };
    if in_box(on_box, y) { texture(100, [on_box, y]) } else { texture(0, [on_plane, y]) }
}

fn pair(grey: impl Fn(usize, f64, f64) -> f64) -> [ColorImage; 2] {
    let noisy = |side, x, y| grey(side, x, y) + 4.0 * noise(side as u64, [x as i64, y as i64]);
    [0, 1].map(|side| image(SIZE, |x, y| noisy(side, x, y)))
}

fn loaded(level: Level, images: &[ColorImage; 2], range: usize) -> Matcher {
    let mut matcher = Matcher::new(level);
    matcher.load(images.each_ref(), range);
    matcher
}

/// The column, row and disparity of each pixel that has one.
fn matches(found: &Disparities) -> Vec<[f64; 3]> {
    let all = (0..found.height).flat_map(|y| (0..found.width).map(move |x| (x, y, found.row(y)[x])));
    all.filter(|&(.., found)| found != NONE)
        .map(|(x, y, found)| [x as f64, y as f64, f64::from(found) / f64::from(ONE)])
        .collect()
}

fn errors(found: &Disparities) -> Vec<f64> {
    matches(found).into_iter().map(|[x, y, found]| (found - truth(x, y)).abs()).collect()
}

#[test]
fn a_box_before_a_slanted_plane_is_found_at_any_exposure() {
    let exposures: [fn(f64) -> f64; 3] = [|grey| grey, |grey| 0.35 * grey, |grey| 30.0 + 14.0 * grey.sqrt()];
    for (exposure, quality) in exposures.into_iter().flat_map(|e| [(e, Quality::Fast), (e, Quality::Best)]) {
        let images = pair(|side, x, y| if side == 0 { scene(0, x, y) } else { exposure(scene(1, x, y)) });
        let mut matcher = loaded(Level::new(), &images, 64);
        assert_eq!(matcher.survey(), None);
        let dense = errors(matcher.dense(quality));
        assert_eq!(dense.len(), SIZE[0] * SIZE[1]);
        assert!(quantile(dense, 0.95) < 1.0, "{quality:?}");
        let trusted = errors(matcher.trusted(quality).0);
        assert!(trusted.len() > SIZE[0] * SIZE[1] * 8 / 10, "{quality:?} {}", trusted.len());
        let [median, worst] = [0.5, 0.995].map(|share| quantile(trusted.clone(), share));
        assert!(median < 0.1 && worst < 1.0, "{quality:?} {median} {worst}");
    }
}

#[test]
fn no_fraction_of_a_pixel_is_pulled_toward_a_whole_one() {
    for (shift, quality) in
        [12.0, 12.2, 12.35, 12.5, 12.8].into_iter().flat_map(|s| [(s, Quality::Fast), (s, Quality::Best)])
    {
        let images = pair(|side, x, y| texture(0, [x + side as f64 * shift, y]));
        let found = matches(loaded(Level::new(), &images, 32).trusted(quality).0);
        let bias = quantile(found.iter().map(|found| found[2] - shift), 0.5);
        assert!(bias.abs() < 0.05, "{quality:?} {shift} {bias}");
    }
}

#[test]
fn a_sky_gets_no_disparity_whether_burnt_out_or_noisy() {
    for (sky, grain) in [(255.0, 0.0), (180.0, 3.0), (120.0, 16.0)] {
        let sky = |side: usize, x: f64, y: f64| sky + 0.05 * x + grain * noise(7 + side as u64, [x as i64, y as i64]);
        let images = [0, 1].map(|side| image(SIZE, |x, y| if y < 85.0 { sky(side, x, y) } else { scene(side, x, y) }));
        let found = matches(loaded(Level::new(), &images, 64).trusted(Quality::Fast).0);
        let in_sky = found.iter().filter(|found| found[1] < 77.0).count();
        assert!(in_sky < 77 * SIZE[0] / 200 && found.len() > 35 * SIZE[0], "{grain} {in_sky} {}", found.len());
    }
}

#[test]
fn the_result_depends_on_neither_threads_nor_simd_level_nor_the_pair_before() {
    let (images, other) = (pair(scene), pair(|side, x, y| texture(5, [x + 20.0 * side as f64, y])));
    let results = |matcher: &mut Matcher| {
        let dense = matches(matcher.dense(Quality::Best));
        let (trusted, refinement) = matcher.trusted(Quality::Fast);
        (dense, matches(trusted), (0..SIZE[1]).map(|y| refinement.deviations(y).to_vec()).collect::<Vec<_>>())
    };
    let expected = results(&mut loaded(Level::new(), &images, 64));
    for (threads, level) in (1..).zip(levels()) {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let mut matcher = loaded(level, &other, 100);
            matcher.trusted(Quality::Fast);
            matcher.load(images.each_ref(), 64);
            assert!(results(&mut matcher) == expected, "{level:?}");
        });
    }
}

#[test]
fn disparities_beyond_a_byte_are_found() {
    let images = [0.0, 300.5].map(|shift| image([900, 64], |x, y| texture(0, [x + shift, y])));
    let found = matches(loaded(Level::new(), &images, MAX_DISPARITY.into()).trusted(Quality::Fast).0);
    assert!(found.iter().filter(|found| (found[2] - 300.5).abs() < 0.5).count() > 550 * 60);
}

#[test]
fn any_size_and_range_give_a_value_for_each_pixel() {
    for size in [[1, 1], [2, 40], [40, 1], [32, 32], [33, 17], [1700, 3]] {
        let images = [0.0, 2.0].map(|shift| image(size, |x, y| texture(0, [x + shift, y])));
        for range in [1, MAX_DISPARITY] {
            let (found, _) = match_pair(images.each_ref(), range, Quality::Best).unwrap();
            assert!(found.len() == size[0] * size[1] && found.iter().all(|found| (0.0..1024.0).contains(found)));
        }
    }
}

#[test]
fn a_faulty_pair_is_refused_or_doubted_by_its_cause() {
    let [left, right] = &pair(scene);
    let lowered = |rows: f64| image(SIZE, |x, y| scene(1, x, y - rows));
    let refusal = |images| match_pair(images, 64, Quality::Fast).unwrap_err().to_string();
    let (apart, narrow) = (lowered(5.0), image([200, 130], |x, y| scene(1, x, y)));
    assert!(refusal([right, left]).contains("swapped"));
    assert!(refusal([left, left]).contains("the same image"));
    assert!(refusal([left, &apart]).contains("rows do not line up: matches lie 5.0 pixels"));
    assert!(refusal([left, &narrow]).contains("the left is 250 x 130 and the right 200 x 130"));

    let doubt = |right, range| match_pair([left, right], range, Quality::Fast).unwrap().1.unwrap().to_string();
    let (slightly_apart, unrelated) = (lowered(1.2), image(SIZE, |x, y| texture(50, [x, y])));
    assert!(doubt(&slightly_apart, 64).contains("rows do not line up"));
    assert!(doubt(&unrelated, 64).contains("different scenes"));
    assert!(doubt(right, 12).contains("raise --max-disparity"));
}
