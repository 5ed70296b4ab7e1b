//! The operator's HTTP port: the live page, Prometheus metrics and the list of sessions.
//!
//! It has a thread of its own and asks the workers for copies, so no client can delay a worker.

mod history;
mod metrics;
mod page;
mod status;

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::stats::Snapshot;
use history::History;

/// Clients are served one at a time, so each gets this long to ask, and again to read.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(1);
/// Idle workers wake ten times in this time.
const WORKER_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REQUEST_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
/// The most sessions listed for one worker, which copies them between two batches of frames.
const MAX_LISTED: usize = 1000;
const TEXT: &str = "text/plain; charset=utf-8";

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

struct Response {
    status: &'static str,
    kind: &'static str,
    body: String,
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
                .and_then(|(client, _)| self.serve(client));
            if let Err(error) = served {
                log::debug!("a metrics request failed: {error}");
            }
        }
    }

    fn serve(&self, mut client: TcpStream) -> io::Result<()> {
        let Response { status, kind, body } = match read_request(&mut client)? {
            Some((method, path)) if method == "GET" => self.get(&path),
            Some(_) => Response::error("405 Method Not Allowed", "use GET"),
            None => Response::error("400 Bad Request", "send an HTTP request of under 8 KiB"),
        };
        let message = format!(
            "HTTP/1.1 {status}\r\ncontent-type: {kind}\r\ncontent-length: {}\r\n\
             x-content-type-options: nosniff\r\nallow: GET\r\nconnection: close\r\n\r\n{body}",
            body.len()
        );
        let (deadline, mut rest) = (Instant::now() + CLIENT_TIMEOUT, message.as_bytes());
        while !rest.is_empty() {
            client.set_write_timeout(Some(time_until(deadline)?))?;
            rest = &rest[client.write(rest)?..];
        }
        Ok(())
    }

    fn get(&self, path: &str) -> Response {
        type Render = fn(&[Snapshot]) -> String;
        let (kind, most_sessions, render): (_, _, Render) = match path.split('?').next() {
            Some("/live") => return self.live_page(),
            Some("/metrics") => (metrics::MEDIA_TYPE, 0, metrics::render),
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
            Some(snapshots) => Response {
                status: "200 OK",
                kind,
                body: render(&snapshots),
            },
            None => Response::error("503 Service Unavailable", "a worker is busy; try again"),
        }
    }

    fn live_page(&self) -> Response {
        Response {
            status: "200 OK",
            kind: page::MEDIA_TYPE,
            body: page::Page(&self.history).to_string(),
        }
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

impl Response {
    fn error(status: &'static str, advice: &str) -> Self {
        Self {
            status,
            kind: TEXT,
            body: format!("{advice}\n"),
        }
    }
}

/// The method and the path, or nothing if the request is malformed or too long.
fn read_request(client: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let deadline = Instant::now() + CLIENT_TIMEOUT;
    let (mut buffer, mut filled) = ([0; MAX_REQUEST_BYTES], 0);
    loop {
        client.set_read_timeout(Some(time_until(deadline)?))?;
        let count = client.read(&mut buffer[filled..])?;
        filled += count;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..filled]) {
            Ok(httparse::Status::Complete(_)) => {
                let line = request.method.zip(request.path);
                return Ok(line.map(|(method, path)| (method.to_owned(), path.to_owned())));
            }
            Ok(httparse::Status::Partial) if count > 0 && filled < buffer.len() => {}
            _ => return Ok(None),
        }
    }
}

fn time_until(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.checked_duration_since(Instant::now());
    left.ok_or_else(|| io::ErrorKind::TimedOut.into())
}
