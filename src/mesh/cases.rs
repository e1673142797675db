//! The marching cubes table, derived from one rule for a face.
//!
//! On each face, a segment cuts off every run of corners that lie behind the surface. Two cubes see their common face
//! alike, so the segments pair up and no case leaves a crack.

use std::sync::LazyLock;

use super::samples::STRIDES;

/// Room for the corners of a cube's triangles, of which there are at most five.
pub(super) const MOST_CORNERS: usize = 16;

/// Four times the sample at an edge's low end, plus its axis.
pub(super) type Edge = u16;

/// A cube's edge. Corner `c` lies at x = bit 0, y = bit 1, z = bit 2 of `c`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Side {
    /// The corner at its low end.
    corner: u8,
    axis: u8,
}

impl Side {
    fn edge(self) -> Edge {
        let sample: usize = (0..3).map(|axis| usize::from(self.corner >> axis & 1) * STRIDES[axis]).sum();
        4 * sample as u16 + u16::from(self.axis)
    }
}

#[derive(Default)]
pub(super) struct Case {
    /// Three for each triangle, in the cube at sample 0.
    pub corners: [Edge; MOST_CORNERS],
    pub count: usize,
}

/// By the mask of the corners that lie behind the surface.
pub(super) static CASES: LazyLock<[Case; 256]> = LazyLock::new(|| std::array::from_fn(case));

fn case(behind: usize) -> Case {
    let mut segments = segments(behind);
    let mut case = Case::default();
    while let Some((start, mut end)) = segments.pop() {
        let mut polygon = vec![start];
        while let Some(next) = segments.iter().position(|&(from, _)| from == end) {
            polygon.push(end);
            end = segments.swap_remove(next).1;
        }
        // A diagonal that lay in a face could coincide with one of the neighbour's and pinch the surface.
        let sides = polygon.len();
        let clear = |hub: usize| (2..sides - 1).all(|step| !share_a_face(polygon[hub], polygon[(hub + step) % sides]));
        let hub = (0..sides).find(|&hub| clear(hub)).unwrap_or(0);
        polygon.rotate_left(hub);
        for step in 1..sides - 1 {
            case.corners[case.count..][..3].copy_from_slice(&[0, step, step + 1].map(|at| polygon[at].edge()));
            case.count += 3;
        }
    }
    case
}

/// Directed segments on the six faces, from the edge where a walk round the face passes behind the surface to the
/// edge where it comes out.
fn segments(behind: usize) -> Vec<(Side, Side)> {
    let mut segments = Vec::new();
    for (axis, side) in (0..3).flat_map(|axis| [(axis, 0), (axis, 1)]) {
        let (u, v) = (1 << ((axis + 1) % 3), 1 << ((axis + 2) % 3));
        // Anticlockwise as seen from outside the cube.
        let ring: [u8; 4] =
            if side == 1 { [0, u, u | v, v] } else { [0, v, u | v, u] }.map(|corner| corner | side << axis);
        let is_behind = |at: usize| behind >> ring[at % 4] & 1 == 1;
        let edge = |at: usize| {
            let (a, b) = (ring[at % 4], ring[(at + 1) % 4]);
            Side { corner: a & b, axis: (a ^ b).trailing_zeros() as u8 }
        };
        for enter in (0..4).filter(|&at| !is_behind(at) && is_behind(at + 1)) {
            let leave = (enter + 1..).find(|&at| !is_behind(at + 1)).expect("the walk comes back to where it began");
            segments.push((edge(enter), edge(leave)));
        }
    }
    segments
}

fn share_a_face(a: Side, b: Side) -> bool {
    (0..3).any(|axis| axis != a.axis && axis != b.axis && (a.corner ^ b.corner) >> axis & 1 == 0)
}
