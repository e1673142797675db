//! The odometry actor: gives each frame the pose that the IMU, the cameras or the laser have for its time.
//!
//! It stands before ingest, so that neither the IMU nor the next image waits for a pair to be matched, and a frame that
//! is shed further on has still served odometry.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ingest::Input;
use super::ledger::{Origin, Ticket};
use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::tracking::Clue;
use super::{DropReason, Shared, Work};
use crate::config::SensorSet;
use crate::frame::{Clock, ColorImage, FrameInfo, Order, Points, SweepMotion, Unfused};
use crate::odometry::{self, Estimator, Grade, Prior, Source};
use crate::{Cloud, Error, Image, Measurement, PixelFormat, Result, Stamp, StereoFrame};

/// What may wait for poses at once.
const MAX_WAITING_FRAMES: usize = 256;
/// How often waiting frames are looked at when nothing arrives.
const PATROL: Duration = Duration::from_millis(20);

struct Waiting {
    frame: Box<Measurement>,
    ticket: Ticket,
    stamp: Stamp,
    /// The seconds from the stamp to the first and the last beam, for a cloud whose points have times.
    sweep: Option<(f32, f32)>,
    bytes: usize,
    /// It came while odometry was starting. Such frames get their poses all at once.
    early: bool,
}

impl Waiting {
    fn end(&self) -> Stamp {
        self.stamp.after(self.sweep.map_or(0.0, |(_, last)| last.max(0.0).into()))
    }
}

/// What is decoded of a frame for odometry.
enum Decoded {
    Nothing,
    Images(Vec<ColorImage>),
    Sweep(Points),
}

pub(super) struct Odometry {
    shared: Arc<Shared>,
    estimator: Estimator,
    clocks: HashMap<String, Clock>,
    /// In the order in which they came, and will leave.
    waiting: VecDeque<Waiting>,
    /// The stamp of the frame that came last, and of the pose that was published last.
    now: Stamp,
    published: Option<Stamp>,
    /// The time that was spent on samples and poses since the last frame. It counts toward the next.
    unrecorded: Duration,
    ingest: flume::Sender<Flow<Input>>,
}

impl Odometry {
    pub fn new(shared: &Arc<Shared>, ingest: flume::Sender<Flow<Input>>) -> Self {
        Self {
            shared: Arc::clone(shared),
            estimator: Estimator::new(&shared.config),
            clocks: HashMap::new(),
            waiting: VecDeque::new(),
            now: Stamp::from_nanos(0),
            published: None,
            unrecorded: Duration::ZERO,
            ingest,
        }
    }

    fn estimate<T>(&mut self, work: impl FnOnce(&mut Estimator) -> T) -> T {
        let start = Instant::now();
        let result = work(&mut self.estimator);
        self.unrecorded += start.elapsed();
        result
    }

    fn record(&mut self, post: &Post) {
        let time = std::mem::take(&mut self.unrecorded);
        self.shared.timings.record(Work::Odometry, time);
        post.vitals.worked(time, false);
    }

    fn calibrate(&mut self, calibration: &Measurement) {
        self.estimator.calibrate(calibration);
        self.shared.whereabouts.status.lock().sensors = self.estimator.sensors().unwrap_or_default();
    }

    /// Refuses a frame of an unknown sensor, and one that is late.
    fn admit(&mut self, sensor: &str, stamp: Stamp, post: &Post) -> Result<(), (DropReason, Error)> {
        post.faults.strike();
        if !self.estimator.knows(sensor) {
            return Err((DropReason::NoCalibration, uncalibrated(sensor)));
        }
        self.estimator.sensors().map_err(|refusal| (DropReason::NoCalibration, refusal))?;
        match self.clocks.entry(sensor.into()).or_default().order(stamp) {
            Order::Ahead => {}
            Order::Jumped => self.release(post, |_| true),
            _ => {
                let problem = format_args!("{sensor} at {stamp} s is no newer than its frame before");
                return Err((DropReason::Late, Error::input("stamp", problem, "send each sensor's frames in order")));
            }
        }
        self.now = stamp;
        Ok(())
    }

    fn decode(&self, work: impl FnOnce() -> Result<Decoded>, post: &Post) -> Result<Decoded> {
        let (decoded, time) = self.shared.timings.time(Work::Decode, work);
        post.vitals.worked(time, false);
        decoded
    }

    fn decode_pair(&self, pair: &StereoFrame, post: &Post) -> Result<Decoded> {
        let wanted = self.estimator.images_wanted(&pair.sensor);
        let work = || {
            pair.checked_size()?;
            let (left, right) =
                rayon::join(|| pair.left.decode_color(), || (wanted > 1).then(|| pair.right.decode_color()));
            [left].into_iter().chain(right).collect::<Result<_>>().map(Decoded::Images)
        };
        if wanted > 0 { self.decode(work, post) } else { Ok(Decoded::Nothing) }
    }

    fn decode_cloud(&self, cloud: &Cloud, post: &Post) -> Result<Decoded> {
        self.decode(|| Ok(Decoded::Sweep(cloud.decode())), post)
    }

    fn observe(&mut self, sensor: &str, stamp: Stamp, decoded: &Decoded) -> Result<()> {
        let input = match decoded {
            Decoded::Images(images) => Some(odometry::Input::Images(images)),
            Decoded::Sweep(points) if self.estimator.wants_sweeps(sensor) => Some(odometry::Input::Sweep(points)),
            _ => None,
        };
        self.estimate(|estimator| estimator.add_frame(stamp, input))
    }

    fn add_unfused(&mut self, frame: &Unfused, post: &Post) -> Result<()> {
        let (sensor, stamp) = frame.source();
        self.admit(sensor, stamp, post).map_err(|(_, error)| error)?;
        let decoded = match frame {
            Unfused::Image { image, .. } if self.estimator.images_wanted(sensor) == 1 => {
                self.decode(|| Ok(Decoded::Images(vec![image.decode_color()?])), post)
            }
            Unfused::Stereo(pair) => self.decode_pair(pair, post),
            Unfused::Cloud(cloud) if self.estimator.wants_sweeps(sensor) => self.decode_cloud(cloud, post),
            _ => Ok(Decoded::Nothing),
        };
        decoded
            .and_then(|decoded| self.observe(sensor, stamp, &decoded))
            .map_err(|e| e.within(format_args!("{sensor} at {stamp} s")))
    }

    fn add_frame(&mut self, mut frame: Box<Measurement>, ticket: Ticket, post: &Post) {
        let FrameInfo { sensor, stamp, .. } = frame.frame().expect("only frames get a ticket");
        if let Err((reason, error)) = self.admit(sensor, stamp, post) {
            return ticket.drop_for(reason, error);
        }
        let decoded = match &*frame {
            Measurement::Stereo(pair) => self.decode_pair(pair, post),
            Measurement::Cloud(cloud) => self.decode_cloud(cloud, post),
            _ => Ok(Decoded::Nothing),
        };
        let decoded = match decoded.and_then(|decoded| self.observe(sensor, stamp, &decoded).map(|()| decoded)) {
            Ok(decoded) => decoded,
            Err(error) => {
                return ticket.drop_for(DropReason::Invalid, error.within(format_args!("{sensor} at {stamp} s")));
            }
        };
        let sweep = if let Decoded::Sweep(points) = &decoded { points.sweep() } else { None };
        // Ingest then need not decode them again. During a start, too many would wait at that size.
        if let (Measurement::Stereo(pair), Decoded::Images(images)) = (&mut *frame, &decoded)
            && self.estimator.starting() == 0.0
        {
            for (file, image) in
                [&mut pair.left, &mut pair.right].into_iter().zip(images).filter(|it| it.0.raw.is_none())
            {
                let bytes = image.pixels.iter().flat_map(|pixel| pixel.to_le_bytes()).collect();
                *file = Image::raw(image.width, image.height, PixelFormat::Rgba8, 0, bytes)
                    .unwrap_or_else(|_| file.clone());
            }
        }
        let bytes = frame.frame().map_or(0, |frame| frame.bytes);
        self.waiting.push_back(Waiting { frame, ticket, stamp, sweep, bytes, early: self.estimator.starting() > 0.0 });
    }

    /// Passes on the frames whose poses are known, and those that are `overdue` with the best that there is.
    fn release(&mut self, post: &Post, overdue: impl Fn(&Self) -> bool) {
        self.estimate(|estimator| estimator.advance(None));
        while let Some(end) = self.waiting.front().map(Waiting::end) {
            if !self.estimator.reaches(end) {
                if !overdue(self) {
                    break;
                }
                self.estimate(|estimator| estimator.advance(Some(end)));
            }
            self.waiting.pop_front().into_iter().for_each(|waiting| self.pass_on(waiting, post));
        }
    }

    /// Whether the first frame has waited too long: by the frames' own clock, or by the wall's once that counts.
    fn is_overdue(&self, now: Instant) -> bool {
        let Some(first @ Waiting { ticket, .. }) = self.waiting.front() else { return false };
        let wait = self.shared.config.poses.wait + Duration::from_secs_f64(self.estimator.starting());
        let since = if ticket.is_live() { Some(ticket.origin.arrived + wait) } else { None };
        let ended = ticket.origin.feed.ended.get().map(|&ended| ended + self.shared.config.poses.wait);
        since.into_iter().chain(ended).any(|deadline| now > deadline)
            || self.now.since(first.end()).abs() > wait.as_secs_f64()
            || self.waiting.len() > MAX_WAITING_FRAMES
            || self.waiting.iter().skip(1).map(|it| it.bytes).sum::<usize>() > self.shared.keeper.budget.waiting()
    }

    fn pass_on(&mut self, Waiting { frame, mut ticket, stamp, sweep, early, .. }: Waiting, post: &Post) {
        let sensor = frame.frame().map_or("", |frame| frame.sensor);
        let Some(body_from_sensor) = self.estimator.calibration(sensor).map(|it| it.body_from_sensor) else {
            return ticket.drop_for(DropReason::NoCalibration, uncalibrated(sensor));
        };
        let tracks = self.estimator.sensors().is_ok_and(|sensors| sensors.has(SensorSet::DEPTH));
        let dense = tracks && matches!(*frame, Measurement::Depth(_));
        let placed = match self.estimator.leader() {
            _ if dense => Some((self.estimator.guess(stamp), SweepMotion::still())),
            Source::None => tracks.then(|| (Prior::none(), SweepMotion::still())),
            _ => self.estimator.place(stamp, &body_from_sensor, sweep),
        };
        self.tell_doubts(&ticket.origin);
        let Some((prior, motion)) = placed else {
            let (reason, problem, mend) = match self.estimator.leader() {
                Source::Outside => {
                    (DropReason::NoPose, "none came", "send poses on the frames' clock, or raise poses.wait")
                }
                Source::Laser => {
                    (DropReason::Lost, "the laser's odometry is lost", "see that it has surfaces in range")
                }
                Source::Cameras => {
                    (DropReason::Lost, "visual odometry is lost", "see that the images are sharp and show some texture")
                }
                _ => (DropReason::NoPose, "no sensor can give one", "calibrate those that poses.sensors names"),
            };
            self.shared.whereabouts.note(Grade::Lost);
            return ticket.drop_for(reason, Error::input("pose", format_args!("{problem} at {stamp} s"), mend));
        };
        // The queue is left to the last of a start's frames, since what follows must not wait for the rest.
        if ticket.is_live() && early && self.waiting.len() >= self.ingest.capacity().unwrap_or(usize::MAX) {
            let problem = format_args!("odometry had not started at {stamp} s");
            return ticket.drop_for(DropReason::NoPose, Error::input("pose", problem, "this ends once it has"));
        } else if ticket.is_live() && self.ingest.is_full() {
            return ticket.shed("ingest");
        }
        ticket.clue = Some(Box::new(Clue { prior, body_from_sensor, dense, no_depth: None }));
        post.send(&self.ingest, Flow::Item(Input::Placed(frame, ticket, motion)));
    }

    fn tell_doubts(&mut self, origin: &Origin) {
        self.estimator.take_doubts().into_iter().for_each(|(kind, doubt)| origin.warn(kind, doubt));
    }

    fn publish(&mut self) {
        let whereabouts = &self.shared.whereabouts;
        let fix = whereabouts.is_watched().then(|| self.estimator.fix()).flatten();
        // An image corrects the pose of a sample that is published already, and the next sample shows that.
        let is_new = |stamp: Stamp| self.published.is_none_or(|last| !(-1.0..1e-3).contains(&stamp.since(last)));
        if let Some(fix) = fix.filter(|fix| is_new(fix.stamp)) {
            whereabouts.publish(fix.within(&whereabouts.correction.lock()));
            self.published = Some(fix.stamp);
        }
    }
}

fn uncalibrated(sensor: &str) -> Error {
    Error::input("sensor", format_args!("{sensor:?} has no calibration"), "send it before its first measurement")
}

impl Stage for Odometry {
    const NAME: &'static str = "odometry";
    type Item = Input;

    fn take(&mut self, input: Input, post: &Post) {
        let origin = input.origin().clone();
        let is_frame = matches!(input, Input::Frame(..) | Input::Aid(_, _, Some(_)));
        match input {
            Input::Calibration(calibration, origin) => {
                self.calibrate(&Measurement::Calibration(calibration.clone()));
                post.send(&self.ingest, Flow::Item(Input::Calibration(calibration, origin)));
            }
            Input::Pose(pose, _) => self.estimate(|estimator| estimator.add_pose(&pose)),
            Input::Frame(frame, ticket, _place) => self.add_frame(frame, ticket, post),
            Input::Aid(aid, _, _place) => match &*aid {
                Measurement::Imu(sample) if !self.estimator.knows(&sample.sensor) => {
                    origin.warn("no_calibration", uncalibrated(&sample.sensor));
                }
                Measurement::Imu(sample) => self.estimate(|estimator| estimator.add_sample(sample)),
                Measurement::Odometry(frame) => {
                    if let Err(error) = self.add_unfused(&frame.0, post) {
                        origin.warn("odometry_frame", error.within("a frame for odometry is left out"));
                    }
                }
                calibration => self.calibrate(calibration),
            },
            Input::Placed(..) => {}
        }
        // Time stands at the input's arrival, so that a backlog here does not count against the frames that wait.
        self.release(post, |this| this.is_overdue(origin.arrived));
        self.tell_doubts(&origin);
        self.publish();
        if is_frame {
            self.record(post);
        }
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        if barrier.reach == Reach::End {
            self.release(post, |_| true);
            self.record(post);
        }
        post.send(&self.ingest, Flow::Barrier(barrier));
    }

    fn alarm(&self) -> Option<Instant> {
        (!self.waiting.is_empty()).then(|| Instant::now() + PATROL)
    }

    fn wake(&mut self, post: &Post) {
        self.release(post, |this| this.is_overdue(Instant::now()));
    }
}
