//! A fetch whose packets go through a tunnel: QUIC in QUIC.

use std::time::Instant;

use super::Fetch;
use crate::connection::Quic;
use crate::tunnel::{self, Carrier, Event, Report, Target};
use crate::{
    Assist, Codepoint, Endpoint, Error, MAX_DATAGRAM, SetupError, Transmit, Transport, Trust,
};

impl Fetch {
    /// As [`connect`](Self::connect), through a new tunnel of `client`, which the fetch then
    /// drives. Its buffers must hold [`MAX_PACKET`](tunnel::MAX_PACKET) bytes.
    pub fn connect_through(
        now: Instant,
        client: tunnel::Client,
        target: Target,
        trust: &Trust,
        mut transport: Transport,
    ) -> Result<Self, SetupError> {
        // No proxy can see the inner packets.
        transport.assist.assist = Assist::Off;
        let host = target.host().to_owned();
        let carrier = Carrier::new(client, target);
        let mut config = transport.config(trust.context().map_err(SetupError::stack)?)?;
        config.set_max_send_udp_payload_size(carrier.packet_size());
        config.set_max_recv_udp_payload_size(carrier.packet_size());
        config.accept_late_packets(true);
        let mut fetch = Self::start(now, &host, carrier.route, trust, transport, config)?;
        fetch.carrier = Some(Box::new(carrier));
        Ok(fetch)
    }

    /// Whether it goes through a tunnel that the tunnel server has agreed to.
    pub fn is_tunnel_open(&self) -> bool {
        self.carrier.as_ref().is_some_and(|carrier| carrier.is_open)
    }

    /// Measurements of the tunnel, if there is one.
    pub fn tunnel_stats(&self) -> Option<tunnel::Stats> {
        Some(self.carrier.as_ref()?.client.stats())
    }

    /// Passes each of the tunnel's reports through `edit`, to study what a false one does.
    #[doc(hidden)]
    pub fn edit_reports(&mut self, edit: impl Fn(&mut Report) + 'static) {
        self.edit_report = Box::new(edit);
    }

    pub(super) fn poll_tunnel(
        &mut self,
        now: Instant,
        carrier: &mut Carrier,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        while let Some((event, ecn)) = carrier.poll_event(now) {
            self.handle_tunnel_event(now, carrier, event, ecn);
        }
        if let (Some(rtt), Some(exchange)) = (carrier.reporting_rtt(), &mut self.exchange)
            && self.connection.quic.is_established()
        {
            exchange.offer_reports(rtt);
        }
        let mut inner = [0; MAX_DATAGRAM];
        while carrier.is_ready()
            && let Some(sent) = self.poll_connection(now, &mut inner)
        {
            carrier.send(now, sent.ecn, &inner[..sent.len]);
        }
        carrier.client.poll_transmit(now, buffer).or_else(|| {
            self.outcome.as_ref()?;
            carrier.client.close();
            carrier.client.poll_transmit(now, buffer)
        })
    }

    fn handle_tunnel_event(
        &mut self,
        now: Instant,
        carrier: &Carrier,
        event: Event,
        ecn: Codepoint,
    ) {
        match (event, &mut self.exchange) {
            (Event::Payload(payload), _) => {
                self.deliver(now, carrier.route, ecn, &mut Vec::from(payload))
            }
            (Event::Report(mut report), Some(exchange)) if self.outcome.is_none() => {
                (self.edit_report)(&mut report);
                exchange.relay(&mut self.connection.quic, &report);
            }
            (Event::OwnReport(report), Some(exchange)) if exchange.is_sending() => {
                self.connection.quic.on_tunnel_report(&report);
            }
            (Event::Closed(error), _) if self.outcome.is_none() => {
                self.settle(Err(Error::Tunnel(Box::new(error))));
            }
            _ => {}
        }
    }
}
