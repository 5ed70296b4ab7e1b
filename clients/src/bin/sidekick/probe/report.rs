//! What the transfers in one direction say about the path, as lines for an operator.

use sidekick::Stats;

use crate::diagnosis::{Direction, Losses, diagnose};

/// A shorter transfer measures little but the handshake and slow start.
pub const ENOUGH_BYTES: u64 = 1_000_000;

pub struct Runs {
    /// A connection that carried no request, and so met no queue of its own making.
    pub idle: Stats,
    pub unassisted: Vec<Stats>,
    pub assisted: Vec<Stats>,
}

/// In milliseconds, if a proxy has answered.
pub fn near_rtt(stats: &Stats) -> Option<f64> {
    let assist = stats.assist.as_ref()?;
    (assist.sessions > 0).then_some(assist.near_rtt_ms?)
}

impl Runs {
    /// The body bytes of the longest download.
    pub fn most_received(&self) -> u64 {
        let runs = self.unassisted.iter().chain(&self.assisted);
        runs.map(|run| run.body_bytes_received).max().unwrap_or(0)
    }

    pub fn report(&self, direction: Direction) -> String {
        let mut lines = self.path(direction);
        lines.push(goodput("Unassisted: ", &self.unassisted, direction));
        lines.push(goodput("Assisted:   ", &self.assisted, direction));
        let last = self
            .assisted
            .last()
            .and_then(|run| diagnose(run, direction));
        lines.extend(last.map(|diagnosis| format!("Diagnosis:   {diagnosis}")));
        let is_short = |run: &Stats| run.body_bytes_received + run.body_bytes_acked < ENOUGH_BYTES;
        if self.assisted.iter().all(is_short) {
            let advice = match direction {
                Direction::Down => "name a larger file or raise --time",
                Direction::Up => "raise --time",
            };
            lines.push(format!(
                "Under 1 MB arrived each time; for firm figures, {advice}."
            ));
        }
        lines.join("\n")
    }

    fn path(&self, direction: Direction) -> Vec<String> {
        let all = || self.assisted.iter().chain([&self.idle]);
        let rtt = all().map(|stats| stats.min_rtt).min().unwrap_or_default();
        let rtt = rtt.as_secs_f64() * 1e3;
        let server = format!("Server:      {}, RTT {rtt:.1} ms", self.idle.peer);
        let Some(near_rtt) = all().filter_map(near_rtt).min_by(f64::total_cmp) else {
            let proxy = "Proxy:       none answered, so assistance changes nothing here";
            return vec![server, proxy.into()];
        };
        let Losses { sent, near, far } = Losses::of(&self.assisted, direction);
        // The second segment carries only what the first has not lost.
        let (sent_near, sent_far) = match direction {
            Direction::Down => (sent - far, sent),
            Direction::Up => (sent, sent.saturating_sub(near)),
        };
        let side = |name: &str, rtt: f64, lost: u64, of: u64| {
            let loss = 100.0 * lost as f64 / of.max(1) as f64;
            format!("{name} RTT {rtt:.1} ms, loss {loss:.2}% ({lost} of {of} packets)")
        };
        vec![
            server,
            "Proxy:       on the path".into(),
            side("Near side:  ", near_rtt, near, sent_near),
            side("Far side:   ", (rtt - near_rtt).max(0.0), far, sent_far),
        ]
    }
}

fn goodput(name: &str, runs: &[Stats], direction: Direction) -> String {
    let mut rates: Vec<_> = runs.iter().map(|run| run.goodput().as_mbit()).collect();
    rates.sort_by(f64::total_cmp);
    let count = rates.len();
    let (least, median, most) = (rates[0], rates[count / 2], rates[count - 1]);
    let transfers = match direction {
        Direction::Down => "downloads",
        Direction::Up => "uploads",
    };
    format!("{name} {median:.2} Mbit/s ({least:.2} to {most:.2} in {count} {transfers})")
}
