//! The robot's own body, which its sensors must not put in the map.

use nalgebra::{Matrix3, Vector3};

use super::{DepthImage, DepthPixels};
use crate::{Camera, Pose};

/// A box round the robot, as one sensor has it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BodyBox {
    box_from_sensor: Matrix3<f32>,
    /// The sensor's position, from the box's centre.
    origin: Vector3<f32>,
    half: Vector3<f32>,
}

/// The pixels of a camera that can see the body, each with the depths between which its ray is inside the box.
#[derive(Clone, Debug)]
pub(crate) struct BodyMask(Vec<(u32, f32, f32)>);

impl BodyBox {
    /// From the least and the greatest corner in the body's frame.
    pub(crate) fn new(corners: [[f64; 3]; 2], body_from_sensor: &Pose) -> Self {
        let [min, max] = corners.map(Vector3::from);
        Self {
            box_from_sensor: body_from_sensor.0.rotation.to_rotation_matrix().into_inner().cast(),
            origin: (body_from_sensor.0.translation.vector - (min + max) / 2.0).cast(),
            half: ((max - min) / 2.0).cast(),
        }
    }

    /// Whether a point in the sensor's frame lies inside.
    #[inline]
    pub(crate) fn holds(&self, point: [f32; 3]) -> bool {
        let inside = self.half - (self.origin + self.box_from_sensor * Vector3::from(point)).abs();
        (inside.x >= 0.0) & (inside.y >= 0.0) & (inside.z >= 0.0)
    }

    pub(crate) fn mask(&self, camera: &Camera) -> BodyMask {
        let crossing = |pixel: u32| {
            let [x, y] = camera.ray([pixel % camera.width, pixel / camera.width].map(f64::from))?;
            let ray = self.box_from_sensor * Vector3::new(x as f32, y as f32, 1.0);
            let [low, high] = [-self.half, self.half].map(|side| (side - self.origin).component_div(&ray));
            let (enters, leaves) = (low.zip_map(&high, f32::min).max(), low.zip_map(&high, f32::max).min());
            (enters <= leaves && leaves > 0.0).then_some((pixel, enters, leaves))
        };
        BodyMask((0..camera.width * camera.height).filter_map(crossing).collect())
    }
}

impl BodyMask {
    /// Takes the readings inside the box out of an image of the mask's camera, and counts them.
    pub(crate) fn cut(&self, image: &mut DepthImage, metres_per_unit: f64) -> u64 {
        let mut count = 0;
        for &(pixel, enters, leaves) in &self.0 {
            let pixel = pixel as usize;
            if image.unit(pixel).is_some_and(|unit| (enters..=leaves).contains(&(unit * metres_per_unit as f32))) {
                count += 1;
                match &mut image.pixels {
                    DepthPixels::U16(pixels) => pixels[pixel] = 0,
                    DepthPixels::F32(pixels) => pixels[pixel] = 0.0,
                }
            }
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::Lens;

    #[test]
    fn a_mask_cuts_exactly_the_readings_whose_points_lie_in_the_box() {
        let camera = Camera::new(40, 30, [30.0, 30.0, 20.0, 15.0], Lens::equidistant(&[0.01]).unwrap()).unwrap();
        let mut random = SmallRng::seed_from_u64(2);
        let corners = [[-0.4, -0.3, -0.2], [0.5, 0.3, 0.9]];
        for body_from_camera in [Pose::identity(), Pose::new([-1.0, 0.1, 0.0], [0.0, 0.6, 0.0, 0.8]).unwrap()] {
            let before: Vec<f32> = (0..1200).map(|_| random.random_range(100.0..2000.0)).collect();
            let mut image = DepthImage { width: 40, height: 30, pixels: DepthPixels::F32(before.clone()) };
            let count = BodyBox::new(corners, &body_from_camera).mask(&camera).cut(&mut image, 0.001);
            for (pixel, unit) in (0..).zip(before) {
                let [x, y] = camera.ray([pixel % 40, pixel / 40].map(f64::from)).unwrap();
                let point = body_from_camera.transform([x, y, 1.0].map(|part| part * f64::from(unit) / 1000.0));
                let inside = (0..3).all(|axis| (corners[0][axis]..=corners[1][axis]).contains(&point[axis]));
                assert_eq!(image.unit(pixel as usize).is_none(), inside, "{pixel}");
            }
            assert!(count > 50 && count == image.units().filter(Option::is_none).count() as u64, "{count}");
        }
    }
}
