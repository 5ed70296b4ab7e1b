//! The live page: charts of each client's last minutes, and why a flow gets no help.
//!
//! It has no script and loads nothing. The browser asks for it again every few seconds.

use std::fmt::{self, Display, Formatter};

use super::history::{Client, History, INTERVAL, MAX_CLIENTS, SAMPLES, Sample};

pub const MEDIA_TYPE: &str = "text/html; charset=utf-8";

/// The height of a chart, in the units in which a sample is one wide.
const HEIGHT: f32 = 50.0;

struct Chart {
    title: &'static str,
    unit: &'static str,
    value: fn(&Sample) -> Option<f32>,
}

const CHARTS: [Chart; 4] = [
    Chart {
        title: "Loss",
        unit: "%",
        value: |sample| percent(sample.lost, sample),
    },
    Chart {
        title: "Repairs",
        unit: "/s",
        value: |sample| Some(added(sample) as f32 / INTERVAL.as_secs_f32()),
    },
    Chart {
        title: "Overhead",
        unit: "%",
        value: |sample| percent(added(sample), sample),
    },
    Chart {
        title: "Round trip",
        unit: " ms",
        value: |sample| sample.round_trip,
    },
];

/// Displays as the whole page.
pub struct Page<'a>(pub &'a History);

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self(history) = self;
        f.write_str(include_str!("page_head.html"))?;
        for warning in history.warnings() {
            writeln!(f, "<p class=warning>{warning}</p>")?;
        }
        if history.clients.is_empty() {
            writeln!(
                f,
                "<p>No client has asked for help in the last five minutes.</p>"
            )?;
        } else if history.clients.len() == MAX_CLIENTS {
            writeln!(f, "<p>Only {MAX_CLIENTS} clients are shown.</p>")?;
        }
        for ((interface, address), client) in &history.clients {
            let interface = html_escape::encode_text(interface);
            writeln!(
                f,
                "<section><h2>{address} <small>on {interface}</small></h2>"
            )?;
            write_client(f, client)?;
            writeln!(f, "</section>")?;
        }
        f.write_str(include_str!("page_foot.html"))
    }
}

/// The reasons come first, since they are the answer and a small screen shows little else.
fn write_client(f: &mut Formatter<'_>, client: &Client) -> fmt::Result {
    writeln!(f, "<ul>")?;
    for flow in client.flows.iter().rev() {
        let (port, peer, diagnosis) = (flow.port, flow.peer, flow.diagnosis);
        let state = if flow.has_ended { ", ended" } else { "" };
        writeln!(
            f,
            "<li><b>Port {port} to {peer}{state}.</b> {diagnosis}</li>"
        )?;
    }
    writeln!(f, "</ul><div class=charts>")?;
    for chart in &CHARTS {
        let values: Vec<_> = client.samples.iter().map(chart.value).collect();
        write_chart(f, chart, &values)?;
    }
    writeln!(f, "</div>")
}

/// Draws a bar for each value, the newest at the right edge.
fn write_chart(f: &mut Formatter<'_>, chart: &Chart, values: &[Option<f32>]) -> fmt::Result {
    let Chart { title, unit, .. } = chart;
    let top = values.iter().flatten().copied().fold(0.0, f32::max);
    write!(f, "<figure><figcaption>{title}: <b>")?;
    match values.last().copied().flatten() {
        Some(latest) => write!(f, "{latest:.1}{unit}")?,
        None => write!(f, "no traffic")?,
    }
    write!(
        f,
        "</b> <small>peak {top:.1}{unit}</small></figcaption>\
         <svg role=img aria-label='{title}' viewBox='0 0 {SAMPLES} {HEIGHT}' \
         preserveAspectRatio=none><path d='"
    )?;
    for (x, value) in (SAMPLES - values.len()..).zip(values) {
        if let Some(value) = value.filter(|&value| value > 0.0) {
            write!(f, "M{x}.5 {HEIGHT}v-{:.0}", (HEIGHT * value / top).ceil())?;
        }
    }
    writeln!(
        f,
        "'/></svg><small class=axis><span>5 min ago</span><span>now</span></small></figure>"
    )
}

/// The packets that the proxy added to the flow.
fn added(sample: &Sample) -> u32 {
    sample.repairs.saturating_add(sample.symbols)
}

fn percent(packets: u32, sample: &Sample) -> Option<f32> {
    (sample.forwarded > 0).then(|| 100.0 * packets as f32 / sample.forwarded as f32)
}
