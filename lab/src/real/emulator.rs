//! The emulator: it carries real Ethernet frames on the link model.

use std::collections::HashSet;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use etherparse::Ethernet2Header;
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, setsockopt, sockopt,
};
use sidekick::Codepoint;
use sidekick_units::Bytes;

use super::namespace::Namespace;
use super::packet::{self, Packet};
use super::topology::Port;
use crate::Error;
use crate::ip::{FULL_PACKET, Subnet};
use crate::link::{Exposure, HasEcn};
use crate::meter::Meter;
use crate::outcome::Run;
use crate::path::{Lane, Path};
use crate::scenario::Scenario;
use crate::traffic::{Kind, fingerprint};

/// Room for the frames that arrive while the emulator waits for a core. The kernel may grant less.
const SOCKET_BUFFER: usize = 4 << 20;
/// How long an idle emulator goes without checking whether the run is over.
const IDLE_WAIT: Duration = Duration::from_millis(50);
/// A delivery this late is long enough to look like jitter to the endpoints.
const LATE: Duration = Duration::from_millis(5);
/// Frames read from one port before the others and the clock get their turn.
const BATCH: usize = 64;

pub(super) struct Emulator {
    /// In the order of `Port::ALL`.
    sockets: Vec<OwnedFd>,
    path: Path<Frame>,
    /// The gateway's address on the near link.
    gateway: IpAddr,
    /// By the client's address.
    flows: Vec<(IpAddr, Meter)>,
    /// Datagrams given to the gateway for a client. Any other that it sends there is a repair.
    forwarded: HashSet<u64>,
    delivered: u64,
    late: u64,
}

#[derive(Clone)]
struct Frame {
    bytes: Vec<u8>,
    exposure: Exposure,
    /// It is in the queue before the capture, and the gateway has yet to forward it.
    awaits_gateway: bool,
}

impl HasEcn for Frame {
    fn ecn(&self) -> Codepoint {
        packet::ecn(&self.bytes)
    }

    fn set_ecn(&mut self, codepoint: Codepoint) {
        packet::set_ecn(&mut self.bytes, codepoint);
    }
}

impl Emulator {
    pub(super) fn open(
        namespace: &Namespace,
        scenario: &Scenario,
        seed: u64,
    ) -> Result<Self, Error> {
        let sockets = namespace.enter(|| {
            let open = |port: Port| open_interface(&port.tap());
            let sockets: Result<_, _> = Port::ALL.into_iter().map(open).collect();
            sockets.map_err(Error::during("open a packet socket"))
        })?;
        let plans = scenario.flows().into_iter().enumerate();
        let flows = plans.map(|(index, plan)| {
            let meter = Meter::new(plan.exposure, scenario.work.direction);
            (Subnet::Near.host(scenario.family, index), meter)
        });
        Ok(Self {
            sockets,
            path: Path::new(scenario, seed),
            gateway: Subnet::Near.gateway(scenario.family),
            flows: flows.collect(),
            forwarded: HashSet::new(),
            delivered: 0,
            late: 0,
        })
    }

    pub(super) fn carry_until(&mut self, stop: &AtomicBool) -> nix::Result<()> {
        let mut buffer = [0; Ethernet2Header::LEN + FULL_PACKET.0 as usize];
        while !stop.load(Ordering::Relaxed) {
            for port in self.wait()? {
                self.read(port, &mut buffer)?;
            }
            self.deliver()?;
        }
        Ok(())
    }

    /// Adds what the emulator counted.
    pub(super) fn record(&self, run: &mut Run) {
        run.path = self.path.stats();
        run.late_share = Some(self.late as f64 / self.delivered.max(1) as f64);
        for (flow, (_, meter)) in run.flows.iter_mut().zip(&self.flows) {
            meter.record(flow);
        }
    }

    /// Sleeps until a frame is due or has come, and returns the ports to read.
    fn wait(&self) -> nix::Result<Vec<Port>> {
        let due = self.path.next_arrival();
        let wait = due.map_or(IDLE_WAIT, |(at, _)| at.duration_since(Instant::now()));
        let mut polled = Port::ALL
            .map(|port| PollFd::new(self.sockets[port as usize].as_fd(), PollFlags::POLLIN));
        match ppoll(&mut polled, Some(wait.min(IDLE_WAIT).into()), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error),
        }
        let is_ready = |port: &Port| polled[*port as usize].any() == Some(true);
        Ok(Port::ALL.into_iter().filter(is_ready).collect())
    }

    fn read(&mut self, port: Port, buffer: &mut [u8]) -> nix::Result<()> {
        let socket = self.sockets[port as usize].as_raw_fd();
        for _ in 0..BATCH {
            match socket::recv(socket, buffer, MsgFlags::MSG_DONTWAIT) {
                Ok(length) => self.admit(lane_from(port), &buffer[..length])?,
                Err(Errno::EAGAIN) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn admit(&mut self, lane: Lane, frame: &[u8]) -> nix::Result<()> {
        // A path in use has already done ARP and neighbour discovery, so they bypass the links.
        let Some(packet) = Packet::parse(frame) else {
            return self.write(lane, frame);
        };
        let was_forwarded = lane == Lane::NearDown && self.forwarded.remove(&fingerprint(frame));
        let is_tcp = packet.udp_payload.is_none();
        let is_own = packet.ends[0] == self.gateway;
        let is_injected = lane == Lane::NearDown && !(was_forwarded || is_tcp || is_own);
        let kind = match packet.udp_payload.map_or(Kind::Base, Kind::of) {
            Kind::Base if is_injected => Kind::Repair,
            kind => kind,
        };
        let frame = self.frame(&packet, frame, false);
        if lane == Lane::NearDown && self.path.queues_before_capture() && !(is_injected || is_own) {
            let exposure = frame.exposure;
            self.path.propagate(Instant::now(), frame, exposure);
        } else {
            self.send(lane, kind, &packet, frame);
        }
        Ok(())
    }

    /// Counts a frame, and offers it to the queue of `lane`.
    fn send(&mut self, lane: Lane, kind: Kind, packet: &Packet<'_>, frame: Frame) {
        let size = Bytes((frame.bytes.len() - Ethernet2Header::LEN) as u64);
        let (tuple, exposure) = ((packet.ends, packet.ports), frame.exposure);
        let now = Instant::now();
        let fate = self.path.send(now, lane, tuple, frame, size, exposure);
        if let Some(meter) = self.meter(packet) {
            meter.on_sent(now, lane, kind, size, fate);
        }
        for (dropped, fate) in self.path.take_late_drops(lane) {
            if let Some(meter) = Packet::parse(&dropped.bytes).and_then(|p| self.meter(&p)) {
                meter.on_late_drop(now, lane, fate);
            }
        }
    }

    fn meter(&mut self, packet: &Packet<'_>) -> Option<&mut Meter> {
        let mut flows = self.flows.iter_mut();
        Some(&mut flows.find(|(client, _)| packet.ends.contains(client))?.1)
    }

    fn frame(&mut self, packet: &Packet<'_>, bytes: &[u8], awaits_gateway: bool) -> Frame {
        Frame {
            bytes: bytes.to_vec(),
            exposure: self.meter(packet).map_or(Exposure::Lossy, |m| m.exposure),
            awaits_gateway,
        }
    }

    fn deliver(&mut self) -> nix::Result<()> {
        let now = Instant::now();
        while let Some((due, lane)) = self.path.next_arrival()
            && due <= now
        {
            let Some(frame) = self.path.poll_arrival(due, lane) else {
                continue;
            };
            self.delivered += 1;
            self.late += u64::from(now - due > LATE);
            match lane {
                Lane::FarDown if self.queue_before_capture(&frame.bytes) => {}
                Lane::NearQueue if !frame.awaits_gateway => {
                    let exposure = frame.exposure;
                    self.path.propagate(now, frame, exposure);
                }
                Lane::FarDown | Lane::NearQueue => {
                    // A UDP payload ends its frame, so the two have the same fingerprint.
                    self.forwarded.insert(fingerprint(&frame.bytes));
                    self.write(lane, &frame.bytes)?;
                }
                Lane::NearUp | Lane::NearDown | Lane::FarUp => self.write(lane, &frame.bytes)?,
            }
        }
        Ok(())
    }

    /// Where the near queue lies before the capture, a frame for a client waits in it before the
    /// gateway sees the frame. Returns whether this is such a frame.
    fn queue_before_capture(&mut self, bytes: &[u8]) -> bool {
        if self.path.queues_before_capture()
            && let Some(packet) = Packet::parse(bytes)
            && self
                .flows
                .iter()
                .any(|(client, _)| *client == packet.ends[1])
        {
            let frame = self.frame(&packet, bytes, true);
            self.send(Lane::NearDown, Kind::Base, &packet, frame);
            return true;
        }
        false
    }

    fn write(&self, lane: Lane, frame: &[u8]) -> nix::Result<()> {
        let socket = self.sockets[port_after(lane) as usize].as_raw_fd();
        match socket::send(socket, frame, MsgFlags::empty()) {
            // A host with no room for a frame drops it, as a real one does.
            Ok(_) | Err(Errno::ENOBUFS) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

pub(super) fn open_interface(name: &str) -> nix::Result<OwnedFd> {
    let address = getifaddrs()?
        .filter(|interface| interface.interface_name == name)
        .find_map(|interface| interface.address?.as_link_addr().copied())
        .ok_or(Errno::ENODEV)?;
    let socket = socket::socket(
        AddressFamily::Packet,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::EthAll,
    )?;
    setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER)?;
    socket::bind(socket.as_raw_fd(), &address)?;
    // Until it was bound, the socket heard every interface.
    while socket::recv(socket.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT).is_ok() {}
    Ok(socket)
}

fn lane_from(port: Port) -> Lane {
    match port {
        Port::Client => Lane::NearUp,
        Port::Lan => Lane::NearDown,
        Port::Wan => Lane::FarUp,
        Port::Server => Lane::FarDown,
    }
}

fn port_after(lane: Lane) -> Port {
    match lane {
        Lane::NearUp => Port::Lan,
        Lane::NearDown => Port::Client,
        Lane::FarUp => Port::Server,
        Lane::FarDown | Lane::NearQueue => Port::Wan,
    }
}
