//! The meshing actor: brings the submaps' patches up to date with their voxels.
//!
//! Over its budget it waits longer between updates, and each update then covers more frames.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::{Pace, Shared, Work, threads};
use crate::{Result, Stamp};

/// The wait before voxels that could not be read are asked for again.
const RETRY: Duration = Duration::from_secs(1);

/// Integration's note that a frame is in the map.
pub(super) struct Fused {
    pub stamp: Stamp,
    pub arrived: Instant,
}

/// What the patches show.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Meshed {
    /// They hold at least this many of this run's frames. `None` until they hold all of earlier runs.
    pub frames: Option<u64>,
    /// The stamp of the last of them.
    pub stamp: Option<Stamp>,
}

pub(super) struct Meshing {
    shared: Arc<Shared>,
    pace: Pace,
    threads: rayon::ThreadPool,
    /// The frames that the next update will show.
    waiting: Vec<Fused>,
    /// An update is owed though no frame asks for one: the first, or one that failed.
    behind: bool,
    not_before: Instant,
    swapping: flume::Sender<Flow<()>>,
}

impl Meshing {
    pub fn new(shared: &Arc<Shared>, pace: Pace, swapping: flume::Sender<Flow<()>>) -> Result<Self> {
        let (threads, not_before) = (threads::in_background("mesh")?, Instant::now());
        let behind = shared.atlas.submaps().iter().any(|submap| submap.settled().is_none());
        shared.meshed.send_replace(Meshed { frames: (!behind).then_some(0), stamp: None });
        Ok(Self { shared: Arc::clone(shared), pace, threads, waiting: Vec::new(), behind, not_before, swapping })
    }

    fn update(&mut self, active_too: bool, post: &Post) {
        let (Shared { config, atlas, keeper, ledger, timings, meshed, .. }, start) = (&*self.shared, Instant::now());
        (self.not_before, self.behind) = (start + config.live.mesh_interval, true);
        let (frames, stamp) = (ledger.counts().integrated, self.waiting.last().map(|frame| frame.stamp));
        let (outcome, time) = timings.time(Work::Mesh, || {
            post.faults.strike();
            self.threads.install(|| atlas.update_mesh(active_too, keeper.budget.window(), &|| post.vitals.beat()))
        });
        if let Err(error) = outcome {
            self.not_before = start + RETRY;
            return ledger.warnings.warn("meshing", format!("the live mesh lags behind: {error}"));
        }
        self.behind = false;
        if active_too {
            meshed.send_modify(|old| *old = Meshed { frames: Some(frames), stamp: stamp.or(old.stamp) });
            self.waiting.drain(..).for_each(|frame| timings.offered(frame.arrived));
        }

        let over = self.pace == Pace::Live && time > config.live.meshing_budget;
        if over {
            // The rest grows with the overrun, so meshing takes about half of the time at the most.
            self.not_before = self.not_before.max(start + (2 * time - config.live.meshing_budget).min(time + RETRY));
        }
        post.vitals.worked(time, over);
    }
}

impl Stage for Meshing {
    const NAME: &'static str = "meshing";
    type Item = Fused;

    fn take(&mut self, frame: Fused, _: &Post) {
        // The notes only time the frames. If updates keep failing, they need not pile up.
        self.waiting.truncate(super::SMALL_MESSAGES);
        if self.pace == Pace::Live {
            self.waiting.push(frame);
        }
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        if barrier.reach == Reach::Reset {
            self.waiting.clear();
            self.shared.meshed.send_modify(|meshed| meshed.stamp = None);
        }
        self.update(barrier.reach != Reach::Settled, post);
        if matches!(barrier.reach, Reach::Settled | Reach::Swapped) {
            post.send(&self.swapping, Flow::Barrier(barrier));
        }
    }

    fn alarm(&self) -> Option<Instant> {
        (self.behind || !self.waiting.is_empty()).then_some(self.not_before)
    }

    fn wake(&mut self, post: &Post) {
        self.update(true, post);
    }
}
