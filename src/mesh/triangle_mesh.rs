//! A whole surface in the map's frame.

use rustc_hash::FxHashMap;

use super::patch::{Patch, STEPS};
use crate::volume::{BrickKey, SIDE};

/// Coloured triangles with shared vertices, in metres in the map's frame.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Mesh {
    pub(crate) vertices: Vec<[f64; 3]>,
    pub(crate) colors: Vec<[u8; 3]>,
    pub(crate) triangles: Vec<[u32; 3]>,
}

impl Mesh {
    /// Positions.
    pub fn vertices(&self) -> &[[f64; 3]] {
        &self.vertices
    }

    /// Red, green and blue for each vertex; grey where no colour was seen.
    pub fn colors(&self) -> &[[u8; 3]] {
        &self.colors
    }

    /// Indices into the vertices, anticlockwise as seen from free space.
    pub fn triangles(&self) -> &[[u32; 3]] {
        &self.triangles
    }

    /// Adds the next piece from a [`Welder`].
    pub(crate) fn append(&mut self, mut piece: Self) {
        self.vertices.append(&mut piece.vertices);
        self.colors.append(&mut piece.colors);
        self.triangles.append(&mut piece.triangles);
    }
}

/// Joins the patches of volumes into a mesh, with one vertex where several patches of a volume meet.
#[derive(Default)]
pub(crate) struct Welder {
    /// What was added since it was last handed on. Its triangles count the vertices before it too.
    pub piece: Mesh,
    vertices: u32,
    /// The vertices that another patch may hold too, by their place in steps of level 0.
    /// Places wrap round, to take half the memory: after 2²⁶ voxels, which no surface spans.
    shared: FxHashMap<[i32; 3], u32>,
    indices: Vec<u32>,
}

impl Welder {
    pub fn vertices(&self) -> u32 {
        self.vertices
    }

    /// Adds a patch. `place` takes a point in voxels of level 0 to the mesh's frame.
    pub fn add(&mut self, key: BrickKey, patch: &Patch, place: impl Fn([f64; 3]) -> [f64; 3]) {
        let inner = STEPS / 2 + 1..SIDE as i32 * STEPS - STEPS / 2;
        self.indices.clear();
        for (vertex, &color) in patch.vertices.iter().zip(&patch.colors) {
            let (at, next) = (steps(key, vertex), self.vertices);
            // Only the finest level has no other bricks inside its own.
            let private = key.level == 0 && vertex.iter().all(|&at| inner.contains(&at.into()));
            if *self.indices.push_mut(if private {
                next
            } else {
                *self.shared.entry(at.map(|at| at as i32)).or_insert(next)
            }) == next
            {
                self.piece.vertices.push(place(in_voxels(at)));
                self.piece.colors.push(color);
                self.vertices += 1;
            }
        }
        let triangles = patch.triangles.iter().map(|triangle| triangle.map(|at| self.indices[usize::from(at)]));
        self.piece.triangles.extend(triangles);
    }

    /// Forgets the vertices, given in voxels of level 0, that no later patch will hold. They lie round `near`.
    pub fn forget(&mut self, near: [i64; 3], done: impl Fn([f64; 3]) -> bool) {
        let near = near.map(|at| at * i64::from(STEPS));
        let unwrapped = |at: [i32; 3]| std::array::from_fn(|a| near[a] + i64::from(at[a].wrapping_sub(near[a] as i32)));
        self.shared.retain(|&at, _| !done(in_voxels(unwrapped(at))));
        self.shared.shrink_to(2 * self.shared.len());
    }
}

fn steps(key: BrickKey, vertex: &[i16; 3]) -> [i64; 3] {
    std::array::from_fn(|a| (i64::from(key.at[a]) * SIDE as i64 * i64::from(STEPS) + i64::from(vertex[a])) << key.level)
}

fn in_voxels(steps: [i64; 3]) -> [f64; 3] {
    steps.map(|at| at as f64 / f64::from(STEPS))
}

impl Patch {
    /// The triangles whose centres, in voxels of level 0, are wanted.
    pub fn cut(&self, key: BrickKey, wanted: impl Fn([f64; 3]) -> bool) -> Self {
        let (mut cut, mut indices) = (Self::default(), vec![None; self.vertices.len()]);
        for triangle in self.triangles.iter().map(|triangle| triangle.map(usize::from)) {
            let [a, b, c] = triangle.map(|at| in_voxels(steps(key, &self.vertices[at])));
            if wanted(std::array::from_fn(|axis| (a[axis] + b[axis] + c[axis]) / 3.0)) {
                let triangle = triangle.map(|at| {
                    *indices[at].get_or_insert_with(|| {
                        cut.vertices.push(self.vertices[at]);
                        cut.colors.push(self.colors[at]);
                        cut.vertices.len() as u16 - 1
                    })
                });
                cut.triangles.push(triangle);
            }
        }
        cut
    }
}
