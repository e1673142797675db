//! The ingest actor: pairs each frame with its calibration and pose, checks it and decodes it.
//!
//! Each sensor's frames leave in the order of their stamps, and no sensor waits for another.

mod prepare;
mod sensor;
#[cfg(test)]
mod tests;
mod track;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::OwnedSemaphorePermit;

use self::prepare::{Content, Prepared, Remarks};
use self::sensor::Sensor;
use self::track::Track;
use super::budget::FrameBudget;
use super::ledger::{Origin, Ticket};
use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::tracking::Clue;
use super::{DropReason, Shared, Work};
use crate::atlas::{Observation, PosedFrame, Sureness};
use crate::config::Correct;
use crate::formats::calibration_to_toml;
use crate::frame::{Clock, FrameInfo, Order, SweepMotion};
use crate::stereo::Resolution;
use crate::{Calibration, Error, Measurement, Pose, Stamp, StampedPose};

/// The most sensors, and the most names that poses come under.
const MAX_SENSORS: usize = 64;
/// What may wait for poses at once.
const MAX_WAITING_FRAMES: usize = 256;
/// How often waiting frames are looked at when nothing arrives.
const PATROL: Duration = Duration::from_millis(20);

pub(super) enum Input {
    Calibration(Box<Calibration>, Origin),
    Pose(StampedPose, Origin),
    Frame(Box<Measurement>, Ticket, OwnedSemaphorePermit),
    /// For the odometry actor alone. A frame has its place in the inlet.
    Aid(Box<Measurement>, Origin, Option<OwnedSemaphorePermit>),
    /// From the odometry actor, with its pose in the ticket.
    Placed(Box<Measurement>, Ticket, SweepMotion),
}

impl Input {
    pub fn origin(&self) -> &Origin {
        match self {
            Self::Calibration(_, origin) | Self::Pose(_, origin) | Self::Aid(_, origin, _) => origin,
            Self::Frame(_, ticket, _) | Self::Placed(_, ticket, _) => &ticket.origin,
        }
    }
}

/// Where a sensor was for one frame.
struct Placement {
    odom_from_sensor: Pose,
    body_from_sensor: Pose,
    motion: SweepMotion,
    /// It is ground truth, and is to stay.
    exact: bool,
}

struct Waiting {
    sensor: Arc<str>,
    stamp: Stamp,
    /// The seconds from the stamp to the first and the last beam, for a cloud whose points have times.
    sweep: Option<(f32, f32)>,
    content: Content,
    bytes: usize,
    ticket: Ticket,
    /// As it was when the frame came.
    body_from_sensor: Pose,
    /// It waits no longer, and makes do with the poses that there are.
    overdue: bool,
    /// Its stamp went back. The next frames tell whether it is late or the clock has jumped.
    behind: bool,
}

impl Waiting {
    fn give_up(self) {
        let (sensor, stamp) = (&self.sensor, self.stamp);
        if self.behind {
            let problem = format_args!("{sensor} at {stamp} s is no newer than its frame before");
            self.ticket
                .drop_for(DropReason::Late, Error::input("stamp", problem, "send each sensor's frames in order"));
        } else {
            let mend = "send poses on the frames' clock, raise poses.wait or poses.max_gap, or start the mapper with --poses estimate";
            let problem = match self.sweep.map(|(first, last)| [first, last].map(|time| stamp.after(time.into()))) {
                Some([first, last]) => format!("those of {sensor} do not cover its sweep from {first} to {last} s"),
                None => format!("none came at or round {stamp} s for {sensor}"),
            };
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
    integration: flume::Sender<Flow<(PosedFrame, Ticket)>>,
}

impl Ingest {
    pub fn new(shared: &Arc<Shared>, integration: flume::Sender<Flow<(PosedFrame, Ticket)>>) -> Self {
        let (sensors, tracks, waiting) = Default::default();
        let budget = FrameBudget::new(shared.config.live.ingest_budget);
        Self { shared: Arc::clone(shared), sensors, tracks, waiting, budget, integration }
    }

    fn calibrate(&mut self, calibration: Calibration, origin: &Origin) {
        if has_room(&self.sensors, &calibration.sensor, origin) {
            self.shared.keeper.calibrated(&calibration.sensor, calibration_to_toml(&calibration));
            let (name, sensor) = (calibration.sensor.clone(), Sensor::new(calibration));
            self.shared.sensors.lock().insert(name.clone(), sensor.spans());
            let clock = self.sensors.remove(&name).map(|(_, clock)| clock).unwrap_or_default();
            self.sensors.insert(name, (sensor, clock));
        }
    }

    fn add_pose(&mut self, StampedPose { sensor, stamp, pose, exact }: StampedPose, origin: &Origin) {
        if has_room(&self.tracks, &sensor, origin) {
            let track = self.tracks.entry(sensor).or_default();
            track.add(stamp, pose);
            track.exact = exact && self.shared.config.backend.correct != Correct::On;
        }
    }

    /// With a `motion`, odometry has placed it and seen to its order.
    fn add_frame(&mut self, frame: Measurement, ticket: Ticket, motion: Option<SweepMotion>, post: &Post) {
        let FrameInfo { sensor, stamp, bytes } = frame.frame().expect("only frames get a ticket");
        let Some((Sensor { name, calibration, .. }, clock)) = self.sensors.get_mut(sensor) else {
            let problem = format_args!("{sensor:?} has no calibration");
            return ticket.drop_for(
                DropReason::NoCalibration,
                Error::input("sensor", problem, "send it before the first frame"),
            );
        };
        let content = if matches!(frame, Measurement::Cloud(_)) {
            let (content, time) = self.shared.timings.time(Work::Decode, || Content::of(frame, calibration));
            post.vitals.worked(time, false);
            content
        } else {
            Content::of(frame, calibration)
        };
        let content = match content {
            Ok(content) => content,
            Err((reason, error)) => return ticket.drop_for(reason, error),
        };
        let sweep = if let Content::Cloud(points) = &content { points.sweep() } else { None };

        let (sensor, body_from_sensor) = (Arc::clone(name), calibration.body_from_sensor);
        let order = if motion.is_some() { Order::Ahead } else { clock.order(stamp) };
        let own = |other: &Waiting| other.sensor == sensor;
        match order {
            Order::Ahead | Order::FirstBehind => self.give_up(|other| own(other) && other.behind),
            Order::Same | Order::StillBehind => {}
            Order::Jumped => {
                self.give_up(|other| own(other) && !other.behind);
                self.waiting.iter_mut().filter(|other| own(other)).for_each(|other| other.behind = false);
            }
        }
        let behind = !matches!(order, Order::Ahead | Order::Jumped);
        let waiting =
            Waiting { sensor, stamp, sweep, content, bytes, ticket, body_from_sensor, overdue: false, behind };
        match motion.zip(waiting.ticket.clue.as_ref().map(|clue| clue.prior.odom_from_body * body_from_sensor)) {
            Some((motion, odom_from_sensor)) => {
                self.decode(waiting, &Placement { odom_from_sensor, body_from_sensor, motion, exact: false }, post);
            }
            None if order == Order::Same => waiting.give_up(),
            None => self.waiting.push_back(waiting),
        }
    }

    fn give_up(&mut self, mut hopeless: impl FnMut(&Waiting) -> bool) {
        while let Some(waiting) = self.waiting.iter().position(&mut hopeless).and_then(|at| self.waiting.remove(at)) {
            waiting.give_up();
        }
    }

    /// Passes on what has its pose. The frames that are `overdue` go now or never.
    fn stop_waiting(&mut self, post: &Post, overdue: impl Fn(&Waiting) -> bool) {
        self.waiting.iter_mut().for_each(|waiting| waiting.overdue = overdue(waiting));
        self.release(post);
        self.give_up(|waiting| waiting.overdue);
    }

    /// Passes on what has its pose. Drops frames that have waited too long by `now`, and the oldest if too many wait.
    fn expire(&mut self, now: Instant, post: &Post) {
        let wait = self.shared.config.poses.wait;
        self.stop_waiting(post, |Waiting { ticket, .. }| {
            let since = if ticket.is_live() { Some(&ticket.origin.arrived) } else { ticket.origin.feed.ended.get() };
            since.is_some_and(|&since| now > since + wait)
        });
        let bytes = |waiting: &VecDeque<Waiting>| waiting.iter().skip(1).map(|waiting| waiting.bytes).sum::<usize>();
        while self.waiting.len() > MAX_WAITING_FRAMES || bytes(&self.waiting) > self.shared.keeper.budget.waiting() {
            self.waiting.pop_front().into_iter().for_each(Waiting::give_up);
        }
    }

    /// Passes on each frame whose pose is known. Its sensor's frames before it have then missed theirs.
    fn release(&mut self, post: &Post) {
        while let Some((at, placement)) = (0..self.waiting.len()).find_map(|at| Some((at, self.place(at)?))) {
            let ready = self.waiting.remove(at).expect("it was just found there");
            self.give_up(|other| other.sensor == ready.sensor && !other.behind && other.stamp < ready.stamp);
            self.decode(ready, &placement, post);
        }
    }

    /// Where a waiting frame was taken, if that is known.
    fn place(&mut self, at: usize) -> Option<Placement> {
        let waiting = self.waiting.get(at).filter(|waiting| !waiting.behind)?;
        let Waiting { stamp, body_from_sensor, .. } = *waiting;
        let (track, tracked_from_sensor) = match self.tracks.get_mut(&*waiting.sensor) {
            Some(track) => (track, Pose::identity()),
            None => (self.tracks.get_mut("")?, body_from_sensor),
        };
        let (first, last) = waiting.sweep.map_or((0.0, 0.0), |(first, last)| (first.min(0.0), last.max(0.0)));
        if !waiting.overdue && !track.reaches(stamp.after(last.into())) {
            return None;
        }
        // A sweep may hang over an end of the poses, but not lie wholly beyond it.
        let pose_at = |seconds: f64| {
            Some(track.near(stamp.after(seconds), (last - first).into(), &self.shared.config)? * tracked_from_sensor)
        };
        let odom_from_sensor = pose_at(0.0)?;
        let motion = match waiting.sweep {
            Some(sweep) => SweepMotion::sample(sweep, |seconds| Some(odom_from_sensor.inverse() * pose_at(seconds)?))?,
            None => SweepMotion::still(),
        };
        track.forget_long_before(stamp);
        Some(Placement { odom_from_sensor, body_from_sensor, motion, exact: track.exact })
    }

    fn decode(
        &mut self,
        Waiting { sensor: name, stamp, content, mut ticket, .. }: Waiting,
        placement: &Placement,
        post: &Post,
    ) {
        let live = ticket.is_live();
        if ticket.clue.is_none() && !placement.exact && self.shared.tracks() {
            ticket.clue =
                Some(Box::new(Clue::given(placement.odom_from_sensor, matches!(content, Content::Depth(..)))));
        }
        if live && self.integration.is_full() {
            let next = if self.shared.tracks() { "tracking" } else { "integration" };
            return ticket.shed(next);
        }
        let (sensor, _) = self.sensors.get_mut(&*name).expect("sensors are never forgotten");
        let (config, mut remarks) = (&self.shared.config, Remarks::default());
        // A cloud's colours are decoded by now, so leaving them out would save nothing.
        let with_color = config.depth.color && (matches!(content, Content::Cloud(_)) || self.budget.allows_all(live));
        let (prepared, mut time) = self.shared.timings.time(Work::Decode, || {
            post.faults.strike();
            content.prepare(sensor, placement, config, with_color, &mut remarks)
        });
        let observation = prepared.and_then(|prepared| match prepared {
            Prepared::Ready(observation) => Ok(observation),
            Prepared::Pair(pair) => {
                let size = if self.budget.allows_all(live) { Resolution::Full } else { Resolution::Half };
                let matching = || pair.matched(sensor, placement, config, size, &mut remarks);
                let matched = self.shared.timings.time(Work::Stereo, matching);
                time += matched.1;
                matched.0
            }
        });
        post.vitals.worked(time, self.budget.spend(time, false, live));
        *self.shared.ledger.dropped_points.lock() += remarks.dropped;
        let place = format!("{name} at {stamp} s");
        let observation = match (remarks.no_depth, ticket.clue.as_mut().filter(|clue| clue.dense)) {
            (None, _) => observation,
            (Some(error), None) => Err((DropReason::NoDepth, error)),
            (Some(error), Some(clue)) => observation.inspect(|_| clue.no_depth = Some(error.within(&place))),
        };
        match observation {
            Err((reason, error)) => ticket.drop_for(reason, error.within(place)),
            Ok(observation) => {
                for (kind, doubt) in remarks.doubts.into_iter().filter(|(kind, _)| sensor.is_news(kind)) {
                    ticket.origin.warn(kind, doubt.within(&place));
                }
                let sureness =
                    Sureness::given(if placement.exact { 0.0 } else { config.poses.drift }, config.poses.level);
                let frame = PosedFrame {
                    sensor: name,
                    stamp,
                    odom_from_sensor: placement.odom_from_sensor,
                    sureness,
                    observation,
                };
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
        let now = input.origin().arrived;
        match input {
            Input::Calibration(calibration, origin) => self.calibrate(*calibration, &origin),
            Input::Pose(pose, origin) => self.add_pose(pose, &origin),
            Input::Frame(frame, ticket, _place) => self.add_frame(*frame, ticket, None, post),
            Input::Placed(frame, ticket, motion) => self.add_frame(*frame, ticket, Some(motion), post),
            Input::Aid(..) => {}
        }
        self.expire(now, post);
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        self.stop_waiting(post, |_| barrier.reach == Reach::End);
        post.send(&self.integration, Flow::Barrier(barrier));
    }

    fn alarm(&self) -> Option<Instant> {
        (!self.waiting.is_empty()).then(|| Instant::now() + PATROL)
    }

    fn wake(&mut self, post: &Post) {
        self.expire(Instant::now(), post);
    }
}
