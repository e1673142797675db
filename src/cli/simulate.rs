//! `voxeld simulate`

use std::path::PathBuf;

use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::value_parser;

use super::progress::Progress;
use crate::config::SensorSet;
use crate::formats::write_recording;
use crate::frame::Modality;
use crate::sim::{SCENES, Simulation};
use crate::{Error, Result};

const USUAL_BEAMS: u32 = 64;

#[derive(clap::Args)]
pub(super) struct Args {
    #[arg(value_parser = PossibleValuesParser::new(SCENES.iter().map(|scene| PossibleValue::new(scene.name).help(scene.description))))]
    scene: String,
    /// The folder for the recording
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// What sees the scene
    #[arg(long, value_name = "rgbd|stereo|lidar", default_value = "rgbd")]
    sensor: Modality,
    /// A LiDAR's beams, in place of 64; 1 is a 2D scanner
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=512))]
    beams: Option<u32>,
    /// The number of frames, in place of 30 a second for rgbd and 10 for the others
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    frames: Option<u32>,
    /// The width of the images, in place of the scene's own; or a LiDAR's columns in a turn, in place of 1024
    #[arg(long, value_name = "PIXELS", value_parser = value_parser!(u32).range(16..=4096))]
    width: Option<u32>,
    /// Add a separate device for odometry, with an IMU at 200 Hz and cameras at 20 Hz
    #[arg(long, value_name = "imu,camera|imu,stereo|stereo")]
    odometry_sensors: Option<SensorSet>,
    /// A depth camera has no reading for this long, from halfway through
    #[arg(long, value_name = "SECONDS", default_value_t = 0.0)]
    blackout: f64,
    /// The seed of the sensor's noise
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Leave the sensor's noise out
    #[arg(long)]
    no_noise: bool,
}

pub(super) fn run(args: Args) -> Result<()> {
    let simulation = Simulation::named(&args.scene)?.with_seed(args.seed).with_blackout(args.blackout);
    let mut simulation = match (args.sensor, args.beams) {
        (Modality::Lidar, beams) => simulation.with_lidar(beams.unwrap_or(USUAL_BEAMS)),
        (_, Some(_)) => return Err(Error::input("--beams", "a camera has none", "add --sensor lidar")),
        (Modality::Stereo, None) => simulation.with_stereo(),
        (Modality::Rgbd, None) => simulation,
    };
    if let Some(frames) = args.frames {
        simulation = simulation.with_frames(frames as usize);
    }
    if let Some(width) = args.width {
        simulation = simulation.with_resolution(width);
    }
    if let Some(sensors) = args.odometry_sensors {
        if args.sensor == Modality::Stereo {
            return Err(Error::input(
                "--odometry-sensors",
                "a recording holds one rig of cameras",
                "give --sensor rgbd or lidar",
            ));
        }
        simulation = simulation.with_odometry_sensors(sensors, args.width.filter(|_| args.sensor == Modality::Rgbd));
    }
    if args.no_noise {
        simulation = simulation.without_noise();
    }
    let frames = simulation.frames();
    write_recording(&args.out, Progress::new("simulating").follow(simulation.readings(), frames))?;
    super::say(format_args!("{frames} frames in {}", args.out.display()));
    Ok(())
}
