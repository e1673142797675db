//! Maps in your own process: `cargo run --example mapper -- wall.ply`.

use voxeld::{Calibration, Camera, Config, DepthFrame, Image, Lens, Mapper, PixelFormat, Pose, Stamp, StampedPose};

fn main() -> voxeld::Result<()> {
    let mut config = Config::default();
    config.set("volume.voxel", "2cm")?;
    let mapper = Mapper::new(&config)?;
    let camera = Camera::new(160, 120, [130.0, 130.0, 79.5, 59.5], Lens::Pinhole)?;
    mapper.push(Calibration::depth_camera("front", camera)?);

    // The camera slides along a wall that is 1500 mm away.
    let depth = Image::raw(160, 120, PixelFormat::U16Le, 0, 1500_u16.to_le_bytes().repeat(160 * 120))?;
    for seconds in (0..30).map(|frame| f64::from(frame) / 30.0) {
        let stamp = Stamp::from_seconds(seconds);
        mapper.push(StampedPose::of_body(stamp, Pose::new([0.5 * seconds, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0])?));
        mapper.push(DepthFrame::new("front", stamp, depth.clone()));
    }

    let (frames, mesh) = (mapper.flush(), mapper.mesh()?);
    mapper.warnings().iter().for_each(|warning| eprintln!("{warning}"));
    println!("{frames}; {} triangles", mesh.triangles().len());
    std::env::args_os().nth(1).map_or(Ok(()), |path| mesh.write_ply(path))
}
