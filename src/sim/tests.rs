use std::collections::HashSet;

use nalgebra::Vector3;

use super::depth_camera::View;
use super::*;
use crate::{Camera, Lens, Measurement, Pose};

const WHITE: Paint = Paint::Plain(0xffffff);
const NOISE: Option<Noise> = Some(Noise { seed: 1, frame: 0 });

fn camera(lens: Lens) -> Camera {
    Camera::new(100, 75, [80.0, 80.0, 50.0, 37.0], lens).unwrap()
}

/// The world point of each pixel that has a reading.
fn points(camera: Camera, pose: Pose, depth: impl IntoIterator<Item = u16>) -> Vec<[f64; 3]> {
    let point = |(pixel, millimetres): (u32, u16)| {
        let [x, y] = camera.ray([pixel % camera.width, pixel / camera.width].map(f64::from)).unwrap();
        pose.transform([x, y, 1.0].map(|part| part * f64::from(millimetres) / 1000.0))
    };
    (0..).zip(depth).filter(|&(_, depth)| depth > 0).map(point).collect()
}

fn frame_points(simulation: &Simulation, index: usize) -> Vec<[f64; 3]> {
    let (pose, frame) = simulation.frame(index);
    let depth = frame.depth.data.as_chunks().0.iter().copied().map(u16::from_le_bytes);
    points(simulation.calibration().as_depth().depth, pose, depth)
}

fn all_points(name: &str, frames: usize) -> Vec<[f64; 3]> {
    let simulation = Simulation::named(name).unwrap().with_resolution(64).with_frames(frames).without_noise();
    (0..frames).flat_map(|index| frame_points(&simulation, index)).collect()
}

#[test]
fn distances_are_exact_for_every_shape() {
    let cube = Solid::cuboid([-1.0; 3], [1.0; 3], WHITE);
    let cylinder = Solid::cylinder([0.0; 3], 1.0, 2.0, WHITE);
    for (solid, point, expected) in [
        (cube.clone(), [4.0, 5.0, 0.0], 5.0),
        (cube.clone(), [0.0, 0.75, 0.0], -0.25),
        (cube.turned([0.0, 0.0, 45_f64.to_radians()]), [2.0, 0.0, 0.0], 2.0 - 2_f64.sqrt()),
        (Solid::room([0.0; 3], [4.0; 3], WHITE), [1.0, 2.0, 2.0], 1.0),
        (Solid::sphere([1.0, 0.0, 0.0], 2.0, WHITE), [1.0, 3.0, 4.0], 3.0),
        (cylinder.clone(), [0.0, 4.0, 6.0], 5.0),
        (cylinder, [0.3, 0.4, 1.0], -0.5),
    ] {
        let scene = Scene::new(vec![solid]);
        assert!((scene.signed_distance(point) - expected).abs() < 1e-12, "{scene:?} {point:?}");
        assert!((scene.distance(point) - f64::abs(expected)).abs() < 1e-12);
    }
}

/// The plain reference for the tiled ray cast: step along a ray by the distance to the nearest surface.
fn marched_depth(scene: &Scene, pose: Pose, [x, y]: [f64; 2]) -> f64 {
    let length = Vector3::new(x, y, 1.0).norm();
    let mut depth = 0.0;
    loop {
        let clearance = scene.signed_distance(pose.transform([x * depth, y * depth, depth]));
        if clearance < 1e-6 || depth > 10.0 {
            return if depth > 10.0 { 0.0 } else { depth };
        }
        depth += clearance / length;
    }
}

#[test]
fn the_ray_cast_agrees_with_marching_for_every_scene_and_lens() {
    let lenses = [Lens::Pinhole, Lens::radial_tangential(&[-0.1, 0.02]).unwrap(), Lens::Equidistant([0.0; 4])];
    for scenario in SCENES {
        let simulation = Simulation::named(scenario.name).unwrap().with_frames(3);
        for (index, camera) in lenses.map(camera).into_iter().enumerate() {
            let (_, pose) = simulation.pose(index);
            let view = DepthCamera::new(camera).render(simulation.scene(), &pose, None);
            for (pixel, depth) in (0..).zip(view.depth).step_by(31) {
                let ray = camera.ray([pixel % 100, pixel / 100].map(f64::from)).unwrap();
                let error = f64::from(depth) / 1000.0 - marched_depth(simulation.scene(), pose, ray);
                assert!(error.abs() < 0.0007, "{} {index} {pixel}: {error}", scenario.name);
            }
        }
    }
}

#[test]
fn every_path_is_smooth_and_clear_of_surfaces() {
    for scenario in SCENES {
        let simulation = Simulation::named(scenario.name).unwrap();
        let poses: Vec<_> = (0..simulation.frames()).map(|index| simulation.pose(index).1).collect();
        for (index, three) in poses.windows(3).enumerate() {
            let clearance = simulation.scene().signed_distance(three[1].translation());
            let (step, turn) = three[0].separation(&three[1]);
            let (swerve, jolt) = three[0].interpolate(&three[2], 0.5).separation(&three[1]);
            let smooth = step < 0.3 && turn < 0.1 && swerve < 0.01 && jolt < 0.002;
            assert!(clearance > 0.3 && smooth, "{} {index}: {clearance} {step} {turn} {swerve} {jolt}", scenario.name);
        }
    }
}

#[test]
fn indoor_paths_cover_the_floor_plan_and_all_walls_and_the_demo_spares_the_ceiling() {
    for (name, size, top) in [("room", [6.0, 5.0], 2.6), ("flat", [9.0, 6.0], 2.15)] {
        let points = all_points(name, 90);
        let cell = |a: f64, b: f64| ((a * 4.0) as i32, (b * 4.0) as i32);
        let plan: HashSet<_> =
            points.iter().map(|&[x, y, _]| cell(x.min(size[0] - 0.1), y.min(size[1] - 0.1))).collect();
        assert!(plan.len() as f64 > 0.98 * 16.0 * size[0] * size[1], "{name}: {}", plan.len());
        for (axis, wall) in [(0, 0.0), (0, size[0]), (1, 0.0), (1, size[1])] {
            let near = points.iter().filter(|p| (p[axis] - wall).abs() < 0.7 && (1.0..1.75).contains(&p[2]));
            let seen: HashSet<_> = near.map(|p| cell(p[1 - axis], p[2])).collect();
            assert!(seen.len() as f64 > 0.95 * 12.0 * size[1 - axis], "{name} {axis} {wall}: {}", seen.len());
        }
        assert!(points.iter().all(|p| p[2] < top + 0.001), "{name}");
    }
}

#[test]
fn the_object_is_seen_from_all_sides_and_its_underside_only_from_afar() {
    let simulation = Simulation::named("object").unwrap().with_resolution(160).with_frames(40).without_noise();
    let mut directions = HashSet::new();
    for index in 0..40 {
        let camera_from_world = simulation.pose(index).1.inverse();
        for point in frame_points(&simulation, index) {
            directions.insert(<[f64; 3]>::from(Vector3::from(point).normalize()).map(|part| part.round() as i32));
            assert!(point[2] > -0.265 || camera_from_world.transform(point)[2] > 2.0);
        }
    }
    assert_eq!(directions.len(), 26);
}

#[test]
fn the_relief_is_where_its_description_says() {
    let points = all_points("relief", 4);
    let on_ridge = |&&[x, _, z]: &&[f64; 3]| {
        z.abs() < RELIEF.half_length && RELIEF.centres.iter().any(|centre| (x - centre).abs() < RELIEF.width / 2.1)
    };
    assert!(points.iter().filter(on_ridge).count() > 100);
    assert!(points.iter().filter(on_ridge).all(|point| (point[1] - RELIEF.height).abs() < 0.0006));
}

#[test]
fn the_corridor_is_exact_after_ten_hours() {
    let frames = 10 * 3600 * 30;
    let simulation = Simulation::named("corridor").unwrap().with_resolution(32).with_frames(frames + 1).without_noise();
    assert_eq!(simulation.pose(frames).1.translation()[0], 36_000.0);
    let points = frame_points(&simulation, frames);
    assert!(points.len() > 700 && points.iter().all(|&point| simulation.scene().distance(point) < 0.001));
}

fn wall_view(distance: f64, degrees: f64) -> View {
    let wall = Solid::cuboid([distance, -50.0, -50.0], [distance + 1.0, 50.0, 50.0], WHITE);
    let narrow = Camera::new(100, 75, [2000.0, 2000.0, 50.0, 37.0], Lens::Pinhole).unwrap();
    DepthCamera::new(narrow).render(&Scene::new(vec![wall]), &motion::heading([0.0, 0.0, 0.0, degrees, 0.0]), NOISE)
}

#[test]
fn depth_noise_is_unbiased_quantised_and_grows_with_depth() {
    // Axial noise and a uniform error of one disparity step, z² / 348, added in quadrature.
    for (distance, sigma) in [(1.0, 2.08), (2.0, 6.91), (4.0, 29.0)] {
        let depth = wall_view(distance, 0.0).depth;
        let errors = || depth.iter().map(|&depth| f64::from(depth) - distance * 1000.0);
        let (mean, rms) = (errors().sum::<f64>() / 7500.0, (errors().map(|e| e * e).sum::<f64>() / 7500.0).sqrt());
        assert!(mean.abs() < 0.1 * sigma && (rms / sigma - 1.0).abs() < 0.06, "{distance}: {mean} {rms}");
        assert!(depth.iter().collect::<HashSet<_>>().len() < 10);
    }
}

#[test]
fn readings_drop_out_at_grazing_angles_and_at_edges() {
    let lost = |degrees| wall_view(0.2, degrees).depth.iter().filter(|&&depth| depth == 0).count();
    assert_eq!((lost(70.0), lost(86.0)), (0, 7500));

    let steps = [([1.0, 0.0, -9.0], [1.1, 9.0, 9.0]), ([2.0, -9.0, -9.0], [3.0, 9.0, 9.0])];
    let scene = Scene::new(steps.map(|(min, max)| Solid::cuboid(min, max, WHITE)).into());
    let view = DepthCamera::new(camera(Lens::Pinhole)).render(&scene, &look_at([0.0; 3], [1.0, 0.0, 0.0]), NOISE);
    let columns: Vec<_> = (0..7500).filter(|&pixel| view.depth[pixel] == 0).map(|pixel| pixel % 100).collect();
    assert!(columns.len() > 50 && columns.iter().all(|column| (49..=51).contains(column)), "{columns:?}");
}

#[test]
fn a_colour_camera_sees_from_its_own_place_and_a_range_limits_depth() {
    let floor = Solid::cuboid([-1.0, -1.0, -1.0], [1.0, 1.0, 0.0], Paint::Tiles(0xc80000, 0x0000c8, 1.0));
    let (scene, pose) = (Scene::new(vec![floor]), look_at([0.5, 0.5, 12.0], [0.5, 0.5, 0.0]));
    let registered = DepthCamera::new(camera(Lens::Pinhole)).with_range(20.0);
    let apart = registered.clone().with_color(camera(Lens::Pinhole), Pose::at(-Vector3::x()));
    let centre = |camera: &DepthCamera| {
        let view = camera.render(&scene, &pose, None);
        (view.depth[3750], view.color[3750])
    };
    assert_eq!(centre(&registered), (12_000, [200, 0, 0]));
    assert_eq!(centre(&apart), (12_000, [0, 0, 200]));
    assert_eq!(centre(&registered.with_range(11.0)), (0, [0; 3]));
    assert!(apart.calibration().as_depth().color.is_some());
}

#[test]
fn readings_come_in_order_and_depend_only_on_the_seed() {
    let simulation = Simulation::named("room").unwrap().with_resolution(32).with_frames(2);
    let readings: Vec<_> = simulation.clone().readings().map(Result::unwrap).collect();
    let [Measurement::Calibration(_), _, _, Measurement::Pose(pose), Measurement::Depth(frame)] = &readings[..] else {
        panic!("{readings:?}");
    };
    assert_eq!((pose.stamp.nanos(), frame.stamp, pose.pose), (10_000_000_000, pose.stamp, simulation.pose(1).1));
    assert_eq!(frame.bytes(), 32 * 24 * 5);
    assert_eq!(frame.depth.data, simulation.frame(1).1.depth.data);
    assert_ne!(frame.depth.data, simulation.with_seed(7).frame(1).1.depth.data);
    assert!(
        Simulation::named("attic")
            .unwrap_err()
            .to_string()
            .ends_with("room, flat, relief, object, corridor, street, yard, hall, campus")
    );
}
