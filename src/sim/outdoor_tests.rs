//! The laser and the stereo rig.

use nalgebra::{Isometry3, Vector3};

use super::*;
use crate::frame::{Points, SensorKind};
use crate::{Measurement, Pose, Stamp};

const START: Stamp = Stamp::from_nanos(0);

/// The farthest that a point lies from a surface, when each is placed by the pose for its time.
fn worst_miss(scene: &Scene, points: &Points, path: impl Fn(f64) -> Pose) -> f64 {
    let placed = points.positions().zip(points.seconds.as_ref().unwrap());
    placed.map(|(point, &time)| scene.distance(path(time.into()).transform(point.map(f64::from)))).fold(0.0, f64::max)
}

fn hall() -> Scene {
    Scene::new(vec![Solid::room([-5.0, -8.0, -50.0], [6.0, 30.0, 50.0], Paint::Plain(0x808080))])
}

#[test]
fn a_moving_laser_meets_the_first_surface_from_where_it_is_at_each_points_time() {
    let path = |time: f64| Pose(Isometry3::new(Vector3::new(9.0 * time, 0.0, 1.7), Vector3::new(0.1, 0.0, 2.0) * time));
    let street = Simulation::named("street").unwrap();
    for beams in [1, 5, 40] {
        let mut lidar = Lidar::new(beams);
        (lidar.columns, lidar.range) = (30, 40.0);
        let points = lidar.sweep(street.scene(), path, START, None).decode();
        let silent = if beams == 1 { points.no_returns.len() } else { points.invalid };
        assert!(silent > 0 && points.len() + silent == 30 * beams as usize, "{beams}: {silent}");
        assert!(worst_miss(street.scene(), &points, path) < 2e-4, "{beams}");
        assert!(worst_miss(street.scene(), &points, |_| path(0.0)) > 0.2, "{beams}");
        for (point, &time) in points.positions().zip(points.seconds.as_ref().unwrap()).step_by(7) {
            let along =
                |tenths: u8| path(time.into()).transform(point.map(|part| f64::from(part * f32::from(tenths)) / 10.0));
            assert!((1..10).all(|tenths| street.scene().signed_distance(along(tenths)) > 0.0), "{point:?}");
        }
    }
}

#[test]
fn a_lasers_noise_is_unbiased_seeded_and_loses_a_few_returns() {
    let sweep = |noise| Lidar::new(8).sweep(&hall(), |_| Pose::identity(), START, noise).decode();
    let noisy = sweep(Some(Noise { seed: 1, frame: 0 }));
    let ahead = noisy.positions().filter(|&[x, y, z]| x > 0.0 && y.hypot(z) < 0.4 * x);
    let errors: Vec<f32> = ahead.map(|[x, ..]| x - 6.0).collect();
    let mean = |power| errors.iter().map(|error| error.powi(power)).sum::<f32>() / errors.len() as f32;
    assert!(mean(1).abs() < 0.002 && (0.013..0.018).contains(&mean(2).sqrt()), "{} {}", mean(1), mean(2).sqrt());
    assert!((20..200).contains(&noisy.invalid) && sweep(None).invalid == 0, "{}", noisy.invalid);
    assert!(noisy == sweep(Some(Noise { seed: 1, frame: 0 })) && noisy != sweep(Some(Noise { seed: 1, frame: 1 })));
}

#[test]
fn a_lasers_poses_rise_and_cover_each_sweep_before_it_comes() {
    for frames in [30, 300, 900] {
        let yard = Simulation::named("yard").unwrap().with_lidar(4).with_resolution(16).with_frames(frames);
        let (mut newest, mut clouds) = (None, 0);
        for reading in yard.readings().take(40) {
            match reading.unwrap() {
                Measurement::Pose(pose) => {
                    assert!(newest.replace(pose.stamp) < Some(pose.stamp));
                    assert!((pose.pose.0.rotation * Vector3::z()).z > 0.999_999);
                }
                Measurement::Cloud(cloud) => {
                    assert!(newest > Some(cloud.stamp.after(cloud.decode().sweep().unwrap().1.into())));
                    clouds += 1;
                }
                _ => {}
            }
        }
        assert_eq!(clouds, 3);
    }
}

#[test]
fn the_streets_images_match_at_the_true_disparity_and_not_beside_it() {
    let street = Simulation::named("street").unwrap().with_stereo().with_resolution(160);
    let (SensorKind::Stereo(rig), (_, pose)) = (street.calibration().kind, street.pose(20)) else { panic!() };
    let camera = StereoCamera::new(rig);
    let (pair, depth) = (camera.frame(street.scene(), &pose, START, None), camera.true_depth(street.scene(), &pose));
    let green = |image: &crate::Image, pixel: usize| f32::from(image.data[3 * pixel + 1]);
    let median_difference = |shift: f32| {
        let difference = |pixel: usize| {
            let column = (pixel % 160) as f32 - (rig.left.fx * rig.baseline()) as f32 / depth[pixel] + shift;
            let (at, share) = (pixel / 160 * 160 + column as usize, column.fract());
            let right = || green(&pair.right, at) * (1.0 - share) + green(&pair.right, at + 1) * share;
            (depth[pixel] < 25.0 && (0.0..159.0).contains(&column)).then(|| (green(&pair.left, pixel) - right()).abs())
        };
        let mut differences: Vec<f32> = (0..depth.len()).filter_map(difference).collect();
        differences.sort_by(f32::total_cmp);
        differences[differences.len() / 2]
    };
    let [before, exact, after] = [-1.0, 0.0, 1.0].map(median_difference);
    assert!(exact < 1.0 && before.min(after) > 2.5 * exact, "{before} {exact} {after}");
    assert!(depth[80].is_infinite() && pair.left.data[3 * 80 + 2] > 200, "there is sky above the street");
}
