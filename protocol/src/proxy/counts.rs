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

macro_rules! field_by_field {
    ($trait:ident, $method:ident) => {
        impl std::ops::$trait for SessionStats {
            fn $method(&mut self, other: Self) {
                self.packets_from_endpoint
                    .$method(other.packets_from_endpoint);
                self.packets_to_endpoint.$method(other.packets_to_endpoint);
                self.reports.$method(other.reports);
                self.eacks.$method(other.eacks);
                self.decode_failures.$method(other.decode_failures);
                self.losses.$method(other.losses);
                self.repairs.$method(other.repairs);
                self.symbols.$method(other.symbols);
                self.symbol_bytes.$method(other.symbol_bytes);
            }
        }
    };
}

field_by_field!(AddAssign, add_assign);
field_by_field!(SubAssign, sub_assign);
