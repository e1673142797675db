//! The time budgets of the stages that handle frames, and their ways to degrade.

use std::time::Duration;

/// Over budget, one frame in this many is dealt with in full.
const FULL_EVERY: u8 = 4;

/// Over it, most frames get less work: no colour, half the size, no ray cast or no free space.
pub(super) struct FrameBudget {
    limit: Duration,
    /// Frames that are still to get less.
    plain_frames: u8,
}

impl FrameBudget {
    pub fn new(limit: Duration) -> Self {
        Self { limit, plain_frames: 0 }
    }

    pub fn allows_all(&self, live: bool) -> bool {
        !live || self.plain_frames == 0
    }

    /// Takes the time that a frame took, and says whether it was over budget. So it is if its stage is `behind`, since
    /// frames may come faster than the budget foresees.
    pub fn spend(&mut self, time: Duration, behind: bool, live: bool) -> bool {
        let over = live && (behind || time > self.limit);
        self.plain_frames = match self.plain_frames {
            0 if over => FULL_EVERY - 1,
            left => left.saturating_sub(1),
        };
        over
    }
}

/// Over it, clouds are thinned.
pub(super) struct CloudBudget {
    limit: Duration,
    share: f32,
}

impl CloudBudget {
    pub fn new(limit: Duration) -> Self {
        Self { limit, share: 1.0 }
    }

    /// Of the next cloud's points.
    pub fn share(&self, live: bool) -> f32 {
        if live { self.share } else { 1.0 }
    }

    /// Takes the time that a cloud took, and says whether it was over budget.
    pub fn spend(&mut self, time: Duration, live: bool) -> bool {
        if live {
            // One slow frame is no reason to lose most of the next.
            self.share = (self.share * self.limit.div_duration_f32(time).clamp(0.7, 1.1)).clamp(0.1, 1.0);
        }
        live && time > self.limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn live_clouds_are_thinned_until_they_fit_and_no_longer() {
        let mut budget = CloudBudget::new(Duration::from_millis(60));
        let mut share_at = |whole: f32| {
            (0..40).for_each(|_| _ = budget.spend(Duration::from_secs_f32(whole * budget.share(true)), true));
            assert_eq!(budget.share(false), 1.0);
            (budget.share(true) * 100.0).round()
        };
        assert_eq!([0.05, 0.15, 9.0, 0.05].map(&mut share_at), [100.0, 40.0, 10.0, 100.0]);
    }

    #[test]
    fn over_budget_every_fourth_live_frame_keeps_its_colour() {
        let colored = |live, times: [u64; 10]| {
            let mut budget = FrameBudget::new(Duration::from_millis(10));
            times.map(|time| {
                (u8::from(budget.allows_all(live)), budget.spend(Duration::from_millis(time), time == 0, live)).0
            })
        };
        assert_eq!(colored(true, [20, 20, 20, 20, 20, 5, 5, 5, 5, 5]), [1, 0, 0, 0, 1, 0, 0, 0, 1, 1]);
        // A time of 0 stands for a stage that is behind.
        assert_eq!(colored(true, [5, 0, 0, 0, 0, 0, 5, 5, 5, 5]), [1, 1, 0, 0, 0, 1, 0, 0, 0, 1]);
        assert_eq!([[20; 10], [0; 10]].map(|times| colored(false, times)), [[1; 10]; 2]);
    }
}
