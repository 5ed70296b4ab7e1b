//! The command line.

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser};

use crate::failure::{Exit, Failure};
use crate::fetch::FetchArgs;
use crate::generate::Generate;
use crate::media::MediaCommand;
use crate::probe::ProbeArgs;
use crate::serve::ServeArgs;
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
    /// Carry any UDP or IP through a nearby server that repairs the last mile (MASQUE)
    #[command(subcommand)]
    Tunnel(TunnelCommand),
    /// Carry a low-latency stream of UDP datagrams, encrypted and in order
    #[command(subcommand)]
    Media(MediaCommand),
    /// Print a file for a package
    #[command(subcommand, hide = true)]
    Generate(Generate),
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
    let paragraph = text.split("\n\n").next().unwrap_or_default();
    let lines = paragraph.trim_start_matches("error: ").lines();
    let cause = lines.map(str::trim).collect::<Vec<_>>().join(" ");
    let similar = text
        .lines()
        .find_map(|line| line.trim().strip_prefix("tip: a similar"));
    let fix = similar.map_or("see --help".into(), |rest| format!("a similar{rest}"));
    Exit::Usage.with(cause, &fix)
}
