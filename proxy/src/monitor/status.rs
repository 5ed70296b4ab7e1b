//! The sessions at present, for people and for scripts.

use std::net::SocketAddr;

use serde::Serialize;
use sidekick_protocol::proxy::SessionStats;

use crate::stats::Snapshot;

const COLUMNS: [&str; 9] = [
    "INTERFACE",
    "ENDPOINT",
    "PEER",
    "RTT",
    "UP",
    "DOWN",
    "LOSS",
    "REPAIRS",
    "QUACKS",
];

#[derive(Serialize)]
struct Status<'a> {
    /// Includes the sessions that are not listed.
    total: usize,
    sessions: Vec<Row<'a>>,
}

#[derive(Serialize)]
struct Row<'a> {
    interface: &'a str,
    endpoint: SocketAddr,
    peer: SocketAddr,
    rtt_ms: Option<f64>,
    /// The share of the packets to the endpoint that were lost after the gateway.
    loss: Option<f64>,
    /// Whether the flow is helped, and if not, why not, as a sentence.
    diagnosis: String,
    #[serde(flatten)]
    counts: SessionStats,
}

pub fn json(snapshots: &[Snapshot]) -> String {
    serde_json::to_string(&status(snapshots)).expect("the rows are plain data") + "\n"
}

pub fn table(snapshots: &[Snapshot]) -> String {
    let Status { total, sessions } = status(snapshots);
    let mut lines = vec![COLUMNS.map(str::to_owned)];
    lines.extend(sessions.iter().map(Row::cells));
    let widths: [usize; COLUMNS.len()] = std::array::from_fn(|column| {
        lines
            .iter()
            .fold(0, |widest, line| line[column].len().max(widest))
    });
    let mut text = String::new();
    for line in &lines {
        let cells = line.iter().zip(widths);
        let cells: String = cells
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        text.extend([cells.trim_end(), "\n"]);
    }
    text + &format!("{} of {total} sessions\n", sessions.len())
}

fn status(snapshots: &[Snapshot]) -> Status<'_> {
    let rows = snapshots.iter().flat_map(|snapshot| {
        snapshot.sessions.iter().map(|session| {
            let (lost, forwarded) = (session.counts.losses, session.counts.packets_to_endpoint);
            Row {
                interface: &snapshot.stats.name,
                endpoint: session.flow.endpoint,
                peer: session.flow.peer,
                rtt_ms: session.round_trip.map(|rtt| rtt.as_micros() as f64 / 1e3),
                loss: (forwarded > 0).then(|| lost as f64 / forwarded as f64),
                diagnosis: session.diagnosis().to_string(),
                counts: session.counts,
            }
        })
    });
    let mut sessions: Vec<_> = rows.collect();
    sessions.sort_by_key(|row| (row.interface, row.endpoint, row.peer));
    let total = snapshots
        .iter()
        .map(|each| each.stats.gateway.sessions)
        .sum();
    Status { total, sessions }
}

impl Row<'_> {
    fn cells(&self) -> [String; COLUMNS.len()] {
        let shown =
            |figure: Option<f64>, unit| figure.map_or("-".into(), |x| format!("{x:.1}{unit}"));
        [
            self.interface.escape_debug().to_string(),
            self.endpoint.to_string(),
            self.peer.to_string(),
            shown(self.rtt_ms, "ms"),
            self.counts.packets_from_endpoint.to_string(),
            self.counts.packets_to_endpoint.to_string(),
            shown(self.loss.map(|share| share * 100.0), "%"),
            self.counts.repairs.to_string(),
            self.counts.reports.to_string(),
        ]
    }
}
