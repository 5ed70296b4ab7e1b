//! The progress bar, for one URL at a time or for all that run side by side.

use std::io::{self, Write};
use std::rc::Rc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::args::FetchArgs;
use super::meter::Meter;
use crate::blocking::Blocking;

/// Often enough to look alive, and seldom enough to cost nothing.
pub const REFRESH: Duration = Duration::from_millis(100);

const SIZED: &str =
    "{wide_bar} {percent:>3}% {decimal_bytes:>10} {decimal_bytes_per_sec:>12} {eta:>4} left";
const UNSIZED: &str = "{spinner} {decimal_bytes:>10} {decimal_bytes_per_sec:>12} {elapsed:>4}";

/// The width of the bar of `-#`, which with its figure fills 79 columns.
const HASHES: usize = 72;

/// Draws on standard error.
pub struct Progress {
    kind: Kind,
    /// The transfers that the bar stands for. One that nobody else holds has ended.
    meters: Vec<Rc<Meter>>,
    next: Instant,
}

enum Kind {
    Hidden,
    /// Only on a terminal.
    Bar(Option<ProgressBar>),
    /// `-#`, with the last line drawn.
    Hashes(String),
}

impl Progress {
    pub fn new(args: &FetchArgs) -> Self {
        Self {
            kind: match args.progress_bar {
                _ if args.silent || args.no_progress_meter || args.verbose => Kind::Hidden,
                true => Kind::Hashes(String::new()),
                false if io::IsTerminal::is_terminal(&io::stderr()) => Kind::Bar(None),
                false => Kind::Hidden,
            },
            meters: Vec::new(),
            next: Instant::now(),
        }
    }

    pub fn add(&mut self, meter: &Rc<Meter>) {
        if !matches!(self.kind, Kind::Hidden) {
            self.meters.push(meter.clone());
        }
    }

    /// Returns when to call again.
    pub fn update(&mut self) -> Option<Instant> {
        self.meters.first()?;
        if Instant::now() >= self.next {
            self.next = Instant::now() + REFRESH;
            self.draw();
        }
        Some(self.next)
    }

    /// Frees the line for a message.
    pub fn interrupt(&mut self) {
        match &mut self.kind {
            Kind::Bar(bar) => *bar = None,
            Kind::Hashes(line) if !line.is_empty() => {
                line.clear();
                show("\n");
            }
            _ => {}
        }
    }

    /// Ends the bar if none of its transfers is left.
    pub fn settle(&mut self) {
        if self.meters.iter().all(|meter| Rc::strong_count(meter) == 1) {
            self.draw();
            self.interrupt();
            self.meters.clear();
        }
    }

    fn draw(&mut self) {
        let moved: u64 = self.meters.iter().map(|meter| meter.moved()).sum();
        let total = |meter: &Rc<Meter>| match Rc::strong_count(meter) {
            1 => meter.total().or(Some(meter.moved())),
            _ => meter.total(),
        };
        let add = |sum: u64, meter| Some(sum.saturating_add(total(meter)?));
        let total = self.meters.iter().try_fold(0, add).filter(|&sum| sum > 0);
        match &mut self.kind {
            Kind::Bar(bar) if !self.meters.is_empty() => {
                let bar = bar.get_or_insert_with(|| {
                    ProgressBar::no_length()
                        .with_style(style(UNSIZED))
                        .with_finish(ProgressFinish::AndClear)
                });
                if total != bar.length() {
                    bar.set_style(style(if total.is_some() { SIZED } else { UNSIZED }));
                    total.map_or_else(|| bar.unset_length(), |total| bar.set_length(total));
                }
                bar.set_position(moved);
            }
            Kind::Hashes(last) if moved > 0 => {
                let line = hashes(moved, total);
                if line != *last {
                    show(&line);
                    *last = line;
                }
            }
            _ => {}
        }
    }
}

fn hashes(moved: u64, total: Option<u64>) -> String {
    let Some(total) = total else {
        return format!("\r{:<HASHES$}", format!("# {moved} bytes"));
    };
    let share = (moved as f64 / total as f64).min(1.0);
    let bar = "#".repeat((share * HASHES as f64) as usize);
    format!("\r{bar:<HASHES$} {:5.1}%", 100.0 * share)
}

fn show(text: &str) {
    let _ = Blocking(io::stderr()).write_all(text.as_bytes());
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are constants")
}
