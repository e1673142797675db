//! Items sorted by the pages that they touch, so that each page can be updated by one thread, in a fixed order.

use rustc_hash::FxHashMap;

use crate::paging::PageKey;

#[derive(Default)]
pub(super) struct Buckets {
    places: FxHashMap<PageKey, usize>,
    /// With the union of the items' masks.
    pages: Vec<(PageKey, u64)>,
    /// Where each page's items end.
    ends: Vec<usize>,
    items: Vec<u32>,
}

/// Takes items in any order of pages.
#[derive(Default)]
pub(super) struct Sorter {
    buckets: Buckets,
    pairs: Vec<(u32, u32)>,
    last: usize,
}

impl Sorter {
    #[inline]
    pub fn add(&mut self, key: PageKey, mask: u64, item: usize) {
        let Buckets { places, pages, ends, .. } = &mut self.buckets;
        if pages.get(self.last).is_none_or(|&(last, _)| last != key) {
            self.last = *places.entry(key).or_insert_with(|| {
                pages.push((key, 0));
                ends.push(0);
                pages.len() - 1
            });
        }
        pages[self.last].1 |= mask;
        ends[self.last] += 1;
        self.pairs.push((self.last as u32, item as u32));
    }

    pub fn sort(self) -> Buckets {
        let (Self { mut buckets, pairs, .. }, mut start) = (self, 0);
        for end in &mut buckets.ends {
            (*end, start) = (start, start + *end);
        }
        buckets.items.resize(pairs.len(), 0);
        for (page, item) in pairs {
            let end = &mut buckets.ends[page as usize];
            buckets.items[*end] = item;
            *end += 1;
        }
        buckets
    }
}

impl Buckets {
    pub fn pages(&self) -> &[(PageKey, u64)] {
        &self.pages
    }

    /// In the order in which they were added.
    pub fn items(&self, key: PageKey) -> &[u32] {
        let start = |page: usize| page.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.places.get(&key).map_or(&[], |&page| &self.items[start(page)..self.ends[page]])
    }
}
