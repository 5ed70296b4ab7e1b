//! The client: one connection and its requests.

use std::time::Instant;

use super::exchange::Exchange;
use super::requests::{RequestId, Requests};
use super::{Carrier, CarrierEvent};
use crate::connection::{
    ByteCounter, Code, Connection, Error, Head, KeepAlive, MemoryAccount, Qlog, Quic, Quiche,
    Resumption, SetupError, Stats, Transport, Trust, handshake,
};
use crate::driver::{Endpoint, MAX_DATAGRAM, Received, Route, Transmit, earliest};
use crate::http::body::Sink;
use crate::http::message::Request;

/// A client's HTTP/3 connection. Drive it through [`Endpoint`].
///
/// It carries either one request, given to [`send`](Self::send), with which it ends, or any number
/// of them side by side, given to [`submit`](Self::submit).
pub struct Fetch {
    connection: Connection<Quiche>,
    verifies: bool,
    requests: Requests,
    /// The request of `send`.
    sole: Option<RequestId>,
    outcome: Option<Result<(), Error>>,
    /// Whether an event may have unblocked a request.
    woken: bool,
    keep_alive: KeepAlive,
    pub(crate) carrier: Option<Box<dyn Carrier>>,
}

impl Fetch {
    /// Starts the handshake with `host`, the name or IP address that the certificate must show.
    ///
    /// The request comes separately, so that several addresses can race for it.
    pub fn connect(
        now: Instant,
        host: &str,
        route: Route,
        trust: &Trust,
        transport: Transport,
    ) -> Result<Self, SetupError> {
        Self::connect_over(now, host, route, trust, transport, None)
    }

    /// As `connect`, optionally over a carrier, which the fetch then drives.
    pub(crate) fn connect_over(
        now: Instant,
        host: &str,
        route: Route,
        trust: &Trust,
        transport: Transport,
        carrier: Option<Box<dyn Carrier>>,
    ) -> Result<Self, SetupError> {
        let mut config = transport.config(trust.context().map_err(SetupError::stack)?)?;
        if let Some(carrier) = &carrier {
            config.set_max_send_udp_payload_size(carrier.max_udp_payload_size());
            config.set_max_recv_udp_payload_size(carrier.max_udp_payload_size());
            config.accept_late_packets(true);
        }
        let raw = handshake::start(host, route, &mut config)?;
        let quic = Quiche::new(raw, route, transport.controller, MemoryAccount::default());
        Ok(Self {
            connection: Connection::new(now, quic, transport.controller, &ByteCounter::default()),
            verifies: trust.verifies(),
            requests: Requests::new(),
            sole: None,
            outcome: None,
            woken: false,
            keep_alive: KeepAlive::new(now),
            carrier,
        })
    }

    /// Sends `request` as soon as the handshake allows. The response's body goes to `sink`.
    ///
    /// # Panics
    ///
    /// If called twice.
    pub fn send(&mut self, request: Request, sink: impl Sink + 'static) {
        assert!(self.sole.is_none(), "send carries one request");
        self.sole = Some(self.submit(request, sink));
    }

    /// As `send`, but the connection stays open for further requests.
    pub fn submit(&mut self, request: Request, sink: impl Sink + 'static) -> RequestId {
        self.woken = true;
        self.requests.add(request, Box::new(sink))
    }

    /// How a submitted request ended, once it has. A request that has no result when the connection
    /// has an [`outcome`](Self::outcome) failed with the connection.
    pub fn take_result(&mut self, id: RequestId) -> Option<Result<(), Error>> {
        let result = self.requests.take_result(id)?;
        self.abort(id);
        Some(result)
    }

    /// Gives up a submitted request, and leaves the others alone.
    pub fn abort(&mut self, id: RequestId) {
        self.requests.remove(id, &mut self.connection.quic);
    }

    /// Whether the connection is open, and the server has not sent GOAWAY.
    pub fn takes_requests(&self) -> bool {
        let quic = &self.connection.quic;
        self.outcome.is_none() && !quic.is_over() && quic.peer_goaway().is_none()
    }

    /// Offers what an earlier connection to the same server left. Call it before driving.
    pub fn resume(&mut self, resumption: &Resumption) {
        handshake::resume(&mut self.connection.quic.raw, resumption);
    }

    /// The session ticket and the address token that the server has given so far.
    pub fn resumption(&self) -> Resumption {
        handshake::resumption(&self.connection.quic.raw)
    }

    /// Whether the handshake used a session ticket.
    pub fn is_resumed(&self) -> bool {
        self.connection.quic.raw.is_resumed()
    }

    /// Since when the server has owed an acknowledgment and sent nothing at all.
    pub fn unanswered_since(&self) -> Option<Instant> {
        self.connection.quic.unanswered_since()
    }

    /// Asks the server for an acknowledgment.
    pub fn ping(&mut self) {
        // It fails only without an active path, where nothing could be sent anyway.
        let _ = self.connection.quic.raw.send_ack_eliciting();
    }

    /// Logs the connection to the writer that `open` gives for its ID. Call it before driving.
    pub fn set_qlog(&mut self, open: impl FnOnce(&str) -> Option<Qlog>) {
        if let Some(writer) = open(self.connection.quic.raw.trace_id()) {
            self.connection.set_qlog(writer);
        }
    }

    /// Whether the handshake is done.
    pub fn is_established(&self) -> bool {
        self.connection.quic.raw.is_established()
    }

    /// The head of the response to `send`, once it has arrived.
    pub fn response(&self) -> Option<&Head> {
        self.requests.response(self.sole?)
    }

    /// How the fetch ended. It is decided inside `poll_transmit`, which then yields CONNECTION_CLOSE.
    pub fn outcome(&self) -> Option<Result<(), &Error>> {
        Some(self.outcome.as_ref()?.as_ref().copied())
    }

    /// Gives up, unless already over. `poll_transmit` then tells the server.
    pub fn cancel(&mut self) {
        if self.outcome.is_none() {
            self.finish(Err(Error::Cancelled));
        }
    }

    /// Measurements so far.
    pub fn stats(&self) -> Stats {
        self.connection.stats()
    }

    /// Takes the error of a failed fetch, which from then on counts as cancelled.
    pub(super) fn take_error(&mut self) -> Option<Error> {
        let error = self.outcome.as_mut()?.as_mut().err()?;
        Some(std::mem::replace(error, Error::Cancelled))
    }

    fn advance(&mut self, now: Instant) {
        if self.outcome.is_some() {
            return;
        }
        let is_pending = match self.connection.quic.start_http() {
            Ok(true) => self.requests.advance(now, &mut self.connection),
            other => other,
        };
        self.woken = matches!(is_pending, Ok(true));
        if let Some(result) = self.sole.and_then(|id| self.requests.take_result(id)) {
            return self.finish(result);
        }
        let failure = match is_pending {
            Err(error) => Some(error),
            // A slow sink may still be taking a response that arrived whole.
            Ok(true) if self.requests.any_open(Exchange::awaits_sink) => None,
            Ok(_) => handshake::failure(&mut self.connection.quic.raw, self.verifies),
        };
        if let Some(error) = failure {
            self.finish(Err(error));
        }
    }

    fn finish(&mut self, mut result: Result<(), Error>) {
        let is_idle = !self.requests.any_open(|_| true);
        match result {
            // `poll_transmit` closes after the last ACK, which quiche omits from CONNECTION_CLOSE.
            Ok(()) => {}
            Err(Error::Cancelled) if is_idle && self.is_established() => {}
            Err(Error::Status(_)) => self.connection.quic.close(Code::NoError),
            Err(Error::Protocol(_)) => self.connection.quic.close(Code::GeneralProtocolError),
            Err(_) => self.connection.quic.close(Code::RequestCancelled),
        }
        if let Err(error) = &result {
            self.requests.abandon(error);
            let sole = self.sole.and_then(|id| self.requests.take_result(id));
            result = sole.unwrap_or(result);
        }
        self.outcome = Some(result);
    }

    fn deliver(&mut self, now: Instant, datagram: Received) {
        let peer = datagram.route.peer;
        if let Err(error) = self.connection.handle_datagram(now, datagram) {
            log::debug!("dropped a datagram from {peer}: {error}");
        }
        self.woken = true;
        // Refill between ACKs, or quiche would take the sender for application-limited.
        if self.requests.any_open(Exchange::is_sending) {
            self.advance(now);
        }
    }

    fn poll_connection(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        if self.connection.take_refill() || self.woken {
            self.advance(now);
        }
        self.connection.poll_transmit(now, buffer).or_else(|| {
            self.outcome.as_ref()?;
            self.connection.quic.close(Code::NoError);
            self.connection.poll_transmit(now, buffer)
        })
    }

    fn poll_carrier(
        &mut self,
        now: Instant,
        carrier: &mut dyn Carrier,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        while let Some(event) = carrier.poll_event(now) {
            self.handle_carrier_event(now, event);
        }
        if let Some(rtt) = carrier.reporting_rtt()
            && self.connection.quic.is_established()
        {
            self.requests.offer_reports(rtt);
        }
        let mut inner = [0; MAX_DATAGRAM];
        while carrier.is_writable()
            && let Some(sent) = self.poll_connection(now, &mut inner)
        {
            carrier.send(now, sent.ecn, &inner[..sent.len]);
        }
        carrier.endpoint().poll_transmit(now, buffer).or_else(|| {
            self.outcome.as_ref()?;
            carrier.close();
            carrier.endpoint().poll_transmit(now, buffer)
        })
    }

    fn handle_carrier_event(&mut self, now: Instant, event: CarrierEvent) {
        match event {
            CarrierEvent::Datagram(ecn, mut payload) => {
                let route = self.connection.quic.route();
                self.deliver(now, Received::new(route, ecn, &mut payload));
            }
            CarrierEvent::DownlinkReport(report) => {
                self.requests
                    .send_report(&mut self.connection.quic, &report);
            }
            CarrierEvent::UplinkReport(report) if self.requests.any_open(Exchange::is_sending) => {
                self.connection.quic.on_tunnel_report(&report);
            }
            CarrierEvent::Closed(error) if self.outcome.is_none() => self.finish(Err(error)),
            _ => {}
        }
    }
}

impl Endpoint for Fetch {
    fn handle_datagram(&mut self, now: Instant, route: Route, payload: &mut [u8]) {
        self.handle_received(now, Received::unmarked(route, payload));
    }

    fn handle_received(&mut self, now: Instant, datagram: Received) {
        match &mut self.carrier {
            Some(carrier) => carrier.endpoint().handle_received(now, datagram),
            None => self.deliver(now, datagram),
        }
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        let Some(mut carrier) = self.carrier.take() else {
            return self.poll_connection(now, buffer);
        };
        let transmit = self.poll_carrier(now, &mut *carrier, buffer);
        self.carrier = Some(carrier);
        transmit
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let (quic, last_progress) = (&self.connection.quic, self.connection.last_progress());
        let ping = || self.keep_alive.due(last_progress, quic);
        let carrier = self.carrier.as_deref().and_then(Carrier::poll_timeout);
        let ping = self.outcome.is_none().then(ping);
        earliest([ping, quic.poll_timeout(), carrier])
    }

    fn handle_timeout(&mut self, now: Instant) {
        if let Some(carrier) = &mut self.carrier {
            carrier.endpoint().handle_timeout(now);
        }
        self.connection.quic.handle_timeout(now);
        let last_progress = self.connection.last_progress();
        self.keep_alive
            .ping_if_due(now, last_progress, &mut self.connection.quic);
        self.woken = true;
    }
}
