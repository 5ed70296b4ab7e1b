//! A media stream: its sender and its receivers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use sidekick::{Codepoint, Route};
use sidekick_media::{Assist, Key, Receiver, ReceiverSettings, Sender, SenderSettings};

use super::deadlines::{Deadlines, firing_time};
use super::network::{Network, Packet};
use super::world::{Endpoints, World};
use crate::Error;
use crate::ip::{Family, Subnet};
use crate::link::Direction;
use crate::outcome::{Playback, Run};
use crate::path::Lane;
use crate::scenario::{MEDIA_KEY, MEDIA_PORT, Media, Scenario};

/// After the last frame, time for the playout deadline to pass on the longest path.
const DRAIN_TIME: Duration = Duration::from_secs(3);

struct Stream {
    media: Media,
    direction: Direction,
    server: SocketAddr,
    family: Family,
    sender: Sender,
    players: Vec<Player>,
    timers: Deadlines<Timer>,
    frames_sent: u64,
    frames: u64,
}

/// A receiver, and what it has played.
struct Player {
    receiver: Receiver,
    /// `None` once it has left.
    present_from: Option<Instant>,
    bytes: u64,
    /// No frame before this may be played any more.
    next: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Host {
    Sender,
    Receiver(usize),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Frame,
    Host(Host),
    Leave(usize),
}

pub(super) fn run(scenario: &Scenario, media: Media, seed: u64) -> Result<Run, Error> {
    let (mut world, time) = (World::new(scenario, seed)?, scenario.work.time_limit);
    world.flows.push(Stream::new(scenario, media, world.start)?);
    // The proxy's counters are read at the last frame, while its cache is still in use.
    world.run_until(world.start + media.interval * (media.frames_in(time) - 1) as u32)?;
    let gateway = world.proxy.stats();
    world.run_until(world.start + time + DRAIN_TIME)?;

    let Stream {
        sender, players, ..
    } = &world.flows[0];
    let playback = Playback {
        sender: sender.stats(),
        receivers: players.iter().map(|each| each.receiver.stats()).collect(),
    };
    let mut run = Run::of_stream(seed, playback, players[0].bytes, time);
    let assist = match scenario.work.direction {
        Direction::Up => sender.assist_stats(),
        Direction::Down => players[0].receiver.assist_stats(),
    };
    run.flows[0].assist = serde_json::to_value(assist).ok();
    (run.gateway, run.path) = (gateway, world.network.path().stats());
    Ok(run)
}

impl Stream {
    fn new(scenario: &Scenario, media: Media, start: Instant) -> Result<Self, Error> {
        let (direction, family) = (scenario.work.direction, scenario.family);
        let server = SocketAddr::new(Subnet::Far.host(family, 0), MEDIA_PORT);
        let (mut sending, mut receiving) = (SenderSettings::default(), ReceiverSettings::default());
        let to;
        (sending.assist, receiving.assist, to) = match direction {
            Direction::Up => (scenario.client.assist, Assist::Off, server),
            Direction::Down => (
                Assist::Off,
                scenario.client.assist,
                client_address(family, 0),
            ),
        };
        sending.fec = media.fec;
        (receiving.group, receiving.withhold) = (media.group(family), scenario.client.withhold);

        let (key, mut timers, mut players) = (Key::new(MEDIA_KEY), Deadlines::new(), Vec::new());
        timers.set(Timer::Frame, Some(start));
        for index in 0..media.receivers() {
            let margin = media.stagger * index as u32;
            let leaves_at = start + scenario.work.time_limit - margin;
            timers.set(
                Timer::Leave(index),
                (!margin.is_zero()).then_some(leaves_at),
            );
            players.push(Player {
                receiver: Receiver::new(&key, receiving)
                    .map_err(Error::during("make a receiver"))?,
                present_from: Some(start + margin),
                bytes: 0,
                next: 0,
            });
        }
        let sender = Sender::new(&key, receiving.group.unwrap_or(to), sending);
        Ok(Self {
            media,
            direction,
            server,
            family,
            sender: sender.map_err(Error::during("make a sender"))?,
            players,
            timers,
            frames_sent: 0,
            frames: media.frames_in(scenario.work.time_limit),
        })
    }

    fn peer(&mut self, host: Host) -> &mut dyn sidekick::Endpoint {
        match host {
            Host::Sender => &mut self.sender,
            Host::Receiver(index) => &mut self.players[index].receiver,
        }
    }

    /// Sends and plays all that a host has ready.
    fn flush(&mut self, now: Instant, host: Host, network: &mut Network) -> Result<(), Error> {
        let (lane, local) = match (host, self.direction) {
            (Host::Sender, Direction::Up) => (Lane::NearUp, client_address(self.family, 0)),
            (Host::Receiver(index), Direction::Down) => {
                (Lane::NearUp, client_address(self.family, index))
            }
            _ => (Lane::FarDown, self.server),
        };
        let mut buffer = [0; sidekick::driver::MAX_UDP_PAYLOAD];
        while let Some(sent) = self.peer(host).poll_transmit(now, &mut buffer) {
            let (peer, payload) = (sent.route.peer, &buffer[..sent.len]);
            let flow = client_index(if lane == Lane::NearUp { local } else { peer });
            let packet = Packet::new(flow, Route { local, peer }, Codepoint::NotEct, payload);
            network.send(now, lane, packet);
        }
        let due = self
            .peer(host)
            .poll_timeout()
            .map(|at| firing_time(now, at));
        self.timers.set(Timer::Host(host), due);
        match host {
            Host::Sender => Ok(()),
            Host::Receiver(index) => self.players[index].play(&self.media),
        }
    }
}

impl Endpoints for Stream {
    fn is_running(&self) -> bool {
        true
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| at)
    }

    fn handle_timeout(&mut self, now: Instant, network: &mut Network) -> Result<(), Error> {
        let (_, timer) = self.timers.first().expect("a timer is due");
        self.timers.set(timer, None);
        match timer {
            Timer::Frame => {
                let sent = self
                    .sender
                    .send_frame(now, &self.media.frame(self.frames_sent));
                sent.map_err(Error::during("send a frame"))?;
                self.frames_sent += 1;
                if self.frames_sent < self.frames {
                    self.timers.set(timer, Some(now + self.media.interval));
                } else {
                    self.sender.end(now);
                }
                self.flush(now, Host::Sender, network)
            }
            Timer::Host(host) => {
                self.peer(host).handle_timeout(now);
                self.flush(now, host, network)
            }
            Timer::Leave(index) => {
                self.players[index].receiver.close(now);
                self.players[index].present_from = None;
                self.flush(now, Host::Receiver(index), network)?;
                self.timers.set(Timer::Host(Host::Receiver(index)), None);
                Ok(())
            }
        }
    }

    fn handle_packet(
        &mut self,
        now: Instant,
        mut packet: Packet,
        network: &mut Network,
    ) -> Result<(), Error> {
        let is_for_server = packet.destination == self.server;
        let is_for_proxy = packet.destination.port() != MEDIA_PORT;
        let host = match (self.direction, is_for_server) {
            _ if is_for_proxy => return Ok(()),
            (Direction::Up, false) | (Direction::Down, true) => Host::Sender,
            _ if self.players[packet.flow]
                .present_from
                .is_none_or(|at| now < at) =>
            {
                return Ok(());
            }
            _ => Host::Receiver(packet.flow),
        };
        let (local, peer) = (packet.destination, packet.source);
        self.peer(host)
            .handle_datagram(now, Route { local, peer }, &mut packet.payload);
        self.flush(now, host, network)
    }
}

impl Player {
    /// Takes the frames that are ready, each of which must be intact and later than the last.
    fn play(&mut self, media: &Media) -> Result<(), Error> {
        while let Some(frame) = self.receiver.poll_frame() {
            match frame.first_chunk().copied().map(u64::from_be_bytes) {
                Some(number) if number >= self.next && frame == media.frame(number) => {
                    self.next = number + 1
                }
                _ => return Err(Error::Corrupt(self.bytes)),
            }
            self.bytes += frame.len() as u64;
        }
        Ok(())
    }
}

/// Clients are in the ranges kept for benchmarks, which have room for thousands.
fn client_address(family: Family, index: usize) -> SocketAddr {
    let ip: IpAddr = match family {
        Family::V4 => Ipv4Addr::new(198, 18, (index >> 8) as u8, index as u8).into(),
        Family::V6 => Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 1, index as u16).into(),
    };
    (ip, MEDIA_PORT).into()
}

fn client_index(address: SocketAddr) -> usize {
    usize::from(match address.ip() {
        IpAddr::V4(ip) => ip.to_bits() as u16,
        IpAddr::V6(ip) => ip.to_bits() as u16,
    })
}
