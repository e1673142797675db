use super::*;
use crate::odometry::trail::{Knot, Trail};
use crate::sim::{self, Noise, Paint, Scene, Simulation, Solid};
use crate::{Measurement, Pose};

fn scan(simulation: &Simulation, index: usize) -> Scan {
    let Measurement::Cloud(cloud) = simulation.measurement(index) else { panic!("it is no laser") };
    Scan::new(cloud.stamp, &cloud.decode(), |_| true)
}

/// The grade of each sweep, and the largest error of the pose at any time in any, in metres and in radians.
fn run(
    scans: impl Iterator<Item = Scan>,
    truth: impl Fn(f64) -> Pose,
    guide: Option<&Guide>,
) -> (Vec<Grade>, f64, f64) {
    let (mut scans, at) = (scans.peekable(), |stamp: Stamp| truth(stamp.since(Stamp::from_nanos(0))));
    let start = scans.peek().unwrap().middle;
    let mut lidar = Lidar::new(start, at(start).0, 0);
    let placed: Vec<_> = scans.flat_map(|scan| lidar.track(scan, guide)).collect();
    let errors = placed.iter().flat_map(|placed| &placed.path).map(|(stamp, pose)| at(*stamp).separation(&Pose(*pose)));
    let (metres, radians) = errors.fold((0.0, 0.0), |most, error| (error.0.max(most.0), error.1.max(most.1)));
    (placed.iter().map(|placed| placed.grade).collect(), metres, radians)
}

/// Field case 23.
#[test]
fn a_start_in_motion_and_lost_or_uneven_sweeps_are_followed() {
    let yard = Simulation::named("yard").unwrap().with_lidar(32).with_resolution(400);
    let scans = [70, 71, 72, 76, 77, 78, 80, 87, 88, 91].map(|index| scan(&yard, index));
    let (grades, metres, radians) = run(scans.into_iter(), |seconds| yard.pose_at(seconds), None);
    assert!(grades == [Grade::Good; 10] && metres < 0.04 && radians < 0.004, "{grades:?} {metres} {radians}");
}

#[test]
fn a_2d_scanner_is_followed_in_its_plane() {
    let (yard, mut scanner) = (Simulation::named("yard").unwrap(), sim::Lidar::new(1));
    let path = |seconds: f64| {
        Pose(Isometry3::new(Vector3::new(15.0 - seconds, 1.5 * seconds, 1.0), Vector3::z() * 0.4 * seconds))
    };
    scanner.columns = 720;
    let scans = (0..20).map(|frame: u32| {
        let (start, noise) = (f64::from(frame) / 10.0, Some(Noise { seed: 1, frame: frame.into() }));
        let cloud = scanner.sweep(yard.scene(), |seconds| path(start + seconds), Stamp::from_seconds(start), noise);
        Scan::new(cloud.stamp, &cloud.decode(), |_| true)
    });
    let (grades, metres, radians) = run(scans, path, None);
    assert!(grades == [Grade::Good; 20] && metres < 0.05 && radians < 0.005, "{grades:?} {metres} {radians}");
}

/// Field case 21.
#[test]
fn on_open_ground_what_nothing_constrains_keeps_the_guide_or_stands_still() {
    let ground = Scene::new(vec![Solid::cuboid([-200.0, -200.0, -1.0], [200.0, 200.0, 0.0], Paint::Plain(0))]);
    let mut laser = sim::Lidar::new(32);
    laser.columns = 300;
    for speed in [0.0, 3.0] {
        let path = |seconds: f64| {
            Pose(Isometry3::new(Vector3::new(speed * seconds, 0.0, 1.5), Vector3::z() * speed * seconds / 10.0))
        };
        let mut trail = Trail::default();
        for seconds in (0..30).map(|step| f64::from(step) / 20.0) {
            trail.push(Knot {
                stamp: Stamp::from_seconds(seconds),
                odom_from_body: path(seconds),
                grade: Grade::Good,
                run: 0,
            });
        }
        let guide = Guide { trail: &trail, max_gap: 1.0, body_from_sensor: Isometry3::identity(), has_position: true };
        let scans = (0..10).map(|frame: u32| {
            let (start, noise) = (f64::from(frame) / 10.0, Some(Noise { seed: 1, frame: frame.into() }));
            let cloud = laser.sweep(&ground, |seconds| path(start + seconds), Stamp::from_seconds(start), noise);
            Scan::new(cloud.stamp, &cloud.decode(), |_| true)
        });
        let (grades, metres, radians) = run(scans, path, (speed > 0.0).then_some(&guide));
        assert!(
            grades[1..] == [Grade::Degraded; 9] && metres < 0.01 && radians < 0.002,
            "{speed}: {grades:?} {metres} {radians}"
        );
    }
}

#[test]
fn sweeps_of_another_place_are_lost_until_a_new_run_begins() {
    let [yard, room] =
        ["yard", "room"].map(|name| Simulation::named(name).unwrap().with_lidar(32).with_resolution(300));
    let mut lidar = Lidar::new(Stamp::from_nanos(0), Isometry3::identity(), 0);
    let placed = (0..9).flat_map(|index| lidar.track(scan(if index < 3 { &yard } else { &room }, index), None));
    let story: Vec<_> = placed.map(|placed| (placed.grade == Grade::Lost, placed.run)).collect();
    assert_eq!(story, [[(false, 0); 3], [(true, 0); 3], [(false, 1); 3]].concat());
}
