//! `sidekick probe`: is a proxy on the path, and does it help?

mod report;
mod upload;

use std::io::{self, Write};
use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, Instant};

use clap::Args;
use sidekick::driver::{EventLoop, Stop};
use sidekick::{
    Assist, ClientConnection, ClientError, Controller, Discard, Fetch, Head, Request, Stats,
    Transport, Url,
};

use self::report::{ENOUGH_BYTES, Runs, near_rtt};
use self::upload::UploadTarget;
use crate::blocking::Blocking;
use crate::diagnosis::Direction;
use crate::dial::Dialer;
use crate::failure::{Exit, Failure};
use crate::fetch::USER_AGENT;
use crate::flags::{Names, TrustArgs};

/// How long an idle connection waits for a proxy, which is near and so answers quickly.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(1);

/// Transfers of each kind. They alternate, so that a change in the path touches both kinds.
const ROUNDS: usize = 3;

const NO_UPLOADS: &str = "Uploads:     not measured; add --upload if the server takes them";

#[derive(Args)]
pub struct ProbeArgs {
    /// The https URL of a file of some megabytes
    url: String,
    /// Measure uploads too, with PUTs to a new name beside the file that are never completed
    #[arg(long)]
    upload: bool,
    /// Measure uploads too, with POSTs to this URL that are never completed
    #[arg(long, value_name = "URL", conflicts_with = "upload")]
    upload_url: Option<String>,
    /// Cut each download and upload off after this long
    #[arg(long, default_value = "2s", value_parser = sidekick_units::parse_time_or_seconds)]
    time: Duration,
    #[command(flatten)]
    trust: TrustArgs,
    #[command(flatten)]
    names: Names,
}

pub fn run(args: &ProbeArgs) -> Result<(), Failure> {
    let url = Url::parse_as_is(&args.url)?;
    let upload_target = match &args.upload_url {
        Some(given) => Some(UploadTarget::post_to(Url::parse_as_is(given)?)),
        None if args.upload => Some(UploadTarget::put_beside(&url)?),
        None => None,
    };
    let mut prober = Prober {
        dialer: Dialer::new(&args.names, &args.trust)?,
        event_loop: EventLoop::new()?,
        time_limit: args.time,
    };
    let downloads = prober.compare(&url, |prober, assist| prober.download(&url, assist))?;
    print(&downloads.report(Direction::Down))?;
    let Some(target) = upload_target else {
        return print(NO_UPLOADS);
    };
    let size = downloads.most_received().max(ENOUGH_BYTES);
    let uploads = prober.compare(target.url(), |prober, assist| {
        prober.upload(&target, size, assist)
    })?;
    let report = uploads.report(Direction::Up);
    print(&format!("\nUploads:     {target}\n{report}"))
}

fn print(lines: &str) -> Result<(), Failure> {
    writeln!(Blocking(io::stdout()), "{lines}").map_err(Failure::output)
}

struct Prober {
    dialer: Dialer,
    event_loop: EventLoop,
    /// For one transfer.
    time_limit: Duration,
}

impl Prober {
    /// Looks for a proxy, and then runs `transfer` without and with assistance.
    fn compare(
        &mut self,
        url: &Url,
        transfer: impl Fn(&mut Self, Assist) -> Result<Stats, Failure>,
    ) -> Result<Runs, Failure> {
        let mut connection = self.connect(url, Assist::Auto)?;
        let has_proxy = |fetch: &Fetch| near_rtt(&fetch.stats()).is_some();
        self.run_for(&mut connection, DISCOVERY_TIMEOUT, has_proxy)?;
        let mut runs = Runs {
            idle: connection.fetch.stats(),
            unassisted: Vec::new(),
            assisted: Vec::new(),
        };
        drop(connection);
        for _ in 0..ROUNDS {
            runs.unassisted.push(transfer(self, Assist::Off)?);
            runs.assisted.push(transfer(self, Assist::Auto)?);
        }
        Ok(runs)
    }

    fn download(&mut self, url: &Url, assist: Assist) -> Result<Stats, Failure> {
        let mut connection = self.connect(url, assist)?;
        let request = Request::new("GET", url.authority(), url.path_and_query());
        let request = request.header("user-agent", USER_AGENT);
        connection.fetch.send(request, Discard);
        self.run_for(&mut connection, self.time_limit, |_| false)?;
        match connection.fetch.response().and_then(Head::status) {
            Some(200..300) => Ok(connection.fetch.stats()),
            Some(status) => {
                let cause = format!("the server answered with status {status}");
                Err(Exit::HttpStatus.with(cause, "give the URL of a file itself"))
            }
            None => Err(no_answer()),
        }
    }

    /// Dropping the connection breaks the request off.
    fn upload(
        &mut self,
        target: &UploadTarget,
        size: u64,
        assist: Assist,
    ) -> Result<Stats, Failure> {
        let mut connection = self.connect(target.url(), assist)?;
        connection.fetch.send(target.request(size), Discard);
        let is_over =
            |fetch: &Fetch| fetch.response().is_some() || fetch.stats().body_bytes_acked >= size;
        self.run_for(&mut connection, self.time_limit, is_over)?;
        let stats = connection.fetch.stats();
        match connection.fetch.response().and_then(Head::status) {
            // Even after a success the server may stop reading, and the rate would mean nothing.
            Some(status) => Err(target.refusal(status)),
            None if stats.body_bytes_acked == 0 => Err(no_answer()),
            None => Ok(stats),
        }
    }

    fn connect(&mut self, url: &Url, assist: Assist) -> Result<ClientConnection, Failure> {
        self.dialer.transport = Transport::new(Controller::default(), assist);
        self.dialer.connect(&mut self.event_loop, url)
    }

    /// Reaching `limit` is no failure.
    fn run_for(
        &mut self,
        connection: &mut ClientConnection,
        limit: Duration,
        is_done: impl Fn(&Fetch) -> bool,
    ) -> Result<(), ClientError> {
        let observe = |fetch: &Fetch| match is_done(fetch) {
            true => Break(()),
            false => Continue(None),
        };
        let deadline = Instant::now().checked_add(limit);
        match connection.run(&mut self.event_loop, deadline, observe) {
            Err(ClientError::Stopped(Stop::Deadline)) => Ok(()),
            result => result,
        }
    }
}

fn no_answer() -> Failure {
    Exit::Timeout.with("the server did not answer in time", "raise --time")
}
