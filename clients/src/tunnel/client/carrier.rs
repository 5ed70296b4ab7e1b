//! One tunnel as the path of one QUIC connection.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::{Client, Event, Handle};
use crate::connection::Quic;
use crate::tunnel::options::{MIN_PAYLOAD, OVERHEAD};
use crate::tunnel::{Mode, Target};
use crate::{Codepoint, Error, Route};

/// The inner connection's packets are kept to what any server with 1,350-byte packets carries. In
/// ours, an ACK frame fits beside one.
const INNER_SIZE: usize = 1300;

pub(crate) struct Carrier {
    pub(crate) client: Client,
    /// What the inner connection takes for its path. Only the server knows the target's address.
    pub(crate) route: Route,
    pub(crate) is_open: bool,
    handle: Handle,
}

impl Carrier {
    pub(crate) fn new(mut client: Client, target: Target) -> Self {
        let unknown = Ipv4Addr::UNSPECIFIED.into();
        let route = Route {
            local: SocketAddr::new(unknown, 0),
            peer: SocketAddr::new(target.address().unwrap_or(unknown), target.port()),
        };
        Self {
            handle: client.open(target),
            client,
            route,
            is_open: false,
        }
    }

    /// The largest packet of the inner connection.
    pub(crate) fn packet_size(&self) -> usize {
        let room = self.client.options.packet_size.saturating_sub(OVERHEAD);
        room.clamp(MIN_PAYLOAD, INNER_SIZE)
    }

    /// The tunnel's round-trip time, if it is to report.
    pub(crate) fn reporting_rtt(&self) -> Option<Duration> {
        (self.client.options.mode == Mode::Tecc).then(|| self.client.link.quic.rtt())
    }

    /// Whether the request for the tunnel can go out, so that what is sent now will not wait.
    pub(crate) fn is_ready(&self) -> bool {
        self.client.link.peer_is_proxy().is_some()
    }

    pub(crate) fn send(&mut self, now: Instant, ecn: Codepoint, payload: &[u8]) {
        self.client.send_marked(now, self.handle, ecn, payload);
    }

    pub(crate) fn poll_event(&mut self, now: Instant) -> Option<(Event, Codepoint)> {
        let (_, event, ecn) = self.client.poll_marked_event(now)?;
        if let Event::Opened = event {
            self.is_open = true;
            let limit = self.client.link.payload_limit(0);
            let limit = limit.filter(|_| self.client.options.mode != Mode::Stream);
            if let Some(limit) = limit.filter(|&limit| limit < self.packet_size()) {
                return Some((Event::Closed(Error::TunnelMtu(limit)), ecn));
            }
        }
        Some((event, ecn))
    }
}
