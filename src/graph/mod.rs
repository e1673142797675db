//! A graph of poses, and its solution by sparse least squares.
//!
//! A small motion is a translation and then a rotation, in the axes of the frame that moves. Each part of the graph that
//! nothing anchors keeps its first node where it is. The result depends on the graph alone.

mod consensus;
mod factor;
mod gauge;
mod system;
#[cfg(test)]
mod tests;

use nalgebra::Matrix6;

pub(crate) use self::factor::{Factor, Measure, Standing, adjoint};
pub(crate) use self::gauge::Parts;
use self::system::{Loss, System};
use crate::Pose;

/// How a node may move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freedom {
    Held,
    /// Its z axis is known to be up, so it turns about that alone.
    Level,
    Free,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub pose: Pose,
    pub freedom: Freedom,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Graph {
    pub nodes: Vec<Node>,
    pub factors: Vec<Factor>,
}

/// A solved graph's factorisation, which tells how sure it is.
pub(crate) struct Certainty {
    system: System,
    pub parts: Parts,
}

impl Graph {
    /// Half the squared Mahalanobis length of the factors that are kept.
    pub fn cost(&self) -> f64 {
        self.kept().map(|(_, factor)| factor.squared(&self.nodes)).sum::<f64>() / 2.0
    }

    fn kept(&self) -> impl Iterator<Item = (usize, &Factor)> {
        self.factors.iter().enumerate().filter(|(_, factor)| factor.standing == Standing::Kept)
    }

    /// Levenberg-Marquardt over the factors that are kept.
    fn optimize(&mut self, loss: impl Fn(usize, &Factor) -> Loss) -> Certainty {
        let parts = Parts::of(self);
        let mut system = System::new(self, &parts.freedoms(self));
        let losses: Vec<_> = self.kept().map(|(index, factor)| loss(index, factor)).collect();
        let cost = |nodes: &[Node]| -> f64 {
            self.kept().zip(&losses).map(|((_, factor), loss)| loss.cost(factor.squared(nodes))).sum()
        };
        let (mut nodes, mut damping) = (self.nodes.clone(), 0.0);
        let mut present = cost(&nodes);
        for _ in 0..50 {
            system.linearize(&nodes, self.kept().map(|(_, factor)| factor).zip(&losses));
            let Some((moved, after)) = (0..12).find_map(|_| {
                let moved = system.step(&nodes, damping).map(|moved| (cost(&moved), moved));
                let better = moved.filter(|(after, _)| *after <= present * (1.0 + 1e-9) + 1e-12);
                damping = if better.is_some() { damping / 10.0 } else { (damping * 10.0).max(1e-6) };
                better.map(|(after, moved)| (moved, after))
            }) else {
                break;
            };
            let gain = std::mem::replace(&mut present, after) - after;
            nodes = moved;
            if gain < 1e-5 * present.max(1.0) {
                break;
            }
        }
        if damping > 0.0 {
            system.factorize(0.0);
        }
        self.nodes = nodes;
        Certainty { system, parts }
    }
}

impl Certainty {
    /// The covariance of what a measure would read; for two nodes, that of one given the other. `None` if nothing ties
    /// them. It takes six solves with the factorisation.
    pub fn covariance(&self, graph: &Graph, measure: &Measure) -> Option<Matrix6<f64>> {
        self.parts.ties(measure).then(|| self.system.project(&measure.linearize(&graph.nodes).1))?
    }
}
