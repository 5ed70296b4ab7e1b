//! Why a message was dropped.

/// Why a message was dropped.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, thiserror::Error,
)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rejected {
    /// It does not start with [`MAGIC`](crate::MAGIC).
    #[error("not a Sidekick message")]
    NotAMessage,
    /// It ends before its last field.
    #[error("the message is cut short")]
    Truncated,
    /// It is larger than [`MAX_MESSAGE_SIZE`](crate::MAX_MESSAGE_SIZE).
    #[error("the message is too large")]
    Oversized,
    /// Its version or kind is not one of ours.
    #[error("unknown version or kind of message")]
    Unsupported,
    /// A field holds a value that it may not.
    #[error("a field is out of range")]
    BadField,
    /// Its tag or cookie is wrong.
    #[error("the message is not authentic")]
    Forged,
    /// A later message has already been seen.
    #[error("the message is replayed or overtaken")]
    Stale,
    /// It belongs to no session, or makes no sense in this one's state.
    #[error("the message is out of place")]
    Unexpected,
    /// It asks for a session past a limit.
    #[error("a limit on sessions is reached")]
    OverLimit,
    /// Its sender, or all senders together, asked for too much too fast.
    #[error("a limit on the rate of requests is reached")]
    Throttled,
}
