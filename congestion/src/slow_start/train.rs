//! What the packets of one round prove about the path's capacity.
//!
//! No packet of a train can be acknowledged before the first one's send time plus the least
//! round trip. Packets acknowledged, over the time since then, are thus a floor under the capacity:
//! late or bunched ACKs can lower that figure, and cannot raise it.

use std::time::{Duration, Instant};

use crate::delivery::Delivery;

/// Timers, and links that aggregate, blur anything shorter.
const MIN_TIME: Duration = Duration::from_millis(1);
/// A train met the bottleneck if it took this many times longer to arrive than to leave.
const CHOKED_STRETCH: f64 = 1.25;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Proof {
    /// Packets a second.
    pub(super) rate: f64,
    /// The train was slowed, so the capacity is about `rate`, and not merely above it.
    pub(super) choked: bool,
}

#[derive(Debug, Default)]
pub(super) struct Trains {
    leaving: Option<Train>,
    arriving: Option<Train>,
    current: Proof,
    previous: Proof,
}

#[derive(Debug)]
struct Train {
    left_at: Instant,
    sent: f64,
    acked: Option<f64>,
}

impl Trains {
    pub(super) fn on_sent(&mut self, now: Instant, packets: f64) {
        let train = self.leaving.get_or_insert(Train {
            left_at: now,
            sent: 0.0,
            acked: None,
        });
        train.sent += packets;
    }

    /// The better proof of this round and the last. Older trains were shorter, and are forgotten.
    pub(super) fn on_acked(&mut self, delivery: &Delivery) -> Proof {
        if delivery.starts_round {
            self.arriving = self.leaving.take();
            self.previous = std::mem::take(&mut self.current);
        }
        // A slow start that begins again meets ACKs of packets that left before its first train.
        if let Some(train) = &mut self.arriving
            && delivery.sent_at >= train.left_at
        {
            self.current = train.on_acked(delivery);
        }
        if self.current.rate > self.previous.rate {
            self.current
        } else {
            self.previous
        }
    }
}

impl Train {
    fn on_acked(&mut self, delivery: &Delivery) -> Proof {
        // The first ACK may also cover the end of the train before, so it counts as one packet.
        // That one took its time on the link within the least round trip, and is left out.
        let acked = self.acked.map_or(0.0, |acked| acked + delivery.packets);
        let acked = *self.acked.insert(acked.min(self.sent));
        let since = |at: Instant| at.saturating_duration_since(self.left_at);
        let arriving = since(delivery.now).saturating_sub(delivery.rtt.min);
        Proof {
            rate: acked / arriving.max(MIN_TIME).as_secs_f64(),
            choked: arriving > since(delivery.sent_at).mul_f64(CHOKED_STRETCH),
        }
    }
}
