//! Packs columns of integers that change little from one to the next, losing nothing.
//!
//! Each value less the one before is folded so that 0, -1, 1, -2 become 0, 1, 2, 3. Blocks of 32 then take one byte
//! for the bits that their largest needs, and that many bits for each, least significant first. On real bricks that
//! comes near a general compressor's size at several times its speed.

use bitpacking::{BitPacker, BitPacker1x};

const BLOCK: usize = BitPacker1x::BLOCK_LEN;

pub(crate) fn write(out: &mut Vec<u8>, values: &[i32]) {
    let (packer, mut last) = (BitPacker1x::new(), 0);
    for values in values.chunks(BLOCK) {
        let mut window = [last; BLOCK + 1];
        last = values[values.len() - 1];
        window[1..=values.len()].copy_from_slice(values);
        window[values.len()..].fill(last);
        let folded: [u32; BLOCK] = std::array::from_fn(|at| {
            let step = window[at + 1].wrapping_sub(window[at]);
            (step << 1 ^ step >> 31) as u32
        });
        let (bits, mut bytes) = (packer.num_bits(&folded), [0; 4 * BLOCK]);
        let length = packer.compress(&folded, &mut bytes, bits);
        out.push(bits);
        out.extend_from_slice(&bytes[..length]);
    }
}

/// Fills `values` from the start of `input`, and moves `input` on.
pub(crate) fn read(input: &mut &[u8], values: &mut [i32]) -> Option<()> {
    let (packer, mut last) = (BitPacker1x::new(), 0_i32);
    for values in values.chunks_mut(BLOCK) {
        let bits = *input.split_off_first().filter(|&&bits| bits <= 32)?;
        let mut folded = [0; BLOCK];
        packer.decompress(input.split_off(..BLOCK / 8 * usize::from(bits))?, &mut folded, bits);
        for (value, folded) in values.iter_mut().zip(folded) {
            last = last.wrapping_add((folded >> 1) as i32 ^ -(folded as i32 & 1));
            *value = last;
        }
    }
    Some(())
}

/// The next `N` bytes of `input`.
pub(crate) fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_layout_is_the_documented_one() {
        let mut packed = Vec::new();
        write(&mut packed, &[1, 0, 0, 1]);
        assert_eq!(packed, [2, 0b10_00_01_10, 0, 0, 0, 0, 0, 0, 0]);
    }

    proptest! {
        #![proptest_config(crate::paging::tests::seeded(64))]

        #[test]
        fn any_column_comes_back_and_a_cut_one_is_refused(values: Vec<i32>, shift in 0..32) {
            let values: Vec<_> = values.iter().map(|value| value >> shift).collect();
            let (mut packed, mut found) = (Vec::new(), vec![0; values.len()]);
            write(&mut packed, &values);
            prop_assert_eq!(read(&mut &packed[..], &mut found), Some(()));
            prop_assert_eq!(&found, &values);
            if let Some((_, mut cut)) = packed.split_last() {
                prop_assert_eq!(read(&mut cut, &mut found), None);
            }
        }
    }
}
