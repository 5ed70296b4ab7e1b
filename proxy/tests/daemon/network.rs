//! An endpoint and its peer, each in a namespace, with the test's own namespace routing between.

use std::fs::{self, File};
use std::io::{IoSlice, Write};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, panic, thread};

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
pub use sidekick_testing::skip;

/// How long to wait for what should take milliseconds, before calling it a hang.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(20);
pub const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

const INSIDE: &str = "SIDEKICK_TEST_ISOLATED";

#[derive(Clone, Copy, Debug)]
pub enum Family {
    V4,
    V6,
}

/// The gateway's interface that leads to a host.
#[derive(Clone, Copy)]
pub enum Side {
    Lan,
    Wan,
}

pub struct Network {
    pub endpoint: Host,
    pub peer: Host,
}

pub struct Host {
    namespace: File,
    side: Side,
}

/// Runs the calling test again under `unshare -Urn`, where `body` is root of an empty network.
pub fn isolated<F: FnOnce()>(body: F) {
    if env::var_os(INSIDE).is_some() {
        return body();
    }
    // An ordinary user's path may lack `ip` and `tc`.
    let search_path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap());
    let unshare = || {
        let mut command = Command::new("unshare");
        command.arg("-Urn").env("PATH", &search_path);
        command
    };
    let probe = unshare().args(["ip", "link", "set", "lo", "up"]).output();
    if !probe.is_ok_and(|probe| probe.status.success()) {
        return skip("it needs user namespaces and iproute2");
    }
    let (_crate, path) = std::any::type_name::<F>().split_once("::").unwrap();
    let output = unshare()
        .arg(env::current_exe().unwrap())
        .args(["--exact", path.trim_end_matches("::{{closure}}")])
        .env(INSIDE, "1")
        .output()
        .unwrap();
    std::io::stderr().write_all(&output.stderr).unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
}

/// Runs a command line of plain words, which must succeed.
pub fn run(line: &str) {
    let mut words = line.split(' ');
    let output = Command::new(words.next().unwrap())
        .args(words)
        .output()
        .unwrap();
    assert!(output.status.success(), "{line}: {output:?}");
}

pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + HANG_TIMEOUT;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

pub fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 1 << 16];
    let length = socket.recv(&mut buffer).unwrap();
    buffer.truncate(length);
    buffer
}

/// Whether this is Linux 6.2 or later, where the proxy can split GSO frames.
pub fn gso_is_visible() -> bool {
    let system = nix::sys::utsname::uname().unwrap();
    let release = system.release().to_string_lossy();
    let number = |at| {
        release
            .split(['.', '-'])
            .nth(at)
            .unwrap()
            .parse::<u32>()
            .unwrap()
    };
    (number(0), number(1)) >= (6, 2)
}

/// Sends datagrams of one length, as one GSO frame where the proxy can split it.
pub fn send_burst(socket: &UdpSocket, datagrams: &[Vec<u8>], to: SocketAddr) {
    if !gso_is_visible() {
        for datagram in datagrams {
            socket.send_to(datagram, to).unwrap();
        }
        return;
    }
    let size = datagrams[0].len() as u16;
    sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(&datagrams.concat())],
        &[ControlMessage::UdpGsoSegments(&size)],
        MsgFlags::empty(),
        Some(&SockaddrStorage::from(to)),
    )
    .unwrap();
}

/// Datagrams that look like encrypted QUIC packets, the same for the same seed.
pub fn datagrams(seed: u64, count: usize, length: usize) -> Vec<Vec<u8>> {
    use proptest::prelude::Rng;
    use proptest::test_runner::{RngAlgorithm, TestRng};
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_be_bytes().repeat(4));
    let mut datagrams = vec![vec![0x40; length]; count];
    for datagram in &mut datagrams {
        random.fill_bytes(&mut datagram[1..]);
    }
    datagrams
}

impl Side {
    pub fn gateway(self, family: Family) -> IpAddr {
        self.address(family, 1)
    }

    pub fn host(self, family: Family) -> IpAddr {
        self.address(family, 2)
    }

    fn address(self, family: Family, number: u8) -> IpAddr {
        let prefix = match (self, family) {
            (Self::Lan, Family::V4) => "192.0.2.",
            (Self::Wan, Family::V4) => "198.51.100.",
            (Self::Lan, Family::V6) => "2001:db8:1::",
            (Self::Wan, Family::V6) => "2001:db8:2::",
        };
        format!("{prefix}{number}").parse().unwrap()
    }

    fn interface(self) -> &'static str {
        match self {
            Self::Lan => "lan",
            Self::Wan => "wan",
        }
    }
}

impl Network {
    pub fn new() -> Self {
        tune_namespace();
        for setting in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
            fs::write(format!("/proc/sys/net/{setting}"), "1").unwrap();
        }
        Self {
            endpoint: Host::new(Side::Lan),
            peer: Host::new(Side::Wan),
        }
    }

    /// A socket on the endpoint and one on the peer.
    pub fn sockets(&self, family: Family) -> (UdpSocket, UdpSocket) {
        (self.endpoint.socket(family), self.peer.socket(family))
    }
}

impl Host {
    fn new(side: Side) -> Self {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            tune_namespace();
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        let host = Self {
            namespace: thread::spawn(create).join().unwrap(),
            side,
        };
        host.plug_in();
        host
    }

    /// Joins the host to the gateway with a new veth pair, with its default offloads.
    pub fn plug_in(&self) {
        let (side, name, gateway) = (self.side, self.side.interface(), std::process::id());
        self.enter(|| {
            run(&format!(
                "ip link add eth type veth peer name {name} netns {gateway}"
            ));
            bring_up("eth", FAMILIES.map(|family| side.host(family)));
            for family in FAMILIES {
                run(&format!(
                    "ip route add default via {}",
                    side.gateway(family)
                ));
            }
        });
        bring_up(name, FAMILIES.map(|family| side.gateway(family)));
        await_carrier(name);
        self.enter(|| await_carrier("eth"));
    }

    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        thread::scope(|scope| {
            scope
                .spawn(inside)
                .join()
                .unwrap_or_else(|cause| panic::resume_unwind(cause))
        })
    }

    fn socket(&self, family: Family) -> UdpSocket {
        let socket = self.enter(|| UdpSocket::bind((self.side.host(family), 0)).unwrap());
        socket.set_read_timeout(Some(HANG_TIMEOUT)).unwrap();
        socket
    }
}

/// The kernel starts a link's queue a moment after the carrier comes, and drops until then.
pub fn await_carrier(interface: &str) {
    eventually("the link is up", || {
        let state = Command::new("ip")
            .args(["link", "show", interface])
            .output()
            .unwrap();
        String::from_utf8_lossy(&state.stdout).contains("state UP")
    });
}

fn bring_up(interface: &str, [v4, v6]: [IpAddr; 2]) {
    run(&format!("ip address add {v4}/24 dev {interface}"));
    run(&format!("ip address add {v6}/64 dev {interface} nodad"));
    run(&format!("ip link set {interface} mtu 9000 up"));
}

/// Makes IPv6 addresses usable at once, and lets them outlive a link flap.
fn tune_namespace() {
    for (setting, value) in [("accept_dad", "0"), ("keep_addr_on_down", "1")] {
        fs::write(format!("/proc/sys/net/ipv6/conf/default/{setting}"), value).unwrap();
    }
}
