//! The states of congestion control (RFC 9002, section 7.3).

/// What a controller is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Searching for the path's capacity.
    SlowStart,
    /// Waiting for the effect of a cut.
    Recovery,
    /// Probing gently around the capacity.
    Avoidance,
}
