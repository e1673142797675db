//! A map's surface as a file: a PLY, OBJ or GLB mesh, or its vertices as a PLY or PCD cloud.
//!
//! Most of these start with their counts. So the surface is first gathered in temporary files, whatever its size.

use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;

use serde_json::json;
use tempfile::SpooledTempFile;

use super::ply::{FLOAT_REACH, ply_header, write_face, write_position};
use crate::atlas::{Atlas, Selection};
use crate::geometry::Region;
use crate::{Error, Mesh, Result};

const BUFFER: usize = 1 << 18;
const VERTEX_BYTES: usize = 27;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SurfaceFormat {
    Ply,
    Obj,
    Glb,
    CloudPly,
    CloudPcd,
}

type Spool = BufWriter<SpooledTempFile>;

pub(crate) struct Surface {
    pub vertices: u64,
    pub triangles: u64,
    bounds: Region,
    /// Vertices, then triangles.
    spools: [Spool; 2],
}

impl Surface {
    /// Meshes a map with about `room` bytes of voxels open. A large surface goes to files with no name in `folder`.
    pub fn of(atlas: &Atlas, selection: Selection, room: usize, folder: &Path) -> Result<Self> {
        let spools =
            [(); 2].map(|()| BufWriter::with_capacity(BUFFER, tempfile::spooled_tempfile_in(room / 4, folder)));
        let bounds = Region { low: [f64::INFINITY; 3], high: [f64::NEG_INFINITY; 3] };
        let mut surface = Self { vertices: 0, triangles: 0, bounds, spools };
        let full =
            |error| Error::other(format_args!("{}: cannot hold the mesh while it is made ({error})", folder.display()));
        atlas.surface(selection, room, &mut |piece| surface.add(&piece).map_err(full))?;
        Ok(surface)
    }

    fn add(&mut self, piece: &Mesh) -> io::Result<()> {
        let Region { low, high } = &mut self.bounds;
        for (vertex, color) in piece.vertices.iter().zip(&piece.colors) {
            (*low, *high) =
                (std::array::from_fn(|a| low[a].min(vertex[a])), std::array::from_fn(|a| high[a].max(vertex[a])));
            self.spools[0].write_all(bytemuck::bytes_of(vertex))?;
            self.spools[0].write_all(color)?;
        }
        self.vertices += piece.vertices.len() as u64;
        self.triangles += piece.triangles.len() as u64;
        self.spools[1].write_all(bytemuck::cast_slice(&piece.triangles))
    }

    fn replay<const N: usize>(
        spool: &mut Spool,
        count: u64,
        mut take: impl FnMut([u8; N]) -> io::Result<()>,
    ) -> io::Result<()> {
        spool.rewind()?;
        let (mut reader, mut record) = (BufReader::with_capacity(BUFFER, spool.get_mut()), [0; N]);
        (0..count).try_for_each(|_| reader.read_exact(&mut record).and_then(|()| take(record)))
    }

    fn each_vertex(&mut self, mut take: impl FnMut([f64; 3], [u8; 3]) -> io::Result<()>) -> io::Result<()> {
        Self::replay(&mut self.spools[0], self.vertices, |[position @ .., red, green, blue]: [u8; VERTEX_BYTES]| {
            take(bytemuck::cast(position), [red, green, blue])
        })
    }

    fn each_triangle(&mut self, mut take: impl FnMut([u32; 3]) -> io::Result<()>) -> io::Result<()> {
        Self::replay(&mut self.spools[1], self.triangles, |record: [u8; 12]| take(bytemuck::cast(record)))
    }

    pub fn write(&mut self, format: SurfaceFormat, out: &mut impl Write) -> io::Result<()> {
        let double = self.vertices > 0
            && [self.bounds.low, self.bounds.high].as_flattened().iter().any(|at| at.abs() > FLOAT_REACH);
        match format {
            SurfaceFormat::Ply | SurfaceFormat::CloudPly => {
                let faces = (format == SurfaceFormat::Ply).then_some(self.triangles);
                out.write_all(ply_header(self.vertices, faces, double).as_bytes())?;
                self.each_vertex(|position, color| {
                    write_position(out, position, double).and_then(|()| out.write_all(&color))
                })?;
                faces.map_or(Ok(()), |_| self.each_triangle(|triangle| write_face(out, triangle)))
            }
            SurfaceFormat::CloudPcd => self.write_pcd(out, double),
            SurfaceFormat::Obj => self.write_obj(out),
            SurfaceFormat::Glb => self.write_glb(out),
        }
    }

    fn write_pcd(&mut self, out: &mut impl Write, double: bool) -> io::Result<()> {
        let (size, count) = (if double { 8 } else { 4 }, self.vertices);
        writeln!(out, "VERSION 0.7\nFIELDS x y z rgb\nSIZE {size} {size} {size} 4\nTYPE F F F F\nCOUNT 1 1 1 1")?;
        writeln!(out, "WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary")?;
        self.each_vertex(|position, [red, green, blue]| {
            write_position(out, position, double).and_then(|()| out.write_all(&[blue, green, red, 0]))
        })
    }

    fn write_obj(&mut self, out: &mut impl Write) -> io::Result<()> {
        let shades: Vec<_> = (0..=255).map(|shade| format!("{:.4}", f64::from(shade) / 255.0)).collect();
        writeln!(out, "# voxeld, metres")?;
        self.each_vertex(|[x, y, z], color| {
            let [red, green, blue] = color.map(|shade| &shades[usize::from(shade)]);
            writeln!(out, "v {x:.6} {y:.6} {z:.6} {red} {green} {blue}")
        })?;
        self.each_triangle(|[a, b, c]| writeln!(out, "f {} {} {}", a + 1, b + 1, c + 1))
    }

    /// glTF has only `f32` positions, so far from the origin they count from the middle of the mesh.
    fn write_glb(&mut self, out: &mut impl Write) -> io::Result<()> {
        const STRIDE: u64 = 20;
        let Region { low, high } = self.bounds;
        let origin: [f64; 3] = std::array::from_fn(|a| ((low[a] + high[a]) / 2.0 / FLOAT_REACH).round() * FLOAT_REACH);
        let local = |point: [f64; 3]| std::array::from_fn::<_, 3, _>(|a| (point[a] - origin[a]) as f32);
        let (vertex_bytes, index_bytes) = (STRIDE * self.vertices, 12 * self.triangles);
        let asset = json!({"version": "2.0", "generator": "voxeld"});
        let scene = if self.triangles == 0 {
            json!({"asset": asset})
        } else {
            json!({
                "asset": asset, "scene": 0, "scenes": [{"nodes": [0]}], "nodes": [{"mesh": 0, "translation": origin}],
                "meshes": [{"primitives": [{"attributes": {"POSITION": 0, "COLOR_0": 1}, "indices": 2, "material": 0}]}],
                "materials": [{"pbrMetallicRoughness": {"metallicFactor": 0}}],
                "buffers": [{"byteLength": vertex_bytes + index_bytes}],
                "bufferViews": [
                    {"buffer": 0, "byteLength": vertex_bytes, "byteStride": STRIDE, "target": 34962},
                    {"buffer": 0, "byteOffset": vertex_bytes, "byteLength": index_bytes, "target": 34963},
                ],
                "accessors": [
                    {"bufferView": 0, "componentType": 5126, "type": "VEC3", "count": self.vertices, "min": local(low), "max": local(high)},
                    {"bufferView": 0, "byteOffset": 12, "componentType": 5123, "normalized": true, "type": "VEC4", "count": self.vertices},
                    {"bufferView": 1, "componentType": 5125, "type": "SCALAR", "count": 3 * self.triangles},
                ],
            })
        };
        let mut text = scene.to_string().into_bytes();
        text.resize(text.len().next_multiple_of(4), b' ');
        let total = u32::try_from(28 + text.len() as u64 + vertex_bytes + index_bytes);
        let total =
            total.map_err(|_| io::Error::other("a GLB file holds at most 4 GiB; export by region, or as PLY"))?;
        let [version, total, text_length, data_length] =
            [2, total, text.len() as u32, (vertex_bytes + index_bytes) as u32].map(u32::to_le_bytes);
        out.write_all(&[b"glTF", &version[..], &total, &text_length, b"JSON", &text, &data_length, b"BIN\0"].concat())?;
        let linear: Vec<_> =
            (0..=255).map(|shade| (65535.0 * linear_light(f64::from(shade) / 255.0)).round() as u16).collect();
        self.each_vertex(|position, color| {
            out.write_all(local(position).map(f32::to_le_bytes).as_flattened())?;
            let [red, green, blue] = color.map(|shade| linear[usize::from(shade)]);
            out.write_all([red, green, blue, u16::MAX].map(u16::to_le_bytes).as_flattened())
        })?;
        self.each_triangle(|triangle| out.write_all(triangle.map(u32::to_le_bytes).as_flattened()))
    }
}

/// Undoes sRGB's curve, since glTF's vertex colours are linear.
fn linear_light(shade: f64) -> f64 {
    if shade <= 0.04045 { shade / 12.92 } else { ((shade + 0.055) / 1.055).powf(2.4) }
}
