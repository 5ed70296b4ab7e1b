//! The command line of `sidekick-proxy`.

use std::fmt::Display;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use sidekick_protocol::proxy::RepairOverhead;
use sidekick_proxy::Config;
use sidekick_units::Bytes;

/// The exit status for a bad command line, as in most Unix tools.
const USAGE_ERROR: u8 = 2;

/// Assists encrypted UDP flows that cross this gateway, without carrying or decrypting them.
#[derive(Debug, Parser)]
#[command(name = "sidekick-proxy", version, subcommand_negates_reqs = true)]
#[command(disable_help_subcommand = true)]
struct Options {
    #[command(subcommand)]
    command: Option<Command>,

    /// Interface that faces the endpoints to assist; repeat for several
    #[arg(
        short,
        long = "interface",
        value_name = "NAME",
        required_unless_present = "config"
    )]
    interfaces: Vec<String>,

    /// Read settings from a TOML file; flags override it
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Check the settings and exit
    #[arg(long)]
    check: bool,

    /// Serve /live, /metrics and /status over HTTP, for example on 127.0.0.1:9153
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,

    /// Threads for each interface [default: 1]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..=Config::MAX_WORKERS))]
    workers: Option<u64>,

    /// Fit rings, sessions and cache in this much, such as 16MiB [default: by the machine's memory]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Bytes>,

    /// Capture and count the UDP of unassisted flows too
    #[arg(long)]
    all_udp: bool,

    /// UDP port at which endpoints may address the proxy itself [default: any free port]
    #[arg(long, value_name = "PORT")]
    control_port: Option<u16>,

    /// Cap repair symbols at this share of each flow's bytes; 0% sends none [default: 50%]
    #[arg(long, value_name = "PERCENT", value_parser = Config::parse_overhead)]
    repair_overhead: Option<RepairOverhead>,

    /// Write all counters to FILE as JSON on exit
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Print a file for a package
    #[command(subcommand, hide = true)]
    Generate(Generated),
}

#[derive(Debug, Subcommand)]
enum Generated {
    /// The manual page
    Man,
    /// Completions for a shell
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let options = match Options::try_parse() {
        Ok(options) => options,
        Err(help) if !help.use_stderr() => help.exit(),
        Err(error) => {
            say(one_line(&error));
            return ExitCode::from(USAGE_ERROR);
        }
    };
    env_logger::init_from_env(env_logger::Env::new().default_filter_or("warn"));
    match run(options) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            say(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(options: Options) -> anyhow::Result<()> {
    if let Some(Command::Generate(what)) = options.command {
        return Ok(generate(what)?);
    }
    let mut config = match &options.config {
        Some(path) => Config::from_file(path)?,
        None => Config::default(),
    };
    if !options.interfaces.is_empty() {
        config.interfaces = options.interfaces;
    }
    config.workers = options.workers.map_or(config.workers, |n| n as usize);
    config.control_port = options.control_port.or(config.control_port);
    config.metrics = options.metrics.or(config.metrics);
    config.stats = options.stats.or(config.stats);
    let memory = options
        .memory
        .map(|size| size.0.try_into().unwrap_or(usize::MAX));
    config.memory = memory.or(config.memory);
    config.all_udp |= options.all_udp;
    if let Some(overhead) = options.repair_overhead {
        config.limits.repair_overhead = overhead;
    }
    if options.check {
        return sidekick_proxy::check(&config);
    }
    sidekick_proxy::run(&config, |line| say(line))
}

fn generate(what: Generated) -> std::io::Result<()> {
    let (mut command, mut text) = (Options::command(), Vec::new());
    match what {
        Generated::Man => clap_mangen::Man::new(command).render(&mut text)?,
        Generated::Completions { shell } => {
            clap_complete::generate(shell, &mut command, "sidekick-proxy", &mut text);
        }
    }
    std::io::stdout().write_all(&text)
}

/// Prints a line for the operator. Unlike `eprintln!`, it survives a closed stderr.
fn say(message: impl Display) {
    let line = format!("sidekick-proxy: {message}\n");
    let _ = std::io::stderr().write_all(line.as_bytes());
}

/// Keeps the cause and any tip from clap's message, which runs to several paragraphs.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let parts: Vec<String> = text
        .split("\n\n")
        .take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"))
        .map(|part| part.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    format!("{}; see --help", parts.join("; "))
}
