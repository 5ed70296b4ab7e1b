//! The result of moving a body.

/// How far a body got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    /// It waits for the peer.
    Blocked,
    /// It waits for its source or sink, which has to be polled again.
    Pending,
    Done,
}
