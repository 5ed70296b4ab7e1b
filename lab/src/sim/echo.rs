//! The link overhead of the echo strawmen (Sidekick, sections 3.3 and 6.5).
//!
//! Only their packets are modelled: they cross the near link and carry nothing. The sender still
//! learns of loss from Robin's quACKs, which are left out of the counts, so goodput is Robin's.

use std::time::Instant;

use sidekick::Codepoint;

use super::network::{Network, Packet};
use crate::link::Fate;
use crate::path::Lane;
use crate::traffic::Kind;
use crate::variant::Strawman;

/// The size of an identifier, as in the paper.
const IDENTIFIER: usize = 4;
/// Identifiers in each echo of strawman 1b: enough to outlast three lost echoes in a row.
const WINDOW: usize = 4;
/// How much longer a TCP header with timestamps is than a UDP header.
const TCP_EXTRA: usize = 32 - 8;
/// Linux acknowledges every second segment.
const SEGMENTS_PER_ACK: u64 = 2;

pub(super) struct Echo {
    strawman: Strawman,
    /// TCP segments that were lost, and go again with the next one.
    lost: u64,
    arrived: u64,
}

impl Echo {
    pub(super) fn new(strawman: Strawman) -> Self {
        Self {
            strawman,
            lost: 0,
            arrived: 0,
        }
    }

    /// Answers a packet that has crossed the near link.
    pub(super) fn handle(&mut self, now: Instant, lane: Lane, packet: &Packet, net: &mut Network) {
        let reply = |size| Packet {
            kind: Kind::Echo,
            ..Packet::new(
                packet.flow,
                packet.route(),
                Codepoint::NotEct,
                &vec![0; size],
            )
        };
        match (lane, packet.kind, self.strawman) {
            (Lane::NearUp, Kind::Base, Strawman::Single) => {
                net.send(now, Lane::NearDown, reply(IDENTIFIER));
            }
            (Lane::NearUp, Kind::Base, Strawman::Window) => {
                net.send(now, Lane::NearDown, reply(WINDOW * IDENTIFIER));
            }
            (Lane::NearUp, Kind::Base, Strawman::Tcp) => {
                let send = |_| net.send(now, Lane::NearDown, reply(TCP_EXTRA + IDENTIFIER));
                let fates = (0..=self.lost).map(send);
                self.lost = fates.filter(|fate| *fate != Fate::Carried).count() as u64;
            }
            (Lane::NearDown, Kind::Echo, Strawman::Tcp) => {
                self.arrived += 1;
                if self.arrived.is_multiple_of(SEGMENTS_PER_ACK) {
                    net.send(now, Lane::NearUp, reply(TCP_EXTRA));
                }
            }
            _ => {}
        }
    }
}
