//! A path as a list of settings, which can be run or printed for `sidekick-lab run`.

use std::collections::BTreeMap;
use std::fmt;

use sidekick_lab::{Run, Scenario, Simulator, Variant};

use crate::Outcome;
use crate::table::scenario;

/// The built-in scenario that the settings change.
const BASE: &str = "wifi";
/// Two packets. A shorter queue cannot take a pair that arrives together.
const MIN_QUEUE: &str = "3kB";

/// Keys of a scenario and their values.
#[derive(Clone, Default)]
pub struct Settings(BTreeMap<String, String>);

impl Settings {
    pub fn with(&self, key: &str, value: impl fmt::Display) -> Self {
        let mut changed = self.clone();
        changed.0.insert(key.into(), value.to_string());
        changed
    }

    /// Gives the `near` or `far` link a queue of so many BDPs.
    pub fn with_queue(&self, link: &str, discipline: &str, bdps: f64) -> Self {
        self.with(&format!("{link}.discipline"), discipline)
            .with(&format!("{link}.queue"), format!("{bdps:.2}bdp"))
            .with(&format!("{link}.min_queue"), MIN_QUEUE)
    }

    /// Makes the transfer last this long.
    pub fn lasting(&self, seconds: f64) -> Self {
        self.with("work.size", "")
            .with("work.time_limit", format!("{seconds:.1}s"))
    }

    pub fn scenario(&self) -> Outcome<Scenario> {
        let changes = self.0.iter().map(|(key, value)| (&**key, &**value));
        scenario(BASE, &changes.collect::<Vec<_>>())
    }

    /// Simulates one seed on one core.
    pub fn simulate(&self, variant: Variant, seed: u64) -> Outcome<Run> {
        let simulator = Simulator::new().with_jobs(1);
        match simulator.run(&self.scenario()?, &[variant], [seed]) {
            Ok(mut trials) => Ok(trials.remove(0).runs.remove(0)),
            Err(error) => Err(format!("{error}, in `{self} --seed {seed}`").into()),
        }
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(BASE)?;
        let mut pairs = self.0.iter();
        pairs.try_for_each(|(key, value)| write!(f, " --set {key}={value}"))
    }
}
