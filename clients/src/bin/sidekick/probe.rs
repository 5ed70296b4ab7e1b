//! `sidekick probe`: is a proxy on the path, and does it help?

use std::io::{self, Write};
use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, Instant};

use clap::Args;
use sidekick::driver::{EventLoop, Stop};
use sidekick::{
    Assist, ClientConnection, ClientError, Controller, Discard, Fetch, Head, Request, Stats,
    Transport, Url,
};

use crate::blocking::Blocking;
use crate::dial::Dialer;
use crate::failure::{Exit, Failure};
use crate::fetch::USER_AGENT;
use crate::flags::{Names, TrustArgs};

/// How long an idle connection waits for a proxy, which is near and so answers quickly.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(1);

/// Downloads of each kind. They alternate, so that a change in the path touches both kinds.
const ROUNDS: usize = 3;

/// A shorter download measures little but the handshake and slow start.
const ENOUGH_BYTES: u64 = 1_000_000;

#[derive(Args)]
pub struct ProbeArgs {
    /// The https URL of a file of some megabytes
    url: String,
    /// Cut each of the six downloads off after this long
    #[arg(long, default_value = "2s", value_parser = sidekick_units::parse_time_or_seconds)]
    time: Duration,
    #[command(flatten)]
    trust: TrustArgs,
    #[command(flatten)]
    names: Names,
}

pub fn run(args: &ProbeArgs) -> Result<(), Failure> {
    let url = Url::parse_as_is(&args.url)?;
    let dialer = &mut Dialer::new(&args.names, &args.trust)?;
    let event_loop = &mut EventLoop::new()?;
    let mut connection = connect(dialer, event_loop, &url, Assist::Auto)?;
    let has_proxy = |fetch: &Fetch| near_rtt(&fetch.stats()).is_some();
    run_for(event_loop, &mut connection, DISCOVERY_TIMEOUT, has_proxy)?;
    let idle = connection.fetch.stats();
    drop(connection);
    let (mut plain, mut assisted) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        plain.push(download(dialer, event_loop, &url, Assist::Off, args.time)?);
        assisted.push(download(dialer, event_loop, &url, Assist::Auto, args.time)?);
    }
    let lines = [path(&idle, &assisted), comparison(&plain, &assisted)].concat();
    writeln!(Blocking(io::stdout()), "{}", lines.join("\n")).map_err(Failure::output)
}

fn connect(
    dialer: &mut Dialer,
    event_loop: &mut EventLoop,
    url: &Url,
    assist: Assist,
) -> Result<ClientConnection, Failure> {
    dialer.transport = Transport::new(Controller::default(), assist);
    dialer.connect(event_loop, url)
}

fn download(
    dialer: &mut Dialer,
    event_loop: &mut EventLoop,
    url: &Url,
    assist: Assist,
    limit: Duration,
) -> Result<Stats, Failure> {
    let mut connection = connect(dialer, event_loop, url, assist)?;
    let request = Request::new("GET", url.authority(), url.path_and_query());
    let request = request.header("user-agent", USER_AGENT);
    connection.fetch.send(request, Discard);
    run_for(event_loop, &mut connection, limit, |_| false)?;
    match connection.fetch.response().and_then(Head::status) {
        Some(200..300) => Ok(connection.fetch.stats()),
        Some(status) => {
            let cause = format!("the server answered with status {status}");
            Err(Exit::HttpStatus.with(cause, "give the URL of a file itself"))
        }
        None => Err(Exit::Timeout.with("the server did not answer in time", "raise --time")),
    }
}

/// Reaching `limit` is no failure.
fn run_for(
    event_loop: &mut EventLoop,
    connection: &mut ClientConnection,
    limit: Duration,
    is_done: fn(&Fetch) -> bool,
) -> Result<(), ClientError> {
    let observe = |fetch: &Fetch| match is_done(fetch) {
        true => Break(()),
        false => Continue(None),
    };
    let deadline = Instant::now().checked_add(limit);
    match connection.run(event_loop, deadline, observe) {
        Err(ClientError::Stopped(Stop::Deadline)) => Ok(()),
        result => result,
    }
}

/// In milliseconds, if a proxy has answered.
fn near_rtt(stats: &Stats) -> Option<f64> {
    let assist = stats.assist.as_ref()?;
    (assist.sessions > 0).then_some(assist.near_rtt_ms?)
}

fn path(idle: &Stats, assisted: &[Stats]) -> Vec<String> {
    let all = || assisted.iter().chain([idle]);
    let rtt = all().map(|stats| stats.min_rtt).min().unwrap_or_default();
    let rtt = rtt.as_secs_f64() * 1e3;
    let server = format!("Server:      {}, RTT {rtt:.1} ms", idle.peer);
    let Some(near) = all().filter_map(near_rtt).min_by(f64::total_cmp) else {
        let proxy = "Proxy:       none answered, so assistance changes nothing here";
        return vec![server, proxy.into()];
    };
    let (mut near_lost, mut far_lost, mut passed) = (0, 0, 0);
    for stats in assisted {
        passed += stats.packets_received;
        if let Some(assist) = &stats.assist {
            near_lost += assist.packrat.losses;
            far_lost += assist.packrat.gaps_unfillable;
        }
    }
    let (passed, far) = (passed + near_lost, (rtt - near).max(0.0));
    let side = |name: &str, rtt: f64, lost: u64, of: u64| {
        let loss = 100.0 * lost as f64 / of.max(1) as f64;
        format!("{name} RTT {rtt:.1} ms, loss {loss:.2}% ({lost} of {of} packets)")
    };
    vec![
        server,
        "Proxy:       on the path".into(),
        side("Near side:  ", near, near_lost, passed),
        side("Far side:   ", far, far_lost, passed + far_lost),
    ]
}

fn comparison(plain: &[Stats], assisted: &[Stats]) -> Vec<String> {
    let line = |name: &str, runs: &[Stats]| {
        let mut rates: Vec<_> = runs.iter().map(|run| run.goodput().as_mbit()).collect();
        rates.sort_by(f64::total_cmp);
        let (least, median, most) = (rates[0], rates[ROUNDS / 2], rates[ROUNDS - 1]);
        format!("{name} {median:.2} Mbit/s ({least:.2} to {most:.2} in {ROUNDS} downloads)")
    };
    let mut lines = vec![line("Unassisted: ", plain), line("Assisted:   ", assisted)];
    let last = assisted.last().and_then(|run| run.assist.as_ref());
    lines.extend(last.map(|assist| format!("Diagnosis:   {}", assist.diagnosis())));
    let is_short = |run: &Stats| run.body_bytes_received < ENOUGH_BYTES;
    if assisted.iter().all(is_short) {
        let advice = "for firm figures, name a larger file or raise --time";
        lines.push(format!("Under 1 MB arrived each time; {advice}."));
    }
    lines
}
