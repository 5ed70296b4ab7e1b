//! Measures Sidekick on emulated paths: client, near link, gateway, far link, server.
//!
//! One seeded [`Link`] model carries both the virtual-time [`Simulator`] and [`real`] runs.
//!
//! ```
//! use sidekick_lab::{Scenario, Variant, simulate};
//!
//! let mut scenario = Scenario::named("upload")?;
//! scenario.set("work.size", "1MB")?;
//! scenario.set("client.cc", "cubic")?;
//! scenario.set("near.loss", "4%")?;
//!
//! let lossy = simulate(&scenario, Variant::Unassisted, 1..=3)?;
//! let lossless = simulate(&scenario, Variant::Lossless, 1..=3)?;
//! assert!(lossy.ratio_to(&lossless) < 0.5);
//! # Ok::<(), sidekick_lab::Error>(())
//! ```

mod batch;
mod error;
mod ip;
mod link;
mod meter;
mod outcome;
mod path;
mod pattern;
pub mod real;
mod released;
mod report;
mod scenario;
mod sim;
mod text;
mod traffic;
mod variant;

pub use error::Error;
pub use ip::Family;
pub use link::{
    Direction, Discipline, EcnHandling, Exposure, Fate, Link, LinkSpec, LinkStats, QueueSize,
    Trace, Wifi,
};
pub use outcome::{Ending, Flow, Playback, Quartiles, Retransmissions, Run, Trials};
pub use path::PathStats;
pub use released::*;
pub use report::{Report, Runner};
pub use scenario::{
    Client, Controller, Media, Program, Proxy, Rival, Scenario, Server, Tcp, Tunnel, TunnelProgram,
    Work,
};
pub use sidekick_units::{Bandwidth, Bytes, Share};
pub use sim::{Fault, Sample, Simulator, simulate, trace, trace_csv};
pub use traffic::{QueueDrops, Tally, Traffic};
pub use variant::{Strawman, Variant};
