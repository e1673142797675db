//! Registers a submap with those that the graph puts near it.

use std::sync::Arc;

use rayon::prelude::*;

use super::{Backend, Shape, odometry};
use crate::atlas::{LinkKind, Pulse, Situation, Submap};
use crate::geometry::motion;
use crate::graph::Standing;
use crate::place::{Fit, deviations, loosened, register, spread_of};
use crate::{Pose, Result};

/// The most partners among the submaps just before it, and among all others.
const PARTNERS: [usize; 2] = [3, 4];
/// The least share of a partner that must meet it, and the least agreement.
const OVERLAP: f64 = 0.05;
const AGREEMENT: f64 = 0.6;
/// The drift that a registration may miss, in that which it finds: of the same kind, and of any other.
const UNSEEN: [f64; 2] = [1.5, 0.3];

fn is_registered(a: &Situation, b: &Situation) -> bool {
    let leads = |from: &Situation, to: &Situation| {
        from.links.iter().any(|it| {
            it.kind == LinkKind::Registration && it.other == Some(to.place.id) && it.standing != Standing::Dropped
        })
    };
    leads(a, b) || leads(b, a)
}

/// Two submaps of one pass saw what they share from near their common end, where they have drifted alike. So their
/// registration finds only a part of the drift between their middles, and what it finds tells how much more there may be.
fn allowing_for_drift(fit: Fit, own: &Situation, by_odometry: &Pose) -> Fit {
    let pivot = fit.fixed_from_pivot;
    let found = motion(&(pivot.inverse() * fit.fixed_from_moving * by_odometry.inverse() * pivot).0);
    let size = found.component_div(&deviations(1.0, own.depth())).norm();
    let covariance = found * found.transpose() * UNSEEN[0].powi(2) + spread_of(UNSEEN[1] * size, own.depth());
    Fit { information: loosened(&fit.information, &covariance), ..fit }
}

impl Backend {
    /// The earlier submaps of its part whose boxes meet its own, the nearest first, and whether each came just before.
    pub(super) fn neighbours(&self, submap: &Submap) -> Vec<(Arc<Submap>, bool)> {
        let (own, recent) = (submap.situation(), Vec::from_iter(self.before(submap).take(PARTNERS[0])));
        let bounds = |submap: &Submap, situation: &Situation| Some(submap.bounds()?.moved(&situation.pose()));
        let (own_bounds, focus, mut near) = (bounds(submap, &own), own.focus(), self.atlas.survey());
        near.retain(|(other, it)| {
            let meets = || bounds(other, it).zip(own_bounds).is_some_and(|(a, b)| a.meets(&b));
            other.place.serial < submap.place.serial && it.placement.part == own.placement.part && meets()
        });
        near.sort_by_cached_key(|(_, it)| it.focus().separation(&focus).0.to_bits());
        let mut room = if self.hurried { [1; 2] } else { PARTNERS };
        let partner = |(other, _): (Arc<Submap>, _)| {
            let is_recent = recent.iter().any(|it| Arc::ptr_eq(it, &other));
            let room = &mut room[usize::from(!is_recent)];
            room.checked_sub(1).map(|left| *room = left).map(|()| (other, is_recent))
        };
        near.into_iter().filter_map(partner).collect()
    }

    /// Whether it has neighbours from another visit, and is registered with none of them.
    pub(super) fn has_strangers(&self, submap: &Submap) -> bool {
        let others = Vec::from_iter(self.neighbours(submap).into_iter().filter(|(_, is_recent)| !is_recent));
        !others.is_empty() && !others.iter().any(|(other, _)| is_registered(&submap.situation(), &other.situation()))
    }

    /// Whether the graph has two submaps so near their places that registration would find them.
    pub(super) fn is_within_reach(&self, shape: &Shape, other: &Submap) -> bool {
        let doubt = self.solution.as_ref().and_then(|solution| solution.doubt(&shape.situation, other.place.id));
        doubt.is_some_and(|doubt| doubt < shape.field().reach())
    }

    /// True if it has gained a link.
    pub(super) fn register(&self, shape: &Shape, pulse: Pulse) -> Result<bool> {
        let (own, mut added) = (shape.submap.situation(), false);
        let given = self.before(&shape.submap).next().and_then(|before| {
            let (share, before_from_own) = odometry::as_given(&own, &before.situation())?;
            (share > 0.5).then(|| (before.place.id, before_from_own.inverse()))
        });
        let mut partners = Vec::new();
        for (other, is_recent) in self.neighbours(&shape.submap) {
            if is_recent && given.is_some_and(|(before, _)| before != other.place.id)
                || is_registered(&own, &other.situation())
                || !self.is_within_reach(shape, &other)
            {
                continue;
            }
            partners.push((Shape::of(&other)?, is_recent));
            pulse();
        }
        if partners.is_empty() {
            return Ok(false);
        }
        let (field, sampling) = (shape.field(), self.settings.sampling);
        let fits = partners.par_iter().map(|(other, _)| {
            let guess = own.pose().inverse() * other.situation.pose();
            register(field, &other.outline.points, &guess, sampling).filter(|fit| fit.overlap > OVERLAP)
        });
        for (fit, (other, is_recent)) in fits.collect::<Vec<_>>().into_iter().zip(partners) {
            let agreement = fit.map(|fit| shape.agreement(&other, &fit.fixed_from_moving)).transpose()?;
            if let Some(fit) = fit.filter(|_| agreement > Some(AGREEMENT)) {
                let fit = match (is_recent, given) {
                    (false, _) => fit,
                    (true, None) => {
                        let other_from_own =
                            other.situation.own_from_odom(own.place.id.run) * own.place.odom_from_submap;
                        allowing_for_drift(fit, &own, &other_from_own.inverse())
                    }
                    // It would bring tracking's drift back, so it only says how sure the given poses are.
                    (true, Some((_, given))) => {
                        Fit { fixed_from_moving: given, ..allowing_for_drift(fit, &own, &given) }
                    }
                };
                shape.link(&other.submap, LinkKind::Registration, &fit);
                added = true;
            }
            pulse();
        }
        Ok(added)
    }
}
