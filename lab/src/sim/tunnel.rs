//! One flow's tunnel server, on the gateway.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use sidekick::tunnel::{self, Guard, MAX_PACKET, TunnelId};
use sidekick::{Codepoint, Endpoint, Route, SetupError};

use super::deadlines::firing_time;
use super::network::{Network, Packet};
use super::node::IDENTITY;
use crate::path::Lane;
use crate::scenario::TOKEN;

pub(super) struct TunnelServer {
    server: tunnel::Server<FarSide>,
    /// Where the client reaches it.
    near: SocketAddr,
    /// From its socket to the flow's server.
    far: Route,
    /// The one-way delay to this flow's server, beyond that of the far link.
    detour: Duration,
    /// Payloads on that detour, and the lanes that they are bound for.
    detoured: VecDeque<(Instant, Lane, Codepoint, Vec<u8>)>,
    pub(super) deadline: Option<Instant>,
}

#[derive(Default)]
struct FarSide {
    unresolved: Option<TunnelId>,
    tunnel: Option<TunnelId>,
    outbox: Vec<(Codepoint, Vec<u8>)>,
}

impl TunnelServer {
    pub(super) fn new(near: SocketAddr, far: Route, detour: Duration) -> Result<Self, SetupError> {
        let guard = Guard::default();
        Ok(Self {
            server: tunnel::Server::new(&IDENTITY, TOKEN, guard, MAX_PACKET, FarSide::default())?,
            near,
            far,
            detour,
            detoured: VecDeque::new(),
            deadline: None,
        })
    }

    pub(super) fn has_address(&self, address: SocketAddr) -> bool {
        [self.near, self.far.local].contains(&address)
    }

    pub(super) fn stats(&self) -> Option<tunnel::Stats> {
        self.server.connections().next()
    }

    pub(super) fn handle_packet(&mut self, now: Instant, mut packet: Packet) {
        let (route, ecn) = (packet.route(), packet.ecn);
        if route.local == self.near {
            self.server.handle_received(
                now,
                sidekick::Received::new(route, ecn, &mut packet.payload),
            );
        } else {
            let due = now + self.detour;
            self.detoured
                .push_back((due, Lane::NearDown, ecn, packet.payload));
        }
    }

    /// Does all that is due.
    pub(super) fn advance(&mut self, now: Instant, flow: usize, network: &mut Network) {
        let mut send = |lane, route, ecn, payload: &[u8]| {
            network.send(now, lane, Packet::new(flow, route, ecn, payload));
        };
        self.server.handle_timeout(now);
        let mut buffer = [0; MAX_PACKET];
        loop {
            while let Some(sent) = self.server.poll_transmit(now, &mut buffer) {
                send(Lane::NearDown, sent.route, sent.ecn, &buffer[..sent.len]);
            }
            let side = self.server.network();
            let outbox = side
                .outbox
                .drain(..)
                .map(|(ecn, payload)| (now + self.detour, Lane::FarUp, ecn, payload));
            self.detoured.extend(outbox);
            if let Some(tunnel) = side.unresolved.take() {
                self.server.handle_resolved(tunnel, &[self.far.peer.ip()]);
                continue;
            }
            if self.detoured.front().is_none_or(|&(due, ..)| due > now) {
                break;
            }
            match (self.detoured.pop_front(), side.tunnel) {
                (Some((_, Lane::FarUp, ecn, payload)), _) => {
                    send(Lane::FarUp, self.far, ecn, &payload)
                }
                (Some((.., ecn, payload)), Some(tunnel)) => {
                    self.server.handle_marked_reply(now, tunnel, ecn, &payload)
                }
                _ => {}
            }
        }
        let detoured = self.detoured.front().map(|&(due, ..)| due);
        let deadline = detoured.into_iter().chain(self.server.poll_timeout()).min();
        self.deadline = deadline.map(|at| firing_time(now, at));
    }
}

impl tunnel::Network for FarSide {
    fn resolve(&mut self, tunnel: TunnelId, _: &str) -> io::Result<()> {
        self.unresolved = Some(tunnel);
        Ok(())
    }

    fn own_addresses(&mut self) -> io::Result<Vec<IpAddr>> {
        Ok(Vec::new())
    }

    fn connect(&mut self, tunnel: TunnelId, _: SocketAddr) -> io::Result<()> {
        self.tunnel = Some(tunnel);
        Ok(())
    }

    fn send(&mut self, tunnel: TunnelId, payload: &[u8]) {
        self.send_marked(tunnel, Codepoint::NotEct, payload);
    }

    fn send_marked(&mut self, _: TunnelId, ecn: Codepoint, payload: &[u8]) {
        self.outbox.push((ecn, payload.to_vec()));
    }

    fn disconnect(&mut self, _: TunnelId) {
        self.tunnel = None;
    }
}
