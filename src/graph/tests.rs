use nalgebra::{DMatrix, Isometry3, Vector3, Vector6};
use rand::prelude::*;
use rand_distr::StandardNormal;

use super::factor::exp;
use super::*;

/// Of translation and rotation.
const ODOMETRY: [f64; 2] = [0.05, 0.01];
const CLOSURE: [f64; 2] = [0.02, 0.005];
const LAP: usize = 40;

/// Laps of a ring, with odometry that the nodes start from.
struct World {
    graph: Graph,
    truth: Vec<Pose>,
    random: SmallRng,
}

impl World {
    fn new(seed: u64, count: usize, freedom: Freedom) -> Self {
        let at = |node: usize| {
            let angle = std::f64::consts::TAU * node as f64 / LAP as f64;
            let position =
                Vector3::new(15.0 * angle.cos(), 10.0 * angle.sin(), (3.0 * angle).sin() + 0.01 * node as f64);
            Pose(Isometry3::new(position, Vector3::z() * angle))
        };
        let (truth, random) = ((0..count).map(at).collect(), SmallRng::seed_from_u64(seed));
        let mut world = Self { graph: Graph::default(), truth, random };
        world.graph.nodes.push(Node { pose: at(0), freedom });
        for node in 1..count {
            let Measure::Pivot([(_, step), _]) = world.tie([node - 1, node], node, ODOMETRY, None).measure else {
                panic!()
            };
            world.graph.nodes.push(Node { pose: world.graph.nodes[node - 1].pose * step, freedom });
        }
        world
    }

    /// As if `b` were at the place of node `seen`.
    fn tie(&mut self, [a, b]: [usize; 2], seen: usize, deviations: [f64; 2], worth: Option<f64>) -> Factor {
        let (deviations, level) =
            (Vector6::from_fn(|row, _| deviations[row / 3]), self.graph.nodes[0].freedom == Freedom::Level);
        let mut noise = deviations.map(|deviation| deviation * self.random.sample::<f64, _>(StandardNormal));
        noise.fixed_rows_mut::<2>(3).scale_mut(f64::from(!level));
        let measure =
            Measure::Pivot([(a, self.truth[a].inverse() * self.truth[seen] * exp(&noise)), (b, Pose::identity())]);
        let information = Matrix6::from_diagonal(&deviations.map(|deviation| deviation.powi(-2)));
        *self.graph.factors.push_mut(Factor { measure, information, worth, standing: Standing::New })
    }

    fn close(&mut self, ends: [usize; 2], seen: usize) -> usize {
        self.tie(ends, seen, CLOSURE, Some(40.0));
        self.graph.factors.len() - 1
    }

    /// Seen from the first node.
    fn error(&self) -> f64 {
        let start = self.truth[0] * self.graph.nodes[0].pose.inverse();
        let squares = self
            .graph
            .nodes
            .iter()
            .zip(&self.truth)
            .map(|(node, truth)| (start * node.pose).separation(truth).0.powi(2));
        (squares.sum::<f64>() / self.truth.len() as f64).sqrt()
    }

    fn standing(&self, factor: usize) -> Standing {
        self.graph.factors[factor].standing
    }
}

/// By central differences, with a column for each direction in which a node but the first may move.
fn numeric_jacobian(graph: &Graph, measure: &Measure) -> DMatrix<f64> {
    let axes: &[usize] = if graph.nodes[0].freedom == Freedom::Level { &[0, 1, 2, 5] } else { &[0, 1, 2, 3, 4, 5] };
    let column = |(node, axis): (usize, usize)| {
        let [ahead, behind] = [1e-5, -1e-5].map(|step| {
            let mut nodes = graph.nodes.clone();
            nodes[node].pose = nodes[node].pose * exp(&Vector6::ith(axis, step));
            measure.residual(&nodes)
        });
        <[f64; 6]>::from((ahead - behind) / 2e-5)
    };
    let variables = (1..graph.nodes.len()).flat_map(|node| axes.iter().map(move |&axis| (node, axis)));
    let values: Vec<_> = variables.flat_map(column).collect();
    DMatrix::from_vec(6, values.len() / 6, values)
}

#[test]
fn the_recovered_covariance_equals_a_dense_inverses() {
    for (seed, freedom) in [(1, Freedom::Free), (2, Freedom::Level), (3, Freedom::Free)] {
        let mut world = World::new(seed, 14, freedom);
        for _ in 0..6 {
            let (a, b) = (world.random.random_range(0..6), world.random.random_range(7..14));
            world.tie([a, b], b, CLOSURE, None);
        }
        let (certainty, graph) = (world.graph.solve(), &world.graph);
        let term = |factor: &Factor| {
            let jacobian = numeric_jacobian(graph, &factor.measure);
            jacobian.transpose() * DMatrix::from_column_slice(6, 6, factor.information.as_slice()) * jacobian
        };
        let inverse = graph.factors.iter().map(term).reduce(|a, b| a + b).unwrap().try_inverse().unwrap();
        for (a, b) in [(0, 13), (3, 9), (12, 5), (6, 7)] {
            let measure =
                Measure::Pivot([(a, graph.nodes[a].pose.inverse() * graph.nodes[b].pose), (b, Pose::identity())]);
            let jacobian = numeric_jacobian(graph, &measure);
            let dense = Matrix6::from_column_slice((&jacobian * &inverse * jacobian.transpose()).as_slice());
            let found = certainty.covariance(graph, &measure).unwrap();
            assert!((found - dense).norm() < 1e-3 * dense.norm(), "{found} {dense}");
        }
    }
}

#[test]
fn a_tenth_of_false_closures_changes_the_error_by_less_than_a_tenth() {
    for (seed, batch) in [(1, 1000), (2, 1000), (3, 4), (4, 1)] {
        let run = |with_false: bool| {
            let (mut world, liar, mut lies) =
                (World::new(seed, 3 * LAP, Freedom::Free), &mut SmallRng::seed_from_u64(seed), Vec::new());
            for (count, node) in (LAP..3 * LAP).step_by(2).enumerate() {
                if with_false && count % 9 == 0 {
                    let (a, random) = ((node + liar.random_range(3..LAP - 3)) % LAP, world.random.clone());
                    lies.push(world.close([a, node], a));
                    world.random = random;
                }
                world.close([node % LAP, node], node);
                if count % batch == 0 {
                    world.graph.solve();
                }
            }
            world.graph.solve();
            assert!(lies.iter().all(|&lie| world.standing(lie) == Standing::Dropped), "seed {seed}");
            world.error()
        };
        let (clean, drifted) = (run(false), World::new(seed, 3 * LAP, Freedom::Free).error());
        assert!(run(true) < 1.1 * clean && clean < 0.6 * drifted, "seed {seed}: {clean} from {drifted}");
    }
}

#[test]
fn a_false_closure_that_odometry_allows_is_dropped_when_true_ones_come() {
    let mut world = World::new(5, LAP + 6, Freedom::Level);
    let lie = world.close([0, LAP + 1], LAP);
    world.graph.solve();
    assert_eq!(world.standing(lie), Standing::Kept);
    let mut close = |node| {
        let truth = world.close([node - LAP, node], node);
        world.graph.solve();
        truth
    };
    let truths = [LAP + 2, LAP + 3, LAP + 4].map(&mut close);
    assert_eq!((world.standing(lie), truths.map(|at| world.standing(at))), (Standing::Dropped, [Standing::Kept; 3]));
}

#[test]
fn a_closure_joins_a_part_in_any_frame_and_level_nodes_stay_level() {
    let mut world = World::new(6, 20, Freedom::Level);
    world.graph.factors.remove(9);
    let elsewhere = Pose(Isometry3::new(Vector3::new(500.0, -80.0, 3.0), Vector3::z() * 3.0));
    world.graph.nodes[10..].iter_mut().for_each(|node| node.pose = elsewhere * node.pose);
    assert_eq!(world.graph.solve().parts.first[19], 10);
    let closure = world.close([4, 15], 15);
    let Measure::Pivot([(_, pivot), _]) = &mut world.graph.factors[closure].measure else { panic!() };
    *pivot = *pivot * exp(&Vector6::ith(3, 0.004));
    assert_eq!(world.graph.solve().parts.first[19], 0);
    assert!(world.error() < 0.6, "{}", world.error());
    assert!(world.graph.nodes.iter().all(|node| (node.pose.0.rotation * Vector3::z()).z > 1.0 - 1e-12));
}

#[test]
fn positions_take_the_graph_to_their_frame_and_a_wild_one_is_dropped() {
    for (freedom, turn) in [(Freedom::Level, Vector3::z() * 2.9), (Freedom::Free, Vector3::new(1.0, 0.4, -2.0))] {
        let (mut world, utm) =
            (World::new(7, 2 * LAP, freedom), Pose(Isometry3::new(Vector3::new(4e5, 5e6, 90.0), turn)));
        let (first, information) =
            (world.graph.factors.len(), Matrix6::from_diagonal(&Vector6::from_fn(|row, _| f64::from(row < 3) * 100.0)));
        for node in (0..2 * LAP).step_by(4) {
            let position =
                Vector3::from((utm * world.truth[node]).translation()) + Vector3::x() * f64::from(node == 8) * 30.0;
            let measure = Measure::Position { node, point: Vector3::zeros(), position };
            world.graph.factors.push(Factor { measure, information, worth: Some(40.0), standing: Standing::New });
            world.graph.solve();
        }
        let dropped: Vec<_> =
            (first..world.graph.factors.len()).filter(|&at| world.standing(at) != Standing::Kept).collect();
        assert_eq!(dropped, [first + 2]);
        for (node, truth) in world.graph.nodes.iter().zip(&world.truth) {
            assert!(node.pose.separation(&(utm * *truth)).0 < 0.4);
        }
    }
}
