//! What Packrat costs without system calls, beside a plain copy of each packet.

use std::collections::VecDeque;
use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sidekick_protocol::{MAX_MESSAGE_SIZE, Settings};
use sidekick_proxy::{Datagram, Gateway, Limits, Transmit};

use crate::download::{FRAME_LEN, Receiver, fill};
use crate::veth::{HEADERS_LEN, PEER};
use crate::{at_most, quantile, robin, row};

const PAYLOAD_LEN: usize = FRAME_LEN - HEADERS_LEN;
/// The packets come from memory laid out as the capture ring is.
const SLOT_LEN: usize = 2048;
const SLOTS: usize = 4096;
/// The clock is read around so many packets, which take a tick of virtual time.
const BURST: usize = 16;
const TICK: Duration = Duration::from_millis(1);
/// Each way, in ticks.
const DELAY: usize = 2;
/// Rounds are short, so that most run without interruption.
const BURSTS_PER_ROUND: usize = 48;
const ROUNDS: usize = 501;

/// A download through a gateway, in virtual time.
struct Download {
    now: Instant,
    gateway: Gateway<()>,
    receiver: Receiver,
    slots: Vec<u8>,
    sent: u64,
    copied: u64,
    /// What arrives in each of the next ticks.
    up: VecDeque<Vec<Vec<u8>>>,
    down: VecDeque<Vec<Vec<u8>>>,
    random: fastrand::Rng,
    loss: f64,
}

pub fn against_a_copy() -> Result<()> {
    for loss in [0.0, 0.04] {
        let mut download = Download::new(loss)?;
        let (mut ours, mut plain) = (Vec::new(), Vec::new());
        let (mut ring, mut at) = (Vec::new(), 0);
        for _ in 0..ROUNDS {
            ours.push(per_packet(|| download.assist())?);
            ring.resize(download.gateway.stats().cache_bytes, 1);
            ensure!(ring.len() > PAYLOAD_LEN, "nothing is cached");
            plain.push(per_packet(|| Ok(download.copy(&mut ring, &mut at)))?);
        }
        let stats = download.gateway.stats();
        let lost = loss * stats.totals.packets_to_endpoint as f64;
        ensure!(
            stats.totals.repairs as f64 >= 0.9 * lost,
            "losses went unrepaired: {stats:?}"
        );
        let (ours, plain) = (quantile(ours, 0.5), quantile(plain, 0.5));
        row(
            &format!(
                "Packrat without I/O, {}% loss: time for a packet",
                loss * 100.0
            ),
            &format!(
                "{ours:.0} ns, or {:.0} Gbit/s per core",
                8.0 * FRAME_LEN as f64 / ours
            ),
            &format!("{plain:.0} ns to copy it; the paper estimates 10.7 Gbit/s"),
            &at_most(ours / plain, 4.0),
        );
    }
    Ok(())
}

/// In nanoseconds, less what reading the clock takes.
fn per_packet(mut burst: impl FnMut() -> Result<Duration>) -> Result<f64> {
    let mut total = 0.0;
    for _ in 0..BURSTS_PER_ROUND {
        total += burst()?.as_nanos() as f64 - Instant::now().elapsed().as_nanos() as f64;
    }
    Ok(total / (BURSTS_PER_ROUND * BURST) as f64)
}

impl Download {
    fn new(loss: f64) -> Result<Self> {
        let now = Instant::now();
        Ok(Self {
            now,
            gateway: Gateway::new(Limits::default(), now)?,
            receiver: Receiver::new(now, Settings::default()),
            slots: vec![0x40; SLOTS * SLOT_LEN],
            sent: 0,
            copied: 0,
            up: vec![Vec::new(); DELAY].into(),
            down: vec![Vec::new(); DELAY].into(),
            random: fastrand::Rng::with_seed(1),
            loss,
        })
    }

    /// Runs one tick, and returns the gateway's part of the time.
    fn assist(&mut self) -> Result<Duration> {
        self.now += TICK;
        let (now, first) = (self.now, self.sent);
        self.sent += BURST as u64;
        for number in first..self.sent {
            fill(&mut self.slots[slot(number)], number, &mut self.random);
        }
        let (endpoint, peer) = (robin::endpoint(0), PEER.parse()?);
        let datagram = |source, destination, payload| Datagram {
            source,
            destination,
            payload,
        };
        let messages = self.up.pop_front().unwrap_or_default();
        let (mut bytes, mut ends) = (Vec::with_capacity(16 << 10), Vec::with_capacity(BURST));
        let send = &mut |transmit: Transmit<'_, ()>| {
            bytes.extend_from_slice(transmit.payload);
            ends.push(bytes.len());
        };

        let start = Instant::now();
        for message in &messages {
            self.gateway
                .handle_from_endpoint(now, datagram(endpoint, peer, message), (), send);
        }
        for number in first..self.sent {
            let packet = datagram(peer, endpoint, &self.slots[slot(number)]);
            self.gateway.handle_to_endpoint(now, black_box(packet));
        }
        self.gateway.handle_timeout(now, send);
        let time = start.elapsed();

        let starts = [0].iter().chain(&ends);
        let injected = starts.zip(&ends).map(|(&start, &end)| &bytes[start..end]);
        let forwarded = (first..self.sent).map(|number| &self.slots[slot(number)]);
        let arriving = injected
            .chain(forwarded)
            .filter(|_| self.random.f64() >= self.loss);
        self.down.push_back(arriving.map(<[u8]>::to_vec).collect());
        self.serve_endpoint();
        Ok(time)
    }

    fn serve_endpoint(&mut self) {
        let (mut messages, mut buffer) = (Vec::new(), [0; MAX_MESSAGE_SIZE]);
        for payload in self.down.pop_front().unwrap_or_default() {
            self.receiver.receive(self.now, &payload);
        }
        let endpoint = &mut self.receiver.endpoint;
        endpoint.handle_timeout(self.now);
        while let Some(message) = endpoint.poll_transmit(self.now, &mut buffer) {
            messages.push(buffer[..message.len].to_vec());
        }
        self.up.push_back(messages);
    }

    /// Copies a burst from the same slots, prepared in the same way.
    fn copy(&mut self, ring: &mut [u8], at: &mut usize) -> Duration {
        let first = self.copied;
        self.copied += BURST as u64;
        for number in first..self.copied {
            fill(&mut self.slots[slot(number)], number, &mut self.random);
        }
        let start = Instant::now();
        for number in first..self.copied {
            if *at + PAYLOAD_LEN > ring.len() {
                *at = 0;
            }
            let packet = black_box(&self.slots[slot(number)]);
            ring[*at..][..packet.len()].copy_from_slice(packet);
            *at += packet.len();
        }
        black_box(ring);
        start.elapsed()
    }
}

fn slot(number: u64) -> std::ops::Range<usize> {
    let start = number as usize % SLOTS * SLOT_LEN;
    start..start + PAYLOAD_LEN
}
