//! Packs a chunk with loss, for a slow link. Its bytes are meant to be deflated.
//!
//! Distances are kept to a sixth of a voxel, and weights and colours for blocks of 2³ voxels.

use super::brick::VOXELS;
use super::{Brick, Chunk, Rgb, SIDE, Voxel};
use crate::paging::{columns, slots};

/// The steps in a voxel.
const STEPS: f64 = 6.0;
const BLOCKS: usize = VOXELS / 8;
/// Colours are kept in steps of this.
const SHADE: i32 = 6;

fn fold(value: i32) -> u8 {
    ((value as i8) << 1 ^ (value as i8) >> 7) as u8
}

fn unfold(byte: u8) -> i32 {
    i32::from(byte >> 1) ^ -i32::from(byte & 1)
}

/// The voxels of a block.
fn members(block: usize) -> [usize; 8] {
    let first = 2 * (block % 4 + block / 4 % 4 * SIDE + block / 16 * SIDE * SIDE);
    std::array::from_fn(|n| first + n % 2 + n / 2 % 2 * SIDE + n / 4 * SIDE * SIDE)
}

/// Calls `settle` with each voxel's index and the steps that the plane through three before it predicts, and takes the
/// steps that it has, if any.
fn predict(limit: i32, mut settle: impl FnMut(usize, i32) -> Option<i32>) {
    let (mut known, mut last) = ([None; VOXELS], 0);
    for index in 0..VOXELS {
        let back = |step: usize| (!(index / step).is_multiple_of(SIDE)).then(|| known[index - step]).flatten();
        let plane = |a: usize, b: usize| Some(back(a)? + back(b)? - known[index - a - b]?);
        let line = |step: usize| {
            Some(back(step)?).map(|near: i32| {
                known[index.saturating_sub(2 * step)]
                    .filter(|_| index / step % SIDE > 1)
                    .map_or(near, |far| 2 * near - far)
            })
        };
        let (x, y, z) = (1, SIDE, SIDE * SIDE);
        let guess = match (plane(x, y), plane(x, z), plane(y, z)) {
            (Some(a), Some(b), Some(c)) => a.min(b).max(a.max(b).min(c)),
            (a, b, c) => a.or(b).or(c).or_else(|| line(x)).or_else(|| line(y)).or_else(|| line(z)).unwrap_or(last),
        };
        known[index] = settle(index, guess.clamp(-limit, limit));
        last = known[index].unwrap_or(last);
    }
}

/// The steps in a band of so many voxels. No more than a byte can tell apart.
fn limit(band: f64) -> i32 {
    (band * STEPS).min(60.0) as i32
}

/// The power of two of its mean weight, and its green, red less green and blue less green; `None` if it is unobserved.
fn summary(brick: &Brick, block: usize) -> Option<(i32, Option<[i32; 3]>)> {
    let weights = members(block).map(|index| brick.voxels[index].weight());
    let weight = weights.iter().sum::<i32>().checked_div(weights.iter().filter(|&&weight| weight > 0).count() as i32)?;
    let colors = members(block).map(|index| brick.colors[index].get());
    let count = colors.iter().flatten().count() as i32;
    let mean = |part: usize| {
        (colors.iter().flatten().map(|color| i32::from(color[part])).sum::<i32>() / count + SHADE / 2) / SHADE
    };
    Some(((weight + weight / 2).ilog2() as i32, (count > 0).then(|| [mean(1), mean(0) - mean(1), mean(2) - mean(1)])))
}

impl Chunk {
    /// Its mask, then streams of distances, of weights and of colours. `band` is in voxels.
    pub fn pack_coarsely(&self, band: f64) -> [Vec<u8>; 3] {
        let ([mut distances, mut weights, mut colors], limit) = (<[Vec<u8>; 3]>::default(), limit(band));
        let (mut last_weight, mut last_color) = (0, [0; 3]);
        weights.extend(self.mask().to_le_bytes());
        for brick in slots(self.mask()).filter_map(|slot| self.brick(slot)) {
            predict(limit, |index, guess| {
                let voxel = Some(brick.voxels[index]).filter(|voxel| voxel.weight() > 0);
                let steps = voxel
                    .map(|voxel| ((voxel.distance() + Voxel::BAND) * limit + Voxel::BAND / 2) / Voxel::BAND - limit);
                distances.push(steps.map_or(0, |steps| 1 + fold(steps - guess)));
                steps
            });
            for (weight, color) in (0..BLOCKS).filter_map(|block| summary(brick, block)) {
                weights
                    .push(fold(weight - std::mem::replace(&mut last_weight, weight)) << 1 | u8::from(color.is_some()));
                if let Some(color) = color {
                    colors.extend((0..3).map(|part| fold(color[part] - last_color[part])));
                    last_color = color;
                }
            }
        }
        [distances, weights, colors]
    }

    pub fn unpack_coarsely([mut distances, mut weights, mut colors]: [&[u8]; 3], band: f64) -> Option<Self> {
        let (mut chunk, limit, mut weight, mut color) = (Self::default(), limit(band), 0, [0; 3]);
        chunk.grow(u64::from_le_bytes(columns::take(&mut weights)?));
        for slot in slots(chunk.mask()) {
            let (brick, symbols) = (chunk.edit(slot), distances.split_off(..VOXELS)?);
            predict(limit, |index, guess| {
                let steps = (guess + unfold(symbols[index].checked_sub(1)?)).clamp(-limit, limit);
                brick.voxels[index] = Voxel::new(steps * Voxel::BAND / limit, 1);
                Some(steps)
            });
            for block in (0..BLOCKS).map(members).filter(|block| block.iter().any(|&index| symbols[index] > 0)) {
                let (symbol, mut seen) = (*weights.split_off_first()?, Rgb::default());
                weight = (weight + unfold(symbol >> 1)).clamp(0, 16);
                if symbol & 1 == 1 {
                    let steps = columns::take::<3>(&mut colors)?;
                    color = std::array::from_fn(|part| (color[part] + unfold(steps[part])).clamp(-64, 64));
                    seen = Rgb::new(
                        [color[1], 0, color[2]].map(|offset| ((color[0] + offset) * SHADE).clamp(0, 255) as u8),
                    );
                }
                for index in block.into_iter().filter(|&index| symbols[index] > 0) {
                    (brick.voxels[index], brick.colors[index]) =
                        (Voxel::new(brick.voxels[index].distance(), 1 << weight), seen);
                }
            }
        }
        (distances.is_empty() && weights.is_empty() && colors.is_empty()).then_some(chunk)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn distances_keep_a_twelfth_of_a_voxel_and_no_damage_panics() {
        let random = &mut SmallRng::seed_from_u64(1);
        for band in [1.0, 4.0, 10.0] {
            let mut chunk = Chunk::default();
            chunk.grow(random.random::<u64>() & random.random::<u64>());
            for (slot, index) in slots(chunk.mask()).flat_map(|slot| (0..VOXELS).map(move |index| (slot, index))) {
                if random.random_bool([0.0, 0.3, 1.0][slot % 3]) {
                    let voxel = Voxel::new(random.random_range(-32767..=32767), 1 + 1000 * slot as i32);
                    (chunk.edit(slot).voxels[index], chunk.edit(slot).colors[index]) =
                        (voxel, Rgb::new([255, 4 * slot as u8, 0]));
                }
            }
            let mut packed = chunk.pack_coarsely(band);
            let found = Chunk::unpack_coarsely(packed.each_ref().map(Vec::as_slice), band).unwrap();
            for (slot, index) in slots(chunk.mask()).flat_map(|slot| (0..VOXELS).map(move |index| (slot, index))) {
                let [(a, color), (b, shade)] = [&chunk, &found]
                    .map(|it| it.brick(slot).map(|it| (it.voxels[index], it.colors[index].get())).unwrap());
                assert!(f64::from(a.distance().abs_diff(b.distance())) / 32767.0 * band < 0.084);
                assert!(2 * a.weight() <= 3 * b.weight() && 2 * b.weight() <= 3 * a.weight(), "{a:?} {b:?}");
                assert!(
                    color.zip(shade).map_or(color == shade, |(a, b)| (0..3).all(|part| a[part].abs_diff(b[part]) <= 3))
                );
            }
            for stream in (0..30).map(|round| round % 3) {
                *packed[stream].choose_mut(random).unwrap() = random.random();
                let damaged = Chunk::unpack_coarsely(packed.each_ref().map(Vec::as_slice), band);
                assert!(damaged.is_none_or(|damaged| damaged.mask().count_ones() == chunk.mask().count_ones()));
            }
        }
    }
}
