//! A whole surface in the map's frame.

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
