//! Plays readings at a multiple of their own pace.

use std::time::{Duration, Instant};

use crate::Measurement;
use crate::frame::Reading;

/// Reads on a thread of its own, and offers each frame or sample when it is due. `speed` is seconds of stamps a second; at 0,
/// frames are offered as fast as they are taken. It ends when the receiver is dropped.
pub(super) fn play(readings: impl Iterator<Item = Reading> + Send + 'static, speed: f64) -> flume::Receiver<Reading> {
    let (sender, receiver) = flume::bounded(2);
    std::thread::spawn(move || {
        let mut start = None;
        for reading in readings {
            if let Some(stamp) = reading.as_ref().ok().and_then(Measurement::stamp).filter(|_| speed > 0.0) {
                let (began, first) = *start.get_or_insert((Instant::now(), stamp));
                let due = Duration::try_from_secs_f64(stamp.since(first) / speed).unwrap_or_default();
                std::thread::sleep(due.saturating_sub(began.elapsed()));
            }
            if sender.send(reading).is_err() {
                break;
            }
        }
    });
    receiver
}
