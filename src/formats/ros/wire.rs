//! The fields of a message, as ROS 1 packs them or as ROS 2 does, in CDR.

use bytes::Bytes;

use super::{Encoding, plain_name};
use crate::{Error, Pose, Result, Stamp};

pub(super) struct Wire {
    data: Bytes,
    at: usize,
    pub is_cdr: bool,
    pub big_endian: bool,
}

macro_rules! numbers {
    ($($kind:ident),*) => {$(
        pub fn $kind(&mut self) -> Result<$kind> {
            let big_endian = self.big_endian;
            self.aligned().map(if big_endian { $kind::from_be_bytes } else { $kind::from_le_bytes })
        }
    )*};
}

fn malformed(problem: impl std::fmt::Display) -> Error {
    Error::input("message", problem, "it is damaged, or its type differs from ROS's own of that name")
}

impl Wire {
    pub fn new(data: &Bytes, encoding: Encoding) -> Result<Self> {
        match (encoding, &data[..]) {
            (Encoding::Ros1, _) => Ok(Self { data: data.clone(), at: 0, is_cdr: false, big_endian: false }),
            (_, [0, order @ (0 | 1), _, _, ..]) => {
                Ok(Self { data: data.slice(4..), at: 0, is_cdr: true, big_endian: *order == 0 })
            }
            _ => Err(malformed("does not start as plain CDR does")),
        }
    }

    numbers!(u8, u16, u32, u64, f32, f64);

    fn aligned<const N: usize>(&mut self) -> Result<[u8; N]> {
        let at = if self.is_cdr { self.at.next_multiple_of(N) } else { self.at };
        let bytes = self.data.get(at..).and_then(<[u8]>::first_chunk).ok_or_else(|| malformed("ends early"))?;
        self.at = at + N;
        Ok(*bytes)
    }

    pub fn f64s<const N: usize>(&mut self) -> Result<[f64; N]> {
        let mut values = [0.0; N];
        values.iter_mut().try_for_each(|value| self.f64().map(|read| *value = read))?;
        Ok(values)
    }

    /// The length of a list whose items take at least this many bytes each, and so are there.
    pub fn count(&mut self, item_bytes: usize) -> Result<usize> {
        let (count, left) = (self.u32()? as usize, self.data.len() - self.at);
        if count > left / item_bytes {
            return Err(malformed(format_args!("claims a list of {count}, but only {left} bytes are left")));
        }
        Ok(count)
    }

    /// Fewer where the message ends.
    pub fn up_to(&mut self, count: usize) -> Bytes {
        let start = self.at;
        self.at = self.data.len().min(start + count);
        self.data.slice(start..self.at)
    }

    pub fn bytes(&mut self) -> Result<Bytes> {
        self.count(1).map(|count| self.up_to(count))
    }

    pub fn text(&mut self) -> Result<String> {
        self.bytes().map(|bytes| plain_name(&bytes))
    }

    /// ROS 1 wrote some with a slash in front, which means nothing.
    pub fn frame(&mut self) -> Result<String> {
        Ok(self.text()?.trim_start_matches('/').to_owned())
    }

    /// The stamp and the frame.
    pub fn header(&mut self) -> Result<(Stamp, String)> {
        if !self.is_cdr {
            let _sequence = self.u32()?;
        }
        let (seconds, nanos) = (self.u32()?, self.u32()?);
        let seconds = if self.is_cdr { i64::from(seconds.cast_signed()) } else { seconds.into() };
        Ok((Stamp::from_nanos(seconds * 1_000_000_000 + i64::from(nanos)), self.frame()?))
    }

    /// The inner error is for numbers that are no pose, after which the rest can still be read.
    pub fn pose(&mut self) -> Result<Result<Pose>> {
        Ok(Pose::new(self.f64s()?, self.f64s()?))
    }
}
