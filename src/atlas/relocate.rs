//! Moves submaps, and says where that leaves the robot.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Atlas, Placement, Situation, Submap, SubmapId};
use crate::Pose;
use crate::geometry::{Region, Warp};
use crate::volume::SIDE;

/// A move of less than this many voxels is not made, so that a solve rewrites and resends only what it changes.
const SLIGHT: f64 = 0.05;

/// About the farthest that two warps put a point of a box apart.
fn gap(a: &Warp, b: &Warp, inner: &Region) -> f64 {
    let anchors = a.corrections.iter().chain(&b.corrections).map(|correction| correction.anchor);
    let apart = |at| Pose::at(a.apply(at).into()).separation(&Pose::at(b.apply(at).into())).0;
    if a == b { 0.0 } else { inner.corners().into_iter().chain(anchors).map(apart).fold(0.0, f64::max) }
}

/// The moves that some placements amount to.
struct Plan {
    placements: HashMap<SubmapId, Placement>,
    /// Each submap so far, where it is to be.
    by_id: HashMap<SubmapId, Arc<Situation>>,
    /// By odometry frame.
    latest: HashMap<u64, SubmapId>,
    /// Those that a graph places for the first time.
    solved: Vec<Arc<Submap>>,
    /// Each with about the farthest that a point of it goes.
    moves: Vec<(Arc<Submap>, Placement, f64)>,
}

impl Plan {
    /// Submaps come in the order of their serial numbers.
    fn add(&mut self, submap: &Arc<Submap>) {
        let (mut own, place) = (submap.situation(), &submap.place);
        let given = self.placements.remove(&place.id);
        // Where it was before depends on when it began, so it takes its first place exactly.
        let is_first = given.is_some() && !own.solved;
        self.solved.extend(is_first.then(|| Arc::clone(submap)));
        let new = match own.host.and_then(|(host, pose)| Some((self.by_id.get(&host)?, pose))) {
            Some((host, host_from_own)) => {
                let warp = Warp { pose: host.pose() * host_from_own, ..own.placement.warp.clone() };
                Some(Placement { warp, ..host.placement })
            }
            None => given.or_else(|| {
                self.latest.get(&place.frame).filter(|_| !own.solved).map(|id| place.following(Some(&self.by_id[id])))
            }),
        };
        if let Some(new) = new.filter(|new| *new != own.placement) {
            let seen = Region::round(own.marks.iter().map(|mark| mark.pose.translation()).chain([own.centre()]));
            let (old, slight) = (&own.placement, if is_first { 0.0 } else { SLIGHT * place.settings.voxel });
            let gap = gap(&old.warp, &new.warp, &seen.grown(own.depth()));
            if gap > slight || (new.frame, new.part) != (old.frame, old.part) {
                Arc::make_mut(&mut own).placement = new.clone();
                self.moves.push((Arc::clone(submap), new, gap));
            }
        }
        self.by_id.insert(place.id, own);
        self.latest.insert(place.frame, place.id);
    }
}

impl Atlas {
    /// Takes a graph's placements. Merged submaps move with their hosts, and those that no graph has placed with the
    /// one before. Says whether anything has moved.
    pub fn relocate(&self, placements: HashMap<SubmapId, Placement>) -> bool {
        self.publish(|version| {
            let ((submaps, next_serial), (by_id, latest, solved, moves)) = (self.roll(), Default::default());
            let mut plan = Plan { placements, by_id, latest, solved, moves };
            submaps.iter().for_each(|submap| plan.add(submap));
            // Frames wait for this lock, so only the submaps that began meanwhile are planned under it.
            let roster = self.roster.write();
            roster
                .submaps
                .iter()
                .filter(|submap| submap.place.serial >= next_serial)
                .for_each(|submap| plan.add(submap));
            plan.solved.iter().for_each(|submap| submap.amend(|situation| situation.solved = true));
            let moved = !plan.moves.is_empty();
            plan.moves.into_iter().for_each(|(submap, new, gap)| submap.relocate(new, gap, version));
            self.space_version.fetch_add(moved.into(), SeqCst);
            drop(roster);
            moved
        })
    }

    fn latest_own(&self) -> Option<Arc<Situation>> {
        let is_own = |submap: &&Arc<Submap>| submap.place.frame == self.own_frame && submap.place.id.robot == 0;
        self.roster.read().submaps.iter().rev().find(is_own).map(|submap| submap.situation())
    }

    /// The coordinate frame that the robot is in; at a station, the one that began first.
    pub fn frame(&self) -> u64 {
        let first = || {
            let roster = self.roster.read();
            roster.submaps.iter().filter(|it| it.place.id.robot > 0).map(|it| it.situation().placement.frame).min()
        };
        self.latest_own().map(|latest| latest.placement.frame).or_else(first).unwrap_or(self.own_frame)
    }

    /// Takes the poses at which frames are now fused to the map's frame.
    pub fn map_from_refined(&self) -> Pose {
        self.latest_own().map_or(Pose::identity(), |latest| latest.pose() * latest.own_from_odom(self.run()))
    }

    /// Takes the poses that are given to those at which frames are now fused.
    pub fn refined_from_given(&self) -> Pose {
        *self.refined_from_given.lock()
    }

    pub fn map_from_odom(&self) -> Pose {
        self.map_from_refined() * self.refined_from_given()
    }
}

impl Submap {
    /// The version of the map at which it last moved.
    pub fn moved(&self) -> u64 {
        self.progress.lock().moved
    }

    fn relocate(&self, new: Placement, gap: f64, version: u64) {
        let has_joined = self.amend(|situation| new.frame != std::mem::replace(&mut situation.placement, new).frame);
        let mut progress = self.progress.lock();
        (progress.moved, progress.strayed.1) = (version, progress.strayed.1 + gap);
        if has_joined || progress.strayed.1 > self.place.settings.voxel * SIDE as f64 / 2.0 {
            progress.strayed = (version, 0.0);
        }
    }
}
