//! `sidekick tunnel forward`: a tunnel for each local sender, all on one connection.

use std::io::{self, Write};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use sidekick::tunnel::{Client, Event, Handle, MAX_PACKET, Mode, Options, Target};
use sidekick::{Codepoint, Error, Route, Trust};

use super::args::ForwardArgs;
use crate::failure::{Exit, Failure};
use crate::fetch::{self, explain};
use crate::net::{Events, Inbox, Port, Socket};
use crate::report::StatsFile;
use crate::serve;

/// Local senders at once. One more displaces the one that has been quiet longest. It leaves room
/// under our server's 64 for tunnels that are closing.
const MAX_SENDERS: usize = 48;

/// The server's limit of 100 streams, less the same room.
const MAX_STREAMS: usize = 80;

/// How long datagrams are dropped after a failure, so that a dead server is not hammered.
const PAUSE: Duration = Duration::from_secs(1);

/// How long a server may take to answer while there is another to try.
const PATIENCE: Duration = Duration::from_secs(3);

struct Forwarder {
    port: Port,
    target: Target,
    trust: Trust,
    /// The one in use first.
    servers: Vec<(SocketAddr, Options)>,
    connection: Option<Connection>,
    paused_until: Instant,
}

struct Connection {
    client: Client,
    socket: Socket,
    /// The latest to have been active last.
    senders: Vec<(Route, Handle)>,
    /// The tunnel that proved the settings, until a sender takes it.
    spare: Option<Handle>,
    /// Since when no tunnel has opened, until one does.
    unproven: Option<Instant>,
}

pub fn run(args: &ForwardArgs) -> Result<(), Failure> {
    let stats_file = StatsFile::create(args.stats.as_deref())?;
    let mut events = Events::new().map_err(Failure::system)?;
    let mut forwarder = Forwarder::new(args, &events)?;
    events.catch_signals().map_err(Failure::system)?;
    forwarder.prove(&mut events)?;
    // A forwarder whose output is closed still forwards.
    let _ = writeln!(
        io::stdout(),
        "listening on udp://{}",
        forwarder.port.local()
    );
    let mut inbox = Inbox::new();
    loop {
        let more = forwarder.receive(&mut inbox, &events);
        let deadline = forwarder.turn().unwrap_or_else(|failure| {
            log::warn!("{failure}");
            None
        });
        if events
            .wait(more.then(Instant::now).or(deadline))
            .map_err(Failure::system)?
            .is_some()
        {
            let stats = forwarder
                .connection
                .as_ref()
                .map(|open| open.client.stats());
            return stats_file.write(serde_json::json!({ "tunnel": stats }));
        }
    }
}

impl Forwarder {
    fn new(args: &ForwardArgs, events: &Events) -> Result<Self, Failure> {
        let address = serve::address(&args.listen)?;
        let mut servers = fetch::resolve_tunnels(
            args.via.servers(Mode::Reliable, MAX_PACKET, !args.no_ecn)?,
            None,
        )?;
        for (_, options) in &mut servers {
            options.in_order = args.in_order;
        }
        let port = UdpSocket::bind(address).and_then(Port::new);
        let port = port.map_err(|error| serve::cannot_listen(address, &error))?;
        events.watch(&port).map_err(Failure::system)?;
        Ok(Self {
            port,
            target: args.target.clone(),
            trust: fetch::trust(args.insecure, args.cacert.as_deref())?,
            servers,
            connection: None,
            paused_until: Instant::now(),
        })
    }

    /// Opens a first tunnel, so that a wrong token or target is an error at the start.
    fn prove(&mut self, events: &mut Events) -> Result<(), Failure> {
        let mut failures = Vec::new();
        while failures.len() < self.servers.len() {
            match self.connect(events).and_then(|()| self.turn()) {
                Ok(_)
                    if self
                        .connection
                        .as_ref()
                        .is_some_and(|open| open.unproven.is_none()) =>
                {
                    return Ok(());
                }
                Ok(deadline) => {
                    if let Some(signal) = events.wait(deadline).map_err(Failure::system)? {
                        return Err(Failure::Signal(signal));
                    }
                }
                Err(failure) => failures.push(failure),
            }
        }
        Err(fetch::most_telling(failures).expect("there is at least one server"))
    }

    fn connect(&mut self, events: &Events) -> Result<(), Failure> {
        if self.connection.is_none() {
            let (peer, options) = self.servers[0].clone();
            let opened = Connection::open(peer, options, &self.trust, self.target.clone(), events);
            self.connection = Some(opened.inspect_err(|_| self.give_up())?);
        }
        Ok(())
    }

    fn give_up(&mut self) {
        self.connection = None;
        self.servers.rotate_left(1);
        self.paused_until = Instant::now() + PAUSE;
    }

    /// Takes datagrams from local senders, and returns whether more may be waiting.
    fn receive(&mut self, inbox: &mut Inbox, events: &Events) -> bool {
        let (now, mut arrived) = (Instant::now(), Vec::new());
        let more = self.port.receive(inbox, |route, ecn, payload| {
            arrived.push((route, ecn, payload.to_vec()))
        });
        if !arrived.is_empty()
            && now >= self.paused_until
            && let Err(failure) = self.connect(events)
        {
            log::warn!("{failure}");
        }
        if let Some(connection) = &mut self.connection {
            let most = MAX_SENDERS.min(MAX_STREAMS / usize::from(self.servers[0].1.streams));
            for (route, ecn, payload) in arrived {
                if let Some(tunnel) = connection.tunnel_for(
                    route,
                    most,
                    (now >= self.paused_until).then_some(&self.target),
                ) {
                    connection.client.send_marked(now, tunnel, ecn, &payload);
                }
            }
        }
        more.unwrap_or(true)
    }

    /// Does the work that is due, and returns when there will be more.
    fn turn(&mut self) -> Result<Option<Instant>, Failure> {
        let (server, has_rival) = (self.servers[0].0, self.servers.len() > 1);
        let Some(connection) = &mut self.connection else {
            return Ok(None);
        };
        let deadline = connection.socket.turn(&mut connection.client);
        let (now, mut error, mut stirred) = (Instant::now(), None, false);
        while let Some((tunnel, event, ecn)) = connection.client.poll_marked_event(now) {
            stirred |= !matches!(event, Event::Payload(_));
            error = connection
                .handle_event(&self.port, tunnel, event, ecn)
                .or(error);
        }
        let give_up = connection
            .unproven
            .filter(|_| has_rival)
            .map(|since| since + PATIENCE);
        let error = error.or(give_up.filter(|&due| due <= now).map(|_| Error::NoAnswer));
        let fault = connection
            .socket
            .take_fault()
            .map(|fault| explain::tunnel_socket(&fault, server));
        let is_lost = connection.client.is_closed() || connection.unproven.is_some();
        match (fault, error.map(|error| explain::tunnel(&error, server))) {
            (Some(failure), _) => Err(failure).inspect_err(|_| self.give_up()),
            (_, Some(failure)) if is_lost => Err(failure).inspect_err(|_| self.give_up()),
            (_, Some(failure)) => {
                log::warn!("{failure}");
                self.paused_until = now + PAUSE;
                Ok(Some(now))
            }
            // The server closes a connection that has no tunnels. The next datagram opens another.
            _ if connection.client.is_closed() => {
                self.connection = None;
                Ok(None)
            }
            _ => Ok(deadline
                .into_iter()
                .chain(give_up)
                .chain(stirred.then_some(now))
                .min()),
        }
    }
}

impl Connection {
    fn open(
        peer: SocketAddr,
        options: Options,
        trust: &Trust,
        target: Target,
        events: &Events,
    ) -> Result<Self, Failure> {
        let socket =
            Socket::call(peer, events).map_err(|error| explain::tunnel_socket(&error, peer))?;
        let (now, local) = (Instant::now(), socket.local());
        let mut client =
            Client::connect(now, Route { local, peer }, trust, options).map_err(|error| {
                Failure::new(Exit::Handshake, error, "check the tunnel's host name")
            })?;
        Ok(Self {
            spare: Some(client.open(target)),
            client,
            socket,
            senders: Vec::new(),
            unproven: Some(now),
        })
    }

    /// A sender's tunnel, or a new one to `target` if that is given.
    fn tunnel_for(&mut self, route: Route, most: usize, target: Option<&Target>) -> Option<Handle> {
        let tunnel = match self.senders.iter().rposition(|&(known, _)| known == route) {
            Some(place) => self.senders.remove(place).1,
            None => self
                .spare
                .take()
                .or_else(|| Some(self.client.open(target?.clone())))?,
        };
        if self.senders.len() >= most {
            self.client.close_tunnel(self.senders.remove(0).1);
        }
        self.senders.push((route, tunnel));
        Some(tunnel)
    }

    /// Returns a failure that the user should hear of.
    fn handle_event(
        &mut self,
        port: &Port,
        tunnel: Handle,
        event: Event,
        ecn: Codepoint,
    ) -> Option<Error> {
        let place = self.senders.iter().rposition(|&(_, known)| known == tunnel);
        match (event, place) {
            (Event::Opened, _) => self.unproven = None,
            (Event::Payload(payload), Some(place)) => {
                self.senders[place..].rotate_left(1);
                let (route, _) = self.senders.last()?;
                if let Err(error) = port.send(*route, ecn, &payload) {
                    log::debug!("cannot send to {}: {error}", route.peer);
                }
            }
            (Event::Closed(error), _) => {
                self.senders.retain(|&(_, known)| known != tunnel);
                self.spare.take_if(|spare| *spare == tunnel);
                if !matches!(error, Error::TunnelEnded) || self.unproven.is_some() {
                    return Some(error);
                }
                log::info!("tunnel: {error}");
            }
            _ => {}
        }
        None
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.client.close();
        self.socket.flush(&mut self.client, serve::GOODBYE);
    }
}
