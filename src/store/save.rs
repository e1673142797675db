//! One save: all that has changed, in one transaction. Or one spill: only the pages that are to leave memory.

use std::sync::{Arc, Weak};

use rayon::prelude::*;
use redb::{Table, WriteTransaction};

use super::database::Trouble;
use super::record::{
    Body, BygoneRecord, CalibrationRecord, IndexRecord, LayerRecord, PageRecord, Record, SubmapRecord, SummaryRecord,
};
use super::{NOTES, PAGES, SUBMAPS, SUMMARY, Store};
use crate::atlas::{Atlas, Pulse, Situation, Submap, SubmapId};
use crate::paging::{Address, AnyPage, AnyShelf, Draft, Home, Pool, Row};

/// Pages that are packed together, on all threads, before they are written.
const BATCH: usize = 32;

type Pages<'a> = Table<'a, (u64, u64), &'static [u8]>;

/// What a submap's memory is told once the transaction holds.
struct Receipt {
    submap: Arc<Submap>,
    settled: bool,
    situation: Arc<Situation>,
    pages: Vec<Weak<dyn AnyPage>>,
    /// By the shelf's place in the submap's list.
    shelves: Vec<(usize, u64, Home)>,
}

pub(super) struct Save<'a> {
    pub atlas: &'a Atlas,
    pub calibrations: &'a [CalibrationRecord],
    /// Writes what is saved already too, and leaves the atlas as it is: for a copy into another store.
    pub everything: bool,
    pub progressed: Pulse<'a>,
}

pub(super) fn empty_map(transaction: &WriteTransaction) -> Result<(), Trouble> {
    transaction.open_table(PAGES)?;
    transaction.open_table(SUBMAPS)?;
    let summary = Record { body: Some(Body::Summary(SummaryRecord::default())), ..Record::default() };
    transaction.open_table(NOTES)?.insert(SUMMARY, &*summary.seal())?;
    Ok(())
}

/// About what a record takes of the file: redb gives a large one a power of two, and packs small ones loosely.
fn footprint(sealed: &[u8]) -> u32 {
    (sealed.len() as u32 + 32).next_power_of_two()
}

fn unreadable(error: crate::Error) -> Trouble {
    Trouble::Disk(error.to_string())
}

impl Save<'_> {
    pub fn run(&self, store: &Store) -> Result<(), Trouble> {
        let (pool, _steady) = (&self.atlas.pool, self.atlas.steady());
        let garbage = if self.everything { Vec::new() } else { pool.take_garbage() };
        let receipts = store.database.write(|transaction| self.write(store, transaction, &garbage));
        let receipts = receipts.inspect_err(|_| pool.discard(garbage))?;
        for Receipt { submap, settled, situation, pages, shelves } in receipts.into_iter().filter(|_| !self.everything)
        {
            pages.iter().filter_map(Weak::upgrade).for_each(|page| page.saved());
            shelves.into_iter().for_each(|(shelf, edits, home)| submap.shelves()[shelf].saved(edits, home));
            *submap.saved_as.lock() = Some((settled, situation));
            if settled {
                submap.put_away(u64::MAX);
            }
        }
        Ok(())
    }

    /// Writes the pages that are packed, and no index. So the stored map stays as it was at the last save, and the pages
    /// in use are not written again and again. After a crash these pages are mere ballast.
    pub fn spill(&self, store: &Store) -> Result<(), Trouble> {
        let written = store.database.write(|transaction| {
            let (mut table, mut written) = (transaction.open_table(PAGES)?, Vec::new());
            for submap in self.atlas.submaps() {
                for shelf in submap.shelves().into_iter().filter(|shelf| !shelf.is_saved()) {
                    let mut pages = shelf.draft().map_err(unreadable)?.pages;
                    pages.retain(|(_, page)| Some(page.standing()).is_some_and(|it| !it.saved && !it.open));
                    let (place, layer) = (Some((&submap.place).into()), shelf.kind() as u32);
                    let blank =
                        Record { first_serial: store.database.first_serial(), place, layer, ..Record::default() };
                    self.write_pages(&mut table, submap.place.serial, pages, &blank, &mut written)?;
                }
            }
            Ok(written)
        })?;
        written.iter().filter_map(Weak::upgrade).for_each(|page| page.saved());
        Ok(())
    }

    fn write(
        &self,
        store: &Store,
        transaction: &WriteTransaction,
        garbage: &[Address],
    ) -> Result<Vec<Receipt>, Trouble> {
        let (begun, submaps, pool) = (self.atlas.roll().1, self.atlas.survey(), &self.atlas.pool);
        let next_serial = submaps.last().map_or(begun, |(last, _)| begun.max(last.place.serial + 1));
        let first_serial = submaps.first().map_or(next_serial, |(first, _)| first.place.serial);
        let (mut pages, mut headers) = (transaction.open_table(PAGES)?, transaction.open_table(SUBMAPS)?);
        store.database.set_first_serial(first_serial);
        pages.retain_in(..(first_serial, 0), |_, _| false)?;
        headers.retain_in(..first_serial, |_, _| false)?;
        for address in garbage {
            pages.remove((address.owner, address.id))?;
        }

        let mut receipts = Vec::new();
        for (submap, situation) in submaps.iter().filter(|(submap, _)| self.everything || !submap.is_saved()) {
            let blank = Record { first_serial, place: Some((&submap.place).into()), ..Record::default() };
            let (receipt, header) = self.write_submap(&mut pages, (submap, situation), &blank)?;
            let header = Record { id: pool.new_id(), body: Some(Body::Submap(header)), ..blank };
            headers.insert(submap.place.serial, &*header.seal())?;
            if self.everything { submap.put_away(u64::MAX) } else { receipts.push(receipt) }
        }

        let mut notes = transaction.open_table(NOTES)?;
        let note = |body| Record { id: pool.new_id(), first_serial, body: Some(body), ..Record::default() }.seal();
        for calibration in self.calibrations {
            let key = format!("calibration {:016x} {}", calibration.run, calibration.sensor);
            notes.insert(&*key, &*note(Body::Calibration(calibration.clone())))?;
        }
        let bygone = |(name, id): (&Arc<str>, SubmapId)| BygoneRecord { robot: name.to_string(), id: id.into() };
        let bygones = self.atlas.bygones().iter().map(bygone).collect();
        // The summary's own id comes next.
        let summary = SummaryRecord { submaps: submaps.len() as u64, next_serial, next_id: pool.new_id() + 2, bygones };
        notes.insert(SUMMARY, &*note(Body::Summary(summary)))?;
        Ok(receipts)
    }

    fn write_submap(
        &self,
        table: &mut Pages,
        (submap, situation): (&Arc<Submap>, &Arc<Situation>),
        blank: &Record,
    ) -> Result<(Receipt, SubmapRecord), Trouble> {
        // Read before the layers are, so that it is never newer than they.
        let mesh = submap.settled();
        let mut receipt = Receipt {
            submap: Arc::clone(submap),
            settled: mesh.is_some(),
            situation: Arc::clone(situation),
            pages: Vec::new(),
            shelves: Vec::new(),
        };
        let mut layers = Vec::new();
        for (at, shelf) in submap.shelves().into_iter().enumerate() {
            let mut home = shelf.home();
            if self.everything || !shelf.is_saved() {
                let (blank, owner) = (Record { layer: shelf.kind() as u32, ..blank.clone() }, submap.place.serial);
                if let Some(old) = home {
                    table.remove((owner, old.index))?;
                }
                let (edits, new) =
                    self.write_shelf(table, (&self.atlas.pool, owner), shelf, &blank, &mut receipt.pages)?;
                receipt.shelves.push((at, edits, *home.insert(new)));
            }
            layers.extend(home.map(|home| LayerRecord::new(shelf.kind(), home)));
        }
        Ok((
            receipt,
            SubmapRecord { layers, mesh: mesh.map(Into::into), situation: Some(Box::new((&**situation).into())) },
        ))
    }

    fn write_shelf(
        &self,
        table: &mut Pages,
        (pool, owner): (&Pool, u64),
        shelf: &dyn AnyShelf,
        blank: &Record,
        written: &mut Vec<Weak<dyn AnyPage>>,
    ) -> Result<(u64, Home), Trouble> {
        let Draft { extent, pages, edits } = shelf.draft().map_err(unreadable)?;
        let (unsaved, saved): (Vec<_>, Vec<_>) =
            pages.into_iter().partition(|(_, page)| self.everything || !page.standing().saved);
        let mut rows: Vec<Row> = saved.into_iter().map(|(row, _)| row).collect();
        rows.extend(self.write_pages(table, owner, unsaved, blank, written)?);
        rows.sort_unstable_by_key(|row| (row.key, row.id));
        let (index, stored) = (pool.new_id(), rows.iter().map(|row| u64::from(row.stored)).sum::<u64>());
        let body = Body::Index(IndexRecord { rows: rows.into_iter().map(Into::into).collect() });
        let sealed = Record { id: index, body: Some(body), ..blank.clone() }.seal();
        table.insert((owner, index), &*sealed)?;
        Ok((edits, Home { index, stored: stored + u64::from(footprint(&sealed)), extent }))
    }

    fn write_pages(
        &self,
        table: &mut Pages,
        owner: u64,
        mut unsaved: Vec<(Row, Arc<dyn AnyPage>)>,
        blank: &Record,
        written: &mut Vec<Weak<dyn AnyPage>>,
    ) -> Result<Vec<Row>, Trouble> {
        let mut rows = Vec::new();
        // The newest first: an edit meanwhile has to copy a page that is still held here.
        unsaved.sort_unstable_by_key(|(row, _)| row.id);
        while !unsaved.is_empty() {
            let batch = unsaved.split_off(unsaved.len().saturating_sub(BATCH)).into_par_iter().map(|(row, page)| {
                let Some(data) = page.payload().map_err(unreadable)? else { return Ok(None) };
                let body = Body::Page(PageRecord { row: Some(Row { stored: 0, ..row }.into()), data });
                let sealed = Record { id: row.id, body: Some(body), ..blank.clone() }.seal();
                page.written(footprint(&sealed));
                Ok(Some((Row { stored: footprint(&sealed), ..row }, Arc::downgrade(&page), sealed)))
            });
            for (row, page, sealed) in batch.collect::<Result<Vec<_>, Trouble>>()?.into_iter().flatten() {
                table.insert((owner, row.id), &*sealed)?;
                rows.push(row);
                written.push(page);
            }
            (self.progressed)();
        }
        Ok(rows)
    }
}
