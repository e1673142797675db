//! Keeps the map consistent: ties each finished submap to the others, solves their graph, and picks those to merge.
//!
//! All that lasts is in the submaps' situations, so after a restart it goes on where it was. It takes submaps in the
//! order of their serial numbers, and unless it is hurried its result does not depend on how far the writer has come.

mod bend;
mod candidates;
mod loops;
mod neighbours;
mod odometry;
mod outside;
mod shape;
mod solution;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::candidates::Refusals;
use self::loops::Memory;
pub(crate) use self::outside::{Closure, Moment, Position};
use self::shape::Shape;
pub(crate) use self::solution::Diagram;
use self::solution::Solution;
use crate::atlas::{Atlas, LinkKind, Pulse, Submap};
use crate::config::{BackendSettings, Correct, WhenFull};
use crate::graph::Standing;
use crate::{Config, Result};

/// After a loop has closed, this many earlier submaps are registered again, since they may now meet others.
const REVISITED: usize = 2;

/// The state of a map's graph.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct GraphSize {
    /// Loops and outside closures that are believed, and those that are not.
    pub closures: u64,
    pub dropped_closures: u64,
    pub merged: u64,
    /// Finished submaps that it does not have yet.
    pub waiting: u64,
}

impl GraphSize {
    pub fn of(atlas: &Atlas) -> Self {
        atlas.survey().iter().fold(Self::default(), |size, (submap, situation)| {
            let count = |standing| {
                situation.links.iter().filter(|link| link.kind.is_closure() && link.standing == standing).count() as u64
            };
            Self {
                closures: size.closures + count(Standing::Kept) + u64::from(situation.spent_closures),
                dropped_closures: size.dropped_closures + count(Standing::Dropped),
                merged: size.merged + u64::from(situation.host.is_some()),
                waiting: size.waiting + u64::from(!situation.linked && submap.is_finished()),
            }
        })
    }
}

pub(crate) struct Backend {
    atlas: Arc<Atlas>,
    settings: BackendSettings,
    /// The store's quota, if the oldest submaps are forgotten there.
    rolling_quota: Option<u64>,
    /// The last one, unless no submap may move.
    solution: Option<Solution>,
    memory: Memory,
    refusals: Refusals,
    /// What the last solve took.
    pub solve_time: Duration,
    /// Other submaps wait, so each gets fewer links and no second look, and its last solve is left to the next.
    pub hurried: bool,
}

impl Backend {
    pub fn new(atlas: Arc<Atlas>, config: &Config) -> Self {
        let rolling_quota = config.store.quota.filter(|_| config.store.when_full == WhenFull::ForgetOldest);
        let (solution, memory, refusals, solve_time) = Default::default();
        Self { atlas, settings: config.backend, rolling_quota, solution, memory, refusals, solve_time, hurried: false }
    }

    /// Takes in the next finished submap, or else any links that were given. False if there was nothing to do.
    /// `begun` is called with a submap in hand.
    pub fn step(&mut self, begun: Pulse, pulse: Pulse) -> Result<bool> {
        let survey = self.atlas.survey();
        if let Some((submap, _)) = survey.iter().find(|(submap, it)| !it.linked && submap.is_finished()) {
            return self.take_in(submap, begun, pulse).map(|()| true);
        }
        let is_new = survey.iter().flat_map(|(_, it)| &it.links).any(|link| link.standing == Standing::New);
        Ok(is_new && self.solve(pulse).is_some_and(|solution| solution.news))
    }

    /// If it fails or panics, the submap keeps the links that it has by then.
    fn take_in(&mut self, submap: &Arc<Submap>, begun: Pulse, pulse: Pulse) -> Result<()> {
        let before = odometry::link(&self.atlas, submap);
        begun();
        submap.signatures()?;
        if submap.place.held || !self.solves() {
            self.solve(pulse);
            return Ok(());
        }
        odometry::adjust(submap, before.as_deref())?;
        self.solve(pulse);
        let shape = Shape::of(submap)?;
        let closes = self.settings.loops && self.close_loops(&shape, pulse)?;
        if closes {
            self.solve(pulse);
        }
        let mut added = self.register(&shape, pulse)?;
        drop(shape);
        if self.hurried {
            return Ok(());
        }
        if submap.situation().links.iter().any(|link| link.kind == LinkKind::Loop && link.standing == Standing::Kept) {
            for earlier in self.before(submap).take(REVISITED).filter(|it| !it.place.held).collect::<Vec<_>>() {
                added |= self.has_strangers(&earlier) && self.register(&Shape::of(&earlier)?, pulse)?;
            }
        }
        if added {
            self.solve(pulse);
        }
        Ok(())
    }

    fn solves(&self) -> bool {
        matches!(self.settings.correct, Correct::Auto | Correct::On)
    }

    fn solve(&mut self, pulse: Pulse) -> Option<&Solution> {
        let start = Instant::now();
        self.solution = None;
        self.solution = self.solves().then(|| Solution::find(&self.atlas)).flatten();
        self.solve_time = start.elapsed();
        pulse();
        self.solution.as_ref()
    }

    /// The submaps that odometry leads back to with no jump and that have their own voxels, the latest first.
    fn before(&self, submap: &Submap) -> impl Iterator<Item = Arc<Submap>> + use<> {
        let (place, mut jumped) = (submap.place, submap.place.after_jump);
        let earlier = self
            .atlas
            .submaps()
            .into_iter()
            .rev()
            .filter(move |it| it.place.serial < place.serial && it.place.frame == place.frame);
        earlier
            .take_while(move |it| !std::mem::replace(&mut jumped, it.place.after_jump))
            .take_while(|it| it.situation().host.is_none())
    }
}
