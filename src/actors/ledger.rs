//! Accounts for every frame: received = integrated + dropped, each drop under a named reason.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::Mutex;
use serde::Serialize;

use super::tracking::Clue;
use super::{Pace, Warnings};
use crate::frame::DroppedPoints;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DropReason {
    /// The message or an image could not be read.
    Invalid,
    NoCalibration,
    NoPose,
    /// Its pose could not be estimated.
    Lost,
    /// No reading lies within range.
    NoDepth,
    /// Its stamp is not after that of the frame before.
    Late,
    /// A queue was full.
    Overload,
    /// The map could not be swapped out in time, or at all.
    Memory,
    /// The map has reached its quota on disk.
    Quota,
    /// An actor panicked with it in hand.
    Crash,
    Paused,
    Shutdown,
}

impl DropReason {
    pub const ALL: [Self; 12] = [
        Self::Invalid,
        Self::NoCalibration,
        Self::NoPose,
        Self::Lost,
        Self::NoDepth,
        Self::Late,
        Self::Overload,
        Self::Memory,
        Self::Quota,
        Self::Crash,
        Self::Paused,
        Self::Shutdown,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::NoCalibration => "no_calibration",
            Self::NoPose => "no_pose",
            Self::Lost => "lost",
            Self::NoDepth => "no_depth",
            Self::Late => "late",
            Self::Overload => "overload",
            Self::Memory => "memory",
            Self::Quota => "quota",
            Self::Crash => "crash",
            Self::Paused => "paused",
            Self::Shutdown => "shutdown",
        }
    }
}

/// What became of the frames.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FrameCounts {
    /// Those that came in. Any that are neither integrated nor dropped are still on their way.
    pub received: u64,
    /// Those in the map.
    pub integrated: u64,
    /// The others, by reason, such as `no_pose` or `overload`.
    pub dropped: BTreeMap<String, u64>,
}

impl Display for FrameCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} frames integrated", self.integrated, self.received)?;
        self.dropped.iter().try_for_each(|(reason, count)| write!(f, ", {count} dropped as {reason}"))
    }
}

/// The pipeline's totals and its latest warnings.
#[derive(Default)]
pub(crate) struct Ledger {
    counts: Mutex<FrameCounts>,
    pub dropped_points: Mutex<DroppedPoints>,
    pub warnings: Warnings,
}

impl Ledger {
    pub fn counts(&self) -> FrameCounts {
        self.counts.lock().clone()
    }
}

/// Tells a sender what is wrong with one of its items.
#[derive(Clone, Debug)]
pub(crate) struct Notice {
    pub request: u64,
    pub dropped: Option<DropReason>,
    pub text: String,
}

/// One sender's stream of items. It lives until the last of them is dealt with.
pub(crate) struct Feed {
    pub pace: Pace,
    /// When the sender said that nothing more comes.
    pub ended: OnceLock<Instant>,
    ledger: Arc<Ledger>,
    counts: Arc<Mutex<FrameCounts>>,
    notices: flume::Sender<Notice>,
}

/// The sender's end of a [`Feed`].
pub(crate) struct Receipts {
    /// Disconnects once the feed is dropped and all its frames are accounted for.
    pub notices: flume::Receiver<Notice>,
    counts: Arc<Mutex<FrameCounts>>,
}

impl Receipts {
    pub fn counts(&self) -> FrameCounts {
        self.counts.lock().clone()
    }
}

impl Feed {
    pub(super) fn open(ledger: &Arc<Ledger>, pace: Pace) -> (Arc<Self>, Receipts) {
        let ((sender, notices), counts) = (flume::bounded(64), Arc::<Mutex<FrameCounts>>::default());
        let feed = Self {
            pace,
            ended: OnceLock::new(),
            ledger: Arc::clone(ledger),
            counts: Arc::clone(&counts),
            notices: sender,
        };
        (Arc::new(feed), Receipts { notices, counts })
    }

    pub fn origin(self: &Arc<Self>, request: u64) -> Origin {
        Origin { feed: Arc::clone(self), request, arrived: Instant::now() }
    }

    /// Counts a frame as received.
    pub(super) fn admit(self: &Arc<Self>, request: u64) -> Ticket {
        self.count(|counts| counts.received += 1);
        Ticket { origin: self.origin(request), clue: None, behind: false, open: true }
    }

    fn count(&self, change: impl Fn(&mut FrameCounts)) {
        change(&mut self.ledger.counts.lock());
        change(&mut self.counts.lock());
    }
}

/// Where and when an item came from.
#[derive(Clone)]
pub(crate) struct Origin {
    pub feed: Arc<Feed>,
    request: u64,
    pub arrived: Instant,
}

impl Origin {
    /// Logs a fault that costs no frame, and tells the sender.
    pub fn warn(&self, kind: &'static str, text: impl Display) {
        self.feed.ledger.warnings.warn(kind, text.to_string());
        self.tell(None, text);
    }

    fn tell(&self, dropped: Option<DropReason>, text: impl Display) {
        let _ = self.feed.notices.try_send(Notice { request: self.request, dropped, text: text.to_string() });
    }
}

/// Travels with a frame and counts it exactly once, even if the actor that holds it panics.
pub(super) struct Ticket {
    pub origin: Origin,
    /// From the odometry actor to the tracking actor, where poses are estimated.
    pub clue: Option<Box<Clue>>,
    /// Other frames waited behind it at an earlier stage.
    pub behind: bool,
    open: bool,
}

impl Ticket {
    pub fn is_live(&self) -> bool {
        self.origin.feed.pace == Pace::Live
    }

    pub fn integrated(mut self) {
        self.open = false;
        self.origin.feed.count(|counts| counts.integrated += 1);
    }

    pub fn drop_for(mut self, reason: DropReason, why: impl Display) {
        self.close(reason, why);
    }

    /// Drops the frame because the queue before `actor` is full.
    pub fn shed(self, actor: &str) {
        let mend = "send fewer or smaller frames, or raise volume.voxel";
        self.drop_for(DropReason::Overload, format_args!("{actor} does not keep up and its queue is full; {mend}"));
    }

    fn close(&mut self, reason: DropReason, why: impl Display) {
        self.open = false;
        self.origin.feed.count(|counts| *counts.dropped.entry(reason.name().into()).or_default() += 1);
        self.origin.feed.ledger.warnings.warn(reason.name(), format!("frame dropped as {}: {why}", reason.name()));
        self.origin.tell(Some(reason), why);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        match (self.open, std::thread::panicking()) {
            (false, _) => {}
            (true, true) => self.close(DropReason::Crash, "an actor panicked on it and is restarted"),
            (true, false) => self.close(DropReason::Shutdown, "the mapper or the stream is stopping"),
        }
    }
}
