//! Kernels against plain references, and whole matches on made-up pairs with known depth.

mod kernels;
mod pairs;
mod real_data;
mod rigs;

use fearless_simd::Level;

use crate::frame::ColorImage;

/// Each SIMD level that this computer has.
fn levels() -> Vec<Level> {
    let best = Level::new();
    #[cfg(target_arch = "x86_64")]
    let lower = [best.as_avx2().map(Level::Avx2), best.as_sse4_2().map(Level::Sse4_2)];
    #[cfg(not(target_arch = "x86_64"))]
    let lower = [Some(Level::fallback())];
    [Level::baseline(), best].into_iter().chain(lower.into_iter().flatten()).collect()
}

/// From 0 to 1, and the same each time.
fn noise(seed: u64, [x, y]: [i64; 2]) -> f64 {
    let mix = |bits: u64| (bits ^ bits >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mix(mix(mix(mix(seed + 1) ^ x as u64) ^ y as u64)) >> 40) as f64 / f64::from(1 << 24)
}

/// A smooth grey pattern with detail from 2 to 18 units across.
fn texture(seed: u64, at: [f64; 2]) -> f64 {
    let octave = |size: f64| {
        let [(x, across), (y, down)] = at.map(|at| ((at / size).floor() as i64, (at / size).rem_euclid(1.0)));
        let mix = |from: f64, to: f64, part: f64| from + (to - from) * part * part * (3.0 - 2.0 * part);
        let row = |y| mix(noise(seed + size as u64, [x, y]), noise(seed + size as u64, [x + 1, y]), across);
        mix(row(y), row(y + 1), down)
    };
    20.0 + 70.0 * (octave(2.3) + octave(6.1) + octave(17.7))
}

fn image([width, height]: [usize; 2], grey: impl Fn(f64, f64) -> f64) -> ColorImage {
    let pixel = |at: usize| u32::from(grey((at % width) as f64, (at / width) as f64).round() as u8) * 0x01_0101;
    ColorImage { width: width as u32, height: height as u32, pixels: (0..width * height).map(pixel).collect() }
}

/// The value that this share of them do not exceed.
fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share) as usize]
}
