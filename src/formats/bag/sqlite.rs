//! The ROS 2 bag in SQLite. Its two tables are walked directly: the library refuses a file that was cut short, and
//! cannot read a write-ahead log in a folder that is read-only.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::Container;
use super::input::{MAX_RECORD, damage};
use super::pages::Pages;
use crate::formats::ros::{Encoding, MAX_TOPICS, Record, Topic};
use crate::{Result, Stamp};

pub(super) const MAGIC: &[u8] = b"SQLite format 3\0";
const INTERIOR: u8 = 5;
const LEAF: u8 = 13;
/// Pages that wait for their turn. A tree of a billion rows has a few thousand.
const MAX_PENDING: usize = 1 << 17;

pub(super) struct Sqlite {
    pages: Pages,
    topics: HashMap<i64, Arc<Topic>>,
    messages: Rows,
    last_id: i64,
    salvaging: bool,
}

impl Sqlite {
    /// `None` unless it has the tables of a bag.
    pub fn new(mut pages: Pages) -> Option<Self> {
        let (mut tables, mut roots) = (Rows::under(1), [None; 2]);
        while let Some((_, row)) = tables.next(&mut pages) {
            if let [_, Value::Bytes(name), _, Value::Integer(root), ..] = &row[..]
                && let Some(table) = [&b"topics"[..], b"messages"].iter().position(|table| table == name)
            {
                roots[table] = u32::try_from(*root).ok();
            }
        }
        let (mut rows, mut topics) = (Rows::under(roots[0]?), HashMap::new());
        while let Some((id, row)) = rows.next(&mut pages).filter(|_| topics.len() < MAX_TOPICS) {
            if let [_, Value::Bytes(name), Value::Bytes(type_name), Value::Bytes(encoding), ..] = &row[..] {
                topics.insert(id, Topic::new(name, type_name, Encoding::named(encoding)));
            }
        }
        Some(Self { pages, topics, messages: Rows::under(roots[1]?), last_id: i64::MIN, salvaging: false })
    }
}

impl Container for Sqlite {
    fn next(&mut self) -> Result<Option<Record>> {
        while let Some((id, row)) = self.messages.next(&mut self.pages) {
            if let [Value::Other, Value::Integer(topic), Value::Integer(time), Value::Bytes(data), ..] = &row[..]
                && let Some(topic) = self.topics.get(topic).filter(|_| !self.salvaging || id > self.last_id)
            {
                self.last_id = id;
                let (topic, time) = (Arc::clone(topic), Stamp::from_nanos(*time));
                return Ok(Some(Record { topic, time, data: data.clone() }));
            }
        }
        if self.salvaging || !(self.messages.lost || self.pages.is_cut) {
            return Ok(None);
        }
        // Sound leaves may hang from a branch that is lost. They were written in their order, so a scan finds them.
        self.salvaging = true;
        self.messages = Rows { scanned: Some(1), ..Rows::default() };
        let problem = if self.pages.is_cut { "is cut short" } else { "has damaged pages" };
        Err(damage(problem, "the messages that are whole are read"))
    }
}

enum Value {
    Integer(i64),
    /// A text or a blob.
    Bytes(Bytes),
    Other,
}

/// The rows of a table, in the order of their ids.
#[derive(Default)]
struct Rows {
    /// The pages that are still to visit, the next one last.
    pending: Vec<u32>,
    /// In place of a tree, the leaves of the whole file after this page.
    scanned: Option<u32>,
    leaf: Vec<u8>,
    /// Where the leaf's other cells start, the next one last.
    cells: Vec<usize>,
    lost: bool,
}

impl Rows {
    fn under(root: u32) -> Self {
        Self { pending: vec![root], ..Self::default() }
    }

    fn next(&mut self, pages: &mut Pages) -> Option<(i64, Vec<Value>)> {
        loop {
            if let Some(cell) = self.cells.pop() {
                match self.leaf.get(cell..).and_then(|cell| row(cell, pages)) {
                    Some(row) => return Some(row),
                    None => self.lost = true,
                }
            } else if let Some(scanned) = &mut self.scanned {
                *scanned = scanned.checked_add(1).filter(|&number| number <= pages.count)?;
                let number = *scanned;
                self.visit(number, pages);
            } else {
                let number = self.pending.pop()?;
                self.lost |= self.visit(number, pages).is_none();
            }
        }
    }

    fn visit(&mut self, number: u32, pages: &mut Pages) -> Option<()> {
        let page = pages.get(number)?;
        // The file's own header comes first on page 1.
        let header = &page[if number == 1 { 100 } else { 0 }..];
        let count = usize::from((&header[3..]).get_u16());
        let starts = |from: usize| Some(header.get(from..from + 2 * count)?.as_chunks().0.iter().rev().copied());
        match header[0] {
            LEAF => {
                self.cells.extend(starts(8)?.map(u16::from_be_bytes).map(usize::from));
                page.clone_into(&mut self.leaf);
            }
            INTERIOR if self.scanned.is_none() && self.pending.len() < MAX_PENDING => {
                self.pending.push((&header[8..]).get_u32());
                for start in starts(12)? {
                    self.pending.push(page.get(u16::from_be_bytes(start).into()..)?.try_get_u32().ok()?);
                }
            }
            _ => return None,
        }
        Some(())
    }
}

/// The id and the first five columns of the row in a leaf's cell.
fn row(mut cell: &[u8], pages: &mut Pages) -> Option<(i64, Vec<Value>)> {
    let (length, id, usable) = (varint(&mut cell)?, varint(&mut cell)? as i64, pages.usable);
    let length = Some(length).filter(|&length| length <= MAX_RECORD.min(u64::from(pages.count) * usable as u64))?;
    let (length, most, least) = (length as usize, usable - 35, (usable - 12) * 32 / 255 - 23);
    let spilled = || Some(least + (length - least) % (usable - 4)).filter(|&local| local <= most).unwrap_or(least);
    let local = cell.split_off(..if length <= most { length } else { spilled() })?;
    let mut payload = Vec::with_capacity(length);
    payload.extend_from_slice(local);
    let mut next = cell.try_get_u32().unwrap_or(0);
    while payload.len() < length {
        let mut page = pages.get(next)?;
        next = page.get_u32();
        payload.extend_from_slice(&page[..page.len().min(length - payload.len())]);
    }

    let (payload, mut values) = (Bytes::from(payload), Vec::new());
    let mut rest = &payload[..];
    let mut at = usize::try_from(varint(&mut rest)?).ok()?;
    let mut kinds = payload.get(length - rest.len()..at)?;
    while let Some(kind) = varint(&mut kinds).filter(|_| values.len() < 5) {
        let size = match kind {
            0..12 => [0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0][kind as usize],
            _ => usize::try_from((kind - 12) / 2).ok()?,
        };
        let mut bytes = payload.get(at..)?.get(..size)?;
        at += size;
        values.push(match kind {
            1..=6 => Value::Integer(bytes.get_int(size)),
            8 | 9 => Value::Integer(kind as i64 - 8),
            12.. => Value::Bytes(payload.slice_ref(bytes)),
            _ => Value::Other,
        });
    }
    Some((id, values))
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for _ in 0..8 {
        let byte = bytes.try_get_u8().ok()?;
        value = value << 7 | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(value);
        }
    }
    Some(value << 8 | u64::from(bytes.try_get_u8().ok()?))
}
