//! Ingest alone, fed by hand, with the test at the other end of its queue.

use nalgebra::{Isometry3, Vector3};

use super::*;
use crate::actors::faults::Faults;
use crate::actors::vitals::Vitals;
use crate::actors::{Feed, Pace, Pipeline, Receipts};
use crate::{Camera, Cloud, Config, DepthFrame, Image, Lens, PixelFormat, StereoFrame};

struct Bench {
    ingest: Ingest,
    post: Post,
    feed: Arc<Feed>,
    receipts: Receipts,
    out: flume::Receiver<Flow<(PosedFrame, Ticket)>>,
}

impl Bench {
    async fn new(settings: &str) -> Self {
        let pipeline = Pipeline::start(&Config::from_toml(settings).unwrap(), Pace::Lossless).await.unwrap();
        pipeline.stop().await;
        let ((feed, receipts), (sender, out)) = (pipeline.open_feed(Pace::Lossless), flume::bounded(16));
        let vitals = Arc::new(Vitals::new("bench", Duration::from_secs(60), || 0));
        let post = Post { vitals, faults: Faults::from_environment("bench").unwrap() };
        Self { ingest: Ingest::new(&pipeline.shared, sender), post, feed, receipts, out }
    }

    fn push(&mut self, measurement: impl Into<Measurement>) {
        let place = || Arc::new(tokio::sync::Semaphore::new(1)).try_acquire_owned().unwrap();
        let input = match measurement.into() {
            Measurement::Calibration(calibration) => Input::Calibration(calibration, self.feed.origin(0)),
            Measurement::Pose(pose) => Input::Pose(pose, self.feed.origin(0)),
            frame => Input::Frame(frame.into(), self.feed.admit(0), place()),
        };
        self.ingest.take(input, &self.post);
    }

    fn drive(&mut self, times: &[f64]) {
        times.iter().for_each(|&time| self.push(StampedPose::of_body(Stamp::from_seconds(time), odom_from_body(time))));
    }

    fn frames(&self) -> Vec<PosedFrame> {
        let fused = |flow| {
            let Flow::Item((frame, ticket)) = flow else { return None };
            Ticket::integrated(ticket);
            Some(frame)
        };
        self.out.try_iter().filter_map(fused).collect()
    }

    fn notices(&self) -> Vec<(Option<DropReason>, String)> {
        self.receipts.notices.try_iter().map(|notice| (notice.dropped, notice.text)).collect()
    }
}

fn odom_from_body(time: f64) -> Pose {
    Pose(Isometry3::new(Vector3::x() * 10.0 * time, Vector3::z() * time))
}

fn body_from_laser() -> Pose {
    Pose::new([1.0, 0.0, 2.0], [0.0, 0.6, 0.0, 0.8]).unwrap()
}

const POST: [f64; 3] = [20.0, 5.0, 1.0];

/// One place in the world, measured eleven times in the 0.1 s from `time`.
fn sweep_of_post(time: f64) -> Cloud {
    let seconds: Vec<f32> = (0..=10_u8).map(|step| f32::from(step) / 100.0).collect();
    let seen = |&after: &f32| (odom_from_body(time + f64::from(after)) * body_from_laser()).inverse().transform(POST);
    let points: Vec<_> = seconds.iter().map(seen).map(|point| point.map(|part| part as f32)).collect();
    Cloud::from_points("laser", Stamp::from_seconds(time), &points, Some(&seconds)).unwrap()
}

fn assert_shows_post(frames: &[PosedFrame]) {
    let [PosedFrame { odom_from_sensor, observation: Observation::Sweep(sweep), .. }] = frames else {
        panic!("{} frames", frames.len())
    };
    for index in 0..=10 {
        let point = odom_from_sensor.transform([sweep.x[index], sweep.y[index], sweep.z[index]].map(f64::from));
        assert!((Vector3::from(point) - Vector3::from(POST)).norm() < 1e-3, "{index}: {point:?}");
    }
}

fn camera() -> Camera {
    Camera::new(2, 1, [2.0, 2.0, 0.5, 0.0], Lens::Pinhole).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cloud_waits_for_its_whole_sweep_while_a_camera_goes_on_and_the_ends_are_extrapolated() {
    let mut bench = Bench::new("robot.body = [-1, -1, -1, 1, 1, 1.5]").await;
    bench.push(Calibration::lidar("laser").unwrap().with_body_from_sensor(body_from_laser()));
    bench.push(Calibration::depth_camera("camera", camera()).unwrap());
    bench.drive(&[1.03, 1.05]);
    bench.push(sweep_of_post(1.0));
    let depth = Image::raw(2, 1, PixelFormat::U16Le, 0, [1000_u16, 2000].map(u16::to_le_bytes).concat()).unwrap();
    bench.push(DepthFrame::new("camera", Stamp::from_seconds(1.04), depth));
    let [PosedFrame { observation: Observation::View(view), .. }] = &bench.frames()[..] else { panic!() };
    assert_eq!(view.depth.units().collect::<Vec<_>>(), [None, Some(2000.0)]);
    assert_eq!(bench.ingest.shared.ledger.dropped_points.lock().body, 1);

    bench.drive(&[1.12]);
    assert_shows_post(&bench.frames());
    bench.push(sweep_of_post(1.1));
    bench.push(sweep_of_post(1.2));
    assert!(bench.frames().is_empty());
    bench.ingest.pass(Barrier::new(Reach::End).0, &bench.post);
    assert_shows_post(&bench.frames());
    assert!(matches!(&bench.notices()[..], [(Some(DropReason::NoPose), text)] if text.contains("1.200000")));
}

#[tokio::test(flavor = "multi_thread")]
async fn frames_that_cannot_be_fused_say_why_and_missing_times_are_said_once() {
    let mut bench = Bench::new("").await;
    bench.push(Calibration::lidar("laser").unwrap());
    bench.push(Calibration::stereo("eyes", camera(), camera(), Pose::at(Vector3::x() * -0.1)).unwrap());
    bench.drive(&[0.0, 0.4]);
    let at = |step: i64| Stamp::from_nanos(step * 10_000_000);
    let cloud = |name, step, points: &[_]| Measurement::from(Cloud::from_points(name, at(step), points, None).unwrap());
    let image = |width| Image::raw(width, 1, PixelFormat::Mono8, 0, vec![0; width as usize]).unwrap();
    let pair = |step, right| StereoFrame::new("eyes", at(step), image(2), image(right));
    for (frame, reason, part) in [
        (cloud("laser", 1, &[]), Some(DropReason::NoDepth), "there are none"),
        (cloud("laser", 2, &[[f32::NAN; 3]; 3]), Some(DropReason::NoDepth), "all 3 are NaN"),
        (cloud("laser", 3, &[[2000.0; 3]; 2]), Some(DropReason::NoDepth), "2 farther than 50 m"),
        (cloud("laser", 4, &[[2.0; 3]; 2]), None, "have no times"),
        (cloud("eyes", 5, &[]), Some(DropReason::NoCalibration), "calibrated as stereo, but the frame is lidar"),
        (pair(6, 3).into(), Some(DropReason::Invalid), "but the right one 3 x 1"),
        (pair(7, 2).with_right_stamp(at(8)).into(), Some(DropReason::Invalid), "not synchronised"),
    ] {
        bench.push(frame);
        let notices = bench.notices();
        assert!(matches!(&notices[..], [(found, text)] if *found == reason && text.contains(part)), "{notices:?}");
    }
    bench.push(cloud("laser", 9, &[[2.0; 3]; 2]));
    assert_eq!((bench.notices(), bench.frames().len()), (vec![], 2));
    let dropped = *bench.ingest.shared.ledger.dropped_points.lock();
    assert_eq!((dropped.invalid, dropped.far), (3, 2));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs VOXELD_DATA"]
async fn every_scan_of_a_kitti_drive_gets_its_poses() {
    let data = std::path::PathBuf::from(std::env::var_os("VOXELD_DATA").expect("VOXELD_DATA names the data folder"));
    let drive = data.join("kitti/2011_09_26/2011_09_26_drive_0013_sync");
    let recording = crate::formats::Recording::open(&drive, &Default::default()).unwrap();
    let (mut bench, scans, mut frames) = (Bench::new("").await, recording.frames(), Vec::new());
    for reading in recording.readings() {
        bench.push(reading.unwrap());
        frames.extend(bench.frames());
    }
    assert_eq!((frames.len(), bench.notices()), (scans, vec![]));
    for frame in frames {
        let Observation::Sweep(sweep) = frame.observation else { panic!() };
        // The car drives at about 12 m/s, and the stamp is in the middle of a turn.
        let (first, last) = (sweep.origins[0][0], sweep.origins[sweep.origins.len() - 1][0]);
        assert!((-0.8..-0.4).contains(&first) && (0.4..0.8).contains(&last), "{first} {last}");
    }
}
