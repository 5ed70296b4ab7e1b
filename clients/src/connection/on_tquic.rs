//! A server's connection on tquic.

use std::time::{Duration, Instant};

use bytes::Bytes;
use sidekick_congestion::TunnelReport as Report;
use sidekick_congestion::path::BASE_MTU;
use tquic::PacketInfo;
use tquic::Shutdown::{Read, Write};
use tquic::h3::connection::{Http3Connection, Http3Priority};
use tquic::h3::{self, Http3Error, Http3Event, NameValue};
use tquic::sidekick::at;

use super::quic::{Code, Event, MAX_HEAD, Quic, URGENCY};
use super::{Error, Head, MemoryAccount, Qlog, Reservation, Stats};
use crate::driver::{Received, Route, Transmit};

/// The transport error that stands in for an application's (RFC 9000, section 10.2.3).
const APPLICATION_ERROR: u64 = 0x0c;

pub(crate) struct Tquic {
    raw: tquic::Connection,
    http: Option<Http3Connection>,
    route: Route,
    /// tquic works out its deadline only through `&mut`.
    deadline: Option<Instant>,
    /// The driver's latest time, for what tquic logs between datagrams.
    now: Instant,
    reservation: Reservation,
}

impl Tquic {
    pub fn new(now: Instant, raw: tquic::Connection, route: Route, account: MemoryAccount) -> Self {
        Self {
            raw,
            http: None,
            route,
            deadline: None,
            now,
            reservation: Reservation::new(account),
        }
    }

    fn with_http<T>(
        &mut self,
        work: impl FnOnce(&mut Http3Connection, &mut tquic::Connection) -> h3::Result<T>,
    ) -> Result<Option<T>, Error> {
        let http = self.http.as_mut();
        let http = http.expect("streams are used only after start_http");
        match at(self.now, || work(http, &mut self.raw)) {
            Ok(value) => Ok(Some(value)),
            Err(Http3Error::Done | Http3Error::StreamBlocked) => Ok(None),
            Err(error) => Err(stream_error(error)),
        }
    }

    /// tquic's count includes frame headers, so ours only ever falls to it.
    fn update_account(&mut self) {
        let held = self.reservation.len();
        if held > 0 {
            self.reservation.set(held.min(self.raw.send_buffer().held));
        }
    }
}

impl Quic for Tquic {
    fn handle_datagram(&mut self, now: Instant, datagram: Received) -> Result<(), Error> {
        let Received { route, ecn, bytes } = datagram;
        self.now = now;
        let info = PacketInfo {
            src: route.peer,
            dst: route.local,
            time: now,
        };
        let result = at(now, || self.raw.recv_with_ecn(bytes, &info, ecn));
        if let Some(monitor) = self.raw.path_monitor()
            && !monitor.migration.is_validating()
        {
            let (local, peer) = monitor.migration.addresses();
            self.route = Route { local, peer };
        }
        self.update_account();
        result.map(drop).map_err(Error::protocol)
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        self.now = now;
        match at(now, || self.raw.poll_transmit(buffer)) {
            Ok((len, info)) => {
                let (local, peer) = (info.src, info.dst);
                let route = Route { local, peer };
                let ecn = self.raw.sent_ecn();
                return Some(Transmit { route, len, ecn });
            }
            Err(tquic::Error::Done) => {}
            Err(error) => {
                log::debug!("cannot send to {}: {error}", self.route.peer);
                self.close(Code::InternalError);
            }
        }
        self.deadline = at(now, || self.raw.poll_timeout());
        None
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.deadline
    }

    fn handle_timeout(&mut self, now: Instant) {
        at(now, || self.raw.handle_timeout());
    }

    fn close(&mut self, code: Code) {
        // An application's close needs the handshake's keys. Both fail only when already closing.
        let _ = match self.raw.is_established() {
            true => self.raw.close(true, code as u64, b""),
            false => self.raw.close(false, APPLICATION_ERROR, b""),
        };
    }

    fn is_established(&self) -> bool {
        self.raw.is_established()
    }

    fn is_closing(&self) -> bool {
        self.raw.is_closing()
    }

    fn is_over(&self) -> bool {
        // A client whose first packet was not authentic has left nothing to wait for.
        self.raw.is_draining()
            || self.raw.is_closed()
            || (self.raw.stats().recv_count == 0 && !self.is_closing())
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
        self.raw.rtt()
    }

    fn congestion_window(&self) -> u64 {
        self.raw.congestion_window()
    }

    fn controller(&self) -> Option<&sidekick_congestion::Controller> {
        self.raw.controller()
    }

    fn ecn_stats(&self) -> sidekick_congestion::ecn::Stats {
        self.raw.ecn_stats()
    }

    fn on_tunnel_report(&mut self, report: &Report) {
        if let Some(controller) = self.raw.controller_mut() {
            controller.on_tunnel_report(report);
        }
    }

    fn set_qlog(&mut self, writer: Qlog) {
        let description = format!("connection {}", self.raw.trace_id());
        at(self.now, || {
            self.raw.set_qlog(writer, "sidekick".into(), description)
        });
    }

    fn measure(&self, stats: &mut Stats) {
        let totals = self.raw.stats();
        stats.packets_sent = totals.sent_count;
        stats.packets_received = totals.recv_count;
        stats.packets_lost = totals.lost_count;
        // tquic queues the data of every lost packet again, and keeps no count of its own.
        stats.packets_retransmitted = totals.lost_count;
        stats.spurious_losses = self.raw.spurious_losses();
        stats.bytes_sent = totals.sent_bytes;
        stats.bytes_received = totals.recv_bytes;
        stats.min_rtt = self.raw.min_rtt();
    }

    fn receive_credit(&self) -> u64 {
        self.raw.receive_credit()
    }

    fn set_receive_window(&mut self, window: u64, announce: bool) {
        self.raw.set_receive_window(window, announce);
    }

    fn unsent(&self) -> u64 {
        self.raw.send_buffer().unsent
    }

    fn account(&self) -> &MemoryAccount {
        self.reservation.account()
    }

    fn start_http(&mut self) -> Result<bool, Error> {
        if self.http.is_none() && self.raw.is_established() {
            let mut config = h3::Http3Config::new().map_err(stream_error)?;
            config.set_max_field_section_size(MAX_HEAD);
            let http = at(self.now, || {
                Http3Connection::new_with_quic_conn(&mut self.raw, &config)
            });
            self.http = Some(http.map_err(stream_error)?);
        }
        Ok(self.http.is_some())
    }

    fn poll_event(&mut self) -> Result<Option<(u64, Event)>, Error> {
        while let Some((stream, event)) = self.with_http(Http3Connection::poll)? {
            let event = match event {
                Http3Event::Headers { headers, .. } => {
                    let fields = headers.iter().map(|field| (field.name(), field.value()));
                    Event::Head(Head::from_fields(fields))
                }
                Http3Event::Data => Event::Data,
                Http3Event::Finished => Event::End,
                Http3Event::Reset(code) => Event::Reset(code),
                Http3Event::PriorityUpdate => {
                    // Priorities are ignored, but tquic keeps each until it is taken.
                    let _ = self.with_http(|http, _| http.take_priority_update(stream));
                    continue;
                }
                Http3Event::GoAway => continue,
            };
            return Ok(Some((stream, event)));
        }
        Ok(None)
    }

    fn send_response(&mut self, stream: u64, head: &Head, end: bool) -> Result<bool, Error> {
        let fields: Vec<_> = head.fields().collect();
        let sent = self.with_http(|http, raw| {
            http.send_headers(raw, stream, &fields, end)?;
            // Only now, because the first head resets the priority.
            http.stream_set_priority(raw, stream, &Http3Priority::new(URGENCY, true))
        });
        Ok(sent?.is_some())
    }

    fn send_body(&mut self, stream: u64, bytes: Bytes, end: bool) -> Result<Option<usize>, Error> {
        let taken = self.with_http(|http, raw| http.send_body(raw, stream, bytes, end))?;
        self.reservation
            .set(self.reservation.len() + taken.unwrap_or(0) as u64);
        Ok(taken)
    }

    fn read_body(&mut self, stream: u64, buffer: &mut [u8]) -> Result<Option<usize>, Error> {
        self.with_http(|http, raw| http.recv_body(raw, stream, buffer))
    }

    fn capacity(&mut self, stream: u64) -> Result<usize, Error> {
        let capacity = self.raw.stream_capacity(stream);
        capacity.map_err(|error| stream_error(error.into()))
    }

    fn go_away(&mut self, stream: u64) -> bool {
        let sent = self.with_http(|http, raw| http.send_goaway(raw, stream));
        matches!(sent, Ok(Some(())))
    }

    fn stop_reading(&mut self, stream: u64, code: Code) {
        // It fails only when the stream is already gone.
        let _ = self.raw.stream_shutdown(stream, Read, code as u64);
    }

    fn reset(&mut self, stream: u64, code: Code) {
        self.stop_reading(stream, code);
        let _ = self.raw.stream_shutdown(stream, Write, code as u64);
        if let Some(http) = &mut self.http {
            http.stream_destroy(stream);
        }
        self.update_account();
    }
}

fn stream_error(error: Http3Error) -> Error {
    use tquic::Error::{StreamReset, StreamStopped};
    match error {
        Http3Error::TransportError(StreamReset(code) | StreamStopped(code)) => Error::reset(code),
        other => Error::protocol(other),
    }
}
