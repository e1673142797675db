//! The Middlebury pairs under `VOXELD_DATA`.

use std::path::{Path, PathBuf};

use crate::Image;
use crate::stereo::{Quality, match_pair};

/// The share of pixels that both cameras see and that are over one pixel off.
fn bad_share(folder: &Path, max_disparity: u16, quality: Quality) -> f64 {
    let read = |name| std::fs::read(folder.join(name)).unwrap();
    let [left, right, mask] =
        ["im0.png", "im1.png", "mask0nocc.png"].map(|name| Image::encoded(read(name)).decode_color().unwrap());
    let (found, doubt) = match_pair([&left, &right], max_disparity, quality).unwrap();
    assert_eq!(doubt, None);
    let file = read("disp0GT.pfm");
    let rows = file[file.len() - 4 * found.len()..].as_chunks().0.chunks(left.width as usize).rev();
    let errors = rows.flatten().zip(found).map(|(truth, found)| (f32::from_le_bytes(*truth) - found).abs());
    let scored: Vec<_> = errors.zip(mask.pixels).filter(|(_, mask)| mask & 255 == 255).collect();
    scored.iter().filter(|(error, _)| *error > 1.0).count() as f64 / scored.len() as f64
}

#[test]
#[ignore = "needs VOXELD_DATA"]
fn middlebury_is_matched_and_best_beats_fast() {
    let data = PathBuf::from(std::env::var_os("VOXELD_DATA").expect("VOXELD_DATA names the data's folder"));
    let scenes = [("Adirondack", 73), ("Motorcycle", 70), ("Pipes", 75), ("Teddy", 64)];
    let [fast, best] = [Quality::Fast, Quality::Best].map(|quality| {
        scenes.iter().map(|&(name, range)| bad_share(&data.join("middlebury").join(name), range, quality)).sum::<f64>()
            / 4.0
    });
    assert!(fast < 0.09 && best < 0.07 && best < fast, "{fast} {best}");
}

#[test]
#[ignore = "takes half a minute"]
fn regularising_cuts_the_median_error_of_a_simulated_street_by_40_percent() {
    let street = crate::sim::Simulation::named("street").unwrap().with_stereo().with_frames(50);
    let config = crate::Config::from_toml("volume.voxel = 0.1\ndepth.max_range = 25").unwrap();
    let (mapper, scene) = (crate::Mapper::new(&config).unwrap(), street.scene().clone());
    street.readings().for_each(|reading| mapper.push_reading(reading));
    mapper.flush();
    let [raw, smooth] = [None, Some(1.0)].map(|regularize| {
        let selection = crate::atlas::Selection { regularize, ..Default::default() };
        let mesh = mapper.pipeline.shared.atlas.mesh(selection, 32 << 20).unwrap();
        let mut errors: Vec<_> = mesh.vertices.iter().step_by(7).map(|&vertex| scene.distance(vertex)).collect();
        errors.sort_by(f64::total_cmp);
        let on_surface = mesh.vertices.iter().filter(|&&vertex| scene.distance(vertex) < 0.1);
        let cubes: std::collections::HashSet<_> =
            on_surface.map(|at| at.map(|at| (at * 5.0 + 0.5).floor() as i32)).collect();
        let (median, area) = (errors[errors.len() / 2], crate::mesh::tests::area(&mesh));
        println!(
            "{regularize:?}: median {:.1} cm, {area:.0} m2, {} cubes of true surface",
            median * 100.0,
            cubes.len()
        );
        (median, cubes.len())
    });
    assert!(smooth.0 < 0.6 * raw.0 && smooth.1 * 10 > raw.1 * 8);
}
