//! A response on its way from a TCP stream to a sink.

use std::io::ErrorKind;
use std::mem;
use std::task::Poll;

use bytes::{Buf, BytesMut};
use ureq_proto::BodyMode;
use ureq_proto::client::state::{RecvBody, RecvResponse};
use ureq_proto::client::{Call, RecvBodyResult, RecvResponseResult, SendRequestResult};

use super::fault::Fault;
use super::stream::Stream;
use crate::connection::{Error, Head};
use crate::http::body::{Progress, Sink};
use crate::http::message::Request;

/// The size of a read, and the most that a head or a chunk's framing may take.
const BUFFER: usize = 100 << 10;

pub(super) struct ResponseReader {
    state: State,
    sink: Box<dyn Sink>,
    fail_on_status: bool,
    status: Option<u16>,
    /// Read, but not yet parsed.
    input: BytesMut,
    scratch: Box<[u8]>,
    received: u64,
}

enum State {
    Head(Call<RecvResponse>),
    Body(Call<RecvBody>),
    Finishing { must_close: bool },
    Over { must_close: bool },
}

impl ResponseReader {
    pub fn new(request: &Request, sink: Box<dyn Sink>) -> Result<Self, Fault> {
        Ok(Self {
            state: State::Head(parser(request.head.method() == Some("HEAD"))?),
            sink,
            fail_on_status: request.fail_on_status,
            status: None,
            input: BytesMut::new(),
            scratch: vec![0; BUFFER].into(),
            received: 0,
        })
    }

    /// Whether the status says that the rest of the request's body is not wanted.
    pub fn has_declined(&self) -> bool {
        self.status >= Some(300)
    }

    pub fn leaves_connection_open(&self) -> bool {
        matches!(self.state, State::Over { must_close: false }) && self.input.is_empty()
    }

    pub fn advance(&mut self, stream: &mut Stream) -> Result<Progress, Fault> {
        loop {
            let has_moved = match &mut self.state {
                State::Head(_) => self.parse_head()?,
                State::Body(_) => match self.sink.room() {
                    0 => return Ok(Progress::Pending),
                    room => self.parse_body(room)?,
                },
                &mut State::Finishing { must_close } => {
                    let Poll::Ready(result) = self.sink.finish() else {
                        return Ok(Progress::Pending);
                    };
                    self.state = State::Over { must_close };
                    result.map(|()| true).map_err(Error::Sink)?
                }
                State::Over { .. } => return Ok(Progress::Done),
            };
            if !has_moved && !self.fill(stream)? {
                return Ok(Progress::Blocked);
            }
        }
    }

    /// Returns `false` if nothing has arrived.
    fn fill(&mut self, stream: &mut Stream) -> Result<bool, Fault> {
        if self.input.len() >= BUFFER {
            return Err(Error::protocol("the response has a head of over 100 KiB").into());
        }
        match stream.read(&mut self.scratch) {
            Ok(None) => return Ok(false),
            Ok(Some(0)) => self.handle_end(true)?,
            Ok(Some(len)) => self.input.extend_from_slice(&self.scratch[..len]),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.handle_end(false)?,
            Err(error) => return Err(Fault::Socket(error)),
        }
        Ok(true)
    }

    fn handle_end(&mut self, is_clean: bool) -> Result<(), Error> {
        let State::Body(call) = &self.state else {
            let cause = "the connection closed before the response";
            return Err(Error::Interrupted(cause.into()));
        };
        match call.body_mode() {
            BodyMode::CloseDelimited if is_clean => {}
            BodyMode::Chunked if call.is_ended_chunked() => {}
            BodyMode::LengthDelimited(missing) => {
                let (received, expected) = (self.received, self.received + missing);
                return Err(Error::Truncated { received, expected });
            }
            _ => {
                let cause = "the connection closed before the end of the body";
                return Err(Error::Interrupted(cause.into()));
            }
        }
        self.state = State::Finishing { must_close: true };
        Ok(())
    }

    /// Returns whether it got further.
    fn parse_head(&mut self) -> Result<bool, Fault> {
        let State::Head(call) = &mut self.state else {
            return Ok(false);
        };
        let (used, response) = call.try_response(&self.input, false)?;
        let text = self.input.split_to(used);
        let Some(response) = response else {
            return Ok(used > 0);
        };
        let status = response.status().as_u16();
        if status < 200 {
            return Err(Error::protocol("the server switched protocols").into());
        }
        let mut head = Head::default();
        head.push(":status", status.to_string());
        head.push(":text", text);
        for (name, value) in response.headers() {
            head.push(name.as_str(), value.as_bytes());
        }
        self.status = Some(status);
        self.sink.begin(&head).map_err(Error::Sink)?;
        if status >= 400 && self.fail_on_status {
            return Err(Error::Status(status).into());
        }
        if let State::Head(call) = self.take_state() {
            let end = |must_close| State::Finishing { must_close };
            self.state = match call.proceed() {
                Some(RecvResponseResult::RecvBody(call)) => State::Body(call),
                Some(RecvResponseResult::Redirect(call)) => end(call.must_close_connection()),
                Some(RecvResponseResult::Cleanup(call)) => end(call.must_close_connection()),
                None => end(true),
            };
        }
        Ok(true)
    }

    /// Returns whether it got further.
    fn parse_body(&mut self, room: usize) -> Result<bool, Fault> {
        let State::Body(call) = &mut self.state else {
            return Ok(false);
        };
        let (used, len) = call.read(&self.input, &mut self.scratch[..room.min(BUFFER)])?;
        self.input.advance(used);
        self.received += len as u64;
        if len > 0 {
            self.sink.write(&self.scratch[..len]).map_err(Error::Sink)?;
        }
        if !call.can_proceed() || call.body_mode() == BodyMode::CloseDelimited {
            return Ok(used > 0);
        }
        if let State::Body(call) = self.take_state() {
            let must_close = match call.proceed() {
                Some(RecvBodyResult::Redirect(call)) => call.must_close_connection(),
                Some(RecvBodyResult::Cleanup(call)) => call.must_close_connection(),
                None => true,
            };
            self.state = State::Finishing { must_close };
        }
        Ok(true)
    }

    fn take_state(&mut self) -> State {
        mem::replace(&mut self.state, State::Finishing { must_close: true })
    }
}

/// A `Call` reads only after it has written its whole request, but a server may answer an upload
/// early. So the response has a `Call` of its own, whose request is never sent.
fn parser(is_head: bool) -> Result<Call<RecvResponse>, Fault> {
    let mut request = http::Request::new(());
    if is_head {
        *request.method_mut() = http::Method::HEAD;
    }
    let host = http::HeaderValue::from_static("localhost");
    request.headers_mut().insert("host", host);
    let mut call = Call::new(request)?.proceed();
    call.write(&mut [0; 64])?;
    match call.proceed()? {
        Some(SendRequestResult::RecvResponse(call)) => Ok(call),
        _ => unreachable!("a short request with no body has been written whole"),
    }
}
