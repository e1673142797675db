use std::collections::HashMap;

use rand::prelude::*;

use super::*;
use crate::Pose;
use crate::atlas::Selection;
use crate::atlas::tests::{Bench, ROOM, sweep};
use crate::paging::Patience;
use crate::sim::{Lidar, Paint, Scene, Solid};
use crate::volume::{Brick, BrickKey, Volume};

const BAND: f64 = 4.0;

#[test]
fn the_divergence_is_the_negative_adjoint_of_the_gradient_on_any_observed_set() {
    let random = &mut SmallRng::seed_from_u64(1);
    for (level, share) in [(Level::new(), 0.3), (Level::baseline(), 0.7), (Level::fallback(), 1.0)] {
        let mut block = Block::new();
        for (brick, row) in
            (0..216).filter(|brick| brick % 5 > 1).flat_map(|brick| (0..64).map(move |row| (brick, row)))
        {
            let data = [(); SIDE].map(|()| (random.random_range(-1.0..1.0), f32::from(random.random_bool(share))));
            block.add(row_at([brick % 6, brick / 6 % 6, brick / 36], row), data);
        }
        // The dual as the solver leaves it, and another field for it to meet.
        dispatch!(level, simd => block.iterate(simd));
        block.ahead.iter_mut().filter(|it| !it.is_nan()).for_each(|it| *it += random.random_range(-1.0..1.0));
        let (mut forward, mut backward) = (0.0, 0.0);
        dispatch!(level, simd => for &Row { at, .. } in &block.rows {
            let (gradient, divergence) = (block.gradient(simd, at), Block::divergence(&block.dual, simd, at));
            for lane in 0..SIDE {
                forward += (0..3).map(|a| f64::from(gradient[a][lane] * block.dual[a][at + lane])).sum::<f64>();
                let u = block.ahead[at + lane];
                assert!(!u.is_nan() || divergence[lane] == 0.0);
                backward += if u.is_nan() { 0.0 } else { f64::from(u * divergence[lane]) };
            }
        });
        assert!(f64::abs(forward) > 100.0 && f64::abs(forward + backward) < 1e-2, "{forward} {backward}");
    }
}

/// The paper's steps on all observed voxels at once, each given as `f` and `λ w`.
fn dense(data: &HashMap<[i32; 3], (f64, f64)>) -> HashMap<[i32; 3], f64> {
    let voxels: Vec<_> = data.keys().copied().collect();
    let places: HashMap<_, _> = voxels.iter().copied().zip(0_usize..).collect();
    let next = |voxel: &[i32; 3]| [0, 1, 2].map(|a| places.get(&std::array::from_fn(|b| voxel[b] + i32::from(a == b))));
    let (next, data): (Vec<_>, Vec<_>) = voxels.iter().map(|voxel| (next(voxel), data[voxel])).unzip();
    let mut u: Vec<_> = data.iter().map(|&(f, _)| f).collect();
    let (mut ahead, mut dual) = (u.clone(), vec![[0.0; 3]; u.len()]);
    for _ in 0..ITERATIONS {
        let mut divergence = vec![0.0; u.len()];
        for (at, p) in dual.iter_mut().enumerate() {
            let moved = [0, 1, 2].map(|a| next[at][a].map_or(0.0, |&next| p[a] + 0.5 * (ahead[next] - ahead[at])));
            *p = moved.map(|part| part / moved.iter().map(|part| part * part).sum::<f64>().sqrt().max(1.0));
            for (&next, part) in next[at].iter().zip(*p).filter_map(|(next, part)| Some(((*next)?, part))) {
                (divergence[at], divergence[next]) = (divergence[at] + part, divergence[next] - part);
            }
        }
        for (at, &(f, weight)) in data.iter().enumerate() {
            let new = (u[at] + (divergence[at] + weight * f) / 6.0) / (1.0 + weight / 6.0);
            (ahead[at], u[at]) = (2.0 * new - u[at], new);
        }
    }
    voxels.into_iter().zip(u).collect()
}

#[test]
fn chunk_by_chunk_it_matches_a_dense_reference_and_changes_no_unobserved_voxel_or_weight() {
    let (random, mut volume, mut data) = (&mut SmallRng::seed_from_u64(2), Volume::empty(), HashMap::new());
    let place = |at: [i32; 3]| (BrickKey { level: 0, at: at.map(|at| at >> 3) }.in_chunk(), Brick::index(at));
    // A noisy ball that eight chunks share, with gaps in what was observed.
    for at in (0..48 * 48 * 48).map(|n| [n % 48 - 24, n / 48 % 48 - 24, n / 2304 - 24]) {
        let exact = at.iter().map(|&at| f64::from(at * at)).sum::<f64>().sqrt() - 20.0;
        if exact.abs() < 2.0 && random.random_bool(0.9) {
            let distance = ((exact + random.random_range(-0.7..0.7)) / BAND * f64::from(Voxel::BAND)) as i32;
            let (voxel, ((key, slot), index)) = (Voxel::new(distance, random.random_range(30..2000)), place(at));
            volume.turns(1, [(key, 1 << slot)]).remove(0).edit(Patience::Wait, |chunk| {
                chunk.grow(1 << slot);
                chunk.edit(slot).voxels[index] = voxel;
            });
            let weight = f64::from(fidelity(voxel));
            data.insert(at, (f64::from(distance) / f64::from(Voxel::BAND) * BAND, weight));
        }
    }
    let source = Regularized { source: &volume, band: BAND, strength: 1.0 };
    let chunks: HashMap<_, _> =
        volume.entries().iter().map(|entry| (entry.key, source.load(entry.key).unwrap())).collect();
    let (mut worst, mut moved) = (0.0_f64, 0.0);
    for (at, expected) in dense(&data) {
        let ((key, slot), index) = place(at);
        let found =
            f64::from(chunks[&key].brick(slot).unwrap().voxels[index].distance()) / f64::from(Voxel::BAND) * BAND;
        (worst, moved) = (worst.max((found - expected).abs()), moved + (found - data[&at].0).abs());
    }
    assert!(worst < 0.02 && moved > 0.1 * data.len() as f64, "{worst} {moved}");
    for (key, chunk) in chunks {
        let raw = volume.load(key).unwrap();
        assert_eq!(raw.mask(), chunk.mask());
        for (new, old) in slots(raw.mask())
            .flat_map(|slot| chunk.brick(slot).unwrap().voxels.iter().zip(&raw.brick(slot).unwrap().voxels))
        {
            assert!(new.weight() == old.weight() && (old.weight() > 0 || new == old));
        }
    }
}

#[test]
fn a_thin_pole_that_was_seen_often_survives() {
    let paint = Paint::Plain(0);
    let scene =
        Scene::new(vec![Solid::room([-9.0; 3], [9.0; 3], paint), Solid::cylinder([4.0, 0.0, -9.0], 0.04, 18.0, paint)]);
    let mut bench = Bench::new("volume.voxel = 0.1\nspace.enabled = false");
    for frame in 0..12 {
        let pose = Pose::at([0.0, 0.05, 0.02].map(|it| it * frame as f64).into());
        bench.fuse(&[sweep(&Lidar::new(32), &scene, pose, frame)]);
    }
    let mesh = bench.atlas.mesh(Selection { regularize: Some(1.0), ..Selection::default() }, ROOM).unwrap();
    let is_there = |z: f64| mesh.vertices.iter().any(|at| (at[0] - 4.0).hypot(at[1]) < 0.15 && (at[2] - z).abs() < 0.1);
    assert!((-8..5).all(|step| is_there(0.2 * f64::from(step))));
}
