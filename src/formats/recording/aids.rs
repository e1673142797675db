//! What a folder holds for odometry beside the sensor that is fused: an IMU, cameras and a laser.

use std::iter::Peekable;

use super::folder::Folder;
use super::index::Entry;
use super::{FrameFiles, OpenOptions, Recording, euroc, kitti_raw};
use crate::config::SensorSet;
use crate::frame::{Modality, Reading};
use crate::{CameraCalibration, Error, ImuCalibration, ImuSample, Measurement, OdometryFrame, Result, Stamp};

/// In Hz. A slower IMU misses too much of the motion to be used unasked.
const SLOWEST_IMU: f64 = 40.0;

type Stream = Box<dyn Iterator<Item = Reading> + Send>;

#[derive(Debug, Default)]
pub(super) struct Aids {
    imu: Option<(ImuCalibration, Vec<ImuSample>)>,
    camera: Option<(Folder, CameraCalibration, Vec<Entry>)>,
    others: Vec<Recording>,
}

impl Aids {
    /// Those that `wish` comes to in a folder with these kinds of sensor, of which one is fused and has `frames`.
    pub(super) fn open(
        folder: &Folder,
        (fused, sensors): (Modality, &[Modality]),
        frames: &[FrameFiles],
        wish: SensorSet,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let mut imu = None;
        if wish == SensorSet::NONE || wish.has(SensorSet::IMU) {
            imu = if wish == SensorSet::NONE { None } else { kitti_raw::imu(folder, warnings)? };
            imu = euroc::imu(folder, warnings)?.or(imu);
        }
        if let Some(rate) = imu.as_ref().map(|(_, samples)| rate(samples))
            && rate < SLOWEST_IMU
            && wish == SensorSet::NONE
        {
            warnings.push(format!("the IMU has only {rate:.0} samples a second, so it is left out"));
            imu = None;
        }
        let has_pairs = sensors.contains(&Modality::Stereo) && !euroc::lacks_right_camera(folder);
        let rig = SensorSet::IMU.when(imu.is_some())
            | SensorSet::CAMERA.when(has_pairs || euroc::recognises(folder))
            | SensorSet::STEREO.when(has_pairs)
            | SensorSet::DEPTH.when(fused == Modality::Rgbd)
            | SensorSet::LIDAR.when(sensors.contains(&Modality::Lidar));
        if wish.without(rig) != SensorSet::NONE {
            let problem = format_args!("has no {} to estimate poses from", wish.without(rig));
            return Err(Error::input(folder.path.display(), problem, format_args!("give --odometry-sensors of {rig}")));
        }
        if let Some((_, samples)) = &imu {
            check_clock(samples, frames).map_err(|error| error.within(folder.path.display()))?;
        }

        let chosen = wish.on(rig);
        let mut aids = Self { imu, ..Self::default() };
        let single = chosen.has(SensorSet::CAMERA) && fused != Modality::Stereo && euroc::recognises(folder);
        if single {
            let (calibration, images) = euroc::left_camera(folder, warnings)?;
            aids.camera = Some((Folder::list(&folder.path)?, calibration, images));
        }
        let cameras = (SensorSet::STEREO | SensorSet::CAMERA).when(!single);
        for (kind, sensor) in [(cameras, Modality::Stereo), (SensorSet::LIDAR, Modality::Lidar)] {
            if chosen.has(kind) && sensor != fused {
                let options = OpenOptions { sensor: Some(sensor), without_poses: true, ..OpenOptions::default() };
                warnings.append(&mut aids.others.push_mut(Recording::open(&folder.path, &options)?).warnings);
            }
        }
        Ok(aids)
    }

    /// Puts them among a recording's readings, by time. All calibrations come first.
    pub(super) fn among(self, own: impl Iterator<Item = Reading> + Send + 'static) -> Stream {
        let mut streams: Vec<Stream> = Vec::new();
        if let Some((calibration, samples)) = self.imu {
            streams.push(Box::new([calibration.into()].into_iter().chain(samples.into_iter().map(Into::into)).map(Ok)));
        }
        if let Some((folder, calibration, images)) = self.camera {
            let sensor = calibration.sensor.clone();
            let read =
                move |(stamp, name): Entry| Ok(OdometryFrame::image(&sensor, stamp, folder.image(&name)?).into());
            streams.push(unfused([Ok(calibration.into())].into_iter().chain(images.into_iter().map(read))));
        }
        streams.extend(self.others.into_iter().map(|other| unfused(other.readings())));
        if streams.is_empty() {
            return Box::new(own);
        }
        streams.push(Box::new(own));
        let mut streams: Vec<_> = streams.into_iter().map(Iterator::peekable).collect();
        Box::new(std::iter::from_fn(move || {
            let due = |stream: &mut Peekable<Stream>| Some(stream.peek()?.as_ref().ok().and_then(Measurement::stamp));
            let heads = streams.iter_mut().filter_map(|stream| Some((due(stream)?, stream)));
            heads.min_by_key(|(due, _)| *due)?.1.next()
        }))
    }
}

/// These frames are not counted, so one that cannot be read is only told of.
fn unfused(readings: impl Iterator<Item = Reading> + Send + 'static) -> Stream {
    let mut told = false;
    Box::new(readings.filter_map(move |reading| match reading {
        Ok(Measurement::Stereo(pair)) => Some(Ok(OdometryFrame::stereo(pair).into())),
        Ok(Measurement::Cloud(cloud)) => Some(Ok(OdometryFrame::cloud(cloud).into())),
        Ok(other) => Some(Ok(other)),
        Err(error) => {
            if !std::mem::replace(&mut told, true) {
                tracing::warn!("{error}; odometry goes on without this frame, and any more like it");
            }
            None
        }
    }))
}

fn span(samples: &[ImuSample]) -> Option<(Stamp, Stamp)> {
    Some((samples.first()?.stamp, samples.last()?.stamp))
}

fn rate(samples: &[ImuSample]) -> f64 {
    span(samples).map_or(0.0, |(first, last)| (samples.len() - 1) as f64 / last.since(first).max(1e-9))
}

fn check_clock(samples: &[ImuSample], frames: &[FrameFiles]) -> Result<()> {
    let (from, to) = (frames[0].stamp, frames[frames.len() - 1].stamp);
    let problem = match span(samples) {
        Some((first, last)) if first <= to && last >= from => return Ok(()),
        Some((first, last)) => {
            format!("is on another clock: its samples run from {first} to {last} s, and the frames from {from} to {to}")
        }
        None => "has no sample".into(),
    };
    Err(Error::input("the IMU", problem, "stamp both by one clock, or leave imu out of --odometry-sensors"))
}

#[cfg(test)]
mod tests {
    use super::super::outdoor_tests::kitti_drive;
    use super::super::tests::Fixture;
    use super::*;

    fn estimating(wish: &str) -> OpenOptions {
        OpenOptions { without_poses: true, odometry: Some(wish.parse().unwrap()), ..OpenOptions::default() }
    }

    /// A letter for each reading.
    fn story(fixture: &Fixture, wish: &str) -> String {
        let letter = |reading: Reading| match reading.unwrap() {
            Measurement::Imu(_) => 'i',
            Measurement::Odometry(_) => 'o',
            Measurement::Pose(_) => 'p',
            other if other.frame().is_some() => 'F',
            _ => 'c',
        };
        Recording::open(&fixture.path, &estimating(wish)).unwrap().readings().map(letter).collect()
    }

    #[test]
    fn the_sensors_that_are_asked_for_come_in_order_of_time_and_no_pose_does() {
        let drive = kitti_drive();
        assert_eq!([story(&drive, "auto"), story(&drive, "stereo")], ["cFF", "ccFoFo"]);
        assert!(drive.refusal(&estimating("imu,lidar")).contains("has no accelerations"));
        assert!(drive.refusal(&estimating("depth")).contains("has no depth to estimate poses from"));

        let sample = |millis: i64| format!("{},0,0,0,0,0,9.8\n", 1_330_520_401_000_000_000 + millis * 1_000_000);
        drive.file("mav0/imu0/data.csv", [-5, 5, 15].map(sample).concat());
        assert_eq!(story(&drive, "auto"), "ccciFioiFo");
        drive.file("mav0/imu0/data.csv", [5000, 5005].map(sample).concat());
        assert!(drive.refusal(&estimating("auto")).contains("the IMU: is on another clock"));
        drive.file("mav0/imu0/sensor.yaml", "gyroscope_noise_density: 1e-4");
        assert!(drive.refusal(&estimating("auto")).contains("imu0/sensor.yaml: T_BS, which places the sensor"));
    }
}
