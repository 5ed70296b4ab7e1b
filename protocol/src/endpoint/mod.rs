//! The endpoint's side: finds a proxy, then runs Robin and Packrat in one session.

mod activity;
mod deadline;
mod discovery;
mod marks;
mod messages;
mod packrat;
mod path;
mod robin;
mod session;
mod types;

use std::ops::Range;
use std::time::Instant;

pub use types::{Identifier, Loss, LossCause, LossPlace, Packet, Transmit};

use crate::{Assist, Ecn, Settings, Stats, Status};
use deadline::{earliest, is_due};
use discovery::Discovery;
use marks::PendingCeMarks;
use path::Path;
use session::Session;

/// Assistance for one base connection.
///
/// It is never needed for correctness: whatever becomes of the proxy, the base protocol's own
/// recovery still runs.
#[derive(Debug)]
pub struct Endpoint {
    settings: Settings,
    status: Status,
    discovery: Option<Discovery>,
    session: Option<Session>,
    path: Path,
    sender: robin::Sender,
    receiver: packrat::Receiver,
    marks: PendingCeMarks,
    /// Numbers every message but the eACKs.
    sequence: u32,
    /// A message that is built and not yet handed over, and where it goes.
    outgoing: Vec<u8>,
    outgoing_to: Option<std::net::SocketAddr>,
    stats: Stats,
}

impl Endpoint {
    /// Sends nothing until the base connection does.
    pub fn new(settings: Settings) -> Self {
        Self::with_decoding(Settings {
            coding: false,
            ..settings
        })
    }

    /// As [`new`](Self::new), for an application that can take coded repair. It calls
    /// [`on_datagram`](Self::on_datagram) in place of [`identify`](Self::identify), and
    /// [`poll_decoded`](Self::poll_decoded) after each datagram and each message.
    pub fn with_decoding(settings: Settings) -> Self {
        let off = settings.assist == Assist::Off;
        Self {
            settings,
            status: if off { Status::Off } else { Status::Searching },
            discovery: (!off).then(Discovery::first),
            session: None,
            path: Path::default(),
            sender: robin::Sender::new(settings.goal, settings.advance),
            receiver: packrat::Receiver::new(&settings),
            marks: PendingCeMarks::default(),
            sequence: 0,
            outgoing: Vec::new(),
            outgoing_to: None,
            stats: Stats::default(),
        }
    }

    /// Names a datagram for [`on_received`](Self::on_received), before it is decrypted in place.
    pub fn identify(&self, payload: &[u8]) -> Identifier {
        Identifier(self.settings.identifier.identify(payload))
    }

    /// As [`identify`](Self::identify), and keeps a copy for decoding. Give it duplicates too.
    pub fn on_datagram(&mut self, now: Instant, payload: &[u8]) -> Identifier {
        let identifier = self.identify(payload);
        if let Identifier(Some(id)) = identifier {
            self.receiver.on_datagram(now, id, payload, &self.path);
        }
        identifier
    }

    /// Replaces `out` with a lost datagram that repair symbols have restored, if there is one,
    /// and returns the codepoint with which it passed the proxy. Handle it like one that has just
    /// arrived, authentication included.
    pub fn poll_decoded(&mut self, out: &mut Vec<u8>) -> Option<Ecn> {
        self.receiver.poll_decoded(self.settings.identifier, out)
    }

    /// For a base protocol that sends only the low bits of a packet number. A repair can be so late
    /// that the usual expansion, `nearest`, is too high by a multiple of `modulus` (RFC 9000,
    /// section 17.1). Returns the number to try for the datagram that is being handled.
    pub fn expand_number(&self, nearest: u64, modulus: u64) -> u64 {
        self.receiver.expand_number(nearest, modulus)
    }

    /// Records a base datagram, in the order sent. Only one with a `packet` can be reported lost.
    pub fn on_sent(&mut self, now: Instant, payload: &[u8], packet: Option<Packet>) {
        self.on_traffic(now);
        self.receiver.on_sent();
        if self.sender.is_running()
            && let Identifier(Some(id)) = self.identify(payload)
        {
            self.sender.on_sent(now, id, payload.len(), packet);
        }
    }

    /// Records a base datagram that arrived: with its `packet` if it is authentic and numbered,
    /// otherwise without. Leave out a duplicate.
    pub fn on_received(&mut self, now: Instant, id: Identifier, packet: Option<Packet>) {
        self.on_traffic(now);
        if let Identifier(Some(id)) = id {
            self.receiver.on_received(now, id, packet, &self.path);
            self.receiver.release(now);
        }
    }

    /// The codepoint to report to the peer for an authentic, new packet that `arrived` with this
    /// one. It is CE in place of ECT when the near queue has marked a symbol or a spare repair.
    pub fn ecn_to_report(
        &mut self,
        now: Instant,
        id: Identifier,
        packet: Packet,
        arrived: Ecn,
    ) -> Ecn {
        if !matches!(arrived, Ecn::Ect0 | Ecn::Ect1) {
            return arrived;
        }
        if let Identifier(Some(id)) = id
            && self.receiver.may_be_repair(packet.number)
        {
            self.marks.on_late(id);
        }
        self.marks.apply(now, arrived)
    }

    /// Records an authentic duplicate, so that a CE mark on the second copy of a repair counts.
    pub fn on_duplicate(&mut self, now: Instant, id: Identifier, ecn: Ecn) {
        if let (Identifier(Some(id)), Ecn::Ce) = (id, ecn) {
            self.marks.on_marked_duplicate(now, id, &self.path);
        }
    }

    /// Records that the peer acknowledged these packets, which exposes false reports of loss. Give
    /// the ranges of an acknowledgment lowest first.
    pub fn on_acknowledged(&mut self, numbers: Range<u64>) {
        self.sender.on_acknowledged(numbers);
        if self.sender.is_proxy_faulty() {
            self.stop(Status::Distrusted);
        }
    }

    /// Gives the round trip that an acknowledgment timed, less the peer's delay. Only
    /// [`window_advance`](Self::window_advance) needs it.
    pub fn on_rtt_sample(&mut self, rtt: std::time::Duration) {
        self.sender.on_rtt_sample(rtt, &self.path);
    }

    /// The unacknowledged bytes that have passed the proxy, and so need not count against the
    /// congestion window. Keep their data, and stay within the peer's flow control.
    ///
    /// `None` unless [`Settings::advance`] is set, a proxy answers, and the hop from it to the peer
    /// is short and clean. The sender then needs ordinary acknowledgments.
    pub fn window_advance(&self) -> Option<usize> {
        (self.status == Status::Assisted).then(|| self.sender.window_advance())?
    }

    /// Gives the base protocol's smoothed and smallest round-trip time to the peer.
    pub fn set_path_rtt(&mut self, smoothed: std::time::Duration, min: std::time::Duration) {
        self.path.set_end_to_end(smoothed, min);
    }

    /// Drops the session and searches again, because the base connection has new addresses.
    pub fn on_path_changed(&mut self) {
        if !matches!(self.status, Status::Off | Status::Distrusted) {
            self.stop(Status::Searching);
            self.discovery = Some(Discovery::first());
        }
    }

    /// The next packet known to be lost before the proxy. Send its contents again.
    pub fn poll_loss(&mut self) -> Option<Loss> {
        self.sender.poll_loss()
    }

    /// Where a packet was lost that the base protocol has declared lost by itself. When the far
    /// segment is short, that happens before the proxy's report comes. While the answer is
    /// [`LossPlace::Pending`], resend the contents but put off slowing down.
    pub fn locate_loss(&self, number: u64) -> LossPlace {
        if self.status == Status::Assisted {
            self.sender.locate_loss(number)
        } else {
            LossPlace::Elsewhere
        }
    }

    /// Acknowledge no packet from this number on. It is the lowest that the proxy may still repair,
    /// and afterwards rises in steps, so that the peer is not prompted to send a burst.
    pub fn ack_ceiling(&self) -> Option<u64> {
        self.settings.withhold.then(|| self.receiver.ceiling())?
    }

    /// Whether the proxy may still repair this packet, so that the peer should not be asked to.
    pub fn is_awaited(&self, number: u64) -> bool {
        self.settings.withhold && self.receiver.gaps().is_open(number)
    }

    /// When to call [`handle_timeout`](Self::handle_timeout), then
    /// [`poll_transmit`](Self::poll_transmit). It may be in the past.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let discovery = self.discovery.as_ref().and_then(Discovery::due);
        let Some(session) = &self.session else {
            return earliest([discovery, self.receiver.timeout(&self.path)]);
        };
        earliest([
            discovery,
            session.control_due(self.sender.control_due(&self.path), &self.path),
            self.proxy_deadline(),
            self.receiver.eack_due(&self.path),
            self.receiver.timeout(&self.path),
        ])
    }

    /// Gives up on repairs that are overdue, and on a proxy that has stopped answering.
    pub fn handle_timeout(&mut self, now: Instant) {
        if is_due(self.proxy_deadline(), now)
            && let Some(session) = &mut self.session
        {
            session.avoid_direct_route();
            log::debug!("the proxy has stopped answering, so the search resumes");
            self.status = Status::Silent;
            self.receiver.stop();
            self.discovery = Some(Discovery::again(now));
        }
        self.receiver.expire(now, &self.path);
        self.receiver.release(now);
        if self.receiver.is_proxy_faulty() {
            self.stop(Status::Distrusted);
        }
    }

    /// Ends assistance. [`poll_transmit`](Self::poll_transmit) then tells the proxy, if there is one.
    pub fn close(&mut self) {
        self.stop(self.status);
    }

    /// Where things stand with the proxy.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The counts so far.
    pub fn stats(&self) -> Stats {
        let near_rtt = self.path.measured_near_rtt();
        Stats {
            status: self.status,
            near_rtt_ms: near_rtt.map(|rtt| rtt.as_secs_f64() * 1e3),
            robin: self.sender.stats.clone(),
            packrat: self.receiver.stats.clone(),
            ..self.stats.clone()
        }
    }

    /// When a proxy that has been answering counts as gone, unless it is heard from first.
    fn proxy_deadline(&self) -> Option<Instant> {
        match &self.session {
            Some(session) if self.status == Status::Assisted => session.silent_at(&self.path),
            _ => None,
        }
    }

    fn on_traffic(&mut self, now: Instant) {
        if let Some(discovery) = &mut self.discovery {
            discovery.on_traffic(now);
        }
        if let Some(session) = &mut self.session {
            session.on_traffic();
        }
    }

    fn stop(&mut self, status: Status) {
        if let Some(session) = self.session.take() {
            log::debug!("the session ends, and the status is now {status:?}");
            self.sequence = self.sequence.wrapping_add(1);
            self.outgoing_to = session.write_close(self.sequence, &mut self.outgoing);
        }
        self.discovery = None;
        self.sender.stop();
        self.receiver.stop();
        self.marks = PendingCeMarks::default();
        self.status = status;
    }
}
