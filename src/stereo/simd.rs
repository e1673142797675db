//! Run-time dispatch without the scalar level, which no x86-64 processor needs and whose copies of these kernels take
//! longer to compile than all the others.

/// As [`fearless_simd::dispatch`].
#[cfg(target_arch = "x86_64")]
macro_rules! dispatch {
    ($level:expr, $simd:pat => $op:expr) => {{
        let level: fearless_simd::Level = $level;
        if let Some(token) = level.as_avx512() {
            dispatch!(@with token, $simd => $op)
        } else if let Some(token) = level.as_avx2() {
            dispatch!(@with token, $simd => $op)
        } else if let Some(token) = level.as_sse4_2() {
            dispatch!(@with token, $simd => $op)
        } else {
            let token = fearless_simd::Level::baseline().as_sse2().expect("x86-64 includes SSE2");
            dispatch!(@with token, $simd => $op)
        }
    }};
    (@with $token:ident, $simd:pat => $op:expr) => {{
        let $simd = $token;
        fearless_simd::Simd::vectorize(
            $token,
            #[inline(always)]
            || $op,
        )
    }};
}

#[cfg(target_arch = "x86_64")]
pub(super) use dispatch;
#[cfg(not(target_arch = "x86_64"))]
pub(super) use fearless_simd::dispatch;
