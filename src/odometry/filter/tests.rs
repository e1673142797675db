use nalgebra::{SMatrix, SVector, Vector6};
use rand::prelude::*;
use rand_distr::StandardNormal;

use super::motion::{POSITION, STEP, nudged};
use super::*;
use crate::Pose;
use crate::frame::ImuNoise;
use crate::odometry::imu::ImuLog;
use crate::sim::Imu;

fn normal(random: &mut SmallRng, sigma: f64) -> Vector3<f64> {
    Vector3::from_fn(|_, _| sigma * random.sample::<f64, _>(StandardNormal))
}

fn any_pose(random: &mut SmallRng, sigma: f64) -> Isometry3<f64> {
    Isometry3::new(normal(random, sigma), normal(random, sigma))
}

fn any_motion(random: &mut SmallRng) -> Motion {
    Motion {
        world_from_anchor: any_pose(random, 1.0),
        anchor_from_now: any_pose(random, 0.3),
        velocity: normal(random, 2.0),
        gyroscope_bias: normal(random, 0.05),
        accelerometer_bias: normal(random, 0.2),
        gravity: GRAVITY,
        ..Motion::default()
    }
}

/// The rotation, then the translation, that take `b` to `a`.
fn pose_error(a: &Isometry3<f64>, b: &Isometry3<f64>) -> Vector6<f64> {
    let (turn, shift) =
        ((a.rotation * b.rotation.inverse()).scaled_axis(), a.translation.vector - b.translation.vector);
    Vector6::from_iterator(turn.iter().chain(&shift).copied())
}

fn error(a: &Motion, b: &Motion) -> SVector<f64, SIZE> {
    let poses =
        [pose_error(&a.world_from_anchor, &b.world_from_anchor), pose_error(&a.anchor_from_now, &b.anchor_from_now)];
    let rest =
        [a.velocity - b.velocity, a.gyroscope_bias - b.gyroscope_bias, a.accelerometer_bias - b.accelerometer_bias];
    let parts = poses.iter().flatten().chain(rest.iter().flatten()).copied();
    SVector::from_iterator(parts.chain([a.delay - b.delay, a.squint - b.squint]))
}

/// By central differences, at 0.
fn differences<const R: usize, const C: usize>(of: impl Fn(SVector<f64, C>) -> SVector<f64, R>) -> SMatrix<f64, R, C> {
    let along = |at: usize, by: f64| SVector::from_fn(|row, _| if row == at { by } else { 0.0 });
    let column = |at: usize| (of(along(at, 1e-6)) - of(along(at, -1e-6))) / 2e-6;
    SMatrix::from_columns(&(0..C).map(column).collect::<Vec<_>>())
}

#[test]
fn the_jacobians_of_the_motion_match_finite_differences() {
    let random = &mut SmallRng::seed_from_u64(1);
    for _ in 0..20 {
        let (motion, noise) = (any_motion(random), ImuNoise::default());
        let step = Step {
            end: Stamp::from_nanos(0),
            seconds: 0.005,
            turn: normal(random, 1.0),
            force: normal(random, 5.0),
            noise,
        };
        let off = |by: SVector<f64, SIZE>| {
            let mut motion = motion;
            motion.correct(&by);
            motion
        };
        let changes: [&dyn Fn(&mut Motion) -> Square; 2] = [&|motion| motion.advance(&step), &Motion::anchor];
        for change in changes {
            let mut after = motion;
            let jacobian = change(&mut after);
            let found = differences(|by| {
                let mut other = off(by);
                change(&mut other);
                error(&other, &after)
            });
            assert!((found - jacobian).amax() < 1e-6, "{:.7}", found - jacobian);
        }
        let found = differences(|by| pose_error(&off(by).world_from_now(), &motion.world_from_now()));
        assert!((found - motion.pose_jacobian()).amax() < 1e-6);

        let (arm, root) = (normal(random, 1.0), Square::from_fn(|_, _| random.random()));
        let reckoning = Reckoning { motion, now: step.end, covariance: root * root.transpose() };
        let found = differences(|by| {
            let error = pose_error(
                &(off(by).world_from_now() * Isometry3::from(arm)),
                &(motion.world_from_now() * Isometry3::from(arm)),
            );
            Vector6::from_fn(|row, _| error[(row + 3) % 6])
        });
        assert!((found * reckoning.covariance * found.transpose() - reckoning.pose_covariance(arm)).amax() < 1e-4);
    }
}

#[test]
fn a_landmark_moves_as_its_point_does_and_its_jacobians_match_finite_differences() {
    let random = &mut SmallRng::seed_from_u64(2);
    for _ in 0..50 {
        let (camera, step) = (any_pose(random, 0.5), any_pose(random, 0.1));
        let place = normal(random, 0.2) + Vector3::z() * 0.4;
        let carried = |step: &Isometry3<f64>, place: &Place| Carrier::new(&camera, step).carry(place).unwrap();
        let moved = carried(&step, &place);
        let point = (step * camera).inv_mul(&camera).transform_point(&(place.xy().push(1.0) / place.z).into());
        assert!((moved.place - point.coords.xy().push(1.0) / point.z).amax() < 1e-9);

        assert!((differences(|by| carried(&step, &(place + by)).place) - moved.by_place).amax() < 1e-6);
        let by_step = differences(|by: Vector6<f64>| {
            carried(&nudged(&step, by.xyz(), by.fixed_rows::<3>(3).into()), &place).place
        });
        assert!((by_step - moved.by_step).amax() < 1e-6);

        let (velocity, turn) = (normal(random, 1.0), normal(random, 1.0));
        let by_time = differences(|time: SVector<f64, 1>| {
            let step = Isometry3::new(velocity * time.x, turn * time.x);
            Carrier::new(&Isometry3::identity(), &step).carry(&place).unwrap().place.xy()
        });
        assert!((by_time - landmark::flow(&place, &velocity, &turn)).amax() < 1e-6);
    }
}

/// `world_from_imu`, of a hand that waves a sensor about.
fn wave(seconds: f64) -> Pose {
    let sway = |rates: [f64; 3]| Vector3::from(rates).map(|rate| (rate * seconds).sin());
    Pose(Isometry3::new(sway([1.3, 1.9, 2.3]) * 0.6, sway([1.1, 0.9, 1.7]) * 0.35))
}

#[derive(Clone, Copy, Default)]
struct Trial {
    stereo: bool,
    /// The share of the sightings that are wrong.
    outliers: f64,
    delay: f64,
    squint: f64,
}

/// The filter after three seconds, in which landmarks come and go, and the true motion then.
fn fly(seed: u64, trial: Trial) -> (Filter, Motion) {
    const ERROR: f64 = 1e-3;
    const NEARNESS_ERROR: f64 = 0.01;
    let (random, mut imu, mut log) =
        (&mut SmallRng::seed_from_u64(!seed), Imu::new(Some(seed)), ImuLog::new(ImuNoise::default()));
    (0..=630).for_each(|tick| assert!(log.add(&imu.sample(wave, f64::from(tick) / 200.0))));
    let truth = |seconds: f64| {
        let velocity = (wave(seconds + 1e-4).0.translation.vector - wave(seconds - 1e-4).0.translation.vector) / 2e-4;
        let (world_from_anchor, [gyroscope_bias, accelerometer_bias]) = (wave(seconds).0, imu.biases);
        let velocity = world_from_anchor.inverse_transform_vector(&velocity);
        Motion {
            world_from_anchor,
            velocity,
            gyroscope_bias,
            accelerometer_bias,
            gravity: GRAVITY,
            ..Motion::default()
        }
    };
    let (delay, squint) = (trial.delay.abs(), trial.squint.abs());
    let doubts = Doubts { tilt: 0.01, velocity: 0.05, gyroscope_bias: 0.01, accelerometer_bias: 0.05, delay, squint };
    let mut first = Motion { gyroscope_bias: Vector3::zeros(), accelerometer_bias: Vector3::zeros(), ..truth(0.0) };
    first.world_from_anchor =
        nudged(&first.world_from_anchor, normal(random, doubts.tilt).xy().push(0.0), Vector3::zeros());
    first.velocity += normal(random, doubts.velocity);
    let imu_from_camera = Isometry3::new(Vector3::new(0.05, -0.02, 0.1), Vector3::new(1.2, 0.3, -0.2));
    let turn = log.steps(Stamp::from_nanos(0), Stamp::from_nanos(1)).next().unwrap().turn;
    let mut filter = Filter::new(imu_from_camera, Stamp::from_nanos(0), turn, first, doubts);

    let mut points: Vec<Vector3<f64>> = Vec::new();
    for seconds in (0..=60).map(|image| f64::from(image) / 20.0) {
        let (timed_by, world_from_camera) = (filter.motion.delay, wave(seconds + trial.delay).0 * imu_from_camera);
        // The log would add what real units suffer from, and this one does not.
        let steps = log.steps(filter.now, Stamp::from_seconds(seconds + timed_by));
        filter.predict(steps.map(|step| Step { noise: ImuNoise::default(), ..step }));
        let sight = |random: &mut SmallRng, id: u64, point: &Vector3<f64>, wrong: f64| {
            let (seen, noise) = (world_from_camera.inverse_transform_point(&(*point).into()), normal(random, 1.0));
            let ray = seen.coords.xy() / seen.z + noise.xy() * if random.random_bool(wrong) { 0.05 } else { ERROR };
            let nearness =
                trial.stereo.then(|| (seen.z.recip() + trial.squint + noise.z * NEARNESS_ERROR, NEARNESS_ERROR));
            (ray.norm() < 1.0).then_some(Sighting { id, ray, error: ERROR, slip: 0.0, nearness })
        };
        let seen =
            filter.landmarks.iter().filter_map(|&(id, _)| sight(random, id, &points[id as usize], trial.outliers));
        filter.update(&seen.collect::<Vec<_>>());
        let mut fresh = Vec::new();
        while filter.landmarks.len() + fresh.len() < 20 {
            let (ray, nearness) = (normal(random, 0.4).xy().push(1.0), random.random_range(0.15..0.5));
            let point = *points.push_mut(world_from_camera.transform_point(&(ray / nearness).into()).coords);
            fresh.extend(sight(random, points.len() as u64 - 1, &point, 0.0));
        }
        filter.add(&fresh, timed_by, |_| (0.33, 0.1));
    }
    let now = filter.now.since(Stamp::from_nanos(0));
    (filter, truth(now))
}

#[test]
fn over_seeded_runs_the_errors_agree_with_the_covariance() {
    const RUNS: u32 = 30;
    for stereo in [true, false] {
        let parts = [TURN, POSITION, VELOCITY, GYROSCOPE, ACCELEROMETER];
        let mut means = [0.0; 5];
        for (filter, truth) in (0..RUNS).map(|seed| fly(seed.into(), Trial { stereo, ..Trial::default() })) {
            let error = error(&truth, &filter.motion);
            assert!(error.fixed_rows::<3>(POSITION).norm() < 0.1 && error.fixed_rows::<3>(STEP).norm() == 0.0);
            for (mean, at) in means.iter_mut().zip(parts) {
                let (error, covariance) = (error.fixed_rows::<3>(at), filter.covariance.fixed_view::<3, 3>(at, at));
                *mean += error.dot(&(covariance.try_inverse().unwrap() * error)) / f64::from(RUNS);
            }
        }
        println!("NEES with stereo {stereo}: {means:.2?}");
        // The mean of 30 values with 3 degrees of freedom lies within these bounds 999 times in 1,000.
        assert!(means.iter().all(|mean| (1.74..4.69).contains(mean)), "{stereo}: {means:?}");
    }
}

#[test]
fn wrong_sightings_are_left_out() {
    for seed in 0..5 {
        let (filter, truth) = fly(seed, Trial { stereo: true, outliers: 0.2, ..Trial::default() });
        assert!(error(&truth, &filter.motion).fixed_rows::<3>(POSITION).norm() < 0.04, "{seed}");
    }
}

#[test]
fn a_delay_between_the_clocks_and_an_offset_of_the_disparities_are_found() {
    let (filter, _) = fly(3, Trial { stereo: true, delay: 0.015, squint: -0.02, ..Trial::default() });
    assert!(
        (filter.motion.delay - 0.015).abs() < 0.002 && (filter.motion.squint + 0.02).abs() < 0.003,
        "{} {}",
        filter.motion.delay,
        filter.motion.squint
    );
}
