//! Tells a late message from a clock that has jumped back.

use crate::Stamp;

/// This many rising stamps in a row behind the newest are a new clock.
const JUMP_RUN: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// The newest so far. Any that were behind were late.
    Ahead,
    /// The newest stamp once more.
    Same,
    /// Starts a run behind the newest. Any that were behind were late.
    FirstBehind,
    StillBehind,
    /// This and the run before it are on a new clock.
    Jumped,
}

#[derive(Default)]
pub(crate) struct Clock {
    newest: Option<Stamp>,
    /// The last stamp and the length of a run behind the newest.
    run: Option<(Stamp, u8)>,
}

impl Clock {
    pub fn order(&mut self, stamp: Stamp) -> Order {
        let length = self.run.filter(|&(last, _)| stamp > last).map_or(1, |(_, length)| length + 1);
        let order = match (Some(stamp).cmp(&self.newest), length) {
            (std::cmp::Ordering::Greater, _) => Order::Ahead,
            (_, JUMP_RUN) => Order::Jumped,
            (std::cmp::Ordering::Equal, _) => return Order::Same,
            (_, 1) => Order::FirstBehind,
            _ => Order::StillBehind,
        };
        match order {
            Order::Ahead | Order::Jumped => *self = Self { newest: Some(stamp), run: None },
            _ => self.run = Some((stamp, length)),
        }
        order
    }
}

#[cfg(test)]
mod tests {
    use super::Order::*;
    use super::*;

    #[test]
    fn a_lone_old_stamp_is_late_and_a_run_of_them_is_a_new_clock() {
        let mut clock = Clock::default();
        let found = [10, 11, 11, 5, 12, 7, 1, 2, 3, 4].map(|stamp| clock.order(Stamp::from_nanos(stamp)));
        assert_eq!(
            found,
            [Ahead, Ahead, Same, FirstBehind, Ahead, FirstBehind, FirstBehind, StillBehind, Jumped, Ahead]
        );
    }
}
