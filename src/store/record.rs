//! The records of the map format. Field numbers are for ever.

use std::sync::Arc;

use bytes::Bytes;
use prost::{Message, Oneof};

use super::situation::{IdRecord, SituationRecord, numbers, pose};
use crate::atlas::{Bygones, Place, Situation, Submap, SubmapId};
use crate::config::VolumeSettings;
use crate::mesh::MeshSize;
use crate::paging::{Extent, Home, Kind, PageKey, Pool, Row, columns};
use crate::volume::MAX_LEVELS;

/// Starts each record. The length of its message and that message's CRC-32 follow.
pub(super) const MAGIC: &[u8; 8] = b"\xa7voxeld\x01";
pub(super) const HEAD: usize = MAGIC.len() + 8;

#[derive(Clone, PartialEq, Message)]
pub(super) struct Record {
    /// A later record has a higher one.
    #[prost(uint64, tag = "1")]
    pub id: u64,
    /// Submaps before this one had been forgotten when it was written.
    #[prost(uint64, tag = "2")]
    pub first_serial: u64,
    /// Each record of a submap repeats this, so that it can be used when all others are lost.
    #[prost(message, optional, tag = "3")]
    pub place: Option<PlaceRecord>,
    /// The [`Kind`] of a page or an index.
    #[prost(uint32, tag = "4")]
    pub layer: u32,
    #[prost(oneof = "Body", tags = "5, 6, 7, 8, 9")]
    pub body: Option<Body>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(super) enum Body {
    #[prost(message, tag = "5")]
    Page(PageRecord),
    #[prost(message, tag = "6")]
    Index(IndexRecord),
    #[prost(message, tag = "7")]
    Submap(SubmapRecord),
    #[prost(message, tag = "8")]
    Summary(SummaryRecord),
    #[prost(message, tag = "9")]
    Calibration(CalibrationRecord),
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct PlaceRecord {
    #[prost(uint64, tag = "1")]
    serial: u64,
    #[prost(uint32, tag = "2")]
    robot: u32,
    #[prost(fixed64, tag = "3")]
    run: u64,
    #[prost(uint32, tag = "4")]
    number: u32,
    #[prost(uint64, tag = "5")]
    frame: u64,
    #[prost(double, repeated, tag = "6")]
    odom_from_submap: Vec<f64>,
    #[prost(bool, tag = "7")]
    after_jump: bool,
    #[prost(double, tag = "8")]
    voxel: f64,
    #[prost(uint32, tag = "9")]
    levels: u32,
    #[prost(double, tag = "10")]
    band: f64,
    #[prost(double, tag = "11")]
    cell: f64,
    #[prost(double, repeated, tag = "12")]
    refined_from_given: Vec<f64>,
    #[prost(bool, tag = "13")]
    held: bool,
    #[prost(bool, tag = "14")]
    level: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct RowRecord {
    #[prost(uint32, tag = "1")]
    level: u32,
    #[prost(sint32, repeated, tag = "2")]
    at: Vec<i32>,
    #[prost(uint64, tag = "3")]
    revision: u64,
    #[prost(fixed64, tag = "4")]
    mask: u64,
    #[prost(uint64, tag = "5")]
    id: u64,
    #[prost(uint32, tag = "6")]
    stored: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct PageRecord {
    #[prost(message, optional, tag = "1")]
    pub row: Option<RowRecord>,
    #[prost(bytes = "bytes", tag = "2")]
    pub data: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct IndexRecord {
    #[prost(message, repeated, tag = "1")]
    pub rows: Vec<RowRecord>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct SubmapRecord {
    #[prost(message, repeated, tag = "1")]
    pub layers: Vec<LayerRecord>,
    /// Absent while the patches may lag behind the voxels.
    #[prost(message, optional, tag = "2")]
    pub mesh: Option<MeshRecord>,
    /// Absent for one that lies where it was made.
    #[prost(message, optional, boxed, tag = "3")]
    pub situation: Option<Box<SituationRecord>>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct LayerRecord {
    #[prost(uint32, tag = "1")]
    layer: u32,
    #[prost(uint64, tag = "2")]
    index: u64,
    #[prost(uint64, tag = "3")]
    stored: u64,
    #[prost(uint64, tag = "4")]
    revision: u64,
    #[prost(uint64, tag = "5")]
    items: u64,
    #[prost(sint32, repeated, tag = "6")]
    bounds: Vec<i32>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct MeshRecord {
    #[prost(uint64, tag = "1")]
    patches: u64,
    #[prost(uint64, tag = "2")]
    triangles: u64,
    #[prost(uint64, tag = "3")]
    bytes: u64,
    #[prost(fixed32, tag = "4")]
    checksum: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct SummaryRecord {
    #[prost(uint64, tag = "1")]
    pub submaps: u64,
    #[prost(uint64, tag = "2")]
    pub next_serial: u64,
    #[prost(uint64, tag = "3")]
    pub next_id: u64,
    /// At a station, the last forgotten submap of each run.
    #[prost(message, repeated, tag = "4")]
    pub bygones: Vec<BygoneRecord>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct BygoneRecord {
    #[prost(string, tag = "1")]
    pub robot: String,
    #[prost(message, required, tag = "2")]
    pub id: IdRecord,
}

impl SummaryRecord {
    pub fn bygones(&self) -> Bygones {
        let mut bygones = Bygones::default();
        self.bygones.iter().for_each(|record| bygones.add(&record.robot.as_str().into(), record.id.into()));
        bygones
    }
}

/// A sensor's last calibration in a run.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct CalibrationRecord {
    #[prost(fixed64, tag = "1")]
    pub run: u64,
    #[prost(string, tag = "2")]
    pub sensor: String,
    /// As in a calibration file.
    #[prost(string, tag = "3")]
    pub toml: String,
}

impl Record {
    pub fn seal(&self) -> Vec<u8> {
        let mut sealed = Vec::with_capacity(HEAD + self.encoded_len());
        sealed.resize(HEAD, 0);
        self.encode(&mut sealed).expect("a vector grows");
        let (head, message) = sealed.split_at_mut(HEAD);
        let [length, checksum] = [message.len() as u32, crc32fast::hash(message)].map(u32::to_le_bytes);
        head.copy_from_slice(&[&MAGIC[..], &length, &checksum].concat());
        sealed
    }

    /// The bytes of the record that starts with these.
    pub fn length(head: &[u8]) -> Option<usize> {
        Some(HEAD + u32::from_le_bytes(columns::take(&mut head.strip_prefix(MAGIC)?)?) as usize)
    }

    pub fn open(sealed: &[u8]) -> Option<Self> {
        let (checksum, message) = sealed.get(HEAD - 4..Self::length(sealed)?)?.split_first_chunk()?;
        (u32::from_le_bytes(*checksum) == crc32fast::hash(message)).then(|| Self::decode(message).ok())?
    }

    pub fn kind(&self) -> Option<Kind> {
        Kind::ALL.into_iter().find(|&kind| kind as u32 == self.layer)
    }

    pub fn situation(&self) -> Option<Situation> {
        let (Some(Body::Submap(record)), place) = (&self.body, self.place.as_ref()?.place()?) else { return None };
        record.situation.as_ref().map_or_else(|| Some(Situation::new(place, None)), |record| record.situation(place))
    }

    pub fn submap(&self, pool: &Arc<Pool>) -> Option<Submap> {
        let Some(Body::Submap(SubmapRecord { layers, mesh, .. })) = &self.body else { return None };
        let home = |kind| layers.iter().find(|layer| layer.layer == kind as u32).map(LayerRecord::home);
        let mesh = mesh.clone().map(|MeshRecord { patches, triangles, bytes, checksum }| MeshSize {
            patches,
            triangles,
            bytes,
            checksum,
        });
        Some(Submap::restore(pool, self.situation()?, home, mesh))
    }
}

impl From<&Place> for PlaceRecord {
    fn from(place: &Place) -> Self {
        let Place { serial, id, frame, held, level, after_jump, settings, cell, .. } = *place;
        let (SubmapId { robot, run, number }, VolumeSettings { voxel, levels, band }) = (id, settings);
        let [odom_from_submap, refined_from_given] = [place.odom_from_submap, place.refined_from_given].map(numbers);
        let levels = levels.into();
        Self {
            serial,
            robot,
            run,
            number,
            frame,
            odom_from_submap,
            after_jump,
            voxel,
            levels,
            band,
            cell,
            refined_from_given,
            held,
            level,
        }
    }
}

impl PlaceRecord {
    pub fn place(&self) -> Option<Place> {
        let Self { serial, robot, run, number, frame, after_jump, voxel, band, cell, held, level, .. } = *self;
        let (odom_from_submap, refined_from_given) = (pose(&self.odom_from_submap)?, pose(&self.refined_from_given)?);
        let levels = self.levels.try_into().ok().filter(|levels| (1..=MAX_LEVELS).contains(levels))?;
        let (id, settings) = (SubmapId { robot, run, number }, VolumeSettings { voxel, levels, band });
        Some(Place { serial, id, frame, odom_from_submap, refined_from_given, held, level, after_jump, settings, cell })
    }
}

impl From<Row> for RowRecord {
    fn from(Row { key, revision, mask, id, stored }: Row) -> Self {
        Self { level: key.level.into(), at: key.at.into(), revision, mask, id, stored }
    }
}

impl RowRecord {
    pub fn row(&self) -> Option<Row> {
        let Self { revision, mask, id, stored, .. } = *self;
        let level = self.level.try_into().ok().filter(|&level| level < MAX_LEVELS)?;
        Some(Row { key: PageKey { level, at: self.at[..].try_into().ok()? }, revision, mask, id, stored })
    }
}

impl IndexRecord {
    pub fn rows(&self) -> Option<Vec<Row>> {
        self.rows.iter().map(RowRecord::row).collect()
    }
}

impl LayerRecord {
    pub fn new(kind: Kind, Home { index, stored, extent: Extent { revision, items, bounds } }: Home) -> Self {
        let bounds = bounds.map(|(low, high)| [low, high].concat()).unwrap_or_default();
        Self { layer: kind as u32, index, stored, revision, items, bounds }
    }

    fn home(&self) -> Home {
        let bounds = if let [low, high] = self.bounds.as_chunks().0 { Some((*low, *high)) } else { None };
        let extent = Extent { revision: self.revision, items: self.items, bounds };
        Home { index: self.index, stored: self.stored, extent }
    }
}

impl From<MeshSize> for MeshRecord {
    fn from(MeshSize { patches, triangles, bytes, checksum }: MeshSize) -> Self {
        Self { patches, triangles, bytes, checksum }
    }
}
