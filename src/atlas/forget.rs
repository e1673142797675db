//! Drops the oldest submap, and keeps together the frames that it tied.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Atlas, Forgotten, Link, LinkKind, Situation, Submap};
use crate::Pose;
use crate::graph::Standing;
use crate::place::spread_of;

/// The standard deviation in metres of a link that stands in for a forgotten submap, and the distance at which its turn
/// amounts to as much. It is so loose that it counts only where nothing else does.
const LOOSE: [f64; 2] = [0.3, 3.0];

impl Atlas {
    /// It is spared while frames are fused into it.
    pub fn forget_oldest(&self) -> Option<Arc<Submap>> {
        self.publish(|version| {
            let mut roster = self.roster.write();
            roster.submaps.first().filter(|submap| submap.is_finished())?;
            let submap = roster.submaps.remove(0);
            tie_heirs(&submap.situation(), &roster.submaps);
            roster.bygones.add(&submap.situation().robot, submap.place.id);
            self.space_version.fetch_add(1, SeqCst);
            roster.forget_guests(version, &submap.place);
            roster.forget(version, Forgotten { id: submap.place.id, into: None });
            Some(submap)
        })
    }
}

/// `gone_from_own`, if the two are in one odometry frame or something ties them.
fn tie(gone: &Situation, own: &Situation) -> Option<Pose> {
    let link = |standing| own.links.iter().find(|it| it.other == Some(gone.place.id) && it.standing == standing);
    let is_guest = own.host.is_some_and(|(host, _)| host == gone.place.id);
    if own.place.frame == gone.place.frame || is_guest || link(Standing::Kept).is_some() {
        return Some(gone.pose().inverse() * own.pose());
    }
    link(Standing::New).map(|link| link.other_from_pivot * link.own_from_pivot.inverse())
}

/// Of each odometry frame, the first submap that was tied to the one that is gone gets a link to the first of all such.
fn tie_heirs(gone: &Situation, rest: &[Arc<Submap>]) {
    let mut frames = HashSet::new();
    let tied = rest.iter().filter_map(|submap| Some((submap, tie(gone, &submap.situation())?)));
    let mut heirs = tied.filter(|(submap, _)| frames.insert(submap.place.frame));
    let Some((first, gone_from_first)) = heirs.next() else { return };
    for (submap, gone_from_own) in heirs {
        submap.amend(|situation| {
            let own_from_pivot = Pose::at(situation.centre().into());
            let mut other_from_pivot = gone_from_first.inverse() * gone_from_own * own_from_pivot;
            other_from_pivot.0.rotation.renormalize();
            situation.links.push(Link {
                kind: LinkKind::Registration,
                other: Some(first.place.id),
                other_from_pivot,
                own_from_pivot,
                information: spread_of(LOOSE[0].recip(), LOOSE[1].recip()),
                standing: Standing::New,
            });
        });
    }
}
