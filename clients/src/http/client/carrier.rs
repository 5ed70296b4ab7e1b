//! What a client needs of a path other than its own UDP socket.

use std::any::Any;
use std::time::{Duration, Instant};

use sidekick_congestion::TunnelReport as Report;

use crate::connection::Error;
use crate::driver::{Codepoint, Endpoint};

/// Carries the datagrams of one QUIC connection inside a protocol of its own.
pub(crate) trait Carrier: Any {
    /// The carrier's own side of the network.
    fn endpoint(&mut self) -> &mut dyn Endpoint;
    fn poll_timeout(&self) -> Option<Instant>;

    fn max_udp_payload_size(&self) -> usize;
    /// Whether a datagram sent now would leave without waiting for a handshake.
    fn is_writable(&self) -> bool;
    /// Whether its far end has agreed to carry the connection.
    fn is_open(&self) -> bool;
    /// Its round-trip time, if it makes TECC reports.
    fn reporting_rtt(&self) -> Option<Duration>;
    fn send(&mut self, now: Instant, ecn: Codepoint, payload: &[u8]);
    fn poll_event(&mut self, now: Instant) -> Option<CarrierEvent>;
    fn close(&mut self);
}

pub(crate) enum CarrierEvent {
    Datagram(Codepoint, Vec<u8>),
    /// A TECC report on the direction towards this end, for the server's controller.
    DownlinkReport(Report),
    /// One on the other direction, for this end's controller.
    UplinkReport(Report),
    Closed(Error),
}
