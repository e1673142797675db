//! Calibrated rigs that look at a slanted wall.

use nalgebra::{Isometry3, Point3, Vector3};

use super::{image, noise, quantile, texture};
use crate::frame::{ColorImage, StereoRig};
use crate::stereo::{Quality, Resolution, StereoDepth, StereoMatcher};
use crate::{Camera, Lens, Pose};

const SIZE: [usize; 2] = [240, 160];
const BESIDE: [f64; 3] = [0.2, 0.006, -0.004];

fn camera(intrinsics: [f64; 4], lens: Lens) -> Camera {
    Camera::new(SIZE[0] as u32, SIZE[1] as u32, intrinsics, lens).unwrap()
}

/// Two unlike cameras, of which the right one stands at `position` and is turned a little.
fn rig(lens: Lens, position: [f64; 3]) -> StereoRig {
    let left_from_right = Pose(Isometry3::new(position.into(), Vector3::new(0.015, -0.02, 0.01)));
    let (left, right) = (camera([200.0, 199.0, 118.0, 83.0], lens), camera([203.0, 202.0, 124.0, 78.0], lens));
    StereoRig::new(left, right, left_from_right.inverse()).unwrap()
}

/// The depth at which a pixel sees the wall, and the wall's grey there.
fn cast(camera: &Camera, left_from_camera: Pose, pixel: [f64; 2]) -> (f64, f64) {
    let ([x, y], normal) = (camera.ray(pixel).unwrap(), Vector3::new(0.2, 0.3, 1.0));
    let (origin, ray) = (left_from_camera.0 * Point3::origin(), left_from_camera.0 * Vector3::new(x, y, 1.0));
    let depth = (2.0 - normal.dot(&origin.coords)) / normal.dot(&ray);
    let point = origin + ray * depth;
    (depth, texture(0, [80.0 * point.x, 80.0 * point.y]))
}

fn photograph(rig: &StereoRig) -> [ColorImage; 2] {
    let cameras = [(0, rig.left, Pose::identity()), (1, rig.right, rig.right_from_left.inverse())];
    let grain = |side, x: f64, y: f64| 8.0 * (noise(side, [x as i64, y as i64]) - 0.5);
    cameras.map(|(side, camera, pose)| image(SIZE, |x, y| cast(&camera, pose, [x, y]).1 + grain(side, x, y)))
}

fn matcher(rig: &StereoRig) -> StereoMatcher {
    StereoMatcher::new(rig, Quality::Fast, None).unwrap()
}

/// `tolerance` bounds the median error, as a share of the depth.
fn assert_shows_the_wall(seen: &StereoDepth, tolerance: f64) {
    let width = seen.camera.width as usize;
    let known = (0..seen.depth.len()).filter(|&at| seen.depth[at] > 0.0).map(|at| {
        let (depth, grey) = cast(&seen.camera, seen.left_from_rectified, [(at % width) as f64, (at / width) as f64]);
        let error = (f64::from(seen.depth[at]) - depth).abs();
        [error / depth, error / f64::from(seen.deviation[at]), (f64::from(seen.color.pixels[at] & 255) - grey).abs()]
    });
    let known: Vec<_> = known.collect();
    let of = |which: usize, share| quantile(known.iter().map(|errors| errors[which]), share);
    assert!(seen.doubt.is_none() && known.len() > seen.depth.len() * 7 / 10, "{:?} {}", seen.doubt, known.len());
    assert!(of(0, 0.5) < tolerance && of(0, 0.995) < 10.0 * tolerance, "{} {}", of(0, 0.5), of(0, 0.995));
    assert!(of(1, 0.5) > 0.1 && of(1, 0.99) < 3.0, "in deviations: {} {}", of(1, 0.5), of(1, 0.99));
    assert!(of(2, 0.9) < 8.0, "grey is off by {}", of(2, 0.9));
}

#[test]
fn every_lens_and_mounting_gives_the_walls_depth_at_both_resolutions() {
    let barrel = Lens::radial_tangential(&[-0.28, 0.07, 2e-3, -1e-3]).unwrap();
    let fisheye = Lens::equidistant(&[-0.01, 0.03, -0.02, 0.003]).unwrap();
    let plain = camera([200.0, 200.0, 121.0, 77.0], Lens::Pinhole);
    let rectified = StereoRig::new(plain, plain, Pose::at(Vector3::x() * -0.2)).unwrap();
    let mirrored = StereoRig { left: Camera { fy: -200.0, ..plain }, ..rectified };
    let stacked = rig(Lens::Pinhole, [0.0, 0.2, 0.0]);
    let [pinhole, barrel, fisheye] = [Lens::Pinhole, barrel, fisheye].map(|lens| rig(lens, BESIDE));
    for rig in [rectified, mirrored, stacked, pinhole, barrel, fisheye] {
        let (images, mut matcher) = (photograph(&rig), matcher(&rig));
        assert_shows_the_wall(&matcher.depth(images.each_ref(), Resolution::Full).unwrap(), 0.003);
        assert_shows_the_wall(&matcher.depth(images.each_ref(), Resolution::Half).unwrap(), 0.006);
    }
}

#[test]
fn images_that_do_not_fit_the_rig_are_refused_by_their_cause() {
    let rig = rig(Lens::radial_tangential(&[-0.28, 0.07]).unwrap(), BESIDE);
    let ([left, right], small) = (&photograph(&rig), image([120, 90], |_, _| 0.0));
    let refusal = |rig, images| matcher(rig).depth(images, Resolution::Half).err().unwrap().to_string();
    let bent = StereoRig { right: Camera { cy: rig.right.cy + 4.0, ..rig.right }, ..rig };
    assert!(refusal(&rig, [right, left]).contains("swapped"));
    assert!(refusal(&bent, [left, right]).contains("rows do not line up"));
    assert!(refusal(&rig, [left, &small]).contains("sizes differ"));
    assert!(refusal(&rig, [&small, &small]).contains("its camera is 240 x 160"));
}

#[test]
fn a_fault_that_sets_in_later_is_found_and_holds_until_it_is_mended() {
    let rig = rig(Lens::Pinhole, BESIDE);
    let ([left, right], mut matcher) = (&photograph(&rig), matcher(&rig));
    let mut accepts = |images| matcher.depth(images, Resolution::Half).is_ok();
    assert!(accepts([left, right]));
    assert!((0..30).any(|_| !accepts([right, left])));
    assert!(!accepts([right, left]) && accepts([left, right]));
}

#[test]
fn cameras_one_behind_the_other_cannot_be_rectified() {
    for position in [[0.0, 0.0, 0.2], [0.05, 0.0, -0.2]] {
        let refusal = StereoMatcher::new(&rig(Lens::Pinhole, position), Quality::Fast, None).err().unwrap();
        assert!(refusal.to_string().contains("not side by side"));
    }
}
