//! Injected faults, to test recovery through the real binary.
//!
//! `VOXELD_FAULTS=ACTOR:KIND:EVERY:TIMES[,...]` makes an actor fail at every so-manyth piece of its work, so many
//! times. KIND is `panic`, or the milliseconds to stall for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::{Error, Result};

const VARIABLE: &str = "VOXELD_FAULTS";

struct Fault {
    /// `None` panics.
    stall: Option<Duration>,
    every: u64,
    times: u64,
}

pub(super) struct Faults {
    faults: Vec<Fault>,
    chances: AtomicU64,
}

impl Faults {
    pub fn from_environment(actor: &str) -> Result<Self> {
        let text = std::env::var(VARIABLE).unwrap_or_default();
        let parse = |entry: &str| {
            let [kind, every, times] = *entry.split(':').collect::<Vec<_>>() else { return None };
            let stall = if kind == "panic" { None } else { Some(Duration::from_millis(kind.parse().ok()?)) };
            Some(Fault { stall, every: every.parse().ok()?, times: times.parse().ok()? })
        };
        let own = text.split(',').filter_map(|entry| entry.strip_prefix(actor)?.strip_prefix(':'));
        let unreadable =
            || Error::input(VARIABLE, format_args!("cannot read {text:?}"), "write ACTOR:panic:EVERY:TIMES");
        Ok(Self { faults: own.map(parse).collect::<Option<_>>().ok_or_else(unreadable)?, chances: AtomicU64::new(0) })
    }

    /// Called with a piece of work in hand.
    pub fn strike(&self) {
        let chance = self.chances.fetch_add(1, Relaxed) + 1;
        for fault in
            self.faults.iter().filter(|fault| chance.is_multiple_of(fault.every) && chance / fault.every <= fault.times)
        {
            std::thread::sleep(fault.stall.expect("a panic injected through VOXELD_FAULTS"));
        }
    }
}
