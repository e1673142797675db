//! One page, and its moves between memory and disk. No lock is held while it is read, packed or unpacked.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Address, Content, Pool};
use crate::Result;

/// The memory that a page and its place in an index take when its content is on disk.
const OVERHEAD: usize = 256;

/// Where a page is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Standing {
    /// The pool's clock at its last edit or use.
    pub used: u64,
    pub open: bool,
    pub saved: bool,
    /// The memory that it would give back.
    pub bytes: usize,
}

/// A page of any content, as swapping and saving see it.
pub(crate) trait AnyPage: Send + Sync {
    fn standing(&self) -> Standing;

    /// Keeps it in memory, packed.
    fn compress(&self);

    /// Gives its memory back, if it is saved.
    fn release(&self);

    /// Brings it into memory, packed.
    fn fetch(&self) -> Result<()>;

    /// Its packed content; `None` if that is lost.
    fn payload(&self) -> Result<Option<Bytes>>;

    /// It is in a transaction, where it takes this many bytes.
    fn written(&self, stored: u32);

    /// That transaction was committed.
    fn saved(&self);
}

struct State<T> {
    open: Option<Arc<T>>,
    packed: Option<Bytes>,
    /// What the pool counts for the two.
    bytes: usize,
    used: u64,
    /// Above 0 if the store may hold it.
    stored: u32,
    saved: bool,
    replaced: bool,
}

pub(super) struct Page<T: Content> {
    pub address: Address,
    pool: Arc<Pool>,
    state: Mutex<State<T>>,
}

impl<T: Content> Page<T> {
    pub fn new(pool: &Arc<Pool>, owner: u64, content: Arc<T>) -> Arc<Self> {
        let page = Self::on_disk(pool, Address { owner, id: pool.new_id() }, 0);
        page.change(|state| (state.open, state.saved, state.used) = (Some(content), false, pool.now()));
        page
    }

    pub fn on_disk(pool: &Arc<Pool>, address: Address, stored: u32) -> Arc<Self> {
        pool.account(T::KIND, 0, OVERHEAD);
        let state = State { open: None, packed: None, bytes: 0, used: 0, stored, saved: true, replaced: false };
        Arc::new(Self { address, pool: Arc::clone(pool), state: Mutex::new(state) })
    }

    fn change<R>(&self, change: impl FnOnce(&mut State<T>) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let bytes = state.open.as_deref().map_or(0, T::bytes) + state.packed.as_ref().map_or(0, Bytes::len);
        self.pool.account(T::KIND, std::mem::replace(&mut state.bytes, bytes), bytes);
        result
    }

    pub fn stored(&self) -> u32 {
        self.state.lock().stored
    }

    /// The content, if having it takes no disk.
    pub fn resident(&self) -> Option<Arc<T>> {
        let state = self.state.lock();
        let (open, packed) = (state.open.clone(), state.packed.clone());
        drop(state);
        open.or_else(|| packed.map(|packed| self.unpack(&packed)))
    }

    /// The content, from wherever it is. The page stays where it is. What is lost reads as empty.
    pub fn load(&self) -> Result<Arc<T>> {
        match self.resident() {
            Some(content) => Ok(content),
            None => Ok(self.pool.backing.page(self.address)?.map(|packed| self.unpack(&packed)).unwrap_or_default()),
        }
    }

    fn unpack(&self, packed: &Bytes) -> Arc<T> {
        Arc::new(T::unpack(packed).unwrap_or_else(|| {
            self.pool.backing.refuse(self.address);
            T::default()
        }))
    }

    /// Only for a page that was just made, and that no snapshot has seen.
    pub fn fill<R>(&self, edit: impl FnOnce(&mut T) -> R) -> R {
        self.change(|state| edit(Arc::make_mut(state.open.as_mut().expect("a new page is open"))))
    }

    /// Leaves the page to the snapshots that hold it. Its stored copy goes when the last of them does.
    pub fn retire(&self) {
        self.state.lock().replaced = true;
        self.release();
    }
}

impl<T: Content> AnyPage for Page<T> {
    fn standing(&self) -> Standing {
        let state = self.state.lock();
        Standing { used: state.used, open: state.open.is_some(), saved: state.saved, bytes: state.bytes }
    }

    fn compress(&self) {
        let Some(content) = self.state.lock().open.clone() else { return };
        let packed = Bytes::from(content.pack().into_boxed_slice());
        self.change(|state| state.packed = state.open.take().and(Some(packed)).or(state.packed.take()));
    }

    fn release(&self) {
        // Dropped only after the lock is.
        let _content = self.change(|state| state.saved.then(|| (state.open.take(), state.packed.take())));
    }

    fn fetch(&self) -> Result<()> {
        if self.standing().bytes == 0 {
            // A copy holds no more of the record than the pool counts.
            let packed = self.payload()?.map_or_else(|| T::default().pack(), |packed| packed.to_vec());
            self.change(|state| (state.packed, state.used) = (Some(packed.into()), self.pool.now()));
        }
        Ok(())
    }

    fn payload(&self) -> Result<Option<Bytes>> {
        let state = self.state.lock();
        let (open, packed) = (state.open.clone(), state.packed.clone());
        drop(state);
        match packed.or_else(|| open.map(|content| content.pack().into())) {
            None => self.pool.backing.page(self.address),
            packed => Ok(packed),
        }
    }

    fn written(&self, stored: u32) {
        self.state.lock().stored = stored;
    }

    fn saved(&self) {
        self.state.lock().saved = true;
    }
}

impl<T: Content> Drop for Page<T> {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        self.pool.account(T::KIND, state.bytes + OVERHEAD, 0);
        if state.replaced && state.stored > 0 {
            self.pool.discard([self.address]);
        }
    }
}
