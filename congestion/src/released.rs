//! The names and signatures of release 0.1 that newer ones have replaced.

use std::time::{Duration, Instant};

use crate::ack::{Conditions, ReceiveWindow, Receiver, Sender};
use crate::{Bandwidth, Controller, Share};

// A type alias would not let `use Credit::*` import the variants.
pub use crate::ack::ReceiveWindow as Credit;

impl Controller {
    /// As [`pacing_bandwidth`](Self::pacing_bandwidth), in bytes a second.
    #[deprecated = "use `pacing_bandwidth`"]
    pub fn pacing_rate(&self) -> Option<f64> {
        self.pacing_bandwidth().map(Bandwidth::bytes_per_second)
    }

    /// As [`on_receiver_bandwidth`](Self::on_receiver_bandwidth), in bytes a second.
    #[deprecated = "use `on_receiver_bandwidth`"]
    pub fn on_receiver_rate(&mut self, bytes_per_second: u64) {
        self.on_receiver_bandwidth(Bandwidth::from_bytes_per_second(bytes_per_second as f64));
    }
}

impl Receiver {
    /// The former name of [`set_window`](Self::set_window).
    #[deprecated = "renamed to `set_window`"]
    pub fn set_credit(&mut self, credit: ReceiveWindow) {
        self.set_window(credit);
    }

    /// As [`loss_share`](Self::loss_share), as a number.
    #[deprecated = "use `loss_share`"]
    pub fn loss(&self) -> f64 {
        self.loss_share().0
    }
}

impl Sender {
    /// As [`on_conditions`](Self::on_conditions), with the share as a number.
    #[deprecated = "use `on_conditions`"]
    pub fn update(&mut self, now: Instant, path: Conditions, ack_loss: f64) {
        self.on_conditions(now, path, Share(ack_loss));
    }

    /// As [`waiting_share`](Self::waiting_share), as a number.
    #[deprecated = "use `waiting_share`"]
    pub fn share_waiting(&self, rtt: Duration) -> f64 {
        self.waiting_share(rtt).0
    }
}
