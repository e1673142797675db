//! Packs the fields of a message as little-endian CDR.

use crate::{Pose, Stamp};

#[derive(Default)]
pub(super) struct Cdr(pub Vec<u8>);

impl Cdr {
    /// A number, as its little-endian bytes.
    pub fn put<const N: usize>(&mut self, bytes: [u8; N]) -> &mut Self {
        self.0.resize(self.0.len().next_multiple_of(N), 0);
        self.0.extend(bytes);
        self
    }

    /// The length of a list, or any other 32-bit integer.
    pub fn count(&mut self, count: usize) -> &mut Self {
        self.put((count as u32).to_le_bytes())
    }

    pub fn f32s(&mut self, values: impl IntoIterator<Item = f32>) -> &mut Self {
        values.into_iter().fold(self, |cdr, value| cdr.put(value.to_le_bytes()))
    }

    pub fn f64s(&mut self, values: impl IntoIterator<Item = f64>) -> &mut Self {
        values.into_iter().fold(self, |cdr, value| cdr.put(value.to_le_bytes()))
    }

    pub fn text(&mut self, text: &str) -> &mut Self {
        self.count(text.len() + 1).0.extend(text.bytes().chain([0]));
        self
    }

    pub fn time(&mut self, stamp: Stamp) -> &mut Self {
        let (seconds, nanos) = (stamp.nanos().div_euclid(1_000_000_000), stamp.nanos().rem_euclid(1_000_000_000));
        self.put((seconds as i32).to_le_bytes()).count(nanos as usize)
    }

    pub fn header(&mut self, stamp: Stamp, frame: &str) -> &mut Self {
        self.time(stamp).text(frame)
    }

    pub fn pose(&mut self, pose: &Pose) -> &mut Self {
        self.f64s(pose.translation()).f64s(pose.rotation_xyzw())
    }
}
