//! One frame of any range sensor, as the beams that cloud fusion and free space take.
//!
//! A point is dropped if this frame has already used its cell of half a voxel (Millane et al., 2018). Each of the
//! others gets a normal from its neighbours in direction.

mod grid;
mod normal;
mod sampler;

use fearless_simd::{Level, dispatch, f32x16, i32x16, prelude::*};
use nalgebra::{Matrix3, Vector3};
use rayon::prelude::*;

pub(crate) use self::grid::FieldOfView;
use self::grid::{Place, RangeGrid};
use self::normal::{Around, Points};
pub(crate) use self::sampler::Sampler;
use crate::Pose;
use crate::frame::Sweep;

pub(crate) type Point = Vector3<f32>;

/// The standard deviation of a laser's range, in metres.
const LASER_DEVIATION: f32 = 0.02;
/// Level 1 begins this many of the finest voxels away: at 2 m for 1 cm, as for depth cameras.
const FINEST_RANGE: f32 = 200.0;
/// The beams of a frame fall into so many fans, which can be followed side by side.
pub(super) const SECTORS: usize = 8;

/// What a sensor measured, in a frame with x forward and z up.
#[derive(Clone, Copy)]
pub(crate) struct Returns<'a> {
    pub sweep: &'a Sweep,
    /// Of each range, in metres. `None` for a laser.
    pub deviations: Option<&'a [f32]>,
    /// The angle between the sensor's own beams, where the sweep holds only some of them.
    pub resolution: Option<f32>,
}

impl<'a> Returns<'a> {
    pub fn of_laser(sweep: &'a Sweep) -> Self {
        Self { sweep, deviations: None, resolution: None }
    }

    #[inline(always)]
    fn point(&self, index: usize) -> Point {
        Point::new(self.sweep.x[index], self.sweep.y[index], self.sweep.z[index])
    }

    #[inline(always)]
    fn deviation(&self, index: usize) -> f32 {
        self.deviations.map_or(LASER_DEVIATION, |all| all[index])
    }
}

/// How many of a frame's points are used.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Density {
    /// In metres.
    pub voxel: f32,
    pub levels: u8,
    /// Of the points that fall into cells of their own, this share is kept, evenly over the frame.
    pub share: f32,
    /// Moves that share from frame to frame.
    pub phase: u32,
    /// How far space is taken to be empty along a beam that gave no return, in metres.
    pub open_range: f32,
}

/// A piece of surface that a beam met, in metres in the volume's frame.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Surfel {
    pub at: Point,
    /// Of unit length, on the sensor's side.
    pub normal: Point,
    /// False if the neighbours showed no plane, so that the normal just faces the sensor.
    pub fitted: bool,
    pub level: u8,
    pub sector: u8,
    pub origin: u8,
    /// As a voxel holds it.
    pub color: i32,
    pub range: f32,
    pub deviation: f32,
}

/// A stretch from an origin that a beam found empty.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stretch {
    pub end: Point,
    pub sector: u8,
    pub origin: u8,
}

pub(crate) struct Beams {
    pub(super) surfels: Vec<Surfel>,
    /// The beams that met nothing.
    pub(super) open: Vec<Stretch>,
    pub(super) origins: Vec<Point>,
    pub(super) colored: bool,
    /// The angle between neighbouring beams.
    pub(super) resolution: f32,
    grid: RangeGrid,
    /// Of `volume_from_sensor`.
    rotation: Matrix3<f32>,
    pub(super) position: Point,
}

impl Beams {
    /// `view` is all that the sensor has been seen to cover. It grows with this frame.
    pub fn new(returns: Returns, volume_from_sensor: &Pose, density: Density, view: &mut FieldOfView) -> Self {
        let rotation = volume_from_sensor.0.rotation.to_rotation_matrix().into_inner().cast::<f32>();
        let position = volume_from_sensor.0.translation.vector.cast::<f32>();
        let ((grid, bins, open), chosen) =
            rayon::join(|| RangeGrid::new(returns, density.open_range, view), || choose(returns, density));
        let sweep = returns.sweep;
        let (mut surfels, level) = (vec![Surfel::default(); chosen.len()], Level::new());
        let fitter = Fitter { returns, grid: &grid, places: &bins, voxel: density.voxel, rotation, position };
        surfels.par_chunks_mut(1024).zip(chosen.par_chunks(1024)).for_each(|(surfels, chosen)| {
            dispatch!(level, simd => for (surfels, chosen) in surfels.chunks_mut(16).zip(chosen.chunks(16)) {
                fitter.fit(simd, chosen, surfels);
            });
        });
        Self {
            surfels,
            open: open.into_iter().map(|beam| Stretch { end: rotation * beam.end + position, ..beam }).collect(),
            origins: sweep.origins.iter().map(|&origin| rotation * Point::from(origin) + position).collect(),
            colored: sweep.colors.is_some(),
            resolution: returns.resolution.unwrap_or(grid.step() / 2_f32.sqrt()),
            grid,
            rotation,
            position,
        }
    }

    /// Whether all beams within half of `size` of a point, and some on each side of it, went on beyond it by `size`.
    /// A surface at a grazing angle stops those on one side, and a thin thing those that meet it.
    pub(super) fn sees_past(&self, point: Point, size: f32) -> bool {
        self.grid.sees_past(self.rotation.tr_mul(&(point - self.position)), size)
    }
}

/// Makes surfels of a frame's points.
struct Fitter<'a> {
    returns: Returns<'a>,
    grid: &'a RangeGrid,
    /// Of each point in the grid.
    places: &'a [Place],
    voxel: f32,
    /// Of `volume_from_sensor`.
    rotation: Matrix3<f32>,
    position: Point,
}

impl Fitter<'_> {
    /// Of up to sixteen points, each with its level.
    #[inline(always)]
    fn fit<S: Simd>(&self, simd: S, chosen: &[(u32, u8)], surfels: &mut [Surfel]) {
        let (returns, grid, sweep, zero) = (self.returns, self.grid, self.returns.sweep, f32x16::splat(simd, 0.0));
        let (mut points, mut origins, mut places) = (Points([zero; 3]), Points([zero; 3]), [i32x16::splat(simd, 0); 2]);
        let (mut deviations, mut voxels) = (zero, zero);
        for (lane, &(index, level)) in chosen.iter().enumerate().take(16) {
            let index = index as usize;
            let (point, origin) = (returns.point(index), sweep.origins[usize::from(sweep.origin_of[index])]);
            for axis in 0..3 {
                (points.0[axis][lane], origins.0[axis][lane]) = (point[axis], origin[axis]);
            }
            [places[0][lane], places[1][lane]] = self.places[index];
            (deviations[lane], voxels[lane]) = (returns.deviation(index), self.voxel * f32::from(1_u8 << level));
        }
        let beams = points.minus(origins);
        let ranges = beams.dot(beams).sqrt().max(1e-6);
        let bins = grid.bins_across_each(voxels.max(deviations * 2.0), ranges);
        let around = Around { grid, places, points, bins, bin: ranges * grid.step(), deviations };
        let (normals, fitted) = around.normals(beams.times(ranges.recip()));
        let (mut at, mut normal, fitted) = ([zero; 3], [zero; 3], fitted.to_bitmask());
        for (axis, row) in self.rotation.row_iter().enumerate() {
            let row = Points([zero + row[0], zero + row[1], zero + row[2]]);
            (at[axis], normal[axis]) = (row.dot(points) + self.position[axis], row.dot(normals));
        }
        for (lane, (surfel, &(index, level))) in surfels.iter_mut().zip(chosen).enumerate().take(16) {
            *surfel = Surfel {
                at: Point::new(at[0][lane], at[1][lane], at[2][lane]),
                normal: Point::new(normal[0][lane], normal[1][lane], normal[2][lane]),
                fitted: fitted >> lane & 1 == 1,
                level,
                sector: grid.sector(self.places[index as usize]),
                origin: sweep.origin_of[index as usize],
                color: sweep.colors.as_ref().map_or(0, |colors| colors[index as usize] as i32 | super::Rgb::SEEN),
                range: ranges[lane],
                deviation: deviations[lane],
            };
        }
    }
}

/// The points that are used, each with its level.
fn choose(returns: Returns, Density { voxel, levels, share, phase, .. }: Density) -> Vec<(u32, u8)> {
    // The set is lossy: a cell that another has pushed out is merely used again.
    let (mut used, count) = (vec![0_u32; 1 << 14], returns.sweep.x.len());
    let (mut chosen, mut kept) = (vec![(0, 0); count], 0);
    let (mut turn, most) = (phase.wrapping_mul(0x6a09_e667), (f64::from(share) * f64::from(u32::MAX)) as u32);
    for index in 0..count {
        let point = returns.point(index);
        let squared = point.norm_squared() * (2.0 / (FINEST_RANGE * voxel)).powi(2);
        let level = (((squared.to_bits() >> 23) as i32 - 127) >> 1).clamp(0, i32::from(levels) - 1);
        // In the sum with 1.5 * 2²³, a float's low bits are the nearest integer.
        let scale = 2.0 / voxel * f32::from_bits(((127 - level) << 23) as u32);
        let [x, y, z] = [point.x, point.y, point.z].map(|at| (at * scale + 12_582_912.0).to_bits());
        let tag = x.wrapping_add(y << 11).wrapping_add(z << 22).wrapping_add((level as u32) << 30);
        let fresh = std::mem::replace(&mut used[(tag.wrapping_mul(0x9e37_79b1) >> 18) as usize], tag) != tag;
        // Steps of the golden ratio spread any share evenly over any stretch of the frame.
        turn = turn.wrapping_add(0x9e37_79b9 * u32::from(fresh));
        chosen[kept] = (index as u32, level as u8);
        kept += usize::from(fresh & (turn <= most));
    }
    chosen.truncate(kept);
    chosen
}
