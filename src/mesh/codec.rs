//! A patch as a bit stream of Rice codes. `Patch.data` in `proto/voxeld/v1/mesh.proto` specifies it.

use std::cell::RefCell;

use fearless_simd::{Level, dispatch, prelude::*, u32x16, u64x8};

use super::Patch;
use crate::{Error, Result};

const COUNT_BITS: u32 = 16;
const PARAMETER_BITS: u32 = 4;
/// The values whose codes are made at once.
const BATCH: usize = 32;
/// The most bits in one write.
const LONGEST: u64 = 56;

impl Patch {
    pub fn encode(&self) -> Vec<u8> {
        thread_local!(static BUFFERS: RefCell<(Vec<u8>, Vec<u32>)> = const { RefCell::new((Vec::new(), Vec::new())) });
        BUFFERS.with_borrow_mut(|(bytes, values)| {
            let length = dispatch!(Level::new(), simd => self.write(simd, bytes, values));
            bytes[..length].to_vec()
        })
    }

    /// Returns how many of `bytes` it wrote.
    #[inline(always)]
    fn write<S: Simd>(&self, simd: S, bytes: &mut Vec<u8>, values: &mut Vec<u32>) -> usize {
        let (vertices, corners) = (self.vertices.len(), self.triangles.as_flattened());
        let count = 6 * vertices + corners.len();
        // With its parameter near the mean, a channel of 17-bit values takes under 20 bits for each.
        bytes.resize(bytes.len().max(16 + 20 * count / 8), 0);
        values.resize(values.len().max(count + BATCH), 0);
        let (positions, rest) = values.split_at_mut(3 * vertices);
        let (colors, steps_back) = rest.split_at_mut(3 * vertices);
        differences(&self.vertices, positions, |[x, y, z]| [x.into(), y.into(), z.into()]);
        // Red and blue mostly change as green does.
        differences(&self.colors, colors, |[red, green, blue]| {
            [green.into(), i32::from(red) - i32::from(green), i32::from(blue) - i32::from(green)]
        });
        count_back(simd, corners, steps_back);

        let mut writer = Writer { bytes, whole_bytes: 0, pending: 0, count: 0 };
        writer.bits(vertices as u64, COUNT_BITS);
        writer.bits(self.triangles.len() as u64, COUNT_BITS);
        for channel in 0..7 {
            writer.channel(simd, &values[channel * vertices..], if channel < 6 { vertices } else { corners.len() });
        }
        writer.whole_bytes + usize::from(writer.count > 0)
    }

    /// The triangles in an encoded patch.
    pub fn triangle_count(data: &[u8]) -> usize {
        data.get(2..4).map_or(0, |count| usize::from(count[0]) << 8 | usize::from(count[1]))
    }

    pub fn decode(data: &[u8]) -> Result<Self> {
        Self::read(&mut Reader { data, at: 0 })
            .ok_or_else(|| Error::input("Patch.data", "it is cut short or damaged", "subscribe again with no cursor"))
    }

    fn read(reader: &mut Reader) -> Option<Self> {
        let (vertices, triangles) = (reader.bits(COUNT_BITS)? as usize, reader.bits(COUNT_BITS)? as usize);
        let mut sums = || reader.channel(vertices).map(running_sums);
        let [x, y, z, green, red, blue] = [sums()?, sums()?, sums()?, sums()?, sums()?, sums()?];
        let mut patch = Self::default();
        for at in 0..vertices {
            patch.vertices.push([x[at].try_into().ok()?, y[at].try_into().ok()?, z[at].try_into().ok()?]);
            let channel = |offset: i64| u8::try_from(green[at] + offset).ok();
            patch.colors.push([channel(red[at])?, channel(0)?, channel(blue[at])?]);
        }
        let mut used = 0_u32;
        let mut index = |back: u32| {
            let index = used.checked_sub(back).filter(|&index| (index as usize) < vertices)?;
            used += u32::from(back == 0);
            Some(index as u16)
        };
        for &[a, b, c] in reader.channel(3 * triangles)?.as_chunks().0 {
            patch.triangles.push([index(a)?, index(b)?, index(c)?]);
        }
        Some(patch)
    }
}

/// Fills three channels with each item's parts less those of the one before, folded so that 0, -1, 1, -2 become 0, 1,
/// 2, 3.
#[inline(always)]
fn differences<T: Copy>(items: &[T], channels: &mut [u32], parts: impl Fn(T) -> [i32; 3]) {
    let Some((&first, later)) = items.split_first() else { return };
    let fold = |step: i32| (step << 1 ^ step >> 31) as u32;
    let (a, rest) = channels.split_at_mut(items.len());
    let (b, c) = rest.split_at_mut(items.len());
    [a[0], b[0], c[0]] = parts(first).map(fold);
    for ((((a, b), c), &item), &before) in a[1..].iter_mut().zip(&mut b[1..]).zip(&mut c[1..]).zip(later).zip(items) {
        let (item, before) = (parts(item), parts(before));
        (*a, *b, *c) = (fold(item[0] - before[0]), fold(item[1] - before[1]), fold(item[2] - before[2]));
    }
}

/// For each corner, how far its vertex lies before the first that no earlier corner uses.
#[inline(always)]
fn count_back<S: Simd>(simd: S, corners: &[u16], steps: &mut [u32]) {
    let ((whole, rest), mut used) = (corners.as_chunks::<16>(), 0);
    for (corners, steps) in whole.iter().zip(steps.as_chunks_mut().0) {
        let corners = u32x16::from_fn(simd, |lane| corners[lane].into());
        let after = corners + 1;
        let after = after.max(after.shift_elements_right::<1>(0));
        let after = after.max(after.shift_elements_right::<2>(0));
        let after = after.max(after.shift_elements_right::<4>(0));
        let after = after.max(after.shift_elements_right::<8>(0));
        (after.shift_elements_right::<1>(0).max(used) - corners).store_array(steps);
        used = used.max(after[15]);
    }
    for (step, &corner) in steps[16 * whole.len()..].iter_mut().zip(rest) {
        (*step, used) = (used - u32::from(corner), used.max(u32::from(corner) + 1));
    }
}

fn running_sums(folded: Vec<u32>) -> Vec<i64> {
    let mut sum = 0;
    let add = |value: u32| {
        sum += i64::from(value >> 1) ^ -i64::from(value & 1);
        sum
    };
    folded.into_iter().map(add).collect()
}

/// Writes the most significant bit first.
struct Writer<'a> {
    /// Longer than what is written, so that each write can store eight bytes with no branch.
    bytes: &'a mut [u8],
    whole_bytes: usize,
    pending: u64,
    /// The low bits of `pending` that fill no whole byte yet.
    count: u32,
}

impl Writer<'_> {
    /// From 1 to [`LONGEST`] bits.
    #[inline(always)]
    fn bits(&mut self, value: u64, count: u32) {
        self.pending = self.pending << count | value;
        self.count += count;
        self.bytes[self.whole_bytes..][..8].copy_from_slice(&(self.pending << (64 - self.count)).to_be_bytes());
        self.whole_bytes += self.count as usize / 8;
        self.count %= 8;
    }

    /// Writes the first `length` values, four at a time where they fit. A [`BATCH`] more must follow them.
    #[inline(always)]
    fn channel<S: Simd>(&mut self, simd: S, values: &[u32], length: usize) {
        // For geometric values the best parameter is near the logarithm of their mean.
        let mean = values[..length].iter().fold(0_u32, |sum, &value| sum.wrapping_add(value)) / (length as u32).max(1);
        let low_bits = mean.max(1).ilog2().min((1 << PARAMETER_BITS) - 1);
        self.bits(low_bits.into(), PARAMETER_BITS);
        let (fours, rest) = values[..length].as_chunks::<4>();
        for (fours, batch) in fours.chunks(BATCH / 4).zip(values.as_chunks().0) {
            let (codes, lengths) = codes_of_fours(simd, batch, low_bits);
            for ((four, &code), &length) in fours.iter().zip(&codes).zip(&lengths) {
                if length <= LONGEST {
                    self.bits(code, length as u32);
                } else {
                    self.singly(four, low_bits);
                }
            }
        }
        self.singly(rest, low_bits);
    }

    #[inline(always)]
    fn singly(&mut self, values: &[u32], low_bits: u32) {
        for &value in values {
            let mut zeros = value >> low_bits;
            while zeros > 32 {
                self.bits(0, 32);
                zeros -= 32;
            }
            self.bits((1 << low_bits | value & ((1 << low_bits) - 1)).into(), zeros + 1 + low_bits);
        }
    }
}

/// The Rice codes of each four values in a row, and their length. A code that is longer than 64 bits means nothing.
#[inline(always)]
fn codes_of_fours<S: Simd>(simd: S, values: &[u32; BATCH], low_bits: u32) -> ([u64; 8], [u64; 8]) {
    let (even, odd) = u32x16::from_slice(simd, &values[..16]).deinterleave(u32x16::from_slice(simd, &values[16..]));
    let (one, half) = (1 << low_bits, u64::from(u32::MAX));
    // Each lane holds the first and the third value, or the second and the fourth.
    let (even_codes, odd_codes): (u64x8<S>, u64x8<S>) =
        ((even & (one - 1) | one).bitcast(), (odd & (one - 1) | one).bitcast());
    let (even_lengths, odd_lengths): (u64x8<S>, u64x8<S>) =
        (((even >> low_bits) + (low_bits + 1)).bitcast(), ((odd >> low_bits) + (low_bits + 1)).bitcast());
    let first = (even_codes & half) << (odd_lengths & 63) | odd_codes & half;
    let second = even_codes >> 32 << (odd_lengths >> 32 & 63) | odd_codes >> 32;
    let lengths = even_lengths + odd_lengths;
    ((first << (lengths >> 32 & 63) | second).to_array(), ((lengths & half) + (lengths >> 32)).to_array())
}

struct Reader<'a> {
    data: &'a [u8],
    /// In bits.
    at: usize,
}

impl Reader<'_> {
    /// The next 32 bits, padded with zeros past the end.
    fn peek(&self) -> u32 {
        let rest = self.data.get(self.at / 8..).unwrap_or_default();
        let window = rest
            .first_chunk()
            .copied()
            .unwrap_or_else(|| std::array::from_fn(|at| rest.get(at).map_or(0, |&byte| byte)));
        (u64::from_be_bytes(window) << (self.at % 8) >> 32) as u32
    }

    fn bits(&mut self, count: u32) -> Option<u32> {
        let value = (u64::from(self.peek()) >> (32 - count)) as u32;
        self.at += count as usize;
        (self.at <= 8 * self.data.len()).then_some(value)
    }

    fn channel(&mut self, length: usize) -> Option<Vec<u32>> {
        let low_bits = self.bits(PARAMETER_BITS)?;
        let mut value = || {
            let mut zeros = 0_u32;
            loop {
                let run = self.peek().leading_zeros();
                self.bits(run)?;
                zeros = zeros.checked_add(run)?;
                if run < 32 {
                    return Some(zeros.checked_mul(1 << low_bits)? | self.bits(low_bits + 1)? ^ 1 << low_bits);
                }
            }
        };
        (0..length).map(|_| value()).collect()
    }
}
