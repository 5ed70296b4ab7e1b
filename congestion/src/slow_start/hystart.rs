//! HyStart++ (RFC 9406): slows down when the round-trip time rises, and ends if it stays up.

use std::time::Duration;

use super::interface::{SlowStart, Step};
use crate::ExitReason;
use crate::delivery::Delivery;

// The values that section 4.3 recommends.
const MIN_RISE: Duration = Duration::from_millis(4);
const MAX_RISE: Duration = Duration::from_millis(16);
const RISE_DIVISOR: u32 = 8;
const MIN_SAMPLES: u32 = 8;
const CONSERVATIVE_DIVISOR: f64 = 4.0;
const CONSERVATIVE_ROUNDS: u32 = 5;

#[derive(Debug, Default)]
pub(super) struct Hystart {
    /// Rounds that the round-trip time has to stay up for.
    conservative_rounds: u32,
    last_round_min: Option<Duration>,
    round_min: Option<Duration>,
    samples: u32,
    conservative: Option<Conservative>,
}

#[derive(Debug)]
struct Conservative {
    baseline: Duration,
    rounds: u32,
}

impl SlowStart for Hystart {
    fn on_acked(&mut self, delivery: &Delivery, window: f64) -> Step {
        let Delivery { packets, rtt, .. } = *delivery;
        if delivery.starts_round {
            self.last_round_min = self.round_min.take();
            self.samples = 0;
            if let Some(conservative) = &mut self.conservative {
                conservative.rounds += 1;
            }
        }
        let min = self.round_min.map_or(rtt.latest, |min| min.min(rtt.latest));
        self.round_min = Some(min);
        self.samples = self.samples.saturating_add(1);
        if self.samples >= MIN_SAMPLES {
            self.judge(min);
        }
        match &self.conservative {
            None => Step::Grow(packets),
            Some(conservative) if conservative.rounds >= self.conservative_rounds => Step::Exit {
                window,
                reason: ExitReason::Delay,
            },
            Some(_) => Step::Grow(packets / CONSERVATIVE_DIVISOR),
        }
    }
}

impl Hystart {
    pub(super) fn plus_plus() -> Self {
        Self {
            conservative_rounds: CONSERVATIVE_ROUNDS,
            ..Self::default()
        }
    }

    /// As before RFC 9406, and as in the SEARCH paper, with no conservative phase.
    pub(super) fn classic() -> Self {
        Self::default()
    }

    fn judge(&mut self, min: Duration) {
        match (&self.conservative, self.last_round_min) {
            (Some(conservative), _) if min < conservative.baseline => self.conservative = None,
            (None, Some(last)) if min >= last + (last / RISE_DIVISOR).clamp(MIN_RISE, MAX_RISE) => {
                self.conservative = Some(Conservative {
                    baseline: min,
                    rounds: 0,
                });
            }
            _ => {}
        }
    }
}
