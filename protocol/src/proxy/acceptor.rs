//! Answers discovery without keeping state, until a cookie validates the endpoint's address, as a
//! Retry token does in QUIC (RFC 9000, section 8.1.2).

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use ring::hmac;
use ring::rand::SystemRandom;

use super::packrat::Packrat;
use super::{CacheBudget, Flow, RepairOverhead, Request, Scratch, Session};
use crate::auth;
use crate::settings::GROUP_IDENTIFIER;
use crate::wire::{
    Cookie, Discover, Header, Kind, Offer, Open, PublicKey, Services, key_hint, mapped_octets,
};
use crate::{EackKind, Rejected};

/// A cookie holds in the period that it was made in, and the next.
const COOKIE_PERIOD: Duration = Duration::from_secs(8);

/// Starts sessions.
#[derive(Clone, Debug)]
pub struct Acceptor {
    secret: hmac::Key,
    started: Instant,
    budget: CacheBudget,
    overhead: RepairOverhead,
}

/// The system's source of randomness failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the system gives no random numbers; check that getrandom is allowed")]
#[non_exhaustive]
pub struct NoRandomness;

impl Acceptor {
    /// Its sessions' caches draw on `budget`.
    pub fn new(now: Instant, budget: CacheBudget) -> Result<Self, NoRandomness> {
        let secret =
            hmac::Key::generate(hmac::HMAC_SHA256, &SystemRandom::new()).or(Err(NoRandomness))?;
        Ok(Self {
            secret,
            started: now,
            budget,
            overhead: RepairOverhead::default(),
        })
    }

    /// Caps each session's repair symbols. With [`RepairOverhead::NONE`], it offers no coded repair.
    pub fn with_repair_overhead(self, overhead: RepairOverhead) -> Self {
        Self { overhead, ..self }
    }

    /// Makes the answer to a Discover, which is never larger and so gives no amplification.
    /// `address` is the proxy's own, if endpoints can reach it. Another key cannot take over a
    /// flow's `session`.
    pub fn offer<'s>(
        &self,
        now: Instant,
        flow: Flow,
        request: Request<'_>,
        address: Option<SocketAddr>,
        session: Option<&Session>,
        scratch: &'s mut Scratch,
    ) -> Result<&'s [u8], Rejected> {
        let Discover { key } = Discover::read(request.0.body)?;
        // The cookie would reach many hosts, and any of them could then direct traffic at the rest.
        if is_multicast_or_broadcast(flow.endpoint.ip()) {
            return Err(Rejected::BadField);
        }
        if session.is_some_and(|session| !session.is_owned_by(&key)) {
            return Err(Rejected::Unexpected);
        }
        let tag = self.sign(self.period(now), flow, &key);
        let cookie: Cookie = std::array::from_fn(|index| tag.as_ref()[index]);
        Header::handshake(Kind::Offer, request.0.header.sequence).begin(&mut scratch.message);
        Offer {
            hint: key_hint(&key),
            cookie,
            services: self.services(),
            address,
        }
        .write(&mut scratch.message);
        Ok(&scratch.message)
    }

    /// Checks an Open and starts its session, under the ID that `admit` gives if the caller's
    /// limits allow one. [`Session::accept_again`] then makes the answer.
    pub fn accept(
        &self,
        now: Instant,
        flow: Flow,
        request: Request<'_>,
        admit: impl FnOnce() -> Option<u32>,
    ) -> Result<Session, Rejected> {
        self.accept_within(now, flow, request, |budget| {
            Ok((admit().ok_or(Rejected::OverLimit)?, budget.clone()))
        })
    }

    /// As [`accept`](Self::accept), but `admit` also chooses a part of the budget for the cache.
    /// It runs once the cookie has proved the address, and before the costly key agreement.
    pub fn accept_within(
        &self,
        now: Instant,
        flow: Flow,
        request: Request<'_>,
        admit: impl FnOnce(&CacheBudget) -> Result<(u32, CacheBudget), Rejected>,
    ) -> Result<Session, Rejected> {
        let mut open = Open::read(request.0.body)?;
        let period = self.period(now);
        let check = |period| auth::verify_prefix(&self.sign(period, flow, &open.key), &open.cookie);
        check(period).or_else(|_| check(period.wrapping_sub(1)))?;
        let shared = self.services().shared(open.services);
        open.services = shared.ok_or(Rejected::BadField)?;
        if open.group.is_some_and(|group| !may_join(group, &open)) {
            return Err(Rejected::BadField);
        }
        // A multicast stream's bytes cannot be attributed to one receiver.
        open.services.usage &= open.group.is_none();
        let (id, budget) = admit(&self.budget)?;
        let first_open = request.0.header.sequence as u16;
        let packrat = Packrat::new(now, &open, budget.reservation(), self.overhead);
        Session::new(now, id, flow, first_open, &open, packrat)
    }

    fn services(&self) -> Services {
        Services {
            coding: self.overhead != RepairOverhead::NONE,
            ..Services::ALL
        }
    }

    fn period(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.started).as_secs() / COOKIE_PERIOD.as_secs()
    }

    fn sign(&self, period: u64, flow: Flow, key: &PublicKey) -> hmac::Tag {
        let mut context = hmac::Context::with_key(&self.secret);
        context.update(&period.to_be_bytes());
        context.update(key);
        for address in [flow.endpoint, flow.peer] {
            context.update(&mapped_octets(address.ip()));
            context.update(&address.port().to_be_bytes());
        }
        context.sign()
    }
}

fn is_multicast_or_broadcast(ip: IpAddr) -> bool {
    ip.is_multicast() || matches!(ip, IpAddr::V4(ip) if ip.is_broadcast())
}

/// A unicast address would expose a neighbour's flow. Link-local groups (RFC 5771, RFC 7346) are
/// refused because the endpoint may be on another link.
fn may_join(group: SocketAddr, open: &Open) -> bool {
    const IPV6_LINK_SCOPE: u8 = 2;
    let is_routable = match group.ip() {
        IpAddr::V4(ip) => ip.is_multicast() && ip.octets()[..3] != [224, 0, 0],
        IpAddr::V6(ip) => ip.is_multicast() && ip.octets()[1] & 0xf > IPV6_LINK_SCOPE,
    };
    let matches_group_settings =
        open.identifier == GROUP_IDENTIFIER && open.eack == EackKind::Riblt;
    is_routable && matches_group_settings && !open.services.robin && !open.services.coding
}
