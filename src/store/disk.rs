//! The file under the database.
//!
//! To test recovery through the real binary, `VOXELD_DISK_FAULT` may name a file. While that holds `full`, writes
//! fail; while it holds `dead`, reads do too.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

const BLOCK: u64 = 4096;

static FAULT: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::var_os("VOXELD_DISK_FAULT").map(PathBuf::from));

fn injected_fault(writing: bool) -> io::Result<()> {
    match FAULT.as_ref().and_then(|path| std::fs::read_to_string(path).ok()).as_deref().map(str::trim) {
        Some("dead") => Err(rustix::io::Errno::IO.into()),
        Some("full") if writing => Err(rustix::io::Errno::NOSPC.into()),
        _ => Ok(()),
    }
}

#[derive(Debug)]
pub(super) struct Disk {
    pub file: Arc<File>,
    /// A temporary file need not outlast a power cut.
    pub durable: bool,
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(injected_fault(false).and_then(|()| self.file.read_exact_at(out, offset))?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(injected_fault(true).and_then(|()| self.file.set_len(length))?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(injected_fault(true).and_then(|()| if self.durable { self.file.sync_data() } else { Ok(()) })?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(injected_fault(true).and_then(|()| self.file.write_all_at(data, offset))?)
    }
}

/// A disk that is only read. What the database writes to recover from a crash stays in memory.
#[derive(Debug)]
pub(super) struct Shielded {
    disk: Disk,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    length: u64,
    /// Up to here the file shows where no block covers it.
    showing: u64,
    blocks: BTreeMap<u64, Vec<u8>>,
}

impl Shielded {
    pub fn new(disk: Disk) -> io::Result<Self> {
        let length = disk.file.metadata()?.len();
        Ok(Self { disk, changes: Mutex::new(Changes { length, showing: length, blocks: BTreeMap::new() }) })
    }

    fn read_file(&self, showing: u64, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (shown, beyond) = out.split_at_mut(showing.saturating_sub(offset).min(out.len() as u64) as usize);
        beyond.fill(0);
        self.disk.read(offset, shown)
    }
}

/// What a block shares with a span of the file, as a range in each.
fn overlap(block: u64, offset: u64, length: usize) -> [std::ops::Range<usize>; 2] {
    let (start, end) = (offset.max(block * BLOCK), (offset + length as u64).min((block + 1) * BLOCK));
    [block * BLOCK, offset].map(|base| (start - base) as usize..(end - base) as usize)
}

impl StorageBackend for Shielded {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes.lock().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (length, showing) = Some(self.changes.lock()).map(|it| (it.length, it.showing)).unwrap_or_default();
        let end = offset.checked_add(out.len() as u64).filter(|&end| end <= length);
        let end = end.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
        self.read_file(showing, offset, out)?;
        for (&block, bytes) in self.changes.lock().blocks.range(offset / BLOCK..end.div_ceil(BLOCK)) {
            let [own, theirs] = overlap(block, offset, out.len());
            out[theirs].copy_from_slice(&bytes[own]);
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut changes = self.changes.lock();
        (changes.length, changes.showing) = (length, changes.showing.min(length));
        changes.blocks.retain(|&block, _| block * BLOCK < length);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let Changes { showing, blocks, .. } = &mut *self.changes.lock();
        for block in offset / BLOCK..(offset + data.len() as u64).div_ceil(BLOCK) {
            let mut bytes = blocks.remove(&block).unwrap_or_default();
            if bytes.is_empty() {
                bytes.resize(BLOCK as usize, 0);
                self.read_file(*showing, block * BLOCK, &mut bytes)?;
            }
            let [own, theirs] = overlap(block, offset, data.len());
            bytes[own].copy_from_slice(&data[theirs]);
            blocks.insert(block, bytes);
        }
        Ok(())
    }
}
