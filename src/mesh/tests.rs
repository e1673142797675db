use std::collections::{BTreeMap, HashMap};

use fearless_simd::Level;
use nalgebra::Vector3;
use rand::prelude::*;

use super::*;
use crate::config::VolumeSettings;
use crate::volume::{Rgb, Volume};

const SETTINGS: VolumeSettings = VolumeSettings { voxel: 0.01, levels: 3, band: 4.0 };

/// The edges that do not have as many triangles running along them as against them.
pub(crate) fn open_edges(mesh: &Mesh) -> usize {
    let mut balance = HashMap::<_, i32>::new();
    for (from, to) in mesh.triangles.iter().flat_map(|&[a, b, c]| [(a, b), (b, c), (c, a)]) {
        *balance.entry((from.min(to), from.max(to))).or_default() += if from < to { 1 } else { -1 };
    }
    balance.values().filter(|&&balance| balance != 0).count()
}

pub(crate) fn corners(mesh: &Mesh) -> impl Iterator<Item = [Vector3<f64>; 3]> {
    mesh.triangles.iter().map(|triangle| triangle.map(|at| mesh.vertices[at as usize].into()))
}

pub(crate) fn area(mesh: &Mesh) -> f64 {
    corners(mesh).map(|[a, b, c]| (b - a).cross(&(c - a)).norm() / 2.0).sum()
}

fn all(volume: &Volume) -> BrickSet {
    volume.entries().iter().map(|entry| (entry.key, entry.mask)).collect()
}

fn patches(volume: &Volume, bricks: &BrickSet, room: usize) -> BTreeMap<BrickKey, Patch> {
    let mut patches = BTreeMap::new();
    let take = |batch| {
        patches.extend(batch);
        Ok(())
    };
    mesh_bricks((volume, SETTINGS.levels), bricks, &mut Window::new(room), |_, patch| patch.clone(), take).unwrap();
    patches
}

fn ball(centre: Vector3<f64>, radius: f64) -> impl Fn([f64; 3]) -> Option<(f64, Rgb)> {
    move |point| {
        Some(((Vector3::from(point) - centre).norm() - radius, Rgb::new(point.map(|at| (128.0 + 200.0 * at) as u8))))
    }
}

/// A ball with all its coarsest bricks, and finer ones at random.
fn patchwork(random: &mut SmallRng) -> (Volume, Vector3<f64>) {
    let (mut volume, centre) = (Volume::empty(), Vector3::from_fn(|_, _| random.random_range(-0.05..0.05)));
    for level in 0..SETTINGS.levels {
        let (side, share) = (8_i32 >> level, if level == 2 { 1.0 } else { random.random_range(0.1..0.9) });
        for index in 0..(2 * side).pow(3) {
            let key =
                BrickKey { level, at: std::array::from_fn(|a| index / (2 * side).pow(a as u32) % (2 * side) - side) };
            let middle = Vector3::from(key.at).map(|at| (f64::from(at) + 0.5) * 0.64 / f64::from(side));
            if ((middle - centre).norm() - 0.3).abs() < 0.9 / f64::from(side) && random.random_bool(share) {
                volume.paint(&SETTINGS, key, ball(centre, 0.3));
            }
        }
    }
    (volume, centre)
}

#[test]
fn a_ball_of_mixed_levels_is_closed_faces_outward_and_keeps_its_shape() {
    let random = &mut SmallRng::seed_from_u64(1);
    for _ in 0..6 {
        let ((volume, centre), mut welder) = (patchwork(random), Welder::default());
        for (key, patch) in patches(&volume, &all(&volume), 1 << 30) {
            welder.add(key, &patch, |at| at.map(|at| at * SETTINGS.voxel));
        }
        let mesh = welder.piece;
        assert_eq!(open_edges(&mesh), 0);
        let enclosed: f64 = corners(&mesh).map(|[a, b, c]| a.dot(&b.cross(&c)) / 6.0).sum();
        assert!((enclosed / (4.0 / 3.0 * std::f64::consts::PI * 0.027) - 1.0).abs() < 0.02, "{enclosed}");
        for (&vertex, color) in mesh.vertices.iter().zip(&mesh.colors) {
            assert!(((Vector3::from(vertex) - centre).norm() - 0.3).abs() < 0.005, "{vertex:?}");
            assert!((0..3).all(|a| (f64::from(color[a]) - 128.0 - 200.0 * vertex[a]).abs() < 4.0), "{vertex:?}");
        }
    }
}

#[test]
fn meshing_only_what_is_stale_in_the_smallest_window_equals_meshing_all() {
    let random = &mut SmallRng::seed_from_u64(2);
    let (mut volume, centre) = patchwork(random);
    let mut kept = patches(&volume, &all(&volume), 1 << 30);
    for _ in 0..12 {
        let (level, toward) = (random.random_range(0..3), Vector3::from_fn(|_, _| random.random_range(-1.0..1.0)));
        let at =
            (centre + toward.normalize() * 0.3).map(|at: f64| (at / (0.08 * f64::from(1 << level))).floor() as i32);
        let (key, mut changed) = (BrickKey { level, at: at.into() }, BrickSet::default());
        let field = ball(centre, random.random_range(0.28..0.32));
        volume.paint(&SETTINGS, key, |point| field(point).filter(|_| (point[0] * 90.0).sin() < 0.8));
        changed.insert(key);
        let stale = patches(&volume, &stale_patches(&changed, SETTINGS.levels).within(&volume), 0);
        assert!(stale.len() < 300);
        kept.extend(stale);
        assert!(kept == patches(&volume, &all(&volume), 1 << 30), "{key:?}");
    }
}

#[test]
fn patches_come_back_from_their_encoding_and_damage_never_panics() {
    let random = &mut SmallRng::seed_from_u64(3);
    let (volume, _) = patchwork(random);
    for patch in patches(&volume, &all(&volume), 1 << 30).values().filter(|patch| !patch.triangles.is_empty()) {
        let data = patch.encode();
        assert_eq!((&Patch::decode(&data).unwrap(), Patch::triangle_count(&data)), (patch, patch.triangles.len()));
        assert!(Patch::decode(&data[..data.len() - 1]).is_err());
        for _ in 0..20 {
            let mut damaged = data.clone();
            damaged[random.random_range(0..data.len())] ^= 1 << random.random_range(0..8);
            if let Ok(found) = Patch::decode(&damaged) {
                assert!(found.triangles.as_flattened().iter().all(|&at| usize::from(at) < found.vertices.len()));
            }
        }
    }
}

#[test]
fn every_instruction_set_gives_the_same_patches() {
    let (mut volume, centre) = patchwork(&mut SmallRng::seed_from_u64(4));
    let bricks = all(&volume);
    for key in bricks.chunks().flat_map(bricks_of).filter(|key| key.level < 2).step_by(3) {
        volume.paint(&SETTINGS, key, |point| ball(centre, 0.3)(point).filter(|_| (point[1] * 90.0).sin() < 0.5));
    }
    let (expected, mut window) = (patches(&volume, &bricks, 1 << 30), Window::new(1 << 30));
    window.show(&volume, &bricks, &bricks).unwrap();
    for level in [Level::baseline(), Level::fallback()] {
        let mut marcher = Marcher::new(&window);
        marcher.simd = level;
        assert!(expected.iter().all(|(&key, patch)| marcher.march(SETTINGS.levels, key, None) == patch), "{level:?}");
    }
}

#[test]
fn the_stale_patches_are_those_in_a_box_round_each_changed_brick() {
    let random = &mut SmallRng::seed_from_u64(5);
    for _ in 0..50 {
        let (mut changed, mut expected) = (BrickSet::default(), BrickSet::default());
        for _ in 0..6 {
            let (own, at) = (random.random_range(0..4), [(); 3].map(|()| random.random_range(-5..5)));
            changed.insert(BrickKey { level: own, at });
            for level in 0..4 {
                let (side, margin) = (8_i32 << own, 2 << level.max(own));
                let brick = |offset: i32| at.map(|at: i32| (at * side + offset).div_euclid(8 << level));
                expected.insert_box(level, brick(-margin), brick(side + margin - 1));
            }
        }
        assert_eq!(stale_patches(&changed, 4).sorted(), expected.sorted());
    }
}

#[test]
fn patches_of_any_length_with_a_few_huge_steps_come_back_from_their_encoding() {
    let random = &mut SmallRng::seed_from_u64(6);
    for vertices in (3..140).chain([3000]) {
        let mut patch = Patch::default();
        for _ in 0..vertices {
            let reach = if random.random_bool(0.03) { i16::MAX } else { 1 << (vertices % 12) };
            patch.vertices.push([(); 3].map(|()| random.random_range(-reach..=reach)));
            patch.colors.push(if random.random_bool(0.1) { random.random() } else { [7; 3] });
        }
        patch.triangles.push([0, 1, 2]);
        patch.triangles.extend((3..vertices).map(|new| [new - 1, new, random.random_range(0..new)]));
        assert_eq!(Patch::decode(&patch.encode()).unwrap(), patch);
    }
}
