//! Finds what is intact in a damaged file, by looking for records and ignoring the database round them.
//!
//! The file also holds records that were replaced. For each page the newest counts, so an older version of a lost one
//! may stand in for it.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

use super::Contents;
use super::record::{Body, CalibrationRecord, HEAD, MAGIC, Record, SummaryRecord};
use crate::atlas::{Place, Situation, Submap, SubmapId};
use crate::paging::{Address, Backing, Extent, Home, Kind, PageKey, Pool, Row};
use crate::{Error, Result};

const STRIDE: usize = 1 << 20;
/// No record is longer, but for the index of a submap with millions of pages.
const LONGEST: usize = 64 << 20;

/// The offset and length of a record.
type Span = (u64, usize);

#[derive(Default)]
struct FoundLayer {
    pages: BTreeMap<PageKey, (Row, Span)>,
    /// The newest, with its id.
    index: Option<(u64, Span)>,
}

struct Salvaged {
    file: File,
    pages: HashMap<Address, Span>,
    indices: HashMap<Address, Vec<Row>>,
}

fn read(file: &File, (offset, length): Span) -> Option<Record> {
    let mut sealed = vec![0; length];
    file.read_exact_at(&mut sealed, offset).ok()?;
    Record::open(&sealed)
}

/// Shows each record whose checksum holds. Stretches that cannot be read are passed over.
fn scan(file: &File, mut found: impl FnMut(Record, Span)) -> io::Result<()> {
    let (end, mut buffer) = (file.metadata()?.len(), Vec::new());
    for start in (0..end).step_by(STRIDE) {
        buffer.resize((STRIDE + HEAD).min((end - start) as usize), 0);
        if file.read_exact_at(&mut buffer, start).is_err() {
            continue;
        }
        for at in memchr::memmem::find_iter(&buffer, MAGIC).filter(|&at| at < STRIDE) {
            let span = Record::length(&buffer[at..])
                .filter(|&length| length <= LONGEST)
                .map(|length| (start + at as u64, length));
            if let Some((record, span)) = span.and_then(|span| Some((read(file, span)?, span))) {
                found(record, span);
            }
        }
    }
    Ok(())
}

#[derive(Default)]
struct Finds {
    first_serial: u64,
    last_id: u64,
    /// The newest submap of each serial number, with the id of the record that says so.
    places: BTreeMap<u64, (u64, Place)>,
    /// The newest of each submap, with its id.
    situations: BTreeMap<SubmapId, (u64, Situation)>,
    layers: BTreeMap<(SubmapId, Kind), FoundLayer>,
    calibrations: BTreeMap<(u64, String), (u64, CalibrationRecord)>,
    /// The newest, with its id.
    summary: (u64, SummaryRecord),
}

impl Finds {
    fn add(&mut self, record: Record, span: Span) -> Option<()> {
        (self.first_serial, self.last_id) = (self.first_serial.max(record.first_serial), self.last_id.max(record.id));
        let (id, kind, place) = (record.id, record.kind(), record.place.as_ref().and_then(|place| place.place()));
        if let Some(place) = place.filter(|place| self.places.get(&place.serial).is_none_or(|&(newest, _)| newest < id))
        {
            self.places.insert(place.serial, (id, place));
        }
        if let Some(found) =
            record.situation().filter(|it| self.situations.get(&it.place.id).is_none_or(|known| known.0 < id))
        {
            self.situations.insert(found.place.id, (id, found));
        }
        match record.body? {
            Body::Page(page) => {
                let (row, layer) = (page.row?.row()?, self.layers.entry((place?.id, kind?)).or_default());
                let known = layer.pages.entry(row.key).or_insert((row, span));
                *known = std::cmp::max_by_key(*known, (row, span), |(row, _)| row.id);
            }
            Body::Index(_) => {
                let layer = self.layers.entry((place?.id, kind?)).or_default();
                layer.index = layer.index.max(Some((id, span)));
            }
            Body::Calibration(found) => {
                let known = self.calibrations.entry((found.run, found.sensor.clone())).or_default();
                if id >= known.0 {
                    *known = (id, found);
                }
            }
            Body::Summary(summary) if id >= self.summary.0 => self.summary = (id, summary),
            Body::Summary(_) => {}
            Body::Submap(_) => {}
        }
        Some(())
    }
}

impl FoundLayer {
    /// What the newest index says is missing.
    fn losses(&self, file: &File, place: &Place, kind: Kind) -> Option<String> {
        let (serial, name) = (place.serial, kind.name());
        let index = self.index.and_then(|(_, span)| read(file, span)?.body);
        let Some(Body::Index(index)) = index else {
            return Some(format!("submap {serial}: the index of its {name} is lost, so some may be missing"));
        };
        let rows = index.rows()?;
        let lost: Vec<_> =
            rows.iter().filter(|row| self.pages.get(&row.key).is_none_or(|(own, _)| own.id < row.id)).collect();
        let side = place.settings.chunk() * f64::from(1 << lost.first()?.key.level);
        let [x, y, z] = place.odom_from_submap.transform(lost[0].key.at.map(|at| (f64::from(at) + 0.5) * side));
        let near =
            if kind == Kind::Voxels { format!(", the first near {x:.2}, {y:.2}, {z:.2}") } else { String::new() };
        Some(format!(
            "submap {serial}: {} of the {} pages of its {name} are lost or outdated{near}",
            lost.len(),
            rows.len()
        ))
    }
}

/// The map as far as it can be found, and what is known to be lost. The live mesh and all else that is derived are left to be made again.
pub(super) fn salvage(file: File) -> io::Result<(Contents, Vec<String>)> {
    let mut finds = Finds::default();
    scan(&file, |record, span| _ = finds.add(record, span))?;
    let places: Vec<_> = finds.places.split_off(&finds.first_serial).into_values().map(|(_, place)| place).collect();
    let (mut salvaged, mut homes, mut losses) =
        (Salvaged { file, pages: HashMap::new(), indices: HashMap::new() }, BTreeMap::new(), Vec::new());
    if let Some(lost @ 1..) = finds.summary.1.submaps.checked_sub(places.len() as u64) {
        losses.push(format!("{lost} of its {} submaps are lost", finds.summary.1.submaps));
    }
    for (place, kind) in places.iter().flat_map(|place| Kind::ALL.map(|kind| (place, kind))) {
        // The pages that a merged submap gave up may linger in the file.
        let is_merged = finds.situations.get(&place.id).is_some_and(|(_, situation)| situation.host.is_some());
        let wanted =
            kind == Kind::Trajectory || !is_merged && !matches!(kind, Kind::Patches | Kind::Outline | Kind::Signatures);
        let Some(layer) = finds.layers.remove(&(place.id, kind)).filter(|_| wanted) else { continue };
        losses.extend(layer.losses(&salvaged.file, place, kind));
        let address = |id| Address { owner: place.serial, id };
        salvaged.pages.extend(layer.pages.values().map(|&(row, span)| (address(row.id), span)));
        let rows: Vec<_> = layer.pages.into_values().map(|(row, _)| row).collect();
        homes.insert((place.serial, kind), Home { index: kind as u64, stored: 0, extent: Extent::of(&rows) });
        salvaged.indices.insert(address(kind as u64), rows);
    }
    let pool = Pool::new(Arc::new(salvaged), finds.last_id + 1);
    let mut latest = HashMap::new();
    let restore = |place: &Place| {
        let found = finds.situations.remove(&place.id).map(|(_, situation)| situation);
        let situation = found.unwrap_or_else(|| Situation::new(*place, latest.get(&place.frame)));
        latest.insert(place.frame, situation.clone());
        Submap::restore(&pool, situation, |kind| homes.get(&(place.serial, kind)).copied(), None)
    };
    let (submaps, next_serial) =
        (places.iter().map(restore).collect(), places.last().map_or(0, |last| last.serial + 1));
    let calibrations = finds.calibrations.into_values().map(|(_, calibration)| calibration).collect();
    Ok((Contents { pool, submaps, bygones: finds.summary.1.bygones(), next_serial, calibrations }, losses))
}

impl Backing for Salvaged {
    fn page(&self, address: Address) -> Result<Option<Bytes>> {
        match self.pages.get(&address).and_then(|&span| read(&self.file, span)?.body) {
            Some(Body::Page(page)) => Ok(Some(page.data)),
            _ => Err(Error::other("the map file has changed or failed since it was searched")),
        }
    }

    fn index(&self, address: Address) -> Result<Option<Vec<Row>>> {
        Ok(self.indices.get(&address).cloned())
    }

    fn refuse(&self, address: Address) {
        tracing::warn!("record {} of submap {} does not unpack, and is left out", address.id, address.owner);
    }
}
