//! The client: one connection and one request.

mod exchange;
pub(crate) mod handshake;
mod keep_alive;
mod tunnelled;

use std::time::Instant;

use crate::connection::{self, Code, Connection, Flow, Held, Quic, Quiche, Tally};
use crate::tunnel::{Carrier, Report};
use crate::{
    Codepoint, Endpoint, Error, Head, Qlog, Request, Route, SetupError, Sink, Stats, Transmit,
    Transport, Trust,
};
use exchange::Exchange;
pub(crate) use keep_alive::KeepAlive;

/// An HTTP/3 request on a connection of its own. Drive it through [`Endpoint`].
pub struct Fetch {
    connection: Connection<Quiche>,
    verifies: bool,
    exchange: Option<Exchange>,
    outcome: Option<Result<(), Error>>,
    /// Whether the exchange may be able to move.
    stirred: bool,
    keep_alive: KeepAlive,
    scratch: Box<[u8]>,
    carrier: Option<Box<Carrier>>,
    edit_report: Box<dyn Fn(&mut Report)>,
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
        let config = transport.config(trust.context().map_err(SetupError::stack)?)?;
        Self::start(now, host, route, trust, transport, config)
    }

    fn start(
        now: Instant,
        host: &str,
        route: Route,
        trust: &Trust,
        transport: Transport,
        mut config: quiche::Config,
    ) -> Result<Self, SetupError> {
        let quic = Quiche::new(
            handshake::start(host, route, &mut config)?,
            route,
            transport.controller,
            Held::new(&Tally::default()),
        );
        Ok(Self {
            connection: Connection::new(now, quic, transport.controller, &Tally::default()),
            verifies: trust.verifies(),
            exchange: None,
            outcome: None,
            stirred: false,
            keep_alive: KeepAlive::new(now),
            scratch: connection::scratch(),
            carrier: None,
            edit_report: Box::new(|_| {}),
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
        self.stirred = true;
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

    /// How the fetch ended. It is settled inside `poll_transmit`, which then yields the goodbye.
    pub fn outcome(&self) -> Option<Result<(), &Error>> {
        Some(self.outcome.as_ref()?.as_ref().copied())
    }

    /// Gives up, unless already over. `poll_transmit` then tells the server.
    pub fn cancel(&mut self) {
        if self.outcome.is_none() {
            self.settle(Err(Error::Cancelled));
        }
    }

    /// Measurements so far.
    pub fn stats(&self) -> Stats {
        self.connection.stats()
    }

    fn advance(&mut self, now: Instant) {
        if self.outcome.is_some() {
            return;
        }
        let flow = match (self.connection.quic.start_http(), &mut self.exchange) {
            (Ok(true), Some(exchange)) => {
                exchange.advance(now, &mut self.connection, &mut self.scratch)
            }
            (started, _) => started.map(|_| Flow::Blocked),
        };
        self.stirred = matches!(flow, Ok(Flow::Waiting));
        let result = match flow {
            Ok(Flow::Done) => Ok(()),
            Err(error) => Err(error),
            // A slow sink may still be taking a response that arrived whole.
            Ok(Flow::Waiting) if self.exchange.as_ref().is_some_and(Exchange::awaits_sink) => {
                return;
            }
            Ok(_) => match handshake::failure(&mut self.connection.quic.raw, self.verifies) {
                Some(error) => Err(error),
                None => return,
            },
        };
        if result.is_ok() {
            self.connection.note_progress(now);
        }
        self.settle(result);
    }

    fn ping_due(&self) -> Instant {
        (self.keep_alive).due(self.connection.last_progress(), &self.connection.quic)
    }

    fn settle(&mut self, result: Result<(), Error>) {
        match result {
            // `poll_transmit` closes after the last ACK, which quiche would leave out of a goodbye.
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

    fn deliver(&mut self, now: Instant, route: Route, ecn: Codepoint, payload: &mut [u8]) {
        if let Err(error) = self.connection.handle_datagram(now, route, ecn, payload) {
            log::debug!("dropped a datagram from {}: {error}", route.peer);
        }
        self.stirred = true;
        // Feed quiche between ACKs: at each it judges whether the sender is application-limited.
        if self.exchange.as_ref().is_some_and(Exchange::is_sending) {
            self.advance(now);
        }
    }

    fn poll_connection(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        if self.connection.take_refill() || self.stirred {
            self.advance(now);
        }
        self.connection.poll_transmit(now, buffer).or_else(|| {
            self.outcome.as_ref()?;
            self.connection.quic.close(Code::NoError);
            self.connection.poll_transmit(now, buffer)
        })
    }
}

impl Endpoint for Fetch {
    fn handle_datagram(&mut self, now: Instant, route: Route, payload: &mut [u8]) {
        self.handle_marked_datagram(now, route, Codepoint::NotEct, payload);
    }

    fn handle_marked_datagram(
        &mut self,
        now: Instant,
        route: Route,
        ecn: Codepoint,
        payload: &mut [u8],
    ) {
        match &mut self.carrier {
            Some(carrier) => carrier
                .client
                .handle_marked_datagram(now, route, ecn, payload),
            None => self.deliver(now, route, ecn, payload),
        }
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        let Some(mut carrier) = self.carrier.take() else {
            return self.poll_connection(now, buffer);
        };
        let transmit = self.poll_tunnel(now, &mut carrier, buffer);
        self.carrier = Some(carrier);
        transmit
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let ping = self.outcome.is_none().then(|| self.ping_due());
        ping.into_iter()
            .chain(self.connection.quic.poll_timeout())
            .chain(
                self.carrier
                    .as_ref()
                    .and_then(|carrier| carrier.client.poll_timeout()),
            )
            .min()
    }

    fn handle_timeout(&mut self, now: Instant) {
        if let Some(carrier) = &mut self.carrier {
            carrier.client.handle_timeout(now);
        }
        self.connection.quic.handle_timeout(now);
        let last_progress = self.connection.last_progress();
        (self.keep_alive).ping_if_due(now, last_progress, &mut self.connection.quic);
        self.stirred = true;
    }
}
