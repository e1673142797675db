//! What all pages of a map share: the count of their memory, a clock, and the way to the disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Kind, Row};
use crate::Result;

/// Names a stored page or index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Address {
    /// The serial number of its submap.
    pub owner: u64,
    /// A later page has a higher one.
    pub id: u64,
}

/// Where saved pages are read from.
///
/// An error may pass, so the reader tries again later. `None` is lost for good, and the backing has said so by name.
pub(crate) trait Backing: Send + Sync {
    fn page(&self, address: Address) -> Result<Option<Bytes>>;

    fn index(&self, address: Address) -> Result<Option<Vec<Row>>>;

    /// Reports a page that was read whole and yet makes no sense.
    fn refuse(&self, address: Address);
}

pub(crate) struct Pool {
    pub(super) backing: Arc<dyn Backing>,
    used: [AtomicUsize; Kind::ALL.len()],
    /// The bytes of what is derived from pages and kept for a while.
    pub cached: AtomicUsize,
    /// Counts frames.
    clock: AtomicU64,
    next_id: AtomicU64,
    /// Stored pages that were replaced, and that no snapshot holds any more.
    garbage: Mutex<Vec<Address>>,
}

impl Pool {
    pub fn new(backing: Arc<dyn Backing>, next_id: u64) -> Arc<Self> {
        let (used, cached, clock, garbage) = Default::default();
        Arc::new(Self { backing, used, cached, clock, next_id: next_id.into(), garbage })
    }

    /// The bytes of memory that all pages take, with what is cached.
    pub fn used(&self) -> usize {
        self.used.iter().map(|used| used.load(Relaxed)).sum::<usize>() + self.cached.load(Relaxed)
    }

    pub fn used_by(&self, kind: Kind) -> usize {
        self.used[kind as usize - 1].load(Relaxed)
    }

    pub(super) fn account(&self, kind: Kind, before: usize, after: usize) {
        self.used[kind as usize - 1].fetch_add(after.wrapping_sub(before), Relaxed);
    }

    pub fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    pub fn advance(&self, frames: u64) {
        self.clock.fetch_add(frames, Relaxed);
    }

    pub fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    pub fn discard(&self, addresses: impl IntoIterator<Item = Address>) {
        self.garbage.lock().extend(addresses);
    }

    /// No index that is drafted after this call refers to what it returns.
    pub fn take_garbage(&self) -> Vec<Address> {
        std::mem::take(&mut self.garbage.lock())
    }
}
