//! The client: one connection and one request.

use std::time::Instant;

use super::exchange::Exchange;
use super::{Carrier, CarrierEvent};
use crate::connection::{
    ByteCounter, Code, Connection, Error, Head, KeepAlive, MemoryAccount, Qlog, Quic, Quiche,
    SetupError, Stats, Transport, Trust, handshake,
};
use crate::driver::{Endpoint, MAX_DATAGRAM, Received, Route, Transmit, earliest};
use crate::http::body::{Progress, Sink, scratch_buffer};
use crate::http::message::Request;

/// An HTTP/3 request on a connection of its own. Drive it through [`Endpoint`].
pub struct Fetch {
    connection: Connection<Quiche>,
    verifies: bool,
    exchange: Option<Exchange>,
    outcome: Option<Result<(), Error>>,
    /// Whether an event may have unblocked the exchange.
    woken: bool,
    keep_alive: KeepAlive,
    scratch: Box<[u8]>,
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
            exchange: None,
            outcome: None,
            woken: false,
            keep_alive: KeepAlive::new(now),
            scratch: scratch_buffer(),
            carrier,
        })
    }

    /// Sends `request` as soon as the handshake allows. The response's body goes to `sink`.
    ///
    /// # Panics
    ///
    /// If called twice.
    pub fn send(&mut self, request: Request, sink: impl Sink + 'static) {
        assert!(self.exchange.is_none(), "a Fetch carries one request");
        self.exchange = Some(Exchange::new(request, Box::new(sink)));
        self.woken = true;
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

    /// The response's head, once it has arrived.
    pub fn response(&self) -> Option<&Head> {
        self.exchange.as_ref()?.response()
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
        let progress = match (self.connection.quic.start_http(), &mut self.exchange) {
            (Ok(true), Some(exchange)) => {
                exchange.advance(now, &mut self.connection, &mut self.scratch)
            }
            (started, _) => started.map(|_| Progress::Blocked),
        };
        self.woken = matches!(progress, Ok(Progress::Pending));
        let result = match progress {
            Ok(Progress::Done) => Ok(()),
            Err(error) => Err(error),
            // A slow sink may still be taking a response that arrived whole.
            Ok(Progress::Pending) if self.exchange.as_ref().is_some_and(Exchange::awaits_sink) => {
                return;
            }
            Ok(_) => match handshake::failure(&mut self.connection.quic.raw, self.verifies) {
                Some(error) => Err(error),
                None => return,
            },
        };
        if result.is_ok() {
            self.connection.on_progress(now);
        }
        self.finish(result);
    }

    fn finish(&mut self, result: Result<(), Error>) {
        match result {
            // `poll_transmit` closes after the last ACK, which quiche omits from CONNECTION_CLOSE.
            Ok(()) => {}
            Err(Error::Status(_)) => self.connection.quic.close(Code::NoError),
            Err(Error::Protocol(_)) => self.connection.quic.close(Code::GeneralProtocolError),
            Err(_) => self.connection.quic.close(Code::RequestCancelled),
        }
        let shortfall = self.exchange.as_mut().and_then(Exchange::abandon);
        self.outcome = Some(result.map_err(|error| match error {
            Error::Interrupted(_) => shortfall.unwrap_or(error),
            other => other,
        }));
    }

    fn deliver(&mut self, now: Instant, datagram: Received) {
        let peer = datagram.route.peer;
        if let Err(error) = self.connection.handle_datagram(now, datagram) {
            log::debug!("dropped a datagram from {peer}: {error}");
        }
        self.woken = true;
        // Refill between ACKs, or quiche would take the sender for application-limited.
        if self.exchange.as_ref().is_some_and(Exchange::is_sending) {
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
        if let (Some(rtt), Some(exchange)) = (carrier.reporting_rtt(), &mut self.exchange)
            && self.connection.quic.is_established()
        {
            exchange.offer_reports(rtt);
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
        match (event, &mut self.exchange) {
            (CarrierEvent::Datagram(ecn, mut payload), _) => {
                let route = self.connection.quic.route();
                self.deliver(now, Received::new(route, ecn, &mut payload));
            }
            (CarrierEvent::DownlinkReport(report), Some(exchange)) if self.outcome.is_none() => {
                exchange.send_report(&mut self.connection.quic, &report);
            }
            (CarrierEvent::UplinkReport(report), Some(exchange)) if exchange.is_sending() => {
                self.connection.quic.on_tunnel_report(&report);
            }
            (CarrierEvent::Closed(error), _) if self.outcome.is_none() => self.finish(Err(error)),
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
