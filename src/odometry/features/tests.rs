use super::*;
use crate::frame::StereoRig;
use crate::sim::{Noise, Paint, Scene, Solid, StereoCamera, look_at};
use crate::{Image, Lens, Pose, Stamp};

/// Two cameras with strong lenses, a little turned against each other, before a rough wall at y = 2.
struct Bench {
    cameras: Cameras,
    rig: StereoCamera,
    scene: Scene,
}

impl Bench {
    fn new(paint: Paint) -> Self {
        let camera = |lens| Camera::new(256, 192, [170.0, 170.0, 127.0, 96.0], lens).unwrap();
        let (left, right) =
            (camera(Lens::radial_tangential(&[-0.2, 0.04]).unwrap()), camera(Lens::Equidistant([0.0; 4])));
        let right_from_left = Isometry3::new(Vector3::new(-0.15, 0.003, 0.0), Vector3::new(0.01, -0.02, 0.015));
        Self {
            cameras: Cameras { left, right: Some((right, right_from_left)) },
            rig: StereoCamera::new(StereoRig { left, right, right_from_left: Pose(right_from_left) }),
            scene: Scene::new(vec![Solid::cuboid([-9.0, 2.0, -9.0], [9.0, 3.0, 9.0], paint)]),
        }
    }

    /// With each channel's value changed by `expose`.
    fn images(&self, world_from_left: &Pose, expose: fn(u8) -> u8) -> Images {
        let pair =
            self.rig.frame(&self.scene, world_from_left, Stamp::from_nanos(0), Some(Noise { seed: 1, frame: 0 }));
        let pyramid = |image: &Image| {
            let mut image = image.decode_color().unwrap();
            image.pixels.iter_mut().for_each(|pixel| *pixel = u32::from_le_bytes(pixel.to_le_bytes().map(expose)));
            Pyramid::new(&image)
        };
        Images { left: Arc::new(pyramid(&pair.left)), right: Some(pyramid(&pair.right)) }
    }
}

/// The true place of what a ray meets.
fn on_wall(world_from_camera: &Pose, ray: Vector2<f64>) -> Place {
    ray.push((world_from_camera.0.rotation * ray.push(1.0)).y / (2.0 - world_from_camera.translation()[1]))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

#[test]
fn features_get_their_depth_and_are_followed_through_a_turn_and_a_change_of_exposure() {
    let (bench, from) = (Bench::new(Paint::Rough(0xb0b0b0)), look_at([0.0; 3], [0.3, 2.0, 0.0]));
    let features = bench.cameras.find_more(&[], &bench.images(&from, |value| value), &mut 0);
    let disparity_error = |Feature { sighting, .. }: &Feature| {
        Some((sighting.nearness?.0 - on_wall(&from, sighting.ray).z).abs() * 170.0 * 0.15)
    };
    let errors: Vec<_> = features.iter().filter_map(disparity_error).collect();
    assert!(
        errors.len() > 60 && errors.iter().all(|&error| error < 1.0) && median(errors.clone()) < 0.15,
        "{errors:?}"
    );

    // The prediction is 8 pixels off.
    let step = Isometry3::new(Vector3::new(0.05, 0.0, 0.25), Vector3::new(0.0, 0.05, 0.3));
    let (next, truth) = (bench.images(&(from * Pose(step)), |value| value / 2 + 20), Carrier::between(&step.inverse()));
    let guess = Carrier::between(&(step * Isometry3::rotation(Vector3::x() * 0.047)).inverse());
    let error = |feature: &Feature| {
        let place = on_wall(&from, feature.sighting.ray);
        let found = bench.cameras.follow(feature, &place, &guess, &next)?;
        Some((found.sighting.ray - truth.carry(&place)?.place.xy()).norm() * 170.0)
    };
    let errors: Vec<_> = features.iter().filter_map(error).collect();
    assert!(errors.len() > 45 && median(errors.clone()) < 0.25, "{errors:?}");
}

#[test]
fn noise_on_a_plain_wall_gives_no_feature_and_a_tiny_image_no_panic() {
    let bench = Bench::new(Paint::Plain(0xb0b0b0));
    assert!(
        bench
            .cameras
            .find_more(&[], &bench.images(&look_at([0.0; 3], [0.0, 2.0, 0.0]), |value| value), &mut 0)
            .is_empty()
    );
    for (width, height) in [(1, 1), (7, 3), (500, 2), (3, 90)] {
        let pixels = (0..width * height).map(|index: u32| index.wrapping_mul(0x9e37_79b9)).collect();
        let images =
            Images { left: Arc::new(Pyramid::new(&crate::frame::ColorImage { width, height, pixels })), right: None };
        assert!(bench.cameras.find_more(&[], &images, &mut 0).is_empty());
    }
}
