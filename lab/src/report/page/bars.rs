//! The result at the top of the page: a bar for each variant.

use crate::outcome::{Run, Trials};
use crate::report::Report;
use crate::report::chart::css_colour;
use crate::variant::Variant;

/// What the bars measure.
pub(super) fn title(report: &Report) -> &'static str {
    match report.scenario.media {
        Some(_) => "Latency at the 99th percentile, ms",
        None => "Goodput, Mbit/s",
    }
}

pub(super) fn table(report: &Report) -> String {
    let median = |trials: &Trials| trials.quartiles(figure).median;
    let longest = report.trials.iter().map(median);
    let longest = longest.fold(f64::MIN_POSITIVE, f64::max);
    let row = |trials: &Trials| {
        let (variant, value) = (trials.variant, median(trials));
        let (meaning, colour) = (meaning(variant), css_colour(variant));
        let width = value / longest * 100.0;
        let mark = if report.cut_short(trials) > 0 {
            "*"
        } else {
            ""
        };
        format!(
            "<tr><th scope=\"row\">{variant}<small>{meaning}</small></th>\
             <td><div style=\"width: {width:.1}%; background: {colour}\"></div></td>\
             <td>{value:.2}{mark}</td></tr>\n"
        )
    };
    let rows: String = report.trials.iter().map(row).collect();
    format!("<table>\n{rows}</table>")
}

fn figure(run: &Run) -> f64 {
    match &run.playback {
        Some(playback) => playback.mean(|receiver| receiver.latency_ms.p99),
        None => run.flow().goodput,
    }
}

fn meaning(variant: Variant) -> &'static str {
    match variant {
        Variant::Assisted => "The scenario as written",
        Variant::Unassisted => "The same, with assistance off",
        Variant::Lossless => "Unassisted, with no random loss",
        Variant::StockCubic => "Unassisted, the stack's own CUBIC",
        Variant::StockBbr => "Unassisted, the stack's own BBR",
        Variant::NoProxy => "Asks for help, and no proxy answers",
        Variant::Bbr => "No proxy, our own BBR",
        Variant::TcpCubic => "The kernel's TCP with CUBIC",
        Variant::TcpBbr => "The kernel's TCP with BBR",
        Variant::Split => "The gateway decrypts and relays",
        Variant::Echo(_) => "The gateway echoes every identifier",
    }
}
