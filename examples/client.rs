//! Feeds a running `voxeld serve` and copies its mesh: `cargo run --example client -- http://127.0.0.1:7700`.

use voxeld::{
    Calibration, Camera, Client, DepthFrame, Image, Lens, PixelFormat, Pose, Stamp, StampedPose, WatchOptions,
};

#[tokio::main]
async fn main() -> voxeld::Result<()> {
    let url = std::env::args().nth(1).unwrap_or("http://127.0.0.1:7700".into());
    let client = Client::connect(&url).await?;
    let mut feed = client.feed_lossless().await?;
    let camera = Camera::new(160, 120, [130.0, 130.0, 79.5, 59.5], Lens::Pinhole)?;
    feed.send(Calibration::depth_camera("front", camera)?).await?;

    // The camera slides along a wall that is 1500 mm away.
    let depth = Image::raw(160, 120, PixelFormat::U16Le, 0, 1500_u16.to_le_bytes().repeat(160 * 120))?;
    for seconds in (0..30).map(|frame| f64::from(frame) / 30.0) {
        let stamp = Stamp::from_seconds(seconds);
        feed.send(StampedPose::of_body(stamp, Pose::new([0.5 * seconds, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0])?)).await?;
        feed.send(DepthFrame::new("front", stamp, depth.clone())).await?;
    }
    println!("{}", feed.finish().await?);

    let mut follower = client.follow_mesh(WatchOptions::default());
    while !follower.advance().await?.is_caught_up() {}
    println!("{} triangles", follower.replica().mesh()?.triangles().len());
    Ok(())
}
