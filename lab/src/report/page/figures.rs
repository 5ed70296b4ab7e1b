//! Which charts a page has, and what it says under each.

use sidekick_media::{Percentiles, ReceiverStats};

use super::timeline::Timeline;
use crate::Error;
use crate::link::Direction;
use crate::outcome::Trials;
use crate::report::chart::{Axis, Chart, Line};
use crate::report::sweep::Sweep;
use crate::report::{Report, Runner};
use crate::sim::{Sample, Simulator};

/// The names of a receiver's percentiles, and how to read each.
const PERCENTILES: [&str; 4] = ["50th", "95th", "99th", "worst"];
const READINGS: [fn(Percentiles) -> f64; 4] = [|p| p.p50, |p| p.p95, |p| p.p99, |p| p.max];

pub(super) struct Figure {
    pub(super) chart: Chart,
    /// Where its numbers come from.
    pub(super) runner: Runner,
    pub(super) caption: String,
}

/// The charts that the report's own runs are enough for.
pub(super) fn measured(report: &Report) -> Vec<Figure> {
    if report.scenario.media.is_none() {
        return Vec::new();
    }
    let figure = |title, delay, caption: &str| Figure {
        chart: percentiles(report, title, delay),
        runner: report.runner,
        caption: caption.into(),
    };
    vec![
        figure(
            "Latency distribution",
            |receiver| receiver.latency_ms,
            "From the sender's taking a frame until it is played. Lower is better.",
        ),
        figure(
            "De-jitter delay distribution",
            |receiver| receiver.dejitter_ms,
            "How long a frame that has arrived waits for the ones before it.",
        ),
    ]
}

/// The charts that take further runs, which are always simulated.
pub(super) fn simulated(report: &Report, simulator: Simulator) -> Result<Vec<Figure>, Error> {
    let sweep = Sweep::run(report, simulator)?;
    let points = match sweep.seeds {
        1 => "Each point is one run.".into(),
        runs => format!("Each point is the median of {runs} runs."),
    };
    let figure = |chart, caption| Figure {
        chart,
        runner: Runner::Simulator,
        caption,
    };
    if report.scenario.media.is_some() {
        let stalls = "How long a player with a 40 ms buffer would have run dry.";
        let latency = "A stream has a fixed rate and no window, so loss shows as delay.";
        return Ok(vec![
            figure(sweep.latency(), format!("{latency} {points}")),
            figure(sweep.stalls(), format!("{stalls} {points}")),
        ]);
    }
    let seed = report.seeds().next().unwrap_or_default();
    let timeline = Timeline::run(report, seed)?;
    let delivered = |s: &Sample| Some(s.delivered_bytes as f64 / 1e6);
    let window = |s: &Sample| Some(s.window_bytes? as f64 / 1e3);
    let queued = |s: &Sample| match report.scenario.work.direction {
        Direction::Up => Some((s.near_up_bytes + s.far_up_bytes) as f64 / 1e3),
        Direction::Down => Some((s.near_down_bytes + s.far_down_bytes) as f64 / 1e3),
    };
    let sampled = |chart, what| figure(chart, format!("{what} One run, seed {seed}."));
    Ok(vec![
        figure(
            sweep.goodput(),
            format!("{points} A run that reaches the time limit counts with its rate until then."),
        ),
        sampled(
            timeline.over_time("Progress over time", "Delivered, MB", delivered),
            "Body bytes that have arrived in order, up to twice the quickest variant's time.",
        ),
        sampled(
            timeline.over_time("Window over time", "Congestion window, kB", window),
            "What the sender may have in flight.",
        ),
        sampled(
            timeline.over_time("Queue over time", "Queued, kB", queued),
            "Bytes waiting at both links, in the body's direction.",
        ),
        sampled(
            timeline.round_trips(),
            "The sender's smoothed round-trip time, every 10 ms. A split connection's covers only \
             the sender's own link.",
        ),
    ])
}

fn percentiles(
    report: &Report,
    title: &'static str,
    delay: fn(&ReceiverStats) -> Percentiles,
) -> Chart {
    let line = |trials: &Trials| {
        let median = |read: fn(Percentiles) -> f64| {
            trials.median(|run| Some(run.playback.as_ref()?.mean(|r| read(delay(r)))))
        };
        Line {
            variant: trials.variant,
            points: (0..).map(f64::from).zip(READINGS.map(median)).collect(),
        }
    };
    Chart {
        title,
        x: Axis::Steps("Percentile of frames", &PERCENTILES),
        y: Axis::Scale("Delay, ms"),
        lines: report.trials.iter().map(line).collect(),
    }
}
