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
