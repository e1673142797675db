//! ROS messages, wherever they come from: a bag or a live robot.
//!
//! A [`Survey`] of some records tells what there is, a [`Plan`] says how it is to be read, and a [`Translator`] turns
//! records into measurements by that plan. Nothing here opens a bag or a socket, and memory does not grow with the
//! number of records.

mod cadence;
mod camera_info;
mod discover;
mod frames;
mod messages;
#[cfg(feature = "ros2")]
mod names;
mod picture;
mod route;
mod survey;
mod translate;
mod wire;

use std::sync::Arc;

use bytes::Bytes;
pub(super) use cadence::Cadence;
pub(super) use camera_info::{CameraInfo, lens_named};
pub(crate) use discover::{Choices, Plan};
pub(super) use frames::Edge;
use messages::Kind;
#[cfg(feature = "ros2")]
pub(crate) use names::FrameNames;
pub(crate) use survey::Survey;
pub(super) use survey::{Facts, Sample};
pub(super) use translate::SWEEP_LEAD;
pub(crate) use translate::Translator;

use crate::Stamp;

/// The most topics, and the most frames in the tree. Others are passed over.
pub(super) const MAX_TOPICS: usize = 10_000;
const MAX_NAME: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Ros1,
    Cdr,
    /// Such as Protobuf or JSON, which MCAP can hold too.
    Other,
}

impl Encoding {
    pub(super) fn named(name: &[u8]) -> Self {
        match name {
            b"ros1" => Self::Ros1,
            b"cdr" => Self::Cdr,
            _ => Self::Other,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Topic {
    /// It starts with a slash.
    pub name: String,
    /// As in ROS 1: `sensor_msgs/Image`.
    pub type_name: String,
    pub encoding: Encoding,
    /// `None` for a type that is not read.
    kind: Option<Kind>,
}

impl Topic {
    pub fn new(name: &[u8], type_name: &[u8], encoding: Encoding) -> Arc<Self> {
        let (name, type_name) = (rooted(&plain_name(name)), plain_name(type_name).replace("/msg/", "/"));
        let kind = Kind::of(&name, &type_name).filter(|_| encoding != Encoding::Other);
        Arc::new(Self { name, type_name, encoding, kind })
    }

    #[cfg(feature = "ros2")]
    pub fn is_read(&self) -> bool {
        self.kind.is_some()
    }

    /// Whether its transforms hold for all time.
    pub fn is_static(&self) -> bool {
        self.name.ends_with("tf_static") || self.kind == Some(Kind::Extrinsics)
    }
}

/// One message, still packed.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub topic: Arc<Topic>,
    /// When it was recorded or received.
    pub time: Stamp,
    pub data: Bytes,
}

impl Record {
    pub(super) fn place(&self) -> String {
        format!("{} recorded at {} s", self.topic.name, self.time)
    }
}

fn rooted(name: &str) -> String {
    format!("/{}", name.trim_start_matches('/'))
}

/// Names reach the terminal, so they are short and hold no control character.
fn plain_name(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_NAME)]).replace(char::is_control, "")
}
