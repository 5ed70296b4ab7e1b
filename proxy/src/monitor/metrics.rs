//! The counters in the text format that Prometheus reads.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use serde::Serialize;

use crate::stats::{InterfaceStats, Snapshot};

type Labels = Vec<(&'static str, String)>;
/// A name, its help and how to read it.
type Metric = (&'static str, &'static str, fn(&InterfaceStats) -> u64);

#[rustfmt::skip]
const GAUGES: &[Metric] = &[
    ("sessions", "Sessions at present", |s| s.gateway.sessions as u64),
    ("groups", "Multicast streams at present", |s| s.gateway.groups as u64),
    ("cache_bytes", "Memory of the packet caches", |s| s.gateway.cache_bytes as u64),
    ("state_bytes", "Memory of the sessions besides", |s| s.gateway.state_bytes as u64),
];

#[rustfmt::skip]
const COUNTERS: &[Metric] = &[
    ("sessions_opened", "Sessions accepted", |s| s.gateway.sessions_opened),
    ("sessions_evicted", "Half-open sessions that made way", |s| s.gateway.sessions_evicted),
    ("sessions_misdirected", "Sessions on the wrong link", |s| s.gateway.sessions_misdirected),
    ("packets_from_endpoint", "Assisted datagrams in", |s| s.gateway.totals.packets_from_endpoint),
    ("packets_to_endpoint", "Assisted datagrams out", |s| s.gateway.totals.packets_to_endpoint),
    ("reports", "quACKs sent", |s| s.gateway.totals.reports),
    ("eacks", "eACKs and Feedbacks received", |s| s.gateway.totals.eacks),
    ("decode_failures", "eACKs that did not decode", |s| s.gateway.totals.decode_failures),
    ("losses", "Losses that they showed", |s| s.gateway.totals.losses),
    ("repairs", "Packets sent again", |s| s.gateway.totals.repairs),
    ("symbols", "Repair symbols sent", |s| s.gateway.totals.symbols),
    ("symbol_bytes", "UDP payload of their messages", |s| s.gateway.totals.symbol_bytes),
    ("frames", "Frames read", |s| s.capture.frames),
    ("capture_gaps", "Times that frames passed unread", |s| s.capture.gaps),
    ("wakeups", "Times that the worker woke", |s| s.capture.wakeups),
    ("injected", "Messages and repairs handed to the interface", |s| s.injection.sent),
];

pub fn render(snapshots: &[Snapshot]) -> String {
    let mut registry = Registry::with_prefix("sidekick");
    let workers = || snapshots.iter().map(|snapshot| &snapshot.stats);
    for &(name, help, read) in GAUGES {
        let family = Family::<Labels, Gauge>::default();
        for stats in workers() {
            family.get_or_create(&labels(stats)).set(read(stats) as i64);
        }
        registry.register(name, help, family);
    }
    for &(name, help, read) in COUNTERS {
        let family = Family::<Labels, Counter>::default();
        for stats in workers() {
            family.get_or_create(&labels(stats)).inc_by(read(stats));
        }
        registry.register(name, help, family);
    }
    let dropped = Family::<Labels, Counter>::default();
    for stats in workers() {
        for (stage, cause, count) in drops(stats) {
            let mut labels = labels(stats);
            labels.extend([("stage", stage.to_owned()), ("cause", cause)]);
            dropped.get_or_create(&labels).inc_by(count);
        }
    }
    registry.register("dropped", "What was dropped, by stage and cause", dropped);
    let mut text = String::new();
    encode(&mut text, &registry).expect("a String takes any write");
    text
}

fn labels(stats: &InterfaceStats) -> Labels {
    // Linux allows both in a name, and they would end the label.
    let name = stats.name.replace(['"', '\\'], "_");
    vec![("interface", name), ("worker", stats.worker.to_string())]
}

fn drops(stats: &InterfaceStats) -> Vec<(&'static str, String, u64)> {
    let mut drops = vec![("capture", "missed".to_owned(), stats.capture.missed)];
    drops.extend(by_cause("malformed", &stats.malformed));
    drops.extend(by_cause("rejected", &stats.gateway.rejected));
    drops.extend(by_cause("injection", &stats.injection));
    drops.retain(|(_, cause, _)| cause != "sent");
    drops
}

/// The causes have the names that they have in the `--stats` file.
fn by_cause(stage: &'static str, counts: &impl Serialize) -> Vec<(&'static str, String, u64)> {
    let counts = serde_json::to_value(counts).unwrap_or_default();
    let counts = counts.as_object().into_iter().flatten();
    counts
        .filter_map(|(cause, count)| Some((stage, cause.clone(), count.as_u64()?)))
        .collect()
}
