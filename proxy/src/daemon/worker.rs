//! The event loop of one interface: capture, parse, tell the gateway, inject.

use std::io;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use sidekick_protocol::proxy::InterfaceTotals;

use super::handler::{Handler, Output};
use crate::capture::interface::{self, Watcher};
use crate::capture::{Capture, Clock, Fanouts, FlowSelector, Injector, MAX_RINGS, TotalsReader};
use crate::config::Config;
use crate::frame::{Link, Parser};
use crate::gateway::Gateway;
use crate::memory::WorkerMemory;
use crate::monitor::Query;
use crate::stats::{CaptureStats, InterfaceStats, MalformedStats, Snapshot};

/// While frames come closer together than this, waking for each costs more than handling it.
const BUSY_SPACING: Duration = Duration::from_micros(100);
/// How long frames then gather between wake-ups: small beside a near round trip of 2 ms.
const COALESCING: Duration = Duration::from_micros(250);
/// While frames come closer together than this, a longer wait between wake-ups saves more CPU.
const HEAVY_SPACING: Duration = Duration::from_micros(10);
const LONG_COALESCING: Duration = Duration::from_micros(1500);
/// How often to ask the kernel about drops while no ring is above its watermark.
const DROP_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Bounds the work between looks at the stop signal and the interface, under any load.
const BATCHES_PER_WAKEUP: usize = 128;

/// Owns all the state of its share of an interface, so that workers share nothing.
pub struct Worker {
    name: String,
    number: usize,
    control_port: u16,
    watcher: Watcher,
    capture: Capture,
    /// Absent where `/proc` is missing.
    totals_reader: Option<TotalsReader>,
    /// A reading that waits until the rings are empty.
    totals: Option<InterfaceTotals>,
    next_drop_check: Instant,
    handler: Handler,
    /// The monitor's, if there is one.
    pub queries: Option<Receiver<Query>>,
}

/// How to wait for more frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PollMode {
    /// Wake on the first one.
    OnArrival,
    /// Wake after this time, as with interrupt coalescing. Timers wait too.
    Coalesce(Duration),
    /// Do not wait, since the rings still hold frames.
    Backlogged,
}

impl Worker {
    pub fn stats(&self) -> InterfaceStats {
        InterfaceStats {
            name: self.name.clone(),
            worker: self.number,
            capture: self.handler.counts,
            malformed: self.handler.malformed,
            injection: self.handler.output.injector.stats(),
            gateway: self.handler.gateway.stats(),
        }
    }

    /// Opens the sockets, which needs CAP_NET_RAW. Nothing afterwards does.
    pub fn open(
        name: &str,
        number: usize,
        control_port: u16,
        config: &Config,
        memory: WorkerMemory,
        fanouts: Option<&mut Fanouts>,
    ) -> Result<Self> {
        let watcher = Watcher::open().context("cannot watch for interface changes")?;
        let (index, clock) = (interface::index(name)?, Clock::new());
        let explain = |error| explain(name, &error);
        if memory.limits.cache_bytes < config.limits.cache_bytes / config.workers {
            let (cache, sessions) = (memory.limits.cache_bytes, memory.limits.sessions);
            log::info!("{name}: memory allows {cache} bytes of cache and {sessions} sessions");
        }
        let capture = Capture::open(index, memory.ring_bytes, fanouts).map_err(explain)?;
        let framing = capture.framing();
        let gateway = Gateway::new(memory.limits, clock.now())?;
        let handler = Handler {
            clock,
            parser: Parser::new(framing),
            gateway: gateway.with_segments(Link::segment),
            output: Output {
                injector: Injector::open(index, framing).map_err(explain)?,
                selector: FlowSelector::new(config.all_udp),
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
            totals_reader: TotalsReader::open(framing.header_size()),
            totals: None,
            next_drop_check: handler.clock.now(),
            handler,
            queries: None,
        };
        worker.follow_interface()?;
        worker.update_filter().map_err(explain)?;
        Ok(worker)
    }

    /// Serves the interface until `stop` is readable.
    pub fn run(&mut self, stop: BorrowedFd<'_>) -> io::Result<()> {
        let mut mode = PollMode::OnArrival;
        loop {
            let wakeup = self.wait(mode, stop)?;
            self.handler.counts.wakeups += 1;
            mode = self.drain()?;
            self.handler.output.injector.flush();
            self.answer_query();
            if wakeup.is_break() {
                return Ok(());
            }
        }
    }

    fn wait(&mut self, mode: PollMode, stop: BorrowedFd<'_>) -> io::Result<ControlFlow<()>> {
        let deadline = self.handler.gateway.poll_timeout();
        let deadline = deadline.map_or(self.next_drop_check, |due| due.min(self.next_drop_check));
        let remaining = deadline.saturating_duration_since(Instant::now());

        let mut events = [(); 2 + MAX_RINGS].map(|()| PollFd::new(stop, PollFlags::POLLIN));
        let others = [self.watcher.as_fd()].into_iter();
        let mut count = 1;
        for descriptor in others.chain(self.capture.descriptors()) {
            events[count] = PollFd::new(descriptor, PollFlags::POLLIN);
            count += 1;
        }
        // Leaving the rings out also spares the forwarding core the cost of waking us.
        let (watched, timeout) = match mode {
            PollMode::OnArrival => (&mut events[..count], remaining),
            PollMode::Coalesce(time) => (&mut events[..2], time),
            PollMode::Backlogged => (&mut events[..2], Duration::ZERO),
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
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        })
    }

    /// Handles the waiting frames, and judges from their rate how to wait for more.
    fn drain(&mut self) -> io::Result<PollMode> {
        let since = self.handler.clock.now();
        let mut frames = 0;
        for _ in 0..BATCHES_PER_WAKEUP {
            let batch = self.handle_batch()?;
            frames += batch;
            if batch < self.capture.batch() {
                return Ok(PollMode::after(frames, self.handler.clock.now() - since));
            }
        }
        Ok(PollMode::Backlogged)
    }

    /// Handles up to a batch of frames and the timers due by then, and returns how many frames.
    fn handle_batch(&mut self) -> io::Result<u32> {
        let started = self.handler.clock.read();
        if started >= self.next_drop_check || self.capture.is_above_watermark() {
            self.next_drop_check = started + DROP_CHECK_INTERVAL;
            let now = self.handler.clock.now();
            self.handler.output.selector.expire(now);
            let missed = self.capture.recover_from_drops()?;
            self.handler.handle_missed(missed);
        }
        // The totals are read first, so that they count no packet that its session has not seen.
        if let Some(totals_reader) = &mut self.totals_reader
            && self.totals.is_none()
            && self.handler.gateway.wants_interface_totals(started)
        {
            self.totals = totals_reader.read(started);
        }
        let frames = self.capture.read_batch(&mut self.handler);
        // With a backlog the clock stays at the last frame, so that no timer expires for a packet
        // that is still in the ring.
        if frames < self.capture.batch() {
            self.handler.clock.catch_up(started);
            if let Some(totals) = self.totals.take() {
                let gateway = &mut self.handler.gateway;
                gateway.handle_interface_totals(started, totals);
            }
        }
        self.handler.handle_timeout();
        // The filter has to pass a flow before its endpoint has the Offer.
        self.update_filter()?;
        self.handler.output.injector.flush_if_full_batch();
        Ok(frames)
    }

    fn update_filter(&mut self) -> io::Result<()> {
        let change = self.handler.output.selector.take_change();
        change.map_or(Ok(()), |selection| self.capture.select(selection))
    }

    fn answer_query(&mut self) {
        if let Some(Ok(query)) = self.queries.as_ref().map(Receiver::try_recv) {
            let sessions = self.handler.gateway.sessions().take(query.most_sessions);
            let (stats, sessions) = (self.stats(), sessions.collect());
            let ended = query.takes_ended.then(|| self.handler.gateway.take_ended());
            let ended = ended.unwrap_or_default();
            // The monitor may have given up waiting.
            let _ = query.reply.send(Snapshot {
                stats,
                sessions,
                ended,
            });
        }
    }

    /// Catches up with new addresses, or with a new interface under the same name, as after a
    /// PPP or VPN reconnection. While there is none, the sockets stay idle.
    fn follow_interface(&mut self) -> io::Result<()> {
        if let Ok(index) = interface::index(&self.name) {
            self.capture.follow(index)?;
            self.handler.output.injector.follow(index);
            if let Some(totals_reader) = &mut self.totals_reader {
                totals_reader.follow(index);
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

impl PollMode {
    fn after(frames: u32, elapsed: Duration) -> Self {
        if elapsed < BUSY_SPACING * frames {
            // The rate is taken over at least one wait, so that a burst does not count as heavy load.
            let is_heavy = elapsed.max(COALESCING) < HEAVY_SPACING * frames;
            Self::Coalesce(if is_heavy {
                LONG_COALESCING
            } else {
                COALESCING
            })
        } else {
            Self::OnArrival
        }
    }
}

fn explain(name: &str, error: &io::Error) -> anyhow::Error {
    let fix = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "; run as root, or grant the capability with `setcap cap_net_raw=ep sidekick-proxy` \
             (before Linux 5.17, cap_net_raw,cap_net_admin=ep)"
        }
        io::ErrorKind::OutOfMemory => "; free some memory, or give a smaller --memory",
        _ => "",
    };
    anyhow!("cannot capture on {name:?}: {error}{fix}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_closely_spaced_frames_are_left_to_gather() {
        assert_eq!(PollMode::after(0, Duration::ZERO), PollMode::OnArrival);
        assert_eq!(
            PollMode::after(1, Duration::from_millis(1)),
            PollMode::OnArrival
        );
        assert_eq!(PollMode::after(1, COALESCING), PollMode::OnArrival);
        assert_eq!(
            PollMode::after(10, COALESCING),
            PollMode::Coalesce(COALESCING)
        );
        assert_eq!(
            PollMode::after(100, COALESCING),
            PollMode::Coalesce(LONG_COALESCING)
        );
    }
}
