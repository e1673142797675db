//! A reading of the whole pipeline at one moment.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::vitals::{ActorStatus, State};
use super::{FrameCounts, Pipeline, TrackingStatus};
use crate::Pose;
use crate::atlas::MapSize;
use crate::backend::GraphSize;
use crate::store::StoreStatus;

#[derive(Clone, Debug)]
pub(crate) struct Status {
    pub uptime: Duration,
    pub healthy: bool,
    pub paused: bool,
    /// With the angles that each spans, across and down.
    pub sensors: Vec<(String, [f64; 2])>,
    pub frames: FrameCounts,
    /// Where poses are estimated.
    pub tracking: Option<TrackingStatus>,
    pub actors: Vec<ActorStatus>,
    pub map: MapSize,
    pub graph: GraphSize,
    pub backend_busy: bool,
    pub solve_time: Duration,
    pub map_from_odom: Pose,
    /// The coordinate frame that that leads to.
    pub frame: u64,
    pub store: StoreStatus,
    pub warnings: Vec<String>,
}

impl Pipeline {
    /// False once it drains.
    pub fn takes_frames(&self) -> bool {
        !self.room.is_closed()
    }

    pub fn is_paused(&self) -> bool {
        self.shared.paused.load(Relaxed)
    }

    /// If not, a restart of the process may help.
    pub fn actors_run(&self) -> bool {
        self.vitals.iter().all(|vitals| vitals.state() == State::Running)
    }

    pub fn is_healthy(&self) -> bool {
        self.actors_run() && self.shared.keeper.status().trouble().is_none()
    }

    pub fn status(&self) -> Status {
        let store = self.shared.keeper.status();
        Status {
            uptime: self.shared.started.elapsed(),
            healthy: self.is_healthy(),
            paused: self.is_paused(),
            sensors: self.shared.sensors.lock().clone().into_iter().collect(),
            frames: self.shared.ledger.counts(),
            tracking: self.shared.estimates_poses().then(|| *self.shared.whereabouts.status.lock()),
            actors: self.vitals.iter().map(|vitals| vitals.status()).collect(),
            map: self.shared.atlas.size(),
            graph: GraphSize::of(&self.shared.atlas),
            // After the graph, so that a submap is seen either waiting or in hand.
            backend_busy: self.shared.backend_busy.load(SeqCst),
            solve_time: *self.shared.solve_time.lock(),
            map_from_odom: self.shared.atlas.map_from_odom(),
            frame: self.shared.atlas.frame(),
            warnings: store
                .failure
                .iter()
                .chain(&store.damage)
                .cloned()
                .chain(self.shared.ledger.warnings.latest())
                .collect(),
            store,
        }
    }
}
