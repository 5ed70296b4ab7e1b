//! Runs in which the proxy lies, the near path fails, or neighbours flood the gateway.
//!
//! A lying proxy is the real one with a false view of the traffic, so all that it says is
//! well-formed and authentic.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use fastrand::Rng;
use sidekick_protocol::{MAGIC, message_kind};
use sidekick_units::Share;

use super::{Event, World};
use crate::Error;
use crate::batch::{cores, run_all};
use crate::link::Direction;
use crate::outcome::Trials;
use crate::path::Lane;
use crate::scenario::Scenario;
use crate::sim::network::Packet;
use crate::traffic::Kind;
use crate::variant::Variant;

/// A flood sends so many requests for each packet that reaches the gateway from the server.
const FLOOD_FACTOR: u32 = 20;
const FLOOD_PORT: u16 = 9;
/// The bytes of a message's header, and of an Offer's up to its cookie.
const HEADER_LEN: usize = 14;
const COOKIE_OFFSET: usize = HEADER_LEN + 8;

/// What goes wrong in a run. Times count from the first packet.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Trouble {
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

struct Troublemaker {
    trouble: Trouble,
    direction: Direction,
    /// The near link's loss, if it has been moved here so that the proxy can see what is lost.
    loss: Share,
    random: Rng,
    history: Vec<Packet>,
}

impl Trouble {
    /// Simulates a transfer that the client has asked the proxy to help, with each seed.
    pub fn simulate(
        self,
        scenario: &Scenario,
        seeds: impl IntoIterator<Item = u64>,
    ) -> Result<Trials, Error> {
        scenario.check()?;
        if scenario.media.is_some() || !scenario.rivals.is_empty() {
            let refusal = "trouble is simulated for one transfer; leave out media and rivals";
            return Err(Error::Scenario(refusal.into()));
        }
        let mut scenario = scenario.clone();
        let loss = match self {
            Self::FalseReceipts => std::mem::take(&mut scenario.near.loss),
            _ => Share(0.0),
        };
        let mut trials = run_all(&[Variant::Assisted], seeds, cores(), |variant, seed| {
            let mut world = World::new(&scenario, variant, seed)?;
            let mut maker = Troublemaker {
                trouble: self,
                direction: scenario.work.direction,
                loss,
                random: Rng::with_seed(seed),
                history: Vec::new(),
            };
            maker.drive(&mut world)?;
            world.run()
        })?;
        Ok(trials.pop().expect("the variant has its trials"))
    }
}

impl Troublemaker {
    fn drive(&mut self, world: &mut World) -> Result<(), Error> {
        while world.is_running()
            && let Some((now, event)) = world.next_event().filter(|(at, _)| *at <= world.limit)
        {
            world.clock.set(now);
            let Event::Arrival(lane) = event else {
                world.handle_event(now, event)?;
                continue;
            };
            if let Some(packet) = world.network.path.poll_arrival(now, lane)
                && let Some(packet) = self.meddle(world, now, lane, packet)?
            {
                world.handle_arrival(now, lane, packet)?;
            }
        }
        Ok(())
    }

    /// Returns the packet if it is to go on in the usual way.
    fn meddle(
        &mut self,
        world: &mut World,
        now: Instant,
        lane: Lane,
        mut packet: Packet,
    ) -> Result<Option<Packet>, Error> {
        let (time, is_near) = (
            now - world.start,
            matches!(lane, Lane::NearUp | Lane::NearDown),
        );
        let (is_base, is_repair) = (packet.kind == Kind::Base, packet.kind == Kind::Repair);
        let network = &mut world.network;
        match (self.trouble, lane, self.direction) {
            (Trouble::FalseLosses(share), Lane::NearUp, Direction::Up)
                if is_base && self.happens(share) =>
            {
                network.send(now, Lane::FarUp, packet);
                return Ok(None);
            }
            (Trouble::FalseLosses(share), Lane::FarDown, Direction::Down)
                if self.happens(share) =>
            {
                let mut phantom = packet.clone();
                self.random.fill(&mut phantom.payload[1..]);
                world.proxy.handle_to_endpoint(now, &phantom);
            }
            (Trouble::FalseReceipts, ..) if is_repair || is_near && self.happens(self.loss) => {
                if is_base && lane == Lane::NearUp {
                    world.proxy.handle_from_endpoint(now, &packet, network);
                }
                return Ok(None);
            }
            (Trouble::CorruptRepairs, ..) if is_repair => {
                let index = self.random.usize(..packet.payload.len());
                packet.payload[index] ^= self.random.u8(1..);
            }
            (Trouble::Replays, Lane::NearDown, _) if !is_base => {
                self.history.push(packet.clone());
                let earlier = self.history[self.random.usize(..self.history.len())].clone();
                world.handle_arrival(now, lane, packet)?;
                return Ok(Some(earlier));
            }
            (Trouble::Rebind(at), ..) if time >= at => rebind(lane, &mut packet),
            (Trouble::Outage { from, until }, ..) if is_near && (from..until).contains(&time) => {
                return Ok(None);
            }
            (Trouble::Flood, ..) => self.flood(world, now, lane, &packet),
            _ => {}
        }
        Ok(Some(packet))
    }

    /// The flood reaches the gateway by another way, but the answers take the client's link.
    fn flood(&mut self, world: &mut World, now: Instant, lane: Lane, packet: &Packet) {
        let mut send = |source, kind: u8, body: &[u8]| {
            let header = [&MAGIC[..], &[1, kind], &[0; HEADER_LEN - 5]].concat();
            let request = Packet {
                source,
                destination: packet.source,
                payload: [&header, body].concat(),
                ..packet.clone()
            };
            (world.proxy).handle_from_endpoint(now, &request, &mut world.network);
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

/// The new port is the old one with its lowest bit flipped, so a packet for the old one misses.
fn rebind(lane: Lane, packet: &mut Packet) {
    match lane {
        Lane::NearUp => packet.source.set_port(packet.source.port() ^ 1),
        Lane::NearDown => packet.destination.set_port(packet.destination.port() ^ 1),
        Lane::FarUp | Lane::FarDown | Lane::NearQueue => {}
    }
}
