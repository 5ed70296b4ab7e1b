//! An endpoint, one proxy session and the link between them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ring::digest::{SHA256, digest};
use sidekick_protocol::proxy::{
    Acceptor, CacheBudget, Carried, Flow, InterfaceTotals, Recipient, Request, Scratch, Session,
};
use sidekick_protocol::*;

pub const DELAY: Duration = Duration::from_millis(2);
pub const STEP: Duration = Duration::from_micros(250);
/// The session is given the interface's totals in one step of so many.
const STEPS_A_READING: u64 = 20;
pub const PROXY: SocketAddr = address(1, 7000);
pub const FLOW: Flow = Flow {
    endpoint: address(2, 5000),
    peer: address(3, 443),
};

const fn address(host: u8, port: u16) -> SocketAddr {
    SocketAddr::new(
        std::net::IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, host)),
        port,
    )
}

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A datagram that starts with its number and otherwise looks like ciphertext.
pub fn datagram(number: u64, size: usize) -> Vec<u8> {
    let noise = digest(&SHA256, &number.to_be_bytes());
    let noise = noise.as_ref().iter().copied().cycle();
    number
        .to_be_bytes()
        .into_iter()
        .chain(noise)
        .take(size)
        .collect()
}

fn number_of(payload: &[u8]) -> u64 {
    u64::from_be_bytes(
        *payload
            .first_chunk()
            .expect("a datagram starts with its number"),
    )
}

fn count(carried: &mut Carried, payload: usize) {
    carried.packets += 1;
    carried.bytes += 28 + payload as u64;
}

enum Hop {
    Up { direct: bool },
    Down(Ecn),
}

pub struct Net {
    pub now: Instant,
    pub endpoint: Endpoint,
    pub acceptor: Option<Acceptor>,
    pub session: Option<Session>,
    pub budget: CacheBudget,
    pub direct_works: bool,
    /// One way.
    pub delay: Duration,
    /// Of the next datagrams.
    pub size: usize,
    /// The next so many of each kind of message, or of "repair", are lost.
    pub lose_next: BTreeMap<&'static str, usize>,
    /// Every message and repair sent, with its kind.
    pub log: Vec<(&'static str, Vec<u8>)>,
    pub losses: Vec<(Instant, Loss)>,
    pub received: ReplayWindow,
    pub next_up: u64,
    pub next_down: u64,
    /// All that the proxy's interface has carried.
    pub totals: InterfaceTotals,
    /// The payload of the packet that a neighbour sends in each step, up and down.
    pub neighbour: (Option<usize>, Option<usize>),
    /// The codepoint with which the datagram of each number passes the proxy.
    pub ecn_of: fn(u64) -> Ecn,
    /// The next so many of each kind are marked CE, if they are ECT.
    pub mark_next: BTreeMap<&'static str, usize>,
    /// The codepoint that the endpoint would report for each number.
    pub reported: BTreeMap<u64, Ecn>,
    steps: u64,
    wire: BTreeMap<(Instant, u64), (Hop, Vec<u8>)>,
    serial: u64,
    scratch: Scratch,
}

impl Net {
    #[allow(
        clippy::disallowed_methods,
        reason = "virtual time has to start somewhere"
    )]
    pub fn new(settings: Settings, budget: CacheBudget) -> Self {
        let now = Instant::now();
        let mut endpoint = Endpoint::new(settings);
        endpoint.set_path_rtt(ms(60), ms(60));
        Self {
            now,
            endpoint,
            acceptor: Acceptor::new(now, budget.clone()).ok(),
            session: None,
            budget,
            direct_works: true,
            delay: DELAY,
            size: 200,
            lose_next: BTreeMap::new(),
            log: Vec::new(),
            losses: Vec::new(),
            received: ReplayWindow::default(),
            next_up: 0,
            next_down: 0,
            totals: InterfaceTotals::default(),
            neighbour: (None, None),
            steps: 0,
            ecn_of: |_| Ecn::NotEct,
            mark_next: BTreeMap::new(),
            reported: BTreeMap::new(),
            wire: BTreeMap::new(),
            serial: 0,
            scratch: Scratch::default(),
        }
    }

    pub fn idle(settings: Settings) -> Self {
        Self::new(settings, CacheBudget::new(1 << 24, 1 << 22))
    }

    pub fn established(settings: Settings) -> Self {
        Self::idle(settings).establish()
    }

    /// With a near round trip of 20 ms, and a download under way.
    pub fn distant() -> Self {
        let mut net = Self::idle(Settings::default());
        net.delay = ms(10);
        let mut net = net.establish();
        net.download(200, |_| false);
        net
    }

    /// With a near round trip of 40 ms, full-sized datagrams, and an endpoint that can decode.
    pub fn long() -> Self {
        Self::long_within(CacheBudget::new(1 << 24, 1 << 22))
    }

    pub fn long_within(budget: CacheBudget) -> Self {
        let mut net = Self::new(Settings::default(), budget);
        net.endpoint = Endpoint::with_decoding(Settings::default());
        net.endpoint.set_path_rtt(ms(60), ms(60));
        (net.delay, net.size) = (ms(20), 1350);
        net
    }

    pub fn establish(mut self) -> Self {
        self.upload(1, |_| false);
        self.download(1, |_| false);
        self.run(ms(100));
        assert_eq!(self.endpoint.stats().status, Status::Assisted);
        self
    }

    /// Sends the next datagram, a copy of which arrives after each of `delays`.
    pub fn send_up(&mut self, delays: &[Duration]) {
        let payload = datagram(self.next_up, self.size);
        self.endpoint
            .on_sent(self.now, &payload, Some(Packet::data(self.next_up)));
        self.next_up += 1;
        for &delay in delays {
            self.carry(Hop::Up { direct: false }, delay, payload.clone());
        }
        self.run(STEP);
    }

    /// Forwards the next datagram, a copy of which arrives after each of `delays`.
    pub fn send_down(&mut self, delays: &[Duration]) {
        let payload = datagram(self.next_down, self.size);
        let ecn = (self.ecn_of)(self.next_down);
        self.next_down += 1;
        count(&mut self.totals.to_endpoints, payload.len());
        if let Some(session) = &mut self.session {
            session.handle_to_endpoint_with_ecn(self.now, &payload, ecn);
        }
        for &delay in delays {
            self.carry(Hop::Down(ecn), delay, payload.clone());
        }
        self.run(STEP);
    }

    pub fn upload(&mut self, count: u64, lost: impl Fn(u64) -> bool) {
        for _ in 0..count {
            self.send_up((!lost(self.next_up)).then_some(self.delay).as_slice());
        }
    }

    pub fn download(&mut self, count: u64, lost: impl Fn(u64) -> bool) {
        for _ in 0..count {
            self.send_down((!lost(self.next_down)).then_some(self.delay).as_slice());
        }
    }

    pub fn lost_numbers(&self) -> Vec<u64> {
        self.losses.iter().map(|(_, loss)| loss.number).collect()
    }

    /// Waits for what is still on its way first.
    pub fn never_received(&mut self) -> Vec<u64> {
        self.run(ms(20));
        (0..self.next_down)
            .filter(|&number| !self.received.contains(number))
            .collect()
    }

    pub fn sent(&self, kind: &str) -> Vec<&[u8]> {
        self.log
            .iter()
            .filter(|(other, _)| *other == kind)
            .map(|(_, bytes)| &bytes[..])
            .collect()
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.step();
            self.now += STEP;
        }
    }

    /// Hands the proxy a message as though it came along `flow`.
    pub fn tell_proxy(&mut self, flow: Flow, direct: bool, payload: &[u8]) -> Result<(), Rejected> {
        let (now, scratch) = (self.now, &mut self.scratch);
        let acceptor = self.acceptor.as_ref().ok_or(Rejected::Unexpected)?;
        let (request, recipient) = Request::parse(payload)?;
        let mut replies = Vec::new();
        match (recipient, &mut self.session) {
            (Recipient::Offer, session) => {
                let offer =
                    acceptor.offer(now, flow, request, Some(PROXY), session.as_ref(), scratch)?;
                replies.push((offer.to_vec(), Ecn::NotEct));
            }
            (Recipient::Accept, Some(session)) => replies.push((
                session.accept_again(request, scratch)?.to_vec(),
                Ecn::NotEct,
            )),
            (Recipient::Accept, slot) => {
                let session = slot.insert(acceptor.accept(now, flow, request, || Some(7))?);
                replies.push((
                    session.accept_again(request, scratch)?.to_vec(),
                    Ecn::NotEct,
                ));
            }
            (_, session) => {
                let session = session.as_mut().ok_or(Rejected::Unexpected)?;
                session.handle_request_with_ecn(
                    now,
                    request,
                    direct,
                    scratch,
                    &mut |reply, ecn| replies.push((reply.to_vec(), ecn)),
                )?;
            }
        }
        for (reply, ecn) in replies {
            self.emit(Hop::Down(ecn), reply);
        }
        Ok(())
    }

    fn step(&mut self) {
        let now = self.now;
        let mut reports = Vec::new();
        let mut report = |payload: &[u8], ecn| reports.push((payload.to_vec(), ecn));
        while let Some(next) = self.wire.first_entry().filter(|next| next.key().0 <= now) {
            let arrival = next.remove();
            if let (Hop::Up { .. }, payload) = &arrival {
                count(&mut self.totals.from_endpoints, payload.len());
            }
            match arrival {
                (Hop::Up { direct }, payload) if is_message(&payload) => {
                    self.tell_proxy(FLOW, direct, &payload).ok();
                }
                (Hop::Up { .. }, payload) => {
                    if let Some(session) = &mut self.session {
                        let report = &mut |payload: &[u8]| report(payload, Ecn::NotEct);
                        session.handle_from_endpoint(now, &payload, &mut self.scratch, report);
                    }
                }
                (Hop::Down(ecn), payload) => self.deliver(&payload, ecn),
            }
        }
        if let Some(session) = &mut self.session {
            session.handle_timeout_with_ecn(now, &mut self.scratch, &mut report);
        }
        for (report, ecn) in reports {
            self.emit(Hop::Down(ecn), report);
        }
        self.count_neighbour();
        self.poll_endpoint();
    }

    fn count_neighbour(&mut self) {
        if let Some(size) = self.neighbour.0 {
            count(&mut self.totals.from_endpoints, size);
        }
        if let Some(size) = self.neighbour.1 {
            count(&mut self.totals.to_endpoints, size);
        }
        self.steps += 1;
        if let Some(session) = &mut self.session
            && self.steps.is_multiple_of(STEPS_A_READING)
        {
            session.handle_interface_totals(self.now, &self.totals);
        }
    }

    pub fn deliver(&mut self, payload: &[u8], ecn: Ecn) {
        if is_message(payload) {
            self.endpoint
                .handle_message_with_ecn(self.now, payload, ecn)
                .ok();
        } else {
            self.receive(payload, ecn);
        }
        let mut decoded = Vec::new();
        while let Some(ecn) = self.endpoint.poll_decoded(&mut decoded) {
            self.receive(&decoded, ecn);
        }
    }

    fn receive(&mut self, payload: &[u8], ecn: Ecn) {
        let number = number_of(payload);
        assert_eq!(payload, datagram(number, payload.len()));
        let id = self.endpoint.on_datagram(self.now, payload);
        if self.received.insert(number) {
            let packet = Packet::data(number);
            let ecn = self.endpoint.ecn_to_report(self.now, id, packet, ecn);
            self.reported.insert(number, ecn);
            self.endpoint.on_received(self.now, id, Some(packet));
        } else {
            self.endpoint.on_duplicate(self.now, id, ecn);
        }
    }

    fn poll_endpoint(&mut self) {
        if self
            .endpoint
            .poll_timeout()
            .is_some_and(|due| due <= self.now)
        {
            self.endpoint.handle_timeout(self.now);
        }
        while let Some(loss) = self.endpoint.poll_loss() {
            self.losses.push((self.now, loss));
        }
        let mut buffer = [0; MAX_MESSAGE_SIZE];
        while let Some(transmit) = self.endpoint.poll_transmit(self.now, &mut buffer) {
            let direct = transmit.destination(FLOW.peer) == PROXY;
            if self.direct_works || !direct {
                self.emit(Hop::Up { direct }, buffer[..transmit.len].to_vec());
            }
        }
        let next = self.endpoint.poll_timeout();
        assert!(
            next.is_none_or(|due| due > self.now),
            "an event loop would spin"
        );
    }

    fn emit(&mut self, mut hop: Hop, payload: Vec<u8>) {
        let kind = message_kind(&payload).unwrap_or("repair");
        if let Hop::Down(_) = hop {
            count(&mut self.totals.to_endpoints, payload.len());
        }
        self.log.push((kind, payload.clone()));
        if let (Hop::Down(ecn @ (Ecn::Ect0 | Ecn::Ect1)), Some(left @ 1..)) =
            (&mut hop, self.mark_next.get_mut(kind))
        {
            *ecn = Ecn::Ce;
            *left -= 1;
        }
        match self.lose_next.get_mut(kind) {
            Some(left) if *left > 0 => *left -= 1,
            _ => self.carry(hop, self.delay, payload),
        }
    }

    fn carry(&mut self, hop: Hop, delay: Duration, payload: Vec<u8>) {
        self.serial += 1;
        self.wire
            .insert((self.now + delay, self.serial), (hop, payload));
    }
}
