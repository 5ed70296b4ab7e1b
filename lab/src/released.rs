//! Names of the first release that have since changed.

/// The released name of [`Bandwidth`](sidekick_units::Bandwidth).
pub use sidekick_units::Bandwidth as Rate;

/// The released name of [`Fault`](crate::Fault).
pub use crate::sim::Fault as Trouble;
