//! Finds a proxy along the base connection and opens a session (Sidekick, section 4.1).

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::path::Path;
use crate::auth::{KeyShare, SessionKey};
use crate::wire::{
    Accept, Coding, Cookie, Discover, Header, Kind, Message, Offer, Open, Services, key_hint,
};
use crate::{Rejected, Settings};

/// The wait after the first Discover. It doubles, so early tries overlap on a long path: a loss
/// during slow start is costly, and the session should be up before it.
const INITIAL_BACKOFF: Duration = Duration::from_millis(10);
/// The longest wait where no proxy was ever seen, which is most paths.
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// The longest wait after a proxy has been lost, since it may be restarting.
const MAX_BACKOFF_AFTER_LOSS: Duration = Duration::from_millis(500);
/// Longer than most bursts of loss.
const REPEAT_WAIT: Duration = Duration::from_millis(2);
/// Opens sent for one Offer before the search starts over.
const MAX_OPENS: u32 = 8;
/// Send times kept, to measure the round trip from whichever try is answered.
const TIMED_TRIES: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Discovery {
    /// Generated for the first message, and consumed by the Accept.
    share: Option<KeyShare>,
    offer: Option<Offered>,
    next: Option<Instant>,
    wait: Duration,
    longest_wait: Duration,
    /// An idle connection gains nothing from a proxy, and should stay idle.
    saw_traffic: bool,
    sent: VecDeque<(u32, Instant)>,
}

#[derive(Debug)]
struct Offered {
    cookie: Cookie,
    services: Services,
    address: Option<SocketAddr>,
    opens: u32,
}

/// The result of the handshake.
#[derive(Debug)]
pub(super) struct Accepted {
    pub(super) key: SessionKey,
    pub(super) services: Services,
    pub(super) address: Option<SocketAddr>,
    pub(super) first_open: u16,
    pub(super) rtt: Duration,
}

impl Discovery {
    /// Starts after the first base datagram, so that it never delays it.
    pub(super) fn first() -> Self {
        Self {
            wait: INITIAL_BACKOFF,
            longest_wait: MAX_BACKOFF,
            ..Self::default()
        }
    }

    pub(super) fn again(now: Instant) -> Self {
        Self {
            next: Some(now),
            longest_wait: MAX_BACKOFF_AFTER_LOSS,
            ..Self::first()
        }
    }

    pub(super) fn on_traffic(&mut self, now: Instant) {
        self.saw_traffic = true;
        self.next.get_or_insert(now);
    }

    pub(super) fn due(&self) -> Option<Instant> {
        let eager = self.offer.is_some() || self.wait < MAX_BACKOFF_AFTER_LOSS;
        (eager || self.saw_traffic).then_some(self.next)?
    }

    /// Writes a Discover, or an Open once there is an offer; nothing if there is no randomness.
    pub(super) fn write(
        &mut self,
        now: Instant,
        sequence: u32,
        settings: &Settings,
        coding: Option<Coding>,
        path: &Path,
        out: &mut Vec<u8>,
    ) {
        self.offer.take_if(|offer| offer.opens == MAX_OPENS);
        let wait = match &self.offer {
            // The server's first flight passes the proxy soon after the first Open, so it goes twice.
            Some(offer) if offer.opens == 0 => REPEAT_WAIT,
            Some(offer) => {
                (path.near_rtt() / 4).max(INITIAL_BACKOFF / 2) * (1 << (offer.opens / 2))
            }
            None => self.wait,
        };
        self.next = Some(now + wait);
        self.saw_traffic = false;
        self.share = self.share.take().or_else(KeyShare::generate);
        let Some(key) = self.share.as_ref().map(|share| share.public) else {
            return;
        };
        if let Some(offer) = &mut self.offer {
            offer.opens += 1;
            Header::handshake(Kind::Open, sequence).begin(out);

            Open {
                key,
                cookie: offer.cookie,
                services: offer.services,
                eack: settings.eack,
                identifier: settings.identifier,
                group: settings.group,
                coding,
            }
            .write(out);
        } else {
            self.wait = (2 * self.wait).min(self.longest_wait);
            Header::handshake(Kind::Discover, sequence).begin(out);
            Discover { key }.write(out);
        }
        if self.sent.len() == TIMED_TRIES {
            self.sent.pop_front();
        }
        self.sent.push_back((sequence, now));
    }

    /// Takes the first offer, which is the nearest proxy's. Returns the round-trip time to it.
    pub(super) fn on_offer(
        &mut self,
        now: Instant,
        message: Message<'_>,
        wanted: Services,
    ) -> Result<(Duration, Services), Rejected> {
        let offer = Offer::read(message.body)?;
        let rtt = self.time_answer(now, message, offer.hint)?;
        let (Some(services), None) = (wanted.shared(offer.services), &self.offer) else {
            return Err(Rejected::Unexpected);
        };
        let address = offer.address.filter(|address| is_remote_host(address.ip()));
        self.offer = Some(Offered {
            cookie: offer.cookie,
            services,
            address,
            opens: 0,
        });
        self.next = Some(now);
        Ok((rtt, services))
    }

    /// After [`Rejected::Forged`] this discovery cannot go on.
    pub(super) fn on_accept(
        &mut self,
        now: Instant,
        message: Message<'_>,
    ) -> Result<Accepted, Rejected> {
        let accept = Accept::read(message.body)?;
        let rtt = self.time_answer(now, message, accept.hint)?;
        let offer = self.offer.as_ref().ok_or(Rejected::Unexpected)?;
        let shared = offer.services.shared(accept.services);
        let services = shared.ok_or(Rejected::BadField)?;
        let key = self.share.take().and_then(|share| share.agree(&accept.key));
        let key = key.ok_or(Rejected::Forged)?;
        key.verify(message.bytes)?;
        Ok(Accepted {
            key,
            services,
            address: offer.address,
            first_open: accept.first_open,
            rtt,
        })
    }

    fn time_answer(
        &self,
        now: Instant,
        message: Message<'_>,
        hint: [u8; 8],
    ) -> Result<Duration, Rejected> {
        if self.share.as_ref().map(|share| key_hint(&share.public)) != Some(hint) {
            return Err(Rejected::Unexpected);
        }
        let echo = message.header.sequence;
        let sent = self.sent.iter().find(|(sequence, _)| *sequence == echo);
        Ok(now.saturating_duration_since(sent.ok_or(Rejected::Unexpected)?.1))
    }
}

/// An Offer must not direct the endpoint's messages at its own host or at a whole network.
fn is_remote_host(ip: IpAddr) -> bool {
    let broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
    !(broadcast || ip.is_loopback() || ip.is_multicast() || ip.is_unspecified())
}
