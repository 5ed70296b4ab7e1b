//! Robin at the data sender (Sidekick, section 4): learns from quACKs what never reached the proxy.

mod advance;
mod decoder;
mod detector;
mod log;
mod reports;
mod tuning;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use sidekick_quack::PowerSums;
use sidekick_units::Share;

use super::activity::Activity;
use super::deadline::earliest;
use super::path::Path;
use super::{Loss, LossPlace, Packet};
use crate::wire::{Header, Kind, Usage};
use crate::{Goal, RobinStats};
use advance::WindowAdvance;
use decoder::{Changes, Decoder};
use detector::LossDetector;
use log::{PacketState, SentLog};
use sidekick_attribution::Attribution;
use tuning::Tuning;

/// Bounds the log while the proxy is silent; it is half a second at 1.4 Gbit/s.
const MAX_LOG: u64 = 1 << 16;
/// Markers kept, which is more than can be in flight.
const MAX_MARKERS: usize = 32;

#[derive(Debug)]
pub(super) struct Sender {
    running: bool,
    goal: Goal,
    activity: Activity,
    epoch: u8,
    log: SentLog,
    markers: VecDeque<Marker>,
    /// `None` until a whole quACK gives sums to start from.
    decoder: Option<Decoder>,
    detector: LossDetector,
    tuning: Tuning,
    attribution: Attribution,
    /// Only for a sender that asks for it.
    advance: Option<WindowAdvance>,
    capture_gaps: u8,
    control_wanted: Option<Instant>,
    /// Working memory for one report.
    quack: PowerSums,
    changes: Changes,
    sample: Option<Duration>,
    losses: VecDeque<Loss>,
    pub(super) stats: RobinStats,
}

/// One of our own messages. It travels in order with the data, so a report that echoes it covers
/// every packet sent before it.
#[derive(Clone, Copy, Debug)]
struct Marker {
    echo: u16,
    position: u64,
    sent: Instant,
}

impl Sender {
    pub(super) fn new(goal: Goal, advance: bool) -> Self {
        Self {
            running: false,
            goal,
            activity: Activity::new(),
            epoch: 0,
            log: SentLog::default(),
            markers: VecDeque::new(),
            decoder: None,
            detector: LossDetector::default(),
            tuning: Tuning::new(goal),
            attribution: Attribution::for_sender(goal.into()),
            advance: advance.then(WindowAdvance::new),
            capture_gaps: 0,
            control_wanted: None,
            quack: PowerSums::new(0),
            changes: Changes::default(),
            sample: None,
            losses: VecDeque::new(),
            stats: RobinStats::default(),
        }
    }

    /// Starts logging for a session that is about to open.
    pub(super) fn start(&mut self) {
        self.stop();
        self.running = true;
    }

    pub(super) fn stop(&mut self) {
        *self = Self {
            stats: std::mem::take(&mut self.stats),
            ..Self::new(self.goal, self.advance.is_some())
        };
    }

    pub(super) fn is_running(&self) -> bool {
        self.running
    }

    /// The proxy has counted from the Open named by `echo`, so no round trip is needed to agree.
    pub(super) fn count_from(&mut self, echo: u16) {
        if self.epoch == 0
            && let Some(marker) = self.marker(echo)
        {
            self.rebase(PowerSums::new(self.tuning.threshold()), marker.position);
        }
    }

    pub(super) fn on_sent(&mut self, now: Instant, id: u32, size: usize, packet: Option<Packet>) {
        let logged = self.log.positions();
        if self.activity.changes_with(packet) || logged.end - logged.start >= MAX_LOG {
            self.log.clear();
            self.begin_epoch(now);
        }
        if self.activity.is_active() {
            self.log.push(now, id, size, packet);
        }
    }

    /// Notes where in the log one of our own messages went.
    pub(super) fn mark(&mut self, now: Instant, sequence: u32) {
        if self.markers.len() == MAX_MARKERS {
            self.markers.pop_front();
        }
        let position = self.log.positions().end;
        self.markers.push_back(Marker {
            echo: sequence as u16,
            position,
            sent: now,
        });
    }

    pub(super) fn on_acknowledged(&mut self, numbers: Range<u64>) {
        if let Some(advance) = &mut self.advance {
            self.stats.fallbacks += u64::from(advance.on_acknowledged(&numbers));
        }
        self.stats.contradictions += self.detector.on_acknowledged(numbers);
    }

    /// Takes the bytes that the proxy's interface has newly carried from our side.
    pub(super) fn on_usage(&mut self, now: Instant, added: Usage) {
        let (own, others) = (added.own.into(), added.others.into());
        self.stats.own_bytes += own;
        self.stats.neighbour_bytes += others;
        self.attribution.on_neighbours(now, own, others);
    }

    pub(super) fn on_rtt_sample(&mut self, rtt: Duration, path: &Path) {
        if let Some(advance) = &mut self.advance {
            self.stats.fallbacks += u64::from(advance.on_rtt_sample(rtt, path));
        }
    }

    pub(super) fn window_advance(&self) -> Option<usize> {
        match &self.advance {
            Some(advance) if self.activity.is_active() => advance.bytes(),
            _ => None,
        }
    }

    pub(super) fn is_proxy_faulty(&self) -> bool {
        self.detector.is_proxy_faulty()
    }

    pub(super) fn poll_loss(&mut self) -> Option<Loss> {
        self.losses.pop_front()
    }

    pub(super) fn locate_loss(&self, number: u64) -> LossPlace {
        let entry = self.log.find(number);
        match entry.map(|entry| entry.state) {
            Some(PacketState::Pending | PacketState::Missing) => LossPlace::Pending,
            Some(PacketState::Lost | PacketState::Unknown) => entry
                .and_then(|entry| entry.cause)
                .map_or(LossPlace::Elsewhere, LossPlace::Near),
            Some(PacketState::Delivered) | None => LossPlace::Elsewhere,
        }
    }

    /// When a Control is wanted: to change settings, or because a report is overdue, which is how
    /// a lost last packet is noticed.
    pub(super) fn control_due(&self, path: &Path) -> Option<Instant> {
        let overdue = self.oldest_unresolved().map(|sent| {
            sent + (path.pto() + self.tuning.interval()).max(self.detector.window(path))
        });
        earliest([self.control_wanted, overdue])
    }

    /// Writes a Control, all but its tag.
    pub(super) fn write_control(
        &mut self,
        session: u32,
        sequence: u32,
        path: &Path,
        out: &mut Vec<u8>,
    ) {
        let paused = !(self.running && self.activity.is_active());
        Header::new(Kind::Control, self.epoch, session, sequence).begin(out);
        let loss = self.link_loss();
        self.tuning.next_control(paused, loss, path).write(out);
        self.control_wanted = None;
    }

    fn link_loss(&self) -> Share {
        Share(self.attribution.link_loss().share)
    }

    fn oldest_unresolved(&self) -> Option<Instant> {
        if let Some(position) = self.detector.first_missing()
            && let Some(entry) = self.log.get(position)
        {
            return Some(entry.sent);
        }
        let cursor = self.cursor();
        let mut entries = self.log.range(cursor..u64::MAX).map(|(.., entry)| entry);
        entries
            .find(|entry| {
                entry.state == PacketState::Pending && entry.packet.is_some_and(|p| p.is_data)
            })
            .map(|entry| entry.sent)
    }

    /// The log position up to which reports have been decoded.
    fn cursor(&self) -> u64 {
        self.decoder.as_ref().map_or(0, Decoder::cursor)
    }

    fn marker(&self, echo: u16) -> Option<Marker> {
        self.markers.iter().rfind(|m| m.echo == echo).copied()
    }

    /// Has the proxy start its sums afresh (Sidekick, section 4.2).
    fn begin_epoch(&mut self, now: Instant) {
        self.epoch = self.epoch.wrapping_add(1);
        self.decoder = None;
        self.detector.forget_missing();
        self.control_wanted = Some(now);
    }

    /// Takes `sums` as all that the proxy has of the log before `position`, whatever that is.
    fn rebase(&mut self, sums: PowerSums, position: u64) {
        self.log.settle(0..position, PacketState::Unknown);
        self.detector.forget_missing();
        self.decoder = Some(Decoder::new(sums, position));
    }
}
