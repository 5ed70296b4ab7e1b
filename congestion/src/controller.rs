//! The one type that a stack talks to: an algorithm and the pacer that it feeds.

use std::time::{Duration, Instant};

use sidekick_attribution::LossReasons;

use crate::delivery::Sampler;
use crate::engine::Engine;
use crate::pacer::Pacer;
use crate::tecc::{Allowance, Tecc};
use crate::{Ack, Bandwidth, ExitReason, Loss, Phase, Settings, SlowStartExit, TunnelReport};

/// How long a sender may take to use room that an acknowledgment made, and still count as busy.
const REACTION_TIME: Duration = Duration::from_millis(1);

/// The congestion controller of one path.
#[derive(Debug)]
pub struct Controller {
    algorithm: Engine,
    /// Overrides the algorithm while a tunnel reports.
    tecc: Option<Tecc>,
    sampler: Sampler,
    pacer: Pacer,
    datagram_size: usize,
    /// Since when the window has had room, so that a pause is the application's doing.
    open_since: Option<Instant>,
    started_at: Option<Instant>,
    exit: Option<SlowStartExit>,
    logged_exit: Option<SlowStartExit>,
}

impl Controller {
    /// Starts with a window of `initial_packets` datagrams of `datagram_size` bytes.
    pub fn new(settings: Settings, datagram_size: usize, initial_packets: usize) -> Self {
        let datagram_size = datagram_size.max(1);
        Self {
            algorithm: Engine::new(settings, initial_packets as f64),
            tecc: None,
            sampler: Sampler::default(),
            pacer: Pacer::new(initial_packets as f64),
            datagram_size,
            open_since: None,
            started_at: None,
            exit: None,
            logged_exit: None,
        }
    }

    /// The congestion window: how many bytes may be in flight.
    pub fn window(&self) -> usize {
        let packets = self
            .steered()
            .map_or_else(|| self.algorithm.window(), |allowed| allowed.window);
        (packets as usize).saturating_mul(self.datagram_size)
    }

    /// When the pacer next lets a packet go, or `None` if it does so now.
    pub fn release_time(&self, now: Instant) -> Option<Instant> {
        self.pacer.release_time().filter(|&at| at > now)
    }

    /// What the controller is doing.
    pub fn phase(&self) -> Phase {
        self.algorithm.phase()
    }

    /// The pacer's rate, once the round-trip time is known.
    pub fn pacing_bandwidth(&self) -> Option<Bandwidth> {
        let bytes = self.packet_rate()? * self.datagram_size as f64;
        Some(Bandwidth::from_bytes_per_second(bytes))
    }

    /// Whether the round trips show a queue beyond their jitter. Only `bbr` tells.
    pub fn has_queue(&self) -> bool {
        self.algorithm.has_queue()
    }

    /// When and why the first slow start ended, once it has.
    pub fn slow_start_exit(&self) -> Option<SlowStartExit> {
        self.exit
    }

    /// Where a slow start that only logs would have ended.
    pub fn logged_exit(&self) -> Option<SlowStartExit> {
        self.logged_exit
    }

    /// The lost packets that no proxy has placed, by who is taken to have lost them. Only `auto`
    /// and `bbr` ask.
    pub fn loss_reasons(&self) -> Option<LossReasons> {
        self.algorithm.loss_reasons()
    }

    /// Records a congestion-controlled packet, sent with `in_flight` bytes before it.
    pub fn on_sent(&mut self, now: Instant, bytes: usize, in_flight: usize) {
        let (packets, before) = (self.packets(bytes), self.packets(in_flight));
        self.started_at.get_or_insert(now);
        self.algorithm.on_sent(now, packets, before + packets);
        let open_for = now.saturating_duration_since(self.open_since.unwrap_or(now));
        let unused = match self.packet_rate() {
            Some(rate) => {
                (self.pacer.on_sent(now, packets, rate)).min(rate * open_for.as_secs_f64())
            }
            None => {
                self.pacer.on_unpaced(packets);
                0.0
            }
        };
        self.sampler.on_sent(now, before, unused);
        self.open_since = self.has_room(in_flight + bytes).then_some(now);
    }

    /// Records an end-to-end acknowledgment.
    pub fn on_acked(&mut self, now: Instant, ack: &Ack) {
        let delivery = self.sampler.on_acked(now, ack, self.datagram_size as f64);
        let window = self.window();
        if let Some(reason) = self.algorithm.on_acked(&delivery) {
            log::debug!("slow start ends at {window} bytes: {reason}");
            self.exit.get_or_insert(self.exit_at(now, reason, window));
        } else if self.algorithm.slow_start().is_some_and(|s| s.would_exit()) {
            self.logged_exit
                .get_or_insert(self.exit_at(now, ExitReason::Chokepoint, window));
        }
        let starting = self.phase() == Phase::SlowStart;
        self.tecc
            .take_if(|tecc| !tecc.on_acked(&delivery, starting));
        self.open_since = self
            .has_room(ack.in_flight)
            .then(|| self.open_since.unwrap_or(now + REACTION_TIME));
    }

    /// Records a delivery rate that the receiver measured. Call it before
    /// [`on_acked`](Self::on_acked) for the acknowledgment that brought it, whose own sample it
    /// replaces, up to twice that sample.
    pub fn on_receiver_bandwidth(&mut self, rate: Bandwidth) {
        self.sampler
            .report(rate.bytes_per_second() / self.datagram_size as f64);
    }

    /// Follows a tunnel on the path for as long as its reports keep coming (TECC). They need not
    /// be true: the rate stays under twice the measured delivery rate, and loss still slows it.
    pub fn on_tunnel_report(&mut self, report: &TunnelReport) {
        let tecc = self.tecc.get_or_insert_default();
        tecc.on_report(report, self.datagram_size as f64);
    }

    /// While a tunnel repairs packets: how much to add to the time threshold of loss detection.
    /// The packet threshold should then be off.
    pub fn reordering(&self) -> Option<Duration> {
        self.tecc.as_ref()?.reordering()
    }

    /// Records a loss.
    pub fn on_lost(&mut self, now: Instant, loss: &Loss) {
        let packets = self.packets(loss.bytes);
        self.on_signal(now, |algorithm| algorithm.on_lost(now, packets, loss));
    }

    /// Records a packet from the peer, and how many just before it did not arrive. A tunnel's `bbr`
    /// takes that loss for the link's own; see [`Settings::carries_flows`].
    pub fn on_received(&mut self, missing: u64) {
        self.algorithm.on_reverse(1, missing);
    }

    /// Records a rise in the peer's count of CE marks (RFC 9002, section 7.1). `sent_at` is when
    /// the newest packet that the same ACK covers was sent.
    pub fn on_congestion_experienced(&mut self, now: Instant, sent_at: Instant) {
        self.on_signal(now, |algorithm| {
            algorithm.on_congestion_experienced(now, sent_at)
        });
    }

    /// Records that a packet of `bytes`, declared lost, was acknowledged after all.
    pub fn on_spurious_loss(&mut self, bytes: usize) {
        let was_cut = self.phase() != Phase::SlowStart;
        self.algorithm.on_spurious_loss(self.packets(bytes));
        if was_cut && self.phase() == Phase::SlowStart {
            self.exit.take_if(|exit| exit.reason == ExitReason::Loss);
        }
    }

    /// Records that nothing got through for several probe timeouts (RFC 9002, section 7.6).
    pub fn on_persistent_congestion(&mut self) {
        log::debug!("persistent congestion");
        self.algorithm.on_persistent_congestion();
    }

    /// Changes algorithm on a live connection, keeping the window.
    pub fn switch(&mut self, settings: Settings) {
        self.algorithm.switch(settings);
    }

    /// Follows a change of the path's datagram size; the window keeps its number of packets.
    pub fn set_datagram_size(&mut self, datagram_size: usize) {
        self.datagram_size = datagram_size.max(1);
    }

    /// Passes on a loss or a mark, and notes whether it ended slow start.
    fn on_signal(&mut self, now: Instant, signal: impl FnOnce(&mut Engine)) {
        let (window, was_starting) = (self.window(), self.phase() == Phase::SlowStart);
        if let Some(tecc) = &mut self.tecc {
            tecc.on_lost(now);
        }
        signal(&mut self.algorithm);
        if self.window() < window {
            log::debug!("the window is cut from {window} to {} bytes", self.window());
        }
        if was_starting && self.phase() != Phase::SlowStart {
            self.exit
                .get_or_insert(self.exit_at(now, ExitReason::Loss, window));
        }
    }

    fn steered(&self) -> Option<Allowance> {
        self.tecc.as_ref()?.allowance(Allowance {
            window: self.algorithm.window(),
            rate: self.algorithm.packet_rate()?,
        })
    }

    fn packet_rate(&self) -> Option<f64> {
        let steered = self.steered().map(|allowed| allowed.rate);
        steered.or_else(|| self.algorithm.packet_rate())
    }

    fn has_room(&self, in_flight: usize) -> bool {
        in_flight + self.datagram_size <= self.window()
    }

    fn exit_at(&self, now: Instant, reason: ExitReason, window: usize) -> SlowStartExit {
        SlowStartExit {
            after: now.saturating_duration_since(self.started_at.unwrap_or(now)),
            reason,
            window,
        }
    }

    /// The algorithms count in full-sized packets, as their specifications do.
    fn packets(&self, bytes: usize) -> f64 {
        bytes as f64 / self.datagram_size as f64
    }
}
