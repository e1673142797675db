//! A page of 4³ bricks: its packing, and merging with another of the same place.

use bytes::Bytes;

use super::brick::VOXELS;
use super::slab::{BRICKS, Slab};
use super::{Brick, Rgb, Voxel};
use crate::paging::{Content, Kind, columns, slots};

#[derive(Clone)]
pub(crate) struct Chunk {
    /// One bit for each slot that holds a brick.
    present: u64,
    /// For each of those, how many bricks came before it.
    places: [u8; 64],
    slabs: Vec<Slab>,
}

impl Default for Chunk {
    fn default() -> Self {
        Self { present: 0, places: [0; 64], slabs: Vec::new() }
    }
}

#[cfg(test)]
impl PartialEq for Chunk {
    fn eq(&self, other: &Self) -> bool {
        (0..64).all(|slot| self.brick(slot) == other.brick(slot))
    }
}

impl Chunk {
    pub fn mask(&self) -> u64 {
        self.present
    }

    #[inline]
    pub fn brick(&self, slot: usize) -> Option<&Brick> {
        let place = usize::from(self.places[slot]);
        (self.present >> slot & 1 == 1).then(|| &self.slabs[place / BRICKS].bricks()[place % BRICKS])
    }

    fn bricks(&self) -> impl Iterator<Item = (usize, &Brick)> {
        slots(self.present).filter_map(|slot| Some((slot, self.brick(slot)?)))
    }

    /// Adds the bricks of `mask` that it lacks, unobserved.
    pub(super) fn grow(&mut self, mask: u64) {
        for slot in slots(mask & !self.present) {
            self.places[slot] = self.present.count_ones() as u8;
            self.present |= 1 << slot;
        }
        self.slabs.resize_with((self.present.count_ones() as usize).div_ceil(BRICKS), Slab::new);
    }

    /// A brick that it has [grown](Self::grow).
    #[inline]
    pub(super) fn edit(&mut self, slot: usize) -> &mut Brick {
        let place = usize::from(self.places[slot]);
        &mut self.slabs[place / BRICKS].bricks_mut()[place % BRICKS]
    }

    /// Less the bricks outside `kept` that no surface comes near. `near` is a stored distance.
    pub fn pruned(self, kept: u64, near: i32) -> Self {
        let is_near = |brick: &Brick| brick.voxels.iter().any(|it| it.weight() > 0 && it.distance().abs() < near);
        let mask = self
            .bricks()
            .fold(0, |mask, (slot, brick)| mask | u64::from(kept >> slot & 1 == 1 || is_near(brick)) << slot);
        if mask == self.present {
            return self;
        }
        let mut pruned = Self::default();
        pruned.grow(mask);
        self.bricks().filter(|(slot, _)| mask >> slot & 1 == 1).for_each(|(slot, brick)| *pruned.edit(slot) = *brick);
        pruned
    }

    /// Adds `other`, both counting by their weights. Where they differ by more than `tolerance`, this one stays.
    pub fn merge(&mut self, other: &Self, tolerance: i32) {
        self.grow(other.present);
        other.bricks().for_each(|(slot, other)| blend(self.edit(slot), other, tolerance));
    }
}

fn blend(into: &mut Brick, from: &Brick, tolerance: i32) {
    for (index, (own, other)) in into.voxels.iter_mut().zip(&from.voxels).enumerate() {
        let gap = other.distance() - own.distance();
        if other.weight() == 0 || own.weight() > 0 && gap.abs() > tolerance {
            continue;
        }
        let weight = own.weight() + other.weight();
        let share = other.weight() as f32 / weight as f32;
        *own = Voxel::new(own.distance() + (gap as f32 * share + 0.5_f32.copysign(gap as f32)) as i32, weight);
        into.colors[index] = into.colors[index].mix(from.colors[index], (256.0 * share) as u32);
    }
}

impl Content for Chunk {
    const KIND: Kind = Kind::Voxels;

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.slabs.len() * Slab::BYTES
    }

    fn pack(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.bytes() / 2);
        out.extend(self.present.to_le_bytes());
        for (_, brick) in self.bricks() {
            let voxel = |word: i32| bytemuck::cast::<_, Voxel>(word);
            let parts: [fn(i32) -> i32; 2] = [|word| word >> 16, |word| word & Voxel::MAX_WEIGHT];
            pack_field(&mut out, bytemuck::cast_ref(&brick.voxels), |word| voxel(word).weight() > 0, parts);
            // Red and blue mostly change as green does.
            let parts: [fn(i32) -> i32; 3] =
                [green, |word| (word & 255) - green(word), |word| (word >> 16 & 255) - green(word)];
            pack_field(&mut out, bytemuck::cast_ref(&brick.colors), |word| word < 0, parts);
        }
        out
    }

    fn unpack(packed: &Bytes) -> Option<Self> {
        let (mut chunk, input) = (Self::default(), &mut &packed[..]);
        chunk.grow(u64::from_le_bytes(columns::take(input)?));
        for slot in slots(chunk.present) {
            let Brick { voxels, colors } = chunk.edit(slot);
            unpack_field(input, bytemuck::cast_mut(voxels), |[distance, weight]| distance << 16 | weight)?;
            unpack_field(input, bytemuck::cast_mut(colors), |[green, red, blue]| {
                Rgb::SEEN | green.wrapping_add(blue) << 16 | green << 8 | green.wrapping_add(red)
            })?;
        }
        input.is_empty().then_some(chunk)
    }

    fn absorb(&mut self, newer: &Self) {
        self.merge(newer, i32::MAX);
    }
}

fn green(word: i32) -> i32 {
    word >> 8 & 255
}

/// A bit for each voxel that has a value, then a column for each part of those values.
#[inline(always)]
fn pack_field<const N: usize>(
    out: &mut Vec<u8>,
    words: &[i32; VOXELS],
    has_value: impl Fn(i32) -> bool,
    parts: [fn(i32) -> i32; N],
) {
    let (mut kept, mut count) = ([0; VOXELS], 0);
    for words in words.as_chunks::<64>().0 {
        let mask = words.iter().enumerate().fold(0, |mask, (at, &word)| mask | u64::from(has_value(word)) << at);
        out.extend(mask.to_le_bytes());
        for at in slots(mask) {
            kept[count % VOXELS] = words[at];
            count += 1;
        }
    }
    let mut column = [0; VOXELS];
    for part in parts {
        column.iter_mut().zip(&kept[..count]).for_each(|(value, &word)| *value = part(word));
        columns::write(out, &column[..count]);
    }
}

#[inline(always)]
fn unpack_field<const N: usize>(
    input: &mut &[u8],
    words: &mut [i32; VOXELS],
    join: impl Fn([i32; N]) -> i32,
) -> Option<()> {
    let masks =
        bytemuck::cast::<[u8; VOXELS / 8], [[u8; 8]; VOXELS / 64]>(columns::take(input)?).map(u64::from_le_bytes);
    let count = masks.iter().map(|mask| mask.count_ones() as usize).sum();
    let mut parts = [[0; VOXELS]; N];
    parts.iter_mut().try_for_each(|part| columns::read(input, &mut part[..count]))?;
    let mut next = 0;
    for (words, mask) in words.as_chunks_mut::<64>().0.iter_mut().zip(masks) {
        for at in slots(mask) {
            words[at] = join(std::array::from_fn(|part| parts[part][next % VOXELS]));
            next += 1;
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn random_chunk(random: &mut SmallRng) -> Chunk {
        let mut chunk = Chunk::default();
        chunk.grow(random.random::<u64>() & random.random::<u64>());
        for slot in slots(chunk.present) {
            let (brick, share) = (chunk.edit(slot), [0.0, 0.3, 1.0][slot % 3]);
            for (voxel, color) in brick.voxels.iter_mut().zip(&mut brick.colors) {
                if random.random_bool(share) {
                    *voxel = Voxel::new(random.random_range(-32767..=32767), random.random_range(1..=65535));
                    *color = if random.random() { Rgb::new(random.random()) } else { Rgb::default() };
                }
            }
        }
        chunk
    }

    #[test]
    fn packing_loses_nothing_and_no_damage_panics() {
        let random = &mut SmallRng::seed_from_u64(1);
        for _ in 0..10 {
            let chunk = random_chunk(random);
            let packed = chunk.pack();
            assert!(Chunk::unpack(&packed.clone().into()) == Some(chunk.clone()));
            assert!(Chunk::unpack(&packed[..packed.len() - 1].to_vec().into()).is_none());
            for _ in 0..20 {
                let mut damaged = packed.clone();
                damaged[random.random_range(0..8)] ^= random.random_range(1..=255);
                damaged[random.random_range(0..packed.len())] = random.random();
                assert!(Chunk::unpack(&damaged.into()).is_none_or(|found| found != chunk));
            }
        }
    }

    #[test]
    fn merging_takes_the_weighted_mean_unless_the_two_disagree() {
        let chunk = |distance, weight, grey| {
            let mut chunk = Chunk::default();
            chunk.grow(1 << 5);
            (chunk.edit(5).voxels[9], chunk.edit(5).colors[9]) = (Voxel::new(distance, weight), Rgb::new([grey; 3]));
            chunk
        };
        let merged = |tolerance| {
            let mut own = chunk(1000, 30, 0);
            own.merge(&chunk(-1000, 10, 200), tolerance);
            own
        };
        assert!(merged(2000) == chunk(500, 40, 50) && merged(1999) == chunk(1000, 30, 0));
    }
}
