//! A transfer's own events, for statistics and qlog: the time to each megabyte, the end of slow
//! start, and who lost each packet on the near segment.

use std::io::{self, Write};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use sidekick_congestion::Controller;
use sidekick_protocol::LossReasons;

use super::{SlowStartEnd, Stats};

/// Where one connection's qlog goes.
pub type Qlog = Box<dyn Write + Send + Sync>;

const MEGABYTE: u64 = 1_000_000;
/// Bounds what a long-lived connection keeps. Any ramp is over within a gigabyte.
const MAX_MEGABYTES: usize = 1000;
/// Opens a record of a JSON text sequence (RFC 7464).
const RECORD_SEPARATOR: char = '\x1e';

#[derive(Default)]
pub(super) struct EventLog {
    megabytes: Vec<Duration>,
    logged_ends: [Option<SlowStartEnd>; 2],
    /// Of packets sent, and of packets received.
    logged_losses: [LossReasons; 2],
    log: Option<SharedLog>,
}

/// Either stack writes whole records within a call, so ours can go between them.
#[derive(Clone)]
struct SharedLog(Arc<Mutex<Qlog>>);

impl EventLog {
    /// Returns the writer for the stack to use.
    pub fn share_qlog(&mut self, writer: Qlog) -> Qlog {
        let log = SharedLog(Arc::new(Mutex::new(writer)));
        Box::new(self.log.insert(log).clone())
    }

    /// `bytes` of bodies have been received or acknowledged by `elapsed`.
    pub fn on_bytes(&mut self, elapsed: Duration, bytes: u64) {
        while self.megabytes.len() < MAX_MEGABYTES.min((bytes / MEGABYTE) as usize) {
            self.megabytes.push(elapsed);
            let count = self.megabytes.len();
            self.write(elapsed, "megabyte", json!({ "count": count }));
        }
    }

    pub fn has_qlog(&self) -> bool {
        self.log.is_some()
    }

    /// Logs a slow start exit that has not been logged yet.
    pub fn log_slow_start(&mut self, elapsed: Duration, controller: &Controller) {
        let ends = ends(controller);
        let logged = std::mem::replace(&mut self.logged_ends, ends);
        let names = ["slow_start_exit", "logged_exit"];
        for ((name, end), logged) in names.into_iter().zip(ends).zip(logged) {
            if end.is_some() && end != logged {
                self.write(elapsed, name, end);
            }
        }
    }

    /// Logs the losses that have been attributed since the last call.
    pub fn log_losses(&mut self, elapsed: Duration, assist: &sidekick_protocol::Stats) {
        let losses = [assist.robin.loss_reasons, assist.packrat.loss_reasons];
        let logged = std::mem::replace(&mut self.logged_losses, losses);
        for ((direction, losses), logged) in
            ["sent", "received"].into_iter().zip(losses).zip(logged)
        {
            let is_new = |&(reason, count): &_| count > logged.get(reason);
            for (reason, count) in losses.iter().filter(is_new) {
                let data = json!({
                    "direction": direction,
                    "reason": reason.name(),
                    "congestion": reason.is_congestion(),
                    "packets": count - logged.get(reason),
                });
                self.write(elapsed, "loss_attributed", data);
            }
        }
    }

    pub fn measure(&self, controller: Option<&Controller>, stats: &mut Stats) {
        stats.megabytes.clone_from(&self.megabytes);
        stats.loss_reasons = controller.and_then(Controller::loss_reasons);
        [stats.slow_start_exit, stats.logged_exit] = controller.map(ends).unwrap_or_default();
    }

    fn write(&mut self, elapsed: Duration, name: &str, data: impl Serialize) {
        let Some(log) = &mut self.log else { return };
        let event = json!({
            "time": elapsed.as_secs_f64() * 1e3,
            "name": format!("sidekick:{name}"),
            "data": data,
        });
        // As in the stacks, a log that cannot be written is no reason to fail a connection.
        let _ = writeln!(log, "{RECORD_SEPARATOR}{event}");
    }
}

fn ends(controller: &Controller) -> [Option<SlowStartEnd>; 2] {
    [controller.slow_start_exit(), controller.logged_exit()].map(|exit| {
        exit.map(|exit| SlowStartEnd {
            after: exit.after,
            reason: exit.reason.name(),
            window_bytes: exit.window as u64,
        })
    })
}

impl Write for SharedLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut log = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        log.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        let mut log = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        log.flush()
    }
}
