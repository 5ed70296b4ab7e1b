//! How the window grows until the path's capacity is found.

mod bins;
mod hybla;
mod hystart;
mod interface;
mod rapid;
mod search;
mod train;

use crate::SlowStartKind;
use crate::delivery::Delivery;
use hystart::Hystart;
pub(crate) use interface::{SlowStart, Step};
use search::{Action, Search, Version};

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
