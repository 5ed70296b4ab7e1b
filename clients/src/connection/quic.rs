//! What a connection needs of a QUIC stack and its HTTP/3 layer.

use std::time::{Duration, Instant};

use bytes::Bytes;
use sidekick_congestion::TunnelReport as Report;

use super::{Error, Head, MemoryAccount, Qlog, Stats};
use crate::driver::{Received, Route, Transmit};

/// HTTP/3's error codes (RFC 9114, section 8.1).
pub(crate) use quiche::h3::WireErrorCode as Code;

/// The largest head accepted, as in common servers.
pub(crate) const MAX_HEAD: u64 = 32 << 10;

/// The default urgency (RFC 9218). Responses are incremental, so that a large one does not block
/// the others.
pub(super) const URGENCY: u8 = 3;

/// What the peer did on a request stream.
pub(crate) enum Event {
    Head(Head),
    Data,
    /// The stream ended, and all its data has been read.
    End,
    Reset(u64),
}

/// One connection of one stack. Streams are used only once `start_http` has said that it runs.
pub(crate) trait Quic {
    fn handle_datagram(&mut self, now: Instant, datagram: Received) -> Result<(), Error>;
    fn poll_transmit(&mut self, now: Instant, buffer: &mut [u8]) -> Option<Transmit>;
    /// Up to date once `poll_transmit` has returned `None`.
    fn poll_timeout(&self) -> Option<Instant>;
    fn handle_timeout(&mut self, now: Instant);
    fn close(&mut self, code: Code);

    fn is_established(&self) -> bool;
    /// Whether this end has closed the connection.
    fn is_closing(&self) -> bool;
    /// Whether nothing more will be sent or received.
    fn is_over(&self) -> bool;
    fn route(&self) -> Route;
    /// When the last authentic packet came. `None` during the handshake.
    fn last_heard(&self) -> Option<Instant>;
    /// The largest UDP payload that the path is known to carry from this end.
    fn path_mtu(&self) -> usize;
    fn rtt(&self) -> Duration;
    fn congestion_window(&self) -> u64;
    /// `None` under a controller of the stack's own.
    fn controller(&self) -> Option<&sidekick_congestion::Controller>;
    fn ecn_stats(&self) -> sidekick_congestion::ecn::Stats;
    /// `None` with assistance off.
    fn assist_stats(&self) -> Option<sidekick_protocol::Stats> {
        None
    }
    /// Only our controllers take notice.
    fn on_tunnel_report(&mut self, report: &Report);
    fn set_qlog(&mut self, writer: Qlog);
    /// Fills in the measurements of packets and of the path.
    fn measure(&self, stats: &mut Stats);

    /// Connection flow control credit that has been granted and not yet consumed.
    fn receive_credit(&self) -> u64;
    fn set_receive_window(&mut self, window: u64, announce: bool);
    /// Stream bytes that wait to be sent.
    fn unsent(&self) -> u64;
    /// The account of body bytes in the send buffers.
    fn account(&self) -> &MemoryAccount;

    /// Starts HTTP/3 once the handshake is done, and says whether it runs.
    fn start_http(&mut self) -> Result<bool, Error>;
    fn poll_event(&mut self) -> Result<Option<(u64, Event)>, Error>;
    /// Returns `false` if flow control or the stream limit blocks it.
    fn send_response(&mut self, stream: u64, head: &Head, end: bool) -> Result<bool, Error>;
    /// How much of `bytes` the stream took, if any. It ends only if it took all.
    fn send_body(&mut self, stream: u64, bytes: Bytes, end: bool) -> Result<Option<usize>, Error>;
    /// Returns `None` if nothing has arrived.
    fn read_body(&mut self, stream: u64, buffer: &mut [u8]) -> Result<Option<usize>, Error>;
    /// How much the stream would take. Fails if the peer has stopped it.
    fn capacity(&mut self, stream: u64) -> Result<usize, Error>;
    /// Sends GOAWAY: requests from `stream` onward will not be served (RFC 9114, section 5.2).
    /// Returns `false` if there is no room for it yet.
    fn go_away(&mut self, stream: u64) -> bool;
    fn stop_reading(&mut self, stream: u64, code: Code);
    /// Sends RESET_STREAM and STOP_SENDING.
    fn reset(&mut self, stream: u64, code: Code);
}
