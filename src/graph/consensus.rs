//! Decides which closures to believe.
//!
//! A closure is held against what the graph says without it, with the uncertainty of both. One that passed is checked
//! again as others come. Those that failed may together unseat what is in their way, if the whole then costs less.

use nalgebra::Matrix6;

use super::{Certainty, Factor, Graph, Loss, Measure, Parts, Standing};

/// The squared Mahalanobis length beyond which a closure disagrees. Of sound ones, about one in a million does.
const GATE: f64 = 40.0;
/// The older closures of each standing that one solve looks at again.
const REVIEWED: usize = 12;
const ROUNDS: usize = 12;
const CHALLENGES: usize = 2;

fn usual(_: usize, factor: &Factor) -> Loss {
    if factor.worth.is_some() { Loss::Huber(GATE / 4.0) } else { Loss::Squared }
}

impl Graph {
    /// Moves the nodes to their best poses, and gives each factor its standing.
    pub fn solve(&mut self) -> Certainty {
        let new = self.closures(|factor| factor.standing == Standing::New);
        self.factors.iter_mut().filter(|factor| factor.worth.is_none()).for_each(|it| it.standing = Standing::Kept);
        self.gather(&new);
        let mut certainty = self.sift(&new);
        let mut refused: Vec<_> =
            new.into_iter().filter(|&at| self.factors[at].standing == Standing::Dropped).collect();
        for _ in 0..CHALLENGES {
            let parties = refused.iter().rev().take(REVIEWED).map(|&leader| self.allies(leader));
            let Some(party) = parties.max_by(|a, b| self.worth(a).total_cmp(&self.worth(b))) else { break };
            refused.retain(|at| !party.contains(at));
            let mut trial = self.clone();
            party.iter().for_each(|&at| trial.factors[at].standing = Standing::Kept);
            trial.optimize(|at, factor| match factor.worth {
                Some(_) if !party.contains(&at) => Loss::Cauchy(1.0),
                _ => Loss::Squared,
            });
            let outvoted = trial.closures(|factor| factor.squared(&trial.nodes) > GATE);
            outvoted.into_iter().for_each(|at| trial.factors[at].standing = Standing::Dropped);
            let found = trial.optimize(usual);
            if trial.regret() < self.regret() - 1.0 {
                (*self, certainty) = (trial, found);
            }
        }
        certainty
    }

    fn closures(&self, wanted: impl Fn(&Factor) -> bool) -> Vec<usize> {
        (0..self.factors.len()).filter(|&at| self.factors[at].worth.is_some() && wanted(&self.factors[at])).collect()
    }

    fn worth(&self, party: &[usize]) -> f64 {
        party.iter().filter_map(|&at| self.factors[at].worth).sum()
    }

    /// The cost of what is kept, and the worth of what is not.
    fn regret(&self) -> f64 {
        2.0 * self.cost() + self.worth(&self.closures(|factor| factor.standing != Standing::Kept))
    }

    /// Brings together the parts that new closures tie, to each other or to positions.
    fn gather(&mut self, new: &[usize]) {
        let (mut parts, mut settled) = (Parts::of(self), Vec::new());
        for &at in new {
            let Factor { measure, .. } = self.factors[at];
            if let Measure::Position { node, .. } = measure
                && self.factors[at].squared(&self.nodes) > 1.0
                && !settled.contains(&parts.first[node])
            {
                parts.settle(self, node);
                settled.push(parts.first[node]);
            }
            let joins = !parts.ties(&measure)
                && match measure {
                    Measure::Pivot(ends) => parts.join(self, ends),
                    Measure::Position { .. } => true,
                };
            self.factors[at].standing = if joins { Standing::Kept } else { Standing::Dropped };
            if joins {
                parts = Parts::of(self);
            }
        }
    }

    /// Drops the worst of the closures that disagree, or else admits those that agree, until nothing changes.
    fn sift(&mut self, new: &[usize]) -> Certainty {
        let (mut certainty, mut drops) = (self.optimize(usual), vec![0_u8; self.factors.len()]);
        for _ in 0..ROUNDS {
            let surprises = |standing| {
                let mut old = self.closures(|factor| factor.standing == standing);
                let (own, sign): (Vec<_>, _) = (
                    old.extract_if(.., |at| new.binary_search(at).is_ok()).collect(),
                    if standing == Standing::Kept { -1.0 } else { 1.0 },
                );
                let mut old: Vec<_> =
                    old.into_iter().map(|at| (sign * self.factors[at].squared(&self.nodes), at)).collect();
                old.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
                let looked_at = own.into_iter().chain(old.into_iter().take(REVIEWED).map(|(_, at)| at));
                Vec::from_iter(looked_at.map(|at| (self.surprise(&certainty, &self.factors[at]), at)))
            };
            let kept = surprises(Standing::Kept);
            let worst = kept.iter().fold(0.0, |worst, &(surprise, _)| surprise.max(worst));
            let (changed, standing): (Vec<_>, _) = match worst > GATE {
                true => (kept.into_iter().filter(|it| it.0 > GATE.max(worst / 2.0)).collect(), Standing::Dropped),
                false => {
                    let waiting = surprises(Standing::Dropped).into_iter();
                    (waiting.filter(|&(surprise, at)| surprise < GATE && drops[at] < 2).collect(), Standing::Kept)
                }
            };
            if changed.is_empty() {
                break;
            }
            for (_, at) in changed {
                self.factors[at].standing = standing;
                drops[at] += u8::from(standing == Standing::Dropped);
            }
            certainty = self.optimize(usual);
        }
        certainty
    }

    /// The squared Mahalanobis distance between a closure and the graph without it.
    fn surprise(&self, certainty: &Certainty, factor: &Factor) -> f64 {
        let Some(covariance) = certainty.covariance(self, &factor.measure) else { return f64::INFINITY };
        let (residual, squared) = (factor.measure.residual(&self.nodes), factor.squared(&self.nodes));
        // What a kept one has added to the graph is taken out again. The margin is for one that nothing else checks.
        let share = if factor.standing == Standing::Kept { -0.9999 * usual(0, factor).weight(squared) } else { 1.0 };
        let spread = Matrix6::identity() + factor.information * covariance * share;
        spread.lu().solve(&(factor.information * residual)).map_or(squared, |pull| residual.dot(&pull))
    }

    /// A closure that is dropped, and the others that ask for much the same move.
    fn allies(&self, leader: usize) -> Vec<usize> {
        let ends = |at: usize| match self.factors[at].measure {
            Measure::Pivot(mut ends) => {
                ends.sort_by_key(|end| end.0);
                ends.map(|(node, pivot)| self.nodes[node].pose * pivot)
            }
            Measure::Position { node, point, position } => {
                [position, self.nodes[node].pose.transform(point.into()).into()].map(crate::Pose::at)
            }
        };
        let [goal, present] = ends(leader);
        let is_ally = |&at: &usize| {
            let [own_goal, own] = ends(at);
            at == leader || (goal * present.inverse() * own).separation(&own_goal).0 < 0.3 * own.separation(&own_goal).0
        };
        self.closures(|factor| factor.standing == Standing::Dropped).into_iter().filter(is_ally).collect()
    }
}
