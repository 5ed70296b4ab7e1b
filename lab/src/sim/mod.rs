//! The simulator: the real client, server, QUIC stack and proxy logic, driven in virtual time.

mod body;
mod deadlines;
mod echo;
mod fault;
mod network;
mod node;
mod proxy;
mod series;
mod stream;
mod transfer;
mod tunnel;
mod world;

use sidekick_units::Share;

pub use self::fault::Fault;
use self::fault::Injector;
pub use self::series::Sample;
use crate::Error;
use crate::batch::{cores, run_all};
use crate::link::Direction;
use crate::outcome::Trials;
use crate::scenario::{Program, Scenario};
use crate::variant::Variant;

/// Simulates one variant with each seed, on all cores.
pub fn simulate(
    scenario: &Scenario,
    variant: Variant,
    seeds: impl IntoIterator<Item = u64>,
) -> Result<Trials, Error> {
    let mut trials = Simulator::new().run(scenario, &[variant], seeds)?;
    Ok(trials.pop().expect("each variant has its trials"))
}

/// Simulates one run, and samples its flows and queues every 10 ms.
pub fn trace(scenario: &Scenario, variant: Variant, seed: u64) -> Result<Vec<Sample>, Error> {
    check(scenario, &[variant])?;
    if scenario.media.is_some() {
        let refusal = "a media stream has no window to sample; leave out --series";
        return Err(Error::Scenario(refusal.into()));
    }
    series::run(&variant.apply(scenario), variant, seed)
}

/// The [`trace`] of each variant in turn, as CSV.
pub fn trace_csv(scenario: &Scenario, variants: &[Variant], seed: u64) -> Result<Vec<u8>, Error> {
    let mut csv = csv::Writer::from_writer(Vec::new());
    for &variant in variants {
        for sample in trace(scenario, variant, seed)? {
            csv.serialize(sample).map_err(Error::during("write CSV"))?;
        }
    }
    csv.into_inner().map_err(Error::during("write CSV"))
}

/// Simulates several variants.
#[derive(Clone, Copy, Debug)]
pub struct Simulator {
    jobs: usize,
}

impl Simulator {
    /// Uses all cores.
    pub fn new() -> Self {
        Self { jobs: cores() }
    }

    /// Lets this many runs go at once.
    pub fn with_jobs(self, jobs: usize) -> Self {
        Self { jobs }
    }

    /// Runs each variant with each seed.
    pub fn run(
        &self,
        scenario: &Scenario,
        variants: &[Variant],
        seeds: impl IntoIterator<Item = u64>,
    ) -> Result<Vec<Trials>, Error> {
        check(scenario, variants)?;
        run_all(variants, seeds, self.jobs, |variant, seed| {
            let scenario = variant.apply(scenario);
            match scenario.media {
                Some(media) => stream::run(&scenario, media, seed),
                None => transfer::run(transfer::world(&scenario, variant, seed)?, &scenario, seed),
            }
        })
    }
}

impl Default for Simulator {
    fn default() -> Self {
        Self::new()
    }
}

impl Fault {
    /// Simulates a transfer that the client has asked the proxy to help, with each seed.
    pub fn simulate(
        self,
        scenario: &Scenario,
        seeds: impl IntoIterator<Item = u64>,
    ) -> Result<Trials, Error> {
        scenario.check()?;
        if scenario.media.is_some() || !scenario.rivals.is_empty() {
            let refusal = "a fault is simulated for one transfer; leave out media and rivals";
            return Err(Error::Scenario(refusal.into()));
        }
        let mut path = scenario.clone();
        if self == Self::FalseReceipts {
            path.near.loss = Share(0.0);
        }
        let mut trials = run_all(&[Variant::Assisted], seeds, cores(), |variant, seed| {
            let mut world = transfer::world(&path, variant, seed)?;
            world.injector = Some(Injector::new(self, scenario, seed, world.start));
            transfer::run(world, &path, seed)
        })?;
        Ok(trials.pop().expect("the variant has its trials"))
    }
}

fn check(scenario: &Scenario, variants: &[Variant]) -> Result<(), Error> {
    scenario.check()?;
    if let Some(tunnel) = &scenario.tunnel {
        tunnel.check_runner(false).map_err(Error::Scenario)?;
    }
    match &scenario.media {
        Some(media) if media.ffmpeg => {
            return Err(Error::Scenario(
                "ffmpeg cannot be simulated; add --real".into(),
            ));
        }
        Some(media) => return media.check(scenario, variants).map_err(Error::Scenario),
        None => {}
    }
    let echoes = variants.iter().any(|v| matches!(v, Variant::Echo(_)));
    let flows = scenario.flows();
    let has_tcp = variants.iter().any(|variant| variant.tcp().is_some())
        || flows.iter().any(|flow| flow.tcp.is_some());
    let refusal = if has_tcp {
        "TCP is the kernel's, and cannot be simulated; add --real"
    } else if scenario.server.program != Program::Sidekick {
        "only our own server can be simulated; add --real, or set server.program=sidekick"
    } else if flows.iter().any(|f| f.server.program != Program::Sidekick) {
        "only our own server can be simulated; add --real, or remove the rival's program"
    } else if echoes && scenario.work.direction == Direction::Down {
        "the echo strawmen stand in for quACKs, which only uploads use; leave them out"
    } else {
        return Ok(());
    };
    Err(Error::Scenario(refusal.into()))
}
