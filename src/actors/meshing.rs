//! The meshing actor: brings the board's patches up to date with the atlas.
//!
//! Over its budget it waits longer between updates, and each update then covers more frames.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::board::{Board, EncodedPatch, Progress};
use super::stage::{Barrier, Post, Stage};
use super::{Pace, Shared, Work};
use crate::atlas::Atlas;
use crate::mesh::{Patch, mesh_bricks, stale_patches};
use crate::{Error, Result, Stamp};

/// Integration's note that a frame is in the map.
pub(super) struct Fused {
    pub stamp: Stamp,
    pub arrived: Instant,
    pub ended_submap: bool,
}

/// Remembers how far the board has followed the atlas, so that an interrupted update is simply done again.
#[derive(Default)]
struct Remesher {
    /// The submaps before this one are finished and meshed.
    submap: usize,
    revision: u64,
}

impl Remesher {
    fn update(&mut self, atlas: &Atlas, board: &Board) {
        let first = self.submap;
        for (number, submap) in (first..).zip(atlas.submaps_from(first)) {
            let volume = submap.snapshot();
            let keys = stale_patches(&volume, if number == self.submap { self.revision } else { 0 });
            let encode =
                |patch: &Patch| (!patch.triangles.is_empty()).then(|| EncodedPatch::new(Bytes::from(patch.encode())));
            let patches = mesh_bricks(&volume, &keys, encode);
            board.publish(&submap, &volume, keys.into_iter().zip(patches));
            (self.submap, self.revision) = (number, volume.revision());
        }
    }
}

pub(super) struct Meshing {
    shared: Arc<Shared>,
    pace: Pace,
    /// Its own threads, of lower priority, so that a frame never queues behind an update.
    pool: rayon::ThreadPool,
    remesher: Remesher,
    /// The frames that the next update will show.
    waiting: Vec<Fused>,
    not_before: Instant,
}

impl Meshing {
    pub fn new(shared: &Arc<Shared>, pace: Pace) -> Result<Self> {
        let pool =
            rayon::ThreadPoolBuilder::new().thread_name(|n| format!("mesh-{n}")).start_handler(|_| yield_to_frames());
        let pool =
            pool.build().map_err(|error| Error::other(format_args!("cannot start the meshing threads: {error}")))?;
        let (remesher, not_before) = (Remesher::default(), Instant::now());
        Ok(Self { shared: Arc::clone(shared), pace, pool, remesher, waiting: Vec::new(), not_before })
    }

    fn update(&mut self, post: &Post) {
        let (Shared { config, atlas, board, ledger, timings, .. }, start) = (&*self.shared, Instant::now());
        self.not_before = start + config.live.mesh_interval;
        let progress =
            Progress { frames: ledger.counts().integrated, stamp: self.waiting.last().map(|frame| frame.stamp) };
        let ((), time) = timings.time(Work::Mesh, || {
            post.faults.strike();
            self.pool.install(|| self.remesher.update(atlas, board));
        });
        board.announce(progress);
        self.waiting.drain(..).for_each(|frame| timings.offered(frame.arrived));

        let over = self.pace == Pace::Live && time > config.live.meshing_budget;
        if over {
            // The rest grows with the overrun, so meshing takes about half of the time at the most.
            self.not_before = self.not_before.max(start + 2 * time - config.live.meshing_budget);
        }
        post.vitals.worked(time, over);
    }
}

/// Lowers the calling thread's priority. Only Linux has one for each thread.
fn yield_to_frames() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(5);
}

impl Stage for Meshing {
    const NAME: &'static str = "meshing";
    type Item = Fused;

    fn take(&mut self, frame: Fused, _: &Post) {
        // The notes only time the frames. If updates keep failing, they need not pile up.
        self.waiting.truncate(super::SMALL_MESSAGES);
        if self.pace == Pace::Live || frame.ended_submap {
            self.waiting.push(frame);
        }
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        if barrier.reach == super::Reach::Reset {
            self.remesher = Remesher::default();
            self.shared.board.clear();
        }
        self.update(post);
    }

    fn alarm(&self) -> Option<Instant> {
        (!self.waiting.is_empty()).then_some(self.not_before)
    }

    fn wake(&mut self, post: &Post) {
        self.update(post);
    }
}
