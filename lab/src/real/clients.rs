//! The clients that are not ours: curl for the kernel's TCP, and ngtcp2's.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use super::programs::command;
use super::servers::{BODY, SERVER_NAME};
use crate::Error;
use crate::link::Direction;

/// curl, sending the body to `server` or fetching it into `inbox`.
pub(super) fn curl(
    direction: Direction,
    server: SocketAddr,
    inbox: &Path,
) -> Result<Command, Error> {
    let mut command = command("curl")?;
    // `-q` ignores the user's settings. HTTP/2 would add its own flow control to TCP's.
    command.args(["-q", "-sSfk", "--globoff", "--noproxy", "*", "--http1.1"]);
    match direction {
        // Waiting for "100 Continue" would cost a round trip that HTTP/3 does not spend.
        Direction::Up => command.args(["-H", "Expect:", "-T", BODY]),
        Direction::Down => command.arg("-o").arg(inbox.join(BODY)),
    };
    command.arg(format!("https://{server}/{BODY}"));
    Ok(command)
}

/// ngtcp2's client, downloading the body from `address` into `inbox`.
pub(super) fn ngtcp2(
    address: SocketAddr,
    server: SocketAddr,
    inbox: &Path,
) -> Result<Command, Error> {
    let mut command = command("gtlsclient")?;
    command
        .args(["--quiet", "--exit-on-all-streams-close", "--download"])
        .arg(inbox)
        .arg(format!("--sni={SERVER_NAME}"))
        .args([address.ip().to_string(), address.port().to_string()])
        .arg(format!("https://{SERVER_NAME}:{}/{BODY}", server.port()));
    Ok(command)
}
