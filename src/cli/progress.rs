//! Progress of long work: a bar on a terminal, else a line in the log now and then.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

use crate::frame::Reading;

const LOG_INTERVAL: Duration = Duration::from_secs(5);

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// From here on, progress is shown only in the log.
pub(super) fn hide_bars() {
    BARS.set_draw_target(indicatif::ProgressDrawTarget::hidden());
}

/// Standard error, written so that a bar stays whole below it.
pub(super) struct AboveBar;

impl Write for AboveBar {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        BARS.suspend(|| io::stderr().write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

pub(super) struct Progress {
    bar: ProgressBar,
    logged: Mutex<Instant>,
}

impl Progress {
    pub fn new(doing: &'static str) -> Self {
        let style =
            ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len} frames, {eta} left").expect("it is valid");
        let bar = ProgressBar::no_length().with_style(style).with_message(doing).with_finish(ProgressFinish::AndClear);
        Self { bar: BARS.add(bar), logged: Mutex::new(Instant::now()) }
    }

    pub fn show(&self, done: usize, total: usize) {
        self.bar.set_length(total as u64);
        self.bar.set_position(done as u64);
        let mut logged = self.logged.lock();
        if self.bar.is_hidden() && logged.elapsed() > LOG_INTERVAL {
            *logged = Instant::now();
            tracing::info!("{}: {done} of {total} frames", self.bar.message());
        }
    }

    /// Passes readings through, and counts their frames toward `total`.
    pub fn follow(self, readings: impl Iterator<Item = Reading>, total: usize) -> impl Iterator<Item = Reading> {
        let mut done = 0;
        readings.inspect(move |reading| {
            done += usize::from(reading.as_ref().map_or(true, |measurement| measurement.frame().is_some()));
            self.show(done, total);
        })
    }
}
