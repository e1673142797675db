//! Depth and colour as real sensors bring them.

use crate::support::scene::*;
use crate::support::wire::{self, Encoding};
use crate::support::{Daemon, Folder, Item, assert_mentions, mesh_of, tally};

fn one_shot(rig: wire::DepthCamera, depth: wire::Image, color: Option<wire::Image>) -> [Item; 3] {
    let shot = Shot::number(0);
    [Item::Calibration(calibration(SENSOR, rig)), Item::Pose(shot.pose()), Item::Depth(shot.frame_of(depth, color))]
}

fn depth_image<const N: usize>(encoding: Encoding, pixel: impl Fn(usize, u16) -> [u8; N]) -> wire::Image {
    let pixels = Shot::number(0).millimetres(&camera()).into_iter().enumerate();
    raw_image(&camera(), encoding, pixels.flat_map(|(at, depth)| pixel(at % camera().width as usize, depth)))
}

fn color_image<const N: usize>(encoding: Encoding, pixel: impl Fn([u8; 3]) -> [u8; N]) -> wire::Image {
    raw_image(&camera(), encoding, Shot::number(0).colors(&camera()).into_iter().flat_map(pixel))
}

fn padded(image: wire::Image, padding: usize) -> wire::Image {
    let row = image.data.len() / image.height as usize;
    let data = image.data.chunks(row).flat_map(|row| [row, &vec![0x11; padding]].concat()).collect();
    wire::Image { data, row_bytes: (row + padding) as u32, ..image }
}

#[tokio::test]
async fn depth_in_another_unit_is_dropped_with_the_scale_and_the_range_seen() {
    let millimetres = Shot::number(0).millimetres(&camera());
    let range = [millimetres.iter().min(), millimetres.iter().max()].map(|depth| f64::from(*depth.unwrap()) / 1e3);
    let fifths = depth_image(Encoding::U16Le, |_, depth| (5 * depth).to_le_bytes());
    let metres = depth_image(Encoding::F32Le, |_, depth| (f32::from(depth) / 1e3).to_le_bytes());
    for (image, true_scale) in [(fifths, 0.0002), (metres, 1.0)] {
        let scaled = |depth_scale| one_shot(wire::DepthCamera { depth_scale, ..rig() }, image.clone(), None);
        let daemon = Daemon::start("").await;
        let receipt = daemon.feed(scaled(0.001)).await;
        assert_eq!(receipt.counts, tally(0, &[("no_depth", 1)]));
        let [near, far] = range.map(|depth| depth * 0.001 / true_scale);
        for text in [receipt.only_notice().text.clone(), daemon.log(), daemon.status().await.warnings.concat()] {
            assert_mentions(&text, &["depth scale of 0.001 m", &format!("from {near:.3} to {far:.3} m")]);
        }
        assert_is_wall(&mesh_of("", scaled(true_scale)).await);
    }
}

#[tokio::test]
async fn a_wrong_depth_scale_fails_a_run_and_leaves_no_empty_mesh() {
    let folder = Folder::new();
    record(&folder, "wall", 0..2);
    folder.voxeld("map wall --out out --set depth.scale=1m").fails(2, &["depth scale of 1 m", "depth.scale"]).await;
    assert!(!folder.path("out/mesh.ply").exists());
}

#[tokio::test]
async fn pixels_without_a_reading_make_no_surface() {
    // The left half has no readings, and the range is long enough to take 65.535 m for one.
    let integer = |blank| depth_image(Encoding::U16Le, |x, depth| if x < 40 { blank } else { depth }.to_le_bytes());
    let float = |blank| {
        depth_image(Encoding::F32Le, |x, depth| if x < 40 { blank } else { f32::from(depth) / 1e3 }.to_le_bytes())
    };
    let floats = [0.0, -1.5, f32::NAN, f32::INFINITY, f32::NEG_INFINITY].map(float);
    for image in [0, u16::MAX].map(integer).into_iter().chain(floats) {
        let mesh = mesh_of("--max-range 100", one_shot(rig(), image, None)).await;
        assert_is_wall(&mesh);
        let (left, right) = mesh.span(0);
        assert!((-0.02..0.06).contains(&left) && right > 0.7, "{mesh:?}");
    }
}

#[tokio::test]
async fn colour_of_another_size_or_from_another_camera_lands_on_the_right_surface() {
    let (shot, wide) = (Shot::number(0), pinhole(120, 70.0));
    let larger = shot.color(&pinhole(160, 160.0));
    assert_is_painted(&mesh_of("", one_shot(rig(), shot.depth(&camera()), Some(larger))).await);

    let from_the_right = Shot { position: [0.2, 0.0, 0.0], ..shot }.color(&wide);
    let apart = wire::DepthCamera { color: Some(wide), color_from_depth: shift([-0.2, 0.0, 0.0]), ..rig() };
    assert_is_painted(&mesh_of("", one_shot(apart, shot.depth(&camera()), Some(from_the_right))).await);
}

#[tokio::test]
async fn with_no_colour_that_fits_the_map_is_grey() {
    let shot = Shot::number(0);
    let square = shot.color(&wire::Camera { height: 80, ..camera() });
    let plain = mesh_of("", one_shot(rig(), shot.depth(&camera()), None)).await;
    assert_is_wall(&plain);
    assert!(plain.colors.iter().all(is_grey));

    let daemon = Daemon::start("").await;
    let receipt = daemon.feed(one_shot(rig(), shot.depth(&camera()), Some(square))).await;
    assert_mentions(&receipt.only_notice().text, &["color", "80 x 80", "80 x 60", "grey"]);
    assert_eq!(daemon.export().await, plain);
}

#[tokio::test]
async fn every_layout_of_pixels_gives_the_same_map() {
    let (depth, color) = (Shot::number(0).depth(&camera()), Shot::number(0).color(&camera()));
    let clean = mesh_of("", one_shot(rig(), depth.clone(), Some(color.clone()))).await;
    assert_is_painted(&clean);
    let layouts = [
        [padded(depth, 7), padded(color, 5)],
        [
            depth_image(Encoding::U16Be, |_, depth| depth.to_be_bytes()),
            color_image(Encoding::Bgr8, |[r, g, b]| [b, g, r]),
        ],
        [
            depth_image(Encoding::F32Le, |_, depth| f32::from(depth).to_le_bytes()),
            color_image(Encoding::Rgba8, |[r, g, b]| [r, g, b, 0]),
        ],
        [
            padded(depth_image(Encoding::F32Be, |_, depth| f32::from(depth).to_be_bytes()), 3),
            color_image(Encoding::Bgra8, |[r, g, b]| [b, g, r, 255]),
        ],
        Shot::number(0).files().map(file_image),
    ];
    for [depth, color] in layouts {
        let (encoding, rig) = (depth.encoding(), wire::DepthCamera { depth_scale: 0.001, ..rig() });
        assert_eq!(mesh_of("", one_shot(rig, depth, Some(color))).await, clean, "{encoding:?}");
    }
}

#[tokio::test]
async fn a_distorting_lens_gives_the_same_wall() {
    let clean = mesh_of("", sweep(0..1)).await;
    for (lens, k1) in [(wire::Lens::RadialTangential, -0.25), (wire::Lens::Equidistant, 0.05)] {
        let bent = wire::Camera { lens: lens.into(), distortion: vec![k1, 0.0, 0.0, 0.0], ..camera() };
        let (depth, color) = (Shot::number(0).depth(&bent), Some(Shot::number(0).color(&bent)));
        let told = wire::DepthCamera { depth: Some(bent), ..rig() };
        let mesh = mesh_of("", one_shot(told, depth.clone(), color.clone())).await;
        assert_is_painted(&mesh);
        assert_eq!(mesh.share_near(&clean.vertices, 0.03), 1.0, "{lens:?}");
        // The lens is strong enough to matter.
        assert!(worst_error(&mesh_of("", one_shot(rig(), depth, color)).await) > 0.015, "{lens:?}");
    }
}
