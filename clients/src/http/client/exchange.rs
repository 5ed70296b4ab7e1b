//! The client's side of one request stream.

use std::mem;
use std::time::{Duration, Instant};

use sidekick_congestion::TunnelReport as Report;

use crate::connection::{Connection, Error, Event, Head, Quic, Quiche};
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
    reports: Option<tecc::ReportSender>,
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
            reports: None,
        }
    }

    pub fn response(&self) -> Option<&Head> {
        self.response.as_ref()
    }

    /// Offers the server the carrier's reports, unless the request has left.
    pub fn offer_reports(&mut self, carrier_rtt: Duration) {
        if self.stream.is_none() && self.reports.is_none() {
            tecc::offer(&mut self.request, carrier_rtt);
            self.reports = Some(tecc::ReportSender::default());
        }
    }

    pub fn send_report(&mut self, quic: &mut Quiche, report: &Report) {
        if let Some(reports) = &mut self.reports
            && self.response.as_ref().is_some_and(tecc::is_accepted)
        {
            reports.send(quic, &self.request, report);
        }
    }

    pub fn is_sending(&self) -> bool {
        matches!(self.upload, Upload::Sending(_))
    }

    pub fn awaits_sink(&self) -> bool {
        matches!(self.download, Download::Receiving(_, Progress::Pending))
    }

    /// Drops the source and the sink, and says how much of the response's body is missing.
    pub fn abandon(&mut self) -> Option<Error> {
        self.upload = Upload::Over;
        match mem::replace(&mut self.download, Download::Over) {
            Download::Receiving(receiver, _) => receiver.shortfall(),
            _ => None,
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
            self.upload = Upload::Over;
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
        if flushing && !connection.quic.is_over() {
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
        loop {
            let progress = match &mut self.download {
                Download::AwaitingHead(_) => Progress::Blocked,
                Download::Receiving(receiver, progress) => {
                    *progress = receiver.advance(now, connection, stream, scratch)?;
                    let progress = *progress;
                    // No events are asked for after the end: quiche can go on listing a stream
                    // that it has freed as readable, and would fail on it.
                    if receiver.has_ended() {
                        if progress == Progress::Done {
                            self.download = Download::Over;
                        }
                        return Ok(progress);
                    }
                    progress
                }
                Download::Over => return Ok(Progress::Done),
            };
            match connection.quic.poll_event()? {
                Some((id, event)) if id == stream => self.handle_event(event)?,
                Some(_) => {}
                None => return Ok(progress),
            }
        }
    }

    fn handle_event(&mut self, event: Event) -> Result<(), Error> {
        match (event, &mut self.download) {
            (_, Download::Over) => {}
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
