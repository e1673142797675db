//! MCAP, with ROS 2 or ROS 1 messages. The data section is read in its order, so no summary is needed.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::Container;
use super::input::{Chunk, Input, damage, prefixed, unpack};
use crate::formats::ros::{Encoding, MAX_TOPICS, Record, Topic};
use crate::{Result, Stamp};

pub(super) const MAGIC: &[u8] = b"\x89MCAP0\r\n";
const FOOTER: u8 = 0x02;
const SCHEMA: u8 = 0x03;
const CHANNEL: u8 = 0x04;
const MESSAGE: u8 = 0x05;
const CHUNK: u8 = 0x06;
const DATA_END: u8 = 0x0f;

pub(super) struct Mcap {
    input: Input,
    /// The names of the types.
    schemas: HashMap<u16, Vec<u8>>,
    topics: HashMap<u16, Arc<Topic>>,
    chunk: Chunk,
    ended: bool,
}

impl Mcap {
    /// `input` is just past the magic.
    pub fn new(input: Input) -> Self {
        Self { input, schemas: HashMap::new(), topics: HashMap::new(), chunk: Default::default(), ended: false }
    }

    /// Learns the topics from the summary, if there is one, so that they outlast the chunk that names them.
    pub fn with_summary(self, file: File) -> Self {
        let summary = || {
            // The footer holds where it starts, 12 more bytes, and the magic.
            let footer = file.metadata().ok()?.len().checked_sub(20 + MAGIC.len() as u64)?;
            let start = Input::starting_at(file.try_clone().ok()?, footer)?.exactly(8).ok()?.get_u64_le();
            let mut summary = Self::new(Input::starting_at(file, Some(start).filter(|&start| start > 0)?)?);
            while let Some((kind, data, _)) = summary.read_record().ok().filter(|it| ![MESSAGE, CHUNK].contains(&it.0))
            {
                summary.take(kind, data);
            }
            Some(summary)
        };
        match summary() {
            Some(Self { schemas, topics, .. }) => Self { schemas, topics, ..self },
            None => self,
        }
    }

    /// The kind and the content of the file's next record, and whether that is all of it.
    fn read_record(&mut self) -> Result<(u8, Bytes, bool)> {
        let at = self.input.at;
        let mut head = self.input.exactly(9)?;
        match (head.get_u8(), head.get_u64_le()) {
            (0, _) => Err(damage(format_args!("has no sound record at byte {at}"), "what comes before is read")),
            (CHUNK, length) => self.input.up_to(length).map(|data| (CHUNK, data.clone(), data.len() as u64 == length)),
            (kind @ (SCHEMA | CHANNEL | MESSAGE), length) => Ok((kind, self.input.exactly(length)?, true)),
            (kind, length) => self.input.skip(length).map(|()| (kind, Bytes::new(), true)),
        }
    }

    fn open_chunk(&mut self, at: u64, mut data: Bytes, whole: bool) -> Result<()> {
        let mut unpacked = || {
            let [_start, _end, size] = [(); 3].map(|()| data.try_get_u64_le().ok());
            let (checksum, method) = (data.try_get_u32_le().ok()?, prefixed(&mut data)?);
            let packed = data.try_get_u64_le().ok()?.min(data.len() as u64);
            // A writer that streams a chunk fills in its lengths afterwards.
            let (packed, size) = if whole { (data.split_to(packed as usize), size) } else { (data.clone(), None) };
            let (records, fault) = unpack(&method, packed, size);
            let differs = || checksum != 0 && crc32fast::hash(&records) != checksum;
            let fault = fault.or_else(|| differs().then(|| "its checksum differs".into()));
            Some((records, fault))
        };
        let unpacked = unpacked().unwrap_or((Bytes::new(), Some("its header is cut short".into())));
        self.ended = !whole;
        self.chunk.open(unpacked, [at, self.input.at], whole)
    }

    fn next_in_chunk(&mut self) -> Option<(u8, Bytes)> {
        let rest = &mut self.chunk.rest;
        let (kind, length) = (rest.try_get_u8().ok()?, rest.try_get_u64_le().ok()?);
        (kind != 0 && length <= rest.len() as u64).then(|| (kind, rest.split_to(length as usize)))
    }

    fn take(&mut self, kind: u8, mut data: Bytes) -> Option<Record> {
        let id = data.try_get_u16_le().ok()?;
        match kind {
            SCHEMA => _ = self.schemas.insert(id, prefixed(&mut data)?.iter().copied().take(256).collect()),
            CHANNEL if self.topics.len() < MAX_TOPICS => {
                let type_name = self.schemas.get(&data.try_get_u16_le().ok()?).map_or(&[][..], Vec::as_slice);
                let (name, encoding) = (prefixed(&mut data)?, prefixed(&mut data)?);
                self.topics.insert(id, Topic::new(&name, type_name, Encoding::named(&encoding)));
            }
            MESSAGE => {
                let (_sequence, time) = (data.try_get_u32_le().ok()?, data.try_get_i64_le().ok()?);
                let _published = data.try_get_u64_le().ok()?;
                let topic = Arc::clone(self.topics.get(&id)?);
                return Some(Record { topic, time: Stamp::from_nanos(time), data: self.chunk.detach(data) });
            }
            _ => {}
        }
        None
    }
}

impl Container for Mcap {
    fn next(&mut self) -> Result<Option<Record>> {
        loop {
            let (kind, data) = if !self.chunk.rest.is_empty() {
                match self.next_in_chunk() {
                    Some(record) => record,
                    None if self.ended => return Ok(None),
                    None => return Err(self.chunk.abandon(self.input.at)),
                }
            } else if self.ended {
                return Ok(None);
            } else {
                let at = self.input.at;
                self.chunk = Default::default();
                match self.read_record().inspect_err(|_| self.ended = true)? {
                    (CHUNK, data, whole) => {
                        self.open_chunk(at, data, whole)?;
                        continue;
                    }
                    (kind, data, _) => {
                        self.ended = matches!(kind, DATA_END | FOOTER);
                        (kind, data)
                    }
                }
            };
            if let Some(record) = self.take(kind, data) {
                return Ok(Some(record));
            }
        }
    }
}
