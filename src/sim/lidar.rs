//! A simulated spinning LiDAR, or with one beam a 2D scanner.

use std::f64::consts::TAU;

use nalgebra::Vector3;
use rayon::prelude::*;

use super::cast::{Hits, Rays};
use super::motion::heading;
use super::noise::Stream;
use super::{Noise, Scene, Solid};
use crate::frame::OFFSET_TIME;
use crate::{Calibration, Cloud, LaserScan, Pose, Stamp};

const SENSOR: &str = "sim_lidar";
/// The lowest and the highest beam, in degrees above level.
const FAN: (f32, f32) = (-25.0, 15.0);

/// Its frame has x forward and z up. It faces forward at the stamp, and turns anticlockwise from there.
#[derive(Clone, Debug)]
pub(crate) struct Lidar {
    /// One column of beams, as a camera that faces their way would have them.
    fan: Rays,
    /// The columns in a turn.
    pub columns: u32,
    /// The time for a turn.
    pub seconds: f64,
    /// In metres. A beam that meets nothing within it gives no return.
    pub range: f32,
}

/// What one beam gave. The range is infinite for none.
#[derive(Clone, Copy)]
struct Echo {
    range: f32,
    reflectivity: f32,
}

impl Lidar {
    /// With 1024 columns, 10 turns a second and a range of 100 m. The number of beams is brought within 1 to 512, and
    /// a single one is level.
    pub fn new(beams: u32) -> Self {
        let beams = beams.clamp(1, 512) as usize;
        let degrees =
            |beam: usize| if beams == 1 { 0.0 } else { FAN.0 + (FAN.1 - FAN.0) * beam as f32 / (beams - 1) as f32 };
        let y = (0..beams).map(|beam| -degrees(beam).to_radians().tan()).collect();
        Self {
            fan: Rays { width: beams, x: vec![0.0; beams], y, spacing: 0.0 },
            columns: 1024,
            seconds: 0.1,
            range: 100.0,
        }
    }

    pub fn calibration(&self) -> Calibration {
        Calibration::lidar(SENSOR).expect("the sensor's name is plain")
    }

    /// One turn as the sensor would send it, skewed by its motion: a [`LaserScan`] for one beam, else points with times
    /// and intensities, column by column, and NaN for no return. `path` gives `world_from_laser` for the seconds since
    /// `stamp`.
    pub fn sweep(&self, scene: &Scene, path: impl Fn(f64) -> Pose + Sync, stamp: Stamp, noise: Option<Noise>) -> Cloud {
        let (step, interval) = (TAU / f64::from(self.columns), self.seconds / f64::from(self.columns));
        let reach = f64::from(self.range) + path(0.0).separation(&path(self.seconds)).0;
        let solids = scene.solids_near(path(0.0).translation(), reach);
        let fire = |column: u32| {
            let facing = heading([0.0, 0.0, 0.0, (f64::from(column) * step).to_degrees(), 0.0]);
            self.column(scene, &solids, &(path(f64::from(column) * interval) * facing), column, noise)
        };
        let columns: Vec<Vec<Echo>> = (0..self.columns).into_par_iter().map(fire).collect();
        if self.fan.width == 1 {
            let scan = LaserScan::new(0.0, step, columns.iter().map(|echoes| echoes[0].range).collect());
            let scan = scan.with_time_increment(interval).with_range_limits(0.0, self.range);
            return Cloud::from_scan(SENSOR, stamp, scan).expect("a turn takes at most a second");
        }
        let mut points = Vec::with_capacity(columns.len() * self.fan.width);
        for (column, echoes) in (0..).map(f64::from).zip(&columns) {
            let ((sin, cos), time) = ((column * step).sin_cos(), (column * interval) as f32);
            points.extend(echoes.iter().zip(&self.fan.y).map(|(echo, down)| {
                let level = if echo.range.is_finite() { echo.range / (1.0 + down * down).sqrt() } else { f32::NAN };
                [level * cos as f32, level * sin as f32, level * -down, echo.reflectivity, time]
            }));
        }
        let fields = ["x", "y", "z", "intensity", OFFSET_TIME];
        Cloud::from_floats(SENSOR, stamp, fields, points.into_iter()).expect("a turn has few enough points")
    }

    fn column(
        &self,
        scene: &Scene,
        solids: &[Solid],
        world_from_fan: &Pose,
        column: u32,
        noise: Option<Noise>,
    ) -> Vec<Echo> {
        let (origin, across) = (world_from_fan.0.translation.vector, world_from_fan.0.rotation * Vector3::x());
        let in_plane = |solid: &&Solid| {
            (solid.world_from_solid.translation.vector - origin).dot(&across).powi(2) <= solid.half.norm_squared()
        };
        let hits = Hits::among(scene, solids.iter().filter(in_plane), world_from_fan, &self.fan, self.range);
        let mut noise = noise.map(|noise| noise.row(Stream::Depth, column as usize));
        let echo = |beam: usize| {
            let surface = hits.surface(beam)?;
            let exact = hits.depth[beam] * (1.0 + self.fan.y[beam].powi(2)).sqrt();
            let range = noise.as_mut().map_or(Some(exact), |noise| noise.range(exact, surface.facing))?;
            (range <= self.range).then(|| Echo { range, reflectivity: (surface.color.mean() / 255.0).min(1.0).powi(2) })
        };
        let none = Echo { range: f32::INFINITY, reflectivity: 0.0 };
        (0..self.fan.width).map(echo).map(|echo| echo.unwrap_or(none)).collect()
    }
}
