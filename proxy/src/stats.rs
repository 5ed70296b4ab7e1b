//! The counters, and the two forms in which they are reported.

use std::fmt;

use serde::Serialize;

use crate::frame::Malformed;
use crate::gateway::{SessionView, Stats};

/// Everything counted. It serialises to the `--stats` file and displays as the summary line.
#[derive(Debug, Serialize)]
pub struct Report {
    pub interfaces: Vec<InterfaceStats>,
}

#[derive(Debug, Default, Serialize)]
pub struct InterfaceStats {
    pub name: String,
    /// Which of the interface's workers counted these.
    pub worker: usize,
    pub capture: CaptureStats,
    pub malformed: MalformedStats,
    pub injection: InjectionStats,
    pub gateway: Stats,
}

/// A copy of one worker's state, for the monitor.
pub struct Snapshot {
    pub stats: InterfaceStats,
    pub sessions: Vec<SessionView>,
    /// Those that have ended since the last query for them.
    pub ended: Vec<SessionView>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct CaptureStats {
    /// Frames read from the rings.
    pub frames: u64,
    /// Datagrams that arrived on the interface.
    pub from_endpoint: u64,
    /// Datagrams that left by it, not counting ours.
    pub to_endpoint: u64,
    /// GSO and GRO frames split into datagrams.
    pub split_frames: u64,
    /// IP fragments taken for reassembly that did not complete a datagram.
    pub fragments: u64,
    /// Frames that crossed the interface unread.
    pub missed: u64,
    /// Times that the gateway was told of missed frames.
    pub gaps: u64,
    /// Times that the worker woke.
    pub wakeups: u64,
}

/// One counter for each kind of [`Malformed`].
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct MalformedStats {
    link: u64,
    ip: u64,
    fragment: u64,
    not_udp: u64,
    udp: u64,
    offload: u64,
}

/// What became of each datagram that the gateway asked to send.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct InjectionStats {
    pub sent: u64,
    pub queue_full: u64,
    pub interface_down: u64,
    pub too_large: u64,
    pub other_error: u64,
}

impl MalformedStats {
    pub fn count(&mut self, cause: Malformed) {
        *match cause {
            Malformed::Link => &mut self.link,
            Malformed::Ip => &mut self.ip,
            Malformed::Fragment => &mut self.fragment,
            Malformed::NotUdp => &mut self.not_udp,
            Malformed::Udp => &mut self.udp,
            Malformed::Offload => &mut self.offload,
        } += 1;
    }

    /// Leaves out `not_udp`: those frames are well formed, but the kernel filter cannot exclude them.
    fn total(&self) -> u64 {
        self.link + self.ip + self.fragment + self.udp + self.offload
    }
}

impl InjectionStats {
    pub fn failed(&self) -> u64 {
        self.queue_full + self.interface_down + self.too_large + self.other_error
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sum = |counter: fn(&InterfaceStats) -> u64| -> u64 {
            self.interfaces.iter().map(counter).sum()
        };
        write!(
            f,
            "sessions={} reports={} repairs={} rejected={} from_endpoint={} to_endpoint={} \
             malformed={} missed={} injected={} not_injected={}",
            sum(|each| each.gateway.sessions_opened),
            sum(|each| each.gateway.totals.reports),
            sum(|each| each.gateway.totals.repairs),
            sum(|each| each.gateway.rejected.values().sum()),
            sum(|each| each.capture.from_endpoint),
            sum(|each| each.capture.to_endpoint),
            sum(|each| each.malformed.total()),
            sum(|each| each.capture.missed),
            sum(|each| each.injection.sent),
            sum(|each| each.injection.failed()),
        )
    }
}
