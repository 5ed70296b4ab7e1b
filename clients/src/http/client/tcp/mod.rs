//! HTTP/1.1 over TCP, for servers and paths that have no HTTP/3. `ureq-proto` does the framing.

mod fault;
mod reader;
mod stream;
mod writer;

use std::net::SocketAddr;
use std::time::Instant;

use self::fault::Fault;
use self::reader::ResponseReader;
use self::stream::Stream;
use self::writer::RequestWriter;
use super::Contender;
use crate::connection::{ClientError, Error, Trust};
use crate::driver::EventLoop;
use crate::http::body::{Progress, Sink};
use crate::http::message::Request;

/// A connection that carries requests one after another. Drive it through [`Contender`].
///
/// The [`Head`](crate::Head) of each response also has the pseudo-header `:text`, which holds the
/// status line and the fields as the server wrote them.
pub struct TcpConnection {
    stream: Stream,
    peer: SocketAddr,
    exchange: Option<(RequestWriter, ResponseReader)>,
    result: Option<Result<(), ClientError>>,
    is_reusable: bool,
}

impl TcpConnection {
    /// Starts to connect. `tls` has the name or IP address that the certificate must show.
    pub fn open(
        event_loop: &EventLoop,
        peer: SocketAddr,
        tls: Option<(&str, &Trust)>,
    ) -> Result<Self, ClientError> {
        Ok(Self {
            stream: Stream::open(event_loop, peer, tls)?,
            peer,
            exchange: None,
            result: None,
            is_reusable: true,
        })
    }

    /// The address that it connects to.
    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    /// Whether it is idle, and as far as is known still open.
    pub fn takes_requests(&self) -> bool {
        self.is_reusable && self.exchange.is_none() && self.result.is_none()
    }

    /// Sends `request`, unless it [takes no requests](Self::takes_requests) and so rejects it.
    /// The response's body goes to `sink`.
    pub fn submit(&mut self, request: Request, sink: impl Sink + 'static) {
        if !self.takes_requests() {
            return self.end(Err(Error::Rejected.into()));
        }
        let reader = ResponseReader::new(&request, Box::new(sink));
        match reader.and_then(|reader| Ok((RequestWriter::new(request)?, reader))) {
            Ok(exchange) => self.exchange = Some(exchange),
            Err(fault) => self.end(Err(fault)),
        }
    }

    /// How the request ended, once it has.
    pub fn take_result(&mut self) -> Option<Result<(), ClientError>> {
        self.result.take()
    }

    /// Gives up an open request, which leaves the connection of no further use.
    pub fn abort(&mut self) {
        self.result = None;
        if self.exchange.take().is_some() {
            self.is_reusable = false;
        }
    }

    fn advance(&mut self) -> Result<Progress, Fault> {
        let Some((writer, reader)) = &mut self.exchange else {
            return Ok(Progress::Blocked);
        };
        let up = writer.advance(&mut self.stream)?;
        let down = reader.advance(&mut self.stream)?;
        if down == Progress::Done && (up == Progress::Done || reader.has_declined()) {
            self.is_reusable = writer.is_complete() && reader.leaves_connection_open();
            return Ok(Progress::Done);
        }
        Ok(Progress::Blocked)
    }

    fn end(&mut self, result: Result<(), Fault>) {
        self.exchange = None;
        self.is_reusable &= result.is_ok();
        self.result = Some(result.map_err(|fault| fault.at(self.peer)));
    }
}

impl Contender for TcpConnection {
    /// It fails only while connecting. Later failures are the request's.
    fn drive(&mut self) -> Result<Option<Instant>, ClientError> {
        let is_connected = self.stream.connect();
        if !is_connected.map_err(|fault| fault.at(self.peer))? {
            return Ok(None);
        }
        self.stream.start_step();
        if self.takes_requests() {
            // All that a server sends to an idle connection is its end, or a 408 before that.
            self.is_reusable = matches!(self.stream.read(&mut [0]), Ok(None));
        }
        match self.advance() {
            Ok(Progress::Done) => self.end(Ok(())),
            Ok(_) => {}
            Err(fault) => self.end(Err(fault)),
        }
        Ok(self.stream.has_used_step().then(Instant::now))
    }

    fn has_answered(&self) -> bool {
        self.stream.is_connected()
    }
}
