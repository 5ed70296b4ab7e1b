//! Answers discovery without keeping state, until an endpoint proves its address with a cookie.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use ring::hmac;
use ring::rand::SystemRandom;

use super::packrat::Packrat;
use super::{CacheBudget, Flow, RepairOverhead, Request, Scratch, Session};
use crate::auth::{self, KeyShare, PublicKey};
use crate::settings::GROUP_IDENTIFIER;
use crate::wire::{Cookie, Discover, Header, Kind, Offer, Open, Services, key_hint};
use crate::{EackKind, Rejected};

/// A cookie holds in the period that it was made in, and the next.
const COOKIE_PERIOD: Duration = Duration::from_secs(8);

/// Starts sessions.
#[derive(Clone, Debug)]
pub struct Greeter {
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

impl Greeter {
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

    /// Makes the answer to a Discover, which is never the larger of the two. `address` is the
    /// proxy's own, if endpoints can reach it. A flow's `session`, if any, stays with its owner.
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
        // Many hosts would get the cookie, and then whatever any of them asked for.
        if is_many_hosts(flow.endpoint.ip()) {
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
        open.services = (self.services().shared(open.services)).ok_or(Rejected::BadField)?;
        if open.group.is_some_and(|group| !may_join(group, &open)) {
            return Err(Rejected::BadField);
        }
        // A stream's bytes are no one receiver's own.
        open.services.usage &= open.group.is_none();
        let (id, budget) = admit(&self.budget)?;
        let share = KeyShare::generate().ok_or(Rejected::OverLimit)?;
        Session::new(
            now,
            id,
            flow,
            request.0.header.sequence,
            &open,
            share,
            Packrat::new(now, &open, budget.lease(), self.overhead),
        )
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
            context.update(&match address.ip() {
                IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
                IpAddr::V6(ip) => ip.octets(),
            });
            context.update(&address.port().to_be_bytes());
        }
        context.sign()
    }
}

fn is_many_hosts(ip: IpAddr) -> bool {
    ip.is_multicast() || matches!(ip, IpAddr::V4(ip) if ip.is_broadcast())
}

/// A unicast address would be a neighbour's own flow, and a link's own groups (RFC 5771, RFC 7346)
/// are not for an endpoint that may be routers away.
fn may_join(group: SocketAddr, open: &Open) -> bool {
    const IPV6_LINK_SCOPE: u8 = 2;
    let is_routable = match group.ip() {
        IpAddr::V4(ip) => ip.is_multicast() && ip.octets()[..3] != [224, 0, 0],
        IpAddr::V6(ip) => ip.is_multicast() && ip.octets()[1] & 0xf > IPV6_LINK_SCOPE,
    };
    let is_like_the_others = open.identifier == GROUP_IDENTIFIER && open.eack == EackKind::Riblt;
    is_routable && is_like_the_others && !open.services.robin && !open.services.coding
}
