//! A connection on quiche.

use std::time::{Duration, Instant};

use bytes::Bytes;
use quiche::Shutdown::{Read, Write};
use quiche::h3::{self, NameValue};
use sidekick_congestion::TunnelReport as Report;
use sidekick_congestion::path::BASE_MTU;

use super::memory::{MemoryAccount, SendBufFactory};
use super::quic::{Code, Event, MAX_HEAD, Quic, URGENCY};
use super::{AckStats, Controller, Error, Head, IDLE_TIMEOUT, Qlog, Stats};
use crate::driver::{Received, Route, Transmit};

pub(crate) type RawQuiche = quiche::Connection<SendBufFactory>;

/// How early the stack's BBR may send. Its pacer never makes up for a late timer, so waking exactly
/// on time would lose rate. Chromium, where that pacer comes from, allows the same.
const PACING_LEAD: Duration = Duration::from_millis(1);

pub(crate) struct Quiche {
    pub raw: RawQuiche,
    pub http: Option<h3::Connection>,
    route: Route,
    pacing: Pacing,
    account: MemoryAccount,
    peer_goaway: Option<u64>,
}

/// Who holds packets back until their time.
#[derive(Clone, Copy)]
enum Pacing {
    Stack,
    Here { wake: Option<Instant> },
}

impl Quiche {
    pub fn new(
        raw: RawQuiche,
        route: Route,
        controller: Controller,
        account: MemoryAccount,
    ) -> Self {
        Self {
            raw,
            http: None,
            route,
            pacing: match controller {
                Controller::StockBbr => Pacing::Here { wake: None },
                _ => Pacing::Stack,
            },
            account,
            peer_goaway: None,
        }
    }

    /// Opens a stream, or returns `None` if flow control or the stream limit blocks it.
    pub fn send_request(&mut self, head: &Head, end: bool) -> Result<Option<u64>, Error> {
        let (http, raw) = self.layers();
        unless_blocked(http.send_request(raw, &fields(head), end))
    }

    /// As `start_http`, with settings of the caller's.
    pub fn start_http_with(&mut self, adjust: impl FnOnce(&mut h3::Config)) -> Result<bool, Error> {
        if self.http.is_none() && self.raw.is_established() {
            let mut config = h3::Config::new().map_err(stream_error)?;
            config.set_max_field_section_size(MAX_HEAD);
            adjust(&mut config);
            let http = h3::Connection::with_transport(&mut self.raw, &config);
            self.http = Some(http.map_err(stream_error)?);
        }
        Ok(self.http.is_some())
    }

    /// Sends a few bytes that do not count as a body's, in memory limits or in statistics.
    pub fn send_unaccounted(&mut self, stream: u64, bytes: &[u8]) -> Result<(), Error> {
        let (http, raw) = self.layers();
        unless_blocked(http.send_body(raw, stream, bytes, false)).map(drop)
    }

    /// Zero before the first sample.
    pub fn min_rtt(&self) -> Duration {
        let min_rtt = self.raw.round_trip().and_then(|(_, min)| min);
        min_rtt.unwrap_or_default()
    }

    /// The lowest ID in any GOAWAY that `poll_event` has come across.
    pub fn peer_goaway(&self) -> Option<u64> {
        self.peer_goaway
    }

    /// When the first ack-eliciting packet left after the peer's last packet, if one has.
    pub fn unanswered_since(&self) -> Option<Instant> {
        self.raw.path_monitor()?.outage.unanswered_since()
    }

    /// The lesser of the two ends' idle timeouts (RFC 9000, section 10.1).
    pub fn idle_timeout(&self) -> Duration {
        match self
            .raw
            .peer_transport_params()
            .map(|peer| peer.max_idle_timeout)
        {
            Some(millis @ 1..) => IDLE_TIMEOUT.min(Duration::from_millis(millis)),
            _ => IDLE_TIMEOUT,
        }
    }

    fn layers(&mut self) -> (&mut h3::Connection, &mut RawQuiche) {
        let http = self.http.as_mut();
        let http = http.expect("streams are used only after start_http");
        (http, &mut self.raw)
    }

    fn active_path(&self) -> Option<quiche::PathStats> {
        self.raw.path_stats().find(|path| path.active)
    }

    /// quiche's BBR computes a release time for each packet, and the caller has to wait for it.
    fn hold_for_pacer(&mut self, now: Instant) -> bool {
        let closing = self.is_over() || self.is_closing();
        let Pacing::Here { wake } = &mut self.pacing else {
            return false;
        };
        let release = self.raw.get_next_release_time();
        *wake = release
            .filter(|release| !closing && !release.can_burst())
            .and_then(|release| release.time(now + PACING_LEAD))
            .map(|release| release - PACING_LEAD / 2);
        wake.is_some()
    }
}

impl Quic for Quiche {
    fn handle_datagram(&mut self, _: Instant, datagram: Received) -> Result<(), Error> {
        let (from, to) = (datagram.route.peer, datagram.route.local);
        let info = quiche::RecvInfo { from, to };
        let result = self.raw.recv_with_ecn(datagram.bytes, info, datagram.ecn);
        while let Some(event) = self.raw.path_event_next() {
            if let quiche::PathEvent::PeerMigrated(local, peer) = event {
                self.route = Route { local, peer };
            }
        }
        result.map(drop).map_err(Error::protocol)
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        if self.hold_for_pacer(now) {
            return None;
        }
        match self.raw.send_with_ecn(buffer) {
            Ok((len, info, ecn)) => {
                let (local, peer) = (info.from, info.to);
                let route = Route { local, peer };
                Some(Transmit { route, len, ecn })
            }
            Err(quiche::Error::Done) => None,
            Err(error) => {
                log::debug!("cannot send to {}: {error}", self.route.peer);
                self.close(Code::InternalError);
                None
            }
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        match self.pacing {
            // Whatever an earlier timer wants sent would have to wait for the pacer too.
            Pacing::Here { wake: Some(wake) } => Some(wake),
            _ => self.raw.timeout_instant(),
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.raw.timeout_instant().is_some_and(|due| due <= now) {
            self.raw.on_timeout();
        }
    }

    fn close(&mut self, code: Code) {
        // It fails only when already closing.
        let _ = self.raw.close(true, code as u64, b"");
    }

    fn is_established(&self) -> bool {
        self.raw.is_established()
    }

    fn is_closing(&self) -> bool {
        self.raw.local_error().is_some()
    }

    fn is_over(&self) -> bool {
        self.raw.is_draining() || self.raw.is_closed()
    }

    fn route(&self) -> Route {
        self.route
    }

    fn last_heard(&self) -> Option<Instant> {
        Some(self.raw.path_monitor()?.outage.last_heard())
    }

    fn path_mtu(&self) -> usize {
        let monitor = self.raw.path_monitor();
        monitor.map_or(BASE_MTU, |monitor| monitor.mtu.confirmed())
    }

    fn rtt(&self) -> Duration {
        self.raw.round_trip().map_or(Duration::ZERO, |(rtt, _)| rtt)
    }

    fn congestion_window(&self) -> u64 {
        self.active_path().map_or(0, |path| path.cwnd as u64)
    }

    fn controller(&self) -> Option<&sidekick_congestion::Controller> {
        self.raw.controller()
    }

    fn ecn_stats(&self) -> sidekick_congestion::ecn::Stats {
        self.raw.ecn_stats()
    }

    fn on_tunnel_report(&mut self, report: &Report) {
        self.raw.on_tunnel_report(report);
    }

    fn assist_stats(&self) -> Option<sidekick_protocol::Stats> {
        self.raw.assist_stats()
    }

    fn set_qlog(&mut self, writer: Qlog) {
        let description = format!("connection {}", self.raw.trace_id());
        self.raw.set_qlog(writer, "sidekick".into(), description);
    }

    fn measure(&self, stats: &mut Stats) {
        let totals = self.raw.stats();
        stats.packets_sent = totals.sent as u64;
        stats.packets_received = totals.recv as u64;
        stats.packets_lost = totals.lost as u64;
        stats.packets_retransmitted = totals.retrans as u64;
        stats.spurious_losses = totals.spurious_lost as u64;
        stats.bytes_sent = totals.sent_bytes;
        stats.bytes_received = totals.recv_bytes;
        stats.min_rtt = self.min_rtt();
        stats.acks = self.raw.ack_stats().map(AckStats::of);
    }

    fn receive_credit(&self) -> u64 {
        self.raw.receive_credit()
    }

    fn set_receive_window(&mut self, window: u64, announce: bool) {
        self.raw.set_receive_window(window, announce);
    }

    fn unsent(&self) -> u64 {
        self.raw.unsent()
    }

    fn account(&self) -> &MemoryAccount {
        &self.account
    }

    fn start_http(&mut self) -> Result<bool, Error> {
        self.start_http_with(|_| {})
    }

    fn poll_event(&mut self) -> Result<Option<(u64, Event)>, Error> {
        loop {
            let (http, raw) = self.layers();
            let (stream, event) = match http.poll(raw) {
                Ok(event) => event,
                Err(h3::Error::Done) => return Ok(None),
                Err(error) => return Err(stream_error(error)),
            };
            let event = match event {
                h3::Event::Headers { list, .. } => Event::Head(head(&list)),
                h3::Event::Data => Event::Data,
                h3::Event::Finished => Event::End,
                h3::Event::Reset(code) => Event::Reset(code),
                h3::Event::PriorityUpdate => {
                    // Priorities are ignored, but quiche keeps each until it is taken.
                    let _ = http.take_last_priority_update(stream);
                    continue;
                }
                // quiche closes the connection if the ID ever rises.
                h3::Event::GoAway => {
                    self.peer_goaway = Some(stream);
                    continue;
                }
            };
            return Ok(Some((stream, event)));
        }
    }

    fn send_response(&mut self, stream: u64, head: &Head, end: bool) -> Result<bool, Error> {
        let (http, raw) = self.layers();
        let turns = h3::Priority::new(URGENCY, true);
        let sent = http.send_response_with_priority(raw, stream, &fields(head), &turns, end);
        Ok(unless_blocked(sent)?.is_some())
    }

    fn send_body(&mut self, stream: u64, bytes: Bytes, end: bool) -> Result<Option<usize>, Error> {
        let (mut piece, reservation) = self.account.wrap(bytes);
        let (http, raw) = self.layers();
        let taken = unless_blocked(http.send_body_zc(raw, stream, &mut piece, end))?;
        reservation.set(taken.unwrap_or(0) as u64);
        Ok(taken)
    }

    fn read_body(&mut self, stream: u64, buffer: &mut [u8]) -> Result<Option<usize>, Error> {
        let (http, raw) = self.layers();
        unless_blocked(http.recv_body(raw, stream, buffer))
    }

    fn capacity(&mut self, stream: u64) -> Result<usize, Error> {
        let capacity = self.raw.stream_capacity(stream);
        capacity.map_err(|error| match error {
            quiche::Error::StreamStopped(code) => Error::reset(code),
            _ => Error::Interrupted("stream closed".into()),
        })
    }

    fn go_away(&mut self, stream: u64) -> bool {
        let (http, raw) = self.layers();
        http.send_goaway(raw, stream).is_ok()
    }

    fn stop_reading(&mut self, stream: u64, code: Code) {
        // It fails only when the stream is already gone.
        let _ = self.raw.stream_shutdown(stream, Read, code as u64);
    }

    fn reset(&mut self, stream: u64, code: Code) {
        self.stop_reading(stream, code);
        let _ = self.raw.stream_shutdown(stream, Write, code as u64);
    }
}

/// Tells "try again later" from failure.
fn unless_blocked<T>(result: h3::Result<T>) -> Result<Option<T>, Error> {
    use h3::Error::{Done, StreamBlocked, TransportError};
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Done | StreamBlocked | TransportError(quiche::Error::StreamLimit)) => Ok(None),
        Err(error) => Err(stream_error(error)),
    }
}

fn stream_error(error: h3::Error) -> Error {
    use quiche::Error::{StreamReset, StreamStopped};
    match error {
        h3::Error::TransportError(StreamReset(code) | StreamStopped(code)) => Error::reset(code),
        other => Error::protocol(other),
    }
}

fn head(fields: &[h3::Header]) -> Head {
    Head::from_fields(fields.iter().map(|field| (field.name(), field.value())))
}

fn fields(head: &Head) -> Vec<h3::HeaderRef<'_>> {
    head.fields()
        .map(|(name, value)| h3::HeaderRef::new(name, value))
        .collect()
}
