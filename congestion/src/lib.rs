//! Slow starts, congestion controllers and pacing for any transport.
//!
//! A stack tells a [`Controller`] what was sent, acknowledged and lost, and asks it how much may
//! be in flight and when the next packet may leave. Nothing here reads a clock or knows QUIC.
//!
//! ```
//! use std::time::{Duration, Instant};
//! use sidekick_congestion::{Ack, Controller, Rtt, Settings};
//!
//! let start = Instant::now();
//! let mut controller = Controller::new(Settings::default(), 1200, 10);
//! controller.on_sent(start, 12_000, 0);
//!
//! let rtt = Duration::from_millis(50);
//! controller.on_acked(start + rtt, &Ack::new(12_000, start, 0, Rtt::new(rtt, rtt, rtt)));
//! assert_eq!(controller.window(), 24_000);
//! ```

pub mod ack;
mod avoidance;
mod bbr;
mod controller;
mod delivery;
pub mod ecn;
mod engine;
mod event;
mod exit;
mod filter;
mod loss_based;
mod loss_filter;
mod pacer;
mod pacubic;
pub mod path;
mod phase;
mod released;
mod settings;
mod slow_start;
mod tecc;

pub use controller::Controller;
pub use event::{Ack, Cause, Loss, Rtt};
pub use exit::{ExitReason, SlowStartExit};
pub use phase::Phase;
pub use settings::{Algorithm, Settings, SlowStartKind, UnknownName};
pub use sidekick_attribution::{LossReason, LossReasons};
pub use sidekick_units::{Bandwidth, Share};
pub use tecc::TunnelReport;
