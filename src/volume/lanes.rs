//! What the kernels need beyond `fearless_simd`: table look-ups, and a camera that projects sixteen points at once.

use std::ops::{Add, Mul};

use fearless_simd::{Level, f32x16, i32x16, mask32x16, prelude::*, u64x8};
use nalgebra::{Matrix3, Vector3};

use super::Brick;
use crate::{Camera, Lens};

/// The SIMD instructions that the kernels use on this computer.
pub(crate) fn instruction_set() -> &'static str {
    let level = Level::new();
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    let found = [
        (level.as_avx512().is_some(), "avx512"),
        (level.as_avx2().is_some(), "avx2"),
        (level.as_sse2().is_some(), "sse"),
    ];
    #[cfg(target_arch = "aarch64")]
    let found = [(level.as_neon().is_some(), "neon")];
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
    let found = [(level.is_fallback(), "portable")];
    found.into_iter().find_map(|(present, name)| present.then_some(name)).unwrap_or("portable")
}

/// Looks up `N` values in a row, one or two, from each index on. An index outside the table, negative ones too, gives
/// its last values.
#[inline(always)]
#[allow(unsafe_code)]
pub(crate) fn gather<S: Simd, const N: usize>(table: &[i32], indices: i32x16<S>) -> [i32x16<S>; N] {
    const { assert!(N == 1 || N == 2) };
    assert!((N..=i32::MAX as usize).contains(&table.len()));
    let (simd, indices) = (indices.simd, indices.cast_unsigned().min((table.len() - N) as u32).to_array());
    // From memory, an index is a plain load and not an extraction from a vector.
    let indices = std::hint::black_box(&indices);
    let mut runs = [[0; N]; 16];
    for (run, &index) in runs.iter_mut().zip(indices) {
        // SAFETY: each index was clamped to the table above. A check for each lane would double the cost.
        *run = unsafe { table.as_ptr().add(index as usize).cast::<[i32; N]>().read() };
    }
    let values = runs.as_flattened();
    let mut found = [i32x16::from_slice(simd, &values[..16]); N];
    if let [first, second] = &mut found[..] {
        (*first, *second) = first.deinterleave(i32x16::from_slice(simd, &values[16..]));
    }
    found
}

/// Looks rows of sixteen pairs up in a table.
///
/// Indices are stored in one pass and used in the next, so that each is a plain load and not an extraction from a
/// vector. One 64-bit load a lane is then a third of the work of two hardware gathers.
#[repr(C, align(64))]
pub(super) struct PairLookup<'a, const ROWS: usize> {
    /// Each is inside the table.
    indices: [[u32; 16]; ROWS],
    /// Never empty.
    table: &'a [u64],
}

impl<'a, const ROWS: usize> PairLookup<'a, ROWS> {
    pub fn new(table: &'a [u64]) -> Self {
        assert!((1..=u32::MAX as usize).contains(&table.len()));
        Self { table, indices: [[0; 16]; ROWS] }
    }

    /// An index outside the table, negative ones too, stands for its last pair.
    #[inline(always)]
    pub fn aim<S: Simd>(&mut self, row: usize, indices: i32x16<S>) {
        indices.cast_unsigned().min(self.table.len() as u32 - 1).store_array(&mut self.indices[row]);
    }

    /// Asks for four of a row's pairs. If the others lie near them, that brings most of those too.
    #[inline(always)]
    pub fn prefetch(&self, row: usize) {
        for &index in self.indices[row].iter().step_by(5) {
            prefetch(self.table.as_ptr().wrapping_add(index as usize).cast());
        }
    }

    /// The first and the second values of a row's pairs.
    #[inline(always)]
    #[allow(unsafe_code)]
    pub fn fetch<S: Simd>(&self, simd: S, row: usize) -> (i32x16<S>, i32x16<S>) {
        // SAFETY: `new` and `aim` keep every index inside the table.
        let pair = |lane: usize| unsafe { *self.table.get_unchecked(self.indices[row][lane] as usize) };
        let low = u64x8::load_array(simd, [pair(0), pair(1), pair(2), pair(3), pair(4), pair(5), pair(6), pair(7)]);
        let high = [pair(8), pair(9), pair(10), pair(11), pair(12), pair(13), pair(14), pair(15)];
        low.bitcast::<i32x16<S>>().deinterleave(u64x8::load_array(simd, high).bitcast::<i32x16<S>>())
    }
}

/// Asks for the cache line at an address. Any address is allowed.
#[inline(always)]
#[allow(unsafe_code)]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch reads nothing and never faults.
    unsafe {
        std::arch::asm!("prfm pstl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

impl Brick {
    /// Asks for the cache line of a voxel.
    #[inline(always)]
    pub fn prefetch_voxel(&self, index: usize) {
        prefetch(self.voxels.as_ptr().wrapping_add(index).cast());
    }

    /// Asks for the cache line of a voxel's colour.
    #[inline(always)]
    pub fn prefetch_color(&self, index: usize) {
        prefetch(self.colors.as_ptr().wrapping_add(index).cast());
    }
}

/// Finds the pixels of an image, stored `stride` values a row, that points fall on.
#[derive(Clone, Copy)]
pub(super) struct Projector {
    focal: [f32; 2],
    /// Half a pixel more than the camera's, so that truncation rounds to the nearest pixel.
    centre: [f32; 2],
    size: [f32; 2],
    stride: i32,
    reach_squared: f32,
    bend: Bend,
}

#[derive(Clone, Copy)]
enum Bend {
    None,
    RadialTangential([f32; 8]),
    Equidistant([f32; 4]),
}

impl Projector {
    pub fn new(camera: &Camera, stride: usize) -> Self {
        Self {
            focal: [camera.fx as f32, camera.fy as f32],
            centre: [camera.cx as f32 + 0.5, camera.cy as f32 + 0.5],
            size: [camera.width as f32, camera.height as f32],
            stride: stride as i32,
            reach_squared: camera.reach.powi(2) as f32,
            bend: match camera.lens {
                Lens::Pinhole => Bend::None,
                Lens::RadialTangential(k) => Bend::RadialTangential(k.map(|k| k as f32)),
                Lens::Equidistant(k) => Bend::Equidistant(k.map(|k| k as f32)),
            },
        }
    }

    /// The index of the pixel nearest to each point in the camera's frame, or -1 for a point out of view.
    #[inline(always)]
    pub fn pixel<S: Simd>(&self, [x, y, z]: [f32x16<S>; 3]) -> i32x16<S> {
        let inverse = z.recip();
        let (x, y, seen) = self.distort(x * inverse, y * inverse, z.simd_gt(1e-3));
        let (u, v) = (x.mul_add(self.focal[0], self.centre[0]), y.mul_add(self.focal[1], self.centre[1]));
        let inside = u.min(v).simd_ge(0.0) & u.simd_lt(self.size[0]) & v.simd_lt(self.size[1]);
        let index = v.to_int::<i32x16<S>>() * self.stride + u.to_int::<i32x16<S>>();
        index | (!(seen & inside)).to_vector()
    }

    /// The camera matrix, if the camera is a pinhole and sees the whole of the box with this corner and these edges.
    #[inline(always)]
    pub fn inner_matrix<S: Simd>(&self, simd: S, corner: &Vector3<f32>, edges: &Matrix3<f32>) -> Option<Matrix3<f32>> {
        let Bend::None = self.bend else { return None };
        let x = f32x16::from_fn(simd, |lane| (lane & 1) as f32);
        let y = f32x16::from_fn(simd, |lane| (lane >> 1 & 1) as f32);
        let z = f32x16::from_fn(simd, |lane| (lane >> 2 & 1) as f32);
        let mut corners = [x; 3];
        for (axis, corners) in corners.iter_mut().enumerate() {
            *corners =
                x.mul_add(edges[(axis, 0)], y.mul_add(edges[(axis, 1)], z.mul_add(edges[(axis, 2)], corner[axis])));
        }
        let ([fx, fy], [cx, cy]) = (self.focal, self.centre);
        self.pixel(corners).simd_ge(0).all_true().then(|| Matrix3::new(fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0))
    }

    /// Like [`Self::pixel`], with no checks, for points that [`Self::inner_matrix`] was applied to.
    #[inline(always)]
    pub fn inner_pixel<S: Simd>(&self, [x, y, z]: [f32x16<S>; 3]) -> i32x16<S> {
        let inverse = z.recip();
        (y * inverse).to_int::<i32x16<S>>() * self.stride + (x * inverse).to_int::<i32x16<S>>()
    }

    #[inline(always)]
    fn distort<S: Simd>(&self, x: f32x16<S>, y: f32x16<S>, seen: mask32x16<S>) -> (f32x16<S>, f32x16<S>, mask32x16<S>) {
        let r2 = x.mul_add(x, y * y);
        let reached = seen & r2.simd_lt(self.reach_squared);
        match self.bend {
            Bend::None => (x, y, seen),
            Bend::RadialTangential([k1, k2, p1, p2, k3, k4, k5, k6]) => {
                let radial = polynomial(r2, [k3, k2, k1, 1.0]) / polynomial(r2, [k6, k5, k4, 1.0]);
                let scale = x.mul_add(2.0 * p2, y.mul_add(2.0 * p1, radial));
                (x.mul_add(scale, r2 * p2), y.mul_add(scale, r2 * p1), reached)
            }
            Bend::Equidistant([k1, k2, k3, k4]) => {
                let radius = r2.sqrt().max(1e-6);
                let angle = arctangent(radius);
                let scale = angle * polynomial(angle * angle, [k4, k3, k2, k1, 1.0]) / radius;
                (x * scale, y * scale, reached)
            }
        }
    }
}

/// Horner's rule, highest power first.
#[inline(always)]
fn polynomial<S: Simd, const N: usize>(x: f32x16<S>, coefficients: [f32; N]) -> f32x16<S> {
    let mut sum = f32x16::splat(x.simd, coefficients[0]);
    for &coefficient in &coefficients[1..] {
        sum = sum.mul_add(x, coefficient);
    }
    sum
}

/// Of a float or a vector from 0 to 1, within 2e-5 radians (Abramowitz and Stegun, 4.4.47).
#[inline(always)]
pub(super) fn small_arctangent<T: Copy + Mul<Output = T> + Mul<f32, Output = T> + Add<f32, Output = T>>(x: T) -> T {
    let square = x * x;
    x * (square * (square * (square * (square * 0.020_835_1 + -0.085_133) + 0.180_141) + -0.330_299_5) + 0.999_866)
}

/// For positive arguments.
#[inline(always)]
fn arctangent<S: Simd>(x: f32x16<S>) -> f32x16<S> {
    let angle = small_arctangent(x.min(x.recip()));
    x.simd_gt(1.0).select(-angle + std::f32::consts::FRAC_PI_2, angle)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_arch = "aarch64")]
    fn arm_runs_neon() {
        assert_eq!(instruction_set(), "neon");
    }

    #[test]
    fn the_arctangent_keeps_its_bound() {
        for x in (1..6000).map(|step| step as f32 * 1e-3) {
            let found = fearless_simd::dispatch!(Level::new(), simd => arctangent(f32x16::splat(simd, x))[0]);
            assert!((found - x.atan()).abs() < 2e-5, "{x}");
        }
    }

    #[test]
    fn an_index_outside_the_table_gives_its_last_value() {
        for level in [Level::new(), Level::baseline(), Level::fallback()] {
            let indices = [0, 2, 1, 3, 4, -1, i32::MAX, i32::MIN].repeat(2);
            let ([single], [first, second]) = fearless_simd::dispatch!(level, simd => {
                let (table, indices) = ([5, 6, 7, 9], i32x16::from_slice(simd, &indices));
                (gather(&table, indices).map(|it| it.to_array()), gather(&table, indices).map(|it| it.to_array()))
            });
            assert_eq!(single[..], [5, 7, 6, 9, 9, 9, 9, 9].repeat(2));
            assert_eq!(first[..], [5, 7, 6, 7, 7, 7, 7, 7].repeat(2));
            assert_eq!(second[..], [6, 9, 7, 9, 9, 9, 9, 9].repeat(2));
        }
    }
}
