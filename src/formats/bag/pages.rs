//! The pages of an SQLite file, with those of its write-ahead log laid over them.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Buf;

/// A large message lies in consecutive pages, so they are read this many bytes at a time.
const WINDOW: u64 = 1 << 18;

pub(super) struct Pages {
    file: File,
    length: u64,
    size: usize,
    /// The bytes of a page that hold data.
    pub usable: usize,
    /// Pages are numbered from 1 to this.
    pub count: u32,
    /// Whether the header counts more pages than there are.
    pub is_cut: bool,
    /// The log, and where in it the newest version of each page lies.
    log: Option<(File, HashMap<u32, u64>)>,
    /// Bytes of the file, and where they start.
    window: (Vec<u8>, u64),
    logged: Vec<u8>,
    /// How many more pages may be read. Pages that point at each other use it up.
    budget: u64,
    read: Arc<AtomicU64>,
}

impl Pages {
    /// `read` counts the bytes that were used.
    pub fn open(file: File, log: Option<File>, read: Arc<AtomicU64>) -> Option<Self> {
        let (mut header, length) = ([0; 32], file.metadata().ok()?.len());
        file.read_exact_at(&mut header, 0).ok()?;
        let size = match u16::from_be_bytes([header[16], header[17]]) {
            1 => 1 << 16,
            size => usize::from(size),
        };
        let usable = size.checked_sub(header[20].into()).filter(|&usable| usable >= 480 && size.is_power_of_two())?;
        let log = log.and_then(|log| committed(&log, size).map(|places| (log, places)));
        let stored = length / size as u64 + log.as_ref().map_or(0, |log| log.1.len() as u64);
        let count = u32::try_from(stored).ok()?;
        let is_cut = (&header[28..]).get_u32() > count;
        let (window, logged, budget) = (Default::default(), vec![0; size], 3 * stored + 16);
        Some(Self { file, length, size, usable, count, is_cut, log, window, logged, budget, read })
    }

    pub fn get(&mut self, number: u32) -> Option<&[u8]> {
        self.budget = self.budget.checked_sub(1)?;
        self.read.fetch_add(self.size as u64, Ordering::Relaxed);
        if let Some((log, places)) = &self.log
            && let Some(&place) = places.get(&number)
        {
            log.read_exact_at(&mut self.logged, place).ok()?;
            return Some(&self.logged[..self.usable]);
        }
        let (start, (bytes, from)) = (u64::from(number.checked_sub(1)?) * self.size as u64, &mut self.window);
        let end = Some(start + self.size as u64).filter(|&end| end <= self.length)?;
        if start < *from || end > *from + bytes.len() as u64 {
            *from = start / WINDOW * WINDOW;
            bytes.resize(WINDOW.min(self.length - *from) as usize, 0);
            self.file.read_exact_at(bytes, *from).inspect_err(|_| bytes.clear()).ok()?;
        }
        Some(&bytes[(start - *from) as usize..][..self.usable])
    }
}

/// Where the log holds each page, up to its last whole transaction. A recorder that lost power leaves one.
fn committed(log: &File, size: usize) -> Option<HashMap<u32, u64>> {
    let (mut reader, mut header, mut frame) = (BufReader::new(log), [0; 32], vec![0; 24 + size]);
    reader.read_exact(&mut header).ok()?;
    let word = match header[..4] {
        [0x37, 0x7f, 0x06, 0x82] => u32::from_le_bytes,
        [0x37, 0x7f, 0x06, 0x83] => u32::from_be_bytes,
        _ => return None,
    };
    let add = |sums: [u32; 2], bytes: &[u8]| {
        bytes.as_chunks::<4>().0.as_chunks::<2>().0.iter().fold(sums, |[first, second], &[a, b]| {
            let first = first.wrapping_add(word(a)).wrapping_add(second);
            [first, second.wrapping_add(word(b)).wrapping_add(first)]
        })
    };
    let (mut sums, mut places, mut open, mut at) = (add([0; 2], &header[..24]), HashMap::new(), HashMap::new(), 32);
    while reader.read_exact(&mut frame).is_ok() {
        sums = add(add(sums, &frame[..8]), &frame[24..]);
        let field = |at: usize| (&frame[at..]).get_u32();
        if frame[8..16] != header[16..24] || sums != [field(16), field(20)] {
            break;
        }
        open.insert(field(0), at + 24);
        if field(4) != 0 {
            places.extend(open.drain());
        }
        at += frame.len() as u64;
    }
    Some(places)
}
