//! How a line of voxels takes in a measurement, whatever the sensor.

use fearless_simd::{f32x16, i32x16, prelude::*, u16x32};

use super::brick::VOXELS;
use super::{SIDE, Voxel};

/// The voxels that are updated together: two rows of a brick, which share a cache line.
pub(super) const LINE: usize = 2 * SIDE;
pub(super) const LINES: usize = VOXELS / LINE;

/// One value for each voxel of a brick.
pub(super) type Lines<T> = [[T; LINE]; LINES];

/// The running weighted mean. Returns the share that the new reading has in it.
#[inline(always)]
pub(super) fn average<S: Simd>(line: &mut [i32; LINE], distance: f32x16<S>, weight: f32x16<S>) -> f32x16<S> {
    let old = i32x16::load_array_ref(distance.simd, line);
    let old_distance: f32x16<S> = (old >> 16).to_float();
    let total = (old & Voxel::MAX_WEIGHT).to_float::<f32x16<S>>() + weight;
    let share = weight / total.max(1.0);
    let mean = distance.mul_sub(Voxel::BAND as f32, old_distance).mul_add(share, old_distance);
    // In the sum with 1.5 * 2²³, the low bits of the float are the mean, rounded to the nearest integer.
    ((mean + 12_582_912.0).bitcast::<i32x16<S>>() << 16 | total.to_int::<i32x16<S>>().min(Voxel::MAX_WEIGHT))
        .store_array(line);
    share
}

/// Moves each colour `step` of the way to the one seen, or all the way if it is the voxel's first.
#[inline(always)]
pub(super) fn tint<S: Simd>(line: &mut [i32; LINE], seen: i32x16<S>, step: f32x16<S>) {
    let old = i32x16::load_array_ref(seen.simd, line);
    let part = old.simd_lt(0).select((step * 256.0).to_int::<i32x16<S>>(), i32x16::splat(seen.simd, 256));
    let part = part & seen >> 31;
    let part: u16x32<S> = (part << 16 | part).bitcast();
    let rest = u16x32::splat(seen.simd, 256) - part;
    // Red and blue are mixed in the low bytes of 16-bit lanes, then green and the flag in the high bytes.
    let (old, seen): (u16x32<S>, u16x32<S>) = (old.bitcast(), seen.bitcast());
    let low = ((old & 255) * rest + (seen & 255) * part + 128) >> 8;
    let high = ((old >> 8) * rest + (seen >> 8) * part + 128) & 0xff00;
    (low | high).bitcast::<i32x16<S>>().store_array(line);
}
