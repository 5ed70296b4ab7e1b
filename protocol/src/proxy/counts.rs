//! What a session has done.

/// Counts over the life of a [`Session`](super::Session).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct SessionStats {
    /// Base datagrams seen from the endpoint.
    pub packets_from_endpoint: u64,
    /// Base datagrams seen on their way to it.
    pub packets_to_endpoint: u64,
    /// quACKs sent.
    pub reports: u64,
    /// eACKs and Feedbacks received.
    pub eacks: u64,
    /// Those that did not decode.
    pub decode_failures: u64,
    /// Packets that they showed to be lost.
    pub losses: u64,
    /// Packets sent again.
    pub repairs: u64,
    /// Repair symbols sent.
    pub symbols: u64,
    /// The UDP payload bytes of their messages.
    pub symbol_bytes: u64,
}

impl std::ops::AddAssign for SessionStats {
    fn add_assign(&mut self, other: Self) {
        self.packets_from_endpoint += other.packets_from_endpoint;
        self.packets_to_endpoint += other.packets_to_endpoint;
        self.reports += other.reports;
        self.eacks += other.eacks;
        self.decode_failures += other.decode_failures;
        self.losses += other.losses;
        self.repairs += other.repairs;
        self.symbols += other.symbols;
        self.symbol_bytes += other.symbol_bytes;
    }
}

impl std::ops::SubAssign for SessionStats {
    fn sub_assign(&mut self, other: Self) {
        self.packets_from_endpoint -= other.packets_from_endpoint;
        self.packets_to_endpoint -= other.packets_to_endpoint;
        self.reports -= other.reports;
        self.eacks -= other.eacks;
        self.decode_failures -= other.decode_failures;
        self.losses -= other.losses;
        self.repairs -= other.repairs;
        self.symbols -= other.symbols;
        self.symbol_bytes -= other.symbol_bytes;
    }
}
