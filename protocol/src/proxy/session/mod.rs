//! One flow's session at the proxy: authenticates its messages and hands them to Robin or Packrat.

mod requests;

use std::time::{Duration, Instant};

use sidekick_quack::IdentifierRule;

use super::member::GroupState;
use super::meter::Meters;
use super::outbox::Channel;
use super::packrat::Packrat;
use super::quack_sender::QuackSender;
use super::repairer::Repairer;
use super::{Flow, InterfaceTotals, Request, Scratch, SessionStats};
use crate::auth::KeyShare;
use crate::wire::{Accept, Header, HighestSequence, KeyHint, Kind, Open, PublicKey, key_hint};
use crate::{Ecn, Rejected};

/// Three missed keep-alives, and about when a NAT forgets an idle flow.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// An endpoint that has received its Accept sends a message within a round trip or two.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// The proxy's state for one base connection.
#[derive(Debug)]
pub struct Session {
    channel: Channel,
    owner: KeyHint,
    identifier: IdentifierRule,
    quack_sender: QuackSender,
    packrat: Packrat,
    newest_control: HighestSequence,
    newest_eack: HighestSequence,
    state: State,
    last_received: Instant,
    /// In microseconds, and zero until measured.
    round_trip: u32,
    /// The timeout in the endpoint's last eACK or Feedback, in the same way.
    near_timeout: u32,
    stats: Counts,
}

/// The part of [`SessionStats`] that the scoreboard does not keep.
#[derive(Debug, Default)]
struct Counts {
    packets_from_endpoint: u64,
    packets_to_endpoint: u64,
    reports: u64,
    eacks: u64,
    decode_failures: u64,
}

#[derive(Debug, PartialEq, Eq)]
enum State {
    /// The answer is kept only while it may have to be repeated.
    Accepted(Box<Accept>),
    Confirmed,
    Closed,
}

impl Session {
    pub(super) fn new(
        now: Instant,
        id: u32,
        flow: Flow,
        first_open: u16,
        open: &Open,
        packrat: Packrat,
    ) -> Result<Self, Rejected> {
        let share = KeyShare::generate().ok_or(Rejected::OverLimit)?;
        let accept = Accept {
            hint: key_hint(&open.key),
            key: share.public,
            services: open.services,
            first_open,
        };
        let key = share.agree(&open.key).ok_or(Rejected::BadField)?;
        let ip = flow.endpoint.ip();
        let meters = open.services.usage.then(|| Meters::new(now, ip));
        Ok(Self {
            channel: Channel::new(id, key, meters),
            owner: accept.hint,
            identifier: open.identifier,
            quack_sender: QuackSender::new(first_open, open),
            packrat,
            newest_control: HighestSequence::default(),
            newest_eack: HighestSequence::default(),
            state: State::Accepted(Box::new(accept)),
            last_received: now,
            round_trip: 0,
            near_timeout: 0,
            stats: Counts::default(),
        })
    }

    /// The ID that the endpoint's messages carry.
    pub fn id(&self) -> u32 {
        self.channel.session
    }

    /// Makes the answer to an Open, be it the first or one sent because that answer was lost.
    pub fn accept_again<'s>(
        &self,
        request: Request<'_>,
        scratch: &'s mut Scratch,
    ) -> Result<&'s [u8], Rejected> {
        let State::Accepted(accept) = &self.state else {
            return Err(Rejected::Unexpected);
        };
        if !self.is_owned_by(&Open::read(request.0.body)?.key) {
            return Err(Rejected::Unexpected);
        }
        let sequence = request.0.header.sequence;
        Header::new(Kind::Accept, 0, self.id(), sequence).begin(&mut scratch.message);
        accept.write(&mut scratch.message);
        self.channel.key.seal(&mut scratch.message);
        Ok(&scratch.message)
    }

    /// Handles a message for this session. It is `direct` if it came to the proxy's own address.
    /// `send` is given the codepoint for each datagram's IP header.
    pub fn handle_request_with_ecn(
        &mut self,
        now: Instant,
        request: Request<'_>,
        direct: bool,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(), Rejected> {
        self.dispatch(now, request, direct, None, scratch, send)
    }

    /// Takes a base datagram that came from the endpoint. Returns the deadline, if it sets one.
    #[inline]
    pub fn handle_from_endpoint(
        &mut self,
        now: Instant,
        payload: &[u8],
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8]),
    ) -> Option<Instant> {
        self.stats.packets_from_endpoint += 1;
        self.channel.count_from_endpoint(payload);
        let was_waiting = self.quack_sender.deadline().is_some();
        if !self.quack_sender.is_paused()
            && let Some(id) = self.identifier.identify(payload)
            && self.quack_sender.on_packet(now, id)
        {
            self.report(now, false, scratch, &mut |report, _| send(report));
        }
        if was_waiting {
            return None;
        }
        self.quack_sender.deadline()
    }

    /// Takes a base datagram that was forwarded to the endpoint. Returns the deadline, if it sets
    /// one.
    #[inline]
    pub fn handle_to_endpoint_with_ecn(
        &mut self,
        now: Instant,
        payload: &[u8],
        ecn: Ecn,
    ) -> Option<Instant> {
        self.stats.packets_to_endpoint += 1;
        self.channel.count_to_endpoint(payload);
        let Packrat::Own(repairer) = &mut self.packrat else {
            return None;
        };
        repairer.on_forwarded(now, self.identifier.identify(payload)?, payload, ecn)
    }

    /// Loads the fields that each base datagram uses into the processor's cache.
    #[inline]
    pub fn prefetch(&self) {
        std::hint::black_box((self.stats.packets_from_endpoint, self.id()));
        self.quack_sender.prefetch();
    }

    /// Notes that packets may have passed unseen, so that they are not reported as lost.
    pub fn handle_capture_gap(&mut self) {
        self.quack_sender.on_capture_gap();
        if let Some(meters) = &mut self.channel.meters {
            meters.on_capture_gap();
        }
    }

    /// Takes the interface's totals, from which the endpoint learns how much other traffic there
    /// is. Give them after the flow's datagrams that they count, and before any later one.
    pub fn handle_interface_totals(&mut self, now: Instant, totals: &InterfaceTotals) {
        if let Some(meters) = &mut self.channel.meters {
            meters.on_totals(now, totals);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    #[inline]
    pub fn poll_timeout(&self) -> Option<Instant> {
        let repair = self.packrat.own().and_then(Repairer::deadline);
        self.quack_sender.deadline().into_iter().chain(repair).min()
    }

    /// Sends the quACK, the manifest and the repair symbols that are due.
    pub fn handle_timeout_with_ecn(
        &mut self,
        now: Instant,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) {
        if self.quack_sender.deadline().is_some_and(|due| due <= now) {
            self.report(now, false, scratch, send);
        }
        if let Packrat::Own(repairer) = &mut self.packrat
            && repairer.deadline().is_some_and(|due| due <= now)
        {
            let outbox = self.channel.outbox(now, &mut scratch.message, send);
            repairer.send_due(&mut scratch.coding, outbox);
        }
    }

    /// Evicts stale packets from the cache. Call it a few times a second.
    pub fn tidy(&mut self, now: Instant) {
        if let Packrat::Own(repairer) = &mut self.packrat {
            repairer.tidy(now);
        }
    }

    /// Whether [`tidy`](Self::tidy) has memory to look after.
    pub fn is_caching(&self) -> bool {
        matches!(&self.packrat, Packrat::Own(repairer) if repairer.holds_memory())
    }

    /// Whether the endpoint has closed the session or fallen silent, so that it should be dropped.
    pub fn is_over(&self, now: Instant) -> bool {
        self.state == State::Closed || now >= self.expiry()
    }

    /// When it will be over, unless the endpoint is heard from.
    pub fn expiry(&self) -> Instant {
        match self.state {
            State::Accepted(_) => self.last_received + HANDSHAKE_TIMEOUT,
            State::Confirmed => self.last_received + IDLE_TIMEOUT,
            State::Closed => self.last_received,
        }
    }

    /// Whether the endpoint has yet to show that it has the session's key.
    pub fn is_half_open(&self) -> bool {
        matches!(self.state, State::Accepted(_))
    }

    /// The time from the Accept to the endpoint's first answer, or less if an eACK has said so.
    pub fn round_trip(&self) -> Option<Duration> {
        (!self.is_half_open()).then(|| Duration::from_micros(self.round_trip.into()))
    }

    /// The endpoint's latest upper estimate of that time, which it gives while it downloads.
    pub fn latest_round_trip(&self) -> Option<Duration> {
        (self.near_timeout > 0).then(|| Duration::from_micros(self.near_timeout.into()))
    }

    /// The counts so far.
    pub fn stats(&self) -> SessionStats {
        let scoreboard = self.packrat.scoreboard();
        let (losses, repairs) =
            scoreboard.map_or((0, 0), |scoreboard| (scoreboard.losses, scoreboard.repairs));
        let coder = self.packrat.own().and_then(Repairer::coder);
        SessionStats {
            symbols: coder.map_or(0, |coder| coder.symbols),
            symbol_bytes: coder.map_or(0, |coder| coder.symbol_bytes),
            losses,
            repairs,
            packets_from_endpoint: self.stats.packets_from_endpoint,
            packets_to_endpoint: self.stats.packets_to_endpoint,
            reports: self.stats.reports,
            eacks: self.stats.eacks,
            decode_failures: self.stats.decode_failures,
        }
    }

    /// The memory that it holds beyond its own size, cached packets left out.
    pub fn heap_bytes(&self) -> usize {
        let meters = self.channel.meters.as_deref().map_or(0, size_of_val);
        self.quack_sender.heap_bytes() + self.packrat.heap_bytes() + meters
    }

    pub(super) fn dispatch(
        &mut self,
        now: Instant,
        request: Request<'_>,
        direct: bool,
        group: Option<GroupState<'_>>,
        scratch: &mut Scratch,
        send: &mut impl FnMut(&[u8], Ecn),
    ) -> Result<(), Rejected> {
        let message = request.0;
        self.channel.key.verify(message.bytes)?;
        self.channel.count_from_endpoint(message.bytes);
        match message.header.kind {
            _ if self.state == State::Closed => return Err(Rejected::Unexpected),
            Kind::Control => self.on_control(now, message, direct, scratch, send)?,
            Kind::Eack => self.on_eack(now, message, group, scratch, send)?,
            Kind::Feedback => self.on_feedback(now, message, scratch, send)?,
            Kind::Close => {
                self.state = State::Closed;
                return Ok(());
            }
            _ => return Err(Rejected::Unexpected),
        }
        if self.is_half_open() {
            let wait = now.saturating_duration_since(self.last_received);
            self.round_trip = wait.min(HANDSHAKE_TIMEOUT).as_micros() as u32;
        }
        (self.state, self.last_received) = (State::Confirmed, now);
        Ok(())
    }

    pub(super) fn is_owned_by(&self, key: &PublicKey) -> bool {
        self.owner == key_hint(key)
    }
}
