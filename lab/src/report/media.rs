//! The report of a media stream, for people.

use super::Report;
use super::text::table;
use crate::outcome::Playback;

/// A heading, decimal places, and the figure.
type Column = (&'static str, usize, fn(&Playback) -> f64);

const COLUMNS: [Column; 9] = [
    ("de-jitter\np99, ms", 1, |p| p.mean(|r| r.dejitter_ms.p99)),
    ("latency\np50, ms", 1, |p| p.mean(|r| r.latency_ms.p50)),
    ("latency\np99, ms", 1, |p| p.mean(|r| r.latency_ms.p99)),
    ("stalled,\nms", 0, |p| p.mean(|r| r.stall_ms)),
    ("\nplayed", 0, |p| p.total(|r| r.played as f64)),
    ("\nlost", 0, |p| p.total(|r| r.lost as f64)),
    ("\nNACKs", 0, |p| p.total(|r| r.nacks as f64)),
    ("\nresent", 0, |p| {
        (p.sender.resent_on_nack + p.sender.resent_on_quack) as f64
    }),
    ("\nneedless", 0, |p| p.total(|r| r.needless_resends as f64)),
];

impl Report {
    /// Times are the mean over the receivers, and counts their sum.
    pub(super) fn playback(&self) -> String {
        let rows = self.trials.iter().map(|trials| {
            let cell = |(_, digits, figure): Column| {
                let median = trials.median(|run| run.playback.as_ref().map(figure));
                Some(format!("{median:.digits$}"))
            };
            [&[Some(trials.variant.to_string())], &COLUMNS.map(cell)[..]].concat()
        });
        table(&[&[""], &COLUMNS.map(|(name, ..)| name)[..]].concat(), rows)
    }
}
