//! An established session: its key, the route to the proxy, and whether the proxy still answers.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::deadline::earliest;
use super::discovery::Accepted;
use super::path::Path;
use crate::Rejected;
use crate::auth::SessionKey;
use crate::wire::{
    AntiReplayWindow, Header, HighestSequence, Kind, Message, Report, Services, Usage,
};

/// A third of the time after which the proxy forgets a session.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// The longest wait between tries of an unanswered Control.
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Controls spent on finding out whether the proxy's own address can be reached. Every other one
/// takes the base connection, so that the session works meanwhile.
const ROUTE_TRIALS: u8 = 7;

#[derive(Debug)]
pub(super) struct Session {
    pub(super) id: u32,
    key: SessionKey,
    pub(super) services: Services,
    route: Route,
    received: Received,
    control: LastControl,
    /// When the first request since the proxy's last answer was sent.
    unanswered_since: Option<Instant>,
    /// Whether the base connection was used since the last Control; an idle session may lapse.
    saw_traffic: bool,
}

/// What has come from the proxy.
#[derive(Debug, Default)]
struct Received {
    report: HighestSequence,
    verdict: HighestSequence,
    manifest: HighestSequence,
    listings: AntiReplayWindow,
    any: HighestSequence,
    /// The newest totals for what we send, and for what we receive.
    usage_up: Usage,
    usage_down: Usage,
}

#[derive(Clone, Copy, Debug)]
enum Route {
    Base,
    Trying { address: SocketAddr, left: u8 },
    Direct(SocketAddr),
}

#[derive(Clone, Copy, Debug)]
enum LastControl {
    None {
        accepted: Instant,
    },
    InFlight {
        echo: u16,
        sent: Instant,
        tries: u32,
    },
    Answered {
        sent: Instant,
    },
}

impl Session {
    pub(super) fn new(now: Instant, id: u32, accepted: Accepted) -> Self {
        let trying = |address| Route::Trying {
            address,
            left: ROUTE_TRIALS,
        };
        Self {
            id,
            key: accepted.key,
            services: accepted.services,
            route: accepted.address.map_or(Route::Base, trying),
            received: Received::default(),
            control: LastControl::None { accepted: now },
            unanswered_since: None,
            saw_traffic: true,
        }
    }

    pub(super) fn on_traffic(&mut self) {
        self.saw_traffic = true;
    }

    /// Checks that a message from the proxy is this session's, authentic and new. Returns how
    /// many are missing just before it.
    pub(super) fn admit(&mut self, message: Message<'_>) -> Result<u32, Rejected> {
        if message.header.session != self.id {
            return Err(Rejected::Unexpected);
        }
        self.key.verify(message.bytes)?;
        let Header { kind, sequence, .. } = message.header;
        match kind {
            Kind::Report => self.received.report.admit(sequence)?,
            Kind::Manifest => self.received.manifest.admit(sequence)?,
            Kind::Listing | Kind::Symbol => self.received.listings.admit(sequence)?,
            _ => self.received.verdict.admit(sequence)?,
        }
        Ok(self.received.any.skip_to(sequence))
    }

    /// The increase in the usage totals that an admitted message reports.
    pub(super) fn added_usage(&mut self, message: Message<'_>) -> Option<Usage> {
        let newest = match message.header.kind {
            _ if !self.services.usage => return None,
            Kind::Report => &mut self.received.usage_up,
            _ => &mut self.received.usage_down,
        };
        newest.advance_to(message.usage?)
    }

    /// Notes a message that shows that our requests arrive.
    pub(super) fn on_answered(&mut self) {
        self.unanswered_since = None;
    }

    /// Returns a round-trip sample if the report answers the Control in flight.
    pub(super) fn on_report(&mut self, now: Instant, report: &Report<'_>) -> Option<Duration> {
        if let (Route::Trying { address, .. }, true) = (self.route, report.direct) {
            self.route = Route::Direct(address);
        }
        match self.control {
            LastControl::InFlight { echo, sent, .. } if echo == report.echo => {
                self.control = LastControl::Answered { sent };
                report.answer.then(|| now.saturating_duration_since(sent))
            }
            _ => None,
        }
    }

    /// When to send a Control, given when Robin `wants` one. One is in flight at a time.
    pub(super) fn control_due(&self, wants: Option<Instant>, path: &Path) -> Option<Instant> {
        match self.control {
            LastControl::None { accepted } => Some(accepted),
            LastControl::InFlight { sent, tries, .. } => {
                let wait = path.pto().saturating_mul(1 << (tries / 3).min(16));
                let longest = MAX_RETRY_INTERVAL.max(path.pto());
                (wait < longest || self.saw_traffic).then(|| sent + wait.min(longest))
            }
            LastControl::Answered { sent } => earliest([
                wants,
                matches!(self.route, Route::Trying { .. }).then_some(sent),
                self.unanswered_since.map(|since| since + 2 * path.pto()),
                self.saw_traffic.then(|| sent + KEEP_ALIVE),
            ]),
        }
    }

    /// When the proxy counts as gone, unless it is heard from first.
    pub(super) fn silent_at(&self, path: &Path) -> Option<Instant> {
        Some(self.unanswered_since? + path.proxy_timeout())
    }

    /// Tries both routes again, in case only the direct one has failed.
    pub(super) fn avoid_direct_route(&mut self) {
        if let Route::Direct(address) = self.route {
            self.route = Route::Trying {
                address,
                left: ROUTE_TRIALS + 1,
            };
        }
    }

    /// Finishes a Control, and returns where it goes.
    pub(super) fn seal_control(
        &mut self,
        now: Instant,
        sequence: u32,
        out: &mut Vec<u8>,
    ) -> Option<SocketAddr> {
        let tries = match self.control {
            LastControl::InFlight { tries, .. } => tries.saturating_add(1),
            _ => 0,
        };
        self.control = LastControl::InFlight {
            echo: sequence as u16,
            sent: now,
            tries,
        };
        self.saw_traffic = false;
        let to = self.seal_request(now, out);
        match self.route {
            Route::Trying { left: 0, .. } => self.route = Route::Base,
            Route::Trying { address, left } => {
                self.route = Route::Trying {
                    address,
                    left: left - 1,
                };
                return (left % 2 == 1).then_some(address);
            }
            Route::Base | Route::Direct(_) => {}
        }
        to
    }

    /// Finishes a message that the proxy has to answer, and returns where it goes.
    pub(super) fn seal_request(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<SocketAddr> {
        self.unanswered_since.get_or_insert(now);
        self.seal(out)
    }

    /// Writes the teardown, and returns where it goes. If it is lost, the session times out.
    pub(super) fn write_close(self, sequence: u32, out: &mut Vec<u8>) -> Option<SocketAddr> {
        Header::new(Kind::Close, 0, self.id, sequence).begin(out);
        self.seal(out)
    }

    fn seal(&self, out: &mut Vec<u8>) -> Option<SocketAddr> {
        self.key.seal(out);
        match self.route {
            Route::Direct(address) => Some(address),
            Route::Base | Route::Trying { .. } => None,
        }
    }
}
