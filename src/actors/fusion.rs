//! The fusion actor: merges the submaps that the backend names.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::stage::{Barrier, Flow, Post, Reach, Stage};
use super::{Pace, Shared, Work, threads};
use crate::Result;
use crate::atlas::{Rebuff, Submap};
use crate::paging::Patience;
use crate::store::Lease;

/// A merge that is kept waiting for so long is given up, and made again later: live, and on a recording.
const PATIENCE: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(300)];

/// A host and its guest. The barrier is dropped when the order is dealt with.
pub(super) type Order = ([Arc<Submap>; 2], Barrier);

pub(super) struct Fusion {
    shared: Arc<Shared>,
    pace: Pace,
    threads: rayon::ThreadPool,
    swapping: flume::Sender<Flow<()>>,
}

impl Fusion {
    pub fn new(shared: &Arc<Shared>, pace: Pace, swapping: flume::Sender<Flow<()>>) -> Result<Self> {
        Ok(Self { shared: Arc::clone(shared), pace, threads: threads::in_idle_time("merge")?, swapping })
    }

    fn merge(&self, pair: &[Arc<Submap>; 2], post: &Post) -> Result<()> {
        let (Shared { atlas, keeper, .. }, pulse) = (&*self.shared, || post.vitals.beat());
        post.faults.strike();
        let room = Lease { keeper, patience: Patience::Wait, pulse: &pulse };
        let mut merge =
            self.threads.install(|| atlas.prepare_merge(pair.each_ref(), (&room, keeper.budget.window()), &pulse))?;
        let start = Instant::now();
        while let Err(Rebuff::Busy(unmade)) = atlas.commit(merge)? {
            if start.elapsed() > PATIENCE[usize::from(self.pace == Pace::Lossless)] {
                break;
            }
            merge = *unmade;
            pulse();
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}

impl Stage for Fusion {
    const NAME: &'static str = "fusion";
    type Item = Order;

    fn take(&mut self, (pair, _done): Order, post: &Post) {
        let (outcome, time) = self.shared.timings.time(Work::Fusion, || self.merge(&pair, post));
        if let Err(error) = outcome {
            self.shared.ledger.warnings.warn("fusion", format!("two submaps stay apart for now: {error}"));
        }
        post.vitals.worked(time, false);
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        if barrier.reach == Reach::Settled {
            post.send(&self.swapping, Flow::Barrier(barrier));
        }
    }
}
