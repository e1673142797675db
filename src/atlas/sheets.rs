//! A finished submap's pages as they go to a station: voxels and space with loss, and nothing that can be derived.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use miniz_oxide::deflate::compress_to_vec;
use miniz_oxide::inflate::decompress_to_vec_with_limit;
use rayon::prelude::*;

use super::trail::Leg;
use super::{Atlas, Room, Situation, Submap};
use crate::paging::{AnyShelf, Content, Kind, PageKey, Shelf, Staged};
use crate::place::Keyframe;
use crate::volume::{Brick, Cells, Chunk, SIDE};
use crate::{Error, Result};

/// No stream of a page is longer, in bytes.
const LONGEST: usize = 1 << 19;
/// No page lies farther from its submap's origin, in pages.
const FARTHEST: u32 = 1 << 13;
const BATCH: usize = 32;
/// The most points of a preview.
pub(crate) const PREVIEW_POINTS: usize = 4096;

pub(crate) struct Sheet {
    pub kind: Kind,
    pub key: PageKey,
    /// Each is deflated. Those that its kind lacks are empty.
    pub streams: [Bytes; 3],
}

fn sheets<T: Content, const N: usize>(
    shelf: &Shelf<T>,
    pack: impl Fn(&T) -> [Vec<u8>; N] + Sync,
) -> Result<Vec<Sheet>> {
    let layer = shelf.read()?;
    let sheet = |key: PageKey, content: Arc<T>| {
        let mut streams = pack(&content).into_iter().map(|stream| compress_to_vec(&stream, 4).into());
        Sheet { kind: T::KIND, key, streams: std::array::from_fn(|_| streams.next().unwrap_or_default()) }
    };
    let mut sheets: Vec<_> =
        layer.entries().par_iter().map(|entry| Ok(sheet(entry.key, entry.load()?))).collect::<Result<_>>()?;
    sheets.sort_unstable_by_key(|sheet| sheet.key);
    Ok(sheets)
}

impl Submap {
    /// The same for the same submap, whenever they are made.
    pub fn sheets(&self) -> Result<Vec<Sheet>> {
        let layers = [
            sheets(&self.voxels, |chunk| chunk.pack_coarsely(self.place.settings.band))?,
            sheets(&self.space, Cells::pack_coarsely)?,
            sheets(&self.trail, |leg| [leg.pack()])?,
            sheets(&self.keyframes, |keyframe| [keyframe.pack()])?,
        ];
        Ok(layers.into_iter().flatten().collect())
    }

    /// A point and its colour for some of its bricks, in its frame.
    pub fn preview(&self) -> Result<Vec<([f64; 3], [u8; 3])>> {
        let volume = self.voxels.read()?;
        let (stride, settings, mut points) =
            (volume.extent().items as usize / PREVIEW_POINTS + 1, self.place.settings, Vec::new());
        let mut turn = (0..stride).cycle();
        for entry in volume.entries() {
            let (chunk, voxel) = (entry.load()?, settings.voxel * f64::from(1 << entry.key.level));
            for (slot, brick) in crate::paging::slots(entry.mask)
                .filter(|_| turn.next() == Some(0))
                .filter_map(|slot| Some((slot, chunk.brick(slot)?)))
            {
                let nearness = |&index: &usize| {
                    f64::from(brick.voxels[index].distance().abs()) * settings.band / f64::from(i16::MAX)
                };
                let nearest = (0..brick.voxels.len())
                    .step_by(3)
                    .find(|index| brick.voxels[*index].weight() > 0 && nearness(index) < 0.5);
                points.extend(nearest.map(|index| {
                    let place = |a: usize| {
                        f64::from(entry.key.brick(slot).at[a]) * SIDE as f64 + (index >> (3 * a) & 7) as f64 + 0.5
                    };
                    (std::array::from_fn(|a| place(a) * voxel), brick.colors[index].get().unwrap_or([160; 3]))
                }));
            }
        }
        points.truncate(PREVIEW_POINTS);
        Ok(points)
    }

    /// Makes a layer's pages from the sheets of its kind, within the bytes that are `left`. `unpack` gives a page's mask
    /// too.
    fn receive<T: Content, const N: usize>(
        &self,
        (atlas, shelf, room): (&Atlas, &Shelf<T>, &dyn Room),
        left: &mut usize,
        sheets: &[Sheet],
        unpack: impl Fn(PageKey, [&[u8]; N]) -> Option<(u64, T)> + Sync,
    ) -> Result<Vec<Staged<T>>> {
        let (own, mut keys, mut pages) =
            (Vec::from_iter(sheets.iter().filter(|sheet| sheet.kind == shelf.kind())), HashSet::new(), Vec::new());
        let faulty = |key: PageKey| {
            Error::input(
                format_args!("page {:?} of its {}", key.at, T::KIND.name()),
                "does not unpack",
                "check the robot's disk and version",
            )
        };
        own.iter().find(|sheet| !keys.insert(sheet.key)).map_or(Ok(()), |twin| Err(faulty(twin.key)))?;
        let page = |&&Sheet { key, ref streams, .. }: &&Sheet| {
            let streams: Vec<_> = streams[..N]
                .iter()
                .map(|stream| decompress_to_vec_with_limit(stream, LONGEST).ok())
                .collect::<Option<_>>()?;
            let is_near =
                key.level < self.place.settings.levels && key.at.iter().all(|at| at.unsigned_abs() < FARTHEST);
            let (mask, content) = unpack(key, <&[_; N]>::try_from(&streams[..]).ok()?.each_ref().map(Vec::as_slice))
                .filter(|_| is_near)?;
            Some(Staged::new(&atlas.pool, self.place.serial, (key, mask), content))
        };
        for batch in own.chunks(BATCH) {
            // It may pass, unlike a fault of the submap.
            room.reserve(BATCH * 8 * size_of::<Brick>()).map_err(Error::other)?;
            let batch: Vec<_> =
                batch.par_iter().map(|sheet| page(sheet).ok_or_else(|| faulty(sheet.key))).collect::<Result<_>>()?;
            *left = left.checked_sub(batch.iter().map(Staged::bytes).sum()).ok_or_else(|| {
                let mend = "raise the station's --memory, or the robot's --voxel";
                Error::input("its pages", "take more than half of the station's memory for pages", mend)
            })?;
            pages.extend(batch);
        }
        Ok(pages)
    }
}

impl Atlas {
    /// Adds a finished submap that was made elsewhere, whole or not at all. Its situation is made from its serial number.
    /// Only one may be added at a time, and no frames fused.
    pub fn admit(
        &self,
        epoch: u64,
        situation: impl FnOnce(u64) -> Situation,
        sheets: &[Sheet],
        room: &dyn Room,
    ) -> Result<()> {
        let serial = Some(self.roster.write()).map_or(0, |mut roster| (roster.next_serial, roster.next_serial += 1).0);
        let submap = Submap::begin(&self.pool, situation(serial));
        let (band, whole) = (submap.place.settings.band, |[stream]: [&[u8]; 1]| Bytes::copy_from_slice(stream));
        let is_listed = |key: PageKey| key.at[0] >= 0 && key == PageKey::nth(key.at[0] as usize);
        let chunk = |_, streams: [&[u8]; 3]| Chunk::unpack_coarsely(streams, band).map(|chunk| (chunk.mask(), chunk));
        let cells =
            |key: PageKey, streams: [&[u8]; 2]| Some((1, Cells::unpack_coarsely(streams).filter(|_| key.level == 0)?));
        let leg = |key, stream: [&[u8]; 1]| {
            Leg::unpack(&whole(stream)).filter(|_| is_listed(key)).and_then(|leg| Some((leg.mask()?, leg)))
        };
        let keyframe =
            |key, stream: [&[u8]; 1]| Some((1, Keyframe::unpack(&whole(stream)).filter(|_| is_listed(key))?));

        // They cannot be swapped out until all are there.
        let left = &mut room.portion().saturating_mul(2);
        let voxels = submap.receive((self, &submap.voxels, room), left, sheets, chunk)?;
        let space = submap.receive((self, &submap.space, room), left, sheets, cells)?;
        let trail = submap.receive((self, &submap.trail, room), left, sheets, leg)?;
        let keyframes = submap.receive((self, &submap.keyframes, room), left, sheets, keyframe)?;
        let waypoints =
            trail.iter().map(|leg| 64 * leg.key.at[0] as u64 + u64::from(leg.mask.count_ones())).max().unwrap_or(0);
        submap.voxels.edit(|layer| layer.take(1, voxels))?;
        submap.space.edit(|layer| layer.take(1, space))?;
        submap.trail.edit(|layer| layer.take(waypoints, trail))?;
        submap.keyframes.edit(|layer| layer.take(1, keyframes))?;
        // Here it does not wait for the backend's turn.
        submap.outline()?;
        self.publish(|version| {
            let (mut roster, place) = (self.roster.write(), submap.place);
            if roster.epoch != epoch {
                return Err(Error::other("has been emptied; what it lacks is sent again"));
            } else if let Some(before) = roster.before(&place) {
                submap.amend(|situation| situation.placement = place.following(Some(&before.situation())));
            }
            Some(submap.progress.lock())
                .into_iter()
                .for_each(|mut progress| (progress.finished, progress.moved) = (true, version));
            roster.submaps.push(Arc::new(submap));
            self.space_version.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
            Ok(())
        })
    }
}
