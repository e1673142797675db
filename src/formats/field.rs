//! The distance field as files: a volume in NRRD, and a slice as the image and YAML that Nav2's map server loads.
//!
//! Both are made piece by piece in a temporary file, so a map of any size takes little memory.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::write_atomically;
use crate::atlas::Probe;
use crate::geometry::Region;
use crate::{Error, Grid, Occupancy, Result};

/// The samples along each edge of a piece.
const PIECE: usize = 64;
const MOST_SAMPLES: f64 = 2e9;

/// A box of whole cells.
struct Raster {
    low: [f64; 3],
    cell: f64,
    size: [usize; 3],
}

impl Raster {
    fn round(region: Region, cell: f64, axes: usize) -> Result<Self> {
        let first = region.low.map(|at| (at / cell + 1e-6).floor());
        let size: [f64; 3] = std::array::from_fn(|a| ((region.high[a] / cell - 1e-6).ceil() - first[a]).max(1.0));
        match size[..axes].iter().product::<f64>() {
            ..=MOST_SAMPLES => Ok(Self { low: first.map(|at| at * cell), cell, size: size.map(|size| size as usize) }),
            samples => {
                let problem = format_args!("would have {samples:.0} cells, and the limit is {MOST_SAMPLES}");
                Err(Error::input("the file", problem, "give a smaller --region, or --set a larger space.cell"))
            }
        }
    }

    /// Fills a file with a value for each cell. `sample` gives a piece, and `row` the place of a row in the file.
    fn fill<const N: usize>(
        &self,
        folder: &Path,
        mut sample: impl FnMut(Region) -> Result<Grid>,
        encode: impl Fn(f32, Occupancy) -> [u8; N],
        row: impl Fn(usize, usize) -> usize,
    ) -> Result<File> {
        let full =
            |error| Error::other(format_args!("{}: cannot hold the file while it is made ({error})", folder.display()));
        let (file, [xs, ys, zs]) =
            (tempfile::tempfile_in(folder).map_err(full)?, self.size.map(|size| size.div_ceil(PIECE)));
        for piece in 0..xs * ys * zs {
            let first = [piece % xs, piece / xs % ys, piece / xs / ys].map(|at| at * PIECE);
            let corner = |steps: usize| {
                std::array::from_fn(|a| self.low[a] + (first[a] + steps).min(self.size[a]) as f64 * self.cell)
            };
            let Grid { size, distances, occupancy, .. } = sample(Region { low: corner(0), high: corner(PIECE) })?;
            let values: Vec<_> = distances.into_iter().zip(occupancy).map(|(a, b)| encode(a, b)).collect();
            for (index, values) in values.chunks(size[0]).enumerate() {
                let start = row(first[1] + index % size[1], first[2] + index / size[1]) * self.size[0] + first[0];
                file.write_all_at(values.as_flattened(), (start * N) as u64).map_err(full)?;
            }
        }
        Ok(file)
    }
}

/// Writes distances in metres, with NaN for unknown space, and gives the size. `folder` takes the temporary file.
pub(crate) fn write_distances(path: &Path, probe: &mut Probe, region: Region, folder: &Path) -> Result<[usize; 3]> {
    let raster = Raster::round(region, probe.cell, 3)?;
    let Raster { low, cell, size: [columns, rows, layers] } = raster;
    let encode = |distance, occupancy| if occupancy == Occupancy::Unknown { f32::NAN } else { distance }.to_le_bytes();
    let mut values = raster.fill(folder, |piece| probe.block(piece, 0.0), encode, |y, z| z * rows + y)?;
    let [x, y, z] = low.map(|at| at + cell / 2.0);
    write_atomically(path, |out| {
        writeln!(out, "NRRD0004\n# Metres to the nearest surface; NaN where space is unknown.\ntype: float")?;
        writeln!(out, "dimension: 3\nsizes: {columns} {rows} {layers}\nencoding: raw\nendian: little")?;
        writeln!(out, "space dimension: 3\nspace directions: ({cell},0,0) (0,{cell},0) (0,0,{cell})")?;
        writeln!(out, "space origin: ({x},{y},{z})\n")?;
        io::copy(&mut values, out).map(drop)
    })?;
    Ok(raster.size)
}

/// Writes the slab between a region's two heights to `path` with the endings `.pgm` and `.yaml`, and gives its size.
pub(crate) fn write_occupancy(path: &Path, probe: &mut Probe, region: Region, folder: &Path) -> Result<[usize; 2]> {
    let mut raster = Raster::round(region, probe.cell, 2)?;
    raster.size[2] = 1;
    let Raster { low: [x, y, _], cell, size: [columns, rows, _] } = raster;
    let slice = |mut piece: Region| {
        (piece.low[2], piece.high[2]) = (region.low[2], region.high[2]);
        probe.slice(piece, 0.0)
    };
    let shade = |_, occupancy| match occupancy {
        Occupancy::Occupied => [0],
        Occupancy::Unknown => [205],
        Occupancy::Free => [254],
    };
    // An image starts at its top, where y is greatest.
    let (mut pixels, image) = (raster.fill(folder, slice, shade, |y, _| rows - 1 - y)?, path.with_extension("pgm"));
    write_atomically(&image, |out| {
        write!(out, "P5\n{columns} {rows}\n255\n").and(io::copy(&mut pixels, out)).map(drop)
    })?;
    let name = serde_json::Value::from(image.file_name().unwrap_or_default().to_string_lossy());
    write_atomically(path.with_extension("yaml"), |out| {
        writeln!(out, "image: {name}\nmode: trinary\nresolution: {cell:?}\norigin: [{x:.4}, {y:.4}, 0.0]\nnegate: 0")?;
        // Grey 205 is an occupancy of 0.19608, which Nav2's usual threshold of 0.25 would read as free.
        writeln!(out, "occupied_thresh: 0.65\nfree_thresh: 0.196")
    })?;
    Ok([columns, rows])
}
