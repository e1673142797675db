use std::sync::Arc;

use nalgebra::{Isometry3, Vector3};
use rand::prelude::*;
use rustc_hash::FxHashMap;

use super::*;
use crate::atlas::tests::{Bench, Boundless, ROOM, frames, shot, sweep, sweeps, yard};
use crate::atlas::{Observation, PosedFrame, Selection, SubmapId};
use crate::geometry::Region;
use crate::sim::{Lidar, Paint, Scene, Simulation, Solid, look_at};
use crate::volume::{FieldTile, Member};
use crate::{Config, Mapper, Occupancy, Pose};

#[allow(dead_code)]
#[path = "../../../examples/planner.rs"]
mod planner;

const GREY: Paint = Paint::Plain(0x808080);

impl Bench {
    fn field(&self, room: usize) -> Field {
        Field::new(Arc::clone(&self.atlas), self.config.space, None, room)
    }

    fn ask<T>(&self, ask: impl FnOnce(&mut Probe) -> Result<T>) -> T {
        ask(&mut self.field(1 << 30).probe(usize::MAX).unwrap()).unwrap()
    }

    fn at(&self, point: [f64; 3]) -> Sample {
        self.ask(|probe| probe.sample(point))
    }

    /// The vertices of the map's mesh in a box.
    fn vertices(&self, low: [f64; 3], high: [f64; 3]) -> usize {
        let selection = Selection { region: Some(Region { low, high }), ..Selection::default() };
        self.atlas.mesh(selection, ROOM).unwrap().vertices.len()
    }
}

fn scatter(count: usize, low: [f64; 3], high: [f64; 3]) -> Vec<[f64; 3]> {
    let random = &mut SmallRng::seed_from_u64(1);
    (0..count).map(|_| std::array::from_fn(|a| random.random_range(low[a]..high[a]))).collect()
}

/// The nearest point of a scene's surface.
fn foot(scene: &Scene, point: [f64; 3]) -> Vector3<f64> {
    let slope = |axis| scene.signed_distance((Vector3::from(point) + Vector3::ith(axis, 1e-5)).into());
    let distance = scene.signed_distance(point);
    Vector3::from(point) - Vector3::from_fn(|axis, _| slope(axis) - distance).normalize() * distance
}

/// Holds the field against a scene, at the points whose nearest surface is `observed`.
fn assert_accurate(bench: &Bench, scene: &Scene, points: &[[f64; 3]], observed: impl Fn(Vector3<f64>) -> bool) {
    let (voxel, cell) = (bench.config.volume.voxel, bench.config.space.cell);
    let (mut errors, mut astray, mut free) = (Vec::new(), 0, 0);
    for (&point, sample) in points.iter().zip(bench.ask(|probe| probe.points(points))) {
        let exact = scene.signed_distance(point);
        assert!(sample.occupancy != Occupancy::Free || exact > -cell, "{point:?} is {exact} m inside: {sample:?}");
        free += usize::from(sample.occupancy == Occupancy::Free);
        if exact > 0.0 && exact < 19.0 * cell && observed(foot(scene, point)) {
            errors.push(f64::from(sample.distance) - exact);
            let away = (Vector3::from(point) - foot(scene, point)).normalize();
            astray += usize::from(away.dot(&Vector3::from(sample.gradient).cast()) < 0.9);
        }
    }
    let rms = (errors.iter().map(|error| error * error).sum::<f64>() / errors.len() as f64).sqrt() / voxel;
    let farthest = errors.iter().copied().fold(0.0, f64::max) / voxel;
    println!(
        "{} points, {free} free: RMS {rms:.3} voxels, at most {farthest:.3} too far; {astray} astray",
        errors.len()
    );
    assert!(bench.atlas.submaps().len() > 3 && errors.len() > points.len() / 5 && free > points.len() / 4);
    assert!(rms < 0.5 && farthest < 1.0 && astray < errors.len() / 10);
}

/// Whether a point lies within `radius` of one of some.
fn near(points: impl Iterator<Item = [f64; 3]>, radius: f64) -> impl Fn(Vector3<f64>) -> bool {
    let (cell, mut cells) =
        (move |at: [f64; 3]| at.map(|at| (at / radius).floor() as i32), FxHashMap::<_, Vec<_>>::default());
    points.for_each(|point| cells.entry(cell(point)).or_default().push(Vector3::from(point)));
    move |point| {
        let [x, y, z] = cell(point.into());
        let mut around =
            (0..27).filter_map(|n| cells.get(&[x + n % 3 - 1, y + n / 3 % 3 - 1, z + n / 9 - 1])).flatten();
        around.any(|other| (other - point).norm() < radius)
    }
}

#[test]
fn a_lasers_distances_are_within_half_a_voxel_across_submaps() {
    let (simulation, mut bench) = (yard(12), Bench::new("volume.voxel = 0.2\nsubmap.frames = 3"));
    let frames = sweeps(&simulation, 32);
    bench.fuse(&frames);
    let hits = frames.iter().flat_map(|frame| {
        let Observation::Sweep(sweep) = &frame.observation else { unreachable!() };
        (0..sweep.x.len())
            .map(|at| frame.odom_from_sensor.transform([sweep.x[at], sweep.y[at], sweep.z[at]].map(f64::from)))
    });
    let points = scatter(20_000, [-26.0, -19.0, -0.6], [26.0, 19.0, 4.0]);
    assert_accurate(&bench, simulation.scene(), &points, near(hits, 0.1));
}

#[test]
fn a_cameras_distances_are_within_half_a_voxel_across_submaps() {
    let simulation = Simulation::named("room").unwrap().with_resolution(160).with_frames(60);
    let mut bench = Bench::new("volume.voxel = 0.08\nvolume.levels = 1\nsubmap.frames = 12");
    bench.fuse(&frames(&simulation));
    let vertices = bench.atlas.mesh(Selection::default(), ROOM).unwrap().vertices.into_iter();
    let observed = near(vertices.filter(|&vertex| simulation.scene().distance(vertex) < 0.01), 0.04);
    assert_accurate(&bench, simulation.scene(), &scatter(20_000, [-0.2; 3], [6.2, 5.2, 2.0]), observed);
}

#[test]
fn a_submap_is_read_through_its_pose_whatever_its_cells() {
    let (simulation, mut bench) = (yard(4), Bench::new("volume.voxel = 0.2\nsubmap.travel = 100"));
    bench.fuse(&sweeps(&simulation, 32));
    let submap = &bench.atlas.submaps()[0];
    let moved = Pose(Isometry3::new(Vector3::new(499_712.3, -5_400_001.0, 7.0), Vector3::new(0.1, -0.2, 2.0)));
    let field_from_member = moved * submap.situation().pose();
    let members = [Member {
        space: submap.space.read().unwrap(),
        cell: 0.2,
        field_from_member,
        witness: submap.situation().witness(),
    }];
    let (mut tiles, points) = (FxHashMap::default(), scatter(2000, [-12.0, -8.0, 0.3], [-2.0, 2.0, 2.0]));
    let (mut squares, mut unlike) = (0.0, 0);
    for (&point, plain) in points.iter().zip(bench.ask(|probe| probe.points(&points))) {
        let cells = moved.transform(point).map(|at| at / 0.25);
        let key = cells.map(|at| (at / 32.0).floor() as i32);
        let tile = tiles.entry(key).or_insert_with(|| FieldTile::new(key, 0.25, 16, &members).unwrap());
        let found = tile.sample(cells.map(|at| at.rem_euclid(32.0) as f32));
        squares += (found.distance.abs() * 0.25 - plain.distance.abs()).powi(2);
        unlike += usize::from((found.occupancy == Occupancy::Free) != (plain.occupancy == Occupancy::Free));
    }
    assert!((squares / 2000.0).sqrt() < 0.05 && unlike < 200, "{squares} {unlike}");
}

/// A camera that stands still and looks at a box on a floor, with or without a wall behind it.
fn watch(bench: &mut Bench, frames: std::ops::Range<usize>, [has_box, has_wall]: [bool; 2]) {
    let floor = Solid::cuboid([-5.0, -1.0, -1.0], [5.0, 4.0, 0.0], GREY);
    let obstacle = has_box.then(|| Solid::cuboid([-0.3, 2.0, 0.0], [0.3, 2.4, 1.3], GREY));
    let wall = has_wall.then(|| Solid::cuboid([-5.0, 3.5, 0.0], [5.0, 4.0, 4.0], GREY));
    let (scene, pose) = (
        Scene::new([Some(floor), obstacle, wall].into_iter().flatten().collect()),
        look_at([0.0, 0.0, 1.0], [0.0, 2.0, 0.7]),
    );
    bench.fuse(&Vec::from_iter(frames.map(|frame| shot(&scene, pose, frame))));
}

#[test]
fn an_obstacle_shows_with_its_first_frame_and_leaves_no_ghost_in_its_submap_or_the_next() {
    for frames in [100, 8] {
        let mut bench = Bench::new(&format!("volume.voxel = 0.02\nsubmap.frames = {frames}"));
        let (field, point) = (bench.field(1 << 30), [0.0, 1.8, 1.0]);
        let distance = || field.probe(1).unwrap().sample(point).map(|it| (it.distance * 20.0).round() / 20.0).unwrap();
        watch(&mut bench, 0..4, [false, true]);
        let floor = bench.vertices([-0.6, 1.7, -0.05], [0.6, 2.6, 0.03]);
        assert_eq!(distance(), 1.0);
        watch(&mut bench, 4..5, [true, true]);
        assert_eq!(distance(), 0.2);
        watch(&mut bench, 5..8, [true, true]);
        let ghost = |bench: &Bench| bench.vertices([-0.6, 1.7, 0.3], [0.6, 2.6, 2.0]);
        assert!(ghost(&bench) > 1000 && bench.at([0.0, 2.02, 1.0]).occupancy == Occupancy::Occupied);
        watch(&mut bench, 8..16, [false, true]);
        assert!(
            distance() >= 0.75 && bench.at([0.0, 2.02, 1.0]).occupancy == Occupancy::Free,
            "{frames}: {}",
            distance()
        );
        assert_eq!((ghost(&bench), bench.atlas.submaps().len()), (0, 16_usize.div_ceil(frames)));
        assert!(bench.vertices([-0.6, 1.7, -0.05], [0.6, 2.6, 0.03]) * 100 > floor * 95, "{frames}");
    }
}

/// Whether the box shows in queries, and in the mesh.
fn shows_box(bench: &Bench) -> [bool; 2] {
    [bench.at([0.0, 1.8, 1.0]).distance < 0.3, bench.vertices([-0.6, 1.7, 0.3], [0.6, 2.6, 2.0]) > 300]
}

#[test]
fn beams_from_across_a_jump_of_the_pose_clear_nothing() {
    let mut bench = Bench::new("volume.voxel = 0.04");
    watch(&mut bench, 0..8, [true, true]);
    bench.writer.break_off();
    watch(&mut bench, 8..16, [false, true]);
    assert_eq!(shows_box(&bench), [true; 2]);
}

#[test]
fn a_merge_leaves_out_only_what_submaps_in_the_graph_have_seen_to_be_gone() {
    for linked in [false, true] {
        let mut bench = Bench::new("volume.voxel = 0.04\nsubmap.frames = 8");
        watch(&mut bench, 0..16, [true, true]);
        watch(&mut bench, 16..24, [false, true]);
        let (atlas, [host, guest, witness]) = (&bench.atlas, <[_; 3]>::try_from(bench.atlas.submaps()).ok().unwrap());
        witness.amend(|situation| situation.linked = linked);
        let merge = atlas.prepare_merge([&host, &guest], (&Boundless, ROOM), &|| ()).unwrap();
        assert!(atlas.commit(merge).unwrap().is_ok());
        // The witness turns out to have been elsewhere.
        witness.amend(|situation| situation.placement.part += 1);
        assert_eq!(shows_box(&bench), [!linked; 2]);
    }
}

#[test]
fn at_a_station_what_arrives_late_clears_only_what_was_seen_before_it() {
    for (start, stays) in [(0, true), (200, false)] {
        let station = Bench::new("volume.voxel = 0.04");
        for (robot, start, has_box) in [(1, 100, true), (2, start, false)] {
            let mut own = Bench::new("volume.voxel = 0.04");
            watch(&mut own, start..start + 8, [has_box, true]);
            let submap = own.atlas.submaps().remove(0);
            let parcel = crate::store::pack_parcel(&own.atlas, &submap, None).unwrap();
            let sender = (&robot.to_string().into(), SubmapId { robot, ..submap.place.id });
            crate::store::admit_parcel((&station.atlas, station.atlas.epoch()), sender, parcel, &Boundless).unwrap();
        }
        station.atlas.submaps()[1].amend(|it| (it.placement.frame, it.placement.part) = (0, 0));
        assert_eq!(shows_box(&station), [stays; 2]);
    }
}

#[test]
fn where_nothing_returns_space_is_unknown_and_a_ghost_stays_unless_it_is_set_to_be_open() {
    for (range, open, ghost) in [(0, Occupancy::Unknown, Occupancy::Occupied), (3, Occupancy::Free, Occupancy::Free)] {
        let mut bench = Bench::new(&format!("volume.voxel = 0.04\nspace.open_range = {range}"));
        watch(&mut bench, 0..4, [true, false]);
        watch(&mut bench, 4..12, [false, false]);
        let found = [[0.8, 2.5, 1.3], [0.0, 2.02, 1.1], [0.8, 3.5, 1.3]].map(|point| bench.at(point).occupancy);
        assert_eq!(found, [open, ghost, Occupancy::Unknown]);

        // A laser does not say where the beams went that gave no return.
        let mut bench = Bench::new(&format!("volume.voxel = 0.2\nspace.open_range = {}", 4 * range));
        let solids = [([-60.0, -60.0, -3.0], [60.0, 60.0, -2.0]), ([-9.0, -9.0, -2.0], [-8.0, 9.0, 9.0])];
        let scene = Scene::new(solids.map(|(low, high)| Solid::cuboid(low, high, GREY)).into());
        bench.fuse(&[sweep(&Lidar::new(64), &scene, Pose::identity(), 0)]);
        let found = [[8.0, 1.0, 1.0], [14.0, 1.0, 1.0], [2.0, 0.0, 3.0]].map(|point| bench.at(point).occupancy);
        assert_eq!(found, [open, Occupancy::Unknown, Occupancy::Unknown]);
    }
}

#[test]
fn a_thin_wall_seen_from_both_sides_a_pole_and_grazed_ground_all_stay_with_their_distances() {
    let scene = Scene::new(vec![
        Solid::room([-30.0, -12.0, 0.03], [30.0, 12.0, 9.0], GREY),
        Solid::cuboid([-2.0, 0.06, 0.0], [2.0, 0.1, 2.0], GREY),
        Solid::cylinder([6.0, 0.0, 0.0], 0.03, 3.0, GREY),
    ]);
    let (mut bench, lidar) = (Bench::new("volume.voxel = 0.2\nvolume.levels = 1\nsubmap.travel = 100"), Lidar::new(64));
    let round = |frame: usize| {
        let (sin, cos) = (frame as f64 * 0.4).sin_cos();
        sweep(&lidar, &scene, Pose::at([3.5 * cos, 3.0 * sin, 0.8 + 0.1 * (frame as f64).sin()].into()), frame)
    };
    bench.fuse(&Vec::from_iter((0..32).map(round)));
    let has_surface = near(bench.atlas.mesh(Selection::default(), ROOM).unwrap().vertices.into_iter(), 0.3);
    let wall = scatter(50, [-1.8, 0.07, 0.4], [1.8, 0.09, 1.4]);
    let pole = scatter(20, [5.99, -0.01, 0.4], [6.01, 0.01, 1.4]);
    let ground = scatter(200, [8.0, -5.0, 0.029], [16.0, 5.0, 0.031]);
    for (surface, away) in
        [(&wall, [0.0, 0.4, 0.0]), (&wall, [0.0, -0.4, 0.0]), (&pole, [-0.35, 0.0, 0.0]), (&ground, [0.0, 0.0, 0.4])]
    {
        let points: Vec<_> = surface.iter().map(|&at| (Vector3::from(at) + Vector3::from(away)).into()).collect();
        for ((at, &point), sample) in surface.iter().zip(&points).zip(bench.ask(|probe| probe.points(&points))) {
            assert!(has_surface((*at).into()), "no surface at {at:?}");
            let error = f64::from(sample.distance) - scene.distance(point);
            assert!(sample.occupancy == Occupancy::Free && error.abs() < 0.1, "{point:?}: {sample:?}");
        }
    }
    let casts =
        bench.ask(|probe| probe.rays(&Vec::from_iter(wall.iter().map(|&[x, _, z]| [[x, -1.0, z], [x, 1.0, z]]))));
    assert!(casts.iter().all(|cast| cast.hit.is_some_and(|hit| (hit - 1.08).abs() < 0.1)), "{casts:?}");
}

#[test]
fn paths_rays_and_grids_agree_with_the_scene_and_call_nothing_free_that_is_not() {
    let (simulation, mut bench) = (yard(20), Bench::new("volume.voxel = 0.2"));
    bench.fuse(&sweeps(&simulation, 64));
    let (scene, ends) = (simulation.scene(), scatter(800, [-24.0, -17.0, 0.6], [24.0, 17.0, 3.5]));
    let lines: Vec<_> =
        ends.chunks(2).map(|it| [it[0], Vector3::from(it[0]).lerp(&it[1].into(), 0.3).into()]).collect();
    let along = |[a, b]: [[f64; 3]; 2], length: f64| {
        let (start, way) = (Vector3::from(a), (Vector3::from(b) - Vector3::from(a)).normalize());
        (0..=(length / 0.02) as u32).map(move |step| <[f64; 3]>::from(start + way * (0.02 * f64::from(step))))
    };
    let mut counts = FxHashMap::<_, usize>::default();
    for ((&line, check), cast) in
        lines.iter().zip(bench.ask(|it| it.paths(&lines, 0.4))).zip(bench.ask(|it| it.rays(&lines)))
    {
        *counts.entry(check.occupancy).or_default() += 1;
        let clearance = |length| along(line, length).map(|at| scene.signed_distance(at)).fold(f64::MAX, f64::min);
        let length = (Vector3::from(line[1]) - Vector3::from(line[0])).norm();
        assert!(check.free_length == 0.0 || clearance(check.free_length) > 0.25, "{line:?}: {check:?}");
        assert!(cast.free_length == 0.0 || clearance(cast.free_length) > -0.15, "{line:?}: {cast:?}");
        assert!(check.occupancy != Occupancy::Free || check.free_length == length && cast.free_length == length);
        assert!(check.occupancy != Occupancy::Occupied || clearance(length) < 0.6, "{line:?}: {check:?}");
        assert!(
            cast.hit.is_none_or(|hit| scene.signed_distance(along(line, hit).next_back().unwrap()) < 0.25),
            "{line:?}"
        );
    }
    assert!(counts.len() == 3 && counts.values().all(|&count| count > 20), "{counts:?}");
    // Free at its centre, and reaching above the highest beam.
    let (below, radii) = ([[15.0, 0.0, 2.5]], [0.1, 2.0]);
    let found = radii.map(|radius| bench.ask(|probe| probe.paths(&[below], radius))[0].occupancy);
    assert_eq!(found, [Occupancy::Free, Occupancy::Unknown]);

    let region = Region { low: [-9.0, -4.0, 0.9], high: [0.0, 4.0, 1.5] };
    let (block, slice) = (bench.ask(|it| it.block(region, 0.3)), bench.ask(|it| it.slice(region, 0.3)));
    assert_eq!((block.size, slice.size, block.position(0)), ([30, 27, 2], [30, 27, 1], [-8.85, -3.85, 1.05]));
    let samples = bench.ask(|probe| probe.points(&Vec::from_iter((0..30 * 27 * 2).map(|at| block.position(at)))));
    assert!(samples.iter().map(|it| (&it.distance, &it.occupancy)).eq(block.distances.iter().zip(&block.occupancy)));
    for (square, &occupancy) in slice.occupancy.iter().enumerate() {
        let exact = [square, square + 30 * 27]
            .map(|at| scene.signed_distance(block.position(at)))
            .into_iter()
            .fold(9.0, f64::min);
        let column = [square, square + 30 * 27].map(|at| samples[at]);
        let is_free = column.iter().all(|it| it.occupancy == Occupancy::Free && it.distance > 0.3 / 2_f32.sqrt());
        assert_eq!(
            (occupancy == Occupancy::Free, slice.distances[square]),
            (is_free, column[0].distance.min(column[1].distance))
        );
        assert!(
            if is_free { exact > 0.0 } else { exact < 0.4 || occupancy == Occupancy::Unknown },
            "{square}: {exact}"
        );
    }
    assert!([Occupancy::Free, Occupancy::Occupied, Occupancy::Unknown].iter().all(|it| slice.occupancy.contains(it)));
}

#[test]
fn tiles_keep_to_their_room_and_a_query_that_is_too_large_or_no_position_is_refused() {
    let mut bench = Bench::new("volume.voxel = 0.2");
    bench.fuse(&sweeps(&yard(2), 16));
    let (field, points) = (bench.field(1 << 20), scatter(1000, [-25.0, -18.0, 0.0], [25.0, 18.0, 3.0]));
    let probe = &mut field.probe(1000).unwrap();
    assert!(probe.points(&points).unwrap() == bench.ask(|probe| probe.points(&points)));
    probe.points(&points).unwrap();
    assert!((1 << 19..=1 << 20).contains(&bench.atlas.pool.cached.load(std::sync::atomic::Ordering::Relaxed)));
    let far = Region { low: [0.0; 3], high: [1e7; 3] };
    for (error, words) in [
        (probe.points(&[[0.0; 3]; 1001]).err(), "points: would take 1001 samples, and the limit is 1000"),
        (probe.points(&[[0.0; 3], [f64::NAN; 3]]).err(), "points[1]: [NaN, NaN, NaN] is not a position"),
        (probe.paths(&[[far.low, far.high]], 0.1).err(), "the limit is 1000"),
        (probe.paths(&[[far.low]], 4.0).err(), "raise space.max_distance"),
        (probe.paths(&[[]], 0.0).err(), "paths[0]: has no points"),
        (probe.rays(&[[far.low, far.high]]).err(), "the limit is 1000"),
        (probe.block(far, 1e-9).err(), "the limit is 1000"),
        (probe.slice(far, f64::NAN).err(), "spacing: NaN"),
    ] {
        assert!(error.as_ref().is_some_and(|error| error.to_string().contains(words)), "{error:?}");
    }
    assert_eq!(probe.points(&[[1.5e7, -1.5e7, 0.0]]).unwrap()[0].occupancy, Occupancy::Unknown);
}

#[test]
fn a_thinned_cloud_loses_the_same_share_in_every_direction() {
    let scene = Scene::new(vec![Solid::room([-9.0; 3], [9.0; 3], GREY)]);
    let frame: PosedFrame = sweep(&Lidar::new(16), &scene, Pose::identity(), 0);
    let octants = |share| {
        let mut bench = Bench::new("volume.voxel = 0.02\nvolume.levels = 1");
        bench.share = share;
        bench.fuse(std::slice::from_ref(&frame));
        let vertices = bench.atlas.mesh(Selection::default(), ROOM).unwrap().vertices;
        (0..8).map(move |n| {
            vertices.iter().filter(|at| (0..3).all(|a| (at[a] > 0.0) == (n >> a & 1 == 1))).count() as f64
        })
    };
    let shares: Vec<_> = octants(0.3).zip(octants(1.0)).map(|(thin, whole)| thin / whole).collect();
    assert!(shares.iter().all(|share| (0.2..0.4).contains(share)), "{shares:?}");
}

#[test]
fn the_examples_path_through_the_demos_flat_is_clear_of_the_true_scene() {
    let flat = Simulation::named("flat").unwrap().with_resolution(128).with_frames(450);
    let (mapper, scene) =
        (Mapper::new(&Config::from_toml("volume.voxel = 0.08").unwrap()).unwrap(), flat.scene().clone());
    assert_eq!(planner::plan(&mapper), Ok(None));
    flat.readings().for_each(|reading| mapper.push_reading(reading));
    mapper.flush();
    let path = planner::plan(&mapper).unwrap().unwrap();
    assert!(path.len() > 2 && [path[0], path[path.len() - 1]] == [planner::START, planner::GOAL]);
    let steps = path
        .windows(2)
        .flat_map(|ends| (0..=1000).map(|step| Vector3::from(ends[0]).lerp(&ends[1].into(), f64::from(step) / 1000.0)));
    let clearance = steps.map(|at| scene.signed_distance(at.into())).fold(f64::MAX, f64::min);
    assert!(clearance >= planner::RADIUS, "{clearance} m along {path:.2?}");
}
