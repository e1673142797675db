use std::sync::Arc;

use nalgebra::{Isometry3, Vector3};

use super::*;
use crate::Config;
use crate::atlas::tests::{Bench, shot};
use crate::atlas::{Observation, PosedFrame};
use crate::paging::Content;
use crate::sim::{Paint, Scene, Simulation, Solid, look_at};
use crate::volume::{Outline, OwnField};

fn offset(shift: [f64; 3], turn: [f64; 3]) -> Pose {
    Pose(Isometry3::new(shift.into(), turn.into()))
}

fn keyframe(frame: &PosedFrame, config: &Config) -> Keyframe {
    let Observation::View(view) = &frame.observation else { panic!("no camera") };
    Keyframe::new(view, config.depth.noise, &config.depth).0
}

/// A walk through the hall, from so many seconds on.
fn walk(start: f64, count: usize) -> Vec<PosedFrame> {
    let hall = Simulation::named("hall").unwrap();
    (0..count).map(|step| shot(hall.scene(), hall.pose_at(start + 0.12 * step as f64), step)).collect()
}

/// Of one submap at the origin.
fn fused(frames: &[PosedFrame]) -> (Bench, Arc<Outline>) {
    let mut bench = Bench::new("volume.voxel = 0.04\nsubmap.travel = 50\nsubmap.jump = 50");
    bench.fuse(frames);
    let submap = &bench.atlas.submaps()[0];
    assert_eq!(submap.situation().pose(), Pose::identity());
    let outline = submap.outline().unwrap();
    (bench, outline)
}

#[test]
fn features_find_the_motion_between_two_views_and_none_between_two_places() {
    let (hall, config) = (Simulation::named("hall").unwrap(), Config::default());
    let first = hall.pose_at(7.0);
    let [own, near, far] = [first, first * offset([0.3, -0.1, 0.3], [0.05, -0.1, 0.5]), hall.pose_at(11.0)]
        .map(|pose| (pose, keyframe(&shot(hall.scene(), pose, 0), &config)));
    let (found, _) = locate(&own.1, &near.1).unwrap();
    let (distance, angle) = found.separation(&(own.0.inverse() * near.0));
    assert!(distance < 0.03 && angle < 0.01, "{distance} {angle}");
    assert!(locate(&own.1, &far.1).is_none());

    let packed = own.1.pack();
    assert!(Keyframe::unpack(&packed.clone().into()) == Some(own.1.clone()));
    assert!(
        (1..packed.len())
            .step_by(97)
            .all(|cut| Keyframe::unpack(&packed[..cut].to_vec().into()) != Some(own.1.clone()))
    );
}

#[test]
fn words_rank_the_same_place_first() {
    let (hall, config) = (Simulation::named("hall").unwrap(), Config::default());
    let signatures = |pose| Signatures(vec![Signature::of_camera(&keyframe(&shot(hall.scene(), pose, 0), &config))]);
    let (places, mut vocabulary) =
        (Vec::from_iter((5..13).map(|seconds| signatures(hall.pose_at(seconds.into())))), Vocabulary::new());
    places.iter().for_each(|place| vocabulary.learn(place));
    for number in [1, 4, 6] {
        let (own, mut finds) =
            (signatures(hall.pose_at(5.0 + number as f64) * offset([0.1, 0.05, -0.1], [0.0, 0.05, 0.2])), Vec::new());
        let search = Search::new(&vocabulary, &own);
        search.look(&Vec::from_iter(places.iter().enumerate()), &mut finds);
        assert_eq!((finds[0].submap, Signatures::unpack(&own.pack().into())), (number, Some(own.clone())));
    }
}

#[test]
fn bundle_adjustment_takes_most_of_the_drift_out() {
    let (frames, config) = (walk(6.0, 10), Config::default());
    let drifted = |step: usize| {
        frames[step].odom_from_sensor * offset([0.01 * step as f64, 0.0, 0.0], [0.0, 0.004 * step as f64, 0.0])
    };
    let station =
        |step: usize| Station { keyframe: keyframe(&frames[step], &config).into(), pose: drifted(step), doubt: 0.02 };
    let poses = adjust(&Vec::from_iter((0..10).map(station)), 1);
    let [before, after] = [drifted(9), poses[9]].map(|pose| pose.separation(&frames[9].odom_from_sensor));
    assert!(after.0 < 0.35 * before.0 && after.1 < 0.35 * before.1, "{before:?} {after:?}");
    assert!(poses[0].separation(&drifted(0)).0 < 1e-6);
}

#[test]
fn registration_and_a_recalled_view_find_an_offset_far_beyond_the_band() {
    let ((bench, first), (_, second)) = (fused(&walk(6.0, 12)), fused(&walk(6.66, 12)));
    let (field, wrong) = (OwnField::new(&first), offset([0.25, -0.2, 0.15], [0.02, -0.02, 0.05]));
    for share in [0.05, 1.0] {
        let fit = register(&field, &second.points, &wrong, share).unwrap();
        let (distance, angle) = (fit.fixed_from_moving * fit.fixed_from_pivot).separation(&fit.fixed_from_pivot);
        assert!(distance < 0.006 && angle < 0.004 && fit.constrained == 6 && fit.overlap > 0.4, "{fit:?}");
    }
    let agrees = |pose| agreement(&field, &second.points, (&pose, 0.07), |_| false);
    assert!(agrees(Pose::identity()) > 0.9 && agrees(offset([0.1, 0.0, 0.0], [0.0; 3])) < 0.5);

    let volume = bench.atlas.submaps()[0].voxels.read().unwrap();
    let mut view = Recall::new(&volume, bench.config.volume);
    for frame in walk(6.5, 3) {
        let keyframe = keyframe(&frame, &bench.config);
        let wrong = offset([0.15, -0.1, 0.1], [0.03, 0.03, 0.0]);
        view.look(&keyframe, frame.odom_from_sensor * wrong).unwrap();
        let (fit, agreement) = view.align(&keyframe, 0.1).unwrap();
        // A view of little more than a wall cannot mend all directions, and must say which it has.
        let deviations = |error: Pose| {
            let error = crate::geometry::motion(&(fit.fixed_from_pivot.inverse() * error * fit.fixed_from_pivot).0);
            error.dot(&(fit.information * error)).sqrt()
        };
        let [before, after] = [wrong.inverse(), fit.fixed_from_moving * frame.odom_from_sensor].map(deviations);
        assert!(before > 20.0 && after < 3.0 && agreement > 0.85, "{before} {after} {agreement} {fit:?}");
    }
}

#[test]
fn registration_leaves_the_length_of_a_bare_corridor_as_it_was_guessed() {
    let scene = Scene::new(vec![Solid::room([-50.0, -1.2, -1.0], [50.0, 1.2, 1.4], Paint::Plain(0x808080))]);
    let outline = |x: f64| fused(&[-0.4, 0.4].map(|y| shot(&scene, look_at([x, 0.0, 0.0], [x + 1.0, y, 0.0]), 0))).1;
    let fit = register(&OwnField::new(&outline(0.0)), &outline(0.5).points, &offset([0.3, 0.15, -0.1], [0.0; 3]), 0.05)
        .unwrap();
    let shift = Vector3::from(fit.fixed_from_moving.translation());
    assert!((shift - Vector3::x() * 0.3).norm() < 0.015 && fit.constrained == 5, "{fit:?}");
    assert!(fit.information.m11 < 1e-3 * fit.information.m22);
}
