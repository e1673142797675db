//! A reading of the whole pipeline at one moment.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::board::MeshSize;
use super::vitals::{ActorStatus, State};
use super::{FrameCounts, Pipeline};

#[derive(Clone, Debug)]
pub(crate) struct Status {
    pub uptime: Duration,
    pub healthy: bool,
    pub paused: bool,
    /// With the angles that each spans, across and down.
    pub sensors: Vec<(String, [f64; 2])>,
    pub frames: FrameCounts,
    pub actors: Vec<ActorStatus>,
    pub submaps: usize,
    pub bricks: usize,
    pub mesh: MeshSize,
    pub warnings: Vec<String>,
}

impl Pipeline {
    /// False once it drains.
    pub fn takes_frames(&self) -> bool {
        !self.room.is_closed()
    }

    pub fn is_healthy(&self) -> bool {
        self.vitals.iter().all(|vitals| vitals.state() == State::Running)
    }

    pub fn status(&self) -> Status {
        let (submaps, bricks) = self.shared.atlas.size();
        Status {
            uptime: self.shared.started.elapsed(),
            healthy: self.is_healthy(),
            paused: self.shared.paused.load(Relaxed),
            sensors: self.shared.sensors.lock().clone().into_iter().collect(),
            frames: self.shared.ledger.counts(),
            actors: self.vitals.iter().map(|vitals| vitals.status()).collect(),
            submaps,
            bricks,
            mesh: self.shared.board.size(),
            warnings: self.shared.ledger.warnings.latest(),
        }
    }
}
