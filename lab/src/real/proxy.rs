//! `sidekick-proxy` on the gateway of a real run, and its restarts.

use std::fs;
use std::iter::Peekable;
use std::time::Duration;
use std::vec;

use serde_json::Value;

use super::Binaries;
use super::namespace::Namespace;
use super::process::Process;
use super::topology::{LAN, WAN};
use crate::Error;
use crate::scenario::{ProxyEvent, Scenario};

const STATS_FILE: &str = "proxy.json";

pub(super) struct Proxy<'a> {
    gateway: &'a Namespace,
    binaries: &'a Binaries,
    interface: &'static str,
    running: Option<Process>,
    events: Peekable<vec::IntoIter<(Duration, ProxyEvent)>>,
}

impl<'a> Proxy<'a> {
    pub(super) fn new(
        scenario: &Scenario,
        gateway: &'a Namespace,
        binaries: &'a Binaries,
    ) -> Result<Self, Error> {
        let interface = if scenario.server.asks_for_help() {
            WAN
        } else {
            LAN
        };
        let running = (!scenario.proxy.absent).then(|| start(binaries, gateway, interface));
        Ok(Self {
            gateway,
            binaries,
            interface,
            running: running.transpose()?,
            events: scenario.proxy.events().into_iter().peekable(),
        })
    }

    /// Kills or restarts the proxy when that is due. `now` counts from the start of the run.
    pub(super) fn advance(&mut self, now: Duration) -> Result<(), Error> {
        while let Some((_, event)) = self.events.next_if(|(at, _)| *at <= now) {
            self.running = None;
            if event == ProxyEvent::Restart {
                self.running = Some(start(self.binaries, self.gateway, self.interface)?);
            }
        }
        self.running
            .as_mut()
            .map_or(Ok(()), Process::expect_running)
    }

    /// Stops the proxy and returns its counters. One that was killed leaves none.
    pub(super) fn finish(self) -> Option<Value> {
        self.running?.terminate();
        let mut stats: Value = serde_json::from_slice(&fs::read(STATS_FILE).ok()?).ok()?;
        stats.pointer_mut("/interfaces/0/gateway").map(Value::take)
    }
}

fn start(binaries: &Binaries, gateway: &Namespace, interface: &str) -> Result<Process, Error> {
    let mut command = binaries.proxy()?;
    command.args(["--interface", interface, "--stats", STATS_FILE]);
    let mut proxy = Process::start("proxy", command, gateway)?;
    proxy.wait_until(|proxy| Ok(proxy.messages().contains("sidekick-proxy: ready")))?;
    Ok(proxy)
}
