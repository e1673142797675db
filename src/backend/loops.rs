//! Finds the earlier visits of a submap's place.
//!
//! Signatures find them however large the drift. A find must hold for the features, for the depth, and for the two
//! whole submaps with their free space. Where that finds none, a camera's keyframes are held against the view of the
//! submap that the graph puts there.

use std::sync::Arc;

use nalgebra::{Isometry3, Matrix6, Vector3};
use rayon::prelude::*;

use super::{Backend, Shape};
use crate::atlas::{LinkKind, Pulse, Situation, Submap};
use crate::place::{Find, Fit, Recall, Search, Vocabulary, deviations, locate, register};
use crate::{Pose, Result};

/// The most finds of one submap that may fail the dense check, and the most loops to one part of the graph.
const FAILURES: usize = 3;
const LOOPS: usize = 2;
/// In a hurry, so many finds are followed up, and one submap in so many is looked for within its own part.
const HURRIED_FINDS: usize = 16;
const HURRIED_EVERY: u32 = 4;
/// The submaps whose signatures are open at once.
const BATCH: usize = 16;
/// The least agreement of two submaps within a part of the graph, and of two that would join parts: no odometry could
/// contradict those. For lasers, and for cameras, whose features and views have agreed by then.
const AGREEMENTS: [[f64; 2]; 2] = [[0.8, 0.85], [0.6, 0.7]];
/// Likewise the least share of one that meets the other, and the fewest features that fit.
const OVERLAPS: [f64; 2] = [0.1, 0.2];
const FEATURES: [usize; 2] = [20, 40];
/// The least share of a keyframe that a view must explain, and the least share of their common pixels.
const VIEW: [f64; 2] = [0.3, 0.75];
/// The error of a pose from features, and of one from the graph that a view can still mend, as shares of the depth.
const DOUBTS: [f64; 2] = [0.02, 0.1];

/// What has been learnt of the map's words.
#[derive(Default)]
pub(super) struct Memory {
    /// With the map's epoch.
    vocabulary: Option<(u64, Vocabulary)>,
    next_serial: u64,
}

/// A guess of how another submap lies.
struct Lead {
    other: Arc<Submap>,
    own_from_other: Pose,
    /// The keyframe that says so, unless it is a laser's, and the features that bear it out.
    keyframe: Option<usize>,
    features: usize,
}

impl Backend {
    /// True if the submap has gained a link.
    pub(super) fn close_loops(&mut self, shape: &Shape, pulse: Pulse) -> Result<bool> {
        let (own_part, mut parts) = (shape.situation.placement.part, Vec::new());
        let (mut leads, mut failures) = (self.leads(shape, pulse)?, 0);
        let loops = if self.hurried { 1 } else { LOOPS };
        leads.sort_by_key(|lead| lead.other.situation().placement.part == own_part);
        for lead in leads {
            let part = lead.other.situation().placement.part;
            let joins = usize::from(part != own_part);
            let is_worth_it = lead.keyframe.is_none() || lead.features >= FEATURES[joins];
            if failures < FAILURES && is_worth_it && parts.iter().filter(|&&it| it == part).count() < loops {
                let fit = self.check(shape, &lead, joins)?.inspect(|fit| shape.link(&lead.other, LinkKind::Loop, fit));
                failures += usize::from(fit.is_none());
                parts.extend(fit.map(|_| part));
                pulse();
            }
        }
        Ok(!parts.contains(&own_part) && !self.skims(&shape.submap) && self.look_back(shape)? || !parts.is_empty())
    }

    /// Whether a submap is looked for only in the parts of the graph that its own is not tied to.
    fn skims(&self, submap: &Submap) -> bool {
        self.hurried && !submap.place.id.number.is_multiple_of(HURRIED_EVERY)
    }

    fn search(&mut self, submap: &Arc<Submap>, pulse: Pulse) -> Result<(Vec<Find>, Vec<Arc<Submap>>)> {
        let (mut others, recent) = (self.atlas.submaps(), Vec::from_iter(self.before(submap).take(2)));
        others.retain(|other| other.place.serial <= submap.place.serial && other.situation().host.is_none());
        let (epoch, skims, memory) = (self.atlas.epoch(), self.skims(submap), &mut self.memory);
        memory.vocabulary.take_if(|(known, _)| *known != epoch);
        let (_, vocabulary) = memory.vocabulary.get_or_insert_with(|| (epoch, Vocabulary::new()));
        for other in others.iter().filter(|other| other.place.serial >= memory.next_serial) {
            vocabulary.learn(&*other.signatures()?);
            pulse();
        }
        memory.next_serial = submap.place.serial + 1;
        others.retain(|other| !recent.iter().chain([submap]).any(|it| Arc::ptr_eq(it, other)));
        if skims {
            others.retain(|other| other.situation().placement.part != submap.situation().placement.part);
        }
        let (own, mut finds) = (submap.signatures()?, Vec::new());
        let search = Search::new(vocabulary, &own);
        for (first, batch) in (0..).step_by(BATCH).zip(others.chunks(BATCH)) {
            let batch = (first..).zip(batch).map(|(number, other)| Ok((number, other.signatures()?)));
            search.look(&batch.collect::<Result<Vec<_>>>()?, &mut finds);
            pulse();
        }
        finds.truncate(if self.hurried { HURRIED_FINDS } else { usize::MAX });
        Ok((finds, others))
    }

    /// At most one for each other submap and kind of sensor, the likeliest first.
    fn leads(&mut self, shape: &Shape, pulse: Pulse) -> Result<Vec<Lead>> {
        let ((finds, others), mut leads) = (self.search(&shape.submap, pulse)?, Vec::new());
        let pair =
            |find: &Find| Ok([shape.submap.keyframes.nth(find.own)?, others[find.submap].keyframes.nth(find.other)?]);
        let pairs: Vec<_> = finds.iter().map(pair).collect::<Result<_>>()?;
        let found = finds.par_iter().zip(pairs).map(|(find, [own, other])| match find.heading {
            Some(heading) => Some((Pose(Isometry3::rotation(Vector3::z() * -f64::from(heading))), 0)),
            None => locate(&own, &other),
        });
        for (&Find { own, submap, other: number, heading, .. }, found) in finds.iter().zip(found.collect::<Vec<_>>()) {
            let (other, eye) = (&others[submap], shape.situation.eye(own));
            leads.extend(found.map(|(eye_from_other, features)| Lead {
                other: Arc::clone(other),
                own_from_other: eye * eye_from_other * other.situation().eye(number).inverse(),
                keyframe: heading.is_none().then_some(own),
                features,
            }));
        }
        leads.sort_by_key(|lead| std::cmp::Reverse(lead.features));
        let mut best = Vec::<Lead>::new();
        for lead in leads {
            let Some(known) = best.iter_mut().find(|known| {
                Arc::ptr_eq(&known.other, &lead.other) && known.keyframe.is_some() == lead.keyframe.is_some()
            }) else {
                best.push(lead);
                continue;
            };
            let seen = Pose::at(shape.situation.marks[known.keyframe.unwrap_or(0)].anchor().into());
            if (known.own_from_other * lead.own_from_other.inverse() * seen).separation(&seen).0
                < DOUBTS[1] * shape.situation.depth()
            {
                known.features += lead.features;
            }
        }
        Ok(best)
    }

    fn check(&self, shape: &Shape, lead: &Lead, joins: usize) -> Result<Option<Fit>> {
        let mut view = None;
        if let Some(keyframe) = lead.keyframe {
            let found = recall(shape, &lead.other, &lead.own_from_other, (&[keyframe], DOUBTS[0]))?;
            let Some(fit) = found else { return Ok(None) };
            // The features hold what the depth leaves free.
            let depth = shape.situation.depth();
            let information =
                fit.information + Matrix6::from_diagonal(&deviations(DOUBTS[0] * depth, depth).map(|it| it.powi(-2)));
            view = Some(Fit { information, ..fit });
        }
        let (other, guess) = (Shape::of(&lead.other)?, view.map_or(lead.own_from_other, |view| view.fixed_from_moving));
        let Some(whole) = register(shape.field(), &other.outline.points, &guess, self.settings.sampling) else {
            return Ok(None);
        };
        let (pose, pivot) = (whole.fixed_from_moving, whole.fixed_from_pivot);
        let stayed = (pose * guess.inverse() * pivot).separation(&pivot).0 < 3.0 * shape.tolerance(&other);
        let share = whole.overlap * (other.outline.area() / shape.outline.area()).max(1.0);
        let least = AGREEMENTS[usize::from(view.is_some())][joins];
        let holds = share > OVERLAPS[joins]
            && if view.is_some() { stayed } else { whole.constrained == 6 }
            && shape.agreement(&other, &pose)? > least
            && other.agreement(shape, &pose.inverse())? > least;
        Ok(holds.then(|| view.unwrap_or(whole)))
    }

    /// Closes a loop of small drift, where keyframes come back to the viewpoints of a neighbour.
    fn look_back(&self, shape: &Shape) -> Result<bool> {
        let (own, before) = (&shape.situation, self.before(&shape.submap).next().map(|it| it.place.id));
        for (other, _) in self.neighbours(&shape.submap).into_iter().filter(|(other, _)| Some(other.place.id) != before)
        {
            let guess = own.pose().inverse() * other.situation().pose();
            let keyframes = returning(own, &other.situation(), &guess);
            if !keyframes.is_empty() && self.is_within_reach(shape, &other) {
                let fit = recall(shape, &other, &guess, (&keyframes, DOUBTS[1]))?;
                return Ok(fit.inspect(|fit| shape.link(&other, LinkKind::Loop, fit)).is_some());
            }
        }
        Ok(false)
    }
}

/// The three keyframes of a camera that come nearest to another submap's viewpoints, in their order.
fn returning(own: &Situation, other: &Situation, own_from_other: &Pose) -> Vec<usize> {
    let remoteness = |number: usize| {
        let (mark, others) = (&own.marks[number], other.marks.iter().filter(|mark| !mark.is_laser));
        let apart = others
            .map(|it| (*own_from_other * it.pose).separation(&mark.pose))
            .map(|(shift, turn)| shift / mark.depth + turn);
        Some((apart.fold(f64::INFINITY, f64::min), number)).filter(|&(apart, _)| apart < 0.6 && !mark.is_laser)
    };
    let mut near = Vec::from_iter((0..own.marks.len()).filter_map(remoteness));
    near.sort_by(|a, b| a.0.total_cmp(&b.0));
    near.truncate(3);
    near.sort_by_key(|&(_, number)| number);
    near.into_iter().map(|(_, number)| number).collect()
}

/// The best fit of another submap's view to one of some keyframes.
fn recall(
    shape: &Shape,
    other: &Submap,
    own_from_other: &Pose,
    (keyframes, doubt): (&[usize], f64),
) -> Result<Option<Fit>> {
    let (volume, situation, mut best) = (other.voxels.read()?, other.situation(), None::<Fit>);
    let mut view = Recall::new(&volume, other.place.settings);
    for &number in keyframes {
        let (keyframe, eye) = (shape.submap.keyframes.nth(number)?, shape.situation.eye(number));
        let seen = own_from_other.inverse().transform(shape.situation.marks[number].anchor());
        let fused_from_other = situation.correction_near(seen).inverse();
        view.look(&keyframe, fused_from_other * own_from_other.inverse() * eye)?;
        let found = view.align(&keyframe, doubt);
        let Some((fit, _)) = found.filter(|&(fit, agreement)| fit.overlap > VIEW[0] && agreement > VIEW[1]) else {
            continue;
        };
        if best.is_none_or(|best| (fit.constrained, fit.overlap) > (best.constrained, best.overlap)) {
            best = Some(Fit {
                fixed_from_moving: eye * fit.fixed_from_moving * fused_from_other,
                fixed_from_pivot: eye * fit.fixed_from_pivot,
                ..fit
            });
        }
    }
    Ok(best)
}
