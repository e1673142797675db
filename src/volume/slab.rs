//! The unit of memory that bricks are kept in.
//!
//! All slabs have one size, so the room that one leaves is what the next needs, and a chunk grows with no copying.

use std::sync::LazyLock;

use super::Brick;

pub(super) const BRICKS: usize = 4;

/// It aligns its bricks itself: glibc cannot give the room of an aligned block to the next such request.
pub(super) struct Slab(Box<[u64]>);

impl Slab {
    pub const BYTES: usize = BRICKS * size_of::<Brick>() + align_of::<Brick>();

    /// Of bricks that were never observed.
    pub fn new() -> Self {
        let mut words: Box<[u64]> = vec![0; Self::BYTES / 8].into();
        // Fresh memory that is read before it is written costs two page faults, and the second stops every core.
        words.iter_mut().step_by(512).for_each(|word| *word = std::hint::black_box(0));
        Self(words)
    }

    #[inline]
    fn start(&self) -> usize {
        self.0.as_ptr().addr().wrapping_neg() % align_of::<Brick>() / 8
    }

    #[inline]
    pub fn bricks(&self) -> &[Brick] {
        bytemuck::cast_slice(&self.0[self.start()..][..BRICKS * size_of::<Brick>() / 8])
    }

    #[inline]
    pub fn bricks_mut(&mut self) -> &mut [Brick] {
        let start = self.start();
        bytemuck::cast_slice_mut(&mut self.0[start..][..BRICKS * size_of::<Brick>() / 8])
    }
}

impl Brick {
    /// Stands in for one that is missing, so that reading it takes no branch.
    pub fn unobserved() -> &'static Self {
        static UNOBSERVED: LazyLock<Brick> = LazyLock::new(bytemuck::Zeroable::zeroed);
        &UNOBSERVED
    }
}

impl Clone for Slab {
    fn clone(&self) -> Self {
        let mut copy = Self::new();
        copy.bricks_mut().copy_from_slice(self.bricks());
        copy
    }
}
