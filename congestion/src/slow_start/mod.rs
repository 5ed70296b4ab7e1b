//! How the window grows until the path's capacity is found.

mod bins;
mod hybla;
mod hystart;
mod rapid;
mod search;
mod train;

use std::fmt::Debug;
use std::time::Instant;

use crate::delivery::Delivery;
use crate::{ExitReason, SlowStartKind};
use hystart::Hystart;
use search::{Action, Search, Version};

/// Pacing must not hold back a window that doubles within the round trip.
const DOUBLING_PACING_GAIN: f64 = 2.0;

pub(crate) trait SlowStart: Debug + Send + Sync {
    /// Takes an end-to-end acknowledgment, which finds the window at `window` packets.
    fn on_acked(&mut self, delivery: &Delivery, window: f64) -> Step;

    fn on_sent(&mut self, _now: Instant, _packets: f64) {}

    /// Windows a round trip to pace at.
    fn pacing_gain(&self) -> f64 {
        DOUBLING_PACING_GAIN
    }

    /// Whether it stops growing at the path's capacity with no loss to tell it so.
    fn bounds_itself(&self) -> bool {
        false
    }

    /// Packets a second that the bottleneck carries, if it has measured that.
    fn capacity(&self) -> Option<f64> {
        None
    }

    /// Whether it has found the chokepoint, and goes on only because it was told just to log that.
    fn would_exit(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    /// Add this many packets to the window.
    Grow(f64),
    /// Hand over to congestion avoidance, once the window has drained to this.
    Exit { window: f64, reason: ExitReason },
}

pub(crate) fn new(kind: SlowStartKind) -> Box<dyn SlowStart> {
    let search = |version, action| Box::new(Search::new(version, action));
    match kind {
        SlowStartKind::Standard => Box::new(Standard),
        SlowStartKind::Hystart => Box::new(Hystart::plus_plus()),
        SlowStartKind::HystartClassic => Box::new(Hystart::classic()),
        SlowStartKind::Hybla => Box::new(hybla::Hybla),
        SlowStartKind::Search2 => search(Version::Two, Action::LowerWindow),
        SlowStartKind::Search2Keep => search(Version::Two, Action::KeepWindow),
        SlowStartKind::Search2Log => search(Version::Two, Action::Log),
        SlowStartKind::Search => search(Version::Four, Action::LowerWindow),
        SlowStartKind::SearchLog => search(Version::Four, Action::Log),
        SlowStartKind::Rapid => Box::<rapid::Rapid>::default(),
    }
}

/// RFC 9002, section 7.3.1.
#[derive(Debug)]
struct Standard;

impl SlowStart for Standard {
    fn on_acked(&mut self, delivery: &Delivery, _window: f64) -> Step {
        Step::Grow(delivery.packets)
    }
}
