//! The backend actor: takes finished submaps into the graph, and hands the fusion actor those to merge.
//!
//! It waits for each merge, so that no pose moves under one. Live, it has the lowest priority. While submaps queue
//! it hurries, and leaves merges for later.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::fusion::Order;
use super::meshing::Note;
use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::{Pace, Shared, Work, threads};
use crate::Result;
use crate::atlas::Pulse;
use crate::backend::{Backend as Engine, GraphSize};

/// With so many submaps waiting, a live backend hurries.
const BEHIND: u64 = 4;
/// The wait after a failure.
const RETRY: Duration = Duration::from_secs(1);
/// A live daemon that stops catches up for at most this long. The next run does the rest.
const FAREWELL: Duration = Duration::from_secs(10);

pub(super) struct Backend {
    shared: Arc<Shared>,
    pace: Pace,
    engine: Engine,
    threads: rayon::ThreadPool,
    /// When to look for work, if there may be any.
    due: Option<Instant>,
    fusion: flume::Sender<Flow<Order>>,
    meshing: flume::WeakSender<Flow<Note>>,
}

impl Backend {
    pub fn new(
        shared: &Arc<Shared>,
        pace: Pace,
        fusion: flume::Sender<Flow<Order>>,
        meshing: &flume::Sender<Flow<Note>>,
    ) -> Result<Self> {
        let engine = Engine::new(Arc::clone(&shared.atlas), &shared.config);
        let (threads, due) = (threads::in_idle_time("backend")?, (pace == Pace::Live).then(Instant::now));
        Ok(Self { shared: Arc::clone(shared), pace, engine, threads, due, fusion, meshing: meshing.downgrade() })
    }

    fn work<T: Send>(&mut self, post: &Post, task: impl FnOnce(&mut Engine, Pulse) -> Result<T> + Send) -> Result<T> {
        let (shared, engine) = (&self.shared, &mut self.engine);
        let (outcome, time) =
            shared.timings.time(Work::Backend, || self.threads.install(|| task(engine, &|| post.vitals.beat())));
        post.vitals.worked(time, false);
        *shared.solve_time.lock() = self.engine.solve_time;
        outcome.inspect_err(|error| shared.ledger.warnings.warn("backend", format!("the backend lags behind: {error}")))
    }

    /// False if there was nothing to take in.
    fn step(&mut self, post: &Post) -> Result<bool> {
        self.engine.hurried = self.pace == Pace::Live && GraphSize::of(&self.shared.atlas).waiting >= BEHIND;
        let worked = self.work(post, |engine, pulse| engine.step(&|| post.faults.strike(), pulse))?;
        self.shared.meshed.send_if_modified(|_| worked);
        Ok(worked)
    }

    /// False if none was made.
    fn merge(&mut self, over: bool, post: &Post) -> Result<bool> {
        let wanted = self.shared.config.submap.fuse && !self.shared.config.uplink.linked && !self.engine.hurried;
        let Some(pair) =
            self.work(post, |engine, pulse| if wanted { engine.next_merge(over, pulse) } else { Ok(None) })?
        else {
            return Ok(false);
        };
        let (barrier, passed) = Barrier::new(Reach::Fused);
        post.send(&self.fusion, Flow::Item((pair.clone(), barrier)));
        post.wait(&passed);
        let merged = pair[1].situation().host.is_some();
        if merged && self.pace == Pace::Live {
            // If its queue is full, the notes in it will wake it.
            self.meshing.upgrade().map(|meshing| meshing.try_send(Flow::Item(None)));
        }
        Ok(merged)
    }

    /// All that there is to do, in an order that does not depend on how much that is.
    fn catch_up(&mut self, over: bool, post: &Post) -> Result<()> {
        let start = Instant::now();
        while (self.pace == Pace::Lossless || start.elapsed() < FAREWELL) && self.step(post)? {
            while self.pace == Pace::Lossless && self.merge(false, post)? {}
        }
        while over && self.pace == Pace::Lossless && self.merge(true, post)? {}
        Ok(())
    }
}

impl Stage for Backend {
    const NAME: &'static str = "backend";
    /// A submap has ended, or a link was given.
    type Item = ();

    fn take(&mut self, (): (), _: &Post) {
        self.due.get_or_insert_with(Instant::now);
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        // What fails is logged, and tried again with the next submap.
        let _ = self.catch_up(barrier.reach == Reach::End, post);
        post.send(&self.fusion, Flow::Barrier(barrier));
    }

    fn alarm(&self) -> Option<Instant> {
        self.due
    }

    fn wake(&mut self, post: &Post) {
        self.shared.backend_busy.store(true, SeqCst);
        self.due = match self.step(post).and_then(|worked| Ok(self.merge(false, post)? || worked)) {
            Ok(more) => more.then(Instant::now),
            Err(_) => Some(Instant::now() + RETRY),
        };
        self.shared.backend_busy.store(self.due.is_some(), SeqCst);
    }
}
