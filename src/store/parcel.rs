//! A finished submap as one run of bytes, for a station. Field numbers are for ever.
//!
//! A parcel comes from another computer, so all of it is checked.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;

use super::record::PlaceRecord;
use super::situation::{SituationRecord, numbers, pose};
use crate::atlas::{Atlas, Link, LinkKind, Mark, Place, Placement, Room, Sheet, Situation, Submap, SubmapId};
use crate::geometry::Warp;
use crate::graph::Standing;
use crate::paging::{Kind, PageKey};
use crate::place::spread_of;
use crate::{Error, Pose, Result};

/// The version that is written, and the newest that is read.
pub(crate) const PARCEL_FORMAT: u32 = 1;
/// The most bytes of a head, and the most pages. They bound what a parcel may grow to as it is read.
const HEAD: usize = 1 << 18;
const PAGES: usize = 1 << 16;
/// A merged submap is tied to its host with a standard deviation of this many voxels.
const MERGED: f64 = 0.1;
/// The standard deviation of a starting pose in metres, and the distance at which its turn amounts to as much.
const START: [f64; 2] = [0.3, 3.0];

/// The first message of a parcel. Each of the others is a page.
#[derive(Clone, PartialEq, Message)]
struct HeadRecord {
    #[prost(message, optional, tag = "1")]
    place: Option<PlaceRecord>,
    #[prost(message, optional, tag = "2")]
    situation: Option<SituationRecord>,
    /// The run of the robot's submap before it in its odometry frame.
    #[prost(fixed64, optional, tag = "3")]
    follows: Option<u64>,
    #[prost(message, optional, tag = "4")]
    start: Option<StartRecord>,
}

#[derive(Clone, PartialEq, Message)]
struct StartRecord {
    #[prost(double, repeated, tag = "1")]
    station_from_odom: Vec<f64>,
}

#[derive(Clone, PartialEq, Message)]
struct SheetRecord {
    #[prost(uint32, tag = "1")]
    layer: u32,
    #[prost(uint32, tag = "2")]
    level: u32,
    #[prost(sint32, tag = "3")]
    x: i32,
    #[prost(sint32, tag = "4")]
    y: i32,
    #[prost(sint32, tag = "5")]
    z: i32,
    #[prost(bytes = "bytes", tag = "6")]
    first: Bytes,
    #[prost(bytes = "bytes", tag = "7")]
    second: Bytes,
    #[prost(bytes = "bytes", tag = "8")]
    third: Bytes,
}

/// `start` is where the user says that its odometry frame lies at the station.
pub(crate) fn pack_parcel(atlas: &Atlas, submap: &Submap, start: Option<Pose>) -> Result<Bytes> {
    let (place, own) = (submap.place, submap.situation());
    // The station makes its own of all that a backend can, so a parcel is the same whatever the robot's has done since.
    let mut situation = Situation::new(place, None);
    situation.marks.extend(own.marks.iter().map(|mark| Mark { adjustment: Pose::identity(), ..*mark }));
    let given = own.links.iter().filter(|link| link.kind >= LinkKind::Outside);
    situation.links.extend(given.map(|link| Link { standing: Standing::New, ..*link }));
    // Its voxels are in its host, so no backend could find that again.
    situation.links.extend(own.host.map(|(host, host_from_own)| {
        let own_from_pivot = Pose::at(own.centre().into());
        Link {
            kind: LinkKind::Outside,
            other: Some(host),
            other_from_pivot: host_from_own * own_from_pivot,
            own_from_pivot,
            information: spread_of((MERGED * place.settings.voxel).recip(), own.depth().recip()),
            standing: Standing::New,
        }
    }));
    let head = HeadRecord {
        place: Some((&place).into()),
        situation: Some((&situation).into()),
        follows: atlas.before(&place).map(|before| before.place.id.run),
        start: start.map(|start| StartRecord { station_from_odom: numbers(start) }),
    };
    let mut parcel = head.encode_length_delimited_to_vec();
    for Sheet { kind, key: PageKey { level, at: [x, y, z] }, streams: [first, second, third] } in submap.sheets()? {
        let record = SheetRecord { layer: kind as u32, level: level.into(), x, y, z, first, second, third };
        parcel.extend(record.encode_length_delimited_to_vec());
    }
    Ok(parcel.into())
}

/// Takes the next message off a parcel.
fn next<M: Message + Default>(parcel: &mut Bytes, most: usize) -> Option<M> {
    let length =
        prost::decode_length_delimiter(&mut *parcel).ok().filter(|&length| length <= most.min(parcel.len()))?;
    M::decode(parcel.split_to(length)).ok()
}

fn next_sheet(parcel: &mut Bytes) -> Option<Sheet> {
    let SheetRecord { layer, level, x, y, z, first, second, third } = next(parcel, usize::MAX)?;
    let (kind, level) = (Kind::ALL.into_iter().find(|&kind| kind as u32 == layer)?, level.try_into().ok()?);
    Some(Sheet { kind, key: PageKey { level, at: [x, y, z] }, streams: [first, second, third] })
}

/// Whether it is a pose that a robot could have been given.
fn is_valid(pose: Pose) -> bool {
    Pose::new(pose.translation(), pose.rotation_xyzw()).is_ok()
}

fn is_sound(Situation { place, marks, links, .. }: &Situation) -> bool {
    let Place { settings, cell, odom_from_submap, refined_from_given, .. } = *place;
    (1e-3..=10.0).contains(&settings.voxel)
        && (1.0..=16.0).contains(&settings.band)
        && (1.0..=256.0).contains(&(cell / settings.voxel))
        && is_valid(odom_from_submap)
        && is_valid(refined_from_given)
        && links.iter().all(|link| place.reaches(link.own_from_pivot) && is_valid(link.other_from_pivot))
        && marks
            .iter()
            .all(|mark| place.reaches(mark.pose) && mark.adjustment == Pose::identity() && mark.doubt.abs() < 1e9)
        && marks.is_sorted_by_key(|mark| mark.waypoint.unwrap_or(u32::MAX))
        && marks.array_windows().all(|[a, b]| a.waypoint != b.waypoint || a.waypoint.is_none())
        && links
            .iter()
            .all(|link| link.kind >= LinkKind::Outside && (link.kind == LinkKind::Position) == link.other.is_none())
        && links.iter().all(|link| {
            link.information.amax() < 1e14 && (link.information + spread_of(1e-3, 1.0)).cholesky().is_some()
        })
}

/// Adds it to a station's map as this robot's submap with this id, if the map still has the epoch that it was sent to.
pub(crate) fn admit_parcel(
    (atlas, epoch): (&Atlas, u64),
    (name, id): (&Arc<str>, SubmapId),
    mut parcel: Bytes,
    room: &dyn Room,
) -> Result<()> {
    let faulty = |part: &str| Error::input(part, "is corrupt", "check the robot's disk and version");
    let HeadRecord { place, situation, follows, start } = next(&mut parcel, HEAD).ok_or_else(|| faulty("its head"))?;
    let place = place.and_then(|place| place.place()).filter(|place| SubmapId { robot: id.robot, ..place.id } == id);
    let sent = situation
        .zip(place)
        .and_then(|(situation, place)| situation.situation(place))
        .filter(is_sound)
        .ok_or_else(|| faulty("its head"))?;
    let is_placed =
        |start: &Pose| is_valid(*start * sent.place.refined_from_given.inverse() * sent.place.odom_from_submap);
    let start = start
        .map(|start| pose(&start.station_from_odom).filter(is_placed).ok_or_else(|| faulty("its starting pose")))
        .transpose()?;
    let mut sheets = Vec::new();
    while !parcel.is_empty() {
        sheets
            .push(next_sheet(&mut parcel).filter(|_| sheets.len() < PAGES).ok_or_else(|| faulty("its list of pages"))?);
    }

    let (known, station_frame) = (atlas.survey(), atlas.frame());
    let is_before =
        |place: &Place| place.id.robot == id.robot && (place.id.run == id.run || Some(place.id.run) == follows);
    let before = known.iter().rev().map(|(submap, _)| submap.place).find(is_before);
    let frame = before.map_or_else(
        || known.iter().map(|(submap, _)| submap.place.frame + 1).max().unwrap_or(0),
        |before| before.frame,
    );
    // Whether the pose jumped in a submap that was refused is not known.
    let follows_on =
        before.is_none_or(|before| id.number == if before.id.run == id.run { before.id.number + 1 } else { 0 });
    let situation = |serial| {
        let place =
            Place { serial, id, frame, held: false, after_jump: sent.place.after_jump || !follows_on, ..sent.place };
        let own = |link: Link| Link {
            other: link.other.map(|other| SubmapId { robot: id.robot, ..other }),
            standing: Standing::New,
            ..link
        };
        let (robot, marks, links) =
            (Arc::clone(name), sent.marks.clone(), sent.links.iter().copied().map(own).collect());
        let mut situation = Situation { robot, marks, links, ..Situation::new(place, None) };
        if let Some(start) = start.filter(|_| before.is_none()) {
            let (pose, own_from_pivot) = (
                start * place.refined_from_given.inverse() * place.odom_from_submap,
                Pose::at(situation.centre().into()),
            );
            situation.placement = Placement { warp: Warp::rigid(pose), ..situation.placement };
            let first = known.iter().find(|(_, now)| now.placement.frame == station_frame);
            situation.links.extend(first.map(|(first, now)| Link {
                kind: LinkKind::Outside,
                other: Some(first.place.id),
                other_from_pivot: now.pose().inverse() * pose * own_from_pivot,
                own_from_pivot,
                information: spread_of(START[0].recip(), START[1].recip()),
                standing: Standing::New,
            }));
        }
        situation
    };
    atlas.admit(epoch, situation, &sheets, room)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::atlas::tests::{Bench, Boundless, ROOM, frames};
    use crate::backend::{Backend, Closure, Moment};
    use crate::sim::Simulation;

    /// Three submaps of a robot, each with its id at a station.
    fn parcels() -> Vec<(SubmapId, Bytes)> {
        let mut robot = Bench::new("volume.voxel = 0.16\nsubmap.frames = 2");
        robot.fuse(&frames(&Simulation::named("room").unwrap().with_resolution(64).with_frames(100))[..6]);
        robot.writer.finish();
        let parcel = |submap: &Arc<Submap>| {
            (
                SubmapId { robot: 1, ..submap.place.id },
                pack_parcel(&robot.atlas, submap, Some(Pose::identity())).unwrap(),
            )
        };
        robot.atlas.submaps().iter().map(parcel).collect()
    }

    #[test]
    fn a_submap_that_was_left_out_can_follow_later() {
        let (parcels, Bench { atlas, .. }) = (parcels(), Bench::new(""));
        for (number, taken) in [(0, vec![(1, 0..=0)]), (2, vec![(1, 0..=0), (1, 2..=2)]), (1, vec![(1, 0..=2)])] {
            let (id, parcel) = parcels[number].clone();
            assert!(!atlas.has_taken(id));
            admit_parcel((&atlas, atlas.epoch()), (&"one".into(), id), parcel, &Boundless).unwrap();
            assert_eq!((atlas.taken(1), atlas.taken(2)), (taken, vec![]));
        }
        atlas.forget_oldest().unwrap();
        assert_eq!(atlas.taken(1), [(1, 0..=2)]);
    }

    #[test]
    fn a_submap_that_was_sent_before_a_reset_is_not_taken_after_it() {
        let ((id, parcel), Bench { atlas, mut writer, .. }) = (parcels().remove(1), Bench::new(""));
        let epoch = atlas.epoch();
        writer.reset();
        let error = admit_parcel((&atlas, epoch), (&"one".into(), id), parcel, &Boundless).unwrap_err();
        assert!(error.kind() != crate::ErrorKind::Input && atlas.submaps().is_empty(), "{error}");
    }

    #[test]
    fn robots_stay_joined_in_one_frame_while_the_quota_forgets_what_joined_them() {
        let (mut robot, Bench { atlas, config, .. }) =
            (Bench::new("volume.voxel = 0.16\nsubmap.frames = 1"), Bench::new("backend.loops = false"));
        robot.fuse(&frames(&Simulation::named("room").unwrap().with_resolution(64).with_frames(100))[..12]);
        robot.writer.finish();
        let mut backend = Backend::new(Arc::clone(&atlas), &config);
        // The second has no starting pose, and stays apart. The first falls silent, and is forgotten whole.
        let turns = robot.atlas.submaps().into_iter().flat_map(|submap| [1, 2, 3].map(|it| (Arc::clone(&submap), it)));
        let assert_placed = |second: (u64, f64)| {
            assert_eq!(atlas.frame(), 0);
            for (submap, now) in atlas.survey() {
                let (robot, origin) = (submap.place.id.robot, now.pose() * submap.place.odom_from_submap.inverse());
                let (frame, y) = if robot == 2 { second } else { (0, 50.0 * f64::from(robot)) };
                let shift = (origin.translation()[1] - y).abs();
                assert!(now.placement.frame == frame && shift < 0.1 && now.links.len() < 8, "{robot}: {now:?}");
            }
        };
        for (submap, number) in turns.filter(|(submap, number)| *number > 1 || submap.place.serial < 6) {
            let start = Pose::at([0.0, 50.0 * f64::from(number), 0.0].into());
            let parcel = pack_parcel(&robot.atlas, &submap, Some(start).filter(|_| number != 2)).unwrap();
            let sender = (&number.to_string().into(), SubmapId { robot: number, ..submap.place.id });
            admit_parcel((&atlas, atlas.epoch()), sender, parcel, &Boundless).unwrap();
            if atlas.submaps().len() > 8 {
                atlas.forget_oldest().unwrap();
            }
            while backend.step(&|| (), &|| ()).unwrap() {}
            assert_placed((1, 0.0));
        }

        // The one that joins late has the oldest submap by now, and yet it is the one to move.
        assert_eq!(atlas.submaps()[0].place.id.robot, 2);
        let moment =
            |robot| Moment { robot, sensor: String::new(), stamp: atlas.submaps()[7].situation().marks[0].stamp };
        let pose = robot.atlas.submaps()[11].situation().pose() * atlas.submaps()[7].situation().marks[0].pose;
        let first_from_second = pose.inverse() * Pose::at([0.0, -20.0, 0.0].into()) * pose;
        let covariance = (nalgebra::Matrix6::<f64>::identity() * 1e-4).as_slice().into();
        Closure { ends: [3, 2].map(moment), first_from_second, covariance }.add(&atlas, &config).unwrap();
        while backend.step(&|| (), &|| ()).unwrap() {}
        assert_placed((0, 130.0));
    }

    #[test]
    fn a_damaged_parcel_is_refused_whole_or_can_be_used_and_saved() {
        let (parcels, random, mut refused) = (parcels(), &mut SmallRng::seed_from_u64(1), 0);
        for round in 0..200 {
            let (Bench { atlas, config, .. }, mut damaged) = (Bench::new(""), parcels[1].1.to_vec());
            admit_parcel((&atlas, atlas.epoch()), (&"one".into(), parcels[0].0), parcels[0].1.clone(), &Boundless)
                .unwrap();
            // Half of the damage goes to the head, which no stream guards.
            let at = random.random_range(0..if round % 2 == 0 { 250 } else { damaged.len() });
            damaged[at] = random.random();
            if let Err(error) =
                admit_parcel((&atlas, atlas.epoch()), (&"one".into(), parcels[1].0), damaged.into(), &Boundless)
            {
                assert_eq!((error.kind(), atlas.submaps().len()), (crate::ErrorKind::Input, 1), "{error}");
                refused += 1;
                continue;
            }
            let mut backend = Backend::new(Arc::clone(&atlas), &config);
            while backend.step(&|| (), &|| ()).unwrap() {}
            atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
            for (submap, situation) in atlas.survey() {
                assert!(SituationRecord::from(&*situation).situation(submap.place).is_some(), "{situation:?}");
            }
        }
        assert!((20..180).contains(&refused), "{refused}");
    }
}
