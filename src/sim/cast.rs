//! Casts a grid of rays into a scene.
//!
//! Solids are moved into the sensor's frame in `f64`, so the `f32` arithmetic on rays is as exact anywhere in the world.

use nalgebra::{Matrix3, Vector3};

use super::solid::Shape;
use super::{Paint, Scene, Solid};
use crate::{Camera, Pose};

/// Columns and rows of the tiles that solids are culled for. They are wide, since rows are what vectorises.
const TILE: (usize, usize) = (32, 8);

/// The rays `(x, y, 1)` of an image, row by row. NaN stands for a pixel that sees nothing.
#[derive(Clone, Debug)]
pub(super) struct Rays {
    pub width: usize,
    pub x: Vec<f32>,
    pub y: Vec<f32>,
    /// From one ray to the next, at a depth of 1. Grain that is too fine for it is left out, since it would alias.
    pub spacing: f32,
}

impl Rays {
    /// Through the point of each pixel that lies `offset` pixels from its centre.
    pub fn of(camera: &Camera, offset: [f64; 2]) -> Self {
        let ray = |pixel: u32| {
            let point = [f64::from(pixel % camera.width) + offset[0], f64::from(pixel / camera.width) + offset[1]];
            camera.ray(point).map_or((f32::NAN, f32::NAN), |[x, y]| (x as f32, y as f32))
        };
        let (x, y) = (0..camera.width * camera.height).map(ray).unzip();
        Self { width: camera.width as usize, x, y, spacing: 1.0 / camera.fx.abs() as f32 }
    }
}

/// What a grid of rays met.
pub(super) struct Hits<'a> {
    scene: &'a Scene,
    rays: &'a Rays,
    world_from_sensor: (Matrix3<f32>, Vector3<f32>),
    targets: Vec<Target>,
    /// Along z; infinite where a ray met nothing within range.
    pub depth: Vec<f32>,
    /// Indices into `targets`.
    target: Vec<u32>,
}

/// The surface that one ray met.
pub(super) struct Surface {
    pub color: Vector3<f32>,
    /// The squared cosine of the angle between the ray and the normal.
    pub facing: f32,
}

impl<'a> Hits<'a> {
    pub fn cast(scene: &'a Scene, world_from_sensor: &Pose, rays: &'a Rays, range: f32) -> Self {
        let view = Frustum::round(&rays.x, &rays.y, Frustum::EMPTY);
        let solids = scene.solids_near(world_from_sensor.translation(), f64::from(range * view.longest_ray()));
        Self::among(scene, solids.iter(), world_from_sensor, rays, range)
    }

    /// For a caller who knows that the rays can meet only these of the scene's solids.
    pub fn among<'s>(
        scene: &'a Scene,
        solids: impl Iterator<Item = &'s Solid>,
        world_from_sensor: &Pose,
        rays: &'a Rays,
        range: f32,
    ) -> Self {
        let view = Frustum::round(&rays.x, &rays.y, Frustum::EMPTY);
        let mut targets: Vec<_> = solids.map(|solid| Target::new(solid, world_from_sensor)).collect();
        targets.retain(|target| target.nearest < range && view.may_see(target));
        targets.sort_by(|a, b| a.nearest.total_cmp(&b.nearest));

        let (width, pixels) = (rays.width, rays.x.len());
        let (mut depth, mut target) = (vec![range; pixels], vec![u32::MAX; pixels]);
        for top in (0..pixels).step_by(width * TILE.1) {
            let bottom = pixels.min(top + width * TILE.1);
            let strip = Frustum::round(&rays.x[top..bottom], &rays.y[top..bottom], Frustum::EMPTY);
            let in_strip: Vec<_> = (0..).zip(&targets).filter(|(_, target)| strip.may_see(target)).collect();
            for left in (0..width).step_by(TILE.0) {
                let rows = (top + left..bottom).step_by(width).map(|start| start..start + TILE.0.min(width - left));
                let bounds =
                    |so_far, row: std::ops::Range<_>| Frustum::round(&rays.x[row.clone()], &rays.y[row], so_far);
                let tile = rows.clone().fold(Frustum::EMPTY, bounds);
                for &(index, candidate) in in_strip.iter().filter(|(_, target)| tile.may_see(target)) {
                    for row in rows.clone() {
                        let (x, y) = (&rays.x[row.clone()], &rays.y[row.clone()]);
                        candidate.intersect(index, x, y, &mut depth[row.clone()], &mut target[row]);
                    }
                }
            }
        }
        depth.iter_mut().for_each(|depth| *depth = if *depth < range { *depth } else { f32::INFINITY });
        let pose = world_from_sensor.0.cast::<f32>();
        let world_from_sensor = (pose.rotation.to_rotation_matrix().into_inner(), pose.translation.vector);
        Self { scene, rays, world_from_sensor, targets, depth, target }
    }

    pub fn surface(&self, pixel: usize) -> Option<Surface> {
        let target = self.targets.get(self.target[pixel] as usize)?;
        let ray = Vector3::new(self.rays.x[pixel], self.rays.y[pixel], 1.0);
        let direction = target.solid_from_sensor * ray;
        let point = target.origin + direction * self.depth[pixel];
        let normal = target.normal(point);
        let (rotation, position) = self.world_from_sensor;
        let light = self.scene.light(position + rotation * ray * self.depth[pixel], target.world_from_solid * normal);
        let facing = normal.dot(&direction).powi(2) / ray.norm_squared();
        let footprint = self.rays.spacing * self.depth[pixel];
        Some(Surface { color: target.paint.at(point, target.half, footprint) * light, facing })
    }

    /// The colour of a clear sky along a ray; black for a pixel that has no ray.
    pub fn sky(&self, pixel: usize) -> Vector3<f32> {
        let up = (self.world_from_sensor.0 * Vector3::new(self.rays.x[pixel], self.rays.y[pixel], 1.0).normalize()).z;
        let (horizon, zenith) = (Vector3::new(222.0, 232.0, 242.0), Vector3::new(110.0, 160.0, 230.0));
        if up.is_nan() { Vector3::zeros() } else { horizon.lerp(&zenith, up.max(0.0)) }
    }
}

/// A solid as one sensor pose sees it.
struct Target {
    shape: Shape,
    half: Vector3<f32>,
    paint: Paint,
    solid_from_sensor: Matrix3<f32>,
    world_from_solid: Matrix3<f32>,
    /// The sensor's position in the solid's frame.
    origin: Vector3<f32>,
    /// No point of the solid has a lesser depth.
    nearest: f32,
}

impl Target {
    fn new(solid: &Solid, world_from_sensor: &Pose) -> Self {
        let solid_from_sensor = solid.world_from_solid.inv_mul(&world_from_sensor.0);
        let mut target = Self {
            shape: solid.shape,
            half: solid.half.cast(),
            paint: solid.paint,
            solid_from_sensor: solid_from_sensor.rotation.to_rotation_matrix().into_inner().cast(),
            world_from_solid: solid.world_from_solid.rotation.to_rotation_matrix().into_inner().cast(),
            origin: solid_from_sensor.translation.vector.cast(),
            nearest: 0.0,
        };
        target.nearest = -target.farthest_along(-Vector3::z());
        target
    }

    /// The largest product of a point of the bounding box with a direction, both in the sensor's frame.
    fn farthest_along(&self, direction: Vector3<f32>) -> f32 {
        let direction = self.solid_from_sensor * direction;
        direction.abs().dot(&self.half) - direction.dot(&self.origin)
    }

    /// Records this solid for each ray of a row that meets it before anything else so far.
    fn intersect(&self, index: u32, x: &[f32], y: &[f32], depth: &mut [f32], target: &mut [u32]) {
        if !depth.iter().fold(false, |open, &depth| open | (depth > self.nearest)) {
            return;
        }
        let (o, half) = (self.origin, self.half);
        let cuboid = |d: Vector3<f32>| slab(o.x, d.x, half.x).and(slab(o.y, d.y, half.y)).and(slab(o.z, d.z, half.z));
        let flat = |v: Vector3<f32>| Vector3::new(v.x, v.y, 0.0);
        // One loop for each shape, so that each is free of branches and vectorises.
        macro_rules! each_ray {
            ($distance:expr) => {
                for (((&x, &y), depth), target) in x.iter().zip(y).zip(depth).zip(target) {
                    let m = &self.solid_from_sensor;
                    let along = |row| m[(row, 0)] * x + m[(row, 1)] * y + m[(row, 2)];
                    let found: f32 = $distance(Vector3::new(along(0), along(1), along(2)));
                    let nearer = (found > 0.0) & (found < *depth);
                    *target = if nearer { index } else { *target };
                    *depth = if nearer { found } else { *depth };
                }
            };
        }
        match self.shape {
            Shape::Cuboid => each_ray!(|d| cuboid(d).entry()),
            Shape::Room => each_ray!(|d| cuboid(d).exit()),
            Shape::Sphere => each_ray!(|d| ball(o, d, half.x).entry()),
            Shape::Cylinder => {
                each_ray!(|d: Vector3<f32>| ball(flat(o), flat(d), half.x).and(slab(o.z, d.z, half.z)).entry());
            }
        }
    }

    /// The unit normal that points out of matter, at a point of the surface, in the solid's frame.
    fn normal(&self, point: Vector3<f32>) -> Vector3<f32> {
        let beyond = point.abs() - self.half;
        let cap = Vector3::new(0.0, 0.0, point.z.signum());
        let face = || match beyond {
            _ if beyond.x > beyond.y && beyond.x > beyond.z => Vector3::new(point.x.signum(), 0.0, 0.0),
            _ if beyond.y > beyond.z => Vector3::new(0.0, point.y.signum(), 0.0),
            _ => cap,
        };
        match self.shape {
            Shape::Cuboid => face(),
            Shape::Room => -face(),
            Shape::Sphere => point / self.half.x,
            Shape::Cylinder if beyond.z > point.xy().norm() - self.half.x => cap,
            Shape::Cylinder => Vector3::new(point.x, point.y, 0.0) / self.half.x,
        }
    }
}

/// The depths between which a ray is inside a convex shape. It misses if they are out of order or NaN.
#[derive(Clone, Copy)]
struct Span(f32, f32);

impl Span {
    fn and(self, other: Self) -> Self {
        Self(greater(self.0, other.0), lesser(self.1, other.1))
    }

    fn entry(self) -> f32 {
        if self.0 <= self.1 { self.0 } else { f32::INFINITY }
    }

    fn exit(self) -> f32 {
        if self.0 <= self.1 { self.1 } else { f32::INFINITY }
    }
}

/// Between the planes at `-half` and `half` of one axis.
fn slab(origin: f32, direction: f32, half: f32) -> Span {
    let pace = 1.0 / direction;
    let (a, b) = ((-half - origin) * pace, (half - origin) * pace);
    Span(lesser(a, b), greater(a, b))
}

/// Works from the ray's closest approach, since the usual discriminant cancels badly for a small, far ball.
fn ball(o: Vector3<f32>, d: Vector3<f32>, radius: f32) -> Span {
    // The small term keeps a ray along a cylinder's axis finite.
    let pace = 1.0 / (d.x * d.x + d.y * d.y + d.z * d.z + 1e-20);
    let closest = -(o.x * d.x + o.y * d.y + o.z * d.z) * pace;
    let miss = (o.x + d.x * closest).powi(2) + (o.y + d.y * closest).powi(2) + (o.z + d.z * closest).powi(2);
    let half_chord = ((radius * radius - miss) * pace).sqrt();
    Span(closest - half_chord, closest + half_chord)
}

/// Unlike `f32::min`, this is one instruction, and gives `a` if either is NaN.
fn lesser(a: f32, b: f32) -> f32 {
    if b < a { b } else { a }
}

fn greater(a: f32, b: f32) -> f32 {
    if b > a { b } else { a }
}

/// The least and greatest x and y of some rays.
#[derive(Clone, Copy)]
struct Frustum {
    x: (f32, f32),
    y: (f32, f32),
}

impl Frustum {
    const EMPTY: Self = Self { x: (f32::INFINITY, f32::NEG_INFINITY), y: (f32::INFINITY, f32::NEG_INFINITY) };

    /// Holds these rays and those of `so_far`.
    fn round(x: &[f32], y: &[f32], so_far: Self) -> Self {
        let widen = |(low, high), &value: &f32| (lesser(low, value), greater(high, value));
        Self { x: x.iter().fold(so_far.x, widen), y: y.iter().fold(so_far.y, widen) }
    }

    fn longest_ray(&self) -> f32 {
        let largest = |(low, high): (f32, f32)| high.max(-low).max(0.0);
        Vector3::new(largest(self.x), largest(self.y), 1.0).norm()
    }

    /// False only if the solid lies wholly behind the sensor or beyond one side.
    fn may_see(&self, target: &Target) -> bool {
        let Self { x, y } = *self;
        let inward = [[1.0, 0.0, -x.0], [-1.0, 0.0, x.1], [0.0, 1.0, -y.0], [0.0, -1.0, y.1], [0.0, 0.0, 1.0]];
        inward.into_iter().all(|normal| target.farthest_along(normal.into()) >= -1e-4)
    }
}
