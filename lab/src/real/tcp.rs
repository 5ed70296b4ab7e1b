//! A flow over the kernel's TCP, between curl and Caddy.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use super::programs::command;
use super::servers::BODY;
use crate::Error;
use crate::link::Direction;

/// curl, sending the body to `server` or fetching it into `inbox`.
pub(super) fn client(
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
