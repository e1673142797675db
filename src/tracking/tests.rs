use nalgebra::Vector6;

use super::images::Plane;
use super::model::Surface;
use super::terms::{DepthError, Exposure, geometric, photometric};
use super::*;
use crate::frame::DepthPixels;
use crate::geometry::transform;
use crate::sim::{DepthCamera, Noise, Paint, Scene, Simulation, Solid, look_at};
use crate::volume::{CameraFusion, Volume};
use crate::{Camera, Config, Lens};

/// Tracks and fuses frames, as the pipeline does.
struct Bench {
    config: Config,
    camera: Camera,
    renderer: DepthCamera,
    tracker: Tracker,
    volume: Arc<Volume>,
    frames: u32,
    hurried: bool,
    /// Of its priors.
    source: Source,
}

impl Bench {
    fn new(lens: Lens) -> Self {
        let mut config = Config::default();
        config.set("volume.voxel", "2cm").unwrap();
        let camera = Camera::new(160, 120, [110.0, 110.0, 79.5, 59.5], lens).unwrap();
        let (tracker, volume) = (Tracker::new(config.depth), Arc::new(Volume::empty()));
        Self {
            config,
            camera,
            renderer: DepthCamera::new(camera),
            tracker,
            volume,
            frames: 0,
            hurried: false,
            source: Source::Outside,
        }
    }

    fn view(&self, scene: &Scene, pose: &Pose) -> View {
        let frame =
            self.renderer.frame(scene, pose, Stamp::from_nanos(0), Some(Noise { seed: 1, frame: self.frames.into() }));
        let color = frame.color.map(|image| (image.decode_color().unwrap(), self.camera, Pose::identity()));
        View { depth: frame.depth.decode_depth().unwrap(), camera: self.camera, metres_per_unit: 0.001, color }
    }

    fn map(&self) -> [Snapshot; 1] {
        [Snapshot {
            volume: Arc::clone(&self.volume),
            odom_from_volume: Pose::identity(),
            settings: self.config.volume,
        }]
    }

    /// Frames come at 15 Hz.
    fn track(&mut self, view: &View, prior: Option<Pose>) -> Tracked {
        let prior = prior.map_or(Prior::none(), |odom_from_body| Prior {
            odom_from_body,
            source: self.source,
            ..Prior::none()
        });
        let (stamp, hurried) = (Stamp::from_seconds(f64::from(self.frames) / 15.0), self.hurried);
        let shot = Shot { sensor: &"camera".into(), stamp, view, body_from_sensor: Pose::identity(), prior, hurried };
        let tracked = self.tracker.track(&shot, &self.map(), Patience::Wait);
        if tracked.fresh_start {
            self.volume = Arc::new(Volume::empty());
        }
        if tracked.grade != Grade::Lost {
            let mut fusion = CameraFusion::new(&self.camera, self.config.volume, self.config.depth);
            let bricks: Vec<_> = fusion.prepare(view, &tracked.odom_from_sensor).chunks().collect();
            fusion.update(Arc::make_mut(&mut self.volume), &bricks, Patience::Wait);
        }
        self.frames += 1;
        tracked
    }
}

fn room() -> Simulation {
    Simulation::named("room").unwrap().with_resolution(16)
}

fn wall(paint: Paint) -> Scene {
    Scene::new(vec![Solid::cuboid([-9.0, 1.5, -9.0], [9.0, 3.0, 9.0], paint)])
}

/// Along the wall, at 0.45 m/s.
fn sliding(frame: u32) -> Pose {
    Pose::at(Vector3::x() * 0.03 * f64::from(frame)) * look_at([0.0; 3], [0.0, 1.0, 0.0])
}

fn without_depth(mut view: View) -> View {
    view.depth.pixels = DepthPixels::U16(vec![0; 160 * 120]);
    view
}

#[test]
fn visual_odometry_of_the_wrong_scale_does_no_harm_even_in_a_hurry() {
    let room = room();
    for scale in [0.6, 1.5] {
        let mut bench = Bench { source: Source::Cameras, ..Bench::new(Lens::Pinhole) };
        for frame in 0..40 {
            let truth = room.pose_at(0.0).inverse() * room.pose_at(f64::from(frame) / 15.0);
            let mut prior = truth;
            (prior.0.translation.vector, bench.hurried) =
                (truth.0.translation.vector * scale, frame > 20 && frame % 4 > 0);
            let tracked = bench.track(&bench.view(room.scene(), &(room.pose_at(0.0) * truth)), Some(prior));
            let (metres, _) = tracked.odom_from_sensor.separation(&truth);
            assert!(metres < 0.03, "{scale} {frame}: {metres} of {}", prior.separation(&truth).0);
        }
    }
}

#[test]
fn after_a_pause_odometry_is_not_overruled_by_a_like_place() {
    let (scene, mut bench) = (wall(Paint::Plain(0x808080)), Bench::new(Lens::Pinhole));
    for frame in [0, 1, 2, 3, 150, 151] {
        bench.frames = frame;
        let Tracked { odom_from_sensor, misled, .. } =
            bench.track(&bench.view(&scene, &sliding(frame)), Some(sliding(frame)));
        assert!(odom_from_sensor.separation(&sliding(frame)).0 < 0.02 && !misled, "{frame}");
    }
}

#[test]
fn a_room_is_followed_through_any_lens_a_new_submap_and_frames_without_colour_or_depth_or_time() {
    let room = room();
    for lens in [Lens::Pinhole, Lens::radial_tangential(&[-0.15, 0.02]).unwrap()] {
        let mut bench = Bench::new(lens);
        for frame in 0..24 {
            let truth = room.pose_at(f64::from(frame) / 15.0);
            let mut view = bench.view(room.scene(), &truth);
            bench.hurried = frame >= 20;
            match frame {
                6 => bench.volume = Arc::new(Volume::empty()),
                9..12 => view.color = None,
                15..18 => view = without_depth(view),
                _ => {}
            }
            let tracked = bench.track(&view, None);
            let (metres, radians) = (room.pose_at(0.0) * tracked.odom_from_sensor).separation(&truth);
            let grade = if (15..18).contains(&frame) { Grade::Degraded } else { Grade::Good };
            assert!(
                metres < 0.02 && radians < 0.01 && tracked.grade == grade,
                "{lens:?} {frame}: {metres} {radians} {tracked:?}"
            );
        }
    }
}

/// Field case 21.
#[test]
fn along_a_blank_wall_the_prior_stays_and_only_its_distance_is_corrected() {
    let (scene, mut bench, mut alone) =
        (wall(Paint::Plain(0xc0c0c0)), Bench::new(Lens::Pinhole), Bench::new(Lens::Pinhole));
    for frame in 0..12 {
        let (view, drift) = (bench.view(&scene, &sliding(frame)), 0.004 * f64::from(frame));
        let tracked = bench.track(&view, Some(Pose::at(Vector3::repeat(drift)) * sliding(frame)));
        let expected = Pose::at(Vector3::new(drift, 0.0, drift)) * sliding(frame);
        assert!(tracked.odom_from_sensor.separation(&expected).0 < 0.004, "{frame}: {tracked:?}");
        let blind = alone.track(&view, None);
        assert!(blind.odom_from_sensor.separation(&Pose::identity()).0 < 0.004, "{frame}: {blind:?}");
        assert!(frame == 0 || [tracked.grade, blind.grade] == [Grade::Degraded; 2]);
    }
}

#[test]
fn in_a_hurry_odometry_is_taken_as_it_is_where_colour_says_nothing() {
    let (scene, mut bench) = (wall(Paint::Plain(0xc0c0c0)), Bench::new(Lens::Pinhole));
    bench.hurried = true;
    for frame in 0..3 {
        let prior = Pose::at(Vector3::y() * 0.004 * f64::from(frame)) * sliding(frame);
        let tracked = bench.track(&bench.view(&scene, &sliding(frame)), Some(prior));
        assert!(!tracked.misled && tracked.odom_from_sensor.separation(&prior).0 < 1e-9, "{frame}: {tracked:?}");
    }
}

#[test]
fn along_a_textured_wall_colour_gives_the_motion_whatever_the_exposure() {
    let (scene, mut bench) = (wall(Paint::Rough(0xa0a0a0)), Bench::new(Lens::Pinhole));
    for frame in 0..12 {
        let mut view = bench.view(&scene, &sliding(frame));
        let dim = |pixel: &mut u32| *pixel = u32::from_le_bytes(pixel.to_le_bytes().map(|value| value - value / 3));
        view.color.iter_mut().filter(|_| frame >= 6).for_each(|(image, ..)| image.pixels.iter_mut().for_each(dim));
        let tracked = bench.track(&view, None);
        let (metres, _) = (sliding(0) * tracked.odom_from_sensor).separation(&sliding(frame));
        assert!(metres < 0.015 && tracked.grade == Grade::Good, "{frame}: {metres} {tracked:?}");
    }
}

#[test]
fn frames_of_another_place_are_lost_until_it_starts_afresh_from_the_last_pose() {
    let (room, mut bench) = (room(), Bench::new(Lens::Pinhole));
    let mut see = |seconds: f64| bench.track(&bench.view(room.scene(), &room.pose_at(seconds)), None);
    let story = [0.0, 0.0, 4.0, 0.0, 4.0, 4.0, 4.0, 4.0, 4.0].map(&mut see);
    let (good, lost) = ((Grade::Good, false), (Grade::Lost, false));
    let expected = [good, good, lost, good, lost, lost, lost, (Grade::Degraded, true), good];
    assert_eq!(story.map(|tracked| (tracked.grade, tracked.fresh_start)), expected);
    assert!(story[8].odom_from_sensor.separation(&Pose::identity()).0 < 0.05);
}

#[test]
fn a_fit_that_is_far_beyond_what_odometry_allows_is_rejected_unless_it_leaves_no_doubt() {
    let (scene, start) = (wall(Paint::Plain(0xc0c0c0)), sliding(0));
    let mut bench = Bench::new(Lens::Pinhole);
    bench.track(&bench.view(&scene, &start), Some(start));
    // Something large passes 15 cm before the wall.
    let nearer = bench.view(&scene, &(Pose::at(Vector3::y() * 0.15) * start));
    let sensor = "camera".into();
    let shot = |source| Shot {
        sensor: &sensor,
        stamp: Stamp::from_seconds(0.03),
        view: &nearer,
        body_from_sensor: Pose::identity(),
        prior: Prior { odom_from_body: start, source, ..Prior::none() },
        hurried: false,
    };
    bench.tracker.last.as_mut().unwrap().prior.source = Source::Cameras;
    let tracked = bench.tracker.track(&shot(Source::Cameras), &bench.map(), Patience::Wait);
    assert!(tracked.grade == Grade::Degraded && tracked.odom_from_sensor.separation(&start).0 < 1e-9, "{tracked:?}");

    let (room, mut bench) = (room(), Bench::new(Lens::Pinhole));
    let view = bench.view(room.scene(), &room.pose_at(0.0));
    bench.track(&view, Some(Pose::identity()));
    let tracked = bench.track(&view, Some(Pose::at(Vector3::x() * 2.0)));
    assert!(tracked.misled && tracked.odom_from_sensor.separation(&Pose::identity()).0 < 0.01, "{tracked:?}");
}

#[test]
fn the_ray_cast_gives_the_fused_surface_and_not_the_last_frames_noise() {
    let (scene, pose, mut bench) = (wall(Paint::Plain(0x808080)), sliding(0), Bench::new(Lens::Pinhole));
    for _ in 0..8 {
        bench.track(&bench.view(&scene, &pose), Some(pose));
    }
    let mut view = bench.view(&scene, &pose);
    (view.metres_per_unit, view.color) = (0.00101, None);
    let frame = Imager::default().images(Level::new(), &view, &bench.config.depth);
    let [depth, grey] = cast::cast(Level::new(), &bench.map(), &pose.0, (&frame, Colors::Map), Patience::Wait);
    let near = |plane: &Plane, value: f32, within: f32| {
        plane.values.iter().filter(|found| (*found - value).abs() < within).count()
    };
    assert!(
        near(&frame.depth[0], 1.5, 0.004) < 1000
            && near(&depth, 1.5, 0.004) > 17_000
            && near(&grey, 120.0, 4.0) > 17_000
    );
}

/// The plain reference of a term: each point's residual, by `f64` and one point at a time, and its Jacobian by finite
/// differences. `residual` takes a point's index and a motion.
fn reference(count: usize, residual: impl Fn(usize, &Isometry3<f64>) -> Option<f64>) -> Normal {
    let mut normal = Normal::default();
    for index in 0..count {
        let at = |axis: usize, by: f64| residual(index, &transform(&Vector6::ith(axis, by)));
        let slopes: Option<Vec<_>> = (0..6).map(|axis| Some((at(axis, 1e-4)? - at(axis, -1e-4)?) / 2e-4)).collect();
        if let Some((value, slopes)) = at(0, 0.0).zip(slopes) {
            normal.add(&Vector6::from_vec(slopes), value, (1.0 + value * value / 9.0).powi(-2));
        }
    }
    normal
}

#[test]
fn both_terms_match_a_plain_reference_with_finite_differences_on_every_instruction_set() {
    let plane = |value: fn(f32, f32) -> f32| {
        let values = (0..40 * 30).map(|at| value((at % 40) as f32, (at / 40) as f32)).collect();
        Plane { width: 40, height: 30, focal: [35.0, -33.0], centre: [19.0, 15.5], values }
    };
    let (depth, grey) =
        (plane(|x, y| 1.5 + 0.1 * (x / 6.0).sin() + 0.01 * y), plane(|x, y| 20.0 + 3.0 * x + 2.0 * y + 0.05 * x * y));
    let Surface { shape, texture } = Surface::new(Level::new(), &depth, &grey, 1.0);
    assert_eq!([shape.count, texture.count], [38 * 28; 2]);
    let pose = Isometry3::new(Vector3::new(0.02, -0.01, 0.015), Vector3::new(0.01, 0.02, -0.03));
    let color_from_depth = Isometry3::new(Vector3::x() * 0.03, Vector3::y() * 0.02);
    let three = |lists: &[Vec<f32>], index: usize| Vector3::from_fn(|axis, _| f64::from(lists[axis][index]));
    let point = |index: usize| pose * nalgebra::Point3::from(three(&shape.lists, index));
    let look_up = |image: &Plane, point: nalgebra::Point3<f64>| {
        Some(f64::from(image.at(&point.coords.cast()))).filter(|value| !value.is_nan())
    };

    let by_depth = reference(shape.count, |index, motion| {
        let (reading, normal) = (look_up(&depth, point(index))?, pose * three(&shape.lists[3..], index));
        Some(
            (motion * normal).dot(&(motion * point(index) - point(index) * (reading / point(index).z)))
                / (0.01 + 0.002 * reading * reading),
        )
    });
    let by_color = reference(shape.count, |index, motion| {
        let expected = 0.9 * f64::from(texture.lists[3][index]) + 7.0;
        Some((look_up(&grey, color_from_depth * motion * point(index))? - expected) / 4.0)
    });
    for level in [Level::new(), Level::baseline(), Level::fallback()] {
        let exposure = Exposure { gain: 0.9, offset: 7.0, error: 4.0, likeness: 0.0 };
        let found = [
            geometric(level, &shape, &pose, &depth, DepthError { floor: 0.01, noise: 0.002, edge: 1.0 }),
            photometric(level, &texture, &pose, (&grey, &color_from_depth), exposure).0,
        ];
        for (found, expected) in found.iter().zip([by_depth, by_color]) {
            assert!(
                found.landed > 900.0 && (found.normal.matrix - expected.matrix).norm() < 3e-3 * expected.matrix.norm()
            );
            assert!((found.normal.gradient - expected.gradient).norm() < 3e-3 * expected.gradient.norm());
        }
    }
}
