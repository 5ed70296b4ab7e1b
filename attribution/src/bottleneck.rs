//! Remembers what kind of bottleneck last dropped packets, and at what load.
//!
//! On a lossy link, a drop or two a round trip vanish among the link's losses, and hiding them
//! would starve a neighbour. A deep queue shows the neighbour's cuts instead. The other kinds do
//! not, so the sender is slowed whenever it is back at the load at which they drop.

use std::time::Duration;

/// A queue is deep if it holds this share of the round trip.
const DEEP: f64 = 0.6;
/// Drops below this share of the deepest queue seen are an AQM's.
const MANAGED: f64 = 0.7;
/// A deep queue is nearly full from this share of its depth on.
const NEARLY_FULL: f64 = 0.9;
/// A shallow one is nearly full from this share of the last window on.
const NEAR_WINDOW: f64 = 0.75;
/// Below this share of that window, the bottleneck has room.
const FAR_BELOW_WINDOW: f64 = 0.5;
/// The window may pass the last one by this share. The share grows by `PROBE_GROWTH` with each cut
/// that has no evidence at all, in case a neighbour has left.
const PROBE: f64 = 0.03;
const PROBE_GROWTH: f64 = 1.5;
/// A smaller window times the queue too seldom to show that it was empty.
const FEW_PACKETS: f64 = 32.0;
/// An AQM drops once a queue has stood for this long (RFC 8289, section 4.2).
const AQM_INTERVAL: Duration = Duration::from_millis(100);
/// No AQM lets a queue stand for this many intervals, so such a cut counts as many.
const MAX_AQM_INTERVALS: u32 = 5;
/// The bottleneck is forgotten after this many cuts with no strong evidence of it.
const MAX_UNPROVEN: u32 = 12;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bottleneck {
    kind: Kind,
    /// Cuts since the last strong evidence.
    unproven: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Kind {
    #[default]
    Unknown,
    /// A queue that overflows at `depth`.
    Deep { depth: Duration },
    /// An AQM such as CoDel, which drops while its queue has room.
    Managed,
    /// A policer or a short queue.
    Shallow {
        /// The sender's window at the last cut.
        window: f64,
        /// That at the last strong evidence. Weak evidence never takes it far below this.
        proven: f64,
        /// How many times the share by which it may be passed has grown.
        probes: u32,
    },
}

/// The load on the bottleneck.
#[derive(Clone, Copy, Debug)]
pub(super) struct Load {
    /// The sender's window, in packets.
    pub(super) window: f64,
    pub(super) depth: Duration,
    /// The mean depth in the last round trip.
    pub(super) level: Duration,
    /// The depth from which an AQM drops, and how long the queue has been above it.
    pub(super) aqm_target: Duration,
    pub(super) stood_for: Duration,
}

/// The queue that an excess of loss met.
#[derive(Clone, Copy, Debug)]
pub(super) struct Drops {
    /// The deepest that any of those losses met.
    pub(super) depth: Duration,
    /// The deepest at any time.
    pub(super) deepest_ever: Duration,
    /// They were expected, so that little evidence had to do.
    pub(super) is_weak: bool,
}

impl Load {
    pub(super) fn is_deep(self, base_rtt: Duration) -> bool {
        self.depth >= base_rtt.mul_f64(DEEP)
    }
}

impl Bottleneck {
    #[cfg(test)]
    pub(super) fn kind(self) -> Kind {
        self.kind
    }

    pub(super) fn on_drops(&mut self, load: Load, drops: Drops, base_rtt: Duration) {
        let with_room = load.aqm_target..drops.deepest_ever.mul_f64(MANAGED);
        let window = load.window;
        self.kind = match self.kind {
            _ if with_room.contains(&drops.depth) && !drops.is_weak => Kind::Managed,
            _ if load.is_deep(base_rtt) => Kind::Deep { depth: load.depth },
            Kind::Shallow { proven, probes, .. } if drops.is_weak => Kind::Shallow {
                window,
                proven,
                probes: probes / 2,
            },
            _ => Kind::Shallow {
                window,
                proven: window,
                probes: 0,
            },
        };
        if drops.is_weak {
            self.doubt(1);
        } else {
            self.unproven = 0;
        }
    }

    /// Notes a cut that rests on this memory alone.
    pub(super) fn on_limit_reached(&mut self, load: Load) {
        if let Kind::Shallow { window, probes, .. } = &mut self.kind {
            (*window, *probes) = (load.window, *probes + 1);
        }
        let has_persisted =
            self.kind == Kind::Managed && load.stood_for > MAX_AQM_INTERVALS * AQM_INTERVAL;
        self.doubt(if has_persisted { MAX_AQM_INTERVALS } else { 1 });
    }

    /// Whether it drops before much of a queue shows.
    pub(super) fn drops_early(self) -> bool {
        matches!(self.kind, Kind::Managed | Kind::Shallow { .. })
    }

    /// Whether its drops can come with no queue in sight, at this window.
    pub(super) fn hides(self, window: f64) -> bool {
        self.drops_early() || (self.kind != Kind::Unknown && window < FEW_PACKETS)
    }

    /// Whether it may be dropping although no queue stands.
    pub(super) fn may_drop_unseen(self, load: Load) -> bool {
        matches!(self.kind, Kind::Shallow { window, .. } if load.window >= FAR_BELOW_WINDOW * window)
    }

    /// Whether drops are to be expected, so that little evidence will do.
    pub(super) fn is_nearly_full(self, load: Load) -> bool {
        match self.kind {
            Kind::Deep { depth } => load.depth >= depth.mul_f64(NEARLY_FULL),
            Kind::Shallow { window, proven, .. } => {
                load.window >= (NEAR_WINDOW * window).max(FAR_BELOW_WINDOW * proven)
            }
            Kind::Unknown | Kind::Managed => false,
        }
    }

    /// Whether it would drop a packet now and then, too few to show in any one round trip.
    pub(super) fn may_drop_a_few(self, load: Load) -> bool {
        match self.kind {
            Kind::Shallow { .. } => self.is_nearly_full(load),
            Kind::Unknown | Kind::Deep { .. } | Kind::Managed => load.depth > load.aqm_target,
        }
    }

    /// Whether it is taken to be dropping, with no further evidence.
    pub(super) fn is_at_limit(self, load: Load) -> bool {
        match self.kind {
            Kind::Managed => load.level > load.aqm_target || load.stood_for > AQM_INTERVAL,
            Kind::Shallow { window, probes, .. } => {
                self.is_nearly_full(load)
                    && load.window >= window * (1.0 + PROBE * PROBE_GROWTH.powf(probes.into()))
            }
            Kind::Unknown | Kind::Deep { .. } => false,
        }
    }

    fn doubt(&mut self, cuts: u32) {
        self.unproven += cuts;
        if self.unproven > MAX_UNPROVEN {
            *self = Self::default();
        }
    }
}
