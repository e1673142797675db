//! Walks through the field: a sphere along a path, and a ray.

use nalgebra::Vector3;

use super::{Probe, check_points};
use crate::paging::slots;
use crate::volume::{PAGE, Reader};
use crate::{Error, Occupancy, Result};

/// The shortest and the longest step, in cells. Near a surface they are short, so that none is stepped over.
const STEPS: [f64; 2] = [0.125, 0.5];

/// What a sphere meets along a path.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PathCheck {
    /// Occupied if the sphere touches a surface anywhere; else unknown if any part of it enters unseen space.
    pub occupancy: Occupancy,
    /// The metres from the start for which it is free.
    pub free_length: f64,
    /// The least distance from the path to a surface, up to where the sphere first touches one.
    pub clearance: f32,
}

/// What lies along a ray.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct RayCast {
    /// The metres from the start for which space is free.
    pub free_length: f64,
    /// The metres to the first surface, also if unknown space lies before it.
    pub hit: Option<f64>,
}

fn length(path: &[[f64; 3]]) -> f64 {
    path.windows(2).map(|ends| (Vector3::from(ends[1]) - Vector3::from(ends[0])).norm()).sum()
}

impl Probe<'_> {
    pub fn paths(&mut self, paths: &[impl AsRef<[[f64; 3]]>], radius: f64) -> Result<Vec<PathCheck>> {
        if !(0.0..self.max_distance).contains(&radius) {
            let problem = format_args!("{radius} m is not from 0 to below {} m", self.max_distance);
            return Err(Error::input("radius", problem, "give a smaller one, or raise space.max_distance"));
        }
        for (index, path) in paths.iter().map(AsRef::as_ref).enumerate() {
            let name = format!("paths[{index}]");
            path.first().ok_or_else(|| Error::input(&name, "has no points", "give at least one"))?;
            check_points(&name, path)?;
        }
        let steps = paths.iter().map(AsRef::as_ref).map(|path| path.len() as f64 + length(path) / self.cell / STEPS[1]);
        let work = steps.sum::<f64>() * (radius / self.cell / 2.0).powi(2).max(1.0);
        self.check_work("paths", work, "check fewer or shorter paths at a time")?;
        paths.iter().map(|path| self.walk(path.as_ref(), radius).map(|(check, _)| check)).collect()
    }

    /// Each ray is a start and an end.
    pub fn rays(&mut self, rays: &[[[f64; 3]; 2]]) -> Result<Vec<RayCast>> {
        check_points("the ends of the rays", rays.as_flattened())?;
        let work = rays.iter().map(|ray| 2.0 + length(ray) / self.cell / STEPS[1]).sum();
        self.check_work("rays", work, "cast fewer or shorter rays at a time")?;
        let cast = |(PathCheck { free_length, .. }, hit)| RayCast { free_length, hit };
        rays.iter().map(|ray| self.walk(ray, 0.0).map(cast)).collect()
    }

    /// With the length at which the sphere first touches a surface.
    fn walk(&mut self, path: &[[f64; 3]], radius: f64) -> Result<(PathCheck, Option<f64>)> {
        let [shortest, longest] = STEPS.map(|cells| cells * self.cell);
        let mut check = PathCheck { occupancy: Occupancy::Free, free_length: 0.0, clearance: f32::INFINITY };
        let (mut before, mut searched) = (0.0, f64::NEG_INFINITY);
        for (start, end) in path.iter().zip(&path[usize::from(path.len() > 1)..]) {
            let (start, along) = (Vector3::from(*start), Vector3::from(*end) - Vector3::from(*start));
            let (length, mut gone) = (along.norm(), 0.0);
            loop {
                let point = (start + along * (gone / length.max(1e-12))).into();
                let sample = self.sample(point)?;
                let gap = f64::from(sample.distance) - radius;
                check.clearance = check.clearance.min(sample.distance);
                if gap < shortest / 2.0 {
                    return Ok((PathCheck { occupancy: Occupancy::Occupied, ..check }, Some(before + gone)));
                }
                if check.occupancy == Occupancy::Free {
                    let is_due = radius > 0.0 && (gone == length || before + gone >= searched + longest * 0.99);
                    searched = if is_due { before + gone } else { searched };
                    match sample.occupancy == Occupancy::Unknown || is_due && self.holds_unknown(point, radius)? {
                        true => check.occupancy = Occupancy::Unknown,
                        false if is_due || radius == 0.0 => check.free_length = before + gone,
                        false => {}
                    }
                }
                if gone == length {
                    break;
                }
                gone = (gone + gap.clamp(shortest, longest)).min(length);
            }
            before += length;
        }
        Ok((check, None))
    }

    /// Whether a sphere that touches no surface reaches into a cell that is unknown there.
    fn holds_unknown(&mut self, centre: [f64; 3], radius: f64) -> Result<bool> {
        let (centre, radius) = (centre.map(|at| at / self.cell), radius / self.cell);
        let [low, high] = [-radius, radius].map(|side| centre.map(|at| (at + side).floor() as i32));
        for key in Reader::keys(low, high) {
            let own: [f32; 3] = std::array::from_fn(|a| (centre[a] - f64::from(key.at[a]) * f64::from(PAGE)) as f32);
            let span = |axis: usize, half: f32| {
                (own[axis] - half).max(0.0) as usize..((own[axis] + half + 1.0).max(0.0) as usize).min(PAGE as usize)
            };
            let nearest = |axis: usize, cell: usize| own[axis].clamp(cell as f32 + 0.01, cell as f32 + 0.99);
            let (tile, radius) = (self.tile(key.at)?, radius as f32);
            for (y, z) in span(2, radius).flat_map(|z| span(1, radius).map(move |y| (y, z))) {
                let left = radius * radius - (nearest(1, y) - own[1]).powi(2) - (nearest(2, z) - own[2]).powi(2);
                let xs = if left > 0.0 { span(0, left.sqrt()) } else { 0..0 };
                let row = xs.fold(0, |row, x| row | 1_u64 << x) & u64::from(!tile.crossed(y, z));
                let at = |x| [nearest(0, x), nearest(1, y), nearest(2, z)];
                if slots(row).any(|x| tile.sample(at(x)).occupancy == Occupancy::Unknown) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
