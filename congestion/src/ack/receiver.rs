//! Says when an ACK is due, as the peer has asked, and what goes with it.

use std::time::{Duration, Instant};

use super::gaps::Gaps;
use super::meter::Meter;
use super::timing::Fastest;
use super::{DELAY_LIMIT, Feedback, InvalidRequest, MIN_DELAY, Request, Stamp};
use crate::Share;

/// A peer that asks for nothing has this many packets acknowledged one by one, so that a short
/// transfer never waits for a timer.
const QUICK_PACKETS: u64 = 100;

/// The acknowledging end of one connection.
#[derive(Debug)]
pub struct Receiver {
    /// The newest request, or the rule of RFC 9000, section 13.2.
    rule: Request,
    requests: u64,
    packets: u64,
    /// Ack-eliciting packets since an ACK was last due, and when they must be acknowledged.
    waiting: u64,
    deadline: Option<Instant>,
    urgent: bool,
    window: ReceiveWindow,
    gaps: Gaps,
    largest_reported: Option<u64>,
    /// The lowest packet to arrive since the last ACK, and before that since the one before.
    lowest_new: [u64; 2],
    meter: Meter,
    fastest: Option<Fastest>,
    ranges: Option<u64>,
}

/// The state of the receive window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReceiveWindow {
    /// The peer may send.
    Open,
    /// The peer has used it up.
    Closed,
    /// More is about to be granted.
    Opening,
}

impl Receiver {
    /// `max_ack_delay` is what this end promised in the handshake.
    pub fn new(max_ack_delay: Duration) -> Self {
        Self {
            rule: Request {
                sequence: 0,
                threshold: 1,
                // A timer may fire that much late.
                max_delay: max_ack_delay.saturating_sub(MIN_DELAY),
                reordering: 1,
            },
            requests: 0,
            packets: 0,
            waiting: 0,
            deadline: None,
            urgent: false,
            window: ReceiveWindow::Open,
            gaps: Gaps::default(),
            largest_reported: None,
            lowest_new: [u64::MAX; 2],
            meter: Meter::default(),
            fastest: None,
            ranges: None,
        }
    }

    /// Takes up a request, unless a later one has overtaken it.
    pub fn on_request(&mut self, now: Instant, request: Request) -> Result<(), InvalidRequest> {
        if !(MIN_DELAY..DELAY_LIMIT).contains(&request.max_delay) {
            return Err(InvalidRequest);
        }
        if self.requests == 0 || request.sequence > self.rule.sequence {
            self.rule = request;
            self.requests += 1;
            self.deadline = self.deadline.map(|at| at.min(now + request.max_delay));
        }
        Ok(())
    }

    /// Records an IMMEDIATE_ACK frame.
    pub fn on_immediate(&mut self) {
        self.urgent = true;
    }

    /// Records a stamp.
    pub fn on_stamp(&mut self, now: Instant, stamp: Stamp) {
        let new = Fastest {
            stamp: stamp.time,
            arrived: now,
        };
        self.fastest = Some(self.fastest.map_or(new, |old| old.or(new)));
        self.ranges = Some(stamp.ranges);
    }

    /// Records a packet that is no duplicate, after its frames.
    pub fn on_packet(&mut self, now: Instant, number: u64, bytes: usize, eliciting: bool) {
        self.gaps.on_packet(number);
        self.meter.on_packet(now, bytes);
        self.lowest_new[0] = self.lowest_new[0].min(number);
        if !eliciting {
            return;
        }
        self.packets += 1;
        self.waiting += 1;
        self.deadline.get_or_insert(now + self.rule.max_delay);
        // The sender has been told that this one is lost, and should learn better at once.
        let written_off = self.rule.reordering > 0
            && self.largest_reported >= Some(number.saturating_add(self.rule.reordering));
        self.urgent |= written_off || self.requests == 0 && self.packets <= QUICK_PACKETS;
    }

    /// Follows the receive window. An ACK is due when it closes or opens (TACK, section V-C).
    pub fn set_window(&mut self, window: ReceiveWindow) {
        let changed = std::mem::replace(&mut self.window, window) != window;
        self.urgent |= changed && window != ReceiveWindow::Open && self.waiting > 0;
    }

    /// Whether an ACK has become due; it says so once. A gap from `withheld` up is no loss yet,
    /// since a proxy may fill it.
    pub fn poll_ack(&mut self, now: Instant, withheld: Option<u64>) -> bool {
        let loss = self.waiting > 0 && self.gaps.shows_loss(self.rule.reordering, withheld);
        let due = loss
            || self.urgent
            || self.waiting > self.rule.threshold
            || self.deadline.is_some_and(|at| at <= now);
        if due {
            self.stop_waiting();
        }
        due
    }

    /// When to call [`poll_ack`](Self::poll_ack) if nothing arrives before.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.deadline
    }

    /// What a TACK sender wants in the next ACK: every packet from the first number up, which
    /// covers the loss of the last ACK, and so many ranges below that.
    pub fn wanted_ranges(&self) -> Option<(u64, u64)> {
        Some((self.lowest_new[0].min(self.lowest_new[1]), self.ranges?))
    }

    /// Records that an ACK up to `largest` leaves now, and gives the feedback to send with it.
    pub fn on_ack_sent(&mut self, now: Instant, largest: u64) -> Option<Feedback> {
        self.stop_waiting();
        self.largest_reported = self.largest_reported.max(Some(largest));
        self.gaps.on_reported(largest, self.rule.reordering);
        // Packets that were withheld are still to be reported.
        self.lowest_new = [largest + 1, self.lowest_new[0]];
        let fastest = self.fastest.take()?;
        Some(Feedback {
            echo: fastest.stamp,
            held: now.saturating_duration_since(fastest.arrived),
            rate: self.meter.read(self.rule.max_delay).unwrap_or(0),
        })
    }

    /// The share of the peer's recent packets that were lost. At a sender, those are ACKs.
    pub fn loss_share(&self) -> Share {
        Share(self.gaps.loss())
    }

    /// How many requests it has taken up.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    fn stop_waiting(&mut self) {
        (self.waiting, self.deadline, self.urgent) = (0, None, false);
    }
}
