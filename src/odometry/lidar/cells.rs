//! What a laser has seen nearby, as the mean and spread of the points in each cell of several grids.
//!
//! A look-up is one hash, with no search among points, and a point takes the smallest cell that holds a plane.

use nalgebra::{Matrix3, Vector3};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

/// The edges of the cells, in metres.
pub(super) const SIZES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// In metres: a laser's noise, and what poses add to it.
const NOISE: f64 = 0.02;
/// Beyond this many edges from the laser, too few beams meet one of the two smallest cells for it to be of use.
const FILLED: f64 = 60.0;
/// A cell with more points counts them as half as many, so that a long standstill does not outweigh what follows.
const MAX_POINTS: f32 = 2000.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    /// From the cell's centre.
    mean: Vector3<f32>,
    /// The axes as rows, each over the standard deviation along it; the thinnest comes first.
    pub whitening: Matrix3<f32>,
    pub is_plane: bool,
}

#[derive(Default)]
struct Cell {
    key: u64,
    /// A point in it.
    near: Vector3<f32>,
    count: f32,
    /// Of the points from its centre, and of their products xx, yy, zz, xy, yz and zx.
    sums: [f32; 9],
    /// With the count at which it was made.
    shape: Option<(Shape, f32)>,
}

#[derive(Default)]
struct Grid {
    /// Apart from the cells, so that a look-up that finds none touches little memory.
    places: FxHashMap<u64, u32>,
    /// In the order in which they were first seen, which is much that of later sweeps.
    cells: Vec<Cell>,
}

#[derive(Default)]
pub(super) struct Cells {
    grids: [Grid; SIZES.len()],
    /// The axis of a 2D scanner. What it sees is taken to be upright.
    pub upright: Option<Vector3<f64>>,
}

/// A point's cell, and its place in that. Keys repeat after 2²¹ cells, which is far beyond what is kept.
#[inline]
fn locate(point: &Vector3<f64>, level: usize) -> (u64, Vector3<f32>) {
    /// In the sum with this, the low bits of a float are the nearest integer.
    const ROUND: f64 = 6_755_399_441_055_744.0;
    const PER_METRE: [f64; 5] = [4.0, 2.0, 1.0, 0.5, 0.25];
    let (mut key, mut within) = (0, Vector3::zeros());
    for axis in 0..3 {
        // The grids are offset, so that no wall lies on a border in all of them.
        let cells = point[axis] * PER_METRE[level] + 0.37 * (level + 1) as f64;
        key = key << 21 | (cells + ROUND).to_bits() & 0x1f_ffff;
        within[axis] = ((cells - (cells + ROUND - ROUND)) * SIZES[level]) as f32;
    }
    (key, within)
}

/// The first level whose cells a laser fills at a squared range.
#[inline]
pub(super) fn finest(squared: f64) -> usize {
    SIZES[..2].iter().filter(|&&size| squared > (FILLED * size).powi(2)).count()
}

impl Cells {
    pub fn is_empty(&self) -> bool {
        self.grids[SIZES.len() - 1].cells.is_empty()
    }

    /// Adds what a laser saw from `origin`.
    pub fn add(&mut self, points: &[Vector3<f64>], origin: &Vector3<f64>) {
        self.grids.par_iter_mut().enumerate().for_each(|(level, Grid { places, cells })| {
            let (mut last, farthest) = ((u64::MAX, 0), if level < 2 { FILLED * SIZES[level] } else { f64::INFINITY });
            // Large cells have points to spare.
            for point in points.iter().step_by([1, 1, 1, 3, 5][level]) {
                if (point - origin).norm_squared() > farthest * farthest {
                    continue;
                }
                let (key, at) = locate(point, level);
                if key != last.0 {
                    let new = || {
                        cells.push(Cell { key, near: point.cast(), ..Cell::default() });
                        cells.len() as u32 - 1
                    };
                    last = (key, *places.entry(key).or_insert_with(new) as usize);
                }
                let (cell, [x, y, z]) = (&mut cells[last.1], at.into());
                let terms = [x, y, z, x * x, y * y, z * z, x * y, y * z, z * x];
                cell.sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
                cell.count += 1.0;
                if cell.count > MAX_POINTS {
                    (cell.count, cell.sums, cell.shape) = (cell.count / 2.0, cell.sums.map(|sum| sum / 2.0), None);
                }
            }
        });
    }

    /// Keeps the cells that a laser at `origin` with this range can use.
    pub fn forget_far(&mut self, origin: &Vector3<f64>, range: f64) {
        for (level, Grid { places, cells }) in self.grids.iter_mut().enumerate() {
            let metres = if level < 2 { 1.5 * FILLED * SIZES[level] } else { range };
            cells.retain(|cell| (cell.near.cast() - origin).norm_squared() < metres * metres);
            places.clear();
            places.extend(cells.iter().map(|cell| cell.key).zip(0..));
        }
    }

    /// The shape of a point's cell, and the point from the mean of that.
    #[inline]
    pub fn shape(&mut self, point: &Vector3<f64>, level: usize) -> Option<(&Shape, Vector3<f32>)> {
        let ((key, at), Grid { places, cells }) = (locate(point, level), &mut self.grids[level]);
        let cell = Some(&mut cells[*places.get(&key)? as usize]).filter(|cell| cell.count >= 6.0)?;
        if cell.shape.is_none_or(|(_, count)| cell.count > 1.3 * count) {
            cell.shape = Some((cell.fit(SIZES[level], self.upright), cell.count));
        }
        cell.shape.as_ref().map(|(shape, _)| (shape, at - shape.mean))
    }
}

impl Cell {
    fn fit(&self, size: f64, upright: Option<Vector3<f64>>) -> Shape {
        let [x, y, z, xx, yy, zz, xy, yz, zx] = self.sums.map(|sum| f64::from(sum) / f64::from(self.count));
        let mean = Vector3::new(x, y, z);
        let mut spread = Matrix3::new(xx, xy, zx, xy, yy, yz, zx, yz, zz) - mean * mean.transpose();
        if let Some(up) = upright {
            spread += up * up.transpose() * 1e4;
        }
        let eigen = spread.symmetric_eigen();
        let mut order = [0, 1, 2];
        order.sort_by(|&a, &b| eigen.eigenvalues[a].total_cmp(&eigen.eigenvalues[b]));
        let [thin, middle, wide] = order.map(|axis| eigen.eigenvalues[axis].max(0.0));
        let row = |axis: usize, variance: f64| {
            (eigen.eigenvectors.column(order[axis]) / (variance + NOISE * NOISE).sqrt()).transpose().cast()
        };
        // One ring of a sweep is a line, whose plane is any. A scanner sees nothing else, but its planes are upright.
        let is_plane = middle > (0.12 * size).powi(2) && thin < 0.1 * middle;
        Shape {
            mean: mean.cast(),
            whitening: Matrix3::from_rows(&[row(0, thin), row(1, middle), row(2, wide)]),
            is_plane,
        }
    }
}
