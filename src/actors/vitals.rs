//! How one actor is doing: its pulse, its crashes and its load.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// This many crashes within the window, or with no finished work between them, are a crash loop.
const LOOP_CRASHES: usize = 5;
const LOOP_WINDOW: Duration = Duration::from_secs(10);
/// The wait before a restart. It doubles with each crash in a row.
const FIRST_BACKOFF: Duration = Duration::from_millis(5);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Running,
    CrashLoop,
    Frozen,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::CrashLoop => "crash_loop",
            Self::Frozen => "frozen",
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct ActorStatus {
    pub name: &'static str,
    pub state: State,
    pub queued: usize,
    pub totals: Totals,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub restarts: u64,
    pub overruns: u64,
    pub busy: Duration,
}

struct Record {
    last_beat: Instant,
    latest_crashes: VecDeque<Instant>,
    crashes_in_a_row: usize,
    totals: Totals,
}

pub(super) struct Vitals {
    pub name: &'static str,
    frozen_after: Duration,
    queued: Box<dyn Fn() -> usize + Send + Sync>,
    record: Mutex<Record>,
}

impl Vitals {
    pub fn new(name: &'static str, frozen_after: Duration, queued: impl Fn() -> usize + Send + Sync + 'static) -> Self {
        let record = Record {
            last_beat: Instant::now(),
            latest_crashes: VecDeque::new(),
            crashes_in_a_row: 0,
            totals: Totals::default(),
        };
        Self { name, frozen_after, queued: Box::new(queued), record: Mutex::new(record) }
    }

    pub fn beat(&self) {
        self.record.lock().last_beat = Instant::now();
    }

    /// Records one finished piece of the actor's main work.
    pub fn worked(&self, time: Duration, over_budget: bool) {
        let mut record = self.record.lock();
        record.last_beat = Instant::now();
        record.crashes_in_a_row = 0;
        record.totals.busy += time;
        record.totals.overruns += u64::from(over_budget);
    }

    pub fn crashed(&self) {
        let mut record = self.record.lock();
        record.totals.restarts += 1;
        record.crashes_in_a_row += 1;
        record.latest_crashes.truncate(LOOP_CRASHES - 1);
        record.latest_crashes.push_front(Instant::now());
    }

    pub fn backoff(&self) -> Duration {
        match self.record.lock().crashes_in_a_row {
            0 => Duration::ZERO,
            crashes => (FIRST_BACKOFF * (1 << (crashes - 1).min(16))).min(LONGEST_BACKOFF),
        }
    }

    pub fn state(&self) -> State {
        let record = self.record.lock();
        let crowded = record.latest_crashes.get(LOOP_CRASHES - 1).is_some_and(|crash| crash.elapsed() < LOOP_WINDOW);
        if crowded || record.crashes_in_a_row >= LOOP_CRASHES {
            State::CrashLoop
        } else if record.last_beat.elapsed() > self.frozen_after {
            State::Frozen
        } else {
            State::Running
        }
    }

    /// The messages that wait for it.
    pub fn queued(&self) -> usize {
        (self.queued)()
    }

    pub fn status(&self) -> ActorStatus {
        let (state, queued) = (self.state(), self.queued());
        ActorStatus { name: self.name, state, queued, totals: self.record.lock().totals }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn backoff_doubles_to_a_limit_and_a_crash_loop_ends_only_with_work_and_a_quiet_window() {
        let vitals = Vitals::new("test", Duration::from_secs(1000), || 0);
        let crash = |_| {
            vitals.crashed();
            (vitals.backoff().as_millis(), vitals.state())
        };
        let seen: Vec<_> = (0..80).map(crash).collect();
        assert_eq!(seen[..2], [(5, State::Running), (10, State::Running)]);
        assert_eq!(seen[3..5], [(40, State::Running), (80, State::CrashLoop)]);
        assert_eq!(seen[79].0, 2000);
        vitals.worked(Duration::ZERO, false);
        assert_eq!((vitals.backoff(), vitals.state()), (Duration::ZERO, State::CrashLoop));
        advance(LOOP_WINDOW).await;
        assert_eq!(vitals.state(), State::Running);
    }

    #[tokio::test(start_paused = true)]
    async fn silence_is_frozen_until_the_next_beat() {
        let vitals = Vitals::new("test", Duration::from_secs(3), || 0);
        advance(Duration::from_secs(4)).await;
        assert_eq!(vitals.state(), State::Frozen);
        vitals.beat();
        assert_eq!(vitals.state(), State::Running);
    }
}
