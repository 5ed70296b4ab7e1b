//! The tunnel's server, or its client, against a peer that writes anything. The network is a mock.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Instant;

use etherparse::IpSlice;
use sidekick::tunnel::{
    Client, Event, Guard, Handle, IpNet, Lease, MAX_PACKET, Mode, Network, Options, Pool, Server,
    TunnelId,
};
use sidekick::{Codepoint, Endpoint, Trust};

use crate::input::{Step, script};
use crate::peer::{IDENTITY, Peer, ROUTE, Subject, start_clock};

const OWN: [IpAddr; 1] = [IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1))];
const POOLS: [&str; 2] = ["10.77.0.0/29", "fd77::/125"];

/// Returns how many payloads came out of the tunnel.
pub fn run(input: &[u8]) -> usize {
    let (mut settings, steps) = script(input);
    let ([is_client], now) = (settings.flags(), start_clock());
    if is_client {
        let mut client = Application::new(now, settings);
        Peer::server(now).play(&mut client, steps);
        return client.payloads;
    }
    let network = Mock::default();
    let server = Server::new(&IDENTITY, "token", Guard::default(), MAX_PACKET, network);
    let mut server = server.expect("the settings are valid");
    server.set_pool(&Pool::new(&pools()).expect("the ranges are valid"));
    Peer::client(now).play(&mut server, steps);
    assert!(server.network().sockets.is_empty(), "a socket is left open");
    server.network().payloads
}

fn pools() -> [IpNet; 2] {
    POOLS.map(|range| range.parse().expect("it is a range"))
}

/// Sends nothing, and checks that the server would send only where it may.
#[derive(Default)]
struct Mock {
    lookups: Vec<TunnelId>,
    sockets: BTreeSet<TunnelId>,
    payloads: usize,
}

impl Network for Mock {
    fn resolve(&mut self, tunnel: TunnelId, _: &str) -> io::Result<()> {
        self.lookups.push(tunnel);
        Ok(())
    }

    fn own_addresses(&mut self) -> io::Result<Vec<IpAddr>> {
        Ok(OWN.into())
    }

    fn connect(&mut self, tunnel: TunnelId, target: SocketAddr) -> io::Result<()> {
        assert!(Guard::default().permits(target.ip(), &OWN));
        self.sockets.insert(tunnel);
        Ok(())
    }

    fn send(&mut self, _: TunnelId, _: &[u8]) {
        self.payloads += 1;
    }

    fn send_packet(&mut self, packet: &[u8]) {
        let ip = IpSlice::from_slice(packet).expect("only sound packets are routed");
        assert!(pools().iter().any(|pool| pool.contains(&ip.source_addr())));
        assert!(Guard::default().permits(ip.destination_addr(), &OWN));
        self.payloads += 1;
    }

    fn disconnect(&mut self, tunnel: TunnelId) {
        self.sockets.remove(&tunnel);
    }
}

impl Subject for Server<Mock> {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        self
    }

    fn act(&mut self, now: Instant, mut step: Step) {
        let socket = self.network().sockets.first().copied();
        match (step.byte() % 4, socket) {
            (0, _) => {
                let (count, packet) = padded(step);
                for _ in 0..count {
                    self.handle_packet(now, &packet);
                }
            }
            (1, _) => {
                let found = [step.array::<4>().into(), step.array::<16>().into()];
                if let Some(tunnel) = self.network().lookups.pop() {
                    self.handle_resolved(tunnel, &found);
                }
            }
            (2, Some(tunnel)) => {
                let (ecn, (count, payload)) = (Codepoint::from_bits(step.byte()), padded(step));
                (0..count).for_each(|_| self.handle_marked_reply(now, tunnel, ecn, &payload));
            }
            (_, Some(tunnel)) => self.handle_unreachable(tunnel),
            (_, None) => {}
        }
    }
}

struct Application {
    client: Client,
    tunnel: Handle,
    payloads: usize,
}

impl Application {
    fn new(now: Instant, mut choices: Step) -> Self {
        let modes = [Mode::Reliable, Mode::Tecc, Mode::Datagram, Mode::Stream];
        let mut options = Options::new("localhost", choices.choose(&modes));
        let [is_ip, in_order, coded, has_streams] = choices.flags();
        (options.in_order, options.coded) = (in_order, coded);
        if has_streams && options.mode == Mode::Stream {
            options.streams = 3;
        }
        let client = Client::connect(now, ROUTE, &Trust::anyone(), options);
        let mut client = client.expect("the settings are valid");
        let tunnel = match is_ip {
            true => client.open_ip(&Lease::new(true, true)),
            false => client.open("origin.example:443".parse().expect("it is a target")),
        };
        Self {
            client,
            tunnel,
            payloads: 0,
        }
    }
}

impl Subject for Application {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        &mut self.client
    }

    fn act(&mut self, now: Instant, mut step: Step) {
        let (ecn, (count, payload)) = (Codepoint::from_bits(step.byte()), padded(step));
        (0..count).for_each(|_| self.client.send_marked(now, self.tunnel, ecn, &payload));
    }

    fn poll(&mut self, now: Instant) {
        while let Some((_, event)) = self.client.poll_event(now) {
            self.payloads += usize::from(matches!(event, Event::Payload(_)));
        }
    }
}

/// How often to send a payload, and the payload with up to 2 kB of zeros after it.
fn padded(mut step: Step) -> (u8, Vec<u8>) {
    let (count, padding) = (step.byte() % 32, 8 * usize::from(step.byte()));
    (count, [step.rest(), &vec![0; padding]].concat())
}
