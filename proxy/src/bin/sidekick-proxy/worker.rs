//! The event loop of one interface: capture, parse, tell the gateway, inject.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use sidekick_proxy::{Gateway, InterfaceTotals};

use crate::clock::Clock;
use crate::config::Config;
use crate::counters::{self, Counters};
use crate::frame::{Link, Parser};
use crate::handler::{Handler, Outlet};
use crate::interest::Interest;
use crate::interface::{self, Watcher};
use crate::monitor::{Query, Snapshot};
use crate::packet::{BATCH, Capture, Fanouts, Injector, LANES};
use crate::stats::{CaptureStats, InterfaceStats, MalformedStats};

/// While frames come closer together than this, waking for each costs more than handling it.
const BUSY_SPACING: Duration = Duration::from_micros(100);
/// How long frames then gather between wake-ups: small beside a near round trip of 2 ms.
const NAP: Duration = Duration::from_micros(250);
/// Frames this close together keep a worker so busy that it had better wake less often still.
const HEAVY_SPACING: Duration = Duration::from_micros(10);
const LONG_NAP: Duration = Duration::from_micros(1500);
/// How often to ask the kernel about drops that a crowded ring did not announce.
const AUDIT_INTERVAL: Duration = Duration::from_millis(100);
/// Bounds the work between looks at the stop signal and the interface, under any load.
const BATCHES_PER_WAKEUP: usize = 128;

/// Owns all the state of its share of an interface, so that workers share nothing.
pub struct Worker {
    name: String,
    number: usize,
    control_port: u16,
    watcher: Watcher,
    capture: Capture,
    /// Absent where `/proc` is.
    counters: Option<Counters>,
    /// A reading that waits until the rings are empty.
    totals: Option<InterfaceTotals>,
    next_audit: Instant,
    handler: Handler,
    queries: Option<Receiver<Query>>,
}

/// How to wait for more frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pace {
    /// Wake on the first one.
    Quiet,
    /// Let them gather for so long, and timers with them.
    Busy(Duration),
    /// Some are waiting already.
    Behind,
}

#[derive(PartialEq, Eq)]
enum Wakeup {
    Work,
    Stop,
}

impl Worker {
    /// Opens the sockets, which needs CAP_NET_RAW. Nothing afterwards does.
    pub fn open_all(name: &str, control_port: u16, config: &Config) -> Result<Vec<Self>> {
        let mut fanouts = (config.workers > 1).then(Fanouts::default);
        (0..config.workers)
            .map(|number| Self::open(name, number, control_port, config, fanouts.as_mut()))
            .collect()
    }

    /// Has it answer `queries` as it runs.
    pub fn answer(&mut self, queries: Receiver<Query>) {
        self.queries = Some(queries);
    }

    /// Serves the interface until `stop` is readable.
    pub fn run(&mut self, stop: BorrowedFd<'_>) -> Result<()> {
        let outcome = self.serve(stop);
        outcome.with_context(|| format!("capture on {:?} failed", self.name))
    }

    pub fn stats(&self) -> InterfaceStats {
        InterfaceStats {
            name: self.name.clone(),
            worker: self.number,
            capture: self.handler.counts,
            malformed: self.handler.malformed,
            injection: self.handler.outlet.injector.stats(),
            gateway: self.handler.gateway.stats(),
        }
    }

    fn open(
        name: &str,
        number: usize,
        control_port: u16,
        config: &Config,
        fanouts: Option<&mut Fanouts>,
    ) -> Result<Self> {
        let watcher = Watcher::open().context("cannot watch for interface changes")?;
        let (index, clock) = (interface::index(name)?, Clock::new());
        let capture = Capture::open(index, fanouts).map_err(|error| explain(name, &error))?;
        let framing = capture.framing();
        let counters = Counters::open(framing.header_size()).inspect_err(|error| {
            let path = counters::PATH;
            log::warn!("cannot open {path}: {error}; endpoints will not hear of other traffic");
        });
        let gateway = Gateway::new(config.limits_of_a_worker(), clock.now())?;
        let handler = Handler {
            clock,
            parser: Parser::new(framing),
            gateway: gateway.with_segments(Link::segment),
            outlet: Outlet {
                injector: Injector::open(index, framing).map_err(|error| explain(name, &error))?,
                interest: Interest::new(config.all_udp),
            },
            counts: CaptureStats::default(),
            malformed: MalformedStats::default(),
        };
        let mut worker = Self {
            name: name.to_owned(),
            number,
            control_port,
            watcher,
            capture,
            counters: counters.ok(),
            totals: None,
            next_audit: handler.clock.now(),
            handler,
            queries: None,
        };
        worker.follow_interface()?;
        worker
            .update_filter()
            .map_err(|error| explain(name, &error))?;
        Ok(worker)
    }

    fn serve(&mut self, stop: BorrowedFd<'_>) -> io::Result<()> {
        let mut pace = Pace::Quiet;
        loop {
            let wakeup = self.wait(pace, stop)?;
            self.handler.counts.wakeups += 1;
            pace = self.drain()?;
            self.handler.outlet.injector.flush();
            self.answer_query();
            if wakeup == Wakeup::Stop {
                return Ok(());
            }
        }
    }

    fn wait(&mut self, pace: Pace, stop: BorrowedFd<'_>) -> io::Result<Wakeup> {
        let deadline = self.handler.gateway.poll_timeout();
        let deadline = deadline.map_or(self.next_audit, |due| due.min(self.next_audit));
        let remaining = deadline.saturating_duration_since(Instant::now());

        let mut events = [(); 2 + LANES].map(|()| PollFd::new(stop, PollFlags::POLLIN));
        let others = [self.watcher.as_fd()].into_iter();
        let mut count = 1;
        for descriptor in others.chain(self.capture.descriptors()) {
            events[count] = PollFd::new(descriptor, PollFlags::POLLIN);
            count += 1;
        }
        // Leaving the rings out also spares the forwarding core the cost of waking us.
        let (watched, timeout) = match pace {
            Pace::Quiet => (&mut events[..count], remaining),
            Pace::Busy(nap) => (&mut events[..2], nap),
            Pace::Behind => (&mut events[..2], Duration::ZERO),
        };
        match ppoll(watched, Some(timeout.into()), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }

        let [stop, changed, rings @ ..] =
            events.map(|fd| fd.revents().unwrap_or(PollFlags::empty()));
        if rings.iter().any(|ring| ring.contains(PollFlags::POLLERR)) {
            self.capture.clear_errors()?;
        }
        if !changed.is_empty() {
            self.watcher.clear();
            self.follow_interface()?;
        }
        Ok(if stop.is_empty() {
            Wakeup::Work
        } else {
            Wakeup::Stop
        })
    }

    /// Handles the waiting frames, and judges from their rate how to wait for more.
    fn drain(&mut self) -> io::Result<Pace> {
        let since = self.handler.clock.now();
        let mut frames = 0;
        for _ in 0..BATCHES_PER_WAKEUP {
            let batch = self.handle_batch()?;
            frames += batch;
            if batch < BATCH {
                return Ok(Pace::after(frames, self.handler.clock.now() - since));
            }
        }
        Ok(Pace::Behind)
    }

    /// Handles up to [`BATCH`] frames and the timers due by then, and returns how many frames.
    fn handle_batch(&mut self) -> io::Result<u32> {
        let started = self.handler.clock.read();
        if started >= self.next_audit || self.capture.is_crowded() {
            self.next_audit = started + AUDIT_INTERVAL;
            self.handler
                .outlet
                .interest
                .expire(self.handler.clock.now());
            let missed = self.capture.recover_from_drops()?;
            self.handler.handle_missed(missed);
        }
        // Read before the frames, the totals count none of a flow's that its session has not seen.
        if let Some(counters) = &mut self.counters
            && self.totals.is_none()
            && self.handler.gateway.wants_interface_totals(started)
        {
            self.totals = counters.read(started);
        }
        let frames = self.capture.read_batch(&mut self.handler);
        // Behind a backlog, time stays with the frames, lest a timer give up on one in the ring.
        if frames < BATCH {
            self.handler.clock.catch_up(started);
            if let Some(totals) = self.totals.take() {
                self.handler
                    .gateway
                    .handle_interface_totals(started, totals);
            }
        }
        self.handler.handle_timeout();
        // The filter has to pass a flow before its endpoint has the Offer.
        self.update_filter()?;
        self.handler.outlet.injector.flush_if_worth_a_call();
        Ok(frames)
    }

    fn update_filter(&mut self) -> io::Result<()> {
        let change = self.handler.outlet.interest.take_change();
        change.map_or(Ok(()), |selection| self.capture.select(selection))
    }

    fn answer_query(&self) {
        if let Some(Ok(query)) = self.queries.as_ref().map(Receiver::try_recv) {
            let sessions = self.handler.gateway.sessions().take(query.most_sessions);
            let (stats, sessions) = (self.stats(), sessions.collect());
            // The monitor may have given up waiting.
            let _ = query.reply.send(Snapshot { stats, sessions });
        }
    }

    /// Catches up with new addresses, or with a new interface under the same name, as after a
    /// PPP or VPN reconnection. While there is none, the sockets stay idle.
    fn follow_interface(&mut self) -> io::Result<()> {
        if let Ok(index) = interface::index(&self.name) {
            self.capture.follow(index)?;
            self.handler.outlet.injector.follow(index);
            if let Some(counters) = &mut self.counters {
                counters.follow(index);
            }
        }
        match interface::addresses(&self.name) {
            Ok(addresses) => {
                let with_port = |address| SocketAddr::new(address, self.control_port);
                let addresses: Vec<_> = addresses.into_iter().map(with_port).collect();
                self.handler.gateway.set_control_addresses(&addresses);
            }
            Err(error) => log::warn!("cannot read the addresses of {:?}: {error}", self.name),
        }
        Ok(())
    }
}

impl Pace {
    fn after(frames: u32, elapsed: Duration) -> Self {
        if elapsed < BUSY_SPACING * frames {
            // Over a shorter time than a nap, a burst would pass for a heavy load.
            let is_heavy = elapsed.max(NAP) < HEAVY_SPACING * frames;
            Self::Busy(if is_heavy { LONG_NAP } else { NAP })
        } else {
            Self::Quiet
        }
    }
}

fn explain(name: &str, error: &io::Error) -> anyhow::Error {
    let fix = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "; run as root, or grant the capability with `setcap cap_net_raw=ep sidekick-proxy` \
             (before Linux 5.17, cap_net_raw,cap_net_admin=ep)"
        }
        io::ErrorKind::OutOfMemory => "; free some memory for the capture rings",
        _ => "",
    };
    anyhow!("cannot capture on {name:?}: {error}{fix}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_closely_spaced_frames_are_left_to_gather() {
        assert_eq!(Pace::after(0, Duration::ZERO), Pace::Quiet);
        assert_eq!(Pace::after(1, Duration::from_millis(1)), Pace::Quiet);
        assert_eq!(Pace::after(1, NAP), Pace::Quiet);
        assert_eq!(Pace::after(10, NAP), Pace::Busy(NAP));
        assert_eq!(Pace::after(100, NAP), Pace::Busy(LONG_NAP));
    }
}
