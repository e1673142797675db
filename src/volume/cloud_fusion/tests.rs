use std::collections::HashMap;

use nalgebra::Vector3;

use super::splat::{FITTED, GUESSED};
use super::*;
use crate::volume::beams::{Density, Returns};
use crate::volume::{Brick, BrickKey, Voxel};

const SETTINGS: VolumeSettings = VolumeSettings { voxel: 0.1, levels: 2, band: 4.0 };

/// The sum of weights, and of weighted distances in voxels, at each voxel of each level.
fn plain(beams: &Beams) -> HashMap<(u8, [i32; 3]), (f64, f64)> {
    let mut sums = HashMap::<_, (f64, f64)>::new();
    for surfel in &beams.surfels {
        let at = (surfel.at * (10.0 / f32::from(1_u8 << surfel.level))).add_scalar(-0.5).cast::<f64>();
        let noise = f64::from(surfel.deviation) / (0.1 * f64::from(1 << surfel.level));
        for n in 0..64 {
            let voxel = at.map(|at| at.floor() as i32 - 1) + Vector3::new(n % 4, n / 4 % 4, n / 16);
            let offset = voxel.cast::<f64>() - at;
            let height = offset.dot(&surfel.normal.cast());
            let (radius, full) = if surfel.fitted { FITTED } else { GUESSED };
            let kernel = 1.0 - (offset.norm_squared() - height * height) / f64::from(radius).powi(2);
            let full = f64::from(full) / (1.0 + noise * noise);
            let weight = full * kernel.max(0.0) * (2.0 - height.abs()).clamp(0.0, 1.0);
            let sum = sums.entry((surfel.level, voxel.into())).or_default();
            *sum = (sum.0 + weight, sum.1 + weight * height);
        }
    }
    sums
}

#[test]
fn each_voxel_is_the_weighted_mean_of_its_distances_from_the_planes_on_every_simd_level() {
    let frame = &crate::atlas::tests::sweeps(&crate::atlas::tests::yard(1), 16)[0];
    let crate::atlas::Observation::Sweep(sweep) = &frame.observation else { unreachable!() };
    let density = Density { voxel: 0.1, levels: 2, share: 1.0, phase: 0, open_range: 0.0 };
    let beams = Beams::new(Returns::of_laser(sweep), &frame.odom_from_sensor, density, &mut Default::default());
    let expected = plain(&beams);
    assert!([0, 1].iter().all(|&level| expected.keys().filter(|key| key.0 == level).count() > 10_000));
    for simd in [Level::new(), Level::baseline(), Level::fallback()] {
        let (mut volume, fusion) = (Volume::empty(), CloudFusion { simd, ..CloudFusion::new(&beams, SETTINGS) });
        fusion.update(&mut volume, &Vec::from_iter(fusion.bricks().chunks()), Patience::Wait);
        let wrong =
            expected.iter().filter(|(_, (weight, _))| *weight > 0.01).filter(|&(&(level, at), &(weight, sum))| {
                let (key, slot) = BrickKey { level, at: at.map(|at| at >> 3) }.in_chunk();
                let found = volume.get(key).unwrap().load().unwrap().brick(slot).unwrap().voxels[Brick::index(at)];
                let distance = f64::from(found.distance()) / f64::from(Voxel::BAND) * SETTINGS.band;
                f64::from(found.weight()) != weight.ceil() || (distance * weight - sum).abs() > 2e-3 * weight
            });
        // Rounding may tip a weight over a whole number.
        assert!(wrong.count() < expected.len() / 1000);
    }
}
