//! The `sidekick` command: the library's client and server on real sockets and files.

mod blocking;
mod cli;
mod diagnosis;
mod dial;
mod explain;
mod failure;
mod fetch;
mod files;
mod flags;
mod generate;
mod listen;
mod media;
mod probe;
mod report;
mod serve;
mod tunnel;

use std::process::ExitCode;

use clap::CommandFactory;
use cli::Command;

fn main() -> ExitCode {
    // tquic logs what peers routinely do as errors, such as each reserved stream that one opens.
    let filter = env_logger::Env::default().default_filter_or("warn,tquic=off");
    env_logger::Builder::from_env(filter).init();
    let (result, quiet) = match cli::parse() {
        Ok(Command::Fetch(args)) => (fetch::run(&args), args.is_quiet()),
        Ok(Command::Serve(args)) => (serve::run(&args), false),
        Ok(Command::Tunnel(command)) => (tunnel::run(&command), false),
        Ok(Command::Media(command)) => (media::run(&command), false),
        Ok(Command::Probe(args)) => (probe::run(&args), false),
        Ok(Command::Generate(what)) => (generate::run(&what, Command::command()), false),
        Err(failure) => (Err(failure), false),
    };
    let Err(failure) = result else {
        return ExitCode::SUCCESS;
    };
    if !quiet {
        failure.print();
    }
    failure.exit()
}
