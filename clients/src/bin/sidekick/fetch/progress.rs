//! The progress bar.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use sidekick::Fetch;

/// Often enough to look alive, and seldom enough to cost nothing.
const REFRESH: Duration = Duration::from_millis(100);

const SIZED: &str =
    "{wide_bar} {percent:>3}% {decimal_bytes:>10} {decimal_bytes_per_sec:>12} {eta:>4} left";
const UNSIZED: &str = "{spinner} {decimal_bytes:>10} {decimal_bytes_per_sec:>12} {elapsed:>4}";

/// Draws on standard error, and only if that is a terminal.
pub struct Progress {
    bar: Option<ProgressBar>,
    /// `None` if the size is unknown, and zero if there is no upload.
    upload_size: Option<u64>,
    next: Instant,
}

impl Progress {
    pub fn new(wanted: bool, upload_size: Option<u64>) -> Self {
        let bar = wanted.then(|| {
            ProgressBar::no_length()
                .with_style(style(UNSIZED))
                .with_finish(ProgressFinish::AndClear)
        });
        Self {
            bar: bar.filter(|bar| !bar.is_hidden()),
            upload_size,
            next: Instant::now(),
        }
    }

    /// Returns when to call again.
    pub fn update(&mut self, fetch: &Fetch) -> Option<Instant> {
        let bar = self.bar.as_ref()?;
        let now = Instant::now();
        if now >= self.next {
            self.next = now + REFRESH;
            let download_size = match fetch.response() {
                Some(response) => response.content_length(),
                None => Some(0),
            };
            let sizes = self.upload_size.zip(download_size);
            let total = sizes.map(|(up, down)| up.saturating_add(down));
            let total = total.filter(|&total| total > 0);
            if total != bar.length() {
                bar.set_style(style(if total.is_some() { SIZED } else { UNSIZED }));
                total.map_or_else(|| bar.unset_length(), |total| bar.set_length(total));
            }
            let stats = fetch.stats();
            bar.set_position(stats.body_bytes_acked + stats.body_bytes_received);
        }
        Some(self.next)
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are constants")
}
