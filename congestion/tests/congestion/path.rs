//! One sender and one bottleneck, packet by packet, in virtual time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fastrand::Rng;
use sidekick_congestion::{
    Ack, Algorithm, Bandwidth, Cause, Controller, Loss, Rtt, Settings, SlowStartExit, SlowStartKind,
};

pub const SIZE: usize = 1250;
pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);

/// Rates are in packets a second, of which 100 make 1 Mbit/s.
#[derive(Clone, Copy)]
pub struct Path {
    pub rate: f64,
    pub rtt: Duration,
    /// In packets.
    pub queue: f64,
    /// The queue is a policer's bucket, which delays nothing.
    pub polices: bool,
    pub loss: f64,
    /// The loss among the peer's packets, if the sender counts it as a tunnel does.
    pub reverse_loss: Option<f64>,
    /// ACKs are saved up and sent this often.
    pub ack_interval: Duration,
    /// What the application supplies.
    pub supply: f64,
    /// The receiver reports this rate with each ACK.
    pub reported: Option<f64>,
}

pub struct Flow {
    pub controller: Controller,
    pub path: Path,
    pub delivered: usize,
    pub overflowed: usize,
    pub rtt: Option<Rtt>,
    start: Instant,
    now: Instant,
    link_free_at: Instant,
    supplied_at: Instant,
    in_flight: VecDeque<Packet>,
    rng: Rng,
}

struct Packet {
    sent_at: Instant,
    /// When the sender learns its fate.
    known_at: Instant,
    lost: bool,
}

impl Path {
    /// With a queue of two bandwidth-delay products.
    pub fn new(rate: f64, rtt: Duration) -> Self {
        Self {
            rate,
            rtt,
            queue: 2.0 * rate * rtt.as_secs_f64(),
            polices: false,
            loss: 0.0,
            reverse_loss: None,
            ack_interval: Duration::from_nanos(1),
            supply: f64::INFINITY,
            reported: None,
        }
    }

    /// 150 Mbit/s and 600 ms, with this many bandwidth-delay products of queue.
    pub fn geo(queue: f64) -> Self {
        let path = Self::new(15_000.0, 600 * MS);
        Self {
            queue: queue * path.bdp(),
            ..path
        }
    }

    pub fn bdp(&self) -> f64 {
        self.rate * self.rtt.as_secs_f64()
    }
}

impl Flow {
    #[allow(
        clippy::disallowed_methods,
        reason = "virtual time has to start somewhere"
    )]
    pub fn new(algorithm: Algorithm, slow_start: SlowStartKind, path: Path) -> Self {
        let start = Instant::now();
        let mut settings = Settings::new(algorithm, slow_start);
        settings.carries_flows = path.reverse_loss.is_some();
        Self {
            controller: Controller::new(settings, SIZE, 10),
            path,
            delivered: 0,
            overflowed: 0,
            rtt: None,
            start,
            now: start,
            link_free_at: start,
            supplied_at: start,
            in_flight: VecDeque::new(),
            rng: Rng::with_seed(1),
        }
    }

    /// Runs for `time`, and returns the share of the link's rate that arrived.
    pub fn run(&mut self, time: Duration) -> f64 {
        let (end, before) = (self.now + time, self.delivered);
        while self.step(end) {}
        (self.delivered - before) as f64 / (self.path.rate * time.as_secs_f64())
    }

    /// The time from the start until `packets` have arrived.
    pub fn time_for(&mut self, packets: usize) -> f64 {
        while self.delivered < packets {
            assert!(self.step(self.start + 600 * SECOND), "it never finished");
        }
        (self.now - self.start).as_secs_f64()
    }

    pub fn run_to_exit(&mut self) -> SlowStartExit {
        loop {
            if let Some(exit) = self.controller.slow_start_exit() {
                return exit;
            }
            assert!(self.step(self.start + 600 * SECOND), "it never ended");
        }
    }

    /// The application has nothing to send for `time`.
    pub fn pause(&mut self, time: Duration) {
        self.supplied_at = self.now + time;
        self.run(time);
    }

    /// Tells the controller of a loss that did not happen.
    pub fn declare_lost(&mut self) {
        let loss = Loss::new(SIZE, self.now - self.path.rtt, Cause::Unknown);
        self.controller.on_lost(self.now, &loss);
    }

    /// The window, in bandwidth-delay products.
    pub fn window(&self) -> f64 {
        (self.controller.window() / SIZE) as f64 / self.path.bdp()
    }

    fn step(&mut self, end: Instant) -> bool {
        let open = (self.in_flight.len() + 1) * SIZE <= self.controller.window();
        let paced = self.controller.release_time(self.now).unwrap_or(self.now);
        let send = open.then_some(paced.max(self.supplied_at));
        let learn = self.in_flight.front().map(|packet| packet.known_at);
        self.now = [send, learn].into_iter().flatten().fold(end, Instant::min);
        if learn == Some(self.now) {
            self.learn();
        } else if send == Some(self.now) {
            self.send();
        }
        self.now < end
    }

    fn send(&mut self) {
        let (now, path) = (self.now, self.path);
        (self.controller).on_sent(now, SIZE, self.in_flight.len() * SIZE);
        self.supplied_at = now + SECOND.div_f64(path.supply);
        let turn = self.link_free_at.max(now);
        let full = (turn - now).as_secs_f64() * path.rate >= path.queue;
        if full {
            self.overflowed += 1;
        } else {
            self.link_free_at = turn + SECOND.div_f64(path.rate);
        }
        let leaves_at = if path.polices { now } else { self.link_free_at };
        let back = (leaves_at + path.rtt - self.start).as_nanos();
        let back = back.next_multiple_of(path.ack_interval.as_nanos());
        let earliest = self.in_flight.back().map_or(now, |last| last.known_at);
        self.in_flight.push_back(Packet {
            sent_at: now,
            known_at: earliest.max(self.start + Duration::from_nanos(back as u64)),
            lost: full || self.rng.f64() < path.loss,
        });
    }

    fn learn(&mut self) {
        let now = self.now;
        let due = self.in_flight.partition_point(|p| p.known_at <= now);
        let (lost, acked): (Vec<_>, Vec<_>) = self.in_flight.drain(..due).partition(|p| p.lost);
        if let Some(newest) = lost.last() {
            let loss = Loss::new(lost.len() * SIZE, newest.sent_at, Cause::Unknown);
            self.controller.on_lost(now, &loss);
        }
        let Some(newest) = acked.last() else { return };
        let latest = now - newest.sent_at;
        let rtt = self.rtt.map_or(Rtt::new(latest, latest, latest), |old| {
            Rtt::new(latest, (7 * old.smoothed + latest) / 8, old.min.min(latest))
        });
        self.rtt = Some(rtt);
        self.delivered += acked.len();
        if let Some(rate) = self.path.reported {
            let rate = Bandwidth::from_bytes_per_second(rate * SIZE as f64);
            self.controller.on_receiver_bandwidth(rate);
        }
        if let Some(loss) = self.path.reverse_loss {
            self.controller.on_received((self.rng.f64() < loss).into());
        }
        let in_flight = self.in_flight.len() * SIZE;
        let ack = Ack::new(acked.len() * SIZE, newest.sent_at, in_flight, rtt);
        self.controller.on_acked(now, &ack);
    }
}

#[track_caller]
pub fn assert_within(found: f64, expected: std::ops::Range<f64>) {
    assert!(expected.contains(&found), "{found} is not in {expected:?}");
}
