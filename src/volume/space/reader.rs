//! Looks cells of a [`Space`] up, and keeps the pages that it has met open.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::cells::{Site, index};
use super::{Cells, PAGE, Space, page_of};
use crate::paging::{PageKey, Patience};
use crate::{Error, Result};

/// A page that cannot be had reads as empty, and [`Self::finish`] then fails.
pub(crate) struct Reader<'a> {
    space: &'a Space,
    patience: Patience,
    pages: FxHashMap<PageKey, Option<Arc<Cells>>>,
    last: (PageKey, Option<Arc<Cells>>),
    failure: Option<Error>,
}

impl<'a> Reader<'a> {
    pub fn new(space: &'a Space, patience: Patience) -> Self {
        let last = (PageKey { level: u8::MAX, at: [0; 3] }, None);
        Self { space, patience, pages: FxHashMap::default(), last, failure: None }
    }

    pub fn finish(self) -> Result<()> {
        self.failure.map_or(Ok(()), Err)
    }

    /// The pages that hold the cells from `low` to `high`, both included.
    pub fn keys(low: [i32; 3], high: [i32; 3]) -> impl Iterator<Item = PageKey> {
        let [xs, ys, zs] = [0, 1, 2].map(|a| low[a] >> 5..=high[a] >> 5);
        let rows = zs.flat_map(move |z| ys.clone().map(move |y| (y, z)));
        rows.flat_map(move |(y, z)| xs.clone().map(move |x| PageKey { level: 0, at: [x, y, z] }))
    }

    #[inline(always)]
    fn page(&mut self, key: PageKey) -> Option<&Arc<Cells>> {
        if self.last.0 != key {
            self.turn_to(key);
        }
        self.last.1.as_ref()
    }

    fn turn_to(&mut self, key: PageKey) {
        let load = || self.space.get(key)?.at_hand(self.patience).map_err(|error| self.failure = Some(error)).ok();
        self.last = (key, self.pages.entry(key).or_insert_with(load).clone());
    }

    #[inline(always)]
    pub fn is_crossed(&mut self, cell: [i32; 3]) -> bool {
        self.crossings(cell) > 0
    }

    #[inline(always)]
    pub(super) fn crossings(&mut self, cell: [i32; 3]) -> u32 {
        self.page(page_of(cell)).map_or(0, |cells| cells.crossings(index(cell)))
    }

    /// Whether dense beams crossed a cell again and again, others its six neighbours, and none met anything near it.
    /// What an older submap has there has left.
    #[inline(always)]
    pub fn is_vacant(&mut self, cell: [i32; 3]) -> bool {
        self.crossings(cell) == 3 && self.is_clear_round(cell)
    }

    fn is_clear_round(&mut self, [x, y, z]: [i32; 3]) -> bool {
        let mut around = (0..27).map(|n| [n % 3 - 1, n / 3 % 3 - 1, n / 9 - 1]);
        around.all(|[a, b, c]: [i32; 3]| {
            let (cell, is_face) = ([x + a, y + b, z + c], a.abs() + b.abs() + c.abs() == 1);
            (!is_face || self.is_crossed(cell)) && !self.page(page_of(cell)).is_some_and(|it| it.has_site(index(cell)))
        })
    }

    /// Shows each site in the cells from `low` to `high`, with the first cell of its page.
    pub fn sites(&mut self, low: [i32; 3], high: [i32; 3], mut visit: impl FnMut([i32; 3], &Site)) {
        for key in Self::keys(low, high) {
            let (corner, Some(cells)) = (key.at.map(|at| at * PAGE), self.page(key)) else { continue };
            let [xs, ys] = [0, 1].map(|a| low[a] - corner[a]..=high[a] - corner[a]);
            let inside = |site: &&Site| xs.contains(&site.cell()[0]) & ys.contains(&site.cell()[1]);
            cells
                .layers(low[2] - corner[2], high[2] - corner[2])
                .iter()
                .filter(inside)
                .for_each(|it| visit(corner, it));
        }
    }
}
