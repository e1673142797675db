//! A redb database that outlasts a failing disk.
//!
//! redb refuses all work after one I/O error, and may panic on a damaged file. So after either it is opened again:
//! for a read with a shield that lets nothing be written, which works on a full disk too, and for a write without.

use std::fmt;
use std::fs::File;
use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use parking_lot::{RwLock, RwLockWriteGuard};
use redb::{ReadTransaction, ReadableDatabase, WriteTransaction};

use super::disk::{Disk, Shielded};

/// Pages are cached by the operating system, and by the pool once they are open.
const CACHE_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(super) enum Trouble {
    /// It may pass.
    Disk(String),
    Damaged(String),
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Disk(text) | Self::Damaged(text)) = self;
        f.write_str(text)
    }
}

impl<E: Into<redb::Error>> From<E> for Trouble {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::Io(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Self::Damaged("it is cut short".into())
            }
            redb::Error::Io(error) if error.kind() == ErrorKind::InvalidData => Self::Damaged(error.to_string()),
            redb::Error::Io(error) => Self::Disk(error.to_string()),
            error @ (redb::Error::PreviousIo | redb::Error::DatabaseClosed) => Self::Disk(error.to_string()),
            error => Self::Damaged(error.to_string()),
        }
    }
}

fn unpanicked<R>(work: impl FnOnce() -> Result<R, Trouble>) -> Result<R, Trouble> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Trouble::Damaged("its tables make no sense".into())))
}

#[derive(Default)]
struct State {
    /// A temporary one is made when it is first needed.
    file: Option<Arc<File>>,
    open: Option<redb::Database>,
    writable: bool,
    closed: bool,
}

#[derive(Default)]
pub(super) struct Database {
    state: RwLock<State>,
    durable: bool,
    failed: AtomicBool,
    first_serial: AtomicU64,
}

impl Database {
    pub fn temporary() -> Self {
        Self::default()
    }

    /// Begins a database if the file is empty.
    pub fn to_write(file: File) -> Result<Self, Trouble> {
        Self::of(file, true, false)
    }

    /// The file stays as it is until the first write. With `check`, all of it is held against redb's checksums.
    pub fn to_read(file: File, check: bool) -> Result<Self, Trouble> {
        if file.metadata()?.len() == 0 {
            return Err(Trouble::Damaged("its database is empty".into()));
        }
        Self::of(file, false, check)
    }

    fn of(file: File, writable: bool, check: bool) -> Result<Self, Trouble> {
        let state = RwLock::new(State { file: Some(Arc::new(file)), ..State::default() });
        let database = Self { state, durable: true, ..Self::default() };
        database.reopen(&mut database.state.write(), writable, check)?;
        Ok(database)
    }

    fn reopen(&self, state: &mut State, writable: bool, check: bool) -> Result<(), Trouble> {
        let _ = unpanicked(|| Ok(state.open.take().map(redb::Database::close)));
        let file = match &state.file {
            _ if state.closed => return Err(Trouble::Disk("it is closed".into())),
            Some(file) => file,
            None => state.file.insert(Arc::new(tempfile::tempfile_in(scratch_folder())?)),
        };
        let (disk, mut builder) = (Disk { file: Arc::clone(file), durable: self.durable }, redb::Builder::new());
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(check);
        state.open = Some(unpanicked(|| match writable {
            true => Ok(builder.create_with_backend(disk)?),
            false => Ok(builder.create_with_backend(Shielded::new(disk)?)?),
        })?);
        state.writable = writable;
        self.failed.store(false, Relaxed);
        Ok(())
    }

    fn with<R>(&self, writing: bool, work: impl FnOnce(&redb::Database) -> Result<R, Trouble>) -> Result<R, Trouble> {
        let fit = |state: &State| state.open.is_some() && (state.writable || !writing) && !self.failed.load(Relaxed);
        let mut state = self.state.read();
        if !fit(&state) {
            drop(state);
            let mut exclusive = self.state.write();
            if !fit(&exclusive) {
                self.reopen(&mut exclusive, writing, false)?;
            }
            state = RwLockWriteGuard::downgrade(exclusive);
        }
        let database = state.open.as_ref().expect("it was just found open");
        unpanicked(|| work(database)).inspect_err(|_| self.failed.store(true, Relaxed))
    }

    pub fn read<R>(&self, work: impl FnOnce(&ReadTransaction) -> Result<R, Trouble>) -> Result<R, Trouble> {
        self.with(false, |database| work(&database.begin_read()?))
    }

    /// All of `work` is on the disk when this returns, or none of it.
    pub fn write<R>(&self, work: impl FnOnce(&WriteTransaction) -> Result<R, Trouble>) -> Result<R, Trouble> {
        self.with(true, |database| {
            let mut transaction = database.begin_write()?;
            // Without this, opening after a crash reads the whole file.
            transaction.set_quick_repair(true);
            let result = work(&transaction)?;
            transaction.commit()?;
            Ok(result)
        })
    }

    /// Submaps before this one are deleted, or about to be.
    pub fn first_serial(&self) -> u64 {
        self.first_serial.load(Relaxed)
    }

    pub fn set_first_serial(&self, serial: u64) {
        self.first_serial.store(serial, Relaxed);
    }

    /// Marks the file as closed cleanly. All later use fails.
    pub fn close(&self) {
        let mut state = self.state.write();
        state.closed = true;
        let _ = unpanicked(|| Ok(state.open.take().map(redb::Database::close)));
    }
}

/// For large files with no name. `/tmp` is often memory, and so the last choice.
pub(crate) fn scratch_folder() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let on_disk = std::env::var_os("TMPDIR").is_none() && tempfile::tempfile_in("/var/tmp").is_ok();
        if on_disk { "/var/tmp".into() } else { std::env::temp_dir() }
    });
    &FOLDER
}
