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
}

/// Joins the patches of one volume into a mesh, with one vertex where several patches meet.
pub(crate) struct Welder {
    /// A step of level 0, in metres.
    step: f64,
    /// The vertices that another patch may hold too, by their place in steps of level 0.
    shared: FxHashMap<[i64; 3], u32>,
}

impl Welder {
    pub fn new(voxel: f64) -> Self {
        Self { step: voxel / f64::from(STEPS), shared: FxHashMap::default() }
    }

    /// Adds a patch. `place` takes a point in metres from the volume's frame to the mesh's.
    pub fn add(&mut self, mesh: &mut Mesh, key: BrickKey, patch: &Patch, place: impl Fn([f64; 3]) -> [f64; 3]) {
        let side = SIDE as i32 * STEPS;
        let inner = STEPS / 2 + 1..side - STEPS / 2;
        let mut index = |(vertex, &color): (&[i16; 3], &[u8; 3])| {
            let at =
                std::array::from_fn(|a| (i64::from(key.at[a]) * i64::from(side) + i64::from(vertex[a])) << key.level);
            let next = mesh.vertices.len() as u32;
            // Only the finest level has no other bricks inside its own.
            let private = key.level == 0 && vertex.iter().all(|&at| inner.contains(&at.into()));
            let index = if private { next } else { *self.shared.entry(at).or_insert(next) };
            if index == next {
                mesh.vertices.push(place(at.map(|at| at as f64 * self.step)));
                mesh.colors.push(color);
            }
            index
        };
        let indices: Vec<u32> = patch.vertices.iter().zip(&patch.colors).map(&mut index).collect();
        mesh.triangles.extend(patch.triangles.iter().map(|triangle| triangle.map(|at| indices[usize::from(at)])));
    }
}
