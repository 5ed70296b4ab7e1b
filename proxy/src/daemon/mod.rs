//! The life of the process: open everything, drop privilege, run the workers, report.

mod handler;
mod privilege;
mod worker;

use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::path::Path;
use std::thread;

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::EventFd;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use socket2::{Domain, Socket, Type};

use crate::capture::{self, Fanouts};
use crate::config::Config;
use crate::memory::WorkerMemory;
use crate::monitor::Monitor;
use crate::stats::{InterfaceStats, Report};
use worker::Worker;

/// Runs the proxy until SIGINT or SIGTERM, and gives `announce` a line when it is ready and another
/// when it has stopped.
///
/// It blocks those signals and drops all privilege, so call it before starting any thread.
pub fn run(config: &Config, mut announce: impl FnMut(&str)) -> Result<()> {
    let signals = catch_signals().context("cannot catch signals")?;
    config.check()?;
    let memory = WorkerMemory::of(config)?;
    let (_control, port) = open_control_port(config.control_port.unwrap_or(0))?;
    let mut monitor = config.metrics.map(Monitor::open).transpose()?;
    let mut workers = Vec::new();
    for name in &config.interfaces {
        let mut fanouts = (config.workers > 1).then(Fanouts::default);
        for number in 0..config.workers {
            let mut worker = Worker::open(name, number, port, config, memory, fanouts.as_mut())?;
            worker.queries = monitor.as_mut().map(Monitor::add_worker);
            workers.push(worker);
        }
    }
    let names = config.interfaces.join(", ");
    let mut ready = format!("ready on {names}, control port {port}");
    if let Some(monitor) = &monitor {
        ready += &format!(", metrics on {}", monitor.address()?);
    }
    let stats_file = config.stats.as_deref().map(open_stats).transpose()?;
    privilege::drop_all().context("cannot drop privilege")?;

    if !capture::kernel_describes_udp_offload() {
        log::warn!(
            "before Linux 6.2, flows that cross as UDP GSO or GRO frames get no help; to split \
             them, run: ethtool -K INTERFACE tx-udp-segmentation off tx-gso-list off"
        );
    }
    announce(&ready);
    let ended = supervise(workers, monitor, &signals)?;
    let (interfaces, outcomes): (_, Vec<_>) = ended.into_iter().unzip();

    let report = Report { interfaces };
    announce(&format!("stopped: {report}"));
    if let Some(file) = stats_file {
        write_stats(file, &report).context("cannot write the --stats file")?;
    }
    outcomes.into_iter().collect()
}

/// Checks the interfaces, and that the workers fit in the memory, without starting anything.
pub fn check(config: &Config) -> Result<()> {
    config.check()?;
    WorkerMemory::of(config).map(drop)
}

/// Threads inherit the mask, so from here on the signals arrive only through the descriptor.
fn catch_signals() -> nix::Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    SignalFd::new(&signals)
}

/// Holds a UDP port so that the kernel answers messages sent to it with no ICMP error.
/// The socket discards them all: the workers see them by capture, like any other datagram.
fn open_control_port(port: u16) -> Result<(Socket, u16)> {
    let open = || -> io::Result<(Socket, u16)> {
        let (socket, any): (_, IpAddr) = match Socket::new(Domain::IPV6, Type::DGRAM, None) {
            Ok(socket) => {
                socket.set_only_v6(false)?;
                (socket, Ipv6Addr::UNSPECIFIED.into())
            }
            Err(_) => (Socket::new(Domain::IPV4, Type::DGRAM, None)?, [0; 4].into()),
        };
        capture::filter::refuse_all(&socket)?;
        socket.bind(&SocketAddr::new(any, port).into())?;
        let bound = socket.local_addr()?.as_socket();
        Ok((socket, bound.map_or(port, |address| address.port())))
    };
    open().map_err(|error| {
        anyhow!("cannot bind UDP port {port}: {error}; choose another with --control-port")
    })
}

/// Opens the file before privilege is dropped. Its old contents stay until the proxy stops.
fn open_stats(path: &Path) -> Result<File> {
    let file = File::options().append(true).create(true).open(path);
    file.map_err(|error| anyhow!("cannot open {path:?}: {error}; give --stats a writable file"))
}

fn write_stats(mut file: File, report: &Report) -> Result<()> {
    let json = serde_json::to_string_pretty(report)?;
    if file.metadata()?.is_file() {
        file.set_len(0)?;
    }
    Ok(writeln!(file, "{json}")?)
}

/// Runs each worker on a thread of its own until a signal comes or one of them ends.
fn supervise(
    workers: Vec<Worker>,
    monitor: Option<Monitor>,
    signals: &SignalFd,
) -> Result<Vec<(InterfaceStats, Result<()>)>> {
    let stop = &EventFd::new()?;
    thread::scope(|scope| {
        let guard = StopOnDrop(stop);
        if let Some(monitor) = monitor {
            let thread =
                thread::Builder::new().spawn_scoped(scope, move || monitor.run(stop.as_fd()));
            thread.context("cannot start a thread")?;
        }
        let mut threads = Vec::new();
        for mut worker in workers {
            let thread = thread::Builder::new().spawn_scoped(scope, move || {
                let _guard = StopOnDrop(stop);
                let (outcome, stats) = (worker.run(stop.as_fd()), worker.stats());
                let outcome =
                    outcome.with_context(|| format!("capture on {:?} failed", stats.name));
                (stats, outcome)
            });
            threads.push(thread.context("cannot start a thread")?);
        }
        let mut events =
            [signals.as_fd(), stop.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        while poll(&mut events, PollTimeout::NONE) == Err(Errno::EINTR) {}
        drop(guard);
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| anyhow!("a worker panicked")))
            .collect()
    })
}

/// Tells every thread to finish when this one does, even by a panic.
struct StopOnDrop<'a>(&'a EventFd);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        // The write fails only if the counter is full, which also means "stop".
        let _ = self.0.write(1);
    }
}
