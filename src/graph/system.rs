//! The sparse normal equations, in blocks of 6 x 6, and their Cholesky factorisation.

use faer::linalg::solvers::Solve;
use faer::sparse::linalg::solvers::{Llt, SymbolicLlt};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{MatMut, Side};
use nalgebra::{Matrix6, Vector6};

use super::factor::{Jacobians, exp};
use super::{Factor, Freedom, Graph, Measure, Node};

/// On each diagonal entry, so that a direction that nothing measures stays as it is.
const INERTIA: f64 = 1e-8;

/// Of a squared Mahalanobis length. Each robust one is quadratic up to about the square that it holds.
#[derive(Clone, Copy, Debug)]
pub(super) enum Loss {
    Squared,
    Huber(f64),
    Cauchy(f64),
}

impl Loss {
    pub fn cost(self, squared: f64) -> f64 {
        match self {
            Self::Huber(knee) if squared > knee => 2.0 * (knee * squared).sqrt() - knee,
            Self::Cauchy(knee) => knee * (squared / knee).ln_1p(),
            _ => squared,
        }
    }

    pub fn weight(self, squared: f64) -> f64 {
        match self {
            Self::Huber(knee) if squared > knee => (knee / squared).sqrt(),
            Self::Cauchy(knee) => knee / (knee + squared),
            _ => 1.0,
        }
    }
}

pub(super) struct System {
    /// For each node that may move, its block and whether it must stay level.
    variables: Vec<Option<(usize, bool)>>,
    /// For each column of blocks, its rows from the diagonal down.
    blocks: Vec<Vec<usize>>,
    starts: Vec<usize>,
    rows: Vec<usize>,
    values: Vec<f64>,
    gradient: Vec<f64>,
    ordering: Option<SymbolicLlt<usize>>,
    root: Option<Llt<usize, f64>>,
}

impl System {
    pub fn new(graph: &Graph, freedoms: &[Freedom]) -> Self {
        let mut blocks: Vec<Vec<usize>> = Vec::new();
        let variable = |&freedom: &Freedom| {
            let block = blocks.len();
            (freedom != Freedom::Held).then(|| (blocks.push(vec![block]), (block, freedom == Freedom::Level)).1)
        };
        let variables: Vec<_> = freedoms.iter().map(variable).collect();
        for (_, factor) in graph.kept() {
            if let Measure::Pivot([(a, _), (b, _)]) = factor.measure
                && let (Some((a, _)), Some((b, _))) = (variables[a], variables[b])
            {
                blocks[a.min(b)].push(a.max(b));
            }
        }
        let (mut starts, mut rows) = (vec![0], Vec::new());
        for column in &mut blocks {
            column.sort_unstable();
            column.dedup();
            for _ in 0..6 {
                rows.extend(column.iter().flat_map(|block| 6 * block..6 * block + 6));
                starts.push(rows.len());
            }
        }
        let (values, gradient) = (vec![0.0; rows.len()], vec![0.0; 6 * blocks.len()]);
        let mut system = Self { variables, blocks, starts, rows, values, gradient, ordering: None, root: None };
        if !system.blocks.is_empty() {
            system.ordering = SymbolicLlt::try_new(system.pattern(), Side::Lower).ok();
        }
        system
    }

    fn pattern(&self) -> SymbolicSparseColMatRef<'_, usize> {
        let size = self.gradient.len();
        SymbolicSparseColMatRef::new_checked(size, size, &self.starts, None, &self.rows)
    }

    /// By block, with no part in what may not move.
    fn of_variables(&self, jacobians: &Jacobians) -> Jacobians {
        jacobians.map(|end| {
            let (node, mut jacobian) = end?;
            let (block, level) = self.variables[node]?;
            if level {
                jacobian.fixed_columns_mut::<2>(3).fill(0.0);
            }
            Some((block, jacobian))
        })
    }

    pub fn linearize<'a>(&mut self, nodes: &[Node], factors: impl Iterator<Item = (&'a Factor, &'a Loss)>) {
        self.values.fill(0.0);
        self.gradient.fill(0.0);
        for (factor, loss) in factors {
            let (residual, jacobians) = factor.measure.linearize(nodes);
            let information = factor.information * loss.weight(residual.dot(&(factor.information * residual)));
            let ends = self.of_variables(&jacobians);
            for (row, jacobian) in ends.iter().flatten() {
                let weighted = jacobian.transpose() * information;
                let pull = weighted * residual;
                self.gradient[6 * row..][..6].iter_mut().zip(pull.as_slice()).for_each(|(sum, part)| *sum += part);
                for (column, other) in ends.iter().flatten().filter(|(column, _)| column <= row) {
                    self.add(*row, *column, &(weighted * other));
                }
            }
        }
    }

    fn add(&mut self, row: usize, column: usize, block: &Matrix6<f64>) {
        let place = self.blocks[column].binary_search(&row).expect("the pattern has each factor's blocks");
        for (start, parts) in self.starts[6 * column..].iter().zip(block.as_slice().as_chunks::<6>().0) {
            self.values[start + 6 * place..][..6].iter_mut().zip(parts).for_each(|(sum, part)| *sum += part);
        }
    }

    /// With the diagonal raised by a share of itself.
    pub fn factorize(&mut self, damping: f64) {
        let mut values = self.values.clone();
        for (column, start) in self.starts[..self.gradient.len()].iter().enumerate() {
            let entry = &mut values[start + column % 6];
            *entry = *entry * (1.0 + damping + 1e-14) + INERTIA;
        }
        let matrix = SparseColMatRef::new(self.pattern(), &values);
        let root = self.ordering.clone().map(|ordering| Llt::try_new_with_symbolic(ordering, matrix, Side::Lower));
        self.root = root.and_then(Result::ok);
    }

    fn solve(&self, columns: &mut [f64]) -> Option<()> {
        let size = self.gradient.len();
        if let Some(count) = columns.len().checked_div(size) {
            self.root.as_ref()?.solve_in_place(MatMut::from_column_major_slice_mut(columns, size, count));
        }
        columns.iter().all(|value| value.is_finite()).then_some(())
    }

    /// The nodes after one step.
    pub fn step(&mut self, nodes: &[Node], damping: f64) -> Option<Vec<Node>> {
        self.factorize(damping);
        let mut step = self.gradient.clone();
        self.solve(&mut step)?;
        let moved = |(node, variable): (&Node, &Option<(usize, bool)>)| {
            let Some((block, _)) = variable else { return *node };
            let mut pose = node.pose * exp(&-Vector6::from_column_slice(&step[6 * block..][..6]));
            pose.0.rotation.renormalize();
            Node { pose, ..*node }
        };
        Some(nodes.iter().zip(&self.variables).map(moved).collect())
    }

    /// `J H⁻¹ Jᵀ`.
    pub fn project(&self, jacobians: &Jacobians) -> Option<Matrix6<f64>> {
        let (ends, size) = (self.of_variables(jacobians), self.gradient.len());
        let mut columns = vec![0.0; 6 * size];
        for ((block, jacobian), at) in ends.iter().flatten().flat_map(|end| (0..36).map(move |at| (end, at))) {
            columns[at / 6 * size + 6 * block + at % 6] += jacobian[(at / 6, at % 6)];
        }
        self.solve(&mut columns)?;
        let part = |(block, jacobian): &(usize, Matrix6<f64>)| {
            jacobian * Matrix6::from_fn(|row, column| columns[column * size + 6 * block + row])
        };
        Some(ends.iter().flatten().map(part).sum())
    }
}
