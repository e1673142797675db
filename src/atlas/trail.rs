//! Where the sensors were: a submap's trajectory, in pages of 64 waypoints.

use std::sync::Arc;

use bytes::Bytes;
use nalgebra::{Isometry3, Quaternion, UnitQuaternion};

use super::{Atlas, Selection, Situation, Submap};
use crate::paging::{AnyShelf, Content, Kind, PageKey, Patience, columns};
use crate::{Pose, Result, Stamp};

const LEG: u64 = 64;

/// Where a sensor was when it took a fused frame.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Waypoint {
    pub sensor: Arc<str>,
    pub stamp: Stamp,
    pub pose: Pose,
}

#[derive(Clone, Default)]
pub(super) struct Leg(Vec<Waypoint>);

impl Leg {
    /// A bit for each waypoint; `None` unless it has 1 to 64, all with sound poses.
    pub fn mask(&self) -> Option<u64> {
        let is_sound =
            |it: &Waypoint| (it.pose.0.rotation.norm() - 1.0).abs() < 1e-6 && it.pose.0.translation.vector.norm() < 1e8;
        u64::MAX.checked_shr((LEG as u32).checked_sub(self.0.len() as u32)?).filter(|_| self.0.iter().all(is_sound))
    }
}

impl Content for Leg {
    const KIND: Kind = Kind::Trajectory;

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.0.capacity() * size_of::<Waypoint>()
    }

    fn pack(&self) -> Vec<u8> {
        let mut out = vec![self.0.len() as u8];
        for Waypoint { sensor, stamp, pose } in &self.0 {
            out.push(sensor.len() as u8);
            out.extend(sensor.bytes().chain(stamp.nanos().to_le_bytes()));
            out.extend(pose.translation().into_iter().chain(pose.rotation_xyzw()).flat_map(f64::to_le_bytes));
        }
        out
    }

    fn unpack(packed: &Bytes) -> Option<Self> {
        let (&count, mut rest) = packed.split_first()?;
        let input = &mut rest;
        let waypoint = |_| {
            let length = usize::from(*input.split_off_first()?);
            let sensor = str::from_utf8(input.split_off(..length)?).ok()?.into();
            let stamp = Stamp::from_nanos(i64::from_le_bytes(columns::take(input)?));
            let [x, y, z, turn @ ..] =
                bytemuck::cast::<[u8; 56], [[u8; 8]; 7]>(columns::take(input)?).map(f64::from_le_bytes);
            let pose = Isometry3::from_parts([x, y, z].into(), UnitQuaternion::new_unchecked(Quaternion::from(turn)));
            Some(Waypoint { sensor, stamp, pose: Pose(pose) })
        };
        (0..count).map(waypoint).collect::<Option<_>>().map(Self)
    }

    fn absorb(&mut self, newer: &Self) {
        self.0.extend_from_slice(&newer.0);
    }
}

fn leg_of(waypoint: u64) -> PageKey {
    PageKey::nth((waypoint / LEG) as usize)
}

impl Submap {
    pub fn waypoint_count(&self) -> u64 {
        self.trail.extent().revision
    }

    pub(super) fn add_waypoint(&self, waypoint: Waypoint) -> Result<()> {
        self.trail.edit(|trail| {
            let count = trail.extent().revision;
            let turn = trail.turns(count + 1, [(leg_of(count), 1 << (count % LEG))]).remove(0);
            turn.edit(Patience::Hurry, |leg| leg.0.push(waypoint));
        })
    }

    /// The next few waypoints from number `next` on, in the submap's frame, moving `next` past them.
    pub fn waypoints(&self, next: &mut u64) -> Result<Vec<Waypoint>> {
        let (trail, count) = (self.trail.read()?, self.waypoint_count());
        let leg = trail.get(leg_of(*next)).map(|entry| entry.load()).transpose()?.unwrap_or_default();
        let found = leg.0.get((*next % LEG) as usize..).unwrap_or_default().to_vec();
        // A leg that is lost is passed over.
        let lost = found.is_empty() && (self.is_finished() || *next < trail.extent().revision);
        *next = if lost { (*next + 1).next_multiple_of(LEG).min(count) } else { *next + found.len() as u64 };
        Ok(found)
    }
}

impl Atlas {
    /// Shows the pose of each fused frame in the map's frame, in the order of fusion.
    pub fn trajectory(
        &self,
        Selection { frame, robot, .. }: Selection,
        mut take: impl FnMut(Waypoint) -> Result<()>,
    ) -> Result<()> {
        let is_wanted = |it: &Situation| {
            frame.is_none_or(|frame| frame == it.placement.frame)
                && robot.is_none_or(|robot| robot == it.place.id.robot)
        };
        for (submap, situation) in self.survey().iter().filter(|(_, it)| is_wanted(it)) {
            let (mut next, count) = (0, submap.waypoint_count());
            while next < count {
                for (number, waypoint) in (next..).zip(submap.waypoints(&mut next)?) {
                    take(Waypoint { pose: situation.in_map(number, waypoint.pose), ..waypoint })?;
                }
            }
            submap.put_away(u64::MAX);
        }
        Ok(())
    }
}
