//! The whole estimator, on short simulated flights.

use std::sync::LazyLock;

use super::*;
use crate::frame::{ColorImage, Unfused};
use crate::sim::{Imu, Simulation};
use crate::{Config, ImuSample, Measurement};

const SECONDS: f64 = 3.0;

static HALL: LazyLock<Simulation> = LazyLock::new(|| {
    let device = "imu,stereo".parse().unwrap();
    Simulation::named("hall").unwrap().with_resolution(16).with_frames(90).with_odometry_sensors(device, Some(192))
});

/// What the device for odometry sends, with its images decoded.
static FLIGHT: LazyLock<Vec<(Measurement, Vec<ColorImage>)>> = LazyLock::new(|| {
    let aids = HALL.clone().readings().flatten().skip(1).filter(|it| it.frame().is_none());
    let decoded = |aid: Measurement| {
        let Measurement::Odometry(frame) = &aid else { return (aid, Vec::new()) };
        let Unfused::Stereo(pair) = &frame.0 else { panic!("the device has two cameras") };
        let images = [&pair.left, &pair.right].map(|image| image.decode_color().unwrap());
        (aid, images.into())
    };
    aids.map(decoded).collect()
});

fn seconds(stamp: Stamp) -> f64 {
    stamp.since(Stamp::from_nanos(0))
}

struct Flown {
    estimator: Estimator,
    doubts: String,
}

/// `change` may alter each measurement and its images, or leave it out.
fn fly(sensors: &str, mut change: impl FnMut(&mut Measurement, &mut Vec<ColorImage>) -> bool) -> Flown {
    let mut config = Config::default();
    config.set("poses.sensors", sensors).unwrap();
    let (mut estimator, mut doubts) = (Estimator::new(&config), String::new());
    for (mut measurement, mut images) in FLIGHT.iter().cloned() {
        match (change(&mut measurement, &mut images), measurement.stamp(), &measurement) {
            (false, ..) => {}
            (_, None, calibration) => estimator.calibrate(calibration),
            (_, _, Measurement::Imu(sample)) => estimator.add_sample(sample),
            (_, Some(stamp), _) => estimator.add_frame(stamp, Some(Input::Images(&images))).unwrap(),
        }
        estimator.advance(None);
        doubts.extend(estimator.take_doubts().iter().map(|(_, doubt)| doubt.to_string()));
    }
    estimator.advance(Some(Stamp::from_seconds(SECONDS)));
    Flown { estimator, doubts }
}

fn with_samples(sensors: &str, change: impl Fn(&mut ImuSample) -> bool) -> Flown {
    fly(sensors, |measurement, _| if let Measurement::Imu(sample) = measurement { change(sample) } else { true })
}

impl Flown {
    fn at(&self, seconds: f64) -> Option<Prior> {
        self.estimator.place(Stamp::from_seconds(seconds), &Pose::identity(), None).map(|(prior, _)| prior)
    }

    /// How far off the motion between two times is, in metres.
    fn drift(&self, from: f64, to: f64) -> f64 {
        let [start, end] = [from, to].map(|seconds| self.at(seconds).expect("it is lost").odom_from_body);
        (start.inverse() * end).separation(&(HALL.pose_at(from).inverse() * HALL.pose_at(to))).0
    }
}

/// Field case 21. The path is 3 m long, and the images are small: a pixel spans 3 cm of the scene.
#[test]
fn a_start_in_motion_is_followed_by_each_set_of_sensors_and_is_level_with_an_imu() {
    for (sensors, limit) in [("imu,stereo", 0.08), ("imu,camera", 0.25), ("stereo", 0.08)] {
        let flown = fly(sensors, |_, _| true);
        assert!(
            flown.drift(0.0, 2.0) < limit && flown.doubts.is_empty(),
            "{sensors}: {} {}",
            flown.drift(0.0, 2.0),
            flown.doubts
        );
        let up = |pose: Pose| pose.0.inverse_transform_vector(&Vector3::z());
        let tilt = up(flown.at(0.0).unwrap().odom_from_body).angle(&up(HALL.pose_at(0.0)));
        assert_eq!(tilt < 0.02, sensors != "stereo", "{sensors}: {tilt}");
    }
}

#[test]
fn blur_flicker_and_images_that_are_left_out_do_not_lose_the_track() {
    let mut number = 0_u32;
    let flown = fly("imu,stereo", |_, images| {
        number += u32::from(!images.is_empty());
        for image in images.iter_mut() {
            let (sharp, smear) = (image.pixels.clone(), if number % 8 < 4 { 1 } else { 5 });
            for (at, pixel) in image.pixels.iter_mut().enumerate() {
                let grey =
                    sharp[at.saturating_sub(smear / 2)..].iter().take(smear).map(|pixel| pixel >> 8 & 255).sum::<u32>()
                        / smear as u32;
                *pixel = grey * (2 + number % 3) / 4 * 0x01_0101;
            }
        }
        images.is_empty() || !(20..27).contains(&number) && !number.is_multiple_of(5)
    });
    assert!(flown.drift(0.0, 2.0) < 0.1 && flown.at(2.0).unwrap().run == 1, "{}", flown.drift(0.0, 2.0));
}

#[test]
fn in_the_dark_an_imu_carries_on_and_cameras_alone_go_on_later_from_where_they_were_lost() {
    let darken = |measurement: &mut Measurement, images: &mut Vec<ColorImage>| {
        if measurement.stamp().is_some_and(|stamp| (0.8..1.5).contains(&seconds(stamp))) {
            images.iter_mut().for_each(|image| image.pixels.fill(0));
        }
        true
    };
    let aided = fly("imu,stereo", darken);
    assert_eq!([0.7, 1.2, 1.8].map(|at| aided.at(at).unwrap().grade), [Grade::Good, Grade::Degraded, Grade::Good]);
    assert!(aided.drift(0.0, 2.0) < 0.12, "{}", aided.drift(0.0, 2.0));

    let alone = fly("stereo", darken);
    let [before, after] = [0.7513, 1.5013].map(|at| alone.at(at).unwrap());
    assert!(alone.at(1.2).is_none() && !after.follows(&before) && alone.drift(1.6, 2.0) < 0.04);
    assert!(before.odom_from_body.separation(&after.odom_from_body).0 < 1e-6);
}

/// Field case 21.
#[test]
fn one_camera_that_stands_still_does_not_run_away() {
    let (mut imu, still, mut first) = (Imu::new(Some(1)), HALL.pose_at(0.0), None);
    let flown = fly("imu,camera", |measurement, images| {
        match measurement {
            Measurement::Imu(sample) => *sample = imu.sample(|_| still, seconds(sample.stamp)),
            Measurement::Odometry(_) => *images = first.get_or_insert(images.clone()).clone(),
            _ => {}
        }
        true
    });
    let [start, end] = [0.0, SECONDS].map(|at| flown.at(at).unwrap());
    let (metres, radians) = start.odom_from_body.separation(&end.odom_from_body);
    assert!(metres < 0.01 && radians < 0.003 && end.grade == Grade::Good, "{metres} {radians} {end:?}");
}

/// Field case 22.
#[test]
fn gaps_in_the_imu_and_a_clock_that_is_a_little_off_are_bridged() {
    let gappy =
        with_samples("imu,stereo", |sample| seconds(sample.stamp).rem_euclid(1.0) < 0.65 || sample.stamp.nanos() < 0);
    let late = with_samples("imu,stereo", |sample| {
        sample.stamp = sample.stamp.after(0.02);
        true
    });
    for flown in [gappy, late] {
        assert!(flown.drift(0.0, 2.0) < 0.1 && flown.doubts.is_empty(), "{} {}", flown.drift(0.0, 2.0), flown.doubts);
    }
}

/// Field case 22.
#[test]
fn an_imu_in_other_units_or_axes_or_on_another_clock_is_named_and_the_cameras_go_on_alone() {
    type Fault = fn(&mut ImuSample);
    let faults: [(Fault, &str); 5] = [
        (|sample| sample.acceleration /= 9.81, "looks like g"),
        (|sample| sample.angular_velocity *= 57.3, "looks like degrees"),
        (|sample| sample.stamp = sample.stamp.after(37.0), "another clock"),
        (|sample| sample.stamp = sample.stamp.after(-1e9), "another clock"),
        (|sample| sample.angular_velocity *= -1.0, "its axes in body_from_sensor"),
    ];
    for (fault, cause) in faults {
        let flown = with_samples("auto", |sample| {
            fault(sample);
            true
        });
        assert!(flown.doubts.contains(cause) && flown.drift(1.5, 2.0) < 0.04, "{cause}: {}", flown.doubts);
    }
}

#[test]
fn a_camera_that_is_not_placed_against_the_imu_is_refused_by_name() {
    let unplace = |measurement: &mut Measurement, _: &mut Vec<ColorImage>| {
        match measurement {
            Measurement::Calibration(it) => it.body_from_sensor = Pose::identity(),
            Measurement::ImuCalibration(it) => it.body_from_sensor = Pose::identity(),
            _ => return false,
        }
        true
    };
    let refusal = fly("auto", unplace).estimator.sensors().unwrap_err().to_string();
    assert!(refusal.starts_with("body_from_sensor: is given for neither sim_cameras nor sim_imu"), "{refusal}");
    assert!(fly("stereo", unplace).estimator.sensors().is_ok());
}
