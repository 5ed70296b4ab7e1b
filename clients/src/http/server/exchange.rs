//! The server's side of one request stream.

use std::mem;
use std::rc::Rc;
use std::time::Instant;

use super::{Handler, Reply};
use crate::connection::{Code, Connection, Error, Head};
use crate::http::body::{BlockedWrite, BodyReceiver, BodySender, Progress, scratch_buffer};
use crate::http::message::Response;
use crate::http::tecc;

/// What all sessions share.
pub(super) struct Shared {
    pub handler: Box<dyn Handler>,
    /// Each open request holds a clone, so the reference count is their number.
    pub tickets: Rc<()>,
    pub scratch: Box<[u8]>,
}

impl Shared {
    pub fn new(handler: Box<dyn Handler>) -> Self {
        Self {
            handler,
            tickets: Rc::default(),
            scratch: scratch_buffer(),
        }
    }
}

pub(super) struct Exchange {
    pub stream: u64,
    /// Kept until it is answered.
    request: Head,
    state: State,
    /// Whether the response has yet to say that a tunnel's reports are welcome.
    accepts_reports: bool,
    blocked: BlockedWrite,
    /// The server counts its open requests by the owners of this.
    _ticket: Rc<()>,
}

enum State {
    Receiving(BodyReceiver, Response),
    Answering(Response),
    Sending(BodySender),
    Over,
}

impl Exchange {
    pub fn new(stream: u64, request: &Head, handler: &mut dyn Handler, ticket: Rc<()>) -> Self {
        let advice = "the request needs a method, a path and a sound content-length";
        let reply = match (request.method(), request.path()) {
            (Some(_), Some(_)) if request.has_valid_length() => handler.handle(request),
            _ => Reply::Now(Response::text(400, advice).dated()),
        };
        let fit = |mut response: Response| {
            response.body.take_if(|_| request.method() == Some("HEAD"));
            response
        };
        let state = match reply {
            Reply::Now(response) => State::Answering(fit(response)),
            Reply::AfterBody(sink, response) => {
                let receiver = BodyReceiver::new(sink, request.content_length());
                State::Receiving(receiver, fit(response))
            }
        };
        Self {
            stream,
            request: request.clone(),
            state,
            accepts_reports: false,
            blocked: BlockedWrite::default(),
            _ticket: ticket,
        }
    }

    pub fn accept_reports(&mut self) {
        self.accepts_reports = true;
    }

    pub fn is_receiving(&self) -> bool {
        matches!(self.state, State::Receiving(..))
    }

    pub fn handle_end(&mut self) {
        if let State::Receiving(receiver, _) = &mut self.state {
            receiver.handle_end();
        }
    }

    /// Goes as far as it can.
    pub fn advance(
        &mut self,
        now: Instant,
        connection: &mut Connection,
        shared: &mut Shared,
    ) -> Result<Progress, Error> {
        let stream = self.stream;
        loop {
            match &mut self.state {
                State::Receiving(receiver, response) => {
                    match receiver.advance(now, connection, stream, &mut shared.scratch) {
                        Ok(Progress::Done) => {
                            if let Some(head) = receiver.sink().response_head() {
                                response.head = head;
                            }
                        }
                        Ok(progress) => return Ok(progress),
                        // The stack has closed the connection, so there is nobody to answer.
                        Err(error) if connection.quic.is_closing() => return Err(error),
                        Err(error) => {
                            *response = Response::from_body_error(&error).ok_or(error)?.dated();
                            connection.quic.stop_reading(stream, Code::NoError);
                        }
                    }
                }
                State::Answering(response) => {
                    if !self.blocked.may_retry(connection, stream)? {
                        return Ok(Progress::Blocked);
                    }
                    if mem::take(&mut self.accepts_reports) {
                        tecc::accept(&mut response.head);
                    }
                    let fin = response.body.is_none();
                    if !connection.quic.send_response(stream, &response.head, fin)? {
                        self.blocked.on_blocked(connection, stream);
                        return Ok(Progress::Blocked);
                    }
                    let (client, request) =
                        (connection.quic.route().peer, mem::take(&mut self.request));
                    shared.handler.answered(client, &request, &response.head);
                }
                State::Sending(sender) => return sender.advance(connection, stream),
                State::Over => return Ok(Progress::Done),
            }
            self.state = match mem::replace(&mut self.state, State::Over) {
                State::Receiving(_, response) => State::Answering(response),
                State::Answering(Response {
                    body: Some(body), ..
                }) => State::Sending(BodySender::new(body)),
                _ => State::Over,
            };
        }
    }
}
