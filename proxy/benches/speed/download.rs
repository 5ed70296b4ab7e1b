//! A download to a real endpoint over veth: what it costs the proxy, and how soon help comes.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use etherparse::EtherType;
use sidekick_protocol::{
    Endpoint, MAX_MESSAGE_SIZE, Packet, ReplayWindow, Settings, Status, is_message, message_kind,
};

use crate::veth::{self, HEADERS_LEN, PEER, Port, Proxy};
use crate::{at_most, quantile, robin, row};

pub const FRAME_LEN: usize = 1400;
/// Packets that the sender may be ahead of the first that is missing.
const WINDOW: usize = 256;
/// When a packet that the proxy has not repaired counts as resent by the peer.
const FAR_ROUND_TRIP: Duration = Duration::from_millis(100);
const SAMPLES: usize = 1000;

pub struct Receiver {
    pub endpoint: Endpoint,
    received: ReplayWindow,
}

/// A paced sender with a fixed window, and its receiver. Packets and repairs are lost at random.
pub struct Download {
    receiver: Receiver,
    ports: [Port; 2],
    addresses: [SocketAddr; 2],
    frame: Vec<u8>,
    sent: u64,
    /// When each packet of the window left.
    in_flight: VecDeque<Instant>,
    newest: u64,
    /// When each eACK left whose Verdict, which follows its repairs, has not come.
    eacks: VecDeque<Instant>,
    /// For each repair, the milliseconds since the eACK that asked for it.
    repair_delays: Vec<f64>,
    random: fastrand::Rng,
    loss: f64,
}

pub fn throughput() -> Result<()> {
    for (name, spacing) in [("as fast as one core sends", 0), ("at 100 Mbit/s", 112)] {
        let proxy = Proxy::start("")?;
        Download::start(0.04)?.run(Duration::from_micros(spacing), Duration::from_secs(2))?;
        let time = proxy.cpu_time()?.as_nanos() as f64;
        let [packets] = proxy.stop(["gateway/packets_to_endpoint"])?;
        let (each, bits) = (time / packets, 8.0 * FRAME_LEN as f64);
        let figure = format!("{each:.0} ns, or {:.1} Gbit/s per core", bits / each);
        row(
            &format!("Packrat with I/O, 4% loss, {name}"),
            &figure,
            "",
            "",
        );
    }
    Ok(())
}

pub fn latency() -> Result<()> {
    let _proxy = Proxy::start("")?;
    let quacks = quack_delays()?;
    let mut download = Download::start(0.2)?;
    download.run(Duration::from_millis(1), Duration::from_secs(5))?;
    for (what, delays) in [("quACKs", quacks), ("repairs", download.repair_delays)] {
        ensure!(
            delays.len() > SAMPLES / 2,
            "only {} {what} came",
            delays.len()
        );
        row(
            &format!("Delay of {what} on a quiet link: 99th percentile, ms"),
            &format!(
                "median {:.2} ms of {}",
                quantile(delays.clone(), 0.5),
                delays.len()
            ),
            "",
            &at_most(quantile(delays, 0.99), 2.0),
        );
    }
    Ok(())
}

/// Writes a packet's number, and a random identifier.
pub fn fill(payload: &mut [u8], number: u64, random: &mut fastrand::Rng) {
    payload[1..9].copy_from_slice(&number.to_be_bytes());
    let end = payload.len();
    random.fill(&mut payload[end - 8..]);
}

/// How long after its timer each quACK is back at the endpoint, in milliseconds.
fn quack_delays() -> Result<Vec<f64>> {
    const INTERVAL: u16 = 16;
    robin::open_sessions(1, INTERVAL)?;
    let (port, peer) = (Port::open("eth", EtherType::IPV4)?, PEER.parse()?);
    let sample = |_| {
        thread::sleep(Duration::from_millis(1));
        let due = Instant::now() + Duration::from_micros(64) * INTERVAL.into();
        port.send_up(robin::endpoint(0), peer, &[0x40; 100])?;
        port.receive(&mut [0; 2048]).context("no quACK came")?;
        Ok(due.elapsed().as_secs_f64() * 1e3)
    };
    (0..SAMPLES).map(sample).collect()
}

impl Receiver {
    pub fn new(now: Instant, settings: Settings) -> Self {
        let mut endpoint = Endpoint::new(settings);
        endpoint.set_path_rtt(FAR_ROUND_TRIP, FAR_ROUND_TRIP);
        endpoint.on_sent(now, b"a request", None);
        let received = ReplayWindow::default();
        Self { endpoint, received }
    }

    /// Returns the number of a packet that is new.
    pub fn receive(&mut self, now: Instant, payload: &[u8]) -> Option<u64> {
        if is_message(payload) {
            // A late answer to a repeated request is rightly rejected.
            let _ = self.endpoint.handle_message(now, payload);
            return None;
        }
        let number = u64::from_be_bytes(*payload.get(1..)?.first_chunk()?);
        self.received.insert(number).then(|| {
            let id = self.endpoint.identify(payload);
            self.endpoint
                .on_received(now, id, Some(Packet::data(number)));
            number
        })
    }
}

impl Download {
    /// Waits a moment for a session, if there is a proxy.
    pub fn start(loss: f64) -> Result<Self> {
        let (now, addresses) = (Instant::now(), [robin::endpoint(1), PEER.parse()?]);
        let payload = [0x40; FRAME_LEN - HEADERS_LEN];
        let mut download = Self {
            receiver: Receiver::new(now, Settings::default()),
            ports: [
                Port::open("eth", EtherType::IPV4)?,
                Port::open("lan", EtherType(0))?,
            ],
            addresses,
            frame: veth::frame(false, addresses[1], addresses[0], &payload)?,
            sent: 0,
            in_flight: VecDeque::new(),
            newest: 0,
            eacks: VecDeque::new(),
            repair_delays: Vec::new(),
            random: fastrand::Rng::with_seed(1),
            loss,
        };
        download.ports[0].0.set_nonblocking(true)?;
        while download.receiver.endpoint.stats().status != Status::Assisted
            && now.elapsed() < FAR_ROUND_TRIP
        {
            download.receive()?;
        }
        Ok(download)
    }

    /// Sends a packet every `spacing` while the window allows, and returns the goodput in Mbit/s.
    pub fn run(&mut self, spacing: Duration, time: Duration) -> Result<f64> {
        let (start, before) = (Instant::now(), self.sent);
        let mut next = start;
        while start.elapsed() < time {
            let now = Instant::now();
            self.slide_window(now);
            if self.in_flight.len() < WINDOW && next <= now {
                fill(&mut self.frame[HEADERS_LEN..], self.sent, &mut self.random);
                self.ports[1].send(&self.frame)?;
                self.sent += 1;
                self.in_flight.push_back(now);
                // Time lost to a full window is not made up, but a late wake-up is.
                next = next.max(now - Duration::from_millis(2)) + spacing;
            } else if !spacing.is_zero() {
                thread::sleep(Duration::from_micros(20));
            }
            self.receive()?;
        }
        let bits = (self.sent - before) as f64 * 8.0 * (FRAME_LEN - HEADERS_LEN) as f64;
        Ok(bits / time.as_secs_f64() / 1e6)
    }

    fn slide_window(&mut self, now: Instant) {
        while let Some(&sent) = self.in_flight.front() {
            let oldest = self.sent - self.in_flight.len() as u64;
            if !self.receiver.received.contains(oldest) && now < sent + FAR_ROUND_TRIP {
                break;
            }
            self.in_flight.pop_front();
        }
    }

    fn receive(&mut self) -> Result<()> {
        let mut buffer = [0; 2048];
        while let Some((_, to, payload)) = self.ports[0].receive(&mut buffer) {
            let is_lost = !is_message(payload) && self.random.f64() < self.loss;
            if to != self.addresses[0] || is_lost {
                continue;
            }
            match self.receiver.receive(Instant::now(), payload) {
                Some(number) if number >= self.newest => self.newest = number,
                Some(_) => self
                    .repair_delays
                    .push(self.first_unanswered().as_secs_f64() * 1e3),
                None if message_kind(payload) == Some("verdict") => drop(self.eacks.pop_front()),
                None => {}
            }
        }
        let (now, [endpoint, peer]) = (Instant::now(), self.addresses);
        self.receiver.endpoint.handle_timeout(now);
        while let Some(sent) = self
            .receiver
            .endpoint
            .poll_transmit(now, &mut buffer[..MAX_MESSAGE_SIZE])
        {
            let message = &buffer[..sent.len];
            if message_kind(message) == Some("eack") {
                self.eacks.push_back(now);
            }
            self.ports[0].send_up(endpoint, peer, message)?;
        }
        Ok(())
    }

    fn first_unanswered(&self) -> Duration {
        self.eacks.front().map_or(Duration::ZERO, Instant::elapsed)
    }
}
