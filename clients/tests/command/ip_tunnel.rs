//! `tunnel up` and `tunnel serve --pool`, with the kernel's TCP and UDP, in network namespaces.
//!
//! ```text
//! lan -- client -- server -- origin
//! ```

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::hosts::{Host, is_isolated};
use crate::site::*;

const ORIGINS: [&str; 2] = ["198.51.100.2:7", "[2001:db8:2::2]:7"];
const POOLS: &str = "--pool 10.77.0.0/24 --pool fd77::/64";
const HANG_TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

struct Net {
    site: Site,
    client: Host,
    server: Host,
    origin: Host,
}

impl Net {
    /// The origin echoes TCP and UDP on port 7.
    fn new() -> Self {
        let [client, server, origin] = ["client", "server", "origin"].map(Host::new);
        client.attach(server, "192.0.2", "2001:db8:1");
        origin.attach(server, "198.51.100", "2001:db8:2");
        server.forward();
        let listener = origin.enter(|| TcpListener::bind("[::]:7").unwrap());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                thread::spawn(move || std::io::copy(&mut &stream, &mut &stream));
            }
        });
        let socket = origin.enter(|| UdpSocket::bind("[::]:7").unwrap());
        thread::spawn(move || {
            let mut payload = [0; 65_536];
            while let Ok((len, from)) = socket.recv_from(&mut payload) {
                socket.send_to(&payload[..len], from).unwrap();
            }
        });
        let site = Site::new();
        site.write("token", "open sesame\n");
        Self {
            site,
            client,
            server,
            origin,
        }
    }

    fn serve(&self, args: &str) -> Running {
        let args = format!(
            "tunnel serve --listen 192.0.2.1:443 --cert cert.pem --key key.pem --token-file token
            --workers 3 {args}"
        );
        listening(&mut self.server.sidekick(&self.site, &args)).0
    }

    fn up_command(&self, host: Host, args: &str) -> std::process::Command {
        let args = format!("tunnel up --tunnel https://192.0.2.1 -k --token-file token {args}");
        host.sidekick(&self.site, &args)
    }

    fn up(&self, host: Host, args: &str) -> Running {
        let mut command = self.up_command(host, args);
        let mut up = Running::start(command.stdout(Stdio::piped()).stderr(Stdio::null()));
        let mut line = String::new();
        BufReader::new(up.0.stdout.as_mut().unwrap())
            .read_line(&mut line)
            .unwrap();
        assert!(line.contains("is up"), "{line}");
        up
    }
}

fn connect(host: Host, to: &str) -> TcpStream {
    let stream = host.enter(|| TcpStream::connect(to).unwrap());
    stream.set_read_timeout(HANG_TIMEOUT).unwrap();
    stream
}

#[track_caller]
fn assert_echoes(mut stream: &TcpStream) {
    let (sent, mut received) = (content(), vec![0; content().len()]);
    thread::scope(|scope| {
        let (mut writer, sent) = (stream, &sent);
        scope.spawn(move || writer.write_all(sent).unwrap());
        stream.read_exact(&mut received).unwrap();
    });
    assert!(sent == received);
}

fn udp(host: Host, to: &str) -> UdpSocket {
    let any = if to.starts_with('[') {
        "[::]:0"
    } else {
        "0.0.0.0:0"
    };
    let socket = host.enter(|| UdpSocket::bind(any).unwrap());
    socket.connect(to).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(200)))
        .unwrap();
    socket
}

/// It tries again, since the first packet of a size may only teach its sender the MTU.
fn echo_datagram(socket: &UdpSocket, len: usize) {
    eventually(|| {
        let _ = socket.send(&content()[..len]);
        socket
            .recv(&mut [0; 65_536])
            .is_ok_and(|echoed| echoed == len)
    });
}

fn is_pooled(address: SocketAddr) -> bool {
    let text = address.ip().to_string();
    text.starts_with("10.77.0.") || text.starts_with("fd77:")
}

fn capabilities(pid: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let permitted = status
        .lines()
        .find_map(|line| line.strip_prefix("CapPrm:\t"));
    u64::from_str_radix(permitted.unwrap(), 16).unwrap()
}

fn metric(host: Host, name: &str) -> u64 {
    let mut stream = connect(host, "127.0.0.1:9465");
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    let text = std::io::read_to_string(stream).unwrap();
    let prefix = format!("sidekick_tunnel_{name} ");
    let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
    value.expect(&text).parse().unwrap()
}

#[test]
fn a_default_route_carries_both_versions_unprivileged_and_leaves_nothing_behind() {
    if !is_isolated() {
        return;
    }
    let net = Net::new();
    let server = net.serve(&format!("{POOLS} --metrics 127.0.0.1:9465"));
    let routes = || {
        net.client
            .run("ip route; ip -6 route | grep -v fe80; ip rule; ip -6 rule")
    };
    let before = routes();
    let mut up = net.up(net.client, "--route default --metrics 127.0.0.1:9465");
    for origin in ORIGINS {
        let stream = connect(net.client, origin);
        assert!(is_pooled(stream.local_addr().unwrap()));
        assert_echoes(&stream);
        for len in [0, 1232, 1452, 9000] {
            echo_datagram(&udp(net.client, origin), len);
        }
    }
    for outside in ["192.0.2.1", "192.0.2.200"] {
        assert!(
            net.client
                .run(&format!("ip route get {outside}"))
                .contains("dev server")
        );
    }
    for host in [net.client, net.server] {
        eventually(|| metric(host, "received_bytes_total") > 6_000_000);
        assert_eq!(metric(host, "addresses"), 2);
    }

    for pid in [server.0.id(), up.0.id()] {
        for task in fs::read_dir(format!("/proc/{pid}/task")).unwrap() {
            assert_eq!(capabilities(task.unwrap().file_name().to_str().unwrap()), 0);
        }
    }
    up.stop(Signal::SIGKILL);
    eventually(|| routes() == before);
}

#[test]
fn a_connection_outlives_a_restart_a_new_address_and_an_outage() {
    if !is_isolated() {
        return;
    }
    let net = Net::new();
    let mut server = net.serve(POOLS);
    let _up = net.up(net.client, "--route 198.51.100.0/24 2001:db8:2::/64");
    let streams = ORIGINS.map(|origin| connect(net.client, origin));
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        server.stop(signal);
        server = net.serve(POOLS);
        streams.iter().for_each(assert_echoes);
    }
    net.client
        .run("ip link set dev server down; ip -4 address flush dev server");
    thread::scope(|scope| {
        scope.spawn(|| streams.iter().for_each(assert_echoes));
        thread::sleep(Duration::from_millis(1500));
        net.client
            .run("ip address add 192.0.2.9/24 dev server; ip link set dev server up");
    });
}

#[test]
fn a_lan_works_behind_a_gateway_on_the_smallest_path() {
    if !is_isolated() {
        return;
    }
    let (net, lan) = (Net::new(), Host::new("lan"));
    lan.attach(net.client, "192.168.1", "fd00:1");
    net.client.forward();
    net.client.run("ip link set dev server mtu 1280");
    net.server.run("ip link set dev client mtu 1280");
    let _server = net.serve(POOLS);
    let _up = net.up(net.client, "--route default");
    let device = || net.client.run("ip link show sidekick0");
    eventually(|| device().contains("mtu 1280"));
    let unmasked = lan.enter(|| TcpStream::connect(ORIGINS[0]));
    assert_eq!(unmasked.unwrap_err().kind(), ErrorKind::HostUnreachable);

    net.client.run(
        "nft add table inet nat
        nft add chain inet nat out '{ type nat hook postrouting priority srcnat; }'
        nft add rule inet nat out oifname sidekick0 masquerade",
    );
    for origin in ORIGINS {
        echo_datagram(&udp(lan, origin), 1232);
        // Both ends begin with 1,500 bytes, so this needs an ICMP error to reach each.
        assert_echoes(&connect(lan, origin));
    }
}

#[test]
fn the_guard_closes_the_server_and_other_clients_unless_allowed() {
    if !is_isolated() {
        return;
    }
    let (net, other) = (Net::new(), Host::new("other"));
    other.attach(net.server, "203.0.113", "2001:db8:3");
    let mut server = net.serve(POOLS);
    let _ups = [net.client, other].map(|host| net.up(host, "--route default"));
    let address: IpAddr = udp(other, ORIGINS[0]).local_addr().unwrap().ip();
    let _listeners =
        [other, net.server].map(|host| host.enter(|| TcpListener::bind("[::]:7").unwrap()));
    let reach = |to: &str| {
        net.client
            .enter(|| TcpStream::connect(to).map_err(|error| error.kind()))
    };
    let neighbour = format!("{address}:7");
    for closed in [&neighbour, "10.77.0.1:7", "198.51.100.1:7"] {
        assert_eq!(reach(closed).unwrap_err(), ErrorKind::HostUnreachable);
    }
    assert_eq!(
        reach("[2001:db8:2::1]:7").unwrap_err(),
        ErrorKind::PermissionDenied
    );

    server.stop(Signal::SIGTERM);
    let _server = net.serve(&format!("{POOLS} --allow 10.77.0.0/24"));
    assert!(reach(&neighbour).is_ok());
    // Each of these flows comes from outside, and so to any worker's queue.
    for _ in 0..10 {
        connect(net.origin, &neighbour);
    }
}

#[test]
fn failures_of_the_ip_tunnel_name_the_cause_and_the_fix() {
    if !is_isolated() {
        return;
    }
    let net = Net::new();
    let up = |args: &str| net.up_command(net.client, args);
    fails(&mut up("--route default"), 7, "cannot reach", "server runs");
    fails(&mut up("--route all"), 2, "default", "--help");
    fails(
        &mut up("--route default --device lo"),
        45,
        "TUN",
        "--device",
    );
    let mut server = net.serve("");
    fails(&mut up("--route default"), 97, "501", "--pool");
    server.stop(Signal::SIGTERM);

    net.server.run("echo 0 >/proc/sys/net/ipv4/ip_forward");
    let args = "tunnel serve --listen 192.0.2.1:443 --token-file token --pool 10.77.0.0/30";
    let mut serve = net.server.sidekick(&net.site, args);
    let mut server = Running::start(serve.stdout(Stdio::piped()).stderr(Stdio::piped()));
    let first_line = |from: &mut dyn Read| BufReader::new(from).lines().next().unwrap().unwrap();
    first_line(server.0.stdout.as_mut().unwrap());
    assert!(first_line(server.0.stderr.as_mut().unwrap()).contains("net.ipv4.ip_forward=1"));
    fails(
        &mut up("--route 2001:db8:2::/64"),
        97,
        "no address",
        "--pool",
    );
    let _first = net.up(net.client, "--route 198.51.100.0/24");
    fails(
        &mut up("--route default"),
        97,
        "no address",
        "larger --pool",
    );

    let mut powerless = net.site.command("setpriv", "--bounding-set=-all");
    powerless.arg(env!("CARGO_BIN_EXE_sidekick"));
    powerless.args("tunnel up --tunnel https://192.0.2.1 --route default".split(' '));
    fails(&mut powerless, 45, "TUN device", "CAP_NET_ADMIN");
}

#[test]
fn a_standard_client_written_on_aioquic_gets_plain_datagrams() {
    if !is_isolated() {
        return;
    }
    let python = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("python/bin/python");
    assert!(python.exists(), "{python:?} is missing; run scripts/python");
    let net = Net::new();
    let _server = net.serve(POOLS);
    net.site
        .write("connect_udp.py", include_str!("connect_udp.py"));
    net.site.write("client.py", include_str!("connect_ip.py"));
    let mut client = net.site.command("nsenter", "--net=/run/netns/client");
    succeeds(
        client
            .arg(python)
            .args(["client.py", "192.0.2.1", "token", "198.51.100.2"]),
    );
}
