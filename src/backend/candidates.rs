//! Picks the submaps that repeat others and lie surely enough to be merged into them (Millane et al., 2018).

use std::collections::HashMap;
use std::sync::Arc;

use super::{Backend, Shape, Solution};
use crate::atlas::{Pulse, Situation, Submap};
use crate::place::{overlap, shared_landmarks};
use crate::{Pose, Result};

/// A search ends with the guest at which it has recovered the covariance of so many pairs.
const TRIES: usize = 12;
/// The least share of the smaller of two that the other repeats, and the least share of that which lies close.
const REPEATED: f64 = 0.5;
const CLOSE: f64 = 0.8;

/// A pair that the graph is not sure of is tried again after about this many more submaps.
const UNSURE_FOR: u64 = 4;

/// A pair as it was when it did not qualify.
#[derive(Clone, Copy)]
struct Refusal {
    newest: [u64; 2],
    host_from_guest: Pose,
    /// The round in which the graph was not sure of it, if that is why.
    round: Option<u64>,
}

/// By the pairs' serial numbers.
#[derive(Default)]
pub(super) struct Refusals(HashMap<[u64; 2], Refusal>);

/// How far apart two surfaces may lie and still be merged, in metres.
fn tolerance(situation: &Situation) -> f64 {
    (1.5 * situation.place.settings.voxel).max(0.008 * situation.depth())
}

/// Where a submap's sensor was, in the map's frame.
struct Haunt {
    centre: Pose,
    radius: f64,
    depth: f64,
}

impl Haunt {
    fn of(situation: &Situation) -> Self {
        let centre = Pose::at(situation.centre().into());
        let radius = situation.own_marks().iter().fold(0.0, |most, mark| mark.pose.separation(&centre).0.max(most));
        Self { centre: situation.pose() * centre, radius, depth: situation.depth() }
    }

    /// Whether a guest's sensor was where this host's was. That keeps a host from growing along the whole way.
    fn has(&self, guest: &Self) -> bool {
        let distance = (self.centre.0.translation.vector - guest.centre.0.translation.vector).norm();
        distance < 1.5 * self.radius.max(guest.radius) + 0.25 * guest.depth
    }
}

/// The landmarks that each of the guest's keyframes shares with the host's nearest.
fn covisibility(host: &Submap, guest: &Submap) -> Result<usize> {
    let (own, other, mut count) = (guest.situation(), host.situation(), 0);
    for (number, mark) in own.marks.iter().enumerate().filter(|(_, mark)| !mark.is_laser) {
        let eye = other.pose().inverse() * own.pose() * own.eye(number);
        let apart = |at: &usize| {
            Some(other.marks[*at].pose.separation(&eye)).map_or(0.0, |(shift, turn)| shift + turn * mark.depth)
        };
        if let Some(at) = (0..other.marks.len()).min_by(|a, b| apart(a).total_cmp(&apart(b))) {
            count += shared_landmarks(
                &*host.keyframes.nth(at)?,
                &*guest.keyframes.nth(number)?,
                &(other.eye(at).inverse() * eye),
            )
            .len();
        }
    }
    Ok(count)
}

/// The share of the smaller that the other repeats; 0 if they are too far apart there.
fn repetition(host: &Shape, guest: &Shape) -> f64 {
    let pose = guest.situation.pose().inverse() * host.situation.pose();
    let [close, near] = [1.0, 3.0]
        .map(|times| overlap(guest.field(), &host.outline.points, &pose, times * tolerance(&guest.situation)));
    if close > CLOSE * near { near * (host.outline.area() / guest.outline.area()).max(1.0) } else { 0.0 }
}

impl Backend {
    /// The submaps that may be merged. The last of each odometry is spared until all is `over`, since the next builds on
    /// it. Where the quota forgets the oldest, those in the older half of it are too, or new frames would go with them.
    fn free(&self, over: bool) -> Vec<(Arc<Submap>, Arc<Situation>)> {
        let (mut free, mut newer) = (self.atlas.survey(), 0);
        free.retain(|(_, it)| it.linked);
        let is_old = |(submap, _): &(Arc<Submap>, _)| {
            newer += submap.stored();
            self.rolling_quota.is_some_and(|quota| newer > quota / 2)
        };
        free.drain(..free.iter().rposition(is_old).map_or(0, |last| last + 1));
        let last: HashMap<_, _> = free.iter().map(|(_, it)| (it.place.frame, it.place.serial)).collect();
        free.retain(|(submap, it)| {
            !it.handed_over && submap.bounds().is_some() && (over || last[&it.place.frame] != it.place.serial)
        });
        free
    }

    /// A host and its guest.
    pub fn next_merge(&mut self, over: bool, pulse: Pulse) -> Result<Option<[Arc<Submap>; 2]>> {
        let free = self.free(over);
        let is_free = |serial: &u64| free.binary_search_by_key(serial, |(submap, _)| submap.place.serial).is_ok();
        let round = free.last().filter(|_| !over).map_or(u64::MAX, |(last, _)| last.place.serial / UNSURE_FOR);
        self.refusals.0.retain(|pair, refusal| pair.iter().all(is_free) && refusal.round.is_none_or(|it| it == round));
        let (haunts, mut tries) = (Vec::from_iter(free.iter().map(|(_, it)| Haunt::of(it))), 0);
        for (at, (guest, own)) in free.iter().enumerate().rev() {
            if tries >= TRIES && !over {
                break;
            }
            let (mut hosts, kind) =
                (Vec::new(), |it: &Situation| (it.placement.part, it.place.settings, it.place.cell));
            for ((host, other), _) in free[..at].iter().zip(&haunts).filter(|(_, haunt)| haunt.has(&haunts[at])) {
                let (pair, newest) = ([other.place.serial, own.place.serial], [other.newest, own.newest]);
                let state = Refusal { newest, host_from_guest: other.pose().inverse() * own.pose(), round: None };
                let holds = |old: &Refusal| {
                    old.newest == newest
                        && old.host_from_guest.separation(&state.host_from_guest).0 <= tolerance(own) / 2.0
                };
                // Farther off, its voxels would lose their precision in the host's frame.
                let is_near = state.host_from_guest.0.translation.vector.norm() <= 1e5 * own.place.settings.voxel;
                if kind(own) != kind(other)
                    || !is_near
                    || self.refusals.0.get(&pair).is_some_and(holds)
                    || hosts.len() == TRIES
                {
                    continue;
                }
                tries += 1;
                match self.is_sure(other, own) {
                    true => hosts.push((host, (pair, state))),
                    false => _ = self.refusals.0.insert(pair, Refusal { round: Some(round), ..state }),
                }
                pulse();
            }
            let (shape, mut fit) = (if hosts.is_empty() { continue } else { Shape::of(guest)? }, Vec::new());
            for (host, (pair, state)) in hosts {
                match repetition(&Shape::of(host)?, &shape) {
                    ..REPEATED => _ = self.refusals.0.insert(pair, state),
                    repetition => fit.push((host, repetition)),
                }
                pulse();
            }
            let mut best = None;
            for &(host, repetition) in &fit {
                let weight = (if fit.len() > 1 { covisibility(host, guest)? } else { 0 }, repetition);
                if best.is_none_or(|(most, _)| weight > most) {
                    best = Some((weight, host));
                }
            }
            if let Some((_, host)) = best {
                return Ok(Some([host, guest].map(Arc::clone)));
            }
        }
        Ok(None)
    }

    fn is_sure(&self, host: &Situation, guest: &Situation) -> bool {
        let is_sure = |solution: &Solution| solution.is_sure(guest, host.place.id, tolerance(guest));
        host.place.held && guest.place.held || self.solution.as_ref().is_some_and(is_sure)
    }
}
