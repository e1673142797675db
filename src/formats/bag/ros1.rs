//! The ROS 1 bag, version 2.0. A topic is named before its first message, so the index is not needed.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::Container;
use super::input::{Chunk, Input, damage, prefixed, unpack};
use crate::formats::ros::{Encoding, MAX_TOPICS, Record, Topic};
use crate::{Result, Stamp};

pub(super) const MAGIC: &[u8] = b"#ROSBAG V2.0\n";
const MESSAGE: u8 = 2;
const BAG_HEADER: u8 = 3;
const CHUNK: u8 = 5;
const CONNECTION: u8 = 7;
const MAX_HEADER: u32 = 1 << 20;

pub(super) struct Ros1 {
    input: Input,
    topics: HashMap<u32, Arc<Topic>>,
    chunk: Chunk,
    /// Where the file's header puts the index. A recorder that was never stopped leaves 0.
    index: u64,
    ended: bool,
}

impl Ros1 {
    /// `input` is just past the magic.
    pub fn new(input: Input) -> Self {
        Self { input, topics: HashMap::new(), chunk: Default::default(), index: 0, ended: false }
    }

    /// Learns the topics from the index, if there is one, so that they outlast the chunk that names them.
    pub fn with_index(mut self, file: File) -> Self {
        let topics = || {
            let mut front = Self::new(Input::starting_at(file.try_clone().ok()?, MAGIC.len() as u64)?);
            let start = u64::from_le_bytes(number(&front.read_record().ok()?.0, "index_pos")?);
            let mut index = Self::new(Input::starting_at(file, start)?);
            while let Some((header, data, _)) =
                index.read_record().ok().filter(|it| operation(&it.0) == Some(CONNECTION))
            {
                index.take(&header, data);
            }
            Some(index.topics)
        };
        self.topics = topics().unwrap_or_default();
        self
    }

    /// The header and the data of the file's next record. Only a chunk is of use if it is cut short.
    fn read_record(&mut self) -> Result<(Bytes, Bytes, bool)> {
        let at = self.input.at;
        let unsound = || damage(format_args!("has no sound record at byte {at}"), "what comes before is read");
        let length = Some(self.input.exactly(4)?.get_u32_le()).filter(|&length| length <= MAX_HEADER);
        let header = self.input.exactly(length.ok_or_else(unsound)?.into())?;
        let operation = operation(&header).ok_or_else(unsound)?;
        let length = u64::from(self.input.exactly(4)?.get_u32_le());
        // A chunk gets its lengths when it is closed. The records of an open, plain one can be read as the file's own.
        let (data, whole) = match (operation, length) {
            (CHUNK, 0) if self.index == 0 && field(&header, "compression") != Some(b"none") => {
                (self.input.up_to(u64::MAX)?, false)
            }
            (CHUNK, _) => self.input.up_to(length).map(|data| (data.clone(), data.len() as u64 == length))?,
            _ => (self.input.exactly(length)?, true),
        };
        Ok((header, data, whole))
    }

    fn open_chunk(&mut self, at: u64, header: &[u8], data: Bytes, whole: bool) -> Result<()> {
        let size = number(header, "size").map(u32::from_le_bytes).filter(|&size| size > 0);
        let unpacked = unpack(field(header, "compression").unwrap_or(b"?"), data, size.map(u64::from));
        self.ended = !whole;
        self.chunk.open(unpacked, [at, self.input.at], whole)
    }

    fn take(&mut self, header: &[u8], data: Bytes) -> Option<Record> {
        let connection = number(header, "conn").map(u32::from_le_bytes);
        match operation(header)? {
            BAG_HEADER => self.index = u64::from_le_bytes(number(header, "index_pos")?),
            CONNECTION if self.topics.len() < MAX_TOPICS => {
                let topic = Topic::new(field(header, "topic")?, field(&data, "type")?, Encoding::Ros1);
                self.topics.insert(connection?, topic);
            }
            MESSAGE => {
                let time = u64::from_le_bytes(number(header, "time")?);
                let time = Stamp::from_nanos((time & 0xffff_ffff) as i64 * 1_000_000_000 + (time >> 32) as i64);
                let topic = Arc::clone(self.topics.get(&connection?)?);
                return Some(Record { topic, time, data: self.chunk.detach(data) });
            }
            _ => {}
        }
        None
    }
}

impl Container for Ros1 {
    fn next(&mut self) -> Result<Option<Record>> {
        loop {
            let (header, data) = if !self.chunk.rest.is_empty() {
                match prefixed(&mut self.chunk.rest).zip(prefixed(&mut self.chunk.rest)) {
                    Some(record) if operation(&record.0).is_some() => record,
                    _ if self.ended => return Ok(None),
                    _ => return Err(self.chunk.abandon(self.input.at)),
                }
            } else if self.ended {
                return Ok(None);
            } else if self.input.has_ended() {
                self.ended = true;
                if self.index == 0 || self.index > self.input.at {
                    return Err(damage("has no index, so its recorder was not stopped in order", "all of it is read"));
                }
                continue;
            } else {
                let at = self.input.at;
                self.chunk = Default::default();
                let (header, data, whole) = self.read_record().inspect_err(|_| self.ended = true)?;
                if operation(&header) == Some(CHUNK) {
                    self.open_chunk(at, &header, data, whole)?;
                    continue;
                }
                (header, data)
            };
            if let Some(record) = self.take(&header, data) {
                return Ok(Some(record));
            }
        }
    }
}

/// A header is a row of `name=value`, each after its length.
fn field<'a>(mut header: &'a [u8], name: &str) -> Option<&'a [u8]> {
    loop {
        let length = header.try_get_u32_le().ok()? as usize;
        let pair = header.split_off(..length)?;
        if let Some([b'=', value @ ..]) = pair.strip_prefix(name.as_bytes()) {
            return Some(value);
        }
    }
}

fn number<const N: usize>(header: &[u8], name: &str) -> Option<[u8; N]> {
    field(header, name)?.try_into().ok()
}

fn operation(header: &[u8]) -> Option<u8> {
    number(header, "op").map(u8::from_le_bytes)
}
