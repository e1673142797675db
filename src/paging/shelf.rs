//! A layer that several threads share, and whose index can leave memory too.

use std::sync::Arc;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::{Address, AnyPage, Content, Extent, Kind, Layer, PageKey, Pool, Row};
use crate::Result;

/// Where a layer's index is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Home {
    pub index: u64,
    /// The bytes on disk of the index and all its pages.
    pub stored: u64,
    pub extent: Extent,
}

/// A layer at one moment, ready to be saved.
pub(crate) struct Draft {
    pub extent: Extent,
    pub pages: Vec<(Row, Arc<dyn AnyPage>)>,
    /// Tells the shelf afterwards which moment it was.
    pub edits: u64,
}

#[derive(Clone, Copy, Default)]
struct Facts {
    extent: Extent,
    home: Option<Home>,
    edits: u64,
    saved_edits: u64,
    loaded: bool,
    used: u64,
}

pub(crate) struct Shelf<T: Content> {
    pool: Arc<Pool>,
    owner: u64,
    /// Held for the whole of an edit.
    layer: Mutex<Option<Arc<Layer<T>>>>,
    /// Kept apart, so that asking never waits for an edit or the disk.
    facts: Mutex<Facts>,
}

impl<T: Content> Shelf<T> {
    /// Empty, or stored at `home`.
    pub fn new(pool: &Arc<Pool>, owner: u64, home: Option<Home>) -> Self {
        let facts = Facts { extent: home.map(|home| home.extent).unwrap_or_default(), home, ..Facts::default() };
        Self { pool: Arc::clone(pool), owner, layer: Mutex::new(None), facts: Mutex::new(facts) }
    }

    /// A snapshot, from between two edits.
    pub fn read(&self) -> Result<Arc<Layer<T>>> {
        self.loaded(&mut self.layer.lock()).map(|layer| Arc::clone(layer))
    }

    /// Fails only if the index has to be read from a disk that fails.
    pub fn edit<R>(&self, edit: impl FnOnce(&mut Layer<T>) -> R) -> Result<R> {
        let mut held = self.layer.lock();
        let layer = Arc::make_mut(self.loaded(&mut held)?);
        self.facts.lock().edits += 1;
        let result = edit(layer);
        self.facts.lock().extent = layer.extent();
        Ok(result)
    }

    /// In a layer that is a list. What is not there reads as empty.
    pub fn nth(&self, number: usize) -> Result<Arc<T>> {
        Ok(self.read()?.get(PageKey::nth(number)).map(|entry| entry.load()).transpose()?.unwrap_or_default())
    }

    pub fn set_nth(&self, number: usize, revision: u64, content: T) -> Result<()> {
        self.edit(|layer| layer.turns(revision, [(PageKey::nth(number), 1)]).remove(0).replace(content))
    }

    fn loaded<'a>(&self, held: &'a mut Option<Arc<Layer<T>>>) -> Result<&'a mut Arc<Layer<T>>> {
        let layer = match held {
            Some(layer) => layer,
            None => {
                let address = self.home().map(|home| Address { owner: self.owner, id: home.index });
                let rows = address.map(|address| self.pool.backing.index(address)).transpose()?.flatten();
                held.insert(Arc::new(Layer::new(&self.pool, self.owner, &rows.unwrap_or_default())))
            }
        };
        let mut facts = self.facts.lock();
        (facts.loaded, facts.used) = (true, self.pool.now());
        Ok(layer)
    }

    fn in_memory(&self) -> Option<Arc<Layer<T>>> {
        let loaded = self.facts.lock().loaded;
        loaded.then(|| self.layer.lock().clone()).flatten()
    }
}

/// A shelf of any content, as swapping and saving see it.
pub(crate) trait AnyShelf: Send + Sync {
    fn kind(&self) -> Kind;

    fn extent(&self) -> Extent;

    fn home(&self) -> Option<Home>;

    fn is_saved(&self) -> bool;

    fn draft(&self) -> Result<Draft>;

    fn saved(&self, edits: u64, home: Home);

    /// Shows each page that is known without the disk.
    fn visit(&self, visit: &mut dyn FnMut(PageKey, Arc<dyn AnyPage>));

    /// Asks back up to `limit` pages that edits could not wait for, and merges them.
    fn rejoin(&self, limit: usize) -> Result<()>;

    /// Keeps the index in memory while the result lives.
    fn pin(&self) -> Result<Arc<dyn Send + Sync>>;

    fn clear(&self) -> Result<()>;

    /// Reads every page, so that the backing meets any that is damaged.
    fn verify(&self) -> Result<()>;

    /// Lets the index and all pages go, if they are saved, unread since `used_before`, and in no snapshot.
    fn put_away(&self, used_before: u64);
}

impl<T: Content> AnyShelf for Shelf<T> {
    fn kind(&self) -> Kind {
        T::KIND
    }

    fn extent(&self) -> Extent {
        self.facts.lock().extent
    }

    fn home(&self) -> Option<Home> {
        self.facts.lock().home
    }

    fn is_saved(&self) -> bool {
        let facts = self.facts.lock();
        facts.edits == facts.saved_edits
    }

    fn draft(&self) -> Result<Draft> {
        let mut held = self.layer.lock();
        let layer = self.loaded(&mut held)?;
        let pages = layer.entries().iter().flat_map(|entry| entry.rows().zip(entry.pages())).collect();
        Ok(Draft { extent: layer.extent(), pages, edits: self.facts.lock().edits })
    }

    fn saved(&self, edits: u64, home: Home) {
        let mut facts = self.facts.lock();
        (facts.saved_edits, facts.home) = (edits, Some(home));
    }

    fn visit(&self, visit: &mut dyn FnMut(PageKey, Arc<dyn AnyPage>)) {
        // Under the lock, since a snapshot would make the next edit copy each page that it touches.
        let loaded = self.facts.lock().loaded;
        if let Some(layer) = loaded.then(|| self.layer.lock()).as_deref().and_then(Option::as_ref) {
            layer.entries().iter().for_each(|entry| entry.pages().for_each(|page| visit(entry.key, page)));
        }
    }

    fn rejoin(&self, limit: usize) -> Result<()> {
        let Some(layer) = self.in_memory() else { return Ok(()) };
        let split: Vec<_> = layer.entries().iter().filter(|entry| entry.is_split()).take(limit).cloned().collect();
        drop(layer);
        split.iter().flat_map(|entry| entry.pages()).try_for_each(|page| page.fetch())?;
        let keys: Vec<_> = split.into_iter().map(|entry| entry.key).collect();
        // A few at a time, so that a frame never waits long for the lock.
        keys.chunks(8).try_for_each(|keys| self.edit(|layer| layer.rejoin(keys)))
    }

    fn pin(&self) -> Result<Arc<dyn Send + Sync>> {
        Ok(self.read()?)
    }

    fn clear(&self) -> Result<()> {
        self.edit(Layer::clear)
    }

    fn verify(&self) -> Result<()> {
        self.read()?.entries().par_iter().try_for_each(|entry| entry.load().map(drop))
    }

    fn put_away(&self, used_before: u64) {
        let Some(mut held) = self.layer.try_lock() else { return };
        let mut facts = self.facts.lock();
        let idle = facts.edits == facts.saved_edits && facts.used < used_before;
        let layer = held.take_if(|layer| idle && Arc::strong_count(layer) == 1 && !layer.is_shared());
        facts.loaded = held.is_some();
        drop((facts, held, layer));
    }
}
