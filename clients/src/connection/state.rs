//! One QUIC connection, for either end and on either stack: its receive window, buffers and measurements.

use std::time::Instant;

use super::event_log::{EventLog, Qlog};
use super::flow_control::ReceiveWindow;
use super::{ByteCounter, Controller, EcnStats, Error, Quic, Stats};
use crate::driver::{Received, Transmit};

/// A reference to a connection on a known stack coerces to one on any.
pub(crate) struct Connection<Q: ?Sized = dyn Quic> {
    pub controller: Controller,
    window: ReceiveWindow,
    /// Bytes to send before bodies that had reached the read-ahead limit are read again.
    pub refill_in: Option<u64>,
    first_packet: Instant,
    last_progress: Instant,
    pub sent: u64,
    acked: u64,
    received: u64,
    event_log: EventLog,
    pub quic: Q,
}

impl<Q: Quic> Connection<Q> {
    /// `windows` counts the receive windows of all the endpoint's connections.
    pub fn new(now: Instant, quic: Q, controller: Controller, windows: &ByteCounter) -> Self {
        Self {
            controller,
            window: ReceiveWindow::new(now, quic.receive_credit(), windows),
            refill_in: None,
            first_packet: now,
            last_progress: now,
            sent: 0,
            acked: 0,
            received: 0,
            event_log: EventLog::default(),
            quic,
        }
    }
}

impl<Q: Quic + ?Sized> Connection<Q> {
    pub fn handle_datagram(&mut self, now: Instant, datagram: Received) -> Result<(), Error> {
        let result = self.quic.handle_datagram(now, datagram);
        let acked = self.sent - self.quic.account().connection.get();
        if acked > self.acked {
            self.acked = acked;
            self.on_progress(now);
        }
        if self.event_log.has_qlog() {
            let elapsed = now - self.first_packet;
            if let Some(controller) = self.quic.controller() {
                self.event_log.log_slow_start(elapsed, controller);
            }
            if let Some(assist) = self.quic.assist_stats() {
                self.event_log.log_losses(elapsed, &assist);
            }
        }
        result
    }

    pub fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        let transmit = self.quic.poll_transmit(now, buffer)?;
        if let Some(left) = &mut self.refill_in {
            *left = left.saturating_sub(transmit.len as u64);
        }
        Some(transmit)
    }

    /// Whether the send buffer has run low, so that bodies should move before the next datagram.
    pub fn take_refill(&mut self) -> bool {
        self.refill_in.take_if(|left| *left == 0).is_some()
    }

    /// When a head or part of a body last moved.
    pub fn last_progress(&self) -> Instant {
        self.last_progress
    }

    pub fn on_progress(&mut self, now: Instant) {
        self.last_progress = now;
        let elapsed = now - self.first_packet;
        self.event_log.on_bytes(elapsed, self.acked + self.received);
    }

    pub fn on_body_read(&mut self, now: Instant, len: u64) {
        self.received += len;
        self.on_read(now, len);
        self.on_progress(now);
    }

    /// Extends the peer's flow control credit for stream bytes that have been read.
    pub fn on_read(&mut self, now: Instant, len: u64) {
        self.window.on_read(now, len, &mut self.quic);
    }

    pub fn set_qlog(&mut self, writer: Qlog) {
        self.quic.set_qlog(self.event_log.share_qlog(writer));
    }

    /// Whether every body byte handed over so far has left the send buffer.
    pub fn is_flushed(&self) -> bool {
        self.quic.account().connection.get() == 0
    }

    pub fn stats(&self) -> Stats {
        let elapsed = self.last_progress - self.first_packet;
        let goodput = 8.0 * (self.acked + self.received) as f64 / elapsed.as_secs_f64();
        let mut stats = Stats {
            peer: self.quic.route().peer,
            elapsed,
            goodput_bits_per_second: if goodput.is_finite() { goodput } else { 0.0 },
            body_bytes_sent: self.sent,
            body_bytes_acked: self.acked,
            body_bytes_received: self.received,
            packets_sent: 0,
            packets_received: 0,
            packets_lost: 0,
            packets_retransmitted: 0,
            spurious_losses: 0,
            bytes_sent: 0,
            bytes_received: 0,
            rtt: self.quic.rtt(),
            min_rtt: Default::default(),
            datagram_bytes: self.quic.path_mtu(),
            window_bytes: self.quic.congestion_window(),
            receive_window_bytes: self.window.size(),
            slow_start_exit: None,
            logged_exit: None,
            loss_reasons: None,
            megabytes: Vec::new(),
            acks: None,
            ecn: EcnStats::of(self.quic.ecn_stats()),
            assist: self.quic.assist_stats(),
        };
        self.quic.measure(&mut stats);
        self.event_log.measure(self.quic.controller(), &mut stats);
        stats
    }
}
