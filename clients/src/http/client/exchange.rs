//! The client's side of one request stream.

use std::mem;
use std::time::{Duration, Instant};

use crate::connection::{Code, Connection, Error, Event, Head, Quic, Quiche};
use crate::http::body::{BodyReceiver, BodySender, Progress, Sink};
use crate::http::message::Request;
use crate::http::tecc;

pub(super) struct Exchange {
    request: Head,
    fail_on_status: bool,
    stream: Option<u64>,
    upload: Upload,
    download: Download,
    response: Option<Head>,
    offers_reports: bool,
    is_open: bool,
}

enum Upload {
    Sending(BodySender),
    /// All handed over. Closing now could lose the tail, if the server answered early.
    Flushing,
    Over,
}

enum Download {
    AwaitingHead(Box<dyn Sink>),
    Receiving(BodyReceiver, Progress),
    Over,
}

impl Exchange {
    pub fn new(request: Request, sink: Box<dyn Sink>) -> Self {
        Self {
            request: request.head,
            fail_on_status: request.fail_on_status,
            stream: None,
            upload: request
                .body
                .map_or(Upload::Over, |body| Upload::Sending(BodySender::new(body))),
            download: Download::AwaitingHead(sink),
            response: None,
            offers_reports: false,
            is_open: true,
        }
    }

    pub fn response(&self) -> Option<&Head> {
        self.response.as_ref()
    }

    /// Offers the server the carrier's reports, unless the request has left.
    pub fn offer_reports(&mut self, carrier_rtt: Duration) {
        if self.stream.is_none() && !self.offers_reports {
            tecc::offer(&mut self.request, carrier_rtt);
            self.offers_reports = true;
        }
    }

    /// The request's head, if the server has taken up its offer of reports.
    pub fn request_with_reports(&self) -> Option<&Head> {
        let is_accepted = self.response.as_ref().is_some_and(tecc::is_accepted);
        (self.is_open && self.offers_reports && is_accepted).then_some(&self.request)
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    pub fn is_open_on(&self, stream: u64) -> bool {
        self.is_open && self.stream == Some(stream)
    }

    /// Whether a server that serves no stream from `first_refused` on has left it unprocessed.
    pub fn is_refused_by_goaway(&self, first_refused: u64) -> bool {
        self.is_open
            && self.response.is_none()
            && self.stream.is_none_or(|stream| stream >= first_refused)
    }

    pub fn is_sending(&self) -> bool {
        matches!(self.upload, Upload::Sending(_))
    }

    pub fn awaits_sink(&self) -> bool {
        matches!(self.download, Download::Receiving(_, Progress::Pending))
    }

    /// Drops the source and the sink, and says how much of the response's body is missing.
    pub fn abandon(&mut self) -> Option<Error> {
        self.is_open = false;
        self.upload = Upload::Over;
        match mem::replace(&mut self.download, Download::Over) {
            Download::Receiving(receiver, _) => receiver.shortfall(),
            _ => None,
        }
    }

    /// Frees the stream, and returns `result` with what is known of a shortfall.
    pub fn end(&mut self, quic: &mut Quiche, result: Result<(), Error>) -> Result<(), Error> {
        if let Some(stream) = self.stream.filter(|_| self.is_open)
            && (result.is_err() || self.is_sending())
        {
            let code = match result {
                Err(Error::Protocol(_)) => Code::MessageError,
                _ => Code::RequestCancelled,
            };
            quic.reset(stream, code);
        }
        match (result, self.abandon()) {
            (Err(Error::Interrupted(_)), Some(shortfall)) => Err(shortfall),
            (result, _) => result,
        }
    }

    pub fn advance(
        &mut self,
        now: Instant,
        connection: &mut Connection<Quiche>,
        scratch: &mut [u8],
    ) -> Result<Progress, Error> {
        if self.stream.is_none() {
            let fin = !self.is_sending();
            self.stream = connection.quic.send_request(&self.request, fin)?;
        }
        let Some(stream) = self.stream else {
            return Ok(Progress::Blocked);
        };
        let down = self.receive(now, connection, stream, scratch)?;
        // Not before the response has ended, for a server may hold that back until it has read all.
        let declined = self.response().and_then(Head::status) >= Some(300);
        if down == Progress::Done && declined {
            return Ok(Progress::Done);
        }
        Ok(match (self.send(connection, stream)?, down) {
            (Progress::Done, Progress::Done) => Progress::Done,
            (Progress::Pending, _) | (_, Progress::Pending) => Progress::Pending,
            _ => Progress::Blocked,
        })
    }

    fn send(&mut self, connection: &mut Connection, stream: u64) -> Result<Progress, Error> {
        if let Upload::Sending(sender) = &mut self.upload {
            self.upload = match sender.advance(connection, stream) {
                Ok(Progress::Done) => Upload::Flushing,
                // The server wants no more, and its response will say why (RFC 9114, section 4.1).
                Err(Error::Interrupted(_)) => Upload::Over,
                other => return other,
            };
        }
        let flushing = matches!(self.upload, Upload::Flushing) && !connection.is_flushed();
        // Other uploads may keep the buffer full, but a stream that is done has no capacity.
        if flushing && !connection.quic.is_over() && connection.quic.capacity(stream).is_ok() {
            return Ok(Progress::Blocked);
        }
        Ok(Progress::Done)
    }

    fn receive(
        &mut self,
        now: Instant,
        connection: &mut Connection<Quiche>,
        stream: u64,
        scratch: &mut [u8],
    ) -> Result<Progress, Error> {
        let progress = match &mut self.download {
            Download::AwaitingHead(_) => Progress::Blocked,
            Download::Receiving(receiver, progress) => {
                *progress = receiver.advance(now, connection, stream, scratch)?;
                *progress
            }
            Download::Over => Progress::Done,
        };
        if progress == Progress::Done {
            self.download = Download::Over;
        }
        Ok(progress)
    }

    pub fn handle_event(&mut self, event: Event) -> Result<(), Error> {
        match (event, &mut self.download) {
            (_, Download::Over) => {}
            (_, Download::Receiving(receiver, _)) if receiver.has_ended() => {}
            (Event::Reset(code), Download::AwaitingHead(_))
                if code == Code::RequestRejected as u64 =>
            {
                return Err(Error::Rejected);
            }
            (Event::Reset(code), _) => return Err(Error::reset(code)),
            (Event::Head(head), Download::AwaitingHead(_)) => self.handle_head(head)?,
            (_, Download::AwaitingHead(_)) => return Err(malformed("no head")),
            (Event::End, Download::Receiving(receiver, _)) => receiver.handle_end(),
            // Trailers are ignored, and data is read without being announced.
            (Event::Head(_) | Event::Data, Download::Receiving(..)) => {}
        }
        Ok(())
    }

    fn handle_head(&mut self, head: Head) -> Result<(), Error> {
        let status = head.status().ok_or_else(|| malformed("no status"))?;
        if status < 200 {
            return Ok(());
        }
        // A response has only this one (RFC 9114, section 4.3.2).
        if (head.fields()).any(|(name, _)| name.starts_with(b":") && name != b":status") {
            return Err(malformed("an unknown pseudo-header"));
        }
        if !head.has_valid_length() {
            return Err(malformed("a bad content-length"));
        }
        let bodiless = matches!(status, 204 | 304) || self.request.method() == Some("HEAD");
        let expected = bodiless.then_some(0).or(head.content_length());
        let head = self.response.insert(head);
        if let Download::AwaitingHead(sink) = &mut self.download {
            sink.begin(head).map_err(Error::Sink)?;
        }
        if status >= 400 && self.fail_on_status {
            return Err(Error::Status(status));
        }

        if let Download::AwaitingHead(sink) = mem::replace(&mut self.download, Download::Over) {
            self.download =
                Download::Receiving(BodyReceiver::new(sink, expected), Progress::Blocked);
        }
        Ok(())
    }
}

fn malformed(fault: &str) -> Error {
    Error::Protocol(format!("the response has {fault}"))
}
