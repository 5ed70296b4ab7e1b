//! The operator's HTTP port: the live page, Prometheus metrics and the list of sessions.
//!
//! It has a thread of its own and asks the workers for copies, so no client can delay a worker.

mod history;
mod metrics;
mod page;
mod status;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use sidekick_service::{OPENMETRICS, Response, TEXT, answer};

use crate::stats::Snapshot;
use history::History;

/// Idle workers wake ten times in this time.
const WORKER_TIMEOUT: Duration = Duration::from_secs(1);
/// The most sessions listed for one worker, which copies them between two batches of frames.
const MAX_LISTED: usize = 1000;

pub struct Monitor {
    listener: TcpListener,
    workers: Vec<SyncSender<Query>>,
    history: History,
}

/// A request for a worker's [`Snapshot`].
pub struct Query {
    pub most_sessions: usize,
    /// Whether it is for the history, which alone takes the ended sessions.
    pub takes_ended: bool,
    pub reply: Sender<Snapshot>,
}

impl Monitor {
    pub fn open(address: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind(address).map_err(|error| {
            anyhow!("cannot listen on {address}: {error}; choose another address with --metrics")
        })?;
        listener.set_nonblocking(true)?;
        Ok(Self {
            listener,
            workers: Vec::new(),
            history: History::default(),
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Returns the channel on which one more worker receives its queries.
    pub fn add_worker(&mut self) -> Receiver<Query> {
        let (sender, receiver) = mpsc::sync_channel(1);
        self.workers.push(sender);
        receiver
    }

    /// Serves until `stop` is readable.
    pub fn run(mut self, stop: BorrowedFd<'_>) {
        let mut next_sample = Instant::now();
        loop {
            if Instant::now() >= next_sample {
                next_sample = Instant::now() + history::INTERVAL;
                if let Some(snapshots) = self.ask_workers(MAX_LISTED, true) {
                    self.history.sample(&snapshots);
                }
            }
            let wait = next_sample.saturating_duration_since(Instant::now());
            let mut events =
                [stop, self.listener.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            if matches!(
                ppoll(&mut events, Some(wait.into()), None),
                Ok(0) | Err(Errno::EINTR)
            ) {
                continue;
            }
            if events[0].any() == Some(true) {
                return;
            }
            let served = self
                .listener
                .accept()
                .and_then(|(client, _)| answer(client, |path| self.get(path)));
            if let Err(error) = served {
                log::debug!("a metrics request failed: {error}");
            }
        }
    }

    fn get(&self, path: &str) -> Response {
        type Render = fn(&[Snapshot]) -> String;
        let (kind, most_sessions, render): (_, _, Render) = match path.split('?').next() {
            Some("/live") => return self.live_page(),
            Some("/metrics") => (OPENMETRICS, 0, metrics::render),
            Some("/" | "/status") => (TEXT, MAX_LISTED, status::table),
            Some("/status.json") => ("application/json", MAX_LISTED, status::json),
            _ => {
                return Response::error(
                    "404 Not Found",
                    "try /live, /metrics, /status or /status.json",
                );
            }
        };
        match self.ask_workers(most_sessions, false) {
            Some(snapshots) => Response::ok(kind, render(&snapshots)),
            None => Response::error("503 Service Unavailable", "a worker is busy; try again"),
        }
    }

    fn live_page(&self) -> Response {
        Response::ok(page::MEDIA_TYPE, page::Page(&self.history).to_string())
    }

    fn ask_workers(&self, most_sessions: usize, takes_ended: bool) -> Option<Vec<Snapshot>> {
        let ask = |worker: &SyncSender<Query>| {
            let (reply, answer) = mpsc::channel();
            let query = Query {
                most_sessions,
                takes_ended,
                reply,
            };
            worker.try_send(query).ok().map(|()| answer)
        };
        let answers: Vec<_> = self.workers.iter().map(ask).collect::<Option<_>>()?;
        let wait = |answer: &Receiver<Snapshot>| answer.recv_timeout(WORKER_TIMEOUT).ok();
        answers.iter().map(wait).collect()
    }
}
