use std::collections::HashMap;
use std::sync::LazyLock;

use nalgebra::{Isometry3, Vector3};

use super::readings::FULL_WEIGHT;
use super::*;
use crate::frame::DepthPixels;
use crate::paging::slots;
use crate::sim::{DepthCamera, Noise, Paint, Scene, Solid, look_at};
use crate::volume::{Brick, BrickKey, Rgb, Voxel};
use crate::{Config, Lens};

const SETTINGS: VolumeSettings = VolumeSettings { voxel: 0.04, levels: 2, band: 4.0 };
const WALL: u32 = 0x2050c0;

fn scene() -> Scene {
    let wall = Solid::cuboid([-4.0, 2.6, -4.0], [4.0, 3.0, 4.0], Paint::Plain(WALL));
    Scene::new(vec![wall, Solid::sphere([0.1, 1.2, 0.0], 0.3, Paint::Plain(0xe02010))])
}

fn camera(lens: Lens) -> Camera {
    Camera::new(100, 75, [90.0, 88.0, 48.3, 38.1], lens).unwrap()
}

fn view(rig: &DepthCamera, pose: &Pose, frame: u64) -> View {
    let crate::frame::SensorKind::Depth(cameras) = rig.calibration().kind else { unreachable!() };
    let frame = rig.frame(&scene(), pose, crate::Stamp::from_nanos(0), Some(Noise { seed: 1, frame }));
    let (color, color_from_depth) = cameras.color.unwrap_or((cameras.depth, Pose::identity()));
    let color = Some((frame.color.unwrap().decode_color().unwrap(), color, color_from_depth));
    View { depth: frame.depth.decode_depth().unwrap(), camera: cameras.depth, metres_per_unit: 0.001, color }
}

fn flight(rig: &DepthCamera) -> Vec<(View, Pose)> {
    let pose = |frame: u64| look_at([0.2 * frame as f64 - 0.3, 0.0, 0.1], [0.0, 2.0, 0.05 * frame as f64]);
    (0..3).map(|frame| (view(rig, &pose(frame), frame), pose(frame))).collect()
}

/// The bricks, and those that each frame touched.
fn fuse(simd: Level, frames: &[(View, Pose)]) -> (HashMap<BrickKey, Brick>, Vec<Vec<BrickKey>>) {
    let mut volume = Volume::empty();
    let mut fusion = CameraFusion { simd, ..CameraFusion::new(&frames[0].0.camera, SETTINGS, Config::default().depth) };
    let fuse_one = |(view, pose): &(View, Pose)| {
        let chunks: Vec<_> = fusion.prepare(view, pose).chunks().collect();
        fusion.update(&mut volume, &chunks, Patience::Wait);
        chunks.into_iter().flat_map(|(chunk, mask)| slots(mask).map(move |slot| chunk.brick(slot))).collect()
    };
    let touched: Vec<Vec<_>> = frames.iter().map(fuse_one).collect();
    (touched.iter().flatten().map(|&key| (key, volume.brick(key).unwrap())).collect(), touched)
}

fn centre(key: BrickKey, index: usize) -> [f64; 3] {
    let voxel = |axis: usize| f64::from(key.at[axis]) * 8.0 + (index >> (3 * axis) & 7) as f64 + 0.5;
    std::array::from_fn(|axis| voxel(axis) * SETTINGS.voxel * f64::from(1 << key.level))
}

/// The distance in bands and the weight that one frame gives a point.
fn plain_reading((view, pose): &(View, Pose), point: [f64; 3], level: u8) -> Option<(f64, f64)> {
    let point = pose.inverse().transform(point);
    let [u, v] = view.camera.project(point)?.map(|at| (at + 0.5).floor());
    let inside = (0.0..f64::from(view.depth.width)).contains(&u) && (0.0..f64::from(view.depth.height)).contains(&v);
    let depth = f64::from(inside.then(|| view.depth.unit((v * f64::from(view.depth.width) + u) as usize))??) * 0.001;
    let distance = (depth - point[2]) / (SETTINGS.band * SETTINGS.voxel * f64::from(1 << level));
    static NOISE: LazyLock<f64> = LazyLock::new(|| Config::default().depth.noise);
    let noise = *NOISE * depth * depth / SETTINGS.voxel;
    (distance > -0.5 && depth <= 5.0)
        .then(|| (distance.min(1.0), (f64::from(FULL_WEIGHT) / (1.0 + noise * noise)).floor()))
}

#[test]
fn each_lens_and_instruction_set_gives_the_plain_weighted_mean() {
    let lenses = [
        Lens::Pinhole,
        Lens::radial_tangential(&[-0.28, 0.07, 2e-3, 1e-3]).unwrap(),
        Lens::equidistant(&[0.05, -0.02]).unwrap(),
    ];
    for (lens, simd) in lenses
        .into_iter()
        .flat_map(|lens| [Level::new(), Level::baseline(), Level::fallback()].map(|simd| (lens, simd)))
    {
        let frames = flight(&DepthCamera::new(camera(lens)));
        let ((bricks, touched), mut observed, mut different) = (fuse(simd, &frames), 0, 0);
        for (&key, index, found) in
            bricks.iter().flat_map(|(key, brick)| (0..512).map(move |at| (key, at, brick.voxels[at])))
        {
            let seen = frames.iter().zip(&touched).filter(|(_, touched)| touched.contains(&key));
            let readings = seen.filter_map(|(frame, _)| plain_reading(frame, centre(key, index), key.level));
            let (sum, weight) =
                readings.fold((0.0, 0.0), |(sum, total), (value, weight)| (sum + value * weight, total + weight));
            let error = (f64::from(found.distance()) / f64::from(Voxel::BAND) - sum / weight.max(1.0)).abs();
            observed += u32::from(weight > 0.0);
            different += u32::from(error > 2e-3 || (f64::from(found.weight()) - weight).abs() > 3.0);
        }
        // A voxel on the border between two pixels may take either in single precision.
        assert!(observed > 10_000 && different * 500 < observed, "{lens:?} {simd:?}: {different} of {observed}");
    }
}

#[test]
fn each_reading_gets_a_brick_at_the_level_of_its_depth() {
    let frames = flight(&DepthCamera::new(camera(Lens::Pinhole)));
    let ((bricks, _), (view, pose), mut missed) = (fuse(Level::new(), &frames[..1]), &frames[0], 0);
    for (index, depth) in view.depth.units().enumerate().filter_map(|(at, unit)| Some((at, f64::from(unit?) * 0.001))) {
        let ([x, y], level) =
            (view.camera.ray([(index % 100) as f64, (index / 100) as f64]).unwrap(), u8::from(depth >= 2.0));
        let at = pose
            .transform([x * depth, y * depth, depth])
            .map(|at| (at / (0.32 * f64::from(1 << level))).floor() as i32);
        missed += u32::from(!bricks.contains_key(&BrickKey { level, at }));
    }
    // Rays are sampled, so a brick that only a few clip may wait for the next frame.
    assert!(missed < 20, "{missed}");
    assert!([0, 1].iter().all(|&level| bricks.keys().any(|key| key.level == level)));
}

#[test]
fn the_number_of_threads_changes_nothing() {
    let frames = flight(&DepthCamera::new(camera(Lens::Pinhole)));
    let on = |threads| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| fuse(Level::new(), &frames).0)
    };
    assert!(on(1) == on(5));
}

#[test]
fn what_is_no_reading_makes_no_brick() {
    let (mut view, pose) = flight(&DepthCamera::new(camera(Lens::Pinhole))).remove(0);
    let floats = [0.0, f32::NAN, f32::INFINITY, f32::NEG_INFINITY, -1000.0, 65535.0, 5001.0, 99.0, f32::MAX];
    for pixels in
        [DepthPixels::F32(floats.into_iter().cycle().take(7500).collect()), DepthPixels::U16([0, 65535].repeat(3750))]
    {
        view.depth.pixels = pixels;
        assert_eq!(fuse(Level::new(), &[(view.clone(), pose)]).0.len(), 0);
    }
}

#[test]
fn colour_from_a_camera_of_its_own_lands_on_its_surface_and_not_on_what_that_hides() {
    let color = Camera::new(160, 120, [110.0, 110.0, 80.0, 60.0], Lens::Pinhole).unwrap();
    let color_from_depth = Pose(Isometry3::new(Vector3::x() * 0.15, Vector3::y() * 0.03));
    let (bricks, _) =
        fuse(Level::new(), &flight(&DepthCamera::new(camera(Lens::Pinhole)).with_color(color, color_from_depth)));
    let colors = bricks.iter().flat_map(|(&key, brick)| (0..512).map(move |at| (centre(key, at), brick.colors[at])));
    let is_right = |(point, color): ([f64; 3], Rgb)| color.get().map(|[red, _, blue]| (point[1] > 2.0) == (blue > red));
    let verdicts: Vec<_> = colors.filter_map(is_right).collect();
    let wrong = verdicts.iter().filter(|&&right| !right).count();
    assert!(verdicts.len() > 3000 && wrong * 100 < verdicts.len(), "{wrong} of {}", verdicts.len());
}

#[test]
fn a_colour_camera_in_the_same_place_gives_each_reading_the_pixel_that_its_ray_meets() {
    let (mut view, pose) = flight(&DepthCamera::new(camera(Lens::Pinhole))).remove(0);
    let narrow = Camera::new(64, 48, [70.0, 71.0, 30.2, 25.3], Lens::Pinhole).unwrap();
    let turned = Pose(Isometry3::rotation(Vector3::z() * 0.1));
    for (color, color_from_depth) in [(view.camera, Pose::identity()), (narrow, Pose::identity()), (narrow, turned)] {
        let Camera { width, height, .. } = color;
        view.color =
            Some((ColorImage { width, height, pixels: (0..width * height).collect() }, color, color_from_depth));
        let mut fusion = CameraFusion::new(&view.camera, SETTINGS, Config::default().depth);
        fusion.prepare(&view, &pose);
        let plain = |u: usize, v: usize| {
            let [x, y] = view.depth.unit(v * 100 + u).and(view.camera.ray([u as f64, v as f64]))?;
            let [u, v] = color.project(color_from_depth.transform([x, y, 1.0]))?.map(|at| (at + 0.5).floor() as i32);
            ((u as u32) < width && (v as u32) < height).then_some((v * width as i32 + u) | Rgb::SEEN)
        };
        let pairs: &[[i32; 2]] = bytemuck::cast_slice(&fusion.pixels);
        let both = (0..7500).map(|at| (pairs[at / 100 * fusion.rays.stride + at % 100][1], plain(at % 100, at / 100)));
        let wrong = both.clone().filter(|&(found, plain)| found != plain.unwrap_or(0)).count();
        // A ray on the border between two pixels may take either in single precision.
        assert!(both.filter(|&(found, _)| found != 0).count() > 3000 && wrong < 5, "{wrong}");
    }
}
