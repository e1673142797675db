//! An analytic scene: a wavy wall about 1.5 m along z, red where x is negative and blue elsewhere.
//!
//! The camera looks along z and never turns. The waves make any error of pose or lens show as distance from the wall.

use std::ops::Range;

use super::{Folder, Item, Mesh, wire};

pub const RED: [u8; 3] = [200, 40, 30];
pub const BLUE: [u8; 3] = [20, 60, 220];
pub const SENSOR: &str = "front";
/// From one shot to the next, in nanoseconds.
pub const STEP: i64 = 100_000_000;

pub fn wall(x: f64, y: f64) -> f64 {
    1.5 + 0.1 * (3.0 * x).sin() + 0.05 * (4.0 * y).cos()
}

/// How far the worst vertex lies from the wall along z, in metres.
#[track_caller]
pub fn worst_error(mesh: &Mesh) -> f64 {
    assert!(mesh.triangles.len() > 500, "too little of the wall is there: {mesh:?}");
    mesh.vertices.iter().map(|&[x, y, z]| (z - wall(x, y)).abs()).fold(0.0, f64::max)
}

#[track_caller]
pub fn assert_is_wall(mesh: &Mesh) {
    let error = worst_error(mesh);
    assert!(error < 0.01, "a vertex lies {error:.3} m off the wall: {mesh:?}");
}

/// Away from the line where the colours meet, each vertex has the wall's.
#[track_caller]
pub fn assert_is_painted(mesh: &Mesh) {
    assert_is_wall(mesh);
    for (vertex, color) in mesh.vertices.iter().zip(&mesh.colors).filter(|(vertex, _)| vertex[0].abs() > 0.06) {
        let paint = if vertex[0] < 0.0 { RED } else { BLUE };
        assert!((0..3).all(|at| color[at].abs_diff(paint[at]) <= 8), "{color:?} at {vertex:.3?}");
    }
}

pub fn is_grey(&[red, green, blue]: &[u8; 3]) -> bool {
    red == green && green == blue
}

pub fn vector([x, y, z]: [f64; 3]) -> Option<wire::Vector3> {
    Some(wire::Vector3 { x, y, z })
}

pub fn shift(translation: [f64; 3]) -> Option<wire::Transform> {
    Some(wire::Transform { translation: vector(translation), rotation: None })
}

/// A pinhole camera of 4:3. Its principal point is a little off the middle, or else voxels would project exactly onto
/// the borders of pixels, and rounding would decide which reading they get.
pub fn pinhole(width: u32, focal: f64) -> wire::Camera {
    let height = width * 3 / 4;
    let [cx, cy] = [width, height].map(|side| f64::from(side) * 0.50137 - 0.5);
    wire::Camera { width, height, fx: focal, fy: focal, cx, cy, ..Default::default() }
}

/// It sees 1.5 x 1.1 m of the wall.
pub fn camera() -> wire::Camera {
    pinhole(80, 80.0)
}

pub fn rig() -> wire::DepthCamera {
    wire::DepthCamera { depth: Some(camera()), ..Default::default() }
}

pub fn calibration(sensor: &str, rig: wire::DepthCamera) -> wire::Calibration {
    let kind = Some(wire::calibration::Kind::DepthCamera(rig));
    wire::Calibration { sensor: sensor.into(), kind, ..Default::default() }
}

pub fn raw_image(camera: &wire::Camera, encoding: wire::Encoding, data: impl IntoIterator<Item = u8>) -> wire::Image {
    let (width, height, data) = (camera.width, camera.height, data.into_iter().collect());
    wire::Image { encoding: encoding.into(), data, width, height, ..Default::default() }
}

pub fn file_image(data: Vec<u8>) -> wire::Image {
    wire::Image { encoding: wire::Encoding::File.into(), data: data.into(), ..Default::default() }
}

/// The direction of a pixel, at a depth of 1.
fn ray(camera: &wire::Camera, column: u32, row: u32) -> [f64; 2] {
    let [x, y] = [(f64::from(column) - camera.cx) / camera.fx, (f64::from(row) - camera.cy) / camera.fy];
    // Only the first coefficient of a lens is modelled: it takes r to r (1 + k r²), with r an angle for a fisheye.
    let Some(k) = camera.distortion.first() else { return [x, y] };
    let distorted = x.hypot(y);
    let plain = (0..20).fold(distorted, |r, _| distorted / (1.0 + k * r * r));
    let scale = if camera.lens() == wire::Lens::Equidistant { plain.tan() } else { plain } / distorted;
    [x * scale, y * scale]
}

/// One look at the wall.
#[derive(Clone, Copy)]
pub struct Shot {
    pub stamp_ns: i64,
    pub position: [f64; 3],
}

impl Shot {
    /// Of a sweep along x from the origin, at 10 Hz and 0.2 m/s, whose clock starts at 100 s.
    pub fn number(number: i64) -> Self {
        Self { stamp_ns: (1000 + number) * STEP, position: [0.02 * number as f64, 0.0, 0.0] }
    }

    /// The depth and the colour of each pixel.
    fn render(&self, camera: &wire::Camera) -> impl Iterator<Item = (f64, [u8; 3])> {
        let [x, y, z] = self.position;
        (0..camera.width * camera.height).map(move |pixel| {
            let [dx, dy] = ray(camera, pixel % camera.width, pixel / camera.width);
            let depth = (0..6).fold(1.5, |depth, _| wall(x + depth * dx, y + depth * dy) - z);
            (depth, if x + depth * dx < 0.0 { RED } else { BLUE })
        })
    }

    pub fn millimetres(&self, camera: &wire::Camera) -> Vec<u16> {
        self.render(camera).map(|(depth, _)| (depth * 1e3).round() as u16).collect()
    }

    pub fn colors(&self, camera: &wire::Camera) -> Vec<[u8; 3]> {
        self.render(camera).map(|(_, color)| color).collect()
    }

    pub fn depth(&self, camera: &wire::Camera) -> wire::Image {
        raw_image(camera, wire::Encoding::U16Le, self.millimetres(camera).into_iter().flat_map(u16::to_le_bytes))
    }

    pub fn color(&self, camera: &wire::Camera) -> wire::Image {
        raw_image(camera, wire::Encoding::Rgb8, self.colors(camera).into_flattened())
    }

    /// The depth and the colour as PNG files.
    pub fn files(&self) -> [Vec<u8>; 2] {
        let depth = self.millimetres(&camera()).into_iter().flat_map(u16::to_be_bytes).collect();
        let color = self.colors(&camera()).into_flattened();
        [(png::ColorType::Grayscale, png::BitDepth::Sixteen, depth), (png::ColorType::Rgb, png::BitDepth::Eight, color)]
            .map(|(kind, bits, pixels)| {
                let mut file = Vec::new();
                let mut encoder = png::Encoder::new(&mut file, camera().width, camera().height);
                encoder.set_color(kind);
                encoder.set_depth(bits);
                encoder.write_header().unwrap().write_image_data(&pixels).unwrap();
                file
            })
    }

    /// Of the body.
    pub fn pose(&self) -> wire::Pose {
        wire::Pose { stamp_ns: self.stamp_ns, odom_from_frame: shift(self.position), ..Default::default() }
    }

    pub fn frame_of(&self, depth: wire::Image, color: Option<wire::Image>) -> wire::DepthFrame {
        let (sensor, depth) = (SENSOR.into(), Some(depth));
        wire::DepthFrame { sensor, stamp_ns: self.stamp_ns, depth, color, ..Default::default() }
    }

    pub fn frame(&self) -> wire::DepthFrame {
        self.frame_of(self.depth(&camera()), Some(self.color(&camera())))
    }

    pub fn items(self) -> [Item; 2] {
        [Item::Pose(self.pose()), Item::Depth(self.frame())]
    }
}

/// The calibration, then these items.
pub fn calibrated(items: impl IntoIterator<Item = Item>) -> Vec<Item> {
    [Item::Calibration(calibration(SENSOR, rig()))].into_iter().chain(items).collect()
}

/// The calibration, then the pose and the frame of each numbered shot.
pub fn sweep(numbers: impl IntoIterator<Item = i64>) -> Vec<Item> {
    calibrated(numbers.into_iter().map(Shot::number).flat_map(Shot::items))
}

/// Writes a sweep in the TUM layout, with the images as `depth/N.png` and `rgb/N.png`.
pub fn record(folder: &Folder, name: &str, numbers: Range<i64>) {
    let [mut depth_index, mut color_index, mut poses] = [const { String::new() }; 3];
    for number in numbers {
        let shot = Shot::number(number);
        let (seconds, [x, y, z], [depth, color]) = (shot.stamp_ns as f64 / 1e9, shot.position, shot.files());
        folder.write(&format!("{name}/depth/{number}.png"), depth);
        folder.write(&format!("{name}/rgb/{number}.png"), color);
        depth_index += &format!("{seconds:.6} depth/{number}.png\n");
        color_index += &format!("{seconds:.6} rgb/{number}.png\n");
        poses += &format!("{seconds:.6} {x} {y} {z} 0 0 0 1\n");
    }
    let wire::Camera { width, height, fx, fy, cx, cy, .. } = camera();
    let size = format!("[depth]\nwidth = {width}\nheight = {height}\nunits_per_metre = 1000\n");
    let calibration = format!("{size}fx = {fx:?}\nfy = {fy:?}\ncx = {cx:?}\ncy = {cy:?}\n");
    let names = ["depth.txt", "rgb.txt", "groundtruth.txt", "calibration.toml"];
    for (file, text) in names.iter().zip([depth_index, color_index, poses, calibration]) {
        folder.write(&format!("{name}/{file}"), text);
    }
}
