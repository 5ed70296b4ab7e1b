//! The requests that share a client's connection.

use std::time::{Duration, Instant};

use sidekick_congestion::TunnelReport as Report;

use super::exchange::Exchange;
use crate::connection::{Connection, Error, Head, Quic, Quiche};
use crate::http::body::{Progress, Sink, scratch_buffer};
use crate::http::message::Request;
use crate::http::tecc;

/// Names one request of a [`Fetch`](crate::Fetch).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(u64);

pub(super) struct Requests {
    /// In the order of submission, which is the order of their streams.
    entries: Vec<Entry>,
    submitted: u64,
    reports: tecc::ReportSender,
    scratch: Box<[u8]>,
}

struct Entry {
    id: RequestId,
    exchange: Exchange,
    result: Option<Result<(), Error>>,
}

impl Requests {
    pub fn new() -> Self {
        Self {
            entries: Vec::new(),
            submitted: 0,
            reports: tecc::ReportSender::default(),
            scratch: scratch_buffer(),
        }
    }

    pub fn add(&mut self, request: Request, sink: Box<dyn Sink>) -> RequestId {
        let id = RequestId(self.submitted);
        self.submitted += 1;
        self.entries.push(Entry {
            id,
            exchange: Exchange::new(request, sink),
            result: None,
        });
        id
    }

    pub fn response(&self, id: RequestId) -> Option<&Head> {
        self.entries[self.position(id)?].exchange.response()
    }

    /// Takes the result of a request that has ended, and keeps its response's head.
    pub fn take_result(&mut self, id: RequestId) -> Option<Result<(), Error>> {
        let position = self.position(id)?;
        self.entries[position].result.take()
    }

    /// Forgets a request, and cancels it if it is still open.
    pub fn remove(&mut self, id: RequestId, quic: &mut Quiche) {
        if let Some(position) = self.position(id) {
            let mut entry = self.entries.remove(position);
            entry.exchange.end(quic, Err(Error::Cancelled)).ok();
        }
    }

    pub fn any_open(&self, holds: impl Fn(&Exchange) -> bool) -> bool {
        let mut exchanges = self.entries.iter().map(|entry| &entry.exchange);
        exchanges.any(|exchange| exchange.is_open() && holds(exchange))
    }

    /// Offers the server the carrier's reports, in the requests that have not left.
    pub fn offer_reports(&mut self, carrier_rtt: Duration) {
        for entry in &mut self.entries {
            entry.exchange.offer_reports(carrier_rtt);
        }
    }

    pub fn send_report(&mut self, quic: &mut Quiche, report: &Report) {
        let mut exchanges = self.entries.iter().map(|entry| &entry.exchange);
        if let Some(request) = exchanges.find_map(Exchange::request_with_reports) {
            self.reports.send(quic, request, report);
        }
    }

    /// Moves every request along, and returns whether one waits for its source or sink.
    /// An error is the whole connection's.
    pub fn advance(
        &mut self,
        now: Instant,
        connection: &mut Connection<Quiche>,
    ) -> Result<bool, Error> {
        self.handle_events(&mut connection.quic)?;
        loop {
            let mut is_pending = false;
            for entry in self.entries.iter_mut().filter(|e| e.exchange.is_open()) {
                match entry.exchange.advance(now, connection, &mut self.scratch) {
                    Ok(Progress::Blocked) => {}
                    Ok(Progress::Pending) => is_pending = true,
                    Ok(Progress::Done) => {
                        connection.on_progress(now);
                        entry.end(&mut connection.quic, Ok(()));
                    }
                    Err(error) => entry.end(&mut connection.quic, Err(error)),
                }
            }
            if !self.handle_events(&mut connection.quic)? {
                return Ok(is_pending);
            }
        }
    }

    /// The connection has failed with `cause`. A request that knows more gets a result of its own.
    pub fn abandon(&mut self, cause: &Error) {
        for entry in self.entries.iter_mut().filter(|e| e.exchange.is_open()) {
            let shortfall = entry.exchange.abandon();
            if let Error::Interrupted(_) = cause {
                entry.result = shortfall.map(Err);
            }
        }
    }

    /// Returns whether there were any.
    fn handle_events(&mut self, quic: &mut Quiche) -> Result<bool, Error> {
        let mut any = false;
        while let Some((stream, event)) = quic.poll_event()? {
            any = true;
            let is_owner = |entry: &&mut Entry| entry.exchange.is_open_on(stream);
            if let Some(entry) = self.entries.iter_mut().find(is_owner)
                && let Err(error) = entry.exchange.handle_event(event)
            {
                entry.end(quic, Err(error));
            }
        }
        if let Some(first_refused) = quic.peer_goaway() {
            for entry in &mut self.entries {
                if entry.exchange.is_refused_by_goaway(first_refused) {
                    entry.end(quic, Err(Error::Rejected));
                }
            }
        }
        Ok(any)
    }

    fn position(&self, id: RequestId) -> Option<usize> {
        let found = self.entries.binary_search_by_key(&id.0, |entry| entry.id.0);
        found.ok()
    }
}

impl Entry {
    fn end(&mut self, quic: &mut Quiche, result: Result<(), Error>) {
        self.result = Some(self.exchange.end(quic, result));
    }
}
