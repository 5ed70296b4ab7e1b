//! One simulated run of a media stream. Each client has a near link of its own.

mod agenda;
mod hosts;
mod network;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use sidekick_proxy::{Datagram, Gateway, Limits, Stats, Transmit};

use self::agenda::{Event, Way};
use self::hosts::{Host, Hosts};
use self::network::{Network, Packet};
use super::node::next_turn;
use crate::Error;
use crate::link::Direction;
use crate::outcome::Run;
use crate::path::Subnet;
use crate::playback::Playback;
use crate::scenario::{Fault, MEDIA_PORT, Media, Scenario};
use crate::variant::Variant;

/// After the last frame, time for the deadline to pass on the longest path.
const AFTERMATH: Duration = Duration::from_secs(3);

struct World<'a> {
    scenario: &'a Scenario,
    media: &'a Media,
    hosts: Hosts,
    network: Network,
    proxy: Option<Gateway<()>>,
    control: SocketAddr,
    /// As of the last frame, when the cache is still in use.
    proxy_stats: Option<Stats>,
}

pub(super) fn check(
    scenario: &Scenario,
    media: &Media,
    variants: &[Variant],
) -> Result<(), String> {
    if media.ffmpeg {
        return Err("ffmpeg cannot be simulated; add --real".into());
    }
    media.check(scenario, variants)
}

/// `scenario` already has the variant's settings.
pub(super) fn run(scenario: &Scenario, media: &Media, seed: u64) -> Result<Run, Error> {
    let start = Instant::now();
    let mut world = World {
        scenario,
        media,
        hosts: Hosts::new(scenario, media)?,
        network: Network::new(scenario, media.receivers(), seed, start),
        proxy: None,
        control: (Subnet::Near.gateway(scenario.family), MEDIA_PORT).into(),
        proxy_stats: None,
    };
    world.plan(start)?;
    let limit = start + scenario.work.time_limit + AFTERMATH;
    while let Some((now, event)) = world.network.agenda.pop().filter(|(at, _)| *at <= limit) {
        world.handle(now, event)?;
    }
    Ok(world.finish(seed))
}

impl World<'_> {
    fn plan(&mut self, start: Instant) -> Result<(), Error> {
        let agenda = &mut self.network.agenda;
        agenda.arm(Some(start), Event::Frame(0));
        for index in 0..self.media.receivers() {
            let margin = self.media.stagger * index as u32;
            agenda.arm(Some(start + margin), Event::Join(index));
            let leave = start + self.scenario.work.time_limit - margin;
            agenda.arm((!margin.is_zero()).then_some(leave), Event::Leave(index));
        }
        for (at, fault) in self.scenario.proxy.faults() {
            agenda.arm(Some(start + at), Event::Fault(fault));
        }
        if self.scenario.proxy.absent {
            Ok(())
        } else {
            self.start_proxy(start)
        }
    }

    fn handle(&mut self, now: Instant, event: Event) -> Result<(), Error> {
        match event {
            Event::Join(index) => self.hosts.listeners[index].is_present = true,
            Event::Leave(index) => {
                self.hosts.listeners[index].receiver.close(now);
                self.flush(now, self.hosts.of_listener(index))?;
                self.hosts.listeners[index].is_present = false;
            }
            Event::Frame(number) => self.send_frame(now, number)?,
            Event::Fault(Fault::Kill) => self.proxy = None,
            Event::Fault(Fault::Restart) => self.start_proxy(now)?,
            Event::ProxyTimeout => {
                if let Some(proxy) = &mut self.proxy {
                    proxy.handle_timeout(now, &mut |transmit| self.network.inject(now, transmit));
                }
            }
            Event::Timeout(host) => {
                if let Some(peer) = self.hosts.peer(host) {
                    peer.handle_timeout(now);
                }
                self.flush(now, host)?;
            }
            Event::Arrival(host, way) => {
                let Some(mut packet) = self.network.take(now, host, way) else {
                    return Ok(());
                };
                if way == Way::ToGateway {
                    self.forward(now, host, packet);
                } else if let Some(peer) = self.hosts.peer(host) {
                    peer.handle_datagram(now, packet.source, &mut packet.payload);
                    self.flush(now, host)?;
                }
            }
        }
        let due = self.proxy.as_ref().and_then(Gateway::poll_timeout);
        (self.network.agenda).arm(due.map(|at| next_turn(now, at)), Event::ProxyTimeout);
        Ok(())
    }

    fn send_frame(&mut self, now: Instant, number: u64) -> Result<(), Error> {
        let sent = (self.hosts.sender).send_frame(now, &self.media.frame(number));
        sent.map_err(Error::during("send a frame"))?;
        if number + 1 < self.media.frames_in(self.scenario.work.time_limit) {
            (self.network.agenda).arm(Some(now + self.media.interval), Event::Frame(number + 1));
        } else {
            self.hosts.sender.end(now);
            self.proxy_stats = self.proxy.as_ref().map(Gateway::stats);
        }
        self.flush(now, self.hosts.of_sender())
    }

    /// The gateway's own forwarding, with the proxy listening beside it.
    fn forward(&mut self, now: Instant, from: Host, packet: Packet) {
        let is_multicast = packet.destination.ip().is_multicast();
        if let Some(proxy) = &mut self.proxy {
            let datagram = Datagram {
                source: packet.source,
                destination: packet.destination,
                payload: &packet.payload,
            };
            match from {
                Host::Server if is_multicast => proxy.handle_to_group(now, datagram, ()),
                Host::Server => proxy.handle_to_endpoint(now, datagram),
                Host::Client(_) => {
                    let inject =
                        &mut |transmit: Transmit<'_, ()>| self.network.inject(now, transmit);
                    proxy.handle_from_endpoint(now, datagram, (), inject);
                }
            }
        }
        match from {
            Host::Server if is_multicast => {
                for index in 0..self.media.receivers() {
                    (self.network).send(now, Host::Client(index), Way::ToHost, packet.clone());
                }
            }
            Host::Server => self.network.send_to_client(now, packet),
            Host::Client(_) if packet.destination == self.control => {}
            Host::Client(_) => self.network.send(now, Host::Server, Way::ToHost, packet),
        }
    }

    /// Sends and plays all that a host has ready.
    fn flush(&mut self, now: Instant, host: Host) -> Result<(), Error> {
        let source = self.hosts.address(host);
        let Some(peer) = self.hosts.peer(host) else {
            return Ok(());
        };
        let mut payload = Vec::new();
        while let Some(destination) = peer.poll_transmit(now, &mut payload) {
            let packet = Packet {
                source,
                destination,
                payload: payload.clone(),
            };
            self.network.send(now, host, Way::ToGateway, packet);
        }
        let due = peer.poll_timeout().map(|at| next_turn(now, at));
        self.network.agenda.arm(due, Event::Timeout(host));
        (self.hosts.listener(host)).map_or(Ok(()), |listener| listener.play(self.media))
    }

    fn start_proxy(&mut self, now: Instant) -> Result<(), Error> {
        let proxy =
            Gateway::new(Limits::default(), now).map_err(Error::during("start the proxy"))?;
        self.proxy
            .insert(proxy)
            .set_control_addresses(&[self.control]);
        Ok(())
    }

    fn finish(self, seed: u64) -> Run {
        let Hosts {
            sender, listeners, ..
        } = &self.hosts;
        let playback = Playback {
            sender: sender.stats(),
            receivers: listeners.iter().map(|l| l.receiver.stats()).collect(),
        };
        let mut run = playback.into_run(seed, listeners[0].bytes, self.scenario.work.time_limit);
        let assist = match self.scenario.work.direction {
            Direction::Up => sender.assist_stats(),
            Direction::Down => listeners[0].receiver.assist_stats(),
        };
        run.flows[0].assist = serde_json::to_value(assist).ok();
        run.gateway = self
            .proxy_stats
            .and_then(|stats| serde_json::to_value(stats).ok());
        let stats = |host, way| self.network.links[&(host, way)].stats();
        run.path.near_up = stats(Host::Client(0), Way::ToGateway);
        run.path.near_down = stats(Host::Client(0), Way::ToHost);
        run.path.far_up = stats(Host::Server, Way::ToHost);
        run.path.far_down = stats(Host::Server, Way::ToGateway);
        run
    }
}
