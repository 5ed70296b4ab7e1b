//! One client's connection and its requests.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use sidekick_congestion::TunnelReport as Report;

use super::exchange::{Exchange, Shared};
use super::goaway::{GoAway, STREAM_STEP};
use crate::connection::{
    Code, Connection, Error, Event, Head, IDLE_TIMEOUT, ListenerSession, MAX_STREAMS, Quic,
};
use crate::driver::{Transmit, earliest};
use crate::http::body::Progress;
use crate::http::tecc;

/// Requests open at once on the whole server. Each holds a file and one chunk of it.
const MAX_OPEN_REQUESTS: usize = 4096;

/// Requests on one connection. This bounds the state that both stacks keep for each reset stream.
const MAX_REQUESTS: u64 = 10_000;

/// How long a connection may be kept alive without moving a request or a body.
const STALL_TIMEOUT: Duration = IDLE_TIMEOUT;

pub(super) struct Session {
    pub connection: Box<Connection>,
    exchanges: VecDeque<Exchange>,
    /// The request that brings a tunnel's reports.
    reports: Option<tecc::ReportReceiver>,
    goaway: GoAway,
    /// Streams whose whole response is with the stack, but may not have been acknowledged.
    answered: Vec<u64>,
}

impl Session {
    pub fn new(connection: Box<Connection>) -> Self {
        Self {
            connection,
            exchanges: VecDeque::new(),
            reports: None,
            goaway: GoAway::new(MAX_REQUESTS),
            answered: Vec::new(),
        }
    }

    pub fn is_sending(&self) -> bool {
        !self.exchanges.iter().all(Exchange::is_receiving)
    }

    /// Whether a request is open, or a response is not yet acknowledged.
    pub fn is_busy(&self) -> bool {
        let quic = &self.connection.quic;
        let idle = self.exchanges.is_empty() && self.connection.is_flushed();
        let drained = self.goaway.is_over() && self.answered.is_empty();
        let idle = idle && (drained || !self.goaway.is_draining());
        !(idle || quic.is_closing() || quic.is_over())
    }

    /// Begins a graceful shutdown.
    pub fn drain(&mut self) {
        self.goaway.drain();
    }

    /// Moves every request along. Returns whether one waits for its source or sink.
    pub fn advance(&mut self, now: Instant, shared: &mut Shared) -> bool {
        self.try_advance(now, shared).unwrap_or_else(|error| {
            let peer = self.connection.quic.route().peer;
            log::info!("closing the connection from {peer}: {error}");
            self.close(Code::GeneralProtocolError);
            false
        })
    }

    fn stall_deadline(&self) -> Instant {
        self.connection.last_progress() + STALL_TIMEOUT
    }

    fn try_advance(&mut self, now: Instant, shared: &mut Shared) -> Result<bool, Error> {
        self.goaway.advance(now, &self.connection.quic);
        if self.connection.quic.is_closing() || !self.connection.quic.start_http()? {
            return Ok(false);
        }
        self.handle_events(now, shared)?;
        // Before the bodies, which would leave no room for it in the congestion window.
        self.goaway.send(&mut self.connection.quic);
        self.forget_acknowledged();
        // Rotate for fairness, because the first exchange takes most of the free congestion window.
        self.exchanges.rotate_left(self.exchanges.len().min(1));
        loop {
            let mut waiting = false;
            self.exchanges.retain_mut(|exchange| {
                let progress = exchange.advance(now, &mut self.connection, shared);
                // A failure resets the stream, and leaves the connection alone.
                let progress = progress.unwrap_or_else(|error| {
                    let quic = &mut self.connection.quic;
                    log::info!("a request from {} failed: {error}", quic.route().peer);
                    quic.reset(exchange.stream, Code::InternalError);
                    Progress::Done
                });
                waiting |= progress == Progress::Pending;
                if progress == Progress::Done {
                    self.answered.push(exchange.stream);
                }
                progress != Progress::Done
            });
            if !self.handle_events(now, shared)? {
                return Ok(waiting);
            }
        }
    }

    /// The stack frees a stream once all of it is acknowledged. Only a shutdown has to learn of that
    /// at once, so until then the list is merely kept short.
    fn forget_acknowledged(&mut self) {
        if self.goaway.is_draining() || self.answered.len() as u64 > 2 * MAX_STREAMS {
            let quic = &mut self.connection.quic;
            self.answered
                .retain(|&stream| quic.capacity(stream).is_ok());
        }
    }

    /// Returns whether there were any.
    fn handle_events(&mut self, now: Instant, shared: &mut Shared) -> Result<bool, Error> {
        let mut any = false;
        while let Some((stream, event)) = self.connection.quic.poll_event()? {
            any = true;
            if matches!(&self.reports, Some(reports) if reports.stream == stream) {
                self.handle_report_event(now, &event);
                continue;
            }
            let open = self.exchanges.iter_mut().find(|open| open.stream == stream);
            match (event, open) {
                // A second head is trailers, which have no pseudo-headers.
                (Event::Head(head), None) if head.has_pseudo_headers() => {
                    self.open(now, stream, &head, shared);
                }
                (Event::Head(_), _) => {}
                (Event::Data, Some(open)) if open.is_receiving() => {}
                (Event::Data, _) => self.connection.quic.stop_reading(stream, Code::NoError),
                (Event::End, Some(open)) => open.handle_end(),
                // It never brought a request, and would hold its place (RFC 9114, section 4.1).
                (Event::End | Event::Reset(_), None) if !self.answered.contains(&stream) => {
                    self.connection.quic.reset(stream, Code::RequestIncomplete);
                }
                (Event::End, None) => {}
                (Event::Reset(_), Some(open)) if open.is_receiving() => {
                    self.exchanges.retain(|open| open.stream != stream);
                    self.connection.quic.reset(stream, Code::RequestIncomplete);
                }
                (Event::Reset(_), _) => {}
            }
        }
        Ok(any)
    }

    fn handle_report_event(&mut self, now: Instant, event: &Event) {
        let connection = &mut *self.connection;
        match (event, &mut self.reports) {
            (Event::Data, Some(reports)) => {
                let len = reports.advance(&mut connection.quic);
                connection.on_read(now, len);
            }
            (Event::End | Event::Reset(_), Some(reports)) => {
                connection.quic.reset(reports.stream, Code::NoError);
                self.reports = None;
            }
            _ => {}
        }
    }

    /// Takes up a request's offer of reports, which only our controllers can follow.
    fn expect_reports(&mut self, request: &Head) -> bool {
        let quic = &mut self.connection.quic;
        let (Some(rtt), Some(controller)) = (tecc::offered(request), quic.controller()) else {
            return false;
        };
        if controller.reordering().is_none() {
            quic.on_tunnel_report(&Report::new(0, 0, 0.0, rtt));
        }
        true
    }

    fn open(&mut self, now: Instant, stream: u64, request: &Head, shared: &mut Shared) {
        let admitted = self.goaway.admit(stream);
        if stream >= 2 * MAX_REQUESTS * STREAM_STEP {
            self.close(Code::ExcessiveLoad);
        } else if !admitted || Rc::strong_count(&shared.tickets) > MAX_OPEN_REQUESTS {
            self.connection.quic.reset(stream, Code::RequestRejected);
        } else if let Some(reports) = tecc::ReportReceiver::open(stream, request) {
            if let Some(replaced) = self.reports.replace(reports) {
                self.connection.quic.reset(replaced.stream, Code::NoError);
            }
        } else {
            let ticket = shared.tickets.clone();
            let mut exchange = Exchange::new(stream, request, &mut *shared.handler, ticket);
            if self.expect_reports(request) {
                exchange.accept_reports();
            }
            self.exchanges.push_back(exchange);
            self.connection.on_progress(now);
        }
    }
}

impl ListenerSession for Session {
    fn quic(&self) -> &dyn Quic {
        &self.connection.quic
    }

    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit> {
        self.connection.poll_transmit(now, buffer)
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let open = !self.connection.quic.is_over() && !self.connection.quic.is_closing();
        let stall = open.then(|| self.stall_deadline());
        let goaway = self.goaway.poll_timeout().filter(|_| open);
        earliest([stall, goaway, self.connection.quic.poll_timeout()])
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.connection.quic.handle_timeout(now);
        if self.stall_deadline() <= now {
            self.close(Code::NoError);
        }
    }

    fn close(&mut self, code: Code) {
        self.connection.quic.close(code);
        self.exchanges.clear();
    }
}
