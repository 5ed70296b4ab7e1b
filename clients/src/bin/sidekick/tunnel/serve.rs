//! `sidekick tunnel serve`.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Instant;

use mio::Waker;
use sidekick::Identity;
use sidekick::tunnel::{Guard, MAX_PACKET, Server};

use super::args::ServeArgs;
use super::steering::bind_workers;
use super::targets::{Pump, Targets};
use crate::failure::{Exit, Failure};
use crate::net::{Events, Socket};
use crate::{secret, serve};

/// Packets are steered by one byte.
const MAX_WORKERS: usize = 256;

/// What the workers share.
struct Crew<'a> {
    args: &'a ServeArgs,
    identity: Identity,
    token: String,
    stopped: AtomicBool,
    wakers: Vec<Arc<Waker>>,
}

/// Stops every worker when one of them ends, however it does.
struct Shift<'a>(&'a Crew<'a>);

pub fn run(args: &ServeArgs) -> Result<(), Failure> {
    let address = serve::address(&args.listen)?;
    let token = secret::read(&args.token_file, "token")?;
    let identity = serve::identity(args.cert.as_deref().zip(args.key.as_deref()), address)?;
    serve::allow_many_files();
    let cores = thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_WORKERS));
    let sockets = bind_workers(address, args.workers.unwrap_or(cores as u16));
    let sockets = sockets.map_err(|error| serve::cannot_listen(address, &error))?;
    let address = sockets[0].local_addr().map_err(Failure::system)?;

    let loops: Result<Vec<_>, _> = sockets.iter().map(|_| Events::new()).collect();
    let mut loops = loops.map_err(Failure::system)?;
    loops[0].catch_signals().map_err(Failure::system)?;
    let crew = &Crew {
        args,
        identity,
        token,
        stopped: AtomicBool::new(false),
        wakers: loops.iter().map(Events::waker).collect(),
    };
    serve::announce(args.cert.is_none(), address);
    thread::scope(|scope| {
        let start = |(socket, events)| {
            thread::Builder::new().spawn_scoped(scope, move || crew.work(socket, events))
        };
        let _shift = Shift(crew);
        let workers: Result<Vec<_>, _> = sockets.into_iter().zip(loops).map(start).collect();
        let workers = workers.map_err(Failure::system)?;
        workers
            .into_iter()
            .try_for_each(|worker| worker.join().expect("a worker does not panic"))
    })
}

impl Crew<'_> {
    fn work(&self, socket: UdpSocket, mut events: Events) -> Result<(), Failure> {
        let _shift = Shift(self);
        let mut socket = Socket::adopt(socket, &events).map_err(Failure::system)?;
        let targets = Targets::new(&events).map_err(Failure::system)?;
        let guard = Guard::new(self.args.allow.clone());
        let packet_size = self.args.mtu.unwrap_or(MAX_PACKET);
        let mut server = Server::new(&self.identity, &self.token, guard, packet_size, targets)
            .map_err(|error| {
                Failure::new(
                    Exit::OwnCertificate,
                    error,
                    "use an RSA or ECDSA certificate",
                )
            })?;
        server.set_ecn(!self.args.no_ecn);
        let mut pump = Pump::new();
        while !self.stopped.load(Ordering::Relaxed) {
            pump.turn(&events, &mut server);
            let deadline = socket.turn(&mut server);
            let at_once = pump.has_work(server.network()).then(Instant::now);
            if events
                .wait(at_once.or(deadline))
                .map_err(Failure::system)?
                .is_some()
            {
                break;
            }
        }
        server.close();
        socket.flush(&mut server, serve::GOODBYE);
        Ok(())
    }
}

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        self.0.stopped.store(true, Ordering::Relaxed);
        for waker in &self.0.wakers {
            // A worker that cannot be woken has already gone.
            let _ = waker.wake();
        }
    }
}
