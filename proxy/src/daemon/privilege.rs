//! Gives up root and all capabilities once the sockets are open.

use anyhow::{Result, ensure};
use socket2::{Domain, Socket, Type};

/// Drops privilege and checks that it is gone. It must run before any other thread starts.
pub fn drop_all() -> Result<()> {
    sidekick_service::drop_privilege(&[])?;
    ensure!(
        Socket::new(Domain::PACKET, Type::RAW, None).is_err(),
        "the process can still open packet sockets"
    );
    Ok(())
}
