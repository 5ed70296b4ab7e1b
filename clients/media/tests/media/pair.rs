//! Two ends and a path of fixed delay.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use sidekick_media::{Assist, Key, Receiver, ReceiverSettings, Sender, SenderSettings};

pub const DELAY: Duration = ms(25);
pub const SENDER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 5004);
pub const RECEIVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 5004);
pub static KEY: LazyLock<Key> = LazyLock::new(|| Key::new("the right key"));

pub struct Pair {
    pub now: Instant,
    pub sender: Sender,
    pub receiver: Receiver,
    /// So many of the sender's next datagrams are lost.
    pub lose_next: usize,
    /// All that each end has sent.
    pub sent: Vec<Vec<u8>>,
    pub feedback: Vec<Vec<u8>>,
    pub played: Vec<Vec<u8>>,
    wire: VecDeque<(Instant, SocketAddr, Vec<u8>)>,
}

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn frames(numbers: Range<u64>) -> Vec<Vec<u8>> {
    numbers.map(|n| n.to_be_bytes().repeat(30)).collect()
}

pub fn sender(key: &Key, fec: u8) -> Sender {
    let mut settings = SenderSettings::default();
    (settings.assist, settings.fec) = (Assist::Off, fec);
    Sender::new(key, RECEIVER, settings).unwrap()
}

pub fn receiver() -> Receiver {
    let mut settings = ReceiverSettings::default();
    settings.assist = Assist::Off;
    Receiver::new(&KEY, settings).unwrap()
}

impl Pair {
    pub fn new(sender: Sender) -> Self {
        Self {
            now: Instant::now(),
            sender,
            receiver: receiver(),
            lose_next: 0,
            sent: Vec::new(),
            feedback: Vec::new(),
            played: Vec::new(),
            wire: VecDeque::new(),
        }
    }

    /// Has played frames 0 to 9, or is about to.
    pub fn started(fec: u8) -> Self {
        let mut pair = Self::new(sender(&KEY, fec));
        pair.stream(0..10);
        pair
    }

    /// Sends a frame every 20 ms.
    pub fn stream(&mut self, numbers: Range<u64>) {
        for frame in frames(numbers) {
            self.sender.send_frame(self.now, &frame).unwrap();
            self.run(ms(20));
        }
    }

    pub fn finish(&mut self) {
        self.sender.end(self.now);
        self.run(ms(4000));
        assert!(self.sender.is_finished());
    }

    /// Hands the receiver a datagram from the sender's address.
    pub fn inject(&mut self, datagram: &[u8]) {
        (self.receiver).handle_datagram(self.now, SENDER, &mut datagram.to_vec());
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            while self.wire.front().is_some_and(|(at, ..)| *at <= self.now) {
                match self.wire.pop_front().unwrap() {
                    (_, RECEIVER, datagram) => self.inject(&datagram),
                    (.., mut datagram) => {
                        self.sender
                            .handle_datagram(self.now, RECEIVER, &mut datagram)
                    }
                }
            }
            self.turn();
            self.now += ms(1);
        }
    }

    fn turn(&mut self) {
        let (now, mut out) = (self.now, Vec::new());
        self.sender.handle_timeout(now);
        self.receiver.handle_timeout(now);
        while let Some(to) = self.sender.poll_transmit(now, &mut out) {
            self.sent.push(out.clone());
            match self.lose_next.checked_sub(1) {
                Some(left) => self.lose_next = left,
                None => self.wire.push_back((now + DELAY, to, out.clone())),
            }
        }
        while let Some(to) = self.receiver.poll_transmit(now, &mut out) {
            self.feedback.push(out.clone());
            self.wire.push_back((now + DELAY, to, out.clone()));
        }
        self.played
            .extend(std::iter::from_fn(|| self.receiver.poll_frame()));
        for due in [self.sender.poll_timeout(), self.receiver.poll_timeout()] {
            assert!(
                due.is_none_or(|due| due > now),
                "a timer that stays due would spin"
            );
        }
    }
}
