//! The inner flow of a payload, by which it is queued and kept in order.

/// Flows are hashed into this many queues, as in FQ-CoDel (RFC 8290, section 5.2.3).
pub(super) const QUEUES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Flow {
    /// Below [`QUEUES`].
    pub queue: usize,
    /// Whether the payload must stay behind the flow's earlier ones.
    pub is_ordered: bool,
}

impl Flow {
    /// A UDP tunnel has one flow.
    pub const ONLY: Self = Self {
        queue: 0,
        is_ordered: true,
    };
}
