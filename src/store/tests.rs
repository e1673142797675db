use std::fs;
use std::path::PathBuf;

use rand::prelude::*;

use super::*;
use crate::atlas::tests::{all_patches, frames};
use crate::atlas::{Atlas, MapWriter, PosedFrame};
use crate::paging::{AnyShelf, Patience};
use crate::sim::Simulation;
use crate::{Config, Mesh};

const ROOM: usize = 4 << 20;

struct Run {
    keeper: Keeper,
    writer: MapWriter,
}

impl Run {
    fn start(folder: Option<&Path>, settings: &str, run: u64) -> Result<Self> {
        let mut config = Config::from_toml(settings).unwrap();
        config.store.folder = folder.map(PathBuf::from);
        let keeper = Keeper::open(&config, run, rayon::ThreadPoolBuilder::new().build().unwrap())?;
        Ok(Self { writer: MapWriter::new(&config, Arc::clone(&keeper.atlas)), keeper })
    }

    fn fuse(&mut self, frames: &[PosedFrame], patience: Patience) {
        for frame in frames {
            self.writer.follow(frame);
            let room = Lease { keeper: &self.keeper, patience, pulse: &|| () };
            self.writer.fuse(frame, 1.0, &room).and_then(|()| self.writer.carve(frame, &room)).unwrap();
        }
    }

    fn settle(&mut self) {
        self.writer.finish();
        self.keeper.atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
        self.keeper.save(&|| ()).unwrap();
    }

    /// Saves, and lets every voxel of the active submap go.
    fn empty_memory(&self) {
        self.keeper.save(&|| ()).unwrap();
        self.keeper.atlas.submaps().pop().unwrap().voxels.visit(&mut |_, page| page.release());
    }

    fn mesh(&self) -> Mesh {
        self.keeper.atlas.mesh(Default::default(), ROOM).unwrap()
    }
}

fn room(width: u32, count: usize) -> Vec<PosedFrame> {
    frames(&Simulation::named("room").unwrap().with_resolution(width).with_frames(count))
}

fn trajectory(atlas: &Atlas) -> Vec<crate::atlas::Waypoint> {
    let mut waypoints = Vec::new();
    let take = |waypoint| {
        waypoints.push(waypoint);
        Ok(())
    };
    atlas.trajectory(Default::default(), take).unwrap();
    waypoints
}

/// A small map of three submaps, and its surface.
fn small_map(folder: &Path) -> Mesh {
    let mut run = Run::start(Some(folder), "volume.voxel = 0.1\nsubmap.frames = 4", 1).unwrap();
    run.keeper.calibrated("sim", "kind = 1".into());
    run.fuse(&room(64, 12), Patience::Wait);
    run.settle();
    let mesh = run.mesh();
    run.keeper.close();
    mesh
}

#[test]
fn a_map_far_over_its_memory_stays_within_it_and_gives_the_same_surface() {
    let (settings, frames) = ("volume.voxel = 0.01\nvolume.levels = 1\n", room(160, 12));
    let mut free = Run::start(None, settings, 1).unwrap();
    let mut tight = Run::start(None, &format!("{settings}memory.limit = '64MiB'"), 1).unwrap();
    free.fuse(&frames, Patience::Wait);
    for frame in frames.chunks(1) {
        tight.fuse(frame, Patience::Wait);
        assert!(tight.keeper.atlas.pool.used() <= tight.keeper.budget.pages() + (1 << 20));
    }
    assert!(free.keeper.atlas.pool.used() > 2 * tight.keeper.budget.pages() && free.keeper.status().saves == 0);
    assert!(tight.mesh() == free.mesh());
}

#[test]
fn a_live_frame_is_fused_beside_bricks_on_disk_and_merged_with_them_later() {
    let (folder, settings, frames) = (tempfile::tempdir().unwrap(), "volume.voxel = 0.05", room(80, 200));
    let (mut plain, mut live) =
        (Run::start(None, settings, 1).unwrap(), Run::start(Some(folder.path()), settings, 1).unwrap());
    let pages = |run: &Run| {
        let mut count = 0;
        run.keeper.atlas.submaps()[0].voxels.visit(&mut |_, _| count += 1);
        count
    };
    plain.fuse(&frames[..6], Patience::Wait);
    live.fuse(&frames[..3], Patience::Hurry);
    live.empty_memory();
    live.fuse(&frames[3..6], Patience::Hurry);
    let split = live.mesh();
    assert!(pages(&live) > pages(&plain));
    live.keeper.step(&|| ());
    assert!(pages(&live) == pages(&plain) && live.mesh() == split);
    let [found, expected] = [&split, &plain.mesh()].map(crate::mesh::tests::area);
    assert!((found / expected - 1.0).abs() < 1e-3, "{found} {expected}");
}

#[test]
fn bricks_ahead_of_the_sensor_are_asked_back_and_those_behind_it_are_not() {
    let (folder, frames) = (tempfile::tempdir().unwrap(), room(80, 40));
    let mut run = Run::start(Some(folder.path()), "volume.voxel = 0.02\nsubmap.travel = 100", 1).unwrap();
    run.fuse(&frames, Patience::Hurry);
    run.empty_memory();
    let foresight = run.keeper.atlas.foresight.lock().clone().unwrap();
    run.keeper.step(&|| ());
    let mut counts = [[0; 2]; 2];
    foresight.submap.voxels.visit(&mut |key, page| {
        counts[usize::from(foresight.distance(key).is_some())][usize::from(page.standing().bytes > 0)] += 1;
    });
    assert!(matches!(counts, [[(10..), 0], [0, (10..)]]), "{counts:?}");
}

#[test]
fn idle_bricks_are_packed_and_once_saved_let_go() {
    let mut run = Run::start(None, "volume.voxel = 0.05", 1).unwrap();
    run.fuse(&room(80, 3)[..1], Patience::Wait);
    let pool = &run.keeper.atlas.pool;
    let after = |frames| {
        pool.advance(frames);
        run.keeper.step(&|| ());
        pool.used()
    };
    let (open, packed) = (after(1), after(400));
    run.keeper.save(&|| ()).unwrap();
    assert!(packed < open / 2 && after(1) < packed / 10, "{open} {packed} {}", pool.used());
}

#[test]
fn a_map_comes_back_whole_and_a_new_run_stays_apart_unless_it_shares_the_frame() {
    let (folder, frames) = (tempfile::tempdir().unwrap(), room(64, 140));
    let start = |settings: &str, run| {
        Run::start(Some(folder.path()), &format!("volume.voxel = 0.1\nsubmap.frames = 70\n{settings}"), run).unwrap()
    };
    let mut first = start("", 1);
    first.fuse(&frames, Patience::Wait);
    // The last submap is saved as a crash would leave it: unfinished, and with no patches.
    first.keeper.atlas.update_mesh(false, false, ROOM, &|| ()).unwrap();
    first.keeper.save(&|| ()).unwrap();
    first.keeper.atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
    let atlas = &first.keeper.atlas;
    let then = (first.mesh(), trajectory(atlas), all_patches(atlas), atlas.size().mesh);
    assert_eq!(then.1.len(), 140);
    drop(first);

    let mut second = start("store.same_frame = true", 2);
    let atlas = Arc::clone(&second.keeper.atlas);
    assert_eq!(atlas.pool.used(), 0);
    atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
    assert!((second.mesh(), trajectory(&atlas), all_patches(&atlas), atlas.size().mesh) == then);
    second.fuse(&frames[..20], Patience::Wait);
    second.settle();
    let joined = second.mesh().triangles().len();
    drop((second, atlas));

    let mut third = start("", 3);
    third.fuse(&frames[..20], Patience::Wait);
    let places: Vec<_> = third.keeper.atlas.submaps().iter().map(|it| (it.place.id.run, it.place.frame)).collect();
    assert!(places.starts_with(&[(1, 0), (1, 0)]) && places.ends_with(&[(2, 0), (3, 1)]), "{places:?}");
    assert!(joined * 100 < then.0.triangles().len() * 102 && third.mesh().triangles().len() * 100 > joined * 110);
}

#[test]
fn replaced_pages_leave_the_file() {
    let (folder, frames) = (tempfile::tempdir().unwrap(), room(64, 200));
    let mut run = Run::start(Some(folder.path()), "volume.voxel = 0.1", 1).unwrap();
    for frame in frames[..10].chunks(1) {
        run.fuse(frame, Patience::Wait);
        run.keeper.atlas.update_mesh(true, false, ROOM, &|| ()).unwrap();
        run.keeper.save(&|| ()).unwrap();
    }
    let mut live = 0;
    for shelf in run.keeper.atlas.submaps()[0].shelves() {
        shelf.visit(&mut |_, _| live += 1);
        live += usize::from(shelf.home().is_some());
    }
    drop(run);
    let (store, _) = Store::resume(folder.path()).unwrap();
    assert_eq!(store.database.read(|it| Ok(it.open_table(PAGES)?.iter()?.count())).unwrap(), live);
}

#[test]
fn at_its_quota_a_map_stops_or_forgets_its_oldest_submaps() {
    let frames = room(80, 24);
    for (policy, full) in [("stop", true), ("forget_oldest", false)] {
        let settings =
            format!("volume.voxel = 0.04\nsubmap.frames = 4\nstore = {{ quota = '1MiB', when_full = '{policy}' }}");
        let folder = tempfile::tempdir().unwrap();
        let mut run = Run::start(Some(folder.path()), &settings, 1).unwrap();
        run.fuse(&frames, Patience::Wait);
        run.settle();
        run.settle();
        let serials = |atlas: &Atlas| atlas.submaps().iter().map(|submap| submap.place.serial).collect::<Vec<_>>();
        let (kept, stored) = (serials(&run.keeper.atlas), run.keeper.atlas.size().stored);
        assert_eq!((run.keeper.is_full(), stored > 1 << 20, kept[0] == 0, kept.last()), (full, full, full, Some(&5)));
        drop(run);
        assert_eq!(serials(&StoredMap::open(folder.path()).unwrap().atlas), kept);
    }
}

#[test]
fn a_flipped_byte_or_a_cut_is_named_or_harmless_and_the_rest_can_be_copied() {
    let (folder, random) = (tempfile::tempdir().unwrap(), &mut SmallRng::seed_from_u64(5));
    let (path, whole) = (folder.path().join("map.redb"), small_map(folder.path()));
    let sound = fs::read(&path).unwrap();
    let written: Vec<_> = (0..sound.len()).filter(|&at| sound[at] != 0).collect();
    let (mut named, mut intact) = (0, 0);
    for case in 0..120 {
        let (mut bytes, at) =
            (sound.clone(), if case < 40 { written[case * 3] } else { *written.choose(random).unwrap() });
        if case < 105 {
            bytes[at] ^= 1 << random.random_range(0..8)
        } else {
            bytes.truncate(at)
        }
        fs::write(&path, &bytes).unwrap();
        let map = StoredMap::open(folder.path()).unwrap();
        let mesh = map.atlas.mesh(Default::default(), ROOM).unwrap();
        assert!(mesh == whole || !map.damage().is_empty(), "case {case}: byte {at} went unnoticed");
        if case < 105 {
            assert!(mesh.triangles().len() * 2 > whole.triangles().len(), "case {case}: {:?}", map.damage());
        }
        if case % 20 == 0 {
            let copy = tempfile::tempdir().unwrap();
            map.copy_to(copy.path()).unwrap();
            let copy = StoredMap::open(copy.path()).unwrap();
            assert!(copy.damage().is_empty() && copy.atlas.mesh(Default::default(), ROOM).unwrap() == mesh);
        }
        let damaged = !map.damage().is_empty();
        (named, intact) = (named + u32::from(damaged), intact + u32::from(damaged && mesh == whole));
        drop(map);
        let refusal = Run::start(Some(folder.path()), "", 2).err().map(|error| error.to_string());
        assert_eq!(refusal.is_some_and(|text| text.contains("damaged") && text.contains("--as map")), damaged);
        assert!(fs::read(&path).unwrap() == bytes, "case {case}: the file was changed");
    }
    assert!(named > 60 && intact > 5, "{named} {intact}");
}

#[test]
fn a_newer_format_and_a_second_writer_are_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    small_map(folder.path());
    let refusals =
        || [Run::start(Some(folder.path()), "", 2).err(), StoredMap::open(folder.path()).err()].map(Option::unwrap);
    let first = Run::start(Some(folder.path()), "", 2).unwrap();
    assert!(refusals().iter().all(|error| error.to_string().contains("in use by another voxeld")));
    drop(first);

    let before = fs::read(folder.path().join("map.redb")).unwrap();
    fs::write(folder.path().join("FORMAT"), format!("voxeld map format {}\n", FORMAT + 1)).unwrap();
    assert!(refusals().iter().all(|error| error.to_string().contains(&format!("has format {}", FORMAT + 1))));
    assert!(fs::read(folder.path().join("map.redb")).unwrap() == before);
}
