//! Plans a drone's way through the demo's flat, from the living room to the bedroom:
//!
//! ```sh
//! cargo run --release -- demo --out flat
//! cargo run --release --example planner -- flat
//! ```

use std::collections::VecDeque;

use voxeld::{Config, Mapper, Occupancy, Result};

/// In the living room.
pub const START: [f64; 3] = [1.5, 1.5, 1.3];
/// In the bedroom.
pub const GOAL: [f64; 3] = [7.5, 4.3, 1.3];
/// Of a sphere round the drone, in metres.
pub const RADIUS: f64 = 0.2;

/// A path on which a sphere stays in space that is known to be free, if there is one.
pub fn plan(map: &Mapper) -> Result<Option<Vec<[f64; 3]>>> {
    // One block for the search, in which only samples with room all round them count.
    let grid = map.block([0.0, 0.0, 0.6], [9.0, 6.0, 1.8], 0.1)?;
    let roomy = |&at: &usize| grid.occupancy[at] == Occupancy::Free && f64::from(grid.distances[at]) > RADIUS + 0.05;
    let candidates: Vec<_> = (0..grid.distances.len()).filter(roomy).collect();
    let spheres: Vec<_> = candidates.iter().map(|&at| [grid.position(at)]).collect();
    let mut open = vec![false; grid.distances.len()];
    for (at, check) in candidates.into_iter().zip(map.check_paths(&spheres, RADIUS + 0.05)?) {
        open[at] = check.occupancy == Occupancy::Free;
    }

    let apart = |at: usize, point: [f64; 3]| (0..3).map(|a| (grid.position(at)[a] - point[a]).powi(2)).sum::<f64>();
    let nearest = |point| (0..open.len()).min_by(|&a, &b| apart(a, point).total_cmp(&apart(b, point))).unwrap_or(0);
    let (start, goal, [columns, rows, _]) = (nearest(START), nearest(GOAL), grid.size);
    let (mut next, mut queue) = (vec![None; open.len()], VecDeque::from([goal]));
    while let Some(at) = queue.pop_front() {
        for other in [1, columns, columns * rows].into_iter().flat_map(|step| [at + step, at.wrapping_sub(step)]) {
            if open.get(other) == Some(&true) && apart(other, grid.position(at)) < 0.011 {
                (open[other], next[other]) = (false, (other != goal).then_some(at));
                queue.push_back(other);
            }
        }
    }
    let steps = std::iter::successors(Some(start), |&at| next[at]).map(|at| grid.position(at));
    let mut rest: VecDeque<_> = steps.chain([GOAL]).collect();

    // From each corner, straight to the farthest step that can be reached.
    let mut path = vec![START];
    while !rest.is_empty() {
        let lines: Vec<_> = rest.iter().map(|&end| [path[path.len() - 1], end]).collect();
        let checks = map.check_paths(&lines, RADIUS)?;
        let Some(farthest) = checks.iter().rposition(|check| check.occupancy == Occupancy::Free) else {
            return Ok(None);
        };
        path.extend(rest.drain(..=farthest).next_back());
    }
    Ok(Some(path))
}

fn main() -> Result<()> {
    let mut config = Config::default();
    config.set("store.folder", &std::env::args().nth(1).unwrap_or("flat".into()))?;
    config.set("store.same_frame", "true")?;
    match plan(&Mapper::new(&config)?)? {
        Some(path) => path.iter().for_each(|corner| println!("{corner:.2?}")),
        None => println!("no way is known to be free"),
    }
    Ok(())
}
