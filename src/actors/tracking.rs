//! The tracking actor: refines odometry's pose for each frame of a depth camera against the map, and carries the other
//! sensors' frames along.
//!
//! It waits until the frames before are fused, so the map that it sees depends on them alone. In a hurry it casts no
//! ray, and need not wait.

use std::sync::Arc;

use super::budget::FrameBudget;
use super::ledger::Ticket;
use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::{DropReason, Shared, Work, threads};
use crate::atlas::{Observation, PosedFrame};
use crate::config::SensorSet;
use crate::odometry::{self, Fix, Grade, Prior, Source};
use crate::paging::Patience;
use crate::tracking::{Shot, Snapshot, Tracked, Tracker};
use crate::{Error, Pose, Result};

/// A pose that tracking or odometry is sure of drifts by this share of `poses.drift`.
const SURE: f64 = 1.0 / 3.0;

/// With so many frames waiting, it hurries. Integration does at fewer, since that costs no accuracy.
const BEHIND: usize = 3;

/// What odometry says of a frame.
pub(super) struct Clue {
    pub prior: Prior,
    pub body_from_sensor: Pose,
    /// It is to be aligned with the map.
    pub dense: bool,
    /// Why it cannot be fused. Its colour may still be tracked.
    pub no_depth: Option<Error>,
}

impl Clue {
    /// For a frame whose pose was given.
    pub fn given(odom_from_sensor: Pose, dense: bool) -> Self {
        let prior = Prior { odom_from_body: odom_from_sensor, source: Source::Outside, run: 0, grade: Grade::Good };
        Self { prior, body_from_sensor: Pose::identity(), dense, no_depth: None }
    }
}

pub(super) struct Tracking {
    shared: Arc<Shared>,
    tracker: Tracker,
    /// The serial number of the first submap whose place is known from where the sensor is now.
    first_submap: u64,
    /// The last frame was not placed, or not fused.
    missed: bool,
    threads: rayon::ThreadPool,
    budget: FrameBudget,
    integration: flume::Sender<Flow<(PosedFrame, Ticket)>>,
}

impl Tracking {
    pub fn new(shared: &Arc<Shared>, integration: flume::Sender<Flow<(PosedFrame, Ticket)>>) -> Result<Self> {
        Ok(Self {
            shared: Arc::clone(shared),
            tracker: Tracker::new(shared.config.depth),
            first_submap: shared.atlas.roll().1,
            missed: false,
            threads: threads::for_frames("track")?,
            budget: FrameBudget::new(shared.config.live.tracking_budget),
            integration,
        })
    }

    fn pass_on(&self, frame: PosedFrame, ticket: Ticket, post: &Post) {
        match ticket.is_live() && self.integration.is_full() {
            true => ticket.shed("integration"),
            false => post.send(&self.integration, Flow::Item((frame, ticket))),
        }
    }

    fn wait_for(&self, reach: Reach, post: &Post) {
        let (barrier, passed) = Barrier::new(reach);
        post.send(&self.integration, Flow::Barrier(barrier));
        post.wait(&passed);
    }

    /// The active submap and the one before, which holds most of what is in view just after a change.
    fn map(&self) -> Vec<Snapshot> {
        let mut map = Vec::new();
        for submap in self.shared.atlas.newest(2).iter().take_while(|submap| submap.place.serial >= self.first_submap) {
            let (odom_from_volume, settings) = (submap.place.odom_from_submap, submap.place.settings);
            map.extend(submap.voxels.read().map(|volume| Snapshot { volume, odom_from_volume, settings }));
            if submap.place.after_jump {
                break;
            }
        }
        map
    }

    fn track(&mut self, frame: &PosedFrame, clue: &Clue, live: bool, post: &Post) -> Tracked {
        let (PosedFrame { sensor, stamp, observation, .. }, &Clue { prior, body_from_sensor, .. }) = (frame, clue);
        let (Observation::View(view), true) = (observation, clue.dense) else {
            post.faults.strike();
            return self.tracker.carry(*stamp, prior, body_from_sensor);
        };
        let hurried = !self.budget.allows_all(live);
        if !hurried {
            self.wait_for(Reach::Fused, post);
        }
        let shot = Shot { sensor, stamp: *stamp, view, body_from_sensor, prior, hurried };
        let (shared, patience) = (Arc::clone(&self.shared), if live { Patience::Hurry } else { Patience::Wait });
        let (tracked, time) = shared.timings.time(Work::Tracking, || {
            post.faults.strike();
            let map = self.map();
            self.threads.install(|| self.tracker.track(&shot, &map, patience))
        });
        post.vitals.worked(time, self.budget.spend(time, post.vitals.queued() >= BEHIND, live));
        tracked
    }
}

impl Stage for Tracking {
    const NAME: &'static str = "tracking";
    type Item = (PosedFrame, Ticket);

    fn take(&mut self, (mut frame, mut ticket): Self::Item, post: &Post) {
        // Ground truth passes as it is.
        let Some(clue) = ticket.clue.take() else { return self.pass_on(frame, ticket, post) };
        let Tracked { odom_from_sensor, grade, fresh_start, misled } =
            self.track(&frame, &clue, ticket.is_live(), post);
        ticket.behind = post.vitals.queued() > 0;
        let (whereabouts, stamp) = (&self.shared.whereabouts, frame.stamp);
        whereabouts.note(grade);
        *whereabouts.correction.lock() = self.tracker.correction();
        // Odometry publishes the poses that it has of its own.
        if !matches!(clue.prior.source, Source::Cameras | Source::Laser) && grade != Grade::Lost {
            let odom_from_body = odom_from_sensor * clue.body_from_sensor.inverse();
            whereabouts.publish(Fix { stamp, odom_from_body, grade, filtered: None });
        }
        if misled {
            ticket.origin.warn("misled", odometry::misled());
        }
        if fresh_start {
            ticket.origin.warn("fresh_start", format_args!("the track was lost, so a new submap begins at {stamp} s"));
            self.wait_for(Reach::Lost, post);
            self.first_submap = self.shared.atlas.roll().1;
        }

        let is_sure = grade == Grade::Good && (clue.dense || clue.prior.source != Source::Outside) && !self.missed;
        self.missed = clue.no_depth.is_some() || grade == Grade::Lost;
        match (clue.no_depth, grade) {
            (Some(error), _) => ticket.drop_for(DropReason::NoDepth, error),
            (None, Grade::Lost) => {
                let problem = format_args!("{} at {stamp} s fits nothing that was seen before", frame.sensor);
                ticket.drop_for(
                    DropReason::Lost,
                    Error::input("pose", problem, "move more slowly, or add an IMU and a camera"),
                );
            }
            (None, _) => {
                let sureness = &mut frame.sureness;
                sureness.aligned = clue.dense;
                sureness.drift *= if is_sure { SURE } else { 1.0 };
                if clue.prior.source != Source::Outside {
                    sureness.level |=
                        clue.prior.source == Source::Cameras && whereabouts.status.lock().sensors.has(SensorSet::IMU);
                } else if odom_from_sensor != frame.odom_from_sensor {
                    sureness.refined_from_given = odom_from_sensor * frame.odom_from_sensor.inverse();
                }
                self.pass_on(PosedFrame { odom_from_sensor, ..frame }, ticket, post);
            }
        }
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        post.send(&self.integration, Flow::Barrier(barrier));
    }
}
