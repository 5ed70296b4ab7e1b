//! An endpoint and a gateway, whose messages are changed on the way and given a valid tag again.

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use sidekick_protocol::{
    EackKind, Ecn, Endpoint, Goal, MAX_MESSAGE_SIZE, Packet, Settings, is_message,
};
use sidekick_proxy::{Datagram, Gateway, InterfaceTotals, Limits, Transmit};

use crate::borrowed::by_hand::{HEADER_LEN, PUBLIC_KEY, Signer, message};
use crate::input::{Edit, Step, script};
use crate::{MAX_TURNS, address};

const CLIENT: SocketAddr = address(2, 5000);
const PEER: SocketAddr = address(3, 443);
const CONTROL: SocketAddr = address(1, 7000);
const GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(233, 252, 0, 1)), 443);

const KIND: usize = 4;
const USAGE_FLAG: u8 = 0x80;
const DISCOVER: u8 = 1;
const OFFER: u8 = 2;
const OPEN: u8 = 3;
const ACCEPT: u8 = 4;
const KINDS: u8 = 13;
const HINT_LEN: usize = 8;
const TAG_LEN: usize = 8;

/// Bounds the time that one input takes.
const MAX_PACKETS: u64 = 1000;

/// Returns how many messages both ends took from each other after the handshake.
pub fn run(input: &[u8]) -> usize {
    let (settings, steps) = script(input);
    let mut path = Path::new(settings);
    for mut step in steps {
        match step.byte() % 8 {
            0 => path.transfer(step, Path::download),
            1 => path.transfer(step, Path::upload),
            2 => path.wait(step.time()),
            3 | 4 => path.edits.push((step.byte() % KINDS + 1, step.edit())),
            5 | 6 => path.invent(step),
            _ => path.notify(step),
        }
    }
    path.finish()
}

#[derive(Clone, Copy)]
enum Way {
    /// To this address.
    Up(SocketAddr),
    Down(Ecn),
}

struct Path<'a> {
    now: Instant,
    delay: Duration,
    is_group: bool,
    endpoint: Endpoint,
    gateway: Gateway<()>,
    wire: VecDeque<(Instant, Way, Vec<u8>)>,
    /// Each is for the next message of its kind.
    edits: Vec<(u8, Edit<'a>)>,
    endpoint_key: Vec<u8>,
    /// Toward the gateway and toward the endpoint. Each end has agreed a key with us.
    signers: Option<[Signer; 2]>,
    session: u32,
    /// The newest sequence number in each of those directions.
    sequences: [u32; 2],
    totals: InterfaceTotals,
    /// The length of each packet to the endpoint.
    forwarded: Vec<usize>,
    received: BTreeSet<u64>,
    sent: u64,
    accepted: usize,
}

impl Path<'_> {
    fn new(mut choices: Step) -> Self {
        let [decodes, sums, latency, advance, is_group, is_small] = choices.flags();
        let mut settings = Settings::default();
        settings.advance = advance;
        if sums {
            settings.eack = EackKind::PowerSums;
        }
        if latency {
            settings.goal = Goal::Latency;
        }
        if is_group {
            settings = settings.for_group(GROUP);
        }
        settings.coding = decodes;
        let mut limits = Limits::default();
        if is_small {
            limits.cache_bytes_per_session = 16 << 10;
        }
        let (now, delay) = (Instant::now(), choices.time());
        let mut gateway = Gateway::new(limits, now).expect("there is randomness");
        gateway.set_control_addresses(&[CONTROL]);
        let mut endpoint = Endpoint::with_decoding(settings);
        endpoint.set_path_rtt(3 * delay, 3 * delay);
        Self {
            now,
            delay,
            is_group,
            endpoint,
            gateway,
            wire: VecDeque::new(),
            edits: Vec::new(),
            endpoint_key: Vec::new(),
            signers: None,
            session: 0,
            sequences: [0; 2],
            totals: InterfaceTotals::default(),
            forwarded: Vec::new(),
            received: BTreeSet::new(),
            sent: 0,
            accepted: 0,
        }
    }

    fn transfer(&mut self, mut step: Step, send: fn(&mut Self, usize, bool, Ecn)) {
        let (count, len, gap) = (step.byte(), 6 * usize::from(step.byte()), step.time());
        let (ecn, losses) = (Ecn::from_bits(step.byte()), step.u32());
        let left = MAX_PACKETS - self.sent - self.forwarded.len() as u64;
        for index in 0..left.min(count.into()) {
            send(self, len, losses >> (index % 32) & 1 == 1, ecn);
            self.wait(gap);
        }
    }

    fn download(&mut self, len: usize, is_lost: bool, ecn: Ecn) {
        let payload = packet(self.forwarded.len() as u64, len);
        self.forwarded.push(len);
        self.totals.to_endpoints.packets += 1;
        self.totals.to_endpoints.bytes += payload.len() as u64;
        if self.is_group {
            let datagram = datagram(PEER, GROUP, &payload);
            self.gateway
                .handle_to_group_with_ecn(self.now, datagram, ecn, ());
        } else {
            let datagram = datagram(PEER, CLIENT, &payload);
            self.gateway
                .handle_to_link_with_ecn(self.now, datagram, ecn, |()| true);
        }
        if !is_lost {
            self.carry(Way::Down(ecn), payload);
        }
    }

    fn upload(&mut self, len: usize, is_lost: bool, _: Ecn) {
        let payload = packet(self.sent, len);
        let number = Packet::data(self.sent);
        self.endpoint.on_sent(self.now, &payload, Some(number));
        self.sent += 1;
        if !is_lost {
            self.carry(Way::Up(PEER), payload);
        }
    }

    /// Sends a message that neither end wrote.
    fn invent(&mut self, mut step: Step) {
        let ([is_down, is_direct], kind, epoch) = (step.flags(), step.byte(), step.byte());
        let way = match is_down {
            true => Way::Down(Ecn::Ce),
            false => Way::Up(if is_direct { CONTROL } else { PEER }),
        };
        let sequence = self.sequences[usize::from(is_down)].wrapping_add(1);
        self.forge(
            way,
            message(kind, epoch, self.session, sequence, step.rest()),
        );
    }

    /// What the base protocol and the capture tell their ends.
    fn notify(&mut self, mut step: Step) {
        match step.byte() % 6 {
            0 => {
                let unacknowledged = step.byte().into();
                let acknowledged = 0..self.sent.saturating_sub(unacknowledged);
                self.endpoint.on_acknowledged(acknowledged);
            }
            1 => self.endpoint.on_rtt_sample(step.time()),
            2 => self.endpoint.on_path_changed(),
            3 => self.endpoint.close(),
            4 => self.gateway.handle_capture_gap(),
            _ => self.totals.from_endpoints.bytes += u64::from(step.u32()),
        }
    }

    /// A long wait moves in few steps, as if both ends were slow to wake.
    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            let arrival = self.wire.front().map(|&(at, ..)| at);
            let timers = [self.endpoint.poll_timeout(), self.gateway.poll_timeout()];
            let next = timers.into_iter().chain([arrival]).flatten().min();
            self.now = next.unwrap_or(end).max(self.now + time / 32).min(end);
            self.turn();
        }
    }

    fn turn(&mut self) {
        let (now, mut answers) = (self.now, Vec::new());
        let mut answer = |transmit: Transmit<()>, ecn| {
            assert_eq!((transmit.source, transmit.destination), (PEER, CLIENT));
            answers.push((transmit.payload.to_vec(), ecn));
        };
        while self.wire.front().is_some_and(|&(at, ..)| at <= now) {
            match self.wire.pop_front().expect("it has a front") {
                (_, Way::Up(to), payload) => {
                    let datagram = datagram(CLIENT, to, &payload);
                    self.gateway
                        .handle_from_endpoint_with_ecn(now, datagram, (), &mut answer);
                }
                (_, Way::Down(ecn), payload) => self.deliver(&payload, ecn),
            }
        }
        self.gateway.handle_timeout_with_ecn(now, &mut answer);
        if self.gateway.wants_interface_totals(now) {
            self.gateway.handle_interface_totals(now, self.totals);
        }
        for (payload, ecn) in answers {
            if is_message(&payload) {
                assert!(payload.len() <= MAX_MESSAGE_SIZE);
                self.intercept(Way::Down(ecn), payload);
            } else {
                let number = self.number_of(&payload);
                assert!(number.is_some(), "a repair is a packet that was forwarded");
                self.carry(Way::Down(ecn), payload);
            }
        }
        self.poll_endpoint();
    }

    fn deliver(&mut self, payload: &[u8], ecn: Ecn) {
        if is_message(payload) {
            let outcome = self
                .endpoint
                .handle_message_with_ecn(self.now, payload, ecn);
            self.accepted += usize::from(outcome.is_ok() && payload[KIND] > ACCEPT);
        } else {
            self.receive(payload, ecn);
        }
        let mut decoded = Vec::new();
        while let Some(ecn) = self.endpoint.poll_decoded(&mut decoded) {
            self.receive(&decoded, ecn);
        }
    }

    /// Like the base protocol, it drops what the peer never sent.
    fn receive(&mut self, payload: &[u8], ecn: Ecn) {
        let id = self.endpoint.on_datagram(self.now, payload);
        match self.number_of(payload) {
            Some(number) if self.received.insert(number) => {
                let packet = Packet::data(number);
                self.endpoint.ecn_to_report(self.now, id, packet, ecn);
                self.endpoint.on_received(self.now, id, Some(packet));
            }
            Some(_) => self.endpoint.on_duplicate(self.now, id, ecn),
            None => {}
        }
    }

    fn number_of(&self, payload: &[u8]) -> Option<u64> {
        let number = u64::from_be_bytes(*payload.first_chunk()?);
        let len = *self.forwarded.get(number as usize)?;
        (payload == packet(number, len)).then_some(number)
    }

    fn poll_endpoint(&mut self) {
        let (now, mut buffer) = (self.now, [0; MAX_MESSAGE_SIZE]);
        for _ in 0..MAX_TURNS {
            self.endpoint.handle_timeout(now);
            while let Some(loss) = self.endpoint.poll_loss() {
                assert!(loss.number < self.sent, "a lost packet was sent");
            }
            if let Some(sent) = self.endpoint.poll_transmit(now, &mut buffer) {
                self.intercept(Way::Up(sent.destination(PEER)), buffer[..sent.len].into());
            } else if self.endpoint.poll_timeout().is_none_or(|due| due > now) {
                self.endpoint.window_advance();
                self.endpoint.locate_loss(self.sent / 2);
                return;
            }
        }
        panic!("the endpoint spins");
    }

    /// Puts our public key in place of each end's, and makes any edit that waits.
    fn intercept(&mut self, way: Way, mut message: Vec<u8>) {
        let kind = message[KIND] & !USAGE_FLAG;
        let (header, body) = message.split_at_mut(HEADER_LEN);
        let field = |at: usize| u32::from_be_bytes(std::array::from_fn(|it| header[at + it]));
        self.sequences[usize::from(matches!(way, Way::Down(_)))] = field(10);
        if let DISCOVER | OPEN = kind {
            self.endpoint_key = PUBLIC_KEY.into();
            body[..PUBLIC_KEY.len()].swap_with_slice(&mut self.endpoint_key);
        }
        if let (OFFER | ACCEPT, Some(hint)) = (kind, self.endpoint_key.get(..HINT_LEN)) {
            body[..HINT_LEN].copy_from_slice(hint);
        }
        if kind == ACCEPT {
            let key = &mut body[HINT_LEN..][..PUBLIC_KEY.len()];
            self.session = field(6);
            self.signers = Some([&*key, &self.endpoint_key].map(|key| Signer::new(0, key)));
            key.copy_from_slice(&PUBLIC_KEY);
        }
        if kind >= ACCEPT {
            message.truncate(message.len() - TAG_LEN);
        }
        if let Some(index) = self.edits.iter().position(|&(wanted, _)| wanted == kind) {
            self.edits.remove(index).1.apply(&mut message);
        }
        self.forge(way, message);
    }

    fn forge(&mut self, way: Way, mut message: Vec<u8>) {
        if let (Some(signers), Some(ACCEPT..)) = (&self.signers, message.get(KIND)) {
            message = signers[usize::from(matches!(way, Way::Down(_)))].seal(message);
        }
        self.carry(way, message);
    }

    fn carry(&mut self, way: Way, payload: Vec<u8>) {
        self.wire.push_back((self.now + self.delay, way, payload));
    }

    /// Cuts the path. Both ends must then let go of all that they hold.
    fn finish(mut self) -> usize {
        for _ in 0..8 {
            self.wire.clear();
            self.now += Duration::from_secs(5);
            self.turn();
        }
        // Withheld packets are released a few at each wake-up, and there have been few of those.
        for _ in 0..MAX_PACKETS {
            if self.endpoint.ack_ceiling().is_some() {
                self.wire.clear();
                self.now += Duration::from_millis(10);
                self.turn();
            }
        }
        assert_eq!(self.endpoint.ack_ceiling(), None);
        let stats = self.gateway.stats();
        let held = [
            stats.sessions,
            stats.groups,
            stats.cache_bytes,
            stats.state_bytes,
        ];
        assert_eq!(held, [0; 4]);
        self.accepted + stats.totals.eacks as usize
    }
}

/// Its number, padding, and an identifier that looks like ciphertext.
fn packet(number: u64, padding: usize) -> Vec<u8> {
    let noise = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let noise = (noise ^ noise >> 29).to_be_bytes();
    [&number.to_be_bytes()[..], &vec![1; padding], &noise].concat()
}

fn datagram(source: SocketAddr, destination: SocketAddr, payload: &[u8]) -> Datagram<'_> {
    Datagram {
        source,
        destination,
        payload,
    }
}
