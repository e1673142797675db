//! The swapping actor: gives the keeper its turns.
//!
//! Its budget is the time between two saves. Over it, saves follow each other with no pause and each covers more. If
//! it cannot make room in time, live frames are shed as `memory`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::stage::{Barrier, Post, Reach, Stage};
use super::{Shared, Work};

/// The least time between two steps while memory is not short.
const PACE: Duration = Duration::from_millis(100);

pub(super) struct Swapping {
    shared: Arc<Shared>,
    last_step: Instant,
}

impl Swapping {
    pub fn new(shared: &Arc<Shared>) -> Self {
        Self { shared: Arc::clone(shared), last_step: Instant::now() }
    }

    fn step(&mut self, save: bool, post: &Post) {
        let (Shared { config, keeper, timings, meshed, .. }, pulse) = (&*self.shared, || post.vitals.beat());
        self.last_step = Instant::now();
        let ((), time) = timings.time(Work::Swap, || {
            post.faults.strike();
            if save && config.store.folder.is_some() {
                // The keeper logs a failure, and shows it in its status.
                let _ = keeper.save(&pulse);
            }
            keeper.step(&pulse);
        });
        if config.store.quota.is_some() {
            // Subscribers are to hear of any submap that the quota has taken.
            meshed.send_modify(|_| ());
        }
        post.vitals.worked(time, time > config.store.save_interval);
    }
}

impl Stage for Swapping {
    const NAME: &'static str = "swapping";
    /// A frame was fused, or shed for want of room.
    type Item = ();

    fn take(&mut self, (): (), post: &Post) {
        if self.shared.keeper.is_pressed() || self.last_step.elapsed() >= PACE {
            self.step(false, post);
        }
    }

    fn pass(&mut self, barrier: Barrier, post: &Post) {
        self.step(barrier.reach == Reach::Settled, post);
    }

    fn alarm(&self) -> Option<Instant> {
        Some(self.last_step + self.shared.keeper.rest())
    }

    fn wake(&mut self, post: &Post) {
        self.step(false, post);
    }
}
