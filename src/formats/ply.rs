//! Meshes as PLY files.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use super::write_atomically;
use crate::text::unreadable;
use crate::{Error, Mesh, Result};

/// Up to here, in metres, an `f32` resolves 0.06 mm.
pub(super) const FLOAT_REACH: f64 = 1000.0;
const MAX_HEADER_BYTES: u64 = 1 << 16;
/// The count, then three indices.
const TRIANGLE_BYTES: usize = 13;

impl Mesh {
    /// Writes a binary PLY file with a colour for each vertex.
    ///
    /// Coordinates are `float`, or `double` if any lies beyond 1 km, so that a map in UTM keeps its detail. The file is
    /// replaced in one step: a program that reads it meanwhile gets the old mesh or the new one.
    pub fn write_ply(&self, path: impl AsRef<Path>) -> Result<()> {
        let double = self.vertices.as_flattened().iter().any(|coordinate| coordinate.abs() > FLOAT_REACH);
        write_atomically(path, |out| {
            out.write_all(
                ply_header(self.vertices.len() as u64, Some(self.triangles.len() as u64), double).as_bytes(),
            )?;
            for (&position, color) in self.vertices.iter().zip(&self.colors) {
                write_position(out, position, double).and_then(|()| out.write_all(color))?;
            }
            self.triangles.iter().try_for_each(|&triangle| write_face(out, triangle))
        })
    }
}

#[inline]
pub(super) fn write_position(out: &mut impl Write, position: [f64; 3], double: bool) -> io::Result<()> {
    if double {
        out.write_all(position.map(f64::to_le_bytes).as_flattened())
    } else {
        out.write_all(position.map(|coordinate| (coordinate as f32).to_le_bytes()).as_flattened())
    }
}

#[inline]
pub(super) fn write_face(out: &mut impl Write, triangle: [u32; 3]) -> io::Result<()> {
    let mut record = [3; TRIANGLE_BYTES];
    record[1..].copy_from_slice(triangle.map(u32::to_le_bytes).as_flattened());
    out.write_all(&record)
}

/// A cloud has no `triangles`.
pub(super) fn ply_header(vertices: u64, triangles: Option<u64>, double: bool) -> String {
    let number = if double { "double" } else { "float" };
    let faces = triangles.map(|count| format!("element face {count}\nproperty list uchar int vertex_indices\n"));
    format!(
        "ply\nformat binary_little_endian 1.0\ncomment voxeld, metres\n\
         element vertex {vertices}\nproperty {number} x\nproperty {number} y\nproperty {number} z\n\
         property uchar red\nproperty uchar green\nproperty uchar blue\n{}end_header\n",
        faces.unwrap_or_default()
    )
}

/// What the header of any PLY file says.
#[derive(Debug, PartialEq)]
pub(super) struct PlyHeader {
    pub vertices: u64,
    pub triangles: u64,
    /// Known only of a file that voxeld wrote.
    pub cut_short: bool,
}

pub(super) fn read_ply_header(path: &Path) -> Result<PlyHeader> {
    let mut start = Vec::new();
    let length = File::open(path)
        .and_then(|file| (&file).take(MAX_HEADER_BYTES).read_to_end(&mut start).and_then(|_| file.metadata()))
        .map_err(|error| unreadable(error).within(path.display()))?
        .len();
    let start = String::from_utf8_lossy(&start);
    let lines = start.strip_prefix("ply").and_then(|rest| rest.split_once("end_header")).unwrap_or_default().0.lines();
    let count = |element| lines.clone().find_map(|line| line.strip_prefix(element)?.trim().parse::<u64>().ok());
    let Some(vertices) = count("element vertex") else {
        return Err(Error::input(path.display(), "has no whole PLY header", "write or copy the mesh again"));
    };
    let triangles = count("element face").unwrap_or(0);
    let cut_short = [(false, 15), (true, 27)].into_iter().any(|(double, vertex_bytes)| {
        let ours = ply_header(vertices, Some(triangles), double);
        let body = u128::from(vertices) * vertex_bytes + u128::from(triangles) * TRIANGLE_BYTES as u128;
        start.starts_with(&ours) && u128::from(length) < ours.len() as u128 + body
    });
    Ok(PlyHeader { vertices, triangles, cut_short })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The header and body of a triangle whose first corner is at `x`.
    fn written(x: f64) -> (String, Vec<u8>) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("mesh.ply");
        let vertices = vec![[x, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]];
        Mesh { vertices, colors: vec![[7, 8, 9]; 3], triangles: vec![[2, 1, 0]] }.write_ply(&path).unwrap();
        assert_eq!(read_ply_header(&path).unwrap(), PlyHeader { vertices: 3, triangles: 1, cut_short: false });

        let mut bytes = std::fs::read(&path).unwrap();
        std::fs::write(&path, &bytes[..bytes.len() - 1]).unwrap();
        assert!(read_ply_header(&path).unwrap().cut_short);
        let body = bytes.split_off(bytes.windows(11).position(|word| word == b"end_header\n").unwrap() + 11);
        (String::from_utf8(bytes).unwrap(), body)
    }

    #[test]
    fn a_mesh_near_the_origin_is_written_in_floats() {
        let (header, body) = written(1.5);
        assert!(header.contains("property float x\n"));
        assert_eq!(body[..15], [&1.5_f32.to_le_bytes()[..], &[0; 8], &[7, 8, 9]].concat());
        assert_eq!(body[45..], [3, 2, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0]);
    }

    #[test]
    fn utm_coordinates_keep_their_millimetres() {
        let (header, body) = written(-5_400_000.001);
        assert!(header.contains("property double x\n"));
        assert_eq!((&body[..8], body.len()), (&(-5_400_000.001_f64).to_le_bytes()[..], 3 * 27 + 13));
    }
}
