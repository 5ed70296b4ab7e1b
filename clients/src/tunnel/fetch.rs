//! A tunnel as the carrier of a fetch: QUIC in QUIC.

use std::any::Any;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use sidekick_protocol::Assist;

use super::options::{MIN_PAYLOAD, Mode, OVERHEAD};
use super::{Client, Event, Handle, Report, Stats, Target};
use crate::connection::{Error, Quic, SetupError, Transport, Trust};
use crate::driver::{Codepoint, Endpoint, Route};
use crate::http::{Carrier, CarrierEvent, Fetch};

/// The inner connection's packets are kept to what any server with 1,350-byte packets carries. In
/// ours, an ACK frame fits beside one.
const MAX_INNER_PACKET: usize = 1300;

struct TunnelCarrier {
    client: Client,
    tunnel: Handle,
    is_open: bool,
    edit_report: Box<dyn Fn(&mut Report)>,
}

impl Fetch {
    /// As [`connect`](Self::connect), through a new tunnel of `client`, which the fetch then
    /// drives. Its buffers must hold [`MAX_PACKET`](crate::tunnel::MAX_PACKET) bytes.
    pub fn connect_through(
        now: Instant,
        mut client: Client,
        target: Target,
        trust: &Trust,
        mut transport: Transport,
    ) -> Result<Self, SetupError> {
        // No proxy can see the inner packets.
        transport.assist.assist = Assist::Off;
        // Only the tunnel server knows the address of a named target.
        let unknown = Ipv4Addr::UNSPECIFIED.into();
        let local = SocketAddr::new(unknown, 0);
        let peer = SocketAddr::new(target.address().unwrap_or(unknown), target.port());
        let carrier = TunnelCarrier {
            tunnel: client.open(target.clone()),
            client,

            is_open: false,
            edit_report: Box::new(|_| {}),
        };
        let (host, route) = (target.host(), Route { local, peer });
        Self::connect_over(now, host, route, trust, transport, Some(Box::new(carrier)))
    }

    /// Whether it goes through a tunnel that the tunnel server has agreed to.
    pub fn is_tunnel_open(&self) -> bool {
        self.carrier.as_deref().is_some_and(Carrier::is_open)
    }

    /// Measurements of the tunnel, if there is one.
    pub fn tunnel_stats(&self) -> Option<Stats> {
        let carrier: &dyn Any = self.carrier.as_deref()?;
        Some(carrier.downcast_ref::<TunnelCarrier>()?.client.stats())
    }

    /// Passes each of the tunnel's reports through `edit`, to study what a false one does.
    #[doc(hidden)]
    pub fn edit_reports(&mut self, edit: impl Fn(&mut Report) + 'static) {
        if let Some(carrier) = self.carrier.as_deref_mut()
            && let Some(carrier) = (carrier as &mut dyn Any).downcast_mut::<TunnelCarrier>()
        {
            carrier.edit_report = Box::new(edit);
        }
    }
}

impl Carrier for TunnelCarrier {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        &mut self.client
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.client.poll_timeout()
    }

    fn max_udp_payload_size(&self) -> usize {
        let size = self.client.options.packet_size.saturating_sub(OVERHEAD);
        size.clamp(MIN_PAYLOAD, MAX_INNER_PACKET)
    }

    fn is_writable(&self) -> bool {
        self.client.outer.peer_is_proxy().is_some()
    }

    fn is_open(&self) -> bool {
        self.is_open
    }

    fn reporting_rtt(&self) -> Option<Duration> {
        (self.client.options.mode == Mode::Tecc).then(|| self.client.outer.quic.rtt())
    }

    fn send(&mut self, now: Instant, ecn: Codepoint, payload: &[u8]) {
        self.client.send_marked(now, self.tunnel, ecn, payload);
    }

    fn poll_event(&mut self, now: Instant) -> Option<CarrierEvent> {
        let closed = |error| CarrierEvent::Closed(Error::Tunnel(Box::new(error)));
        let (_, event, ecn) = self.client.poll_marked_event(now)?;
        Some(match event {
            Event::Payload(payload) => CarrierEvent::Datagram(ecn, payload.into()),
            Event::Report(mut report) => {
                (self.edit_report)(&mut report);
                CarrierEvent::DownlinkReport(report)
            }
            Event::OwnReport(report) => CarrierEvent::UplinkReport(report),
            Event::Addresses(_) => return self.poll_event(now),
            Event::Closed(error) => closed(error),
            Event::Opened => {
                self.is_open = true;
                let uses_datagrams = self.client.outer.needs_whole_datagrams(0)
                    && !self.client.outer.quic.raw.is_searching_mtu();
                match self.client.outer.payload_limit(0) {
                    Some(limit) if uses_datagrams && limit < self.max_udp_payload_size() => {
                        closed(Error::TunnelMtu(limit))
                    }
                    _ => return self.poll_event(now),
                }
            }
        })
    }

    fn close(&mut self) {
        self.client.close();
    }
}
