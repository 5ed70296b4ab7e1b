//! Transfers to and from Caddy on the field paths, on real sockets.

use sidekick_lab::real::Testbed;
use sidekick_lab::{Run, Scenario, Share, Trials, Variant, simulate};

use crate::Outcome;
use crate::settings::Settings;
use crate::sweep::{cores, measure_all};
use crate::table::{REAL_SEEDS, SEEDS, at_least, at_most, goodput, header, row, scenario};

/// Each field path, and the share of the lossless rate that a download must reach on it.
pub const PATHS: [(&str, f64); 5] = [
    ("satellite", 0.85),
    ("lte", 0.85),
    ("leo", 0.75),
    ("bursty", 0.75),
    ("geo-lossy", 0.85),
];
const VARIANTS: [Variant; 5] = [
    Variant::Lossless,
    Variant::Assisted,
    Variant::Unassisted,
    Variant::TcpBbr,
    Variant::Bbr,
];
/// The columns that downloads and uploads share.
const COLUMNS: [&str; 7] = [
    "Path",
    "Lossless",
    "Assisted",
    "Unassisted",
    "TCP BBR",
    "`bbr`, no proxy",
    "Of lossless",
];
const WIFI: (&str, f64) = ("wifi", 0.85);
/// The limit on repair bytes where nothing is lost at random, in percent of the data.
const CLEAN_REPAIR_LIMIT: f64 = 0.5;
/// The traffic in bits a second that one core carries, endpoints included, without running late.
const RATE_PER_CORE: f64 = 60e6;

pub fn downloads() -> Outcome {
    header(&[&COLUMNS[..], &["Repair bytes, %", "On a clean link, %"]].concat());
    let mut runner = RealRuns::new()?;
    for (name, target) in PATHS.into_iter().chain([WIFI]) {
        let path = endless(name)?;
        let [lossless, assisted, unassisted, tcp, bbr] = runner.run(&path, VARIANTS)?;
        let mut clean = path.clone();
        (clean.near.loss, clean.near.handover_period) = (Share(0.0), None);
        clean.work.time_limit /= 2;
        let [clean] = runner.run(&clean, [Variant::Assisted])?;
        row(&[
            &format!("`{name}`"),
            &goodput(&lossless),
            &goodput(&assisted),
            &goodput(&unassisted),
            &goodput(&tcp),
            &goodput(&bbr),
            &at_least(assisted.ratio_to(&lossless), target),
            &at_most(repair_percent(&assisted), repair_limit(&path)),
            &at_most(repair_percent(&clean), CLEAN_REPAIR_LIMIT),
        ]);
    }
    println!("\nA clean link has no random loss or handovers, and its runs are half as long.");
    runner.print_lateness();
    Ok(())
}

pub fn uploads() -> Outcome {
    header(&[&COLUMNS[..], &["Of unassisted"]].concat());
    let mut runner = RealRuns::new()?;
    for name in ["lte", "leo", "bursty"] {
        let [lossless, assisted, unassisted, tcp, bbr] =
            runner.run(&scenario(name, &[("work.direction", "up")])?, VARIANTS)?;
        row(&[
            &format!("`{name}`"),
            &goodput(&lossless),
            &goodput(&assisted),
            &goodput(&unassisted),
            &goodput(&tcp),
            &goodput(&bbr),
            &at_least(assisted.ratio_to(&lossless), 0.8),
            &at_least(assisted.ratio_to(&unassisted), 0.97),
        ]);
    }
    runner.print_lateness();
    Ok(())
}

/// A download that ends at a time limit, from a server that is strict or, in a real run, Caddy.
pub fn endless(name: &str) -> Outcome<Scenario> {
    let mut path = scenario(name, &[("server.cc", "strict")])?;
    if path.work.size.take().is_some() {
        path.set("work.time_limit", "10s")?;
    }
    Ok(path)
}

/// Twice the loss rate and 6% more, in percent of the data.
pub fn repair_limit(path: &Scenario) -> f64 {
    (2e4 * path.near.loss.0).round() / 100.0 + 6.0
}

pub fn repair_percent(trials: &Trials) -> f64 {
    100.0 * trials.quartiles(|run| run.repair_share().0).median
}

/// Runs as many trials at once as the machine can carry, and notes how punctual the links were.
pub struct RealRuns {
    testbed: Testbed,
    late_shares: Vec<f64>,
    /// The CPU time of a run through a tunnel, over that of an ordinary one.
    tunnel_cost: f64,
}

impl RealRuns {
    pub fn new() -> Outcome<Self> {
        Ok(Self {
            testbed: Testbed::new()?,
            late_shares: Vec::new(),
            tunnel_cost: 1.0,
        })
    }

    pub fn with_tunnel_cost(self, tunnel_cost: f64) -> Self {
        Self {
            tunnel_cost,
            ..self
        }
    }

    pub fn run<const N: usize>(
        &mut self,
        path: &Scenario,
        variants: [Variant; N],
    ) -> Outcome<[Trials; N]> {
        let is_tunnelled = path.tunnel.is_some_and(|tunnel| tunnel.program.is_some());
        let cost = if is_tunnelled { self.tunnel_cost } else { 1.0 };
        let testbed = (self.testbed).with_jobs((jobs_for(path) as f64 / cost).ceil() as usize);
        let trials = testbed.run(path, &variants, REAL_SEEDS)?;
        let runs = trials.iter().flat_map(|trials| &trials.runs);
        self.late_shares
            .extend(runs.filter_map(|run| run.late_share));
        Ok(trials.try_into().expect("each variant has its trials"))
    }

    /// Runs each path as written, `trials` times. Runs of different paths go side by side.
    pub fn run_each(&mut self, paths: &[Settings], trials: usize) -> Outcome<Vec<Vec<Run>>> {
        let scenarios = paths.iter().map(Settings::scenario);
        let scenarios = scenarios.collect::<Outcome<Vec<_>>>()?;
        let jobs = scenarios.iter().map(jobs_for).min().unwrap_or(1);
        let runs = measure_all(paths.len() * trials, jobs, |index| {
            let (path, seed) = (index / trials, 1 + (index % trials) as u64);
            match self
                .testbed
                .run(&scenarios[path], &[Variant::Assisted], [seed])
            {
                Ok(mut trials) => Ok(trials.remove(0).runs.remove(0)),
                Err(error) => Err(format!("{error}, in `{}`", paths[path]).into()),
            }
        })?;
        self.late_shares
            .extend(runs.iter().filter_map(|run| run.late_share));
        Ok(runs.chunks(trials).map(<[Run]>::to_vec).collect())
    }

    pub fn print_lateness(&self) {
        let mean = self.late_shares.iter().sum::<f64>() / self.late_shares.len() as f64;
        let worst = self.late_shares.iter().copied().fold(0.0, f64::max);
        println!(
            "\nThe emulator delivered {:.1}% of packets over 5 ms late, and {:.1}% in the worst run.",
            100.0 * mean,
            100.0 * worst
        );
    }
}

fn jobs_for(path: &Scenario) -> usize {
    (cores() as f64 * RATE_PER_CORE / path.bottleneck().0) as usize
}

/// Simulated downloads from servers that need little help, to show what help costs them.
pub fn tolerant_senders() -> Outcome {
    header(&["Path", "Server runs", "Assisted", "Unassisted", "Ratio"]);
    for name in ["lte", "leo", "bursty"] {
        for cc in ["stock-bbr", "bbr", "auto"] {
            let path = scenario(name, &[("server.cc", cc)])?;
            let assisted = simulate(&path, Variant::Assisted, SEEDS)?;
            let unassisted = simulate(&path, Variant::Unassisted, SEEDS)?;
            row(&[
                &format!("`{name}`"),
                &format!("`{cc}`"),
                &goodput(&assisted),
                &goodput(&unassisted),
                &at_least(assisted.ratio_to(&unassisted), 0.95),
            ]);
        }
    }
    Ok(())
}
