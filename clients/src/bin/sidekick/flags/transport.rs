//! The flags that choose algorithms.

use std::path::PathBuf;

use clap::Args;
use sidekick::{AckPolicy, Assist, Controller, SlowStartKind, Transport};

use crate::failure::{Exit, Failure};

#[derive(Args)]
pub struct SharedArgs {
    /// The help to ask of a proxy: auto, off, robin or packrat
    #[arg(long, value_name = "MODE", default_value_t)]
    assist: Assist,
    #[arg(long, value_name = "NAME", default_value_t, help = choices("The congestion controller", Controller::all()))]
    cc: Controller,
    #[arg(long, value_name = "NAME", help = choices("The slow start", SlowStartKind::ALL))]
    slow_start: Option<SlowStartKind>,
    #[arg(long, value_name = "NAME", default_value_t, help = choices("How often to ask for ACKs; set it at both ends", AckPolicy::ALL))]
    ack_policy: AckPolicy,
    /// Neither send nor report ECN marks
    #[arg(long)]
    pub no_ecn: bool,
    /// On exit, write measurements to FILE as JSON
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,
}

impl SharedArgs {
    pub fn transport(&self) -> Result<Transport, Failure> {
        let mut transport = Transport::new(self.cc, self.assist);
        transport.slow_start = self.slow_start;
        transport.ack_policy = self.ack_policy;
        transport.ecn = !self.no_ecn;
        transport
            .check()
            .map_err(|error| Exit::Usage.explained(error))?;
        Ok(transport)
    }
}

/// The help of a flag that takes one of `names`.
pub fn choices(what: &str, names: impl IntoIterator<Item = impl ToString>) -> String {
    let names: Vec<_> = names.into_iter().map(|name| name.to_string()).collect();
    format!("{what}: {}", names.join(", "))
}
