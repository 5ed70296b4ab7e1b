//! How our senders treat a bottleneck and its other flows when no proxy is on the path.

mod real;
mod simulated;

use sidekick_lab::Run;

pub use self::real::real;
pub use self::simulated::sweep;
use crate::near_sharing::own_share;
use crate::settings::Settings;
use crate::table::{at_least, at_most};

/// The bound that a figure must keep to.
#[derive(Clone, Copy)]
enum Target {
    AtLeast(f64),
    AtMost(f64),
}

/// Each flow's part of what the pair carries.
const SHARE: Target = Target::AtLeast(0.3);
/// Our queue drops after the first two seconds, in percent of our packets.
const DROPS: Target = Target::AtMost(2.0);
/// Goodput alone, over that of the better of [`BASELINES`].
const ALONE: Target = Target::AtLeast(0.95);
/// Goodput at random loss, over that of `stock-cubic`.
const LOSSY: Target = Target::AtLeast(0.9);
/// The time with `rapid` over that with `standard`.
const RAPID_TIME: Target = Target::AtMost(1.0);
/// The same for queue drops.
const RAPID_DROPS: Target = Target::AtMost(1.5);

const BASELINES: [&str; 2] = ["cubic", "stock-cubic"];

impl Target {
    fn judge(self, figure: f64) -> String {
        match self {
            Self::AtLeast(bound) => at_least(figure, bound),
            Self::AtMost(bound) => at_most(figure, bound),
        }
    }

    /// How far a figure is on the right side of the bound. A miss is negative.
    fn margin(self, figure: f64) -> f64 {
        match self {
            Self::AtLeast(bound) => figure - bound,
            Self::AtMost(bound) => bound - figure,
        }
    }
}

/// A download with no proxy and no random loss, whose near link is the bottleneck.
fn clean_path(mbit: f64, near_ms: f64, far_ms: f64) -> Settings {
    Settings::default()
        .with("proxy.absent", true)
        .with("near.rate", format!("{mbit:.1}mbit"))
        .with("near.delay", format!("{near_ms:.1}ms"))
        .with("near.loss", "0%")
        .with("far.rate", format!("{:.0}mbit", 8.0 * mbit))
        .with("far.delay", format!("{far_ms:.1}ms"))
}

/// A download of `bytes` by `auto` with this slow start, behind a tail-drop queue of 0.1 BDP.
fn shallow_start(path: &Settings, slow_start: &str, bytes: f64) -> Settings {
    path.with_queue("near", "tail-drop", 0.1)
        .with("work.size", format!("{:.0}kB", bytes / 1e3))
        .with("server.cc", "auto")
        .with("server.slow_start", slow_start)
}

fn rival_share(run: &Run) -> f64 {
    1.0 - own_share(run)
}

fn steady_drop_percent(run: &Run) -> f64 {
    100.0 * run.flow().steady_drops.share().0
}

fn queue_drops(run: &Run) -> f64 {
    run.path.drops().0 as f64
}
