//! The primitives that scenes are made of.

use nalgebra::{Isometry3, Point3, UnitQuaternion, Vector2, Vector3};

use super::Paint;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    Cuboid,
    Sphere,
    /// Capped, round its own z axis.
    Cylinder,
    /// A cuboid that is empty inside and solid all round.
    Room,
}

/// One painted primitive, centred on the origin of its own frame.
#[derive(Clone, Debug)]
pub(crate) struct Solid {
    pub(super) shape: Shape,
    /// Half the size of the box that just holds it.
    pub(super) half: Vector3<f64>,
    pub(super) world_from_solid: Isometry3<f64>,
    pub(super) paint: Paint,
}

impl Solid {
    /// A box between two corners, the lesser first.
    pub fn cuboid(min: [f64; 3], max: [f64; 3], paint: Paint) -> Self {
        let (min, max) = (Vector3::from(min), Vector3::from(max));
        Self::new(Shape::Cuboid, (min + max) / 2.0, (max - min) / 2.0, paint)
    }

    /// An empty box to be seen from inside.
    pub fn room(min: [f64; 3], max: [f64; 3], paint: Paint) -> Self {
        Self { shape: Shape::Room, ..Self::cuboid(min, max, paint) }
    }

    pub fn sphere(centre: [f64; 3], radius: f64, paint: Paint) -> Self {
        Self::new(Shape::Sphere, centre.into(), Vector3::repeat(radius), paint)
    }

    /// Upright, with the centre of its lower cap at `base`.
    pub fn cylinder(base: [f64; 3], radius: f64, height: f64, paint: Paint) -> Self {
        let centre = Vector3::from(base) + Vector3::z() * height / 2.0;
        Self::new(Shape::Cylinder, centre, Vector3::new(radius, radius, height / 2.0), paint)
    }

    fn new(shape: Shape, centre: Vector3<f64>, half: Vector3<f64>, paint: Paint) -> Self {
        Self { shape, half, world_from_solid: centre.into(), paint }
    }

    /// Turned about its centre by a rotation vector, in radians and the world's axes.
    #[must_use]
    pub fn turned(mut self, rotation: [f64; 3]) -> Self {
        self.world_from_solid
            .append_rotation_wrt_center_mut(&UnitQuaternion::from_scaled_axis(Vector3::from(rotation)));
        self
    }

    /// Exact, and negative inside matter.
    pub(super) fn signed_distance(&self, point: [f64; 3]) -> f64 {
        let local = self.world_from_solid.inverse_transform_point(&Point3::from(point)).coords;
        let beyond = local.abs() - self.half;
        let from_box = || beyond.sup(&Vector3::zeros()).norm() + beyond.max().min(0.0);
        match self.shape {
            Shape::Cuboid => from_box(),
            Shape::Room => -from_box(),
            Shape::Sphere => local.norm() - self.half.x,
            Shape::Cylinder => {
                let beyond = Vector2::new(local.xy().norm() - self.half.x, beyond.z);
                beyond.sup(&Vector2::zeros()).norm() + beyond.max().min(0.0)
            }
        }
    }
}
