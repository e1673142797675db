//! The map on disk, and the keeper that moves it between there and memory. `docs/map-format.md` gives the format.
//!
//! A save is one transaction, so a crash leaves the last one whole. Every record has a checksum and says what it is,
//! so damage is named, and what is intact can be found with no index. A folder has one writer or any number of readers.

mod allocator;
mod budget;
mod database;
mod disk;
mod folder;
mod keeper;
mod parcel;
mod record;
mod salvage;
mod save;
mod situation;
mod stored_map;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{ReadTransaction, ReadableTable, TableDefinition};

pub(crate) use self::allocator::share_one_heap;
pub(crate) use self::budget::Budget;
pub(crate) use self::database::scratch_folder;
use self::database::{Database, Trouble};
pub(crate) use self::folder::{FORMAT, Folder};
pub(crate) use self::keeper::{Keeper, Lease, StoreStatus};
pub(crate) use self::parcel::{PARCEL_FORMAT, admit_parcel, pack_parcel};
pub(crate) use self::record::CalibrationRecord;
use self::record::{Body, Record};
pub(crate) use self::stored_map::StoredMap;
use crate::atlas::{Bygones, Submap};
use crate::paging::{Address, Backing, Pool, Row};
use crate::{Error, Result};

/// Pages and indices, by the serial number of their submap and their id.
const PAGES: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("pages");
const SUBMAPS: TableDefinition<u64, &[u8]> = TableDefinition::new("submaps");
/// The summary, and calibrations.
const NOTES: TableDefinition<&str, &[u8]> = TableDefinition::new("notes");
const SUMMARY: &str = "summary";

/// The most damaged records that are named.
const NAMED: usize = 20;

/// What a store held when it was opened. Its pages are still on disk.
struct Contents {
    pool: Arc<Pool>,
    submaps: Vec<Submap>,
    bygones: Bygones,
    next_serial: u64,
    calibrations: Vec<CalibrationRecord>,
}

struct Store {
    /// `None` for a temporary file, which only takes what memory cannot hold.
    folder: Option<Folder>,
    database: Database,
    damage: Mutex<BTreeMap<Address, String>>,
}

impl Store {
    fn temporary() -> (Arc<Self>, Contents) {
        let store = Arc::new(Self { folder: None, database: Database::temporary(), damage: Mutex::default() });
        let pool = Pool::new(Arc::clone(&store) as _, 0);
        (
            store,
            Contents {
                pool,
                submaps: Vec::new(),
                bygones: Bygones::default(),
                next_serial: 0,
                calibrations: Vec::new(),
            },
        )
    }

    /// Opens the map in a folder for writing, or begins one there.
    fn resume(path: &Path) -> Result<(Arc<Self>, Contents)> {
        let folder = Folder::to_write(path)?;
        if !folder.has_database() {
            folder.create_database(|file| Database::to_write(file)?.write(save::empty_map))?;
        }
        let (place, file) = (folder.path.display().to_string(), folder.database()?);
        // A check takes about a second a gigabyte. In a larger map, damage is found when it is read.
        let check = file.metadata().is_ok_and(|file| file.len() <= 512 << 20);
        // Nothing is written before the map is known to be sound.
        let database = Database::to_read(file, check).map(|database| Self::new(folder, database));
        let opened = database.and_then(|store| Ok((store.contents()?, store)));
        let (contents, store) = opened.map_err(|trouble| match trouble {
            Trouble::Damaged(what) => Error::input(
                &place,
                format_args!("the map is damaged ({what})"),
                format_args!("`voxeld export {place} --as map --out NEW` copies what is intact into a sound one"),
            ),
            Trouble::Disk(error) => Error::other(format_args!("{place}: the map cannot be read ({error})")),
        })?;
        Ok((store, contents))
    }

    fn new(folder: Folder, database: Database) -> Arc<Self> {
        Arc::new(Self { folder: Some(folder), database, damage: Mutex::default() })
    }

    fn contents(self: &Arc<Self>) -> Result<Contents, Trouble> {
        let damaged = |what: &str| Trouble::Damaged(what.into());
        self.database.read(|transaction: &ReadTransaction| {
            let (mut summary, mut calibrations) = (None, Vec::new());
            for note in transaction.open_table(NOTES)?.iter()? {
                match Record::open(note?.1.value()).and_then(|record| record.body) {
                    Some(Body::Summary(found)) => summary = Some(found),
                    Some(Body::Calibration(calibration)) => calibrations.push(calibration),
                    _ => return Err(damaged("a note fails its checksum")),
                }
            }
            let summary = summary.ok_or_else(|| damaged("its summary is missing"))?;
            let (pool, mut submaps) = (Pool::new(Arc::clone(self) as _, summary.next_id), Vec::new());
            for row in transaction.open_table(SUBMAPS)?.iter()? {
                let (serial, record) = row?;
                let submap = Record::open(record.value()).and_then(|record| record.submap(&pool));
                submaps.push(submap.ok_or_else(|| damaged(&format!("submap {} fails its checksum", serial.value())))?);
            }
            if submaps.len() as u64 != summary.submaps {
                return Err(damaged(&format!("it has {} of its {} submaps", submaps.len(), summary.submaps)));
            }
            Ok(Contents { pool, submaps, bygones: summary.bygones(), next_serial: summary.next_serial, calibrations })
        })
    }

    fn name(&self) -> String {
        self.folder.as_ref().map_or("the temporary map file".into(), |folder| folder.path.display().to_string())
    }

    fn record<T>(&self, address: Address, take: impl FnOnce(Body) -> Option<T>) -> Result<Option<T>> {
        let found = self.database.read(|transaction| {
            let pages = transaction.open_table(PAGES)?;
            let row = pages.get((address.owner, address.id))?;
            Ok(row.map(|row| Record::open(row.value()).filter(|record| record.id == address.id)))
        });
        let fault = match found {
            Ok(Some(record)) => match record.and_then(|record| take(record.body?)) {
                Some(found) => return Ok(Some(found)),
                None => "fails its checksum".into(),
            },
            // Its submap was forgotten while the reader was at work.
            Ok(None) if address.owner < self.database.first_serial() => return Ok(None),
            Ok(None) => "is missing".into(),
            Err(Trouble::Damaged(what)) => format!("cannot be found ({what})"),
            Err(Trouble::Disk(error)) => {
                return Err(Error::other(format_args!("{}: cannot be read ({error})", self.name())));
            }
        };
        self.report(address, &fault);
        Ok(None)
    }

    fn report(&self, address: Address, fault: &str) {
        let mut damage = self.damage.lock();
        if damage.len() < NAMED && !damage.contains_key(&address) {
            let text =
                format!("{}: record {} of submap {} {fault}, and is left out", self.name(), address.id, address.owner);
            tracing::warn!("{text}");
            damage.insert(address, text);
        }
    }
}

impl Backing for Store {
    fn page(&self, address: Address) -> Result<Option<Bytes>> {
        self.record(address, |body| if let Body::Page(page) = body { Some(page.data) } else { None })
    }

    fn index(&self, address: Address) -> Result<Option<Vec<Row>>> {
        self.record(address, |body| if let Body::Index(index) = body { index.rows() } else { None })
    }

    fn refuse(&self, address: Address) {
        self.report(address, "does not unpack");
    }
}
