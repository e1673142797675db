//! Pose graphs in g2o's text format.
//!
//! Its information is read and written as that of a translation and a rotation vector, as GTSAM takes it.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;

use nalgebra::Matrix6;

use super::write_atomically;
use crate::graph::{Factor, Freedom, Graph, Measure, Node, Standing, adjoint};
use crate::text::read_text;
use crate::{Error, Pose, Result};

const VERTEX: &str = "VERTEX_SE3:QUAT";
const EDGE: &str = "EDGE_SE3:QUAT";

fn upper(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(move |row| (row..size).map(move |column| (row, column)))
}

fn write_row(
    out: &mut impl Write,
    head: std::fmt::Arguments,
    numbers: impl IntoIterator<Item = f64>,
) -> io::Result<()> {
    out.write_fmt(head)?;
    numbers.into_iter().try_for_each(|number| write!(out, " {number}"))?;
    writeln!(out)
}

/// The factors that are kept. `ids` names the nodes.
pub(crate) fn write_g2o(path: &Path, graph: &Graph, ids: &[u64]) -> Result<()> {
    let numbers = |pose: Pose| pose.translation().into_iter().chain(pose.rotation_xyzw());
    write_atomically(path, |out| {
        graph
            .nodes
            .iter()
            .zip(ids)
            .try_for_each(|(node, id)| write_row(out, format_args!("{VERTEX} {id}"), numbers(node.pose)))?;
        for (number, factor) in graph.factors.iter().enumerate().filter(|(_, factor)| factor.standing == Standing::Kept)
        {
            match factor.measure {
                Measure::Pivot([(a, first), (b, second)]) => {
                    let by_node = adjoint(&second.inverse());
                    let information = by_node.transpose() * factor.information * by_node;
                    let numbers = numbers(first * second.inverse()).chain(upper(6).map(|at| information[at]));
                    write_row(out, format_args!("{EDGE} {} {}", ids[a], ids[b]), numbers)?;
                }
                Measure::Position { node, point, position } => {
                    write_row(out, format_args!("PARAMS_SE3OFFSET {number}"), numbers(Pose::at(point)))?;
                    let numbers = position.iter().copied().chain(upper(3).map(|at| factor.information[at]));
                    write_row(out, format_args!("EDGE_SE3_XYZ_PRIOR {} {number}", ids[node]), numbers)?;
                }
            }
        }
        Ok(())
    })
}

/// Its poses in space and the edges between them, all of which are believed.
pub(crate) fn read_g2o(path: &Path) -> Result<Graph> {
    let (text, mut graph, mut nodes) = (read_text(path)?, Graph::default(), HashMap::new());
    let rows = |tag| {
        (1..)
            .zip(text.lines())
            .map(|(line, text)| (line, Vec::from_iter(text.split_whitespace())))
            .filter(move |(_, words)| words.first() == Some(&tag))
    };
    // Anchors and positions are passed over. Any other line would be a part of the graph that went missing.
    let is_known = |word: &str| {
        word.starts_with('#') || [VERTEX, EDGE, "FIX", "PARAMS_SE3OFFSET", "EDGE_SE3_XYZ_PRIOR"].contains(&word)
    };
    let mut firsts = (1..).zip(text.lines()).filter_map(|(line, text)| Some((line, text.split_whitespace().next()?)));
    if let Some((line, word)) = firsts.find(|(_, word)| !is_known(word)) {
        let problem = format_args!("begins with {:?}", String::from_iter(word.chars().take(24)));
        return Err(Error::input(
            format_args!("{}: line {line}", path.display()),
            problem,
            format_args!("give {VERTEX} and {EDGE} lines"),
        ));
    }
    for (tag, ids, count) in [(VERTEX, 1, 7), (EDGE, 2, 28)] {
        for (line, words) in rows(tag) {
            let place = format!("{}: line {line}", path.display());
            let numbers: Option<Vec<f64>> =
                words.iter().skip(1 + ids).map(|word| word.parse().ok().filter(|it: &f64| it.is_finite())).collect();
            let Some(&[x, y, z, i, j, k, w, ref triangle @ ..]) =
                numbers.as_deref().filter(|numbers| numbers.len() == count)
            else {
                return Err(Error::input(
                    place,
                    format_args!("is no {tag}"),
                    format_args!("give {ids} ids and {count} finite numbers"),
                ));
            };
            let pose = Pose::new([x, y, z], [i, j, k, w]).map_err(|error| error.within(&place))?;
            if tag == VERTEX {
                nodes.insert(words[1], graph.nodes.len());
                graph.nodes.push(Node { pose, freedom: Freedom::Free });
                continue;
            }
            let unknown = |id| {
                Error::input(
                    &place,
                    format_args!("vertex {id} is not in the file"),
                    format_args!("give it a {VERTEX} line"),
                )
            };
            let [a, b] = [words[1], words[2]].map(|id| nodes.get(id).copied().ok_or_else(|| unknown(id)));
            let mut information = Matrix6::zeros();
            upper(6).zip(triangle).for_each(|((row, column), &value)| {
                (information[(row, column)], information[(column, row)]) = (value, value)
            });
            let measure = Measure::Pivot([(a?, pose), (b?, Pose::identity())]);
            graph.factors.push(Factor { measure, information, worth: None, standing: Standing::Kept });
        }
    }
    match graph.nodes.is_empty() {
        true => Err(Error::input(
            path.display(),
            format_args!("has no {VERTEX} line"),
            "give a 3D pose graph in g2o's format",
        )),
        false => Ok(graph),
    }
}
