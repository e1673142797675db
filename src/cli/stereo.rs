//! `voxeld stereo`

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::ValueEnum;

use crate::formats::{encode_color_png, read_image, read_stereo_rig, write_atomically, write_pfm};
use crate::frame::ColorImage;
use crate::stereo::{MAX_DISPARITY, Quality, Resolution, StereoDepth, StereoMatcher, match_pair};
use crate::{Camera, Error, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The left camera's image, as PNG or JPEG
    left: PathBuf,
    /// The right camera's image
    right: PathBuf,
    /// The largest disparity to search, in pixels [default with --calibration: a quarter of the width]
    #[arg(
        long,
        value_name = "N",
        required_unless_present = "calibration",
        value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_DISPARITY))
    )]
    max_disparity: Option<u16>,
    /// Where to write each left pixel's disparity or, with --calibration, its depth
    #[arg(long, value_name = "FILE.pfm")]
    out: PathBuf,
    /// How to match
    #[arg(long, default_value = "fast")]
    quality: Method,
    /// Rectify the pair with this calibration, and write depth in metres, with 0 where it is not known; repeat it
    /// where each camera has a file
    #[arg(long, value_name = "FILE")]
    calibration: Vec<PathBuf>,
    /// Match at half the resolution
    #[arg(long, requires = "calibration", conflicts_with = "quality")]
    half: bool,
    /// Also write the depth's standard deviation, in metres
    #[arg(long, value_name = "FILE.pfm", requires = "calibration")]
    deviation: Option<PathBuf>,
    /// Also write the rectified left image
    #[arg(long, value_name = "FILE.png", requires = "calibration")]
    rectified: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Method {
    /// Semi-global matching, for live use
    Fast,
    /// Then second-order TGV, which takes far longer
    Best,
}

pub(super) fn run(args: Args) -> Result<()> {
    let decode = |path: &Path| read_image(path)?.decode_color();
    let (left, right) = rayon::join(|| decode(&args.left), || decode(&args.right));
    let images = [&left?, &right?];
    let quality = match args.quality {
        Method::Fast => Quality::Fast,
        Method::Best => Quality::Best,
    };
    if let Some(calibration) = args.calibration.first() {
        return write_depth(&args, calibration, images, quality);
    }
    let (disparities, doubt) = match_pair(images, args.max_disparity.unwrap_or(MAX_DISPARITY), quality)?;
    warn(doubt);
    write_pfm(&args.out, images[0].width as usize, &disparities)
}

fn write_depth(args: &Args, calibration: &Path, images: [&ColorImage; 2], quality: Quality) -> Result<()> {
    let mut rig = read_stereo_rig(&args.calibration, (images[0].width, images[0].height))?;
    for camera in [&mut rig.left, &mut rig.right] {
        *camera = camera.resized(images[0].width, images[0].height).unwrap_or(*camera);
    }
    let matcher = StereoMatcher::new(&rig, quality, args.max_disparity);
    let mut matcher = matcher.map_err(|error| error.within(calibration.display()))?;
    let StereoDepth { depth, deviation, color, camera, left_from_rectified, doubt } =
        matcher.depth(images, if args.half { Resolution::Half } else { Resolution::Full })?;
    warn(doubt);

    let Camera { width, height, fx, fy, cx, cy, .. } = camera;
    write_pfm(&args.out, width as usize, &depth)?;
    if let Some(path) = &args.deviation {
        write_pfm(path, width as usize, &deviation)?;
    }
    if let Some(path) = &args.rectified {
        let png = encode_color_png(&color);
        write_atomically(path, |out| out.write_all(&png))?;
    }
    let known = 100 * depth.iter().filter(|&&depth| depth > 0.0).count() / depth.len();
    super::say(format_args!("{known} % of {width} x {height} pixels have depth"));
    super::say(format_args!("rectified camera: fx {fx:.3}, fy {fy:.3}, cx {cx:.3}, cy {cy:.3}"));
    super::say(format_args!("left_from_rectified: rotation_xyzw {:.6?}", left_from_rectified.rotation_xyzw()));
    Ok(())
}

fn warn(doubt: Option<Error>) {
    if let Some(doubt) = doubt {
        tracing::warn!("{doubt}");
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::cli::{Cli, Command};

    /// Runs the command on a pair with a disparity of 8, and gives the middle value of what it wrote.
    fn middle_value(options: &[&str], calibration: Option<&str>) -> Result<f32> {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name).display().to_string();
        let mut random = SmallRng::seed_from_u64(1);
        let wall: Vec<u32> = (0..136 * 65).map(|_| random.random()).collect();
        for (name, shift) in [("left.png", 0), ("right.png", 8)] {
            let pixels = wall.chunks(136).flat_map(|row| &row[shift..shift + 128]).copied().collect();
            std::fs::write(path(name), encode_color_png(&ColorImage { width: 128, height: 65, pixels })).unwrap();
        }
        let mut words = vec![path("left.png"), path("right.png"), "--out".into(), path("out.pfm")];
        if let Some(text) = calibration {
            std::fs::write(path("rig.toml"), text).unwrap();
            words.extend(["--calibration".into(), path("rig.toml")]);
        }
        let words = ["voxeld", "stereo"].into_iter().chain(words.iter().map(String::as_str)).chain(options.to_vec());
        let Command::Stereo(args) = Cli::parse_from(words).command else { panic!("another command was parsed") };
        run(args)?;
        let file = std::fs::read(path("out.pfm")).unwrap();
        let values = file.strip_prefix(b"Pf\n128 65\n-1.0\n").unwrap().as_chunks().0;
        Ok(f32::from_le_bytes(values[values.len() / 2]))
    }

    #[test]
    fn a_pair_gives_disparity_and_with_its_calibration_depth() {
        assert!((middle_value(&["--max-disparity", "20", "--quality", "best"], None).unwrap() - 8.0).abs() < 0.1);
        // For twice the size of the images.
        let camera = "width = 256\nheight = 130\nfx = 200.0\nfy = 200.0\ncx = 127.5\ncy = 64.5";
        let rig = format!("[left]\n{camera}\n[right]\n{camera}\n[right.right_from_left]\ntranslation = [-0.2, 0, 0]");
        assert!((middle_value(&[], Some(&rig)).unwrap() - 2.5).abs() < 0.03);
        let refusal = middle_value(&[], Some(&format!("[depth]\n{camera}"))).unwrap_err();
        assert!(refusal.to_string().contains("rig.toml: describes no stereo rig"));
    }
}
