//! Starts and stops the receiver as sessions come and go.

use std::time::Instant;

use super::ack_pacer::AckPacer;
use super::hold_history::HoldHistory;
use super::method::Method;
use super::{EarlyHold, Receiver};
use crate::endpoint::path::Path;

/// Time enough for a repeated Open to be accepted.
const EARLY_HOLD_PTOS: u32 = 2;

impl Receiver {
    /// Prepares for a session that a proxy has offered. The proxy caches from the Open on, so on a
    /// long path gaps are held from now, in case the Accept is lost or comes behind the first flight.
    pub(crate) fn prepare(&mut self, now: Instant, may_code: bool, path: &Path) {
        self.stop();
        (self.may_code, self.method) = (may_code, Method::sketched(self.eack_kind));
        self.attribution.restart_delays();
        self.maybe_begin_coding(now, path);
        if self.method.is_coded() && self.early_hold == EarlyHold::NotTried {
            self.early_hold = EarlyHold::Until(now + EARLY_HOLD_PTOS * path.pto());
            self.running = true;
        }
        self.epoch.number = 0;
    }

    /// Starts on a new session.
    pub(crate) fn start(&mut self, now: Instant, may_code: bool) {
        self.may_code = may_code;
        if !may_code {
            self.method = Method::sketched(self.eack_kind);
        }
        (self.sequence, self.proxy_losses) = (0, 0);
        self.hold_history = HoldHistory::new();
        self.early_hold = EarlyHold::Over;
        if !self.method.is_coded() {
            self.resume(now);
            self.epoch.number = 0;
        } else if !self.running {
            self.resume(now);
        }
    }

    /// Goes on with a session whose proxy had fallen silent.
    pub(crate) fn resume(&mut self, now: Instant) {
        self.running = true;
        self.begin_epoch(now);
    }

    pub(crate) fn stop(&mut self) {
        self.running = false;
        self.ack_pacer = AckPacer::default();
        self.gaps.reveal_all();
    }
}
