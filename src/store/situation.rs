//! The record of a submap's situation. Field numbers are for ever.

use nalgebra::{Isometry3, Matrix6, Quaternion, UnitQuaternion};
use prost::Message;

use crate::atlas::{Link, LinkKind, Mark, Place, Placement, Situation, SubmapId};
use crate::geometry::{Correction, Warp};
use crate::graph::Standing;
use crate::{Pose, Stamp};

const STANDINGS: [Standing; 3] = [Standing::New, Standing::Kept, Standing::Dropped];

#[derive(Clone, PartialEq, Message)]
pub(super) struct SituationRecord {
    #[prost(double, repeated, tag = "1")]
    map_from_submap: Vec<f64>,
    /// `corrected_from_fused` of each mark that has a waypoint, or of none.
    #[prost(message, repeated, tag = "2")]
    corrections: Vec<PoseRecord>,
    #[prost(uint64, tag = "3")]
    frame: u64,
    #[prost(uint64, tag = "4")]
    part: u64,
    #[prost(bool, tag = "5")]
    solved: bool,
    #[prost(bool, tag = "6")]
    linked: bool,
    #[prost(bool, tag = "7")]
    handed_over: bool,
    #[prost(message, optional, tag = "8")]
    host: Option<IdRecord>,
    #[prost(double, repeated, tag = "9")]
    host_from_own: Vec<f64>,
    #[prost(uint64, tag = "10")]
    newest: u64,
    #[prost(message, repeated, tag = "11")]
    marks: Vec<MarkRecord>,
    #[prost(message, repeated, tag = "12")]
    links: Vec<LinkRecord>,
    #[prost(uint32, tag = "13")]
    spent_closures: u32,
    #[prost(string, tag = "14")]
    robot: String,
    #[prost(sint64, optional, tag = "15")]
    merged_up_to_ns: Option<i64>,
}

#[derive(Clone, PartialEq, Message)]
struct PoseRecord {
    #[prost(double, repeated, tag = "1")]
    pose: Vec<f64>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct IdRecord {
    #[prost(uint32, tag = "1")]
    robot: u32,
    #[prost(fixed64, tag = "2")]
    run: u64,
    #[prost(uint32, tag = "3")]
    number: u32,
}

#[derive(Clone, PartialEq, Message)]
struct MarkRecord {
    #[prost(sint64, tag = "1")]
    stamp_ns: i64,
    #[prost(uint32, optional, tag = "2")]
    waypoint: Option<u32>,
    #[prost(double, repeated, tag = "3")]
    pose: Vec<f64>,
    #[prost(double, repeated, tag = "4")]
    adjustment: Vec<f64>,
    #[prost(double, tag = "5")]
    depth: f64,
    #[prost(double, tag = "6")]
    doubt: f64,
    #[prost(bool, tag = "7")]
    is_laser: bool,
}

#[derive(Clone, PartialEq, Message)]
struct LinkRecord {
    #[prost(uint32, tag = "1")]
    kind: u32,
    #[prost(message, optional, tag = "2")]
    other: Option<IdRecord>,
    #[prost(double, repeated, tag = "3")]
    other_from_pivot: Vec<f64>,
    #[prost(double, repeated, tag = "4")]
    own_from_pivot: Vec<f64>,
    /// The upper triangle, by columns.
    #[prost(double, repeated, tag = "5")]
    information: Vec<f64>,
    /// An index in [`STANDINGS`].
    #[prost(uint32, tag = "6")]
    standing: u32,
}

/// x, y, z, qx, qy, qz, qw; nothing for the identity.
pub(super) fn numbers(pose: Pose) -> Vec<f64> {
    pose.translation().into_iter().chain(pose.rotation_xyzw()).filter(|_| pose != Pose::identity()).collect()
}

/// The same to the last bit, unless rounding has added up in its rotation. No pose that was saved is refused.
pub(super) fn pose(numbers: &[f64]) -> Option<Pose> {
    let &[x, y, z, i, j, k, w] = numbers else { return numbers.is_empty().then(Pose::identity) };
    let turn = Quaternion::new(w, i, j, k);
    let is_unit = (turn.norm() - 1.0).abs() < 1e-9;
    let turn = if is_unit { UnitQuaternion::new_unchecked(turn) } else { UnitQuaternion::try_new(turn, 0.5)? };
    numbers.iter().all(|number| number.abs() < 1e100).then(|| Pose(Isometry3::from_parts([x, y, z].into(), turn)))
}

impl From<SubmapId> for IdRecord {
    fn from(SubmapId { robot, run, number }: SubmapId) -> Self {
        Self { robot, run, number }
    }
}

impl From<IdRecord> for SubmapId {
    fn from(IdRecord { robot, run, number }: IdRecord) -> Self {
        Self { robot, run, number }
    }
}

impl From<&Situation> for SituationRecord {
    fn from(situation: &Situation) -> Self {
        let Situation { solved, linked, handed_over, host, newest, spent_closures, .. } = *situation;
        let Placement { ref warp, frame, part } = situation.placement;
        let mark = |&Mark { stamp, waypoint, pose, adjustment, depth, doubt, is_laser }: &Mark| {
            let [pose, adjustment] = [pose, adjustment].map(numbers);
            MarkRecord { stamp_ns: stamp.nanos(), waypoint, pose, adjustment, depth, doubt, is_laser }
        };
        let link = |link: &Link| LinkRecord {
            kind: link.kind as u32,
            other: link.other.map(Into::into),
            other_from_pivot: numbers(link.other_from_pivot),
            own_from_pivot: numbers(link.own_from_pivot),
            information: (0..36).filter(|at| at % 6 <= at / 6).map(|at| link.information[at]).collect(),
            standing: link.standing as u32,
        };
        Self {
            map_from_submap: numbers(warp.pose),
            corrections: warp
                .corrections
                .iter()
                .map(|it| PoseRecord { pose: numbers(it.corrected_from_fused) })
                .collect(),
            host: host.map(|(id, _)| id.into()),
            host_from_own: host.map(|(_, pose)| numbers(pose)).unwrap_or_default(),
            marks: situation.marks.iter().map(mark).collect(),
            links: situation.links.iter().map(link).collect(),
            robot: situation.robot.to_string(),
            merged_up_to_ns: situation.merged_up_to.map(|stamp| stamp.nanos()),
            frame,
            part,
            solved,
            linked,
            handed_over,
            newest,
            spent_closures,
        }
    }
}

impl MarkRecord {
    fn mark(&self) -> Option<Mark> {
        let Self { stamp_ns, waypoint, depth, doubt, is_laser, .. } = *self;
        let (stamp, pose, adjustment) = (Stamp::from_nanos(stamp_ns), pose(&self.pose)?, pose(&self.adjustment)?);
        (depth > 0.0 && depth < 1e4 && doubt.is_finite()).then_some(Mark {
            stamp,
            waypoint,
            pose,
            adjustment,
            depth,
            doubt,
            is_laser,
        })
    }
}

impl LinkRecord {
    fn link(&self) -> Option<Link> {
        let triangle = <[f64; 21]>::try_from(&self.information[..])
            .ok()
            .filter(|parts| parts.iter().all(|part| part.is_finite()))?;
        Some(Link {
            kind: LinkKind::ALL.into_iter().find(|&kind| kind as u32 == self.kind)?,
            other: self.other.map(Into::into),
            other_from_pivot: pose(&self.other_from_pivot)?,
            own_from_pivot: pose(&self.own_from_pivot)?,
            information: Matrix6::from_fn(|a, b| triangle[a.max(b) * (a.max(b) + 1) / 2 + a.min(b)]),
            standing: *STANDINGS.get(self.standing as usize)?,
        })
    }
}

impl SituationRecord {
    pub fn situation(&self, place: Place) -> Option<Situation> {
        let Self { frame, part, solved, linked, handed_over, newest, spent_closures, .. } = *self;
        let marks: Vec<_> = self.marks.iter().map(MarkRecord::mark).collect::<Option<_>>()?;
        let correction = |(record, mark): (&PoseRecord, &Mark)| {
            Some(Correction { anchor: mark.anchor(), corrected_from_fused: pose(&record.pose)? })
        };
        let corrections = self.corrections.iter().zip(&marks).map(correction).collect::<Option<_>>()?;
        let placement = Placement { warp: Warp { pose: pose(&self.map_from_submap)?, corrections }, frame, part };
        let host = self.host.map(SubmapId::from).zip(Some(pose(&self.host_from_own)?));
        let links = self.links.iter().map(LinkRecord::link).collect::<Option<_>>()?;
        Some(Situation {
            place,
            robot: self.robot.as_str().into(),
            merged_up_to: self.merged_up_to_ns.map(Stamp::from_nanos),
            placement,
            solved,
            linked,
            handed_over,
            host,
            newest,
            marks,
            links,
            spent_closures,
        })
    }
}
