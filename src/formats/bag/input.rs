//! The bytes of a bag's file, and their decompression. A length in a file is never trusted with memory.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::{Buf, Bytes};
use ruzstd::decoding::{FrameDecoder, StreamingDecoder};

use crate::{Error, Result};

/// The largest message or chunk.
pub(super) const MAX_RECORD: u64 = 256 << 20;
/// Blank images shrink without limit, so this much is believed of any compressed data...
const ANY_RATIO: u64 = 64 << 20;
/// ...and beyond it, growth by this factor.
const MAX_RATIO: u64 = 1000;
pub(super) const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

/// The most that this many compressed bytes may unpack to.
pub(super) fn allowance(packed: u64) -> u64 {
    packed.saturating_mul(MAX_RATIO).max(ANY_RATIO)
}

/// Something in a bag that cannot be read, and what is lost by it.
pub(super) fn damage(problem: impl Display, loss: &str) -> Error {
    Error::new(crate::ErrorKind::Input, format_args!("{problem}; {loss}"))
}

pub(super) fn cut_short(at: u64) -> Error {
    damage(format_args!("is cut short at byte {at}"), "what comes before is read")
}

/// A file that counts what is read of it.
pub(super) struct Counted(pub File, pub Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| _ = self.1.fetch_add(count as u64, Ordering::Relaxed))
    }
}

/// A file, or what it unpacks to, from front to back.
pub(super) struct Input {
    reader: BufReader<Box<dyn Read + Send>>,
    pub at: u64,
    /// No less than the length.
    most: u64,
}

impl Input {
    pub fn new(reader: impl Read + Send + 'static, most: u64) -> Self {
        Self { reader: BufReader::with_capacity(1 << 16, Box::new(reader)), at: 0, most }
    }

    /// A file from this byte on.
    pub fn starting_at(mut file: File, start: u64) -> Option<Self> {
        let most = file.metadata().ok()?.len().checked_sub(file.seek(io::SeekFrom::Start(start)).ok()?)?;
        Some(Self::new(file, most))
    }

    /// The next bytes, of which there are fewer where the file ends or cannot be read on.
    pub fn up_to(&mut self, count: u64) -> Result<Bytes> {
        let count = count.min(self.most - self.at);
        if count > MAX_RECORD {
            let problem = format_args!("the record at byte {} claims over {} MiB", self.at, MAX_RECORD >> 20);
            return Err(damage(problem, "what comes before is read"));
        }
        let mut bytes = Vec::with_capacity(count as usize);
        if (&mut self.reader).take(count).read_to_end(&mut bytes).is_err() {
            self.most = self.at + bytes.len() as u64;
        }
        self.at += bytes.len() as u64;
        Ok(bytes.into())
    }

    pub fn exactly(&mut self, count: u64) -> Result<Bytes> {
        let at = self.at;
        if count > self.most - at {
            return Err(cut_short(at));
        }
        Some(self.up_to(count)?).filter(|bytes| bytes.len() as u64 == count).ok_or_else(|| cut_short(at))
    }

    pub fn skip(&mut self, count: u64) -> Result<()> {
        let at = self.at;
        self.at += io::copy(&mut (&mut self.reader).take(count.min(self.most - at)), &mut io::sink()).unwrap_or(0);
        if self.at - at == count { Ok(()) } else { Err(cut_short(at)) }
    }

    pub fn has_ended(&mut self) -> bool {
        self.reader.fill_buf().is_ok_and(<[u8]>::is_empty)
    }
}

/// The unpacked chunk in hand.
#[derive(Default)]
pub(super) struct Chunk {
    /// The records that are still to come.
    pub rest: Bytes,
    length: usize,
}

impl Chunk {
    /// Takes what [`unpack`] made of the chunk from byte `at` to `end`. Of one that is not `whole`, the start is kept.
    pub fn open(&mut self, (records, fault): (Bytes, Option<String>), [at, end]: [u64; 2], whole: bool) -> Result<()> {
        if let Some(fault) = fault.filter(|_| whole) {
            return Err(damage(format_args!("the chunk at byte {at} is damaged ({fault})"), "it is skipped"));
        }
        *self = Self { length: records.len(), rest: records };
        if whole { Ok(()) } else { Err(cut_short(end)) }
    }

    pub fn abandon(&mut self, end: u64) -> Error {
        self.rest.clear();
        damage(format_args!("the chunk before byte {end} is damaged"), "the rest of it is skipped")
    }

    /// A small part is copied, so that it does not keep the whole chunk in memory.
    pub fn detach(&self, part: Bytes) -> Bytes {
        if part.len() < self.length / 4 { Bytes::copy_from_slice(&part) } else { part }
    }
}

/// Bytes after their 32-bit length.
pub(super) fn prefixed(bytes: &mut Bytes) -> Option<Bytes> {
    let length = bytes.try_get_u32_le().ok()? as usize;
    (length <= bytes.len()).then(|| bytes.split_to(length))
}

pub(super) fn zstd<R: Read>(packed: R) -> io::Result<StreamingDecoder<R, FrameDecoder>> {
    StreamingDecoder::new_with_max_window_size(packed, 2 * ANY_RATIO).map_err(io::Error::other)
}

/// Unpacks as much as can be, and says why if that is not all. `size` is what the file claims.
pub(super) fn unpack(method: &[u8], packed: Bytes, size: Option<u64>) -> (Bytes, Option<String>) {
    let allowed = allowance(packed.len() as u64).min(MAX_RECORD);
    let decoder: io::Result<Box<dyn Read>> = match method {
        b"" | b"none" => return (packed, None),
        _ if size > Some(allowed) => Err(io::Error::other(format!(
            "its {} bytes claim to hold {}, and at most {allowed} are believed",
            packed.len(),
            size.unwrap_or_default()
        ))),
        b"bz2" => Ok(Box::new(bzip2::bufread::BzDecoder::new(&packed[..]))),
        b"lz4" => Ok(Box::new(lz4_flex::frame::FrameDecoder::new(&packed[..]))),
        b"zstd" => zstd(&packed[..]).map(|decoder| Box::new(decoder) as _),
        other => Err(io::Error::other(format!("its compression, {:.20}, is unknown", String::from_utf8_lossy(other)))),
    };
    let (limit, mut bytes) = (size.unwrap_or(allowed), Vec::new());
    let outcome = decoder.and_then(|decoder| {
        bytes.reserve_exact(size.map_or(0, |size| size as usize + 1));
        decoder.take(limit + 1).read_to_end(&mut bytes)
    });
    match outcome.map(|count| count as u64) {
        Ok(count) if count > limit => (Bytes::new(), Some(format!("it unpacks to more than {limit} bytes"))),
        Ok(count) if size.is_some_and(|size| count < size) => (bytes.into(), Some("it ends early".into())),
        Ok(_) => (bytes.into(), None),
        Err(error) => (bytes.into(), Some(error.to_string())),
    }
}
