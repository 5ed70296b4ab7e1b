//! The emulator: it carries real Ethernet frames on the link model.

use std::collections::HashSet;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use etherparse::{Ethernet2Header, IpNumber, NetSlice, SlicedPacket, TransportSlice};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, setsockopt, sockopt,
};

use super::namespace::Namespace;
use super::topology::Port;
use crate::Error;
use crate::link::{Exposure, FULL_PACKET};
use crate::outcome::Run;
use crate::path::{Lane, Path, Subnet};
use crate::scenario::Scenario;
use crate::traffic::{Kind, Traffic, fingerprint};
use crate::units::Bytes;

/// Room for the frames that arrive while the emulator waits for a core. The kernel may grant less.
const SOCKET_BUFFER: usize = 4 << 20;
/// How long an idle emulator goes without checking whether the run is over.
const IDLE_WAIT: Duration = Duration::from_millis(50);
/// A delivery this late is long enough to look like jitter to the endpoints.
const LATE: Duration = Duration::from_millis(5);
/// Frames read from one port before the others and the clock get their turn.
const BATCH: usize = 64;

pub(super) struct Wire {
    /// In the order of `Port::ALL`.
    sockets: Vec<OwnedFd>,
    path: Path<Vec<u8>>,
    flows: Vec<WireFlow>,
    /// Datagrams given to the gateway for a client. Any other that it sends there is a repair.
    forwarded: HashSet<u64>,
    delivered: u64,
    late: u64,
}

struct WireFlow {
    client: IpAddr,
    exposure: Exposure,
    up: Traffic,
    down: Traffic,
}

/// What the emulator needs from a frame.
pub(super) struct Packet<'a> {
    /// Source and destination.
    pub(super) ends: [IpAddr; 2],
    /// The transport protocol and its source and destination ports.
    ports: Option<(IpNumber, u16, u16)>,
    udp_payload: Option<&'a [u8]>,
}

impl Wire {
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
        let flows = plans.map(|(index, plan)| WireFlow {
            client: Subnet::Near.host(scenario.family, index),
            exposure: plan.exposure,
            up: Traffic::default(),
            down: Traffic::default(),
        });
        Ok(Self {
            sockets,
            path: Path::new(scenario, seed),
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
        for (flow, counted) in run.flows.iter_mut().zip(&self.flows) {
            (flow.up, flow.down) = (counted.up, counted.down);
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
        // Finding a neighbour is set-up that a path in use has behind it, so it is neither delayed
        // nor lost.
        let Some(packet) = Packet::parse(frame) else {
            return self.write(lane, frame);
        };
        let size = Bytes((frame.len() - Ethernet2Header::LEN) as u64);
        let flow = (self.flows.iter_mut()).find(|flow| packet.ends.contains(&flow.client));
        let exposure = flow.as_ref().map_or(Exposure::Lossy, |flow| flow.exposure);
        if let (Some(flow), Some(payload)) = (flow, packet.udp_payload) {
            match (lane, Kind::of(payload)) {
                (Lane::NearUp, kind) => flow.up.add(kind, size),
                (Lane::NearDown, Kind::Base) if !self.forwarded.remove(&fingerprint(payload)) => {
                    flow.down.add(Kind::Repair, size);
                }
                (Lane::NearDown, kind) => flow.down.add(kind, size),
                (Lane::FarUp | Lane::FarDown, _) => {}
            }
        }
        let tuple = (packet.ends, packet.ports);
        self.path
            .send(Instant::now(), lane, tuple, frame.to_vec(), size, exposure);
        Ok(())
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
            if lane == Lane::FarDown {
                // A UDP payload ends its frame, so the two have the same fingerprint.
                self.forwarded.insert(fingerprint(&frame));
            }
            self.write(lane, &frame)?;
        }
        Ok(())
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

impl<'a> Packet<'a> {
    /// Gives nothing for ARP and ICMPv6.
    pub(super) fn parse(frame: &'a [u8]) -> Option<Self> {
        let sliced = SlicedPacket::from_ethernet(frame).ok()?;
        let ends = match sliced.net? {
            NetSlice::Ipv4(ip) => {
                [ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::from)
            }
            NetSlice::Ipv6(ip) => {
                [ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::from)
            }
            NetSlice::Arp(_) => return None,
        };
        let (ports, udp_payload) = match sliced.transport {
            Some(TransportSlice::Udp(udp)) => {
                let ports = (IpNumber::UDP, udp.source_port(), udp.destination_port());
                (Some(ports), Some(udp.payload()))
            }
            Some(TransportSlice::Tcp(tcp)) => {
                let ports = (IpNumber::TCP, tcp.source_port(), tcp.destination_port());
                (Some(ports), None)
            }
            Some(TransportSlice::Icmpv6(_)) => return None,
            _ => (None, None),
        };
        Some(Self {
            ends,
            ports,
            udp_payload,
        })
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
        Lane::FarDown => Port::Wan,
    }
}
