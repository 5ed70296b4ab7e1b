//! Tells a longer route from a queue, after an outage such as a handover.
//!
//! Both raise every delay. But a queue falls when the sender slows down, and a route does not.

use std::time::Duration;

use crate::queue::MIN_STANDING;

/// A window that has fallen to this share has been cut.
const CUT: f64 = 0.8;
/// A rise that is not explained within this many round trips of the outage is a queue.
const TRIAL_ROUNDS: u32 = 32;

/// Lasts from an outage until the delay after it is explained.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RouteTrial {
    rounds: u32,
    steady: Option<Steady>,
}

/// Round trips whose least delays have been about the same.
#[derive(Clone, Copy, Debug)]
struct Steady {
    first: Duration,
    lowest: Duration,
    largest_window: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Undecided,
    Unchanged,
    LongerBy(Duration),
}

impl RouteTrial {
    /// Takes a round trip's least delay above the floor, and its packets.
    pub(super) fn on_round(&mut self, least: Duration, window: f64) -> Route {
        self.rounds += 1;
        // The first round spans the outage, so it has too few packets and some of the old route.
        if self.rounds == 1 {
            return Route::Undecided;
        }
        if least < MIN_STANDING || self.rounds > TRIAL_ROUNDS {
            return Route::Unchanged;
        }
        self.steady
            .take_if(|steady| least.abs_diff(steady.first) > MIN_STANDING);
        let steady = self.steady.get_or_insert(Steady {
            first: least,
            lowest: least,
            largest_window: window,
        });
        steady.lowest = steady.lowest.min(least);
        steady.largest_window = steady.largest_window.max(window);
        if window <= CUT * steady.largest_window {
            Route::LongerBy(steady.lowest)
        } else {
            Route::Undecided
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(rounds: &[(u64, f64)]) -> Route {
        let mut trial = RouteTrial::default();
        let routes = rounds
            .iter()
            .map(|&(ms, window)| trial.on_round(Duration::from_millis(ms), window));
        routes.last().expect("there are rounds")
    }

    #[test]
    fn only_a_delay_that_outlasts_a_cut_is_a_route() {
        let longer = Route::LongerBy(Duration::from_millis(12));
        assert_eq!(verdict(&[(0, 50.0), (13, 200.0), (12, 140.0)]), longer);
        assert_eq!(
            verdict(&[(0, 50.0), (13, 200.0), (12, 210.0)]),
            Route::Undecided
        );
        assert_eq!(
            verdict(&[(0, 50.0), (30, 200.0), (12, 140.0)]),
            Route::Undecided
        );
        assert_eq!(
            verdict(&[(0, 50.0), (30, 200.0), (1, 140.0)]),
            Route::Unchanged
        );
    }
}
