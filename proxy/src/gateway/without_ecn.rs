//! The calls for a driver that can neither read nor set ECN codepoints.
//!
//! Its repairs go unmarked, so a sender that validates its marks may stop sending them.

use std::time::Instant;

use sidekick_protocol::Ecn;

use super::{Datagram, Gateway, Transmit};

impl<L: Copy> Gateway<L> {
    /// Takes a datagram that arrived on the interface.
    #[inline]
    pub fn handle_from_endpoint(
        &mut self,
        now: Instant,
        datagram: Datagram<'_>,
        link: L,
        send: &mut impl FnMut(Transmit<'_, L>),
    ) {
        self.handle_from_endpoint_with_ecn(now, datagram, link, &mut |transmit, _| send(transmit));
    }

    /// Takes a datagram that left by the interface, other than the gateway's own.
    #[inline]
    pub fn handle_to_endpoint(&mut self, now: Instant, datagram: Datagram<'_>) {
        self.handle_to_link(now, datagram, |_| true);
    }

    /// As [`handle_to_link_with_ecn`](Self::handle_to_link_with_ecn), without a codepoint.
    #[inline]
    pub fn handle_to_link(
        &mut self,
        now: Instant,
        datagram: Datagram<'_>,
        went_by: impl FnOnce(&L) -> bool,
    ) {
        self.handle_to_link_with_ecn(now, datagram, Ecn::NotEct, went_by);
    }

    /// As [`handle_to_group_with_ecn`](Self::handle_to_group_with_ecn), without a codepoint.
    #[inline]
    pub fn handle_to_group(&mut self, now: Instant, datagram: Datagram<'_>, link: L) {
        self.handle_to_group_with_ecn(now, datagram, Ecn::NotEct, link);
    }

    /// As [`handle_timeout_with_ecn`](Self::handle_timeout_with_ecn), without codepoints.
    pub fn handle_timeout(&mut self, now: Instant, send: &mut impl FnMut(Transmit<'_, L>)) {
        self.handle_timeout_with_ecn(now, &mut |transmit, _| send(transmit));
    }
}
