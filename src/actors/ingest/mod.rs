//! The ingest actor: pairs each frame with its calibration and pose, checks it and decodes it.

mod clock;
mod sensor;
mod track;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::OwnedSemaphorePermit;

use self::clock::{Clock, Order};
use self::sensor::{Sensor, prepare_view};
use self::track::Track;
use super::budget::FrameBudget;
use super::ledger::{Origin, Ticket};
use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::{DropReason, Shared, Work};
use crate::atlas::PosedView;
use crate::{Calibration, DepthFrame, Error, Pose, StampedPose};

/// The most sensors, and the most names that poses come under.
const MAX_SENSORS: usize = 64;
/// What may wait for poses at once.
const MAX_WAITING_FRAMES: usize = 256;
const MAX_WAITING_BYTES: usize = 128 << 20;
/// How often waiting frames are looked at when nothing arrives.
const PATROL: Duration = Duration::from_millis(20);

pub(super) enum Input {
    Calibration(Box<Calibration>, Origin),
    Pose(StampedPose, Origin),
    Frame(DepthFrame, Ticket, OwnedSemaphorePermit),
}

struct Waiting {
    frame: DepthFrame,
    ticket: Ticket,
    /// The one in force when the frame came.
    calibration: Arc<Calibration>,
    /// Its stamp went back. The next frames tell whether it is late or the clock has jumped.
    behind: bool,
}

impl Waiting {
    fn give_up(self) {
        let DepthFrame { sensor, stamp, .. } = &self.frame;
        if self.behind {
            let problem = format_args!("{sensor} at {stamp} s is no newer than its frame before");
            self.ticket
                .drop_for(DropReason::Late, Error::input("stamp", problem, "send each sensor's frames in order"));
        } else {
            let mend = "send poses on the frames' clock, or raise poses.wait or poses.max_gap";
            let problem = format_args!("none came at or round {stamp} s for {sensor}");
            self.ticket.drop_for(DropReason::NoPose, Error::input("pose", problem, mend));
        }
    }
}

pub(super) struct Ingest {
    shared: Arc<Shared>,
    sensors: HashMap<String, (Sensor, Clock)>,
    /// By sensor; the body's has the empty name.
    tracks: HashMap<String, Track>,
    waiting: VecDeque<Waiting>,
    budget: FrameBudget,
    integration: flume::Sender<Flow<(PosedView, Ticket)>>,
}

impl Ingest {
    pub fn new(shared: &Arc<Shared>, integration: flume::Sender<Flow<(PosedView, Ticket)>>) -> Self {
        let (sensors, tracks, waiting) = Default::default();
        let budget = FrameBudget::new(shared.config.live.ingest_budget);
        Self { shared: Arc::clone(shared), sensors, tracks, waiting, budget, integration }
    }

    fn calibrate(&mut self, calibration: Calibration, origin: &Origin) {
        if has_room(&self.sensors, &calibration.sensor, origin) {
            let camera = &calibration.depth;
            let span = |pixels: u32, focal: f64| 2.0 * (f64::from(pixels) / 2.0 / focal.abs()).atan();
            let spans = [span(camera.width, camera.fx), span(camera.height, camera.fy)];
            self.shared.sensors.lock().insert(calibration.sensor.clone(), spans);
            let clock = self.sensors.remove(&calibration.sensor).map(|(_, clock)| clock).unwrap_or_default();
            self.sensors.insert(calibration.sensor.clone(), (Sensor::new(calibration), clock));
        }
    }

    fn add_pose(&mut self, StampedPose { sensor, stamp, pose }: StampedPose, origin: &Origin) {
        if has_room(&self.tracks, &sensor, origin) {
            self.tracks.entry(sensor).or_default().add(stamp, pose);
        }
    }

    fn add_frame(&mut self, frame: DepthFrame, ticket: Ticket) {
        let Some((sensor, clock)) = self.sensors.get_mut(&frame.sensor) else {
            let problem = format_args!("{:?} has no calibration", frame.sensor);
            return ticket.drop_for(
                DropReason::NoCalibration,
                Error::input("sensor", problem, "send it before the first frame"),
            );
        };
        let (calibration, order) = (Arc::clone(&sensor.calibration), clock.order(frame.stamp));
        let own = |other: &Waiting| other.frame.sensor == frame.sensor;
        match order {
            Order::Ahead | Order::FirstBehind => self.give_up(|other| own(other) && other.behind),
            Order::Same | Order::StillBehind => {}
            Order::Jumped => {
                self.give_up(|other| own(other) && !other.behind);
                self.waiting.iter_mut().filter(|other| own(other)).for_each(|other| other.behind = false);
            }
        }
        let waiting = Waiting { frame, ticket, calibration, behind: !matches!(order, Order::Ahead | Order::Jumped) };
        if order == Order::Same { waiting.give_up() } else { self.waiting.push_back(waiting) }
    }

    fn give_up(&mut self, mut hopeless: impl FnMut(&Waiting) -> bool) {
        while let Some(waiting) = self.waiting.iter().position(&mut hopeless).and_then(|at| self.waiting.remove(at)) {
            waiting.give_up();
        }
    }

    /// Drops frames that have waited too long by `now`, and the oldest if too many wait.
    fn expire(&mut self, now: Instant) {
        let wait = self.shared.config.poses.wait;
        self.give_up(|Waiting { ticket, .. }| {
            let since = if ticket.is_live() { Some(&ticket.origin.arrived) } else { ticket.origin.feed.ended.get() };
            since.is_some_and(|&since| now > since + wait)
        });
        let bytes =
            |waiting: &VecDeque<Waiting>| waiting.iter().skip(1).map(|waiting| waiting.frame.bytes()).sum::<usize>();
        while self.waiting.len() > MAX_WAITING_FRAMES || bytes(&self.waiting) > MAX_WAITING_BYTES {
            self.waiting.pop_front().into_iter().for_each(Waiting::give_up);
        }
    }

    /// Passes on each frame whose pose is known. Its sensor's frames before it have then missed theirs.
    fn release(&mut self, post: &Post) {
        while let Some((at, pose)) = (0..self.waiting.len()).find_map(|at| Some((at, self.claim_pose(at)?))) {
            let ready = self.waiting.remove(at).expect("it was just found there");
            self.give_up(|other| {
                other.frame.sensor == ready.frame.sensor && !other.behind && other.frame.stamp < ready.frame.stamp
            });
            self.decode(ready, pose, post);
        }
    }

    /// `odom_from_camera` for a waiting frame, if it is known.
    fn claim_pose(&mut self, at: usize) -> Option<Pose> {
        let Waiting { frame, calibration, .. } = self.waiting.get(at).filter(|waiting| !waiting.behind)?;
        match self.tracks.get_mut(&frame.sensor) {
            Some(track) => track.claim(frame.stamp, &self.shared.config),
            None => {
                Some(self.tracks.get_mut("")?.claim(frame.stamp, &self.shared.config)? * calibration.body_from_depth)
            }
        }
    }

    fn decode(&mut self, Waiting { mut frame, ticket, calibration, .. }: Waiting, odom_from_camera: Pose, post: &Post) {
        let live = ticket.is_live();
        if live && self.integration.is_full() {
            return ticket.shed("integration");
        }
        frame.color.take_if(|_| !self.budget.allows_color(live));
        let (view, time) = self.shared.timings.time(Work::Decode, || {
            post.faults.strike();
            prepare_view(&frame, &calibration, &self.shared.config.depth)
        });
        post.vitals.worked(time, self.budget.spend(time, live));
        let place = format_args!("{} at {} s", frame.sensor, frame.stamp);
        match view {
            Err((reason, error)) => ticket.drop_for(reason, error.within(place)),
            Ok((view, doubts)) => {
                let (sensor, _) = self.sensors.get_mut(&frame.sensor).expect("sensors are never forgotten");
                for (kind, doubt) in doubts.into_iter().filter(|(kind, _)| sensor.is_news(kind)) {
                    ticket.origin.warn(kind, doubt.within(place));
                }
                let frame = PosedView { sensor: Arc::clone(&sensor.name), stamp: frame.stamp, odom_from_camera, view };
                post.send(&self.integration, Flow::Item((frame, ticket)));
            }
        }
    }
}

fn has_room<T>(known: &HashMap<String, T>, name: &str, origin: &Origin) -> bool {
    let room = known.len() < MAX_SENSORS || known.contains_key(name);
    if !room {
        let problem = format_args!("{name:?} is one more than the limit of {MAX_SENSORS}");
        origin.warn("too_many_sensors", Error::input("sensor", problem, "keep to one name for each device"));
    }
    room
}

impl Stage for Ingest {
    const NAME: &'static str = "ingest";
    type Item = Input;

    fn take(&mut self, input: Input, post: &Post) {
        // Time stands at the input's arrival, so that a backlog here does not count against the poses in it.
        let (Input::Calibration(_, origin) | Input::Pose(_, origin) | Input::Frame(_, Ticket { origin, .. }, _)) =
            &input;
        let now = origin.arrived;
        match input {
            Input::Calibration(calibration, origin) => self.calibrate(*calibration, &origin),
            Input::Pose(pose, origin) => self.add_pose(pose, &origin),
            Input::Frame(frame, ticket, _place) => self.add_frame(frame, ticket),
        }
        self.release(post);
        self.expire(now);
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        self.release(post);
        self.give_up(|_| barrier.reach == Reach::End);
        post.send(&self.integration, Flow::Barrier(barrier));
    }

    fn alarm(&self) -> Option<Instant> {
        (!self.waiting.is_empty()).then(|| Instant::now() + PATROL)
    }

    fn wake(&mut self, post: &Post) {
        self.release(post);
        self.expire(Instant::now());
    }
}
