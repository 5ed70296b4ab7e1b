//! What each client's sessions have done over the last minutes, in bounded memory.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use sidekick_protocol::proxy::{Flow, SessionStats};
use sidekick_protocol::{Diagnosis, Rejected};

use crate::gateway::SessionView;
use crate::stats::{InterfaceStats, Snapshot};

pub const INTERVAL: Duration = Duration::from_secs(2);
/// Five minutes of them.
pub const SAMPLES: usize = 150;
/// Past this many, a new client takes the place of one that has no session left.
pub const MAX_CLIENTS: usize = 64;
const MAX_FLOWS: usize = 8;

#[derive(Default)]
pub struct History {
    /// By interface and address.
    pub clients: BTreeMap<(String, IpAddr), Client>,
    /// The counts of each worker's sessions at the last sample.
    counted: HashMap<(usize, Flow), SessionStats>,
    /// The total of each of [`WARNINGS`], and the samples since it last rose.
    warnings: [(u64, usize); WARNINGS.len()],
}

#[derive(Default)]
pub struct Client {
    /// Oldest first.
    pub samples: VecDeque<Sample>,
    /// The flows that were seen last, oldest first.
    pub flows: VecDeque<FlowState>,
    /// Samples since it last had a session.
    absent: usize,
}

/// The packets of one interval, on their way to the client.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    pub forwarded: u32,
    pub lost: u32,
    pub repairs: u32,
    pub symbols: u32,
    /// The longest of its sessions' round trips, in milliseconds.
    pub round_trip: Option<f32>,
}

pub struct FlowState {
    pub port: u16,
    pub peer: SocketAddr,
    pub diagnosis: Diagnosis,
    pub has_ended: bool,
}

/// Why flows may get no session or lose their help, and the counter that shows it.
type Warning = (&'static str, fn(&InterfaceStats) -> u64);

const WARNINGS: [Warning; 4] = [
    (
        "Some clients were refused, because a limit on sessions was reached. Raise it under \
         [limits], or give the proxy more memory.",
        |stats| rejected(stats, Rejected::OverLimit),
    ),
    (
        "Some messages were dropped, because they came faster than [limits] allows.",
        |stats| rejected(stats, Rejected::Throttled),
    ),
    (
        "Some packets passed unseen, because the proxy was short of CPU time or of memory for its \
         rings.",
        |stats| stats.capture.missed,
    ),
    (
        "Some repairs or messages could not be sent on the interface. The metrics give the cause.",
        |stats| stats.injection.failed(),
    ),
];

fn rejected(stats: &InterfaceStats, cause: Rejected) -> u64 {
    stats.gateway.rejected.get(&cause).copied().unwrap_or(0)
}

impl History {
    /// Ends an interval, with a snapshot of every worker.
    pub fn sample(&mut self, snapshots: &[Snapshot]) {
        self.clients.retain(|_, client| client.begin_interval());
        let mut before = std::mem::take(&mut self.counted);
        for (worker, snapshot) in snapshots.iter().enumerate() {
            // A flow can have both an ended session and a new one, so the ended ones go first.
            let ended = snapshot.ended.iter().map(|session| (session, true));
            let open = snapshot.sessions.iter().map(|session| (session, false));
            for (session, has_ended) in ended.chain(open) {
                let key = (worker, session.flow);
                let counted = before.remove(&key).unwrap_or_default();
                if !has_ended {
                    self.counted.insert(key, session.counts);
                }
                if let Some(client) = self.client(&snapshot.stats.name, session.flow.endpoint.ip())
                {
                    client.add(session, &counted, has_ended);
                }
            }
        }
        for ((_, count), (total, age)) in WARNINGS.iter().zip(&mut self.warnings) {
            let now = snapshots.iter().map(|each| count(&each.stats)).sum();
            *age = if now > *total {
                0
            } else {
                age.saturating_add(1)
            };
            *total = now;
        }
    }

    /// The warnings whose counters have risen within the history.
    pub fn warnings(&self) -> impl Iterator<Item = &'static str> {
        let all = WARNINGS.iter().zip(self.warnings);
        let recent = all.filter(|&(_, (total, age))| total > 0 && age < SAMPLES);
        recent.map(|((text, _), _)| *text)
    }

    fn client(&mut self, interface: &str, address: IpAddr) -> Option<&mut Client> {
        let key = (interface.to_owned(), address);
        if !self.clients.contains_key(&key) && self.clients.len() >= MAX_CLIENTS {
            // A client that had a session at the last sample may yet be listed in this one.
            let gone = self.clients.iter().filter(|(_, client)| client.absent > 1);
            let oldest = gone.max_by_key(|(_, client)| client.absent)?.0.clone();
            self.clients.remove(&oldest);
        }
        Some(self.clients.entry(key).or_default())
    }
}

impl Client {
    /// Returns whether it has had a session within the history.
    fn begin_interval(&mut self) -> bool {
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample::default());
        self.flows.iter_mut().for_each(|flow| flow.has_ended = true);
        self.absent += 1;
        self.absent < SAMPLES
    }

    fn add(&mut self, session: &SessionView, counted: &SessionStats, has_ended: bool) {
        self.absent = 0;
        if self.samples.is_empty() {
            self.samples.push_back(Sample::default());
        }
        let sample = self.samples.back_mut().expect("there is one now");
        let add = |sum: &mut u32, count: fn(&SessionStats) -> u64| {
            let new = count(&session.counts).saturating_sub(count(counted));
            *sum = sum.saturating_add(new.try_into().unwrap_or(u32::MAX));
        };
        add(&mut sample.forwarded, |counts| counts.packets_to_endpoint);
        add(&mut sample.lost, |counts| counts.losses);
        add(&mut sample.repairs, |counts| counts.repairs);
        add(&mut sample.symbols, |counts| counts.symbols);
        if let Some(time) = session.latest_round_trip.or(session.round_trip) {
            let milliseconds = 1e3 * time.as_secs_f32();
            sample.round_trip = Some(sample.round_trip.unwrap_or(0.0).max(milliseconds));
        }

        let (port, peer) = (session.flow.endpoint.port(), session.flow.peer);
        self.flows
            .retain(|flow| (flow.port, flow.peer) != (port, peer));
        if self.flows.len() == MAX_FLOWS {
            self.flows.pop_front();
        }
        self.flows.push_back(FlowState {
            port,
            peer,
            diagnosis: session.diagnosis(),
            has_ended,
        });
    }
}

#[cfg(test)]
mod tests;
