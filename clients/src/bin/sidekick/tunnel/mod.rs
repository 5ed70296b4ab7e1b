//! `sidekick tunnel`.

mod configure;
mod device;
mod forward;
mod metrics;
mod netlink;
mod routes;
mod serve;
mod up;

use clap::Subcommand;

use crate::failure::Failure;

#[derive(Subcommand)]
pub enum TunnelCommand {
    /// Relay UDP (CONNECT-UDP), and with --pool IP (CONNECT-IP), for clients that have the token
    Serve(serve::ServeArgs),
    /// Offer a local UDP port that leads to one target through a tunnel
    Forward(forward::ForwardArgs),
    /// Route the traffic of every program through a tunnel server, on a TUN device
    Up(up::UpArgs),
    /// Keep the device of `up` configured; `up` starts this itself
    #[command(hide = true)]
    Configure(configure::ConfigureArgs),
}

pub fn run(command: &TunnelCommand) -> Result<(), Failure> {
    match command {
        TunnelCommand::Serve(args) => serve::run(args),
        TunnelCommand::Forward(args) => forward::run(args),
        TunnelCommand::Up(args) => up::run(args),
        TunnelCommand::Configure(args) => configure::run(args),
    }
}
