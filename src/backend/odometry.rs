//! The link that odometry gives from one submap to the next, and what bundle adjustment makes of it.

use std::sync::Arc;

use nalgebra::Matrix6;

use crate::atlas::{Atlas, Link, LinkKind, Mark, Situation, Submap};
use crate::config::TRACKING_DRIFT;
use crate::graph::Standing;
use crate::place::{Station, deviations};
use crate::{Pose, Result};

/// The keyframes of the submap before that take part in an adjustment.
const OVERLAP: usize = 3;
/// Two runs in one frame may be this share of the depth apart.
const RESTART: f64 = 0.1;
/// No odometry is better than this many voxels from one submap to the next.
const BEST: f64 = 0.1;
/// Drift adds up along the way, and so from one keyframe to the next it is less than its share.
const SHORT_TERM: f64 = 0.5;
/// In tracking's own drift: given poses that differ from it by less than the first hold, and by more than the second yield.
const DISSENT: [f64; 2] = [0.8, 1.1];

/// How far odometry had drifted halfway through a submap.
pub(super) fn middle(situation: &Situation) -> Option<f64> {
    Some(situation.own_marks().first()?.doubt.midpoint(situation.own_marks().last()?.doubt))
}

/// With no adjustment of the submap's own.
pub(super) fn measured(own: &Situation, before: &Situation) -> Option<Link> {
    let (place, depth) = (&own.place, own.depth());
    let drift = middle(own).zip(middle(before)).filter(|_| place.id.run == before.place.id.run);
    let drift = drift.map_or(RESTART * depth, |(own, before)| own - before).max(BEST * place.settings.voxel);
    let own_from_pivot = Pose::at(own.marks.first().map_or([0.0; 3], |first| first.pose.translation()).into());
    (!place.after_jump).then(|| Link {
        kind: LinkKind::Odometry,
        other: Some(before.place.id),
        other_from_pivot: before.own_from_odom(place.id.run) * place.odom_from_submap * own_from_pivot,
        own_from_pivot,
        information: Matrix6::from_diagonal(&deviations(drift, depth).map(|deviation| deviation.powi(-2))),
        standing: Standing::Kept,
    })
}

/// How far the poses that were given are believed over what tracking made of them, from 0 to 1, with the `before_from_own`
/// that they give. They are, unless they differ from it by more than tracking itself drifts. So good poses come to no harm.
pub(super) fn as_given(own: &Situation, before: &Situation) -> Option<(f64, Pose)> {
    let (start, end, depth) = (&before.place, &own.place, before.depth());
    if end.after_jump || start.id.run != end.id.run || start.refined_from_given == end.refined_from_given {
        return None;
    }
    let tracked = start.odom_from_submap.inverse() * end.odom_from_submap;
    let given = start.odom_from_submap.inverse()
        * start.refined_from_given
        * end.refined_from_given.inverse()
        * end.odom_from_submap;
    let first = own.marks.first()?.pose;
    let path = Vec::from_iter(before.own_marks().iter().map(|mark| mark.pose).chain([tracked * first]));
    let way: f64 = path.array_windows().map(|[a, b]| a.way_to(b, depth)).sum();
    let (shift, turn) = (tracked * first).separation(&(given * first));
    let gap = shift.hypot(turn * depth) / (TRACKING_DRIFT * way).max(BEST * end.settings.voxel);
    Some((((DISSENT[1] - gap) / (DISSENT[1] - DISSENT[0])).clamp(0.0, 1.0), given))
}

/// A link as the graph takes it. Submaps bend to the link as it is, so that they still meet.
pub(super) fn tempered(link: &Link, own: &Situation, before: Option<&Situation>) -> Link {
    let before = before.filter(|before| link.kind == LinkKind::Odometry && link.other == Some(before.place.id));
    before.and_then(|before| as_given(own, before)).map_or(*link, |(share, given)| Link {
        other_from_pivot: link.other_from_pivot.interpolate(&(given * link.own_from_pivot), share),
        ..*link
    })
}

/// Marks a submap as taken in, and links it to the one before, which it returns.
pub(super) fn link(atlas: &Atlas, submap: &Submap) -> Option<Arc<Submap>> {
    let (place, before) = (submap.place, atlas.before(&submap.place));
    let link = before.as_ref().and_then(|before| measured(&submap.situation(), &before.situation()));
    submap.amend(|situation| {
        situation.linked = true;
        situation.links.extend(link);
    });
    before.filter(|before| link.is_some() && before.place.id.run == place.id.run)
}

/// Adjusts a submap's keyframes behind the last of the one before. The move of the middle one goes into their link, and
/// the rest stays with each keyframe.
pub(super) fn adjust(submap: &Submap, before: Option<&Submap>) -> Result<()> {
    let (own, mut stations, mut doubt) = (submap.situation(), Vec::new(), None);
    let mut add = |submap: &Submap, number: usize, mark: &Mark, pose: Pose| {
        let step = mark.doubt - doubt.replace(mark.doubt).unwrap_or(mark.doubt);
        let doubt = (SHORT_TERM * step).max(0.1 * BEST * own.place.settings.voxel);
        stations.push(Station { keyframe: submap.keyframes.nth(number)?, pose, doubt });
        Ok(stations.len())
    };
    let mut held = 0;
    if let Some((before, situation)) = before.map(|before| (before, before.situation())) {
        let own_from_before = (situation.own_from_odom(own.place.id.run) * own.place.odom_from_submap).inverse();
        for (number, mark) in situation.own_marks().iter().enumerate().rev().take(OVERLAP).rev() {
            held = add(before, number, mark, own_from_before * mark.adjusted())?;
        }
    }
    let marks = own.own_marks();
    marks.iter().enumerate().try_for_each(|(number, mark)| add(submap, number, mark, mark.pose).map(drop))?;
    if marks.iter().all(|mark| mark.is_laser) || marks.len() > 64 || own.is_rigid() {
        return Ok(());
    }
    let poses = crate::place::adjust(&stations, held.max(1));
    let moves = Vec::from_iter(poses[held..].iter().zip(marks).map(|(pose, mark)| *pose * mark.pose.inverse()));
    let whole = if held > 0 { moves[moves.len() / 2] } else { Pose::identity() };
    submap.amend(|situation| {
        situation.marks.iter_mut().zip(moves).for_each(|(mark, own)| mark.adjustment = whole.inverse() * own);
        for link in situation.links.iter_mut().filter(|link| link.kind == LinkKind::Odometry) {
            link.other_from_pivot = link.other_from_pivot * link.own_from_pivot.inverse() * whole * link.own_from_pivot;
        }
    });
    Ok(())
}
