//! `sidekick-lab`: compares assisted transfers with their baselines.

mod generate;

use std::fmt::Display;
use std::fs;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand, value_parser};
use sidekick_lab::real::{self, Binaries, Testbed};
use sidekick_lab::{Error, Report, Runner, Scenario, Simulator, Variant, trace_csv};

use generate::{Generated, generate};

/// Every run is kept in memory for the report.
const MAX_TRIALS: i64 = 10_000;

/// Measures HTTP/3 transfers over emulated lossy paths, with and without assistance.
#[derive(Parser)]
#[command(name = "sidekick-lab", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// List the built-in scenarios
    List,
    /// Print a built-in scenario, as a start for your own
    Show { name: String },
    /// Run a scenario and its baselines
    Run(RunArgs),
    /// Say whether this machine allows real runs
    Check,
    #[command(name = real::TRIAL_COMMAND, hide = true)]
    Trial,
    /// Print a file for a package
    #[command(subcommand, hide = true)]
    Generate(Generated),
}

#[derive(Args)]
struct RunArgs {
    /// A built-in scenario or a file
    #[arg(value_name = "NAME|FILE.toml")]
    scenario: PathBuf,
    /// Run the real binaries in network namespaces instead of simulating
    #[arg(long)]
    real: bool,
    /// Run this file as the measured flow's client, in place of the sidekick beside the lab
    #[arg(long, value_name = "FILE", requires = "real")]
    client: Option<PathBuf>,
    /// Run this file in place of the sidekick-proxy beside the lab
    #[arg(long, value_name = "FILE", requires = "real")]
    proxy: Option<PathBuf>,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Runs of each variant [default: 10, or 1 with --real]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_TRIALS))]
    trials: Option<u16>,
    /// Change a key of the scenario, as in near.loss=4%
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = parse_override)]
    overrides: Vec<(String, String)>,
    /// Any of assisted, unassisted, lossless, stock-cubic, stock-bbr, no-proxy, split, echo-1a,
    /// echo-1b, echo-1c, bbr, tcp-cubic, tcp-bbr
    #[arg(long, alias = "variant", value_name = "LIST", value_delimiter = ',')]
    variants: Vec<Variant>,
    /// Runs at a time [default: one a core, or 1 with --real]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    jobs: Option<u8>,
    /// Print every run as JSON
    #[arg(long)]
    json: bool,
    /// Print only the comparison of goodput
    #[arg(long, conflicts_with = "json")]
    brief: bool,
    /// Write windows, round-trip times and queues over time, for the first seed
    #[arg(long, value_name = "FILE.csv", conflicts_with = "real")]
    series: Option<PathBuf>,
    /// Write a page of charts. Those against loss and over time take further, simulated runs
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Write only the chart against loss
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
}

fn main() -> ExitCode {
    // A simulation's endpoints run in this process.
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("off")).init();
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return usage_error(&error),
    };
    match execute(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let line = error.to_string().replace(char::is_control, " ");
            eprintln!("sidekick-lab: {line}");
            ExitCode::FAILURE
        }
    }
}

/// Prints help as it is, and a mistake as one line.
fn usage_error(error: &clap::Error) -> ExitCode {
    let text = error.to_string();
    let Some(mistake) = text.strip_prefix("error: ") else {
        error.exit();
    };
    let cause = mistake.split("\n\n").next().unwrap_or_default();
    let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
    eprintln!("sidekick-lab: {cause}; see --help");
    ExitCode::from(2)
}

fn execute(command: Command) -> Result<(), Error> {
    match command {
        Command::List => Scenario::names()
            .try_for_each(|name| print(format!("{name:16}{}", Scenario::named(name)?.description))),
        Command::Show { name } => print(Scenario::source_of(&name)?.trim_end()),
        Command::Run(args) => run(&args),
        Command::Check => Testbed::new().and_then(|_| print("Real runs work here.")),
        Command::Trial => real::serve_trial(),
        Command::Generate(what) => match generate(&Cli::command(), &what) {
            Ok(text) => print(String::from_utf8_lossy(&text).trim_end()),
            Err(error) => Err(Error::Run(format!("cannot generate it: {error}"))),
        },
    }
}

fn run(args: &RunArgs) -> Result<(), Error> {
    let mut scenario = Scenario::load(&args.scenario)?;
    for (key, value) in &args.overrides {
        scenario.set(key, value)?;
    }
    scenario.check()?;
    let runner = if args.real {
        Runner::Real
    } else {
        Runner::Simulator
    };
    let variants = match args.variants.as_slice() {
        [] => runner.default_variants(&scenario),
        chosen => chosen.to_vec(),
    };
    let trials = args.trials.unwrap_or(if args.real { 1 } else { 10 });
    let seeds = (0..trials).map(|trial| args.seed.wrapping_add(trial.into()));
    let jobs = args.jobs.map(usize::from);
    let simulator = jobs.map_or_else(Simulator::new, |jobs| Simulator::new().with_jobs(jobs));

    let trials = if args.real {
        let testbed = Testbed::new()?.with_jobs(jobs.unwrap_or(1));
        let mut binaries = Binaries::default();
        (binaries.client, binaries.proxy) = (args.client.clone(), args.proxy.clone());
        testbed.run_with(&binaries, &scenario, &variants, seeds)?
    } else {
        if let Some(path) = &args.series {
            write(path, trace_csv(&scenario, &variants, args.seed)?)?;
        }
        simulator.run(&scenario, &variants, seeds)?
    };

    let report = Report::new(&args.scenario.to_string_lossy(), scenario, runner, trials);
    match (args.json, args.brief) {
        (true, _) => print(format!("{:#}", report.to_json())),
        (_, true) => print(report.summary()),
        _ => print(&report),
    }?;
    if (args.report.is_some() || args.chart.is_some()) && io::stderr().is_terminal() {
        eprintln!("Simulating other rates of loss for the charts...");
    }
    if let Some(path) = &args.report {
        write(path, report.to_html(simulator)?)?;
    }
    if let Some(path) = &args.chart {
        write(path, report.to_svg(simulator)?)?;
    }
    Ok(())
}

fn write(path: &Path, text: impl AsRef<[u8]>) -> Result<(), Error> {
    fs::write(path, text)
        .map_err(|error| Error::Run(format!("cannot write {}: {error}", path.display())))
}

fn parse_override(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it like near.loss=4%")?;
    Ok((key.to_owned(), value.to_owned()))
}

/// A reader that has seen enough, such as `head`, is no error.
fn print(text: impl Display) -> Result<(), Error> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::Run(format!("cannot print: {error}")))
        }
        _ => Ok(()),
    }
}
