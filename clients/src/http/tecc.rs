//! TECC's reports on their way from the client to the sender, inside the end-to-end connection.
//!
//! They travel in HTTP/3, so that any stack can carry them. A request offers them in [`HEADER`].
//! If the response has it too, the client opens a second request whose body is the reports.

use std::time::Duration;

use bytes::{Buf, BufMut};
use sidekick_congestion::TunnelReport as Report;

use super::Request;
use crate::connection::{Error, Head, Quic, Quiche};

/// In a request, the tunnel's round-trip time in microseconds. In a response, `?1`.
const HEADER: &str = "sidekick-tecc";
const PATH: &str = "/.well-known/sidekick-tecc";

const LEN: usize = 18;
/// A report, and the header of its DATA frame.
const FRAMED_LEN: usize = LEN + 2;

/// The client's end.
#[derive(Default)]
pub(crate) enum ReportSender {
    #[default]
    Offered,
    Open(u64),
    Stopped,
}

/// The server's end.
pub(crate) struct ReportReceiver {
    pub stream: u64,
    report: [u8; LEN],
    filled: usize,
}

pub(crate) fn offer(request: &mut Head, tunnel_rtt: Duration) {
    request.push(HEADER, tunnel_rtt.as_micros().to_string());
}

/// The round-trip time in a request's offer.
pub(crate) fn offered(request: &Head) -> Option<Duration> {
    let micros = str::from_utf8(request.get(HEADER)?).ok()?.parse().ok()?;
    Some(Duration::from_micros(micros))
}

pub(crate) fn accept(response: &mut Head) {
    response.set_flag(HEADER);
}

pub(crate) fn is_accepted(response: &Head) -> bool {
    response.has_flag(HEADER)
}

impl ReportSender {
    /// Sends a report if flow control allows. Otherwise it is dropped, since the next comes soon.
    pub fn send(&mut self, quic: &mut Quiche, request: &Head, report: &Report) {
        if self.write(quic, request, report).is_err() {
            *self = Self::Stopped;
        }
    }

    fn write(&mut self, quic: &mut Quiche, request: &Head, report: &Report) -> Result<(), Error> {
        if let Self::Offered = self {
            let authority = String::from_utf8_lossy(request.get(":authority").unwrap_or_default());
            let head = Request::new("POST", &authority, PATH).head;
            let stream = quic.send_request(&head, false)?;
            *self = stream.map_or(Self::Offered, Self::Open);
        }
        if let Self::Open(stream) = *self
            && quic.capacity(stream)? >= FRAMED_LEN
        {
            quic.send_unaccounted(stream, &encode(report))?;
        }
        Ok(())
    }
}

impl ReportReceiver {
    /// `None` for any other request.
    pub fn open(stream: u64, request: &Head) -> Option<Self> {
        (request.method() == Some("POST") && request.path() == Some(PATH)).then_some(Self {
            stream,
            report: [0; LEN],
            filled: 0,
        })
    }

    /// Hands the controller all that has arrived, and returns how many bytes that was.
    pub fn advance(&mut self, quic: &mut dyn Quic) -> u64 {
        let mut total = 0;
        while let Ok(Some(len)) = quic.read_body(self.stream, &mut self.report[self.filled..]) {
            total += len as u64;
            self.filled = (self.filled + len) % LEN;
            if self.filled == 0 {
                quic.on_tunnel_report(&decode(&self.report));
            }
        }
        total
    }
}

pub(crate) fn encode(report: &Report) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    let mut out = &mut bytes[..];
    out.put_u64(report.rate);
    out.put_u32(report.queue.try_into().unwrap_or(u32::MAX));
    out.put_u16((report.retransmitted * f64::from(u16::MAX)) as u16);
    out.put_u32(report.rtt.as_micros().try_into().unwrap_or(u32::MAX));
    bytes
}

pub(crate) fn decode(bytes: &[u8; LEN]) -> Report {
    let mut bytes = &bytes[..];
    Report::new(
        bytes.get_u64(),
        bytes.get_u32().into(),
        f64::from(bytes.get_u16()) / f64::from(u16::MAX),
        Duration::from_micros(bytes.get_u32().into()),
    )
}
