//! A patch as a bit stream of Rice codes. `Patch.data` in `proto/voxeld/v1/mesh.proto` specifies it.

use super::Patch;
use crate::{Error, Result};

const COUNT_BITS: u32 = 16;
const PARAMETER_BITS: u32 = 4;

impl Patch {
    pub fn encode(&self) -> Vec<u8> {
        // With its parameter near the mean, a channel of 17-bit values takes under 20 bits for each.
        let room = 16 + 20 * (6 * self.vertices.len() + 3 * self.triangles.len()) / 8;
        let mut writer = Writer { bytes: vec![0; room], whole_bytes: 0, pending: 0, count: 0 };
        writer.bits(self.vertices.len() as u32, COUNT_BITS);
        writer.bits(self.triangles.len() as u32, COUNT_BITS);
        let mut values = Vec::with_capacity(3 * self.triangles.len());
        for axis in 0..3 {
            writer = writer.channel(&mut values, differences(self.vertices.iter().map(|vertex| vertex[axis].into())));
        }
        // Red and blue mostly change as green does.
        writer = writer.channel(&mut values, differences(self.colors.iter().map(|color| color[1].into())));
        for other in [0, 2] {
            writer = writer
                .channel(&mut values, differences(self.colors.iter().map(|c| i32::from(c[other]) - i32::from(c[1]))));
        }
        let mut used = 0;
        let steps_back = self.triangles.as_flattened().iter().map(|&index| {
            let back = used - u32::from(index);
            used += u32::from(back == 0);
            back
        });
        writer = writer.channel(&mut values, steps_back);
        writer.bytes[..writer.whole_bytes + usize::from(writer.count > 0)].to_vec()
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

/// Each value less the one before, folded so that 0, -1, 1, -2 become 0, 1, 2, 3.
fn differences(values: impl Iterator<Item = i32>) -> impl Iterator<Item = u32> {
    let mut last = 0;
    values.map(move |value| {
        let step = value - std::mem::replace(&mut last, value);
        (step << 1 ^ step >> 31) as u32
    })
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
struct Writer {
    /// Longer than what is written, so that each write can store eight bytes with no branch.
    bytes: Vec<u8>,
    whole_bytes: usize,
    pending: u64,
    /// The low bits of `pending` that fill no whole byte yet.
    count: u32,
}

impl Writer {
    /// From 1 to 56 bits.
    #[inline(always)]
    fn bits(&mut self, value: u32, count: u32) {
        self.pending = self.pending << count | u64::from(value);
        self.count += count;
        self.bytes[self.whole_bytes..][..8].copy_from_slice(&(self.pending << (64 - self.count)).to_be_bytes());
        self.whole_bytes += self.count as usize / 8;
        self.count %= 8;
    }

    /// Takes and returns the writer, so that its state can stay in registers.
    fn channel(mut self, buffer: &mut Vec<u32>, values: impl Iterator<Item = u32>) -> Self {
        buffer.clear();
        buffer.extend(values);
        // For geometric values the best parameter is near the logarithm of their mean.
        let mean = buffer.iter().sum::<u32>() / (buffer.len() as u32).max(1);
        let low_bits = mean.max(1).ilog2().min((1 << PARAMETER_BITS) - 1);
        self.bits(low_bits, PARAMETER_BITS);
        for &value in buffer.iter() {
            let mut zeros = value >> low_bits;
            while zeros > 32 {
                self.bits(0, 32);
                zeros -= 32;
            }
            self.bits(1 << low_bits | value & ((1 << low_bits) - 1), zeros + 1 + low_bits);
        }
        self
    }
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
