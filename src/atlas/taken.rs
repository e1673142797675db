//! Which of its robots' submaps a station's map has taken, so that it takes none twice.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{Atlas, SubmapId};

/// By robot and run: the robot's name, and the last submap that the quota has forgotten.
#[derive(Clone, Default)]
pub(crate) struct Bygones(BTreeMap<(u32, u64), (Arc<str>, u32)>);

impl Bygones {
    /// The daemon's own submaps never come again, and are not noted.
    pub fn add(&mut self, name: &Arc<str>, SubmapId { robot, run, number }: SubmapId) {
        if robot > 0 {
            let (_, last) = self.0.entry((robot, run)).or_insert((Arc::clone(name), number));
            *last = number.max(*last);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, SubmapId)> {
        self.0.iter().map(|(&(robot, run), &(ref name, number))| (name, SubmapId { robot, run, number }))
    }
}

impl Atlas {
    pub fn bygones(&self) -> Bygones {
        self.roster.read().bygones.clone()
    }

    /// The number of each robot that the map has had a submap of.
    pub fn robots(&self) -> BTreeMap<Arc<str>, u32> {
        let (bygones, survey) = (self.bygones(), self.survey());
        let present = survey.iter().map(|(submap, situation)| (&situation.robot, submap.place.id));
        bygones
            .iter()
            .chain(present)
            .filter(|(_, id)| id.robot > 0)
            .map(|(name, id)| (Arc::clone(name), id.robot))
            .collect()
    }

    /// A robot's submaps, forgotten ones too, as runs and their numbers. They are in order, and do not touch.
    pub fn taken(&self, robot: u32) -> Vec<(u64, RangeInclusive<u32>)> {
        let roster = self.roster.read();
        let past = roster.bygones.iter().map(|(_, id)| (id, 0));
        let present = roster.submaps.iter().map(|submap| (submap.place.id, submap.place.id.number));
        let own = past.chain(present).filter(|(id, _)| id.robot == robot);
        let mut spans = Vec::from_iter(own.map(|(id, first)| (id.run, first, id.number)));
        drop(roster);
        spans.sort_unstable();
        spans.dedup_by(|(run, first, last), (run_before, _, last_before)| {
            let touches = run == run_before && *first <= last_before.saturating_add(1);
            if touches {
                *last_before = *last.max(last_before);
            }
            touches
        });
        spans.into_iter().map(|(run, first, last)| (run, first..=last)).collect()
    }

    pub fn has_taken(&self, id: SubmapId) -> bool {
        let roster = self.roster.read();
        roster.bygones.0.get(&(id.robot, id.run)).is_some_and(|&(_, last)| id.number <= last)
            || roster.submaps.iter().rev().any(|submap| submap.place.id == id)
    }
}
