//! The HTTP port at which Prometheus reads a tunnel's counters.

use std::net::{SocketAddr, TcpListener};
use std::thread;
use std::time::Duration;

use clap::Args;
use sidekick::tunnel::Metrics;
use sidekick_service::{OPENMETRICS, Response, answer};

use crate::failure::{Exit, Failure, to_stdout};

/// The pause after a failed `accept`, whose cause, such as a lack of descriptors, may last.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct MetricsArgs {
    /// Serve Prometheus metrics over HTTP at this address, such as 127.0.0.1:9465
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,
}

/// It is bound before privilege is dropped, and served on a thread that starts afterwards.
pub struct MetricsPort(Option<TcpListener>);

impl MetricsArgs {
    pub fn bind(&self) -> Result<MetricsPort, Failure> {
        let bind = |address| {
            TcpListener::bind(address).map_err(|error| {
                let cause = format!("cannot listen on {address}: {error}");
                Exit::Listen.with(cause, "choose another address with --metrics")
            })
        };
        self.metrics.map(bind).transpose().map(MetricsPort)
    }
}

impl MetricsPort {
    /// Returns what it serves, for the tunnel to keep up to date.
    pub fn serve(&self) -> Result<Option<Metrics>, Failure> {
        let Some(listener) = &self.0 else {
            return Ok(None);
        };
        let (listener, metrics) = (listener.try_clone()?, Metrics::default());
        let served = metrics.clone();
        let get = move |path: &str| match path.split('?').next() {
            Some("/metrics") => Response::ok(OPENMETRICS, served.render()),
            _ => Response::error("404 Not Found", "try /metrics"),
        };
        thread::Builder::new().spawn(move || {
            for client in listener.incoming() {
                let client = client.inspect_err(|_| thread::sleep(ACCEPT_PAUSE));
                if let Err(error) = client.and_then(|client| answer(client, &get)) {
                    log::debug!("a metrics request failed: {error}");
                }
            }
        })?;
        Ok(Some(metrics))
    }

    pub fn announce(&self) {
        if let Some(Ok(address)) = self.0.as_ref().map(TcpListener::local_addr) {
            to_stdout(format_args!("metrics on http://{address}/metrics"));
        }
    }
}
