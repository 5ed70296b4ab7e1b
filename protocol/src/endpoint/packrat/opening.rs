//! Starts and stops the receiver as sessions come and go.

use std::time::Instant;

use super::Receiver;
use super::method::Method;
use super::record::Record;
use super::release::Release;
use crate::endpoint::path::Path;

/// Time enough for a repeated Open to be accepted.
const OPENING_TIMEOUTS: u32 = 2;

/// Holding gaps before the Accept has come. It is tried once, since a full proxy never accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Opening {
    NotTried,
    Until(Instant),
    Over,
}

impl Opening {
    pub(super) fn deadline(self) -> Option<Instant> {
        match self {
            Self::Until(deadline) => Some(deadline),
            Self::NotTried | Self::Over => None,
        }
    }
}

impl Receiver {
    /// Prepares for a session that a proxy has offered. The proxy caches from the Open on, so on a
    /// long path gaps are held from now, in case the Accept is lost or comes behind the first flight.
    pub(in crate::endpoint) fn prepare(&mut self, now: Instant, may_code: bool, path: &Path) {
        self.stop();
        (self.may_code, self.method) = (may_code, Method::sketched(self.eack_kind));
        self.attribution.restart_delays();
        self.begin_coding_if_it_pays(now, path);
        if self.method.is_coded() && self.opening == Opening::NotTried {
            self.opening = Opening::Until(now + OPENING_TIMEOUTS * path.timeout());
            self.running = true;
        }
        self.epoch.number = 0;
    }

    /// Starts on a new session.
    pub(in crate::endpoint) fn start(&mut self, now: Instant, may_code: bool) {
        self.may_code = may_code;
        if !may_code {
            self.method = Method::sketched(self.eack_kind);
        }
        (self.sequence, self.proxy_losses) = (0, 0);
        self.record = Record::new();
        self.opening = Opening::Over;
        if !self.method.is_coded() {
            self.resume(now);
            self.epoch.number = 0;
        } else if !self.running {
            self.resume(now);
        }
    }

    /// Goes on with a session whose proxy had fallen silent.
    pub(in crate::endpoint) fn resume(&mut self, now: Instant) {
        self.running = true;
        self.begin_epoch(now);
    }

    pub(in crate::endpoint) fn stop(&mut self) {
        self.running = false;
        self.release = Release::default();
        self.gaps.reveal_all();
    }
}
