//! Two calls that make glibc's allocator keep to `memory.limit`. Other allocators need neither.
#![allow(unsafe_code)]

/// Makes all threads share one heap. To be called before any other thread starts.
///
/// Bricks are freed by other threads than made them, and their room is needed next for patches or records. With a
/// heap for each thread, the process would hold the sum of all their peaks.
///
/// A frame's buffers stay in that heap too. Given back to the system, they would be faulted in anew for each frame.
pub(crate) fn share_one_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: each call takes two integers, and only changes where later blocks come from.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 8 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
    }
}

/// Gives the system the free memory that lies between what is in use.
pub(super) fn give_back() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes an integer, locks the heap itself, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}
