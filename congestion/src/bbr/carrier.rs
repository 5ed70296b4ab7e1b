//! How `bbr` differs on a tunnel's connection, which carries other senders' flows.
//!
//! Those senders run slow starts of their own, which end for good at the first delay. So the
//! tunnel has to stay ahead of them until the path is full.

/// While no queue shows, the slow start keeps its window at this many times the data in flight:
/// an inner flight that doubles, its repair, and a round's lag.
pub(super) const HEADROOM: f64 = 4.0;
/// It also paces this much faster, since HyStart takes a flight that is spread out for a full path.
pub(super) const PACING_GAIN: f64 = 2.0;
/// With fewer packets in flight, delay is not the tunnel's doing, and does not end the slow start.
pub(super) const LEAST_LOAD: f64 = 32.0;
/// Behind a neighbour's queue, losses that may be the link's leave the tunnel this share of the
/// best rate that it has had.
pub(super) const LEAST_SHARE: f64 = 0.4;
