//! Spreads the drift between two submaps over their keyframes.
//!
//! The graph places each submap's middle. A keyframe between two middles lies between where the one and where the other
//! would put it, by how much of odometry's doubt has passed.

use std::collections::HashMap;
use std::sync::Arc;

use super::odometry::middle;
use super::solution::Diagram;
use crate::Pose;
use crate::atlas::{LinkKind, Mark, Situation, Submap, SubmapId};
use crate::geometry::{Correction, Region, Warp};

/// Corrections that all stay under this many voxels are left out.
const NEEDLESS: f64 = 0.1;

/// Of each submap that may bend.
pub(super) fn corrections(
    diagram: &Diagram,
    members: &[(Arc<Submap>, Arc<Situation>)],
) -> HashMap<SubmapId, Vec<Correction>> {
    let by_id: HashMap<_, _> = members.iter().map(|(_, situation)| (situation.place.id, situation)).collect();
    // For each submap: a neighbour's middle, and the move of its own frame that would satisfy their odometry.
    let mut pulls = HashMap::<SubmapId, Vec<(f64, Pose)>>::new();
    for (own, link) in members.iter().flat_map(|(_, own)| own.links.iter().map(move |link| (own, link))) {
        let other = link
            .other
            .and_then(|id| by_id.get(&id).copied())
            .filter(|other| link.kind == LinkKind::Odometry && other.place.id.run == own.place.id.run);
        let Some(other) = other else { continue };
        let other_from_own = link.other_from_pivot * link.own_from_pivot.inverse();
        for (a, b, b_from_a) in [(own, other, other_from_own), (other, own, other_from_own.inverse())] {
            let pull = diagram.pose(a.place.id).zip(diagram.pose(b.place.id)).map(|(a, b)| a.inverse() * b * b_from_a);
            pulls.entry(a.place.id).or_default().extend(middle(b).zip(pull));
        }
    }
    let bent = |situation: &Situation| {
        let (own, pulls) = (middle(situation)?, pulls.get(&situation.place.id).map_or(&[][..], Vec::as_slice));
        let correction = |mark: &Mark| {
            let toward = pulls
                .iter()
                .map(|&(other, pull)| ((mark.doubt - own) / (other - own), pull))
                .find(|(share, _)| *share > 0.0 && *share <= 1.0);
            let pose = toward
                .map_or(mark.adjusted(), |(share, pull)| mark.adjusted().interpolate(&(pull * mark.adjusted()), share));
            Correction { anchor: mark.anchor(), corrected_from_fused: pose * mark.pose.inverse() }
        };
        let warp = Warp { pose: Pose::identity(), corrections: situation.own_marks().iter().map(correction).collect() };
        let seen = Region::round([situation.centre()]).grown(situation.depth());
        Some(if warp.slack(&seen) > NEEDLESS * situation.place.settings.voxel { warp.corrections } else { Vec::new() })
    };
    let supple =
        by_id.into_iter().filter(|(_, situation)| !situation.is_rigid() && !situation.place.held && situation.linked);
    supple.filter_map(|(id, situation)| Some((id, bent(situation)?))).collect()
}
