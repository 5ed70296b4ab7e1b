//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{Args, CommandFactory, FromArgMatches, Parser};
use sidekick::{AckPolicy, Assist, Controller, SlowStartKind, Stack, Transport};

use crate::failure::{Exit, Failure};
use crate::fetch::{FetchArgs, ProbeArgs};
use crate::generate::Generate;
use crate::media::MediaCommand;
use crate::tunnel::TunnelCommand;

/// An HTTP/3 client and server that take help from a Sidekick proxy on the path.
#[derive(Parser)]
#[command(name = "sidekick", version, args_override_self = true)]
pub enum Command {
    /// Download or upload over HTTP/3; the flags and exit codes are curl's
    Fetch(Box<FetchArgs>),
    /// Serve a folder over HTTP/3
    Serve(ServeArgs),
    /// Say whether a proxy is on the path to a URL, and whether it helps
    Probe(ProbeArgs),
    /// Carry any UDP through a nearby server that repairs the last mile (MASQUE)
    #[command(subcommand)]
    Tunnel(TunnelCommand),
    /// Carry a low-latency stream of UDP datagrams, encrypted and in order
    #[command(subcommand)]
    Media(MediaCommand),
    /// Print a file for a package
    #[command(subcommand, hide = true)]
    Generate(Generate),
}

#[derive(Args)]
pub struct ServeArgs {
    /// The UDP address to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4433")]
    pub listen: String,
    /// The folder to serve
    #[arg(long, value_name = "DIR")]
    pub root: PathBuf,
    /// The certificate chain, in PEM [default: a new self-signed certificate]
    #[arg(long, value_name = "FILE", requires = "key")]
    pub cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
    /// Let anyone who can connect store files under the root, with PUT or POST
    #[arg(long)]
    pub upload: bool,
    /// Append a line for each response to FILE, or to standard output for "-"
    #[arg(long, value_name = "FILE")]
    pub access_log: Option<PathBuf>,
    /// After SIGINT or SIGTERM, let open requests finish for this long
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = time)]
    pub grace: Duration,
    #[arg(long, value_name = "NAME", default_value_t, help = choices("The QUIC stack", Stack::ALL))]
    pub stack: Stack,
    #[command(flatten)]
    pub shared: SharedArgs,
}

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
            .map_err(|error| Failure::explained(Exit::Usage, error))?;
        Ok(transport)
    }
}

/// Exits by itself after printing help or the version.
pub fn parse() -> Result<Command, Failure> {
    let matches = Command::command().try_get_matches().map_err(one_line)?;
    let mut command = Command::from_arg_matches(&matches).map_err(one_line)?;
    if let (Command::Fetch(args), Some((_, matches))) = (&mut command, matches.subcommand()) {
        args.note_order(matches);
    }
    Ok(command)
}

/// Keeps clap's cause and any suggestion, and drops the usage text.
fn one_line(error: clap::Error) -> Failure {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let cause = text
        .trim_start_matches("error: ")
        .lines()
        .take_while(|line| !line.is_empty());
    let cause = cause.map(str::trim).collect::<Vec<_>>().join(" ");
    let similar = text
        .lines()
        .find_map(|line| line.trim().strip_prefix("tip: a similar"));
    let fix = similar.map_or("see --help".into(), |rest| format!("a similar{rest}"));
    Failure::new(Exit::Usage, cause, &fix)
}

fn choices(what: &str, names: impl IntoIterator<Item = impl ToString>) -> String {
    let names: Vec<_> = names.into_iter().map(|name| name.to_string()).collect();
    format!("{what}: {}", names.join(", "))
}

pub fn time(text: &str) -> Result<Duration, &'static str> {
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    time.ok_or("give seconds, such as 2.5, or a time such as 500ms")
}
