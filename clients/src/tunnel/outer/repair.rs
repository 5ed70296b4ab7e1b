//! The fates of datagrams, and the repair of those that are lost.

use std::time::Instant;

use quiche::sidekick::DatagramFate;

use super::state::{Datagram, OuterConnection};
use crate::connection::Quic;
use crate::tunnel::coded::Conditions;
use crate::tunnel::wire::Content;

impl OuterConnection {
    /// Returns whether a repair has become due.
    pub(super) fn process_fates(&mut self, now: Instant) -> bool {
        let before = self.priority.len();
        let mut with_losses = Vec::new();
        while let Some((serial, fate)) = self.quic.raw.poll_datagram_fate() {
            let place = serial.checked_sub(self.first_serial);
            let datagram = place.and_then(|place| self.unacked.get_mut(place as usize)?.take());
            let Some(datagram) = datagram else { continue };
            let is_lost = fate == DatagramFate::Lost;
            self.loss.record(is_lost);
            self.recorder.counts.oversized += u64::from(fate == DatagramFate::Discarded);
            let Some(tunnel) = self.tunnels.get_mut(&datagram.stream) else {
                continue;
            };
            tunnel.queue.on_acked_or_lost(now, datagram.content.len());
            if let Content::Coded(message) = &datagram.content {
                tunnel.sender.handle_fate(message, is_lost);
                if is_lost && !with_losses.contains(&datagram.stream) {
                    with_losses.push(datagram.stream);
                }
            } else if is_lost {
                self.handle_loss(datagram);
            }
        }
        while let Some(None) = self.unacked.front() {
            self.unacked.pop_front();
            self.first_serial += 1;
        }
        for stream in with_losses {
            let path = self.conditions(now);
            let limit = self.streams.get(&stream).map_or(0, |it| it.repair_limit);
            if let Some(tunnel) = self.tunnels.get_mut(&stream) {
                tunnel
                    .sender
                    .repair(&path, limit, &mut self.recorder.counts);
            }
            self.collect_coded(now, stream, 0);
        }
        self.priority.len() > before
    }

    pub(super) fn conditions(&self, now: Instant) -> Conditions {
        Conditions {
            now,
            rtt: self.quic.rtt(),
            loss: self.loss,
        }
    }

    /// Lines up what a tunnel's coded sender has made. Beyond `fresh` bytes it is repair.
    pub(super) fn collect_coded(&mut self, now: Instant, stream: u64, fresh: usize) {
        let Some(tunnel) = self.tunnels.get_mut(&stream) else {
            return;
        };
        let mut len = 0;
        while let Some(message) = tunnel.sender.poll_message() {
            len += message.len();
            self.recorder.counts.symbols += u64::from(message.is_symbol());
            self.priority
                .push_back(Datagram::new(stream, Content::Coded(message)));
        }
        tunnel.queue.on_repaired(now, len - fresh);
    }

    fn handle_loss(&mut self, mut datagram: Datagram) {
        let stream = &datagram.stream;
        let found = self.tunnels.get(stream).zip(self.streams.get(stream));
        match (found, &datagram.content) {
            // The next report will be fresher than a repair.
            (None, _) | (_, Content::Report(_)) => {}
            (Some((tunnel, request)), _)
                if tunnel.extensions.repair && datagram.repairs < request.repair_limit =>
            {
                datagram.repairs += 1;
                self.priority.push_back(datagram);
            }
            _ => self.recorder.counts.lost += 1,
        }
    }
}
