//! The counters of a running tunnel, in the text format that Prometheus reads.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::stats::Stats;

/// How old the figures may be.
const INTERVAL: Duration = Duration::from_millis(250);

/// A name or a label, and how to read the count.
type Count = (&'static str, fn(&Stats) -> u64);

#[rustfmt::skip]
const COUNTERS: &[(Count, &str)] = &[
    (("sent_payloads", |s| s.sent), "Payloads sent for the first time"),
    (("sent_bytes", |s| s.sent_bytes), "Their bytes"),
    (("received_payloads", |s| s.received), "Payloads received"),
    (("received_bytes", |s| s.received_bytes), "Their bytes"),
    (("retransmissions", |s| s.repaired), "Payloads sent again"),
    (("symbols", |s| s.symbols), "Repair symbols sent"),
    (("recovered", |s| s.recovered), "Lost payloads that symbols recovered here"),
    (("marked", |s| s.aqm_marked), "Payloads that the queue marked CE"),
];

const DROPS: &[Count] = &[
    ("lost", |s| s.lost),
    ("overflowed", |s| s.overflowed),
    ("aqm", |s| s.aqm_dropped),
    ("oversized", |s| s.oversized),
    ("malformed", |s| s.malformed),
    ("foreign_source", |s| s.foreign_source),
    ("prohibited", |s| s.prohibited),
    ("unrouted", |s| s.unrouted),
];

/// Gathers the figures of a client, or of all of a server's workers. Clones share them.
#[derive(Clone, Default)]
pub struct Metrics(Arc<Mutex<Vec<Snapshot>>>);

/// One thread's figures. The counts cover its past connections too.
#[derive(Default)]
pub(super) struct Snapshot {
    pub totals: Stats,
    pub connections: usize,
    pub connections_opened: u64,
    pub addresses: usize,
}

/// One thread's place in the [`Metrics`], if anybody reads them.
#[derive(Default)]
pub(super) struct Publisher(Option<(Metrics, usize, Instant)>);

impl Metrics {
    /// The figures as OpenMetrics text.
    pub fn render(&self) -> String {
        let snapshots = self.snapshots();
        let sum = |read: &dyn Fn(&Snapshot) -> u64| snapshots.iter().map(read).sum::<u64>();
        let mut registry = Registry::with_prefix("sidekick_tunnel");
        #[rustfmt::skip]
        let gauges = [
            ("connections", "Open connections", sum(&|s| s.connections as u64)),
            ("addresses", "Assigned IP addresses", sum(&|s| s.addresses as u64)),
        ];
        for (name, help, value) in gauges {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        let rtts = snapshots.iter().map(|snapshot| snapshot.totals.rtt_seconds);
        let rtt = ConstGauge::new(rtts.fold(0.0, f64::max));
        registry.register("rtt_seconds", "The longest smoothed round trip", rtt);
        let opened = ConstCounter::new(sum(&|s| s.connections_opened));
        registry.register("connections_opened", "Connections begun", opened);
        for &((name, read), help) in COUNTERS {
            registry.register(name, help, ConstCounter::new(sum(&|s| read(&s.totals))));
        }
        let dropped = Family::<_, prometheus_client::metrics::counter::Counter>::default();
        for &(cause, read) in DROPS {
            let count = sum(&|s| read(&s.totals));
            dropped.get_or_create(&[("cause", cause)]).inc_by(count);
        }
        registry.register("dropped", "Payloads dropped, by cause", dropped);
        let mut text = String::new();
        encode(&mut text, &registry).expect("a String takes any write");
        text
    }

    pub(super) fn publisher(&self) -> Publisher {
        let mut snapshots = self.snapshots();
        snapshots.push(Snapshot::default());
        Publisher(Some((self.clone(), snapshots.len() - 1, Instant::now())))
    }

    fn snapshots(&self) -> MutexGuard<'_, Vec<Snapshot>> {
        self.0.lock().expect("no holder of the lock panics")
    }
}

impl Publisher {
    /// Takes a snapshot if one is due, and returns when the next is.
    pub fn publish(&mut self, now: Instant, take: impl FnOnce() -> Snapshot) -> Option<Instant> {
        let (metrics, index, due) = self.0.as_mut()?;
        if *due <= now {
            let snapshot = take();
            metrics.snapshots()[*index] = snapshot;
            *due = now + INTERVAL;
        }
        Some(*due)
    }
}
