//! The meshing actor: brings the submaps' patches up to date with their voxels, and the distance field round the robot
//! with its space. In between, it regularises finished submaps.
//!
//! Over its budget it waits longer between updates, and each update then covers more frames.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::{Pace, Shared, Work, threads};
use crate::atlas::Smoothing;
use crate::{Result, Stamp};

/// The wait before voxels that could not be read are asked for again.
const RETRY: Duration = Duration::from_secs(1);

/// Integration's note that a frame is in the map.
pub(super) struct Fused {
    pub stamp: Stamp,
    pub arrived: Instant,
}

/// `None` says that a submap has come whole, or been merged into.
pub(super) type Note = Option<Fused>;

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
    smoothing: Option<Smoothing>,
    /// When the next spell of regularising is due, if there may be any to do.
    smooth_at: Option<Instant>,
    backend: flume::Sender<Flow<()>>,
    swapping: flume::Sender<Flow<()>>,
}

impl Meshing {
    pub fn new(shared: &Arc<Shared>, pace: Pace, [backend, swapping]: [flume::Sender<Flow<()>>; 2]) -> Result<Self> {
        let (threads, not_before) = (threads::in_background("mesh")?, Instant::now());
        let behind = shared.atlas.submaps().iter().any(|submap| submap.settled().is_none());
        shared.meshed.send_replace(Meshed { frames: (!behind).then_some(0), stamp: None });
        let (waiting, smoothing, smooth_at) = Default::default();
        Ok(Self {
            shared: Arc::clone(shared),
            pace,
            threads,
            waiting,
            behind,
            not_before,
            smoothing,
            smooth_at,
            backend,
            swapping,
        })
    }

    fn update_at(&self) -> Option<Instant> {
        (self.behind || !self.waiting.is_empty()).then_some(self.not_before)
    }

    fn update(&mut self, active_too: bool, post: &Post) {
        let (Shared { config, atlas, keeper, field, ledger, timings, meshed, .. }, start) =
            (&*self.shared, Instant::now());
        (self.not_before, self.behind) = (start + config.live.mesh_interval, true);
        let (frames, stamp) = (ledger.counts().integrated, self.waiting.last().map(|frame| frame.stamp));
        let (outcome, mut time) = timings.time(Work::Mesh, || {
            post.faults.strike();
            let (to_smooth, room) = (config.regularize.enabled, keeper.budget.window());
            self.threads.install(|| atlas.update_mesh(active_too, to_smooth, room, &|| post.vitals.beat()))
        });
        if let Err(error) = outcome {
            self.not_before = start + RETRY;
            return ledger.warnings.warn("meshing", format!("the live mesh lags behind: {error}"));
        }
        self.behind = false;
        if active_too {
            meshed.send_modify(|old| *old = Meshed { frames: Some(frames), stamp: stamp.or(old.stamp) });
            self.waiting.drain(..).for_each(|frame| timings.offered(frame.arrived));
            // If the disk fails, a query will say so.
            time += timings.time(Work::Esdf, || field.follow_robot()).1;
        }
        self.smooth_at = self.smooth_at.or(config.regularize.enabled.then_some(start));

        let over = self.pace == Pace::Live && time > config.live.meshing_budget;
        if over {
            // The rest grows with the overrun, so meshing takes about half of the time at the most.
            self.not_before = self.not_before.max(start + (2 * time - config.live.meshing_budget).min(time + RETRY));
        }
        post.vitals.worked(time, over);
    }

    /// Regularises until nothing is left or `budget` is spent, and then rests for as long.
    fn smooth(&mut self, budget: Duration, post: &Post) {
        let Shared { config, atlas, keeper, ledger, timings, meshed, .. } = &*self.shared;
        let start = Instant::now();
        let spell = || -> Result<bool> {
            loop {
                let next = || Smoothing::next(atlas, keeper.budget.window());
                let Some(mut smoothing) = self.smoothing.take().map_or_else(next, |it| Ok(Some(it)))? else {
                    return Ok(false);
                };
                let settled = smoothing.step(atlas, config.regularize.strength)?;
                self.smoothing = (!settled).then_some(smoothing);
                post.vitals.beat();
                if start.elapsed() >= budget {
                    return Ok(true);
                }
            }
        };
        let (more, time) = timings.time(Work::Regularize, || self.threads.install(spell));
        meshed.send_modify(|_| ());
        post.vitals.worked(time, false);
        self.smooth_at = more.map(|more| more.then(|| start + 2 * time)).unwrap_or_else(|error| {
            ledger.warnings.warn("meshing", format!("regularising waits: {error}"));
            Some(start + RETRY)
        });
    }
}

impl Stage for Meshing {
    const NAME: &'static str = "meshing";
    type Item = Note;

    fn take(&mut self, note: Note, _: &Post) {
        // The notes only time the frames. If updates keep failing, they need not pile up.
        self.waiting.truncate(super::SMALL_MESSAGES);
        if self.pace == Pace::Live {
            self.behind |= note.is_none();
            self.waiting.extend(note);
        }
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        if barrier.reach == Reach::End {
            // The last merges come before the last mesh.
            let (end, passed) = Barrier::new(Reach::End);
            post.send(&self.backend, Flow::Barrier(end));
            post.wait(&passed);
        }
        if barrier.reach == Reach::Reset {
            self.waiting.clear();
            self.smoothing = None;
            self.shared.meshed.send_modify(|meshed| meshed.stamp = None);
        }
        self.update(barrier.reach != Reach::Settled, post);
        if self.pace == Pace::Lossless && self.smooth_at.is_some() {
            self.smooth(Duration::MAX, post);
        }
        match barrier.reach {
            Reach::Settled => post.send(&self.backend, Flow::Barrier(barrier)),
            Reach::Swapped => post.send(&self.swapping, Flow::Barrier(barrier)),
            _ => {}
        }
    }

    fn alarm(&self) -> Option<Instant> {
        self.update_at().into_iter().chain(self.smooth_at).min()
    }

    fn wake(&mut self, post: &Post) {
        match self.update_at().is_some_and(|due| due <= Instant::now()) || self.smooth_at.is_none() {
            true => self.update(true, post),
            false => self.smooth(self.shared.config.live.regularize_budget, post),
        }
    }
}
