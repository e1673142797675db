//! Warnings that may come with every frame, logged at a bounded rate.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Of each kind of warning, this many are logged in a window, and the rest are counted.
const LOGGED_A_WINDOW: u64 = 5;
const WINDOW: Duration = Duration::from_secs(10);

struct Kind {
    latest: String,
    window_start: Instant,
    in_window: u64,
}

#[derive(Default)]
pub(crate) struct Warnings(Mutex<BTreeMap<String, Kind>>);

impl Warnings {
    /// The latest of each kind.
    pub fn latest(&self) -> Vec<String> {
        self.0.lock().values().map(|kind| kind.latest.clone()).collect()
    }

    /// Logs a warning, unless its kind has been logged often of late.
    pub fn warn(&self, kind: &str, text: String) {
        let now = Instant::now();
        let mut kinds = self.0.lock();
        let kind = kinds.entry(kind.into()).or_insert(Kind { latest: String::new(), window_start: now, in_window: 0 });
        let mut unlogged = 0;
        if now > kind.window_start + WINDOW {
            unlogged = kind.in_window.saturating_sub(LOGGED_A_WINDOW);
            (kind.window_start, kind.in_window) = (now, 0);
        }
        kind.in_window += 1;
        kind.latest.clone_from(&text);
        let logged = kind.in_window <= LOGGED_A_WINDOW;
        drop(kinds);
        match unlogged {
            0 if logged => tracing::warn!("{text}"),
            0 => {}
            more => tracing::warn!("{text} (and {more} like it before)"),
        }
    }
}
