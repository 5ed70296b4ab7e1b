//! Runs in which the proxy lies, the near path fails, or neighbours flood the gateway.
//!
//! A lying proxy is the real one with a false view of the traffic, so all that it says is
//! well-formed and authentic.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use fastrand::Rng;
use sidekick_protocol::{MAGIC, message_kind};
use sidekick_units::Share;

use super::network::{Network, Packet};
use super::proxy::Proxy;
use crate::link::Direction;
use crate::path::Lane;
use crate::scenario::Scenario;
use crate::traffic::Kind;

/// A flood sends so many requests for each packet that reaches the gateway from the server.
const FLOOD_FACTOR: u32 = 20;
const FLOOD_PORT: u16 = 9;
/// The bytes of a message's header, and of an Offer's up to its cookie.
const HEADER_LEN: usize = 14;
const COOKIE_OFFSET: usize = HEADER_LEN + 8;

/// What goes wrong in a run. Times count from the first packet.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Fault {
    /// The proxy claims this share of the packets as lost on the near link, which none were.
    FalseLosses(Share),
    /// It reports lost uploads as received, and promises repairs that it never sends.
    FalseReceipts,
    /// It changes a byte of each repair.
    CorruptRepairs,
    /// With each message and repair, it sends an earlier one again.
    Replays,
    /// A NAT just before the gateway gives the client a new port, and forgets the old one.
    Rebind(Duration),
    /// That NAT gives it a new port each time this period has passed.
    RebindEvery(Duration),
    /// The near link, beyond the proxy's capture, silently drops larger UDP payloads.
    Shrink {
        /// When it begins to.
        from: Duration,
        /// The largest that it carries.
        payload: usize,
    },
    /// The near link drops everything for a time.
    Outage {
        /// When it goes down.
        from: Duration,
        /// When it comes back.
        until: Duration,
    },
    /// Neighbours send junk, spoofed Discovers, and Opens that they never follow up.
    Flood,
}

/// Applies a fault to each packet as it arrives.
pub(super) struct Injector {
    start: Instant,
    fault: Fault,
    direction: Direction,
    /// The near link's loss, which `FalseReceipts` applies here so that the proxy sees what is lost.
    loss: Share,
    random: Rng,
    history: Vec<Packet>,
}

impl Injector {
    pub(super) fn new(fault: Fault, scenario: &Scenario, seed: u64, start: Instant) -> Self {
        Self {
            start,
            fault,
            direction: scenario.work.direction,
            loss: scenario.near.loss,
            random: Rng::with_seed(seed),
            history: Vec::new(),
        }
    }

    /// Returns the packets that are to go on in the usual way.
    pub(super) fn apply(
        &mut self,
        now: Instant,
        lane: Lane,
        mut packet: Packet,
        proxy: &mut Proxy,
        network: &mut Network,
    ) -> Vec<Packet> {
        let time = now - self.start;
        let is_near = matches!(lane, Lane::NearUp | Lane::NearDown);
        let (is_base, is_repair) = (packet.kind == Kind::Base, packet.kind == Kind::Repair);
        match (self.fault, lane, self.direction) {
            (Fault::FalseLosses(share), Lane::NearUp, Direction::Up)
                if is_base && self.happens(share) =>
            {
                network.send(now, Lane::FarUp, packet);
                return Vec::new();
            }
            (Fault::FalseLosses(share), Lane::FarDown, Direction::Down) if self.happens(share) => {
                let mut phantom = packet.clone();
                self.random.fill(&mut phantom.payload[1..]);
                proxy.handle_to_endpoint(now, &phantom);
            }
            (Fault::FalseReceipts, ..) if is_repair || is_near && self.happens(self.loss) => {
                if is_base && lane == Lane::NearUp {
                    proxy.handle_from_endpoint(now, &packet, network);
                }
                return Vec::new();
            }
            (Fault::CorruptRepairs, ..) if is_repair => {
                let index = self.random.usize(..packet.payload.len());
                packet.payload[index] ^= self.random.u8(1..);
            }
            (Fault::Replays, Lane::NearDown, _) if !is_base => {
                self.history.push(packet.clone());
                let earlier = self.history[self.random.usize(..self.history.len())].clone();
                return vec![packet, earlier];
            }
            (Fault::Rebind(at), ..) if time >= at => rebind(lane, &mut packet, 1),
            (Fault::RebindEvery(period), ..) => {
                rebind(lane, &mut packet, time.div_duration_f64(period) as u16);
            }
            (Fault::Shrink { from, payload }, ..)
                if is_near && time >= from && packet.payload.len() > payload =>
            {
                return Vec::new();
            }
            (Fault::Outage { from, until }, ..) if is_near && (from..until).contains(&time) => {
                return Vec::new();
            }
            (Fault::Flood, ..) => self.flood(lane, &packet, |request| {
                proxy.handle_from_endpoint(now, request, network)
            }),
            _ => {}
        }
        vec![packet]
    }

    /// The flood reaches the gateway by another way, but the answers take the client's link.
    fn flood(&mut self, lane: Lane, packet: &Packet, mut to_proxy: impl FnMut(&Packet)) {
        let mut send = |source, kind: u8, body: &[u8]| {
            let header = [&MAGIC[..], &[1, kind], &[0; HEADER_LEN - 5]].concat();
            let request = Packet {
                source,
                destination: packet.source,
                payload: [&header, body].concat(),
                ..packet.clone()
            };
            to_proxy(&request);
        };
        if lane == Lane::FarDown {
            for count in 0..FLOOD_FACTOR {
                let host = Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(self.random.u64(..)));
                let kind = if count % 2 == 0 {
                    1
                } else {
                    self.random.u8(..10)
                };
                send(SocketAddr::new(host.into(), FLOOD_PORT), kind, &[9; 100]);
            }
        } else if packet.destination.port() == FLOOD_PORT
            && message_kind(&packet.payload) == Some("offer")
        {
            let cookie = &packet.payload[COOKIE_OFFSET..][..16];
            send(
                packet.destination,
                3,
                &[&[9; 32], cookie, &[3], &[0; 20]].concat(),
            );
        }
    }

    fn happens(&mut self, share: Share) -> bool {
        self.random.f64() < share.0
    }
}

/// The new port is the old one with the bits of `change` flipped, so a packet for the old one misses.
fn rebind(lane: Lane, packet: &mut Packet, change: u16) {
    match lane {
        Lane::NearUp => packet.source.set_port(packet.source.port() ^ change),
        Lane::NearDown => packet
            .destination
            .set_port(packet.destination.port() ^ change),
        Lane::FarUp | Lane::FarDown | Lane::NearQueue => {}
    }
}
