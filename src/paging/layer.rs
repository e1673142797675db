//! A sparse index of pages.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::page::Page;
use super::{Address, AnyPage, Content, PageKey, Pool};
use crate::geometry::Region;
use crate::{Error, Result};

/// Whether an edit may wait for the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Patience {
    Wait,
    /// A page that is on disk is begun afresh, and the two are merged when it is back.
    Hurry,
}

/// What is known of a layer without its index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extent {
    /// Grows with every change.
    pub revision: u64,
    pub items: u64,
    /// The first and the last page on each axis, counted in pages of level 0.
    pub bounds: Option<([i32; 3], [i32; 3])>,
}

impl Extent {
    /// Of a layer with these pages, one for each key.
    pub fn of(rows: &[Row]) -> Self {
        let mut extent = Self::default();
        for row in rows {
            extent.cover(row.key);
            extent.items += u64::from(row.mask.count_ones());
            extent.revision = extent.revision.max(row.revision);
        }
        extent
    }

    /// A box round its pages, if those of level 0 have this edge.
    pub fn region(&self, side: f64) -> Option<Region> {
        let (low, high) = self.bounds?;
        Some(Region { low: low.map(|at| f64::from(at) * side), high: high.map(|at| f64::from(at + 1) * side) })
    }

    fn cover(&mut self, key: PageKey) {
        let (first, last) = (key.at.map(|at| at << key.level), key.at.map(|at| ((at + 1) << key.level) - 1));
        let (low, high) = self.bounds.unwrap_or((first, last));
        self.bounds =
            Some((std::array::from_fn(|a| low[a].min(first[a])), std::array::from_fn(|a| high[a].max(last[a]))));
    }
}

/// One page in a stored index. Pages of one key follow each other, oldest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Row {
    pub key: PageKey,
    pub revision: u64,
    pub mask: u64,
    pub id: u64,
    /// The bytes that it takes on disk.
    pub stored: u32,
}

#[derive(Clone)]
pub(crate) struct Entry<T: Content> {
    pub key: PageKey,
    /// The layer's revision at its last change.
    pub revision: u64,
    /// One bit for each item that it holds.
    pub mask: u64,
    /// Oldest first. There are several only after an edit that could not wait.
    pages: Vec<Arc<Page<T>>>,
}

fn merged<T: Content>(mut older: Arc<T>, newer: Arc<T>) -> Arc<T> {
    Arc::make_mut(&mut older).absorb(&newer);
    older
}

impl<T: Content> Entry<T> {
    /// The content, from wherever it is, leaving it there.
    pub fn load(&self) -> Result<Arc<T>> {
        self.gather(Page::load)
    }

    /// The content. In a hurry, it fails if that would take the disk.
    pub fn at_hand(&self, patience: Patience) -> Result<Arc<T>> {
        match patience {
            Patience::Wait => self.load(),
            Patience::Hurry => self.gather(|page| page.resident().ok_or_else(|| Error::other("a page is on disk"))),
        }
    }

    fn gather(&self, get: impl Fn(&Page<T>) -> Result<Arc<T>>) -> Result<Arc<T>> {
        let contents = self.pages.iter().map(|page| get(page));
        contents.reduce(|older, newer| Ok(merged(older?, newer?))).unwrap_or_else(|| Ok(Arc::default()))
    }

    pub fn is_open(&self) -> bool {
        self.pages.iter().all(|page| page.standing().open)
    }

    /// Whether a save or a snapshot holds it, so that an edit makes a copy.
    pub fn is_shared(&self) -> bool {
        self.pages.iter().any(|page| Arc::strong_count(page) > 1)
    }

    pub(super) fn is_split(&self) -> bool {
        self.pages.len() > 1
    }

    pub(super) fn pages(&self) -> impl Iterator<Item = Arc<dyn AnyPage>> {
        self.pages.iter().map(|page| Arc::clone(page) as Arc<dyn AnyPage>)
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = Row> {
        let Self { key, revision, mask, .. } = *self;
        self.pages.iter().map(move |page| Row { key, revision, mask, id: page.address.id, stored: page.stored() })
    }

    /// Puts one new page in the place of the newest pages, as far back as they can be had.
    fn renew(&mut self, pool: &Arc<Pool>, owner: u64, patience: Patience) -> &Page<T> {
        let at_hand = |page: &Arc<Page<T>>| match patience {
            Patience::Wait => page.load().ok(),
            Patience::Hurry => page.resident(),
        };
        let contents: Vec<_> = self.pages.iter().rev().map_while(at_hand).collect();
        self.pages.drain(self.pages.len() - contents.len()..).for_each(|page| page.retire());
        self.pages.push_mut(Page::new(pool, owner, contents.into_iter().rev().reduce(merged).unwrap_or_default()))
    }
}

/// An entry that is handed out for editing, on any thread.
pub(crate) struct Turn<'a, T: Content> {
    pub key: PageKey,
    /// The items that were asked for.
    pub mask: u64,
    entry: &'a mut Entry<T>,
    pool: &'a Arc<Pool>,
    owner: u64,
}

impl<T: Content> Turn<'_, T> {
    pub fn edit<R>(self, patience: Patience, edit: impl FnOnce(&mut T) -> R) -> R {
        self.entry.renew(self.pool, self.owner, patience).fill(edit)
    }

    pub fn replace(self, content: T) {
        let page = Page::new(self.pool, self.owner, Arc::new(content));
        std::mem::replace(&mut self.entry.pages, vec![page]).iter().for_each(|old| old.retire());
    }
}

/// A page that is made apart from any layer, and kept packed until one [takes](Layer::take) it.
pub(crate) struct Staged<T: Content> {
    pub key: PageKey,
    pub mask: u64,
    page: Arc<Page<T>>,
}

impl<T: Content> Staged<T> {
    pub fn new(pool: &Arc<Pool>, owner: u64, (key, mask): (PageKey, u64), content: T) -> Self {
        let page = Page::new(pool, owner, Arc::new(content));
        page.compress();
        Self { key, mask, page }
    }

    pub fn bytes(&self) -> usize {
        self.page.standing().bytes
    }
}

#[derive(Clone)]
pub(crate) struct Layer<T: Content> {
    pool: Arc<Pool>,
    owner: u64,
    extent: Extent,
    places: FxHashMap<PageKey, usize>,
    entries: Vec<Entry<T>>,
}

impl<T: Content> Layer<T> {
    /// A layer of pages that are on disk.
    pub fn new(pool: &Arc<Pool>, owner: u64, rows: &[Row]) -> Self {
        let (extent, places, entries) = Default::default();
        let mut layer = Self { pool: Arc::clone(pool), owner, extent, places, entries };
        for row in rows {
            let place = layer.enter(row.key, row.mask, row.revision);
            layer.entries[place].pages.push(Page::on_disk(pool, Address { owner, id: row.id }, row.stored));
        }
        layer
    }

    pub fn extent(&self) -> Extent {
        self.extent
    }

    pub fn get(&self, key: PageKey) -> Option<&Entry<T>> {
        self.places.get(&key).map(|&place| &self.entries[place])
    }

    pub fn mask(&self, key: PageKey) -> u64 {
        self.get(key).map_or(0, |entry| entry.mask)
    }

    pub fn entries(&self) -> &[Entry<T>] {
        &self.entries
    }

    /// Adds items to the pages of distinct keys, as of a new revision, and hands those pages out.
    pub fn turns(&mut self, revision: u64, items: impl IntoIterator<Item = (PageKey, u64)>) -> Vec<Turn<'_, T>> {
        let mut places: Vec<_> = items.into_iter().map(|(key, mask)| (self.enter(key, mask, revision), mask)).collect();
        places.sort_unstable();
        let (mut entries, mut next) = (self.entries.iter_mut(), 0);
        let take = |(place, mask): (usize, u64)| {
            let entry = entries.nth(place - next).expect("places are distinct and in range");
            next = place + 1;
            Turn { key: entry.key, mask, entry, pool: &self.pool, owner: self.owner }
        };
        places.into_iter().map(take).collect()
    }

    /// Puts pages in the place of those with their keys, as of a new revision.
    pub fn take(&mut self, revision: u64, pages: Vec<Staged<T>>) {
        for Staged { key, mask, page } in pages {
            let place = self.enter(key, mask, revision);
            std::mem::replace(&mut self.entries[place].pages, vec![page]).iter().for_each(|old| old.retire());
        }
    }

    fn enter(&mut self, key: PageKey, mask: u64, revision: u64) -> usize {
        let place = *self.places.entry(key).or_insert_with(|| {
            self.extent.cover(key);
            self.entries.push(Entry { key, revision, mask: 0, pages: Vec::with_capacity(1) });
            self.entries.len() - 1
        });
        let entry = &mut self.entries[place];
        self.extent.items += u64::from((mask & !entry.mask).count_ones());
        self.extent.revision = self.extent.revision.max(revision);
        (entry.mask, entry.revision) = (entry.mask | mask, revision);
        place
    }

    /// Merges the pages of these entries, as far as they are in memory. What they read as does not change.
    pub(super) fn rejoin(&mut self, keys: &[PageKey]) {
        for place in keys.iter().filter_map(|key| self.places.get(key)) {
            self.entries[*place].renew(&self.pool, self.owner, Patience::Hurry);
        }
    }

    /// Whether a snapshot holds any of its pages. If this layer were read in anew, an edit could delete that page.
    pub(super) fn is_shared(&self) -> bool {
        self.entries.iter().any(Entry::is_shared)
    }

    pub fn clear(&mut self) {
        self.entries.drain(..).flat_map(|entry| entry.pages).for_each(|page| page.retire());
        self.places.clear();
        self.extent = Extent { revision: self.extent.revision, ..Extent::default() };
    }
}
