use std::collections::BTreeMap;

use nalgebra::Vector3;
use rand::prelude::*;

use super::*;
use crate::frame::{Sweep, SweepMotion};
use crate::geometry::Region;
use crate::mesh::tests::{area, corners, open_edges};
use crate::mesh::{EncodedPatch, Welder};
use crate::paging::Patience;
use crate::sim::{DepthCamera, Lidar, Noise, RELIEF, Scene, Simulation};
use crate::volume::{BrickKey, View};
use crate::{Camera, Config, DepthFrame, Lens, Mesh, Result, Stamp};

pub(crate) const ROOM: usize = 8 << 20;

pub(crate) struct Boundless;

impl Room for Boundless {
    fn patience(&self) -> Patience {
        Patience::Wait
    }

    fn portion(&self) -> usize {
        usize::MAX
    }

    fn reserve(&self, _: usize) -> Result<()> {
        Ok(())
    }
}

fn posed(camera: Camera, (odom_from_sensor, frame): (Pose, DepthFrame)) -> PosedFrame {
    let color = Some((frame.color.unwrap().decode_color().unwrap(), camera, Pose::identity()));
    let view = View { depth: frame.depth.decode_depth().unwrap(), camera, metres_per_unit: 0.001, color };
    PosedFrame {
        sensor: "sim".into(),
        stamp: frame.stamp,
        odom_from_sensor,
        sureness: Sureness::given(0.0, false),
        observation: Observation::View(view),
    }
}

pub(crate) fn frames(simulation: &Simulation) -> Vec<PosedFrame> {
    let crate::frame::SensorKind::Depth(rig) = simulation.calibration().kind else { panic!("no depth camera") };
    (0..simulation.frames()).map(|index| posed(rig.depth, simulation.frame(index))).collect()
}

/// A small depth camera's frame.
pub(crate) fn shot(scene: &Scene, pose: Pose, frame: usize) -> PosedFrame {
    let camera = Camera::new(240, 180, [180.0, 180.0, 119.4, 89.3], Lens::Pinhole).unwrap();
    let (stamp, noise) = (Stamp::from_seconds(frame as f64), Some(Noise { seed: 1, frame: frame as u64 }));
    posed(camera, (pose, DepthCamera::new(camera).frame(scene, &pose, stamp, noise)))
}

pub(crate) fn yard(frames: usize) -> Simulation {
    Simulation::named("yard").unwrap().with_lidar(1).with_frames(frames)
}

/// A laser's sweep from a sensor that stands still, as ingest would pass it on.
pub(crate) fn sweep(lidar: &Lidar, scene: &Scene, odom_from_sensor: Pose, frame: usize) -> PosedFrame {
    let (stamp, noise) = (Stamp::from_seconds(frame as f64 * 10.0), Some(Noise { seed: 1, frame: frame as u64 }));
    let points = lidar.sweep(scene, |_| odom_from_sensor, stamp, noise).decode();
    let (sweep, _) = Sweep::new(points, &SweepMotion::still(), &Config::default().lidar, None);
    PosedFrame {
        sensor: "laser".into(),
        stamp,
        odom_from_sensor,
        sureness: Sureness::given(0.0, false),
        observation: Observation::Sweep(sweep),
    }
}

/// From the poses of a simulation.
pub(crate) fn sweeps(simulation: &Simulation, beams: u32) -> Vec<PosedFrame> {
    let at = |index| sweep(&Lidar::new(beams), simulation.scene(), simulation.pose(index).1, index);
    (0..simulation.frames()).map(at).collect()
}

pub(crate) struct Bench {
    pub atlas: Arc<Atlas>,
    pub writer: MapWriter,
    pub config: Config,
    /// Of each cloud's points.
    pub share: f32,
}

impl Bench {
    pub fn new(settings: &str) -> Self {
        let atlas = Arc::new(Atlas::new(crate::paging::tests::pool(), Default::default(), 0, 1, false));
        let config = Config::from_toml(settings).unwrap();
        Self { writer: MapWriter::new(&config, Arc::clone(&atlas)), atlas, config, share: 1.0 }
    }

    pub fn fuse(&mut self, frames: &[PosedFrame]) -> Vec<Break> {
        let fuse = |frame| {
            let ended = self.writer.follow(frame);
            self.writer.fuse(frame, self.share, &Boundless).unwrap();
            if self.config.space.enabled {
                self.writer.carve(frame, &Boundless).unwrap();
            }
            if self.writer.wants_keyframe(frame) {
                self.writer.add_keyframe(frame).unwrap();
            }
            ended
        };
        frames.iter().filter_map(fuse).collect()
    }
}

fn mesh_of(settings: &str, frames: &[PosedFrame]) -> Mesh {
    let mut bench = Bench::new(settings);
    bench.fuse(frames);
    bench.atlas.mesh(Default::default(), ROOM).unwrap()
}

fn room(frames: usize) -> Simulation {
    Simulation::named("room").unwrap().with_resolution(160).with_frames(frames)
}

fn moved(frames: &[PosedFrame], by: [f64; 3], seconds: f64) -> Vec<PosedFrame> {
    let shift = |frame: &PosedFrame| PosedFrame {
        odom_from_sensor: Pose::at(by.into()) * frame.odom_from_sensor,
        stamp: Stamp::from_nanos(frame.stamp.nanos() + (seconds * 1e9) as i64),
        ..frame.clone()
    };
    frames.iter().map(shift).collect()
}

#[test]
fn a_room_at_2_cm_is_within_1_cm_and_its_patches_take_under_6_bytes_a_triangle() {
    let (simulation, mut bench) = (room(40).with_resolution(320), Bench::new("volume.voxel = 0.02"));
    bench.fuse(&frames(&simulation));
    let mesh = bench.atlas.mesh(Default::default(), ROOM).unwrap();
    let squares: f64 = mesh.vertices.iter().map(|&vertex| simulation.scene().distance(vertex).powi(2)).sum();
    let rmse = (squares / mesh.vertices.len() as f64).sqrt();
    bench.atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
    let size = bench.atlas.size().mesh;
    println!("RMSE {rmse} m over {} m2; {} bytes a triangle", area(&mesh), size.bytes as f64 / size.triangles as f64);
    assert!(rmse < 0.01 && area(&mesh) > 40.0 && size.bytes < 6 * size.triangles);
}

#[test]
fn relief_of_1_cm_keeps_70_percent_of_its_height_at_5_mm() {
    let mesh = mesh_of("volume.voxel = 0.005", &frames(&Simulation::named("relief").unwrap().with_frames(12)));
    let height_at = |x: f64| {
        let near = mesh
            .vertices
            .iter()
            .filter(|at| (at[0] - x).abs() < RELIEF.width / 4.0 && at[2].abs() < RELIEF.half_length / 2.0);
        near.clone().map(|at| at[1]).sum::<f64>() / near.count() as f64
    };
    let kept = RELIEF.centres.map(|x| (height_at(x) - height_at(x + 2.0 * RELIEF.width)) / RELIEF.height);
    println!("{kept:?}");
    assert!(kept.iter().all(|kept| (0.7..1.2).contains(kept)));
}

#[test]
fn an_object_seen_from_all_sides_is_closed_across_levels_and_submaps() {
    let mut bench = Bench::new("volume.voxel = 0.02");
    bench.fuse(&frames(&Simulation::named("object").unwrap().with_frames(100)));
    let submaps = bench.atlas.submaps();
    let levels = |level| {
        submaps.iter().any(|it| it.voxels.read().unwrap().entries().iter().any(|entry| entry.key.level == level))
    };
    assert!(submaps.len() > 2 && levels(0) && levels(1));
    let mesh = bench.atlas.mesh(Default::default(), 0).unwrap();
    assert!((0.9..1.3).contains(&area(&mesh)), "{}", area(&mesh));
    assert_eq!(open_edges(&mesh), 0);
}

#[test]
fn many_submaps_give_one_sheet_and_utm_coordinates_the_same_one() {
    let frames = frames(&room(30));
    let whole = mesh_of("volume.voxel = 0.04\nsubmap.travel = 100", &frames);
    let pieced = mesh_of("volume.voxel = 0.04\nsubmap.frames = 4", &frames);
    assert!((area(&pieced) / area(&whole) - 1.0).abs() < 0.03, "{} {}", area(&pieced), area(&whole));

    let far = [499_712.0, -5_400_064.0 - 5.12, 10.24].map(|at: f64| (at / 10.24).round() * 10.24);
    let mut remote = mesh_of("volume.voxel = 0.04\nsubmap.frames = 4", &moved(&frames, far, 0.0));
    remote.vertices.iter_mut().for_each(|vertex| *vertex = (Vector3::from(*vertex) - Vector3::from(far)).into());
    let moment = |mesh: &Mesh| corners(mesh).map(|[a, b, c]| (b - a).cross(&(c - a)).norm() * a).sum::<Vector3<f64>>();
    assert!((area(&remote) / area(&pieced) - 1.0).abs() < 1e-3 && (moment(&remote) - moment(&pieced)).norm() < 0.1);
}

#[test]
fn submaps_end_for_each_reason_and_a_teleport_harms_no_surface() {
    let frames = frames(&room(200))[..12].to_vec();
    let mut bench = Bench::new("volume.voxel = 0.04\nvolume.levels = 1\nsubmap.frames = 8");
    assert_eq!(bench.fuse(&frames), [Break::Full]);
    let before = bench.atlas.mesh(Default::default(), ROOM).unwrap();
    let last = frames[11].stamp.since(frames[0].stamp);
    assert_eq!(bench.fuse(&moved(&frames[..6], [0.9, 0.9, 0.0], last + 0.03)), [Break::PoseJump]);
    let after = bench.atlas.mesh(Default::default(), ROOM).unwrap();
    let stays = |old: &&[f64; 3]| after.vertices.iter().any(|new| (0..3).all(|a| (old[a] - new[a]).abs() < 0.02));
    let kept = before.vertices.iter().filter(stays).count();
    assert!(kept * 100 > before.vertices.len() * 98, "{kept} of {}", before.vertices.len());
    assert_eq!(bench.fuse(&frames[..1]), [Break::ClockJump]);
    assert_eq!(Bench::new("volume.voxel = 0.1\nsubmap.travel = 0.01").fuse(&frames[..2]), [Break::Full]);
}

#[test]
fn regions_that_tile_space_give_each_triangle_once() {
    let mut bench = Bench::new("volume.voxel = 0.02");
    bench.fuse(&frames(&room(8)));
    let half = |low, high| {
        let (mut mesh, region) = (Mesh::default(), Region::new([low, -9.0, -9.0], [high, 9.0, 9.0]).ok());
        let mut take = |piece| {
            mesh.append(piece);
            Ok(())
        };
        bench.atlas.surface(Selection { region, ..Selection::default() }, ROOM, &mut take).unwrap();
        assert!(mesh.vertices.iter().all(|vertex| vertex[0] > low - 0.08 && vertex[0] < high + 0.08));
        mesh.triangles.len()
    };
    let (left, right) = (half(-9.0, 0.3123), half(0.3123, 9.0));
    assert!(left > 0 && right > 0);
    assert_eq!(left + right, bench.atlas.mesh(Default::default(), ROOM).unwrap().triangles.len());
}

type Patches = BTreeMap<SubmapId, BTreeMap<BrickKey, EncodedPatch>>;

/// Takes up to `limit` changes, and says how many there were.
pub(crate) fn follow(atlas: &Atlas, cursor: &mut Cursor, held: &mut Patches, limit: usize) -> usize {
    let mut count = 0;
    while count < limit && !atlas.is_current(cursor) {
        let take = |change: Change| {
            match change {
                Change::Placed(situation) => assert!(held.insert(situation.place.id, BTreeMap::new()).is_none()),
                Change::Patch(situation, _, key, patch) if patch.0.is_empty() => {
                    drop(held.get_mut(&situation.place.id).unwrap().remove(&key))
                }
                Change::Patch(situation, _, key, patch) => {
                    drop(held.get_mut(&situation.place.id).unwrap().insert(key, patch.clone()))
                }
                Change::Forgotten(Forgotten { id, .. }) => drop(held.remove(&id)),
            }
            count += 1;
            count >= limit
        };
        atlas.changes(cursor, (|_: &Situation, _| true, false), take).unwrap();
    }
    count
}

pub(crate) fn all_patches(atlas: &Atlas) -> Patches {
    let mut held = Patches::new();
    follow(atlas, &mut atlas.first_cursor(), &mut held, usize::MAX);
    held
}

#[test]
fn subscribers_of_any_pace_end_with_the_patches_of_meshing_once() {
    let (settings, frames, random) =
        ("volume.voxel = 0.05\nsubmap.frames = 7", frames(&room(30)), &mut SmallRng::seed_from_u64(4));
    let (mut live, mut once) = (Bench::new(settings), Bench::new(settings));
    let mut subscribers = [1, 30, 300, usize::MAX].map(|pace| (pace, live.atlas.first_cursor(), Patches::new()));
    for (index, frame) in frames.chunks(1).enumerate() {
        live.fuse(frame);
        live.atlas.update_mesh(true, false, random.random_range(0..ROOM), &|| ()).unwrap();
        if index == 20 {
            live.atlas.forget_oldest().unwrap();
        }
        for (pace, cursor, held) in &mut subscribers {
            assert!(live.atlas.knows(cursor));
            follow(&live.atlas, cursor, held, random.random_range(0..=*pace));
        }
    }
    once.fuse(&frames);
    once.atlas.forget_oldest().unwrap();
    once.atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
    let (expected, mut size, mut welder) = (all_patches(&once.atlas), MeshSize::default(), Welder::default());
    for (key, patch) in expected.values().flatten() {
        size.count(patch, 1);
        welder.add(*key, &crate::mesh::Patch::decode(&patch.0).unwrap(), |at| at);
    }
    assert_eq!(
        (expected.len(), live.atlas.size().mesh, welder.piece.triangles.len() as u64),
        (4, size, size.triangles)
    );
    for (pace, mut cursor, mut held) in subscribers {
        follow(&live.atlas, &mut cursor, &mut held, usize::MAX);
        assert!(held == expected, "{pace}");
        live.atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
        assert_eq!(follow(&live.atlas, &mut cursor, &mut held, usize::MAX), 0);
    }
}

/// Two passes through the room, the second with its frame moved, and placed back by a graph.
fn two_passes() -> (Bench, [Arc<Submap>; 2]) {
    let (mut bench, frames) = (Bench::new("volume.voxel = 0.04"), frames(&room(60)));
    let elsewhere = Pose(nalgebra::Isometry3::new(Vector3::new(7.0, -3.0, 0.5), Vector3::new(0.3, -0.2, 1.0)));
    bench.fuse(&frames[..12]);
    bench.writer.break_off();
    let later = |frame: &PosedFrame| PosedFrame {
        odom_from_sensor: elsewhere * frame.odom_from_sensor,
        stamp: frame.stamp.after(9.0),
        ..frame.clone()
    };
    bench.fuse(&Vec::from_iter(frames[6..18].iter().map(later)));
    bench.writer.finish();
    let pair: [_; 2] = bench.atlas.submaps().try_into().ok().unwrap();
    let warp = crate::geometry::Warp::rigid(elsewhere.inverse() * pair[1].situation().pose());
    assert!(bench.atlas.relocate([(pair[1].place.id, Placement { warp, frame: 0, part: 0 })].into()));
    (bench, pair)
}

#[test]
fn a_merge_keeps_the_surface_the_distances_and_the_trajectory_in_fewer_bricks() {
    let ((Bench { atlas, config, .. }, [host, guest]), simulation) = (two_passes(), room(60));
    let observe = || {
        let (mesh, mut poses) = (atlas.mesh(Default::default(), ROOM).unwrap(), Vec::new());
        let keep = |waypoint| {
            poses.push(waypoint);
            Ok(())
        };
        atlas.trajectory(Default::default(), keep).unwrap();
        let error = mesh.vertices().iter().map(|&at| simulation.scene().distance(at)).sum::<f64>()
            / mesh.vertices().len() as f64;
        let field = Field::new(Arc::clone(&atlas), config.space, None, ROOM);
        let ahead = (0..18).map(|frame| simulation.pose(frame).1.transform([0.0, 0.0, 0.8]));
        let samples = field.probe(100).unwrap().points(&Vec::from_iter(ahead)).unwrap();
        (mesh.triangles().len() as f64, error, poses, samples, atlas.size())
    };
    let before = observe();
    let merge = atlas.prepare_merge([&host, &guest], (&Boundless, ROOM), &|| ()).unwrap();
    let reading = atlas.steady();
    let Err(Rebuff::Busy(merge)) = atlas.commit(merge).unwrap() else { panic!("it did not wait for a reader") };
    drop(reading);
    assert!(atlas.commit(*merge).unwrap().is_ok());
    let after = observe();
    assert!(
        (after.0 / before.0 - 1.0).abs() < 0.03 && after.1 < 1.1 * before.1 && after.1 < 0.01,
        "{:?}",
        [before.0, after.0, before.1, after.1]
    );
    assert_eq!((&after.2, after.4.submaps), (&before.2, 1));
    assert!(after.4.bricks < before.4.bricks * 9 / 10);
    for (before, after) in before.3.iter().zip(&after.3) {
        assert!(
            before.occupancy == after.occupancy && (before.distance - after.distance).abs() < 0.08,
            "{before:?} {after:?}"
        );
    }
}

#[test]
fn subscribers_keep_a_merged_submap_until_its_host_shows_it_and_a_new_one_is_not_caught_up_before() {
    let (mut bench, frames) = (Bench::new("volume.voxel = 0.08\nsubmap.frames = 4"), frames(&room(60)));
    bench.fuse(&frames[..12]);
    bench.writer.finish();
    let (atlas, [a, b, c]) = (&bench.atlas, <[_; 3]>::try_from(bench.atlas.submaps()).ok().unwrap());
    atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
    let (before, [mut old, mut new]) = (all_patches(atlas), [(); 2].map(|()| (atlas.first_cursor(), Patches::new())));
    follow(atlas, &mut old.0, &mut old.1, usize::MAX);
    for pair in [[&b, &c], [&a, &b]] {
        assert!(atlas.commit(atlas.prepare_merge(pair, (&Boundless, ROOM), &|| ()).unwrap()).unwrap().is_ok());
    }
    for (cursor, held) in [&mut old, &mut new] {
        follow(atlas, cursor, held, usize::MAX);
    }
    assert!(old.1 == before && new.1.len() == 1 && !atlas.has_merges(&new.0));

    atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
    for (cursor, held) in [&mut old, &mut new] {
        assert!(!atlas.has_merges(cursor));
        let (submaps, host) = (held.len(), &all_patches(atlas)[&a.place.id]);
        while follow(atlas, cursor, held, 1) > 0 {
            assert!(held.len() == submaps || held[&a.place.id] == *host);
        }
        assert!(atlas.has_merges(cursor) && *held == all_patches(atlas) && held.len() == 1);
    }
}

#[test]
fn a_merge_of_what_has_changed_meanwhile_is_refused() {
    let (Bench { atlas, .. }, [host, guest]) = two_passes();
    let [first, second, third] =
        [(); 3].map(|()| atlas.prepare_merge([&host, &guest], (&Boundless, ROOM), &|| ()).unwrap());
    let (placement, bricks) = (guest.situation().placement.clone(), atlas.size().bricks);
    atlas.relocate([(guest.place.id, Placement { part: 1, ..placement.clone() })].into());
    assert!(matches!(atlas.commit(first), Ok(Err(Rebuff::Outdated))) && atlas.size().bricks == bricks);
    atlas.relocate([(guest.place.id, placement)].into());
    assert!(matches!([second, third].map(|merge| atlas.commit(merge)), [Ok(Ok(())), Ok(Err(Rebuff::Outdated))]));
}
