//! The report for people.

use std::fmt;

use comfy_table::{CellAlignment, Table, presets};
use serde_json::Value;

use super::{Report, Runner};
use crate::link::{Direction, Discipline, LinkSpec};
use crate::outcome::{Ending, Flow, Run, Trials};
use crate::traffic::Traffic;
use crate::variant::Variant;

/// The bar of a flow that fills the bottleneck, in characters.
const BAR_WIDTH: f64 = 24.0;
/// With more late packets than this, a real run measures the machine as well as the path.
const TOLERABLE_LATE_SHARE: f64 = 0.01;

impl Report {
    /// Goodput of each variant, with a bar chart.
    pub fn summary(&self) -> String {
        let figures = match self.scenario.media {
            Some(_) => self.playback(),
            None => self.goodput(),
        };
        let mut parts = vec![format!("{}: {}", self.name, self.conditions()), figures];
        if !self.scenario.rivals.is_empty() {
            parts.push(self.fairness());
        }
        parts.push(self.notes().join("\n"));
        parts.join("\n\n")
    }

    /// Drops, retransmissions, traffic on the near link and the counters of assistance, as medians.
    pub fn details(&self) -> String {
        let mut parts = vec![self.losses()];
        parts.extend(self.scenario.media.is_none().then(|| self.traffic()));
        for trials in &self.trials {
            let first = trials.runs.first();
            let client = first.and_then(|run| run.flow().assist.as_ref());
            if let (Some(run), Some(client), Variant::Assisted) = (first, client, trials.variant) {
                parts.push(counters("Client", run.seed, client));
                parts.extend(run.gateway.iter().map(|g| counters("Proxy", run.seed, g)));
            }
        }
        parts.join("\n\n")
    }

    /// The work, what ran it, and the two links.
    pub(super) fn conditions(&self) -> String {
        let work = &self.scenario.work;
        let amount = work
            .size
            .map_or(format!("{:?}", work.time_limit), |size| size.to_string());
        let direction = match work.direction {
            Direction::Up => "up",
            Direction::Down => "down",
        };
        let runner = match self.runner {
            Runner::Simulator => "simulated",
            Runner::Real => "on real sockets",
        };
        let runs = match self.trials.first().map_or(0, |trials| trials.runs.len()) {
            1 => "one run".into(),
            runs => format!("median of {runs} runs"),
        };
        let (near, far) = (link(&self.scenario.near), link(&self.scenario.far));
        format!("{amount} {direction}, {runner}, {runs}\nnear: {near}\nfar:  {far}")
    }

    fn goodput(&self) -> String {
        let full = self.scenario.bottleneck().as_mbit();
        let rows = self.trials.iter().map(|trials| {
            let goodput = trials.goodput();
            let ratio = |baseline| self.ratio(trials, baseline).map(|r| format!("{r:.2}"));
            let spread = format!("{:.2}-{:.2}", goodput.lower, goodput.upper);
            let mark = if self.cut_short(trials) > 0 { "*" } else { " " };
            vec![
                Some(trials.variant.to_string()),
                Some(bar(goodput.median / full)),
                Some(format!("{:.2}{mark}", goodput.median)),
                (trials.runs.len() > 1).then_some(spread),
                ratio(Variant::Lossless),
                ratio(Variant::Unassisted),
            ]
        });
        let head = ["", "", "Mbit/s ", "quartiles", "/lossless", "/unassisted"];
        table(&head, rows)
    }

    fn fairness(&self) -> String {
        let rivals = self.scenario.rivals.keys().map(|name| name.escape_debug());
        let rivals: Vec<_> = rivals.map(|name| format!("rival {name}")).collect();
        let mut head = vec!["Sharing, Mbit/s", "measured"];
        head.extend(rivals.iter().map(String::as_str));
        head.push("Jain's index");
        let rows = self.trials.iter().map(|trials| {
            let goodput = |flow: usize| trials.quartiles(|run| run.flows[flow].goodput).median;
            let mut row = vec![Some(trials.variant.to_string())];
            row.extend((0..=rivals.len()).map(|flow| Some(format!("{:.2}", goodput(flow)))));
            row.push(Some(format!("{:.3}", trials.fairness().median)));
            row
        });
        table(&head, rows)
    }

    fn losses(&self) -> String {
        let rows = self.trials.iter().map(|trials| {
            let repeats = |run: &Run| run.flow().retransmissions;
            let counts = [
                median(trials, |run| Some(run.path.drops().0)),
                median(trials, |run| Some(run.path.drops().1)),
                median(trials, |run| Some(run.path.outage_drops())).filter(|&drops| drops > 0.0),
                median(trials, |run| Some(run.path.ecn_drops())).filter(|&drops| drops > 0.0),
                median(trials, |run| Some(run.path.ce_marks())).filter(|&marks| marks > 0.0),
                median(trials, |run| Some(repeats(run)?.total)),
                median(trials, |run| Some(repeats(run)?.needless)),
            ];
            let mut row = vec![Some(trials.variant.to_string())];
            row.extend(counts.map(|count| count.map(|count| format!("{count:.0}"))));
            row.extend([Run::queue_drop_share, Run::repair_share].map(|share| {
                let percent = 100.0 * trials.quartiles(|run| share(run).0).median;
                (percent > 0.0).then(|| format!("{percent:.2}%"))
            }));
            row
        });
        let head = [
            "Packets",
            "queue drops",
            "random drops",
            "outage drops",
            "ECN drops",
            "CE marks",
            "resent",
            "needless",
            "queue drop share",
            "repair share",
        ];
        table(&head, rows)
    }

    fn traffic(&self) -> String {
        type Pick = fn(&Flow) -> Traffic;
        let directions: [(&str, Pick); 2] = [("up", |f| f.up), ("down", |f| f.down)];
        let kinds = Traffic::default().by_kind().map(|(name, _)| name);
        let mut rows = Vec::new();
        for trials in &self.trials {
            for (direction, pick) in directions {
                let mut row = vec![Some(format!("{} {direction}", trials.variant))];
                row.extend((0..kinds.len()).map(|kind| {
                    let tally = |run: &Run| pick(run.flow()).by_kind()[kind].1;
                    let packets = median(trials, |run| Some(tally(run).packets))?;
                    let kilobytes = median(trials, |run| Some(tally(run).bytes))? / 1e3;
                    (packets >= 1.0).then(|| format!("{packets:.0}/{kilobytes:.1}"))
                }));
                rows.push(row);
            }
        }
        table(&[&["Near link, packets/kB"], &kinds[..]].concat(), rows)
    }

    pub(super) fn notes(&self) -> Vec<String> {
        let mut notes = vec!["Every byte that arrived was checked.".to_owned()];
        if self.trials.iter().any(|trials| self.cut_short(trials) > 0) {
            let limit = self.scenario.work.time_limit;
            notes.push(format!(
                "* Not done after {limit:?} in some run: the rate until then."
            ));
        }
        for trials in &self.trials {
            let (variant, failed) = (trials.variant, trials.count(Ending::Failed));
            if failed > 0 {
                notes.push(format!(
                    "{variant}: the connection failed in {failed} of the runs."
                ));
            }
        }
        let runs = self.trials.iter().flat_map(|trials| &trials.runs);
        let late = runs.filter_map(|run| run.late_share).fold(0.0, f64::max);
        if late > TOLERABLE_LATE_SHARE {
            let percent = late * 100.0;
            notes.push(format!(
                "A busy machine made up to {percent:.0}% of packets late, so some rates may be too low."
            ));
        }
        notes
    }

    /// Work without a size is meant to end at the time limit.
    pub(super) fn cut_short(&self, trials: &Trials) -> usize {
        let stopped = self
            .scenario
            .work
            .size
            .map_or(0, |_| trials.count(Ending::TimeLimit));
        stopped + trials.count(Ending::Failed)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n\n{}", self.summary(), self.details())
    }
}

fn link(link: &LinkSpec) -> String {
    let (rate, delay, loss, queue) = (link.rate, link.delay, link.loss, link.queue);
    let bursts = link.burst.map(|burst| format!(" in bursts of {burst}"));
    let bursts = bursts.unwrap_or_default();
    let mut parts = vec![format!("{rate}, {delay:?} each way, {loss} loss{bursts}")];
    if !link.jitter.is_zero() {
        parts.push(format!("{:?} of jitter", link.jitter));
    }
    parts.push(match link.discipline {
        Discipline::Codel => format!("CoDel queue of {queue}"),
        Discipline::Fq => format!("flow queues of {queue}"),
        Discipline::FqCodel => format!("FQ-CoDel queues of {queue}"),
        Discipline::Policer => format!("policer with a bucket of {queue}"),
        Discipline::TailDrop | Discipline::Red | Discipline::HalfFull => {
            format!("queue of {queue}")
        }
    });
    if let Some(period) = link.handover_period {
        parts.push(format!("a handover every {period:?}"));
    }
    if !link.outage_at.is_empty() {
        parts.push(format!(
            "out for {:?} at {:?}",
            link.outage_length, link.outage_at
        ));
    }
    parts.join(", ")
}

fn bar(share: f64) -> String {
    const PARTS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];
    let eighths = (share.clamp(0.0, 1.0) * BAR_WIDTH * 8.0).round() as usize;
    let bar = "█".repeat(eighths / 8) + PARTS[eighths % 8];
    format!("{bar:width$}", width = BAR_WIDTH as usize)
}

/// Nothing if the runner does not count this.
fn median(trials: &Trials, count: impl Fn(&Run) -> Option<u64>) -> Option<f64> {
    Some(trials.median(|run| Some(count(run)? as f64))).filter(|median| !median.is_nan())
}

/// Lays out names on the left and figures on the right, leaving out columns with nothing in them.
pub(super) fn table(head: &[&str], rows: impl IntoIterator<Item = Vec<Option<String>>>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let is_used = |column: &usize| rows.iter().any(|row| row[*column].is_some());
    let used: Vec<usize> = (0..head.len()).filter(is_used).collect();
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(used.iter().map(|&column| head[column]));
    for row in &rows {
        table.add_row(used.iter().map(|&c| row[c].as_deref().unwrap_or("-")));
    }
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index > 0 {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// The counters that are not zero, however they are nested.
fn counters(owner: &str, seed: u64, stats: &Value) -> String {
    fn flatten(name: &str, value: &Value, into: &mut Vec<String>) {
        match value {
            Value::Object(fields) => {
                for (key, value) in fields {
                    flatten(format!("{name}.{key}").trim_start_matches('.'), value, into);
                }
            }
            value if value.is_null() || value == 0 => {}
            value if value.is_f64() => {
                into.push(format!("{name}={:.2}", value.as_f64().unwrap_or_default()));
            }
            value => into.push(format!("{name}={value}")),
        }
    }
    let mut fields = Vec::new();
    flatten("", stats, &mut fields);
    format!("{owner}, seed {seed}: {}", fields.join(" "))
}
