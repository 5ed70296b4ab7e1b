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
/// that no excess of loss has confirmed, in case a neighbour has left.
const PROBE: f64 = 0.03;
const PROBE_GROWTH: f64 = 1.5;
/// An AQM drops once a queue has stood for this long (RFC 8289, section 4.2).
const AQM_INTERVAL: Duration = Duration::from_millis(100);
/// No AQM lets a queue stand for this many intervals, so such a cut counts as many.
const AQM_PATIENCE: u32 = 5;
/// Unconfirmed cuts after which the bottleneck is forgotten.
const MAX_SHALLOW_CUTS: u32 = 8;
const MAX_MANAGED_CUTS: u32 = 12;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Bottleneck {
    #[default]
    Unknown,
    /// A queue that overflows at `depth`.
    Deep { depth: Duration },
    /// An AQM such as CoDel, which drops while its queue has room.
    Managed { unconfirmed: u32 },
    /// A policer or a short queue, which last dropped at this `window`. Strong evidence last showed
    /// that at `proven`, and weak evidence never takes the window far below it.
    Shallow {
        window: f64,
        proven: f64,
        unconfirmed: u32,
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
}

impl Bottleneck {
    pub(super) fn on_drops(&mut self, load: Load, drops: Drops, base_rtt: Duration) {
        let with_room = load.aqm_target..drops.deepest_ever.mul_f64(MANAGED);
        *self = if with_room.contains(&drops.depth) {
            Self::Managed { unconfirmed: 0 }
        } else if load.depth >= base_rtt.mul_f64(DEEP) {
            Self::Deep { depth: load.depth }
        } else {
            let (proven, unconfirmed) = match *self {
                // Little evidence counts where it is nearly full, so that confirms only in part.
                Self::Shallow {
                    proven,
                    unconfirmed,
                    ..
                } if self.is_nearly_full(load) => (proven, unconfirmed / 2),
                _ => (load.window, 0),
            };
            Self::Shallow {
                window: load.window,
                proven,
                unconfirmed,
            }
        };
    }

    /// Notes a cut that rests on this memory alone.
    pub(super) fn on_unconfirmed_cut(&mut self, load: Load) {
        *self = match *self {
            Self::Managed { unconfirmed } if unconfirmed < MAX_MANAGED_CUTS => {
                let has_persisted = load.stood_for > AQM_PATIENCE * AQM_INTERVAL;
                Self::Managed {
                    unconfirmed: unconfirmed + if has_persisted { AQM_PATIENCE } else { 1 },
                }
            }
            Self::Shallow {
                unconfirmed,
                proven,
                ..
            } if unconfirmed < MAX_SHALLOW_CUTS => Self::Shallow {
                proven,
                window: load.window,
                unconfirmed: unconfirmed + 1,
            },
            _ => Self::Unknown,
        };
    }

    /// Whether it drops before much of a queue shows.
    pub(super) fn drops_early(self) -> bool {
        matches!(self, Self::Managed { .. } | Self::Shallow { .. })
    }

    /// Whether it may be dropping although no queue stands.
    pub(super) fn may_drop_unseen(self, load: Load) -> bool {
        matches!(self, Self::Shallow { window, .. } if load.window >= FAR_BELOW_WINDOW * window)
    }

    /// Whether drops are to be expected, so that little evidence will do.
    pub(super) fn is_nearly_full(self, load: Load) -> bool {
        match self {
            Self::Deep { depth } => load.depth >= depth.mul_f64(NEARLY_FULL),
            Self::Shallow { window, proven, .. } => {
                load.window >= (NEAR_WINDOW * window).max(FAR_BELOW_WINDOW * proven)
            }
            Self::Unknown | Self::Managed { .. } => false,
        }
    }

    /// Whether it is taken to be dropping, with no further evidence.
    pub(super) fn is_at_limit(self, load: Load) -> bool {
        match self {
            Self::Managed { .. } => load.level > load.aqm_target || load.stood_for > AQM_INTERVAL,
            Self::Shallow {
                window,
                unconfirmed,
                ..
            } => {
                self.is_nearly_full(load)
                    && load.window >= window * (1.0 + PROBE * PROBE_GROWTH.powf(unconfirmed.into()))
            }
            Self::Unknown | Self::Deep { .. } => false,
        }
    }
}
