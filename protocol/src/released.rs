//! The names and signatures of release 0.1 that newer ones have replaced.
//!
//! The calls without codepoints suit a driver that can neither read nor set them. Its repairs go
//! unmarked, so a sender that validates ECN may stop using it.

use std::net::IpAddr;
use std::time::Instant;

use crate::proxy::{Acceptor, Group, Request, Scratch, Session};
use crate::{Ecn, Rejected};

/// The former name of [`Acceptor`].
#[deprecated = "renamed to `Acceptor`"]
pub type Greeter = Acceptor;

impl Scratch {
    /// The former name of [`take_request_cost`](Self::take_request_cost).
    #[deprecated = "renamed to `take_request_cost`"]
    pub fn take_effort(&mut self) -> u32 {
        self.take_request_cost()
    }
}

impl Session {
    /// As [`handle_request_with_ecn`](Self::handle_request_with_ecn), without codepoints.
    pub fn handle_request(
        &mut self,
        now: Instant,
        request: Request<'_>,
        direct: bool,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8]),
    ) -> Result<(), Rejected> {
        self.handle_request_with_ecn(now, request, direct, scratch, &mut |bytes, _| send(bytes))
    }

    /// As [`handle_to_endpoint_with_ecn`](Self::handle_to_endpoint_with_ecn), without a codepoint.
    #[inline]
    pub fn handle_to_endpoint(&mut self, now: Instant, payload: &[u8]) -> Option<Instant> {
        self.handle_to_endpoint_with_ecn(now, payload, Ecn::NotEct)
    }

    /// As [`handle_timeout_with_ecn`](Self::handle_timeout_with_ecn), without codepoints.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8]),
    ) {
        self.handle_timeout_with_ecn(now, scratch, &mut |bytes, _| send(bytes));
    }
}

impl Group {
    /// As [`handle_forwarded_with_ecn`](Self::handle_forwarded_with_ecn), without a codepoint.
    #[inline]
    pub fn handle_forwarded(&mut self, now: Instant, payload: &[u8]) {
        self.handle_forwarded_with_ecn(now, payload, Ecn::NotEct);
    }

    /// As [`handle_request_with_ecn`](Self::handle_request_with_ecn), without codepoints.
    pub fn handle_request(
        &mut self,
        now: Instant,
        member: (&mut Session, IpAddr),
        request: Request<'_>,
        direct: bool,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8]),
    ) -> Result<(), Rejected> {
        let send = &mut |bytes: &[u8], _| send(bytes);
        self.handle_request_with_ecn(now, member, request, direct, scratch, send)
    }
}
