//! What a tunnel takes into its queue: the limits on a payload's size, and on the queue's.

use std::time::{Duration, Instant};

use super::state::{MIN_QUEUE, OuterConnection};
use crate::connection::Quic;
use crate::driver::Codepoint;
use crate::tunnel::coded;
use crate::tunnel::flow::Flow;
use crate::tunnel::ip::icmp::Problem;
use crate::tunnel::ip::packet::{MAX_MTU, MIN_MTU, Packet};
use crate::tunnel::options::MIN_PAYLOAD;
use crate::tunnel::payload::{Payload, memory_cost};
use crate::tunnel::wire;

/// A queue holds what the outer connection sends in this time: more than the round trip of most
/// paths, which is what a loss-based sender needs to keep a link full.
const QUEUE_TIME: Duration = Duration::from_millis(300);
/// On a longer path it holds this many round trips, which is a slow start's last flight.
const QUEUE_RTTS: u32 = 2;

/// The least time between two warnings of oversized payloads on a connection.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

impl OuterConnection {
    /// Queues a UDP payload, or drops it as a router would.
    pub fn send(&mut self, now: Instant, stream: u64, ecn: Codepoint, payload: &[u8]) {
        let Some(tunnel) = self.tunnels.get(&stream) else {
            return;
        };
        let limit = match self.payload_limit(stream) {
            Some(_) if tunnel.may_split => coded::MAX_PAYLOAD,
            Some(limit) if !tunnel.extensions.stream => limit,
            _ => wire::MAX_PAYLOAD,
        };
        if payload.len() <= limit {
            self.enqueue(now, stream, Payload::copy(ecn, payload), Flow::ONLY);
        } else {
            self.drop_oversized(now, payload.len(), limit);
        }
    }

    /// Queues an IP packet, unless it exceeds the MTU and may not be fragmented.
    pub fn send_packet(
        &mut self,
        now: Instant,
        stream: u64,
        packet: &Packet,
    ) -> Result<(), Problem> {
        let mtu = self.mtu(stream);
        let limit = if packet.may_fragment() { MAX_MTU } else { mtu };
        if packet.bytes.len() > limit {
            self.recorder.counts.oversized += 1;
            return Err(Problem::TooBig { mtu });
        }
        let payload = Payload::copy(Codepoint::NotEct, packet.bytes);
        self.enqueue(now, stream, payload, packet.flow());
        Ok(())
    }

    /// The largest IP packet that fits one datagram, but no less than IPv6 needs.
    pub fn mtu(&self, stream: u64) -> usize {
        let extensions = self.tunnels.get(&stream).map(|tunnel| tunnel.extensions);
        let limit = match extensions {
            Some(extensions) if extensions.stream => None,
            Some(extensions) if extensions.coded => self.segment_limit(stream),
            _ => self.payload_limit(stream),
        };
        limit.unwrap_or(MAX_MTU).clamp(MIN_MTU, MAX_MTU)
    }

    pub(super) fn drop_oversized(&mut self, now: Instant, len: usize, limit: usize) {
        self.recorder.counts.oversized += 1;
        // A new tunnel with a lower limit is about to be refused, with an error that says so.
        let is_refused = limit < MIN_PAYLOAD && self.recorder.counts.received == 0;
        if !is_refused && self.warned_at.is_none_or(|at| now >= at + WARNING_INTERVAL) {
            self.warned_at = Some(now);
            log::warn!(
                "dropped a payload of {len} bytes, since the limit of the tunnel with {} is {limit} \
                 bytes; lower the program's MTU, or use --tunnel-mode stream",
                self.quic.route().peer
            );
        }
    }

    fn enqueue(&mut self, now: Instant, stream: u64, payload: Payload, flow: Flow) {
        let over_limit = self.is_over_buffer_limit();
        let is_long = |size| {
            let time = QUEUE_TIME.max(QUEUE_RTTS * self.quic.min_rtt());
            // A slow start paces at several times what its window lets through.
            let windows = time.div_duration_f64(self.quic.rtt());
            let by_window = windows * self.quic.congestion_window() as f64;
            size as u64 >= self.rate().bytes_in(time).0.min(by_window as u64)
        };
        let size = self.tunnels.get(&stream).map_or(0, |it| it.queue.size());
        let is_full = over_limit || (size >= MIN_QUEUE && is_long(size));
        let Some(tunnel) = self.tunnels.get_mut(&stream) else {
            return;
        };
        tunnel.last_used = now;
        let (cost, mut freed) = (memory_cost(&payload.bytes), 0);
        while is_full && freed < cost {
            self.recorder.counts.overflowed += 1;
            match tunnel.queue.drop_for(flow) {
                Some(more) => freed += more,
                None => return self.account(freed, 0),
            }
        }
        tunnel.queue.push(now, payload, flow);
        self.backlogged.insert(stream);
        self.account(freed, cost);
    }
}
