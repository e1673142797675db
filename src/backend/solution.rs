//! The graph of a map's submaps, and what its solution does to them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use nalgebra::{Matrix3, Matrix6, Vector3};

use super::{bend, odometry};
use crate::Pose;
use crate::atlas::{Atlas, Link, LinkKind, Placement, Situation, Submap, SubmapId};
use crate::geometry::{Groups, Warp};
use crate::graph::{Certainty, Factor, Freedom, Graph, Measure, Node, Parts, Standing};
use crate::place::{deviations, loosened};

/// What the rest may give up for a closure, and for a registration, which only confirms its first guess.
const WORTHS: [f64; 2] = [40.0, 8.0];
/// The tilt between two submaps that are taken as level, in radians.
const TILT: f64 = 0.005;
/// Of the links that merged submaps have between the same two hosts, this many of each kind stay.
const PARALLEL: usize = 4;
/// This many submaps must bear out a tie between two stretches of odometry before any merge rests on it.
const WITNESSES: usize = 2;

/// A map's graph. A merged submap has no node of its own, and its links count as its host's.
pub(crate) struct Diagram {
    pub graph: Graph,
    /// For each node.
    pub situations: Vec<Arc<Situation>>,
    /// For each factor, with the index of the member that has it.
    pub links: Vec<(usize, Link)>,
    members: Vec<(Arc<Submap>, Arc<Situation>)>,
    /// Each member's node, and `node_from_own`.
    nodes: HashMap<SubmapId, (usize, Pose)>,
    /// For each member, the first that odometry leads back to with no jump.
    stretches: HashMap<SubmapId, usize>,
}

impl Diagram {
    /// Of the submaps up to the last that has been linked.
    pub fn of(atlas: &Atlas) -> Self {
        let mut members = atlas.survey();
        members.truncate(
            members
                .iter()
                .rposition(|(_, it)| it.linked || it.solved || !it.links.is_empty())
                .map_or(0, |last| last + 1),
        );
        let (graph, situations, links, nodes, stretches) = Default::default();
        let (mut diagram, mut latest) =
            (Self { graph, situations, links, members: Vec::new(), nodes, stretches }, HashMap::new());
        for (member, (_, situation)) in members.iter().enumerate() {
            let before: Option<&Situation> = latest.insert(situation.place.frame, &**situation);
            diagram.add_node(situation, before);
            let stretch =
                before.filter(|_| !situation.place.after_jump).map_or(member, |it| diagram.stretches[&it.place.id]);
            diagram.stretches.insert(situation.place.id, stretch);
            let implied = before.filter(|_| !situation.linked).and_then(|before| odometry::measured(situation, before));
            for link in situation.links.iter().chain(&implied) {
                if let Some(factor) = diagram.factor(situation.place.id, &odometry::tempered(link, situation, before)) {
                    diagram.graph.factors.push(factor);
                    diagram.links.push((member, *link));
                }
            }
        }
        Self { members, ..diagram }
    }

    fn add_node(&mut self, situation: &Arc<Situation>, before: Option<&Situation>) {
        let place = &situation.place;
        if let Some((&(node, _), pose)) = situation.host.and_then(|(host, pose)| Some((self.nodes.get(&host)?, pose))) {
            self.nodes.insert(place.id, (node, pose));
            return;
        }
        let mut pose = situation.pose();
        if let Some(before) = before.filter(|_| !situation.solved) {
            pose = self.pose(before.place.id).unwrap_or(before.pose())
                * before.own_from_odom(place.id.run)
                * place.odom_from_submap;
        }
        let freedom = match (place.held, place.level) {
            (true, _) => Freedom::Held,
            (_, true) => Freedom::Level,
            _ => Freedom::Free,
        };
        self.nodes.insert(place.id, (self.graph.nodes.len(), Pose::identity()));
        self.graph.nodes.push(Node { pose, freedom });
        self.situations.push(Arc::clone(situation));
    }

    /// `map_from_submap`.
    pub(super) fn pose(&self, id: SubmapId) -> Option<Pose> {
        self.nodes.get(&id).map(|&(node, node_from_own)| self.graph.nodes[node].pose * node_from_own)
    }

    fn end(&self, id: SubmapId, own_from_pivot: Pose) -> Option<(usize, Pose)> {
        self.nodes.get(&id).map(|&(node, node_from_own)| (node, node_from_own * own_from_pivot))
    }

    /// `None` if the other end has gone, or has become the same node.
    fn factor(&self, own: SubmapId, link: &Link) -> Option<Factor> {
        let (own, mut information) = (self.end(own, link.own_from_pivot)?, link.information);
        let measure = match link.other {
            None => Measure::Position {
                node: own.0,
                point: own.1.0.translation.vector,
                position: link.other_from_pivot.0.translation.vector,
            },
            Some(other) => {
                let other = self.end(other, link.other_from_pivot).filter(|other| other.0 != own.0)?;
                if [own.0, other.0].iter().any(|&node| self.graph.nodes[node].freedom == Freedom::Level) {
                    let (up, mut tilt) = (own.1.0.rotation.inverse() * Vector3::z(), Matrix6::zeros());
                    tilt.fixed_view_mut::<3, 3>(3, 3)
                        .copy_from(&((Matrix3::identity() - up * up.transpose()) * TILT * TILT));
                    information = loosened(&information, &tilt);
                }
                Measure::Pivot([other, own])
            }
        };
        let worth =
            (link.kind != LinkKind::Odometry).then_some(WORTHS[usize::from(link.kind == LinkKind::Registration)]);
        Some(Factor { measure, information, worth, standing: link.standing })
    }

    /// Notes each link's standing, and removes those that merging has made needless. True if any was new.
    fn write_back(&self) -> bool {
        let (mut verdicts, mut parallel, mut news) = (vec![Vec::new(); self.members.len()], HashMap::new(), false);
        for (factor, (member, link)) in self.graph.factors.iter().zip(&self.links).rev() {
            let mut is_spare = false;
            if let (Measure::Pivot([(a, _), (b, _)]), true) = (factor.measure, link.kind < LinkKind::Outside) {
                let count = parallel.entry((a.min(b), a.max(b), link.kind, factor.standing as u8)).or_insert(0);
                *count += 1;
                is_spare = *count > PARALLEL && self.members[*member].1.host.is_some();
            }
            verdicts[*member].push((link, Some(factor.standing).filter(|_| !is_spare)));
        }
        for ((submap, old), verdicts) in self.members.iter().zip(verdicts) {
            // One with no factor lies within a node, or leads to a submap that is forgotten.
            let verdict =
                |link: &Link| verdicts.iter().find(|(other, _)| *other == link).and_then(|&(_, verdict)| verdict);
            news |= old.links.iter().any(|link| link.standing == Standing::New);
            if old.links.iter().any(|link| verdict(link) != Some(link.standing)) {
                submap.amend(|now| {
                    now.links.retain_mut(|link| {
                        let verdict = if old.links.contains(link) { verdict(link) } else { Some(link.standing) };
                        now.spent_closures +=
                            u32::from(verdict.is_none() && link.kind.is_closure() && link.standing == Standing::Kept);
                        verdict.map(|verdict| link.standing = verdict).is_some()
                    });
                });
            }
        }
        news
    }

    /// Nothing ties the two sides of a pose jump, so a solve that takes one to another frame would leave the other
    /// behind. Each such part is moved as its neighbour in odometry has been, from the poses `before`.
    fn carry_along(&mut self, before: &[Node], parts: &Parts) {
        let (mut latest, mut seams) = (HashMap::new(), Vec::new());
        let mut frames = Groups::new(before.len());
        for (_, situation) in &self.members {
            let node = self.nodes[&situation.place.id].0;
            frames.join(node, parts.first[node]);
            if let Some(last) =
                latest.insert(situation.place.frame, node).filter(|&it| parts.first[it] != parts.first[node])
            {
                frames.join(last, node);
                seams.extend([[last, node], [node, last]]);
            }
        }
        let mut stays = Vec::from_iter((0..before.len()).map(|node| parts.is_anchored(node)));
        let anchored =
            HashSet::<_>::from_iter((0..before.len()).filter(|&node| stays[node]).map(|node| frames.first(node)));
        // Of the frames that have become one, that with the lowest number keeps its coordinates. It has the first node,
        // which the solve has held, unless the quota has forgotten its older submaps.
        let (mut seniors, mut met) = (Vec::from_iter(0..before.len()), anchored);
        seniors.sort_by_key(|&node| self.situations[node].placement.frame);
        for node in seniors.into_iter().filter(|&node| met.insert(frames.first(node))) {
            if parts.first[node] != node {
                let mut back = before[node].pose * self.graph.nodes[node].pose.inverse();
                back.0.rotation.renormalize();
                parts.shift(&mut self.graph, parts.first[node], &back);
            }
            stays[parts.first[node]] = true;
        }
        while let Some(&[leader, node]) = seams.iter().find(|[a, b]| stays[parts.first[*a]] && !stays[parts.first[*b]])
        {
            let motion = |node: usize| self.graph.nodes[node].pose * before[node].pose.inverse();
            let mut shift = motion(leader) * motion(node).inverse();
            shift.0.rotation.renormalize();
            parts.shift(&mut self.graph, parts.first[node], &shift);
            stays[parts.first[node]] = true;
        }
    }

    /// Whether a single submap's word is all that ties two stretches of odometry. Were that a false closure, a merge
    /// would put it beyond any later one that disagrees.
    fn hangs_by_a_thread(&self, own: SubmapId, other: SubmapId) -> bool {
        let (own, other) = (self.stretches.get(&own), self.stretches.get(&other));
        let crosses = |id: SubmapId, to: SubmapId| (self.stretches.get(&id) == own) != (self.stretches.get(&to) == own);
        let votes = |(_, it): &(_, Arc<Situation>)| match it.host.filter(|&(host, _)| crosses(it.place.id, host)) {
            Some(_) => WITNESSES,
            None => usize::from(it.links.iter().any(|link| {
                link.standing != Standing::Dropped && link.other.is_some_and(|to| crosses(it.place.id, to))
            })),
        };
        own != other && self.members.iter().map(votes).sum::<usize>() < WITNESSES
    }

    fn placements(&self, certainty: &Certainty) -> HashMap<SubmapId, Placement> {
        // All that positions have placed is one part, and the parts that share an odometry frame are one frame.
        let (parts, mut groups) = (&certainty.parts, Groups::new(self.situations.len()));
        let placed = parts.placed.iter().position(|&placed| placed);
        let part = |node: usize| placed.filter(|_| parts.placed[parts.first[node]]).unwrap_or(parts.first[node]);
        let mut firsts = HashMap::new();
        for (_, situation) in &self.members {
            let node = self.nodes[&situation.place.id].0;
            groups.join(node, part(node));
            groups.join(node, *firsts.entry(situation.place.frame).or_insert(node));
        }
        // A frame keeps the lowest number that it has had, even when the quota has forgotten that run. Where it has
        // fallen apart, the piece with the earliest run does.
        let (mut had, mut numbers, mut taken) = (HashMap::new(), HashMap::new(), HashSet::new());
        for (node, situation) in self.situations.iter().enumerate() {
            let lowest = had.entry(groups.first(node)).or_insert(u64::MAX);
            *lowest = situation.placement.frame.min(*lowest);
        }
        for (run, node) in BTreeMap::from_iter(firsts) {
            numbers.entry(groups.first(node)).or_insert_with_key(|first| {
                Some(run.min(had[first])).filter(|&number| taken.insert(number)).unwrap_or(run)
            });
        }
        let mut corrections = bend::corrections(self, &self.members);
        let mut placement = |(node, situation): (usize, &Arc<Situation>)| {
            let corrections =
                corrections.remove(&situation.place.id).unwrap_or_else(|| situation.placement.warp.corrections.clone());
            let (frame, part) = (numbers[&groups.first(node)], self.situations[part(node)].place.serial);
            (
                situation.place.id,
                Placement { warp: Warp { pose: self.graph.nodes[node].pose, corrections }, frame, part },
            )
        };
        self.situations.iter().enumerate().map(&mut placement).collect()
    }
}

pub(super) struct Solution {
    diagram: Diagram,
    certainty: Certainty,
    /// Whether it has decided on links that were new.
    pub news: bool,
}

impl Solution {
    /// Solves a map's graph and moves its submaps. `None` if all are held.
    pub fn find(atlas: &Atlas) -> Option<Self> {
        if atlas.submaps().iter().all(|submap| submap.place.held) {
            return None;
        }
        let mut diagram = Diagram::of(atlas);
        let (before, certainty) = (diagram.graph.nodes.clone(), diagram.graph.solve());
        diagram.carry_along(&before, &certainty.parts);
        atlas.relocate(diagram.placements(&certainty));
        Some(Self { news: diagram.write_back(), diagram, certainty })
    }

    /// Whether the graph is so sure of two submaps that they may be merged, which cannot be undone.
    pub fn is_sure(&self, own: &Situation, other: SubmapId, tolerance: f64) -> bool {
        !self.diagram.hangs_by_a_thread(own.place.id, other)
            && self.doubt(own, other).is_some_and(|doubt| doubt < tolerance)
    }

    /// How far off what one submap saw may lie from another, in metres: the root of the spectral norm of the
    /// covariance of its pose given the other's, with rotations taken at its depth. `None` if nothing ties them.
    pub fn doubt(&self, own: &Situation, other: SubmapId) -> Option<f64> {
        let (graph, own_end) = (&self.diagram.graph, self.diagram.end(own.place.id, Pose::at(own.centre().into()))?);
        let (node, _) = self.diagram.end(other, Pose::identity())?;
        let measure = Measure::Pivot([
            (node, graph.nodes[node].pose.inverse() * graph.nodes[own_end.0].pose * own_end.1),
            own_end,
        ]);
        let scale = Matrix6::from_diagonal(&deviations(1.0, own.depth()).map(f64::recip));
        Some(
            (scale * self.certainty.covariance(graph, &measure)? * scale).symmetric_eigenvalues().max().max(0.0).sqrt(),
        )
    }
}
