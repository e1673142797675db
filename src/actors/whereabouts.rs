//! What odometry and tracking show of themselves: their state, and each new pose of the body.

use parking_lot::Mutex;
use tokio::sync::broadcast;

use crate::Pose;
use crate::config::SensorSet;
use crate::odometry::{Fix, Grade};

/// A subscriber that is further behind than this many poses misses the older ones.
const BACKLOG: usize = 1024;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TrackingStatus {
    /// As of the last frame.
    pub grade: Option<Grade>,
    /// The frames of each of [`Grade::ALL`].
    frames: [u64; 3],
    pub sensors: SensorSet,
}

impl TrackingStatus {
    /// The frames of each grade.
    pub fn by_name(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        Grade::ALL.map(Grade::name).into_iter().zip(self.frames)
    }
}

pub(crate) struct Whereabouts {
    pub(super) status: Mutex<TrackingStatus>,
    /// Takes odometry's poses to those that tracking makes of them.
    pub(super) correction: Mutex<Pose>,
    fixes: broadcast::Sender<Fix>,
}

impl Whereabouts {
    pub fn new() -> Self {
        let (status, correction) = (Mutex::default(), Mutex::new(Pose::identity()));
        Self { status, correction, fixes: broadcast::Sender::new(BACKLOG) }
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Fix> {
        self.fixes.subscribe()
    }

    pub(super) fn is_watched(&self) -> bool {
        self.fixes.receiver_count() > 0
    }

    pub(super) fn publish(&self, fix: Fix) {
        // It fails only if nobody listens.
        let _ = self.fixes.send(fix);
    }

    /// Counts a frame.
    pub(super) fn note(&self, grade: Grade) {
        let mut status = self.status.lock();
        status.frames[grade as usize] += 1;
        status.grade = Some(grade);
    }
}
