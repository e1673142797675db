//! The connected parts of a graph, what holds each in place, and moves of a whole part.

use nalgebra::{Isometry3, Matrix3, UnitQuaternion, Vector3};

use super::{Factor, Freedom, Graph, Measure, Standing};
use crate::Pose;
use crate::geometry::{Groups, best_rotation};

/// Positions tell a part's tilt once they lie this many of their standard deviations to the sides of a line.
const BREADTH: f64 = 20.0;

pub(crate) struct Parts {
    /// For each node, the first of its part.
    pub first: Vec<usize>,
    /// By a part's first node: whether it has a held node, and whether it has a position that is kept.
    held: Vec<bool>,
    pub placed: Vec<bool>,
}

/// A point of the graph, where it should be, and the weight of that.
type Fix = (Vector3<f64>, Vector3<f64>, f64);

impl Parts {
    pub(super) fn of(graph: &Graph) -> Self {
        let count = graph.nodes.len();
        let mut groups = Groups::new(count);
        for (_, factor) in graph.kept() {
            if let Measure::Pivot([(a, _), (b, _)]) = factor.measure {
                groups.join(a, b);
            }
        }
        let first: Vec<_> = (0..count).map(|node| groups.first(node)).collect();
        let (mut held, mut placed) = (vec![false; count], vec![false; count]);
        graph.nodes.iter().zip(&first).for_each(|(node, &part)| held[part] |= node.freedom == Freedom::Held);
        for (_, factor) in graph.kept() {
            if let Measure::Position { node, .. } = factor.measure {
                placed[first[node]] = true;
            }
        }
        Self { first, held, placed }
    }

    pub fn is_anchored(&self, node: usize) -> bool {
        self.held[self.first[node]] || self.placed[self.first[node]]
    }

    /// Whether the graph says anything of what a measure would read.
    pub(super) fn ties(&self, measure: &Measure) -> bool {
        match *measure {
            Measure::Pivot([(a, _), (b, _)]) => {
                self.first[a] == self.first[b] || self.placed[self.first[a]] && self.placed[self.first[b]]
            }
            Measure::Position { node, .. } => self.is_anchored(node),
        }
    }

    pub(super) fn freedoms(&self, graph: &Graph) -> Vec<Freedom> {
        let freedom = |node: usize| match (self.first[node] == node && !self.held[node], self.placed[node]) {
            (true, false) => Freedom::Held,
            (true, true) if !is_broad(&self.fixes(graph, node, |it| it == Standing::Kept)) => Freedom::Level,
            _ => graph.nodes[node].freedom,
        };
        (0..graph.nodes.len()).map(freedom).collect()
    }

    fn fixes(&self, graph: &Graph, part: usize, counts: impl Fn(Standing) -> bool) -> Vec<Fix> {
        let fix = |factor: &Factor| match factor.measure {
            Measure::Position { node, point, position } if self.first[node] == part && counts(factor.standing) => Some(
                (graph.nodes[node].pose.transform(point.into()).into(), position, factor.information.trace() / 3.0),
            ),
            _ => None,
        };
        graph.factors.iter().filter_map(fix).collect()
    }

    pub fn shift(&self, graph: &mut Graph, part: usize, motion: &Pose) {
        let own = graph.nodes.iter_mut().zip(&self.first).filter(|(_, first)| **first == part);
        own.for_each(|(node, _)| node.pose = *motion * node.pose);
    }

    /// Moves one of two parts, the later if it can, so that they agree on a pivot. False if neither may move.
    pub(super) fn join(&self, graph: &mut Graph, mut ends: [(usize, Pose); 2]) -> bool {
        ends.sort_by_key(|&(node, _)| (!self.is_anchored(node), self.first[node]));
        let [stays, moves] = ends.map(|(node, _)| graph.nodes[node]);
        if self.is_anchored(ends[1].0) {
            return false;
        }
        let (target, pivot) = (stays.pose * ends[0].1, moves.pose * ends[1].1);
        let mut turn = target.0.rotation * pivot.0.rotation.inverse();
        if [stays, moves].iter().all(|node| node.freedom == Freedom::Level) {
            let [up, own] = [stays.pose.0.rotation, turn * moves.pose.0.rotation].map(|turn| turn * Vector3::z());
            turn = UnitQuaternion::rotation_between(&own, &up).unwrap_or_default() * turn;
        }
        let shift = target.0.translation.vector - turn * pivot.0.translation.vector;
        self.shift(graph, self.first[ends[1].0], &Pose(Isometry3::from_parts(shift.into(), turn)));
        true
    }

    /// Moves a node's part onto its positions, if it fits them better there. Least squares alone would not find a
    /// heading that is far off.
    pub(super) fn settle(&self, graph: &mut Graph, node: usize) {
        let (part, mut motion) = (self.first[node], Isometry3::identity());
        let fixes = self.fixes(graph, part, |_| true);
        let tilts = graph.nodes[part].freedom == Freedom::Free && is_broad(&fixes);
        let squares = |motion: Isometry3<f64>| {
            fixes.iter().map(move |(at, goal, weight)| {
                weight * (motion.rotation * at + motion.translation.vector - goal).norm_squared()
            })
        };
        for _ in 0..30 {
            // The weights of a least sum of distances, which a few wild positions do not throw.
            let weighted = |(fix, square): (&Fix, f64)| (fix.0, fix.1, fix.2 / (1.0 + square).sqrt());
            let fixes: Vec<_> = fixes.iter().zip(squares(motion)).map(weighted).collect();
            let (from, to, product) = moments(&fixes);
            let heading = (product.m21 - product.m12).atan2(product.m11 + product.m22 + 1e-9);
            let turn = if tilts { best_rotation(&product) } else { UnitQuaternion::new(Vector3::z() * heading) };
            motion = Isometry3::from_parts((to - turn * from).into(), turn);
        }
        let cost = |motion| squares(motion).map(f64::ln_1p).sum::<f64>();
        if !self.held[part] && cost(motion) < cost(Isometry3::identity()) {
            self.shift(graph, part, &Pose(motion));
        }
    }
}

/// The two weighted means, and the mean of each goal times its point.
fn moments(fixes: &[Fix]) -> (Vector3<f64>, Vector3<f64>, Matrix3<f64>) {
    let total: f64 = fixes.iter().map(|fix| fix.2).sum();
    let from = fixes.iter().map(|fix| fix.0 * (fix.2 / total)).sum::<Vector3<f64>>();
    let to = fixes.iter().map(|fix| fix.1 * (fix.2 / total)).sum::<Vector3<f64>>();
    (from, to, fixes.iter().map(|fix| (fix.1 - to) * (fix.0 - from).transpose() * (fix.2 / total)).sum())
}

fn is_broad(fixes: &[Fix]) -> bool {
    let own: Vec<_> = fixes.iter().map(|&(at, _, weight)| (at, at, weight)).collect();
    let spreads = moments(&own).2.symmetric_eigenvalues();
    let middle = spreads.sum() - spreads.max() - spreads.min();
    middle * fixes.iter().map(|fix| fix.2).sum::<f64>() > BREADTH * BREADTH * fixes.len() as f64
}
