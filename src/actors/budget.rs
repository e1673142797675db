//! The time budget of a stage that handles frames, and its way to degrade: it leaves colour out.

use std::time::Duration;

/// Over budget, one frame in this many keeps its colour.
const COLOR_EVERY: u8 = 4;

pub(super) struct FrameBudget {
    limit: Duration,
    /// Frames that are still to go without colour.
    plain_frames: u8,
}

impl FrameBudget {
    pub fn new(limit: Duration) -> Self {
        Self { limit, plain_frames: 0 }
    }

    pub fn allows_color(&self, live: bool) -> bool {
        !live || self.plain_frames == 0
    }

    /// Takes the time that a frame took, and says whether it was over budget.
    pub fn spend(&mut self, time: Duration, live: bool) -> bool {
        let over = live && time > self.limit;
        self.plain_frames = match self.plain_frames {
            0 if over => COLOR_EVERY - 1,
            left => left.saturating_sub(1),
        };
        over
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn over_budget_every_fourth_live_frame_keeps_its_colour() {
        let colored = |live, times: [u64; 10]| {
            let mut budget = FrameBudget::new(Duration::from_millis(10));
            times.map(|time| (u8::from(budget.allows_color(live)), budget.spend(Duration::from_millis(time), live)).0)
        };
        assert_eq!(colored(true, [20, 20, 20, 20, 20, 5, 5, 5, 5, 5]), [1, 0, 0, 0, 1, 0, 0, 0, 1, 1]);
        assert_eq!(colored(false, [20; 10]), [1; 10]);
    }
}
