//! Surfaces.

mod triangle_mesh;

pub use triangle_mesh::Mesh;
