//! The constants that the algorithms share.

/// The least window, in packets (RFC 9002, section 7.2).
pub(crate) const MIN_WINDOW: f64 = 2.0;
/// The share of the window that a cut keeps (RFC 9438, section 4.6).
pub(crate) const BETA: f64 = 0.7;
/// The curve's steepness, in packets a second cubed (RFC 9438, section 5.1).
pub(super) const C: f64 = 0.4;
