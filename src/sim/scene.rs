//! A world of solids: its true distances and its baked light.

use std::borrow::Cow;

use nalgebra::Vector3;

use super::Solid;

/// The union of some solids.
#[derive(Clone, Debug)]
pub(crate) struct Scene {
    solids: Solids,
    floor_shade: Option<FloorShade>,
}

#[derive(Clone, Debug)]
enum Solids {
    Listed(Vec<Solid>),
    /// Makes what lies between two values of x, so that the cost of a query is the same however far the scene goes.
    Endless(fn(f64, f64) -> Vec<Solid>),
}

impl Scene {
    pub fn new(solids: Vec<Solid>) -> Self {
        Self { solids: Solids::Listed(solids), floor_shade: None }
    }

    /// A scene with no end along x, and nowhere inside it more than 2 m from a surface.
    pub(super) fn endless(between: fn(f64, f64) -> Vec<Solid>) -> Self {
        Self { solids: Solids::Endless(between), floor_shade: None }
    }

    /// Darkens the floor at z = 0, from the origin to `corner`, where something stands on or over it.
    pub(super) fn with_floor_shade(self, corner: [f64; 2]) -> Self {
        Self { floor_shade: Some(FloorShade::bake(&self, corner)), ..self }
    }

    /// The distance to the nearest surface.
    #[cfg(test)]
    pub fn distance(&self, point: [f64; 3]) -> f64 {
        self.signed_distance(point).abs()
    }

    /// Negative inside matter. It is exact, except that inside overlapping solids it is the depth in the deepest.
    pub fn signed_distance(&self, point: [f64; 3]) -> f64 {
        self.solids_near(point, 2.0).iter().map(|solid| solid.signed_distance(point)).fold(f64::INFINITY, f64::min)
    }

    /// At least the solids within `reach` of a point.
    pub(super) fn solids_near(&self, [x, ..]: [f64; 3], reach: f64) -> Cow<'_, [Solid]> {
        match &self.solids {
            Solids::Listed(solids) => solids.into(),
            Solids::Endless(between) => between(x - reach, x + reach).into(),
        }
    }

    /// The share of its paint that a surface shows, from any viewpoint. A face that looks up shows all of it.
    pub(super) fn light(&self, point: Vector3<f32>, normal: Vector3<f32>) -> f32 {
        let sky = 0.85 + normal.dot(&Vector3::new(0.05, -0.09, 0.15));
        match &self.floor_shade {
            Some(shade) if point.z < FloorShade::TOP => sky * shade.at(point.x, point.y),
            _ => sky,
        }
    }
}

/// Ambient occlusion of the floor, on a grid.
#[derive(Clone, Debug)]
struct FloorShade {
    columns: usize,
    rows: usize,
    light: Vec<f32>,
}

impl FloorShade {
    const CELL: f64 = 0.1;
    /// Rugs lie below this height.
    const TOP: f32 = 0.03;
    /// Over open floor, the nearest surface to a point at this height is the floor itself.
    const PROBE: f64 = 0.4;

    fn bake(scene: &Scene, corner: [f64; 2]) -> Self {
        let [columns, rows] = corner.map(|side| (side / Self::CELL) as usize + 2);
        let light = (0..rows * columns).map(|index| {
            let probe = [(index % columns) as f64 * Self::CELL, (index / columns) as f64 * Self::CELL, Self::PROBE];
            let open = (scene.signed_distance(probe) / Self::PROBE).clamp(0.0, 1.0);
            (1.0 - 0.35 * (1.0 - open).powi(2)) as f32
        });
        Self { columns, rows, light: light.collect() }
    }

    fn at(&self, x: f32, y: f32) -> f32 {
        let split = |metres: f32, count: usize| {
            let cells = (metres * (1.0 / Self::CELL) as f32).clamp(0.0, count as f32 - 1.001);
            (cells as u32 as usize, cells - cells as u32 as f32)
        };
        let ((column, across), (row, along)) = (split(x, self.columns), split(y, self.rows));
        let line = |start: usize| self.light[start] * (1.0 - across) + self.light[start + 1] * across;
        line(row * self.columns + column) * (1.0 - along) + line((row + 1) * self.columns + column) * along
    }
}
