//! A media sender and receiver, whose datagrams are opened, changed and sealed again on the way.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::{hkdf, pbkdf2};
use sidekick_media::{Key, MAX_DEADLINE, Receiver, ReceiverSettings, Sender, SenderSettings};
use sidekick_protocol::is_message;

use crate::input::{Edit, Step, script};
use crate::{MAX_TURNS, address};

const SENDER: SocketAddr = address(1, 5004);
const RECEIVER: SocketAddr = address(2, 5004);
const GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(233, 252, 0, 1)), 5004);

/// The number space, the origin and the number.
const HEADER_LEN: usize = 19;
const KINDS: u8 = 8;
/// Bounds the time that one input takes.
const MAX_FRAMES: usize = 400;

const PASSWORD: &str = "fuzz";
static KEY: LazyLock<Key> = LazyLock::new(|| Key::new(PASSWORD));
/// What that key holds.
static SECRET: LazyLock<hkdf::Prk> = LazyLock::new(|| {
    let (mut secret, rounds) = ([0; 32], NonZeroU32::new(100_000).expect("it is not zero"));
    let (method, salt) = (pbkdf2::PBKDF2_HMAC_SHA256, b"sidekick media 1");
    pbkdf2::derive(method, rounds, salt, PASSWORD.as_bytes(), &mut secret);
    hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &secret)
});

/// Returns how many frames were played.
pub fn run(input: &[u8]) -> usize {
    let (settings, steps) = script(input);
    let mut path = Path::new(settings);
    for mut step in steps {
        match step.byte() % 8 {
            0 | 1 => path.stream(step),
            2 => path.wait(step.time()),
            3..=5 => path.edits.push((step.byte() % KINDS + 1, step.edit())),
            6 => path.carry(step.choose(&[SENDER, RECEIVER]), step.rest().into()),
            _ => match step.byte() % 3 {
                0 => path.sender.end(path.now),
                1 => path.sender = sender(path.to, step.byte()),
                _ => path.receiver.close(path.now),
            },
        }
    }
    path.wait(MAX_DEADLINE);
    path.receiver.stats();
    path.played
}

struct Path<'a> {
    now: Instant,
    delay: Duration,
    to: SocketAddr,
    sender: Sender,
    receiver: Receiver,
    wire: VecDeque<(Instant, SocketAddr, Vec<u8>)>,
    /// Each is for the next datagram of its kind.
    edits: Vec<(u8, Edit<'a>)>,
    /// One bit for each of the next datagrams.
    losses: u32,
    frames: usize,
    played: usize,
}

fn sender(to: SocketAddr, fec: u8) -> Sender {
    let mut settings = SenderSettings::default();
    settings.fec = fec;
    Sender::new(&KEY, to, settings).expect("there is randomness")
}

impl Path<'_> {
    fn new(mut choices: Step) -> Self {
        let mut settings = ReceiverSettings::default();
        settings.group = choices.choose(&[None, Some(GROUP)]);
        settings.deadline = choices.time().min(MAX_DEADLINE);
        let to = settings.group.unwrap_or(RECEIVER);
        Self {
            now: Instant::now(),
            delay: choices.time(),
            to,
            sender: sender(to, choices.byte()),
            receiver: Receiver::new(&KEY, settings).expect("there is randomness"),
            wire: VecDeque::new(),
            edits: Vec::new(),
            losses: 0,
            frames: 0,
            played: 0,
        }
    }

    fn stream(&mut self, mut step: Step) {
        let (count, len, gap) = (step.byte(), 6 * usize::from(step.byte()), step.time());
        self.losses = step.u32();
        for _ in 0..(MAX_FRAMES - self.frames).min(count.into()) {
            self.frames += 1;
            // The longest are refused, and counted.
            let _ = self.sender.send_frame(self.now, &vec![7; len]);
            self.turn();
            self.wait(gap);
        }
    }

    /// A long wait moves in few steps, as if both ends were slow to wake.
    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            let arrival = self.wire.front().map(|&(at, ..)| at);
            let next = [arrival, self.poll_timeout()].into_iter().flatten().min();
            self.now = next.unwrap_or(end).max(self.now + time / 16).min(end);
            self.turn();
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let timers = [self.sender.poll_timeout(), self.receiver.poll_timeout()];
        timers.into_iter().flatten().min()
    }

    fn turn(&mut self) {
        let (now, mut out) = (self.now, Vec::new());
        while self.wire.front().is_some_and(|&(at, ..)| at <= now) {
            match self.wire.pop_front().expect("it has a front") {
                (_, SENDER, mut bytes) => self.sender.handle_datagram(now, RECEIVER, &mut bytes),
                (.., mut bytes) => self.receiver.handle_datagram(now, SENDER, &mut bytes),
            }
        }
        for _ in 0..MAX_TURNS {
            self.sender.handle_timeout(now);
            self.receiver.handle_timeout(now);
            while let Some(to) = self.sender.poll_transmit(now, &mut out) {
                self.intercept(to, out.clone());
            }
            while let Some(to) = self.receiver.poll_transmit(now, &mut out) {
                assert_eq!(to, SENDER);
                self.intercept(to, out.clone());
            }
            self.played += std::iter::from_fn(|| self.receiver.poll_frame()).count();
            if self.poll_timeout().is_none_or(|due| due > now) {
                return;
            }
        }
        panic!("an end spins");
    }

    fn intercept(&mut self, to: SocketAddr, mut datagram: Vec<u8>) {
        if !self.edits.is_empty() && !is_message(&datagram) {
            let mut plain = open(&datagram);
            let kind = plain[HEADER_LEN];
            if let Some(index) = self.edits.iter().position(|&(wanted, _)| wanted == kind) {
                self.edits.remove(index).1.apply(&mut plain);
                datagram = seal(&plain).unwrap_or(plain);
            }
        }
        if self.losses & 1 == 0 {
            self.carry(to, datagram);
        }
        self.losses >>= 1;
    }

    fn carry(&mut self, to: SocketAddr, datagram: Vec<u8>) {
        self.wire.push_back((self.now + self.delay, to, datagram));
    }
}

fn open(datagram: &[u8]) -> Vec<u8> {
    let (header, mut sealed) = (&datagram[..HEADER_LEN], datagram[HEADER_LEN..].to_vec());
    let (key, nonce) = key_and_nonce(header);
    let body = key.open_in_place(nonce, Aad::from(header), &mut sealed);
    [header, body.expect("it is sealed as the manual says")].concat()
}

fn seal(plain: &[u8]) -> Option<Vec<u8>> {
    let (header, body) = plain.split_at_checked(HEADER_LEN)?;
    let ((key, nonce), mut body) = (key_and_nonce(header), body.to_vec());
    key.seal_in_place_append_tag(nonce, Aad::from(header), &mut body)
        .ok()?;
    Some([header, &body].concat())
}

fn key_and_nonce(header: &[u8]) -> (LessSafeKey, Nonce) {
    let (space, origin, number) = (header[0], [&header[1..13]], &header[13..]);
    let material = SECRET.expand(&origin, &CHACHA20_POLY1305);
    let key = UnboundKey::from(material.expect("one key is within HKDF's output"));
    let mut nonce = [space, space, space, space, 0, 0, 0, 0, 0, 0, 0, 0];
    nonce[6..].copy_from_slice(number);
    (LessSafeKey::new(key), Nonce::assume_unique_for_key(nonce))
}
